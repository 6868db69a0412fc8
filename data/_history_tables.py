"""A file of individual event histories, under the headings and labels that the method knows."""

import re
from collections.abc import Sequence
from functools import partial

import pandas as pd

from ..schemas import InputError
from ..schemas._errors import quoted
from ..schemas._notices import note
from ..schemas._settings import Table
from ._reader._columns import find_heading
from ._reader._grid import fold, heading_key, labels_of, relabel
from ._reader._labels import Labeller
from ._reader._request import Request
from ._state_files import DEAD, StateFile
from ._state_tables import group_name

_DATES = ("birth", "date", "start", "end")
_DECIMAL_COMMA = re.compile(r"(?<=^\d{4}),(?=\d+$)")
_SLASHED = re.compile(r"(\d\d?)/(\d\d?)/(\d{4})")
_NOTHING = ("na", "n/a", "#n/a", "nan", "null", ".", "..", "-")


def holds_histories(file: StateFile) -> bool:
    return any(map(file.column, ("person", "birth"))) and any(map(file.column, ("date", "start")))


def read_histories(file: StateFile, by: Sequence[str], states: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The histories, indexed by their row in the file, and the names of the columns ``by``.

    A state is spelt as in ``states``, or else as it first appears.
    """
    headings = {role: file.require(role) for role in ("person", "birth", "state")}
    headings |= {role: found for role in (*_DATES, "outcome", "weight") if (found := file.column(role))}
    if "date" not in headings and "outcome" not in headings and (destination := file.column("destination")):
        headings["outcome"] = destination
    groups = {
        group_name(heading): heading for heading in (find_heading(h, file.headings, file.name, "--by") for h in by)
    }
    if both := [heading for name, heading in groups.items() if heading in headings.values() or name in headings]:
        raise InputError(f"{file.name}: the column {quoted(both)} is part of the histories.\nRemove it from --by.")
    if unused := [heading for heading in file.headings if heading not in (*headings.values(), *groups.values())]:
        note(f"{file.name}: the column {quoted(unused, 12)} was not used. For a table of each group, name it in --by.")

    spellings = {"censored": "censored"} | dict.fromkeys(file.deaths, DEAD)
    lived = set(map(fold, labels_of(file.cells[headings["state"]])))
    spellings |= {mark: "" for mark in _NOTHING if mark != "na" or mark not in lived}  # NA is also Namibia
    spellings |= {fold(state): state for state in states}
    iso = _slashed_order(file, [heading for role, heading in headings.items() if role in _DATES])
    columns: dict[str, object] = {"person": file.cells[headings["person"]]}
    for role, heading in headings.items():
        if role in _DATES:
            columns[role] = relabel(file.cells[heading], partial(_date, iso))
        elif role in ("state", "outcome"):
            columns[role] = relabel(file.cells[heading], lambda label: spellings.setdefault(fold(label), label))
        elif role == "weight":
            note(f'{file.name}: the column "{heading}" weights the events and the years at risk.')
            columns[role] = file.numbers([heading])[0]
    labeller = Labeller(Table(path=(file.name,)), Request(), ())
    for name, heading in groups.items():
        labels = file.parse(
            heading, partial(labeller.plain, "sex" if name == "sex" else f"{heading_key(heading)} group")
        )
        columns[name] = relabel(file.cells[heading], labels.__getitem__)
    return pd.DataFrame(columns, index=file.cells.index), list(groups)


def _slashed_order(file: StateFile, headings: Sequence[str]) -> str | None:
    """How to rewrite a date such as 01/02/1975, if a day above 12 somewhere shows which part is the month."""
    dates = [date for heading in headings for text in labels_of(file.cells[heading]) if (date := _SLASHED.match(text))]
    day_first, month_first = (any(int(date[part]) > 12 for date in dates) for part in (1, 2))
    if day_first == month_first:
        return None
    note(f"{file.name}: dates such as {dates[0][0]} were read with the {'day' if day_first else 'month'} first.")
    return r"\3-\2-\1" if day_first else r"\3-\1-\2"


def _date(iso: str | None, text: str) -> str:
    if iso and (date := _SLASHED.match(text)):
        return date.expand(iso)
    return "" if text.casefold() in _NOTHING else _DECIMAL_COMMA.sub(".", text)
