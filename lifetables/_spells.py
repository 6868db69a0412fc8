"""Event histories in either layout, checked and turned into spells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..schemas import InputError
from ..schemas._ages import OLDEST
from ..schemas._dimensions import Mask, Vector, Whole
from ..schemas._errors import LISTED, Problems, did_you_mean, quoted
from ..schemas._notices import note, warn
from ._dates import FORMS, as_years

CENSORED = "censored"
DIED, LOST, _BLANK = -1, -2, -3
"""The codes of a death, of the end of observation and of an empty cell. A state's code is its position."""

_SPELL_COLUMNS = ("person", "birth", "state", "start", "end", "outcome")
_EVENT_COLUMNS = ("person", "birth", "date", "state")


@dataclass(frozen=True)
class Spells:
    """Stays in one state. ``outcome`` is the next state, ``DIED`` or ``LOST``, and ``row`` a position in the input."""

    states: list[str]
    row: Whole
    birth: Vector
    start: Vector
    end: Vector
    state: Whole
    outcome: Whole
    weight: Vector


class _Rows:
    """The histories with each person's rows together, and the faults found in them."""

    def __init__(self, histories: pd.DataFrame) -> None:
        person = pd.factorize(histories["person"])[0]
        self.order = np.argsort(person, kind="stable")
        self.table, self.problems = histories.iloc[self.order], Problems()
        self.follows: Mask = np.diff(person[self.order], prepend=-2) == 0
        self.is_last: Mask = ~np.roll(self.follows, -1)

    def text(self, column: str, at: int) -> str:
        return str(self.table[column].iloc[at]).removesuffix(" 00:00:00")

    def place(self, at: int) -> str:
        return f'row {self.table.index[at]}, person "{self.text("person", at)}"'

    def refuse(self, wrong: Mask, fault: Callable[[int], str]) -> None:
        found = np.flatnonzero(wrong).tolist()
        self.problems.add_capped("histories", (f"histories, {self.place(at)}: {fault(at)}" for at in found), len(found))

    def blank(self, column: str) -> Mask:
        values = self.table[column]
        return np.asarray(values.isna() | values.isin([""]), dtype=bool)

    def require(self, column: str) -> None:
        self.refuse(self.blank(column), lambda _: f"the {column} is missing.\nFill it in, or leave the person out.")

    def differs(self, values: Vector) -> Mask:
        """The rows whose value is not that of the same person's row before."""
        before = np.roll(values, 1)
        changed: Mask = self.follows & (values != before) & ~(np.isnan(values) & np.isnan(before))
        return changed


def to_spells(histories: pd.DataFrame, *, by: Sequence[str], dead: str, states: Sequence[str] | None) -> Spells:
    are_events = _are_events(histories, by)
    rows = _Rows(histories)
    for column in (*(_EVENT_COLUMNS if are_events else _SPELL_COLUMNS[:-1]), *by):
        rows.require(column)
    begins = "date" if are_events else "start"
    dates = _dates(rows, [column for column in ("birth", begins, "end") if column in histories])
    names, codes = _states(rows, ["state"] if are_events else ["state", "outcome"], dead, states)
    weight = _weights(rows)
    rows.problems.raise_any()

    birth, start, state = dates["birth"], dates[begins], codes["state"]
    rows.refuse(
        rows.differs(birth),
        lambda at: (
            f"the birth is {rows.text('birth', at)}, but {rows.text('birth', at - 1)} in the row before.\n"
            "Correct it, or give two people two names."
        ),
    )
    rows.refuse(
        start < birth,
        lambda at: f"{rows.text(begins, at)} is before the birth, {rows.text('birth', at)}.\nCorrect one of them.",
    )
    if are_events:
        end, outcome = _ends_of_events(rows, start, state, dates.get("end"), dead)
    else:
        end, outcome = dates["end"], np.where(codes["outcome"] == _BLANK, LOST, codes["outcome"])
        _check_spells(rows, start, end, state, outcome)
    rows.refuse(
        (state >= 0) & (end - birth > OLDEST),
        lambda at: (
            f"reaches the age of {end[at] - birth[at]:,.0f}.\n"
            f"Write dates as {FORMS}, and end an open spell when observation ends."
        ),
    )
    rows.problems.raise_any()

    if states is None and (unlived := sorted(set(range(len(names))) - set(np.unique(state).tolist()))):
        rows.refuse(
            np.isin(outcome, unlived),
            lambda at: (
                f'nobody has a spell in the outcome "{names[outcome[at]]}".\n'
                f'Write "{dead}" for a death and "{CENSORED}" for the end of observation, or list it in states.'
            ),
        )
        rows.problems.raise_any()
    if states is None:
        _warn_of_misspelling(rows, names, state)
    if not are_events:
        _tell_of_gaps(rows, start, end, state, outcome)
    outcome, lived = np.where(outcome == state, LOST, outcome), state >= 0
    return Spells(
        names, rows.order[lived], birth[lived], start[lived], end[lived], state[lived], outcome[lived], weight[lived]
    )


def _are_events(histories: pd.DataFrame, by: Sequence[str]) -> bool:
    if not isinstance(histories, pd.DataFrame):
        raise InputError(f"histories: expected a pandas DataFrame, not {type(histories).__name__}.")
    columns = [str(column) for column in histories.columns]
    if not histories.columns.is_unique:
        raise InputError(f"histories: has a column twice among {quoted(columns, 12)}.\nRemove one.")
    are_events = "date" in columns
    if are_events and (others := [column for column in ("start", "outcome") if column in columns]):
        raise InputError(
            f'histories: has the column "date" of a row for each event, and {quoted(others)} of a row for each spell.\n'
            "Remove or rename one."
        )
    if missing := [name for name in (*(_EVENT_COLUMNS if are_events else _SPELL_COLUMNS), *by) if name not in columns]:
        raise InputError(
            f"histories: lacks the column {quoted(missing)}. Its columns are {quoted(columns, 12)}.\n"
            f"A row for each spell has {', '.join(_SPELL_COLUMNS)}; one for each event has {', '.join(_EVENT_COLUMNS)}."
        )
    if histories.empty:
        raise InputError("histories: has no rows.")
    return are_events


def _dates(rows: _Rows, columns: Sequence[str]) -> dict[str, Vector]:
    dates, numbers = dict[str, Vector](), dict[str, Mask]()

    def read(column: str) -> None:
        dates[column], numbers[column] = as_years(rows.table[column])
        rows.refuse(
            np.isnan(dates[column]) & ~rows.blank(column),
            lambda at: f'the {column} "{rows.text(column, at)}" is no date, or can be read as two.\nWrite {FORMS}.',
        )

    for column in columns:
        read(column)
    given = np.concatenate([dates[column][numbers[column]] for column in columns])
    if 0 < len(given) < sum(np.count_nonzero(~np.isnan(years)) for years in dates.values()):
        # Beside calendar dates, 1975 more likely means some day of that year than its first.
        mixed = next(column for column in columns if numbers[column].any())
        rows.refuse(
            numbers[mixed],
            lambda at: (
                f"the {mixed} {rows.text(mixed, at)} is a number, but other dates are calendar dates.\n"
                "Write all as calendar dates, or all as years with a fraction."
            ),
        )
    elif len(given):
        hundredths = np.unique((given % 1 * 100).round(6))
        if not hundredths.any():
            warn(
                "histories: every date is a whole year, and was taken as exact. If it stands for any day of that "
                "year, events come out half a year too late within the ages. Give months if you have them."
            )
        elif len(hundredths) > 3 and np.isin(hundredths, range(1, 13)).all():
            rows.problems.add(
                "histories: every date ends in .01 to .12, so those seem to be months and not fractions of a year.\n"
                "Write June 1975 as 1975-06."
            )
    return dates


def _states(
    rows: _Rows, columns: Sequence[str], dead: str, states: Sequence[str] | None
) -> tuple[list[str], dict[str, Whole]]:
    """The states, as listed or as they first appear, and the codes of each column."""
    special = {dead: DIED, CENSORED: LOST, "": _BLANK}
    found = {column: factorised(rows.table[column]) for column in columns}
    labels = [label for _, labels in found.values() for label in labels if label not in special]
    names = list(dict.fromkeys(labels)) if states is None else [str(state) for state in states]
    if not names or len(set(names) - set(special)) < len(names):
        raise InputError(f'states: must name each living state once, without "{dead}" or "{CENSORED}".')
    known = special | {name: code for code, name in enumerate(names)}

    def encode(column: str) -> Whole:
        codes, labels = found[column]
        rows.refuse(
            np.array([label not in known for label in labels])[codes],
            lambda at: (
                f'the {column} "{labels[codes[at]]}" is not one of {quoted([*names, dead], 12)}.'
                f"{did_you_mean(labels[codes[at]], known)}\nCorrect it, or list it in states."
            ),
        )
        return np.array([known.get(label, _BLANK) for label in labels], dtype=np.int64)[codes]

    return names, {column: encode(column) for column in columns}


def factorised(column: "pd.Series[Any]") -> tuple[Whole, list[str]]:
    """Codes and their labels as text. pandas makes the number 2 into 2.0 in a column with gaps, which is undone."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    texts = [
        "" if pd.isna(value) else str(value).removesuffix(".0" * isinstance(value, float)).strip() for value in values
    ]
    merged, labels = pd.factorize(np.array(texts, dtype=object))
    return merged[codes].astype(np.int64), list(labels)


def _warn_of_misspelling(rows: _Rows, names: Sequence[str], state: Whole) -> None:
    """A misspelt state would be a state of its own. It shows by being far rarer than one of nearly its name."""
    counts = np.bincount(state[state >= 0], minlength=len(names))
    for code in np.argsort(counts)[:LISTED].tolist():
        common = [names[other] for other in np.flatnonzero(counts > 50 * counts[code]).tolist()]
        if not names[code].isdecimal() and (near := get_close_matches(names[code], common, n=1, cutoff=0.8)):
            warn(
                f'histories, {rows.place(int((state == code).argmax()))}: the rare state "{names[code]}" was kept '
                f'apart from "{near[0]}". If that is right, list it in states.'
            )


def _weights(rows: _Rows) -> Vector:
    if "weight" not in rows.table:
        return np.ones(len(rows.table))
    weight: Vector = pd.to_numeric(rows.table["weight"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    rows.require("weight")
    rows.refuse(
        ~(np.isfinite(weight) & (weight >= 0)) & ~rows.blank("weight"),
        lambda at: f'the weight "{rows.text("weight", at)}" is not a number from 0 up.\nCorrect it.',
    )
    return weight


def _ends_of_events(rows: _Rows, date: Vector, state: Whole, until: Vector | None, dead: str) -> tuple[Vector, Whole]:
    """The end and the outcome of the spell that each event opens."""
    before = np.roll(state, 1)
    rows.refuse(
        rows.follows & (date < np.roll(date, 1)),
        lambda at: (
            f"{rows.text('date', at)} is before {rows.text('date', at - 1)}, the date of row "
            f"{rows.table.index[at - 1]}.\nCorrect the date, or put each person's rows in order of time."
        ),
    )
    _refuse_after_death(rows, before == DIED)
    rows.refuse(
        (state < 0) & (~rows.follows | (before == LOST)),
        lambda at: (
            f'"{rows.text("state", at)}" follows no state.\nAdd a row above with the state in which observation began.'
        ),
    )
    if until is None:
        until = np.full_like(date, np.nan)
    rows.refuse(
        rows.differs(until),
        lambda at: (
            f'the end of observation is "{rows.text("end", at)}", but "{rows.text("end", at - 1)}" in the row before.\n'
            "Give one for each person. A row for each spell has the columns start, end and outcome, and no date."
        ),
    )
    rows.refuse(
        date > until,
        lambda at: f"{rows.text('date', at)} is after the end of observation, {rows.text('end', at)}.\nCorrect one.",
    )
    rows.refuse(
        rows.is_last & (state >= 0) & np.isnan(until),
        lambda at: (
            f'the history stops in the state "{rows.text("state", at)}", and does not say how long that was observed.\n'
            f'End it with a row "{dead}" or "{CENSORED}", or give the date of interview in a column "end".'
        ),
    )
    return np.where(rows.is_last, until, np.roll(date, -1)), np.where(rows.is_last, LOST, np.roll(state, -1))


def _refuse_after_death(rows: _Rows, after_death: Mask) -> None:
    rows.refuse(
        rows.follows & after_death,
        lambda at: f"comes after the death in row {rows.table.index[at - 1]}.\nRemove it, or correct the order.",
    )


def _check_spells(rows: _Rows, start: Vector, end: Vector, state: Whole, outcome: Whole) -> None:
    rows.refuse(
        state < 0,
        lambda at: f'a spell cannot be lived in "{rows.text("state", at)}".\nMake that the outcome of the one before.',
    )
    rows.refuse(
        end < start,
        lambda at: f"ends at {rows.text('end', at)}, before its start at {rows.text('start', at)}.\nCorrect one.",
    )
    rows.refuse(
        rows.follows & (start < np.roll(end, 1)),
        lambda at: (
            f"starts at {rows.text('start', at)}, before the spell in row {rows.table.index[at - 1]} ends at "
            f"{rows.text('end', at - 1)}.\nSpells may not overlap, and each person's must be in order of time."
        ),
    )
    _refuse_after_death(rows, np.roll(outcome, 1) == DIED)
    reached = np.roll(np.where(outcome == LOST, state, outcome), 1)
    rows.refuse(
        rows.follows & (start == np.roll(end, 1)) & (reached != state) & (reached >= 0) & (state >= 0),
        lambda at: (
            f'starts in "{rows.text("state", at)}" as the spell in row {rows.table.index[at - 1]} ends, but that is '
            "not that spell's outcome.\nCorrect the state or the outcome."
        ),
    )


def _tell_of_gaps(rows: _Rows, start: Vector, end: Vector, state: Whole, outcome: Whole) -> None:
    length = start - np.roll(end, 1)
    if (gaps := rows.follows & (length > 0)).any():
        note(
            f"histories: gaps between spells count as time not observed. There are {gaps.sum():,}, of "
            f"{length[gaps].sum():,.4g} years in all, the first before {rows.place(int(gaps.argmax()))}. "
            "Where there is no gap, a spell must start on the date on which the last one ends."
        )
    if (unseen := gaps & (np.roll(np.where(outcome == LOST, state, outcome), 1) != state)).any():
        warn(
            f"histories: the state changes within {unseen.sum():,} of the gaps between spells, the first before "
            f"{rows.place(int(unseen.argmax()))}. No move was counted for that."
        )
