"""Tables of rates, probabilities or years between states: long, or wide with a column for each destination."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..schemas import InputError
from ..schemas._ages import age_label, parse_age
from ..schemas._dimensions import NOT_STATED, PAIR, PLACES, Mask, name_label, text_labels
from ..schemas._errors import Problems, did_you_mean, listing, quoted
from ..schemas._notices import note, warn
from ..schemas._settings import Table
from ._reader import _limits
from ._reader._columns import other_dimensions
from ._reader._grid import fold, heading_key, keep_rows, labels_of, where
from ._reader._labels import TOTAL, Labeller, is_total, start_open_age
from ._reader._request import Request
from ._state_files import DEAD, StateFile

Measure: TypeAlias = Literal["rate", "probability", "years"]

_TAKEN = {*PLACES, "age", "state", "born", "triangle", "cohort", "outcome", "scenario", "row", "value", "other"}
_TAKEN |= {"rate", "probability", "years", "moves", "deaths", "events", "exposure", "survivors", "spells"}
_FRACTION = re.compile(r"\d*[.,]\d+(e[-+]?\d+)?|\d+e-\d+", re.IGNORECASE)
_SCALED = re.compile(r"%|‰|per|100")


@dataclass(frozen=True)
class StateTable:
    """``value`` by age, any groups and states, and the ``row`` of the file for each. Without one, both are zero.

    Attributes:
        measure: What the heading says that the values are, if it does.
        end: Where the last age group ends, if its label says so.
    """

    name: str
    value: xr.DataArray
    row: xr.DataArray
    measure: Measure | None
    end: float | None

    def refuse(self, wrong: xr.DataArray, fault: Callable[[dict[str, object]], str]) -> None:
        """Raise a problem for each flagged cell, or each flagged set of cells, with its first row in the file."""

        def describe(position: NDArray[np.intp]) -> str:
            cell = {str(dim): wrong[dim].values[at] for dim, at in zip(wrong.dims, position, strict=True)}
            rows = np.atleast_1d(self.row.sel(cell).values)
            place = f", row {rows[rows > 0].min()}" if rows.any() else ""
            return f"{self.name}{place}: at ({', '.join(name_label(*label) for label in cell.items())}), {fault(cell)}"

        found, problems = np.argwhere(wrong.values), Problems()
        problems.add_capped(self.name, map(describe, found), len(found))
        problems.raise_any()


def group_name(heading: str) -> str:
    """The dimension of a further column, which must not be one of the life table's own."""
    key = heading_key(heading)
    return "sex" if key == "gender" else f"{key}_group" if key in _TAKEN else key


def read_matrices(file: StateFile, measures: Sequence[Measure]) -> StateTable:
    """A table by age, origin and destination, whose last destination is death. It may hold one of ``measures``."""
    file = _without_totals(_without_foot(file), [file.require("age")])
    origin = file.column("origin") or file.column("state") or _region(file)
    if origin is None:
        raise file.lacks("origin")
    destination = file.column("destination")
    file = _without_totals(file, [origin, *filter(None, [destination])])
    file = _without_rows_of_the_dead(file, origin)
    states = _spellings(labels_of(file.cells[origin]))
    origins = file.parse(origin, partial(_state, states))
    targets = states | dict.fromkeys(file.deaths, DEAD)

    if destination:
        measure, heading = _value_column(file, measures)
        labels = _labels(file, {"origin": origin, "destination": destination}, [heading])
        ends = file.cells[destination].map(file.parse(destination, partial(_state, targets)))
        rows = labels.assign(destination=ends, value=file.numbers([heading])[0])
    else:
        measure, columns = None, [heading for heading in file.headings if fold(heading) in targets]
        _check_wide(file, origin, states, columns)
        totals = [heading for heading in file.headings if is_total(heading)]
        labels = _labels(file, {"origin": origin}, [*columns, *totals], wide=True)
        numbers = file.numbers([*columns, *totals])
        rows = pd.concat(
            labels.assign(destination=targets[fold(heading)], value=values)
            for heading, values in zip(columns, numbers, strict=False)
        )
        for heading, stated in zip(totals, numbers[len(columns) :], strict=True):
            if (off := abs(np.nansum(numbers[: len(columns)], axis=0) - stated) > 0.01 * stated).any():
                warn(
                    f'{file.name}, row {file.row(off)}: "{heading}" is not the sum of the other '
                    "columns, which were used."
                )
    rows["origin"] = np.tile(file.cells[origin].map(origins).to_numpy(), len(rows) // len(file.cells))
    return _to_table(file, rows, {"origin": [*states.values()], "destination": [*states.values(), DEAD]}, measure)


def read_death_rates(file: StateFile, states: Sequence[str]) -> StateTable:
    """Rates by age, and by ``region`` if the file has a column of states or a column for each."""
    file = _without_totals(_without_foot(file), [file.require("age")])
    known = _spellings(states)
    state = file.column("state") or file.column("origin")
    if state is None and (region := _region(file)) and known.keys() & set(map(fold, labels_of(file.cells[region]))):
        state = region
    if state is None and (columns := [heading for heading in file.headings if fold(heading) in known]):
        labels = _labels(file, {}, [*columns, *filter(is_total, file.headings)], wide=True)
        rows = pd.concat(
            labels.assign(region=known[fold(heading)], value=values)
            for heading, values in zip(columns, file.numbers(columns), strict=True)
        )
    else:
        file = _without_totals(file, [state] if state else [])
        heading = _value_column(file, ["rate"])[1]
        rows = _labels(file, {"origin": state} if state else {}, [heading]).assign(value=file.numbers([heading])[0])
        if state:
            rows["region"] = file.cells[state].map(file.parse(state, partial(_state, known)))
    return _to_table(file, rows, {"region": list(states)} if "region" in rows else {}, "rate")


def _region(file: StateFile) -> str | None:
    return next((heading for heading in file.headings if heading_key(heading) == "region"), None)


def _keeping(file: StateFile, rows: Mask) -> StateFile:
    if not rows.any():
        raise InputError(f"{file.name}: has no rows for single ages and living states.\nGive the detail.")
    return replace(file, cells=keep_rows(file.cells, rows))


def _without_foot(file: StateFile) -> StateFile:
    """A row that opens with ``Total`` and has no age sums up the whole table."""
    foot = where(file.cells[file.headings[0]], is_total) & where(file.cells[file.require("age")], "".__eq__)
    return _keeping(file, ~foot)


def _without_totals(file: StateFile, headings: Sequence[str]) -> StateFile:
    for heading in headings:
        if (totals := where(file.cells[heading], is_total)).any():
            note(f'{file.name}: rows that are totals over "{heading}" were left out: {totals.sum():,}.')
            file = _keeping(file, ~totals)
    return file


def _without_rows_of_the_dead(file: StateFile, origin: str) -> StateFile:
    if (dead := where(file.cells[origin], file.is_death)).any():
        note(f"{file.name}: rows that start from death were left out: {dead.sum():,}.")
    return _keeping(file, ~dead)


def _spellings(labels: Sequence[str]) -> dict[str, str]:
    spellings: dict[str, str] = {}
    for label in filter(None, labels):
        spellings.setdefault(fold(label), label)
    return spellings


def _state(known: dict[str, str], label: str) -> str:
    if not label:
        raise ValueError("the state is empty.\nFill it in.")
    if fold(label) not in known:
        raise ValueError(
            f'"{label}" is not one of {quoted(dict.fromkeys(known.values()), 12)}.'
            f"{did_you_mean(label, known.values())}\n"
            "Correct it, give it rows of its own as an origin or, if it means death, name it with --dead."
        )
    return known[fold(label)]


def _value_column(file: StateFile, measures: Sequence[Measure]) -> tuple[Measure | None, str]:
    found: dict[Measure | None, str] = {measure: name for measure in measures if (name := file.column(measure))}
    if len(found) > 1:
        raise InputError(f"{file.name}: has both {quoted(found.values())}.\nChoose with --kind rates or probabilities.")
    if not found and (name := file.column("value")):
        found[None] = name
    if not found:
        raise file.lacks(*measures)
    measure, heading = found.popitem()
    if _SCALED.search(fold(heading).replace("per year", "").replace("per person", "")):
        raise InputError(f'{file.name}: the column "{heading}" seems to be scaled.\nGive its values for one person.')
    return measure, heading


def _check_wide(file: StateFile, origin: str, states: dict[str, str], columns: Sequence[str]) -> None:
    if missing := [state for key, state in states.items() if key not in map(fold, columns)]:
        row = file.row(where(file.cells[origin], missing[0].__eq__))
        raise InputError(
            f'{file.name}, row {row}: there is no column "destination", and none for the state "{missing[0]}".'
            f"{did_you_mean(missing[0], file.headings)}\nIts columns are {quoted(file.headings, 12)}. Add one."
        )


def _labels(file: StateFile, ends: dict[str, str], values: Sequence[str], *, wide: bool = False) -> pd.DataFrame:
    """Each row's age and groups. A further column is a group if it tells rows apart."""
    headings = {"age": file.require("age")}
    others = [heading for heading in file.headings if heading not in (*headings.values(), *ends.values(), *values)]
    headings |= {group_name(heading): heading for heading in others if group_name(heading) in ("sex", "year")}
    numeric = [heading for heading in others if any(map(_FRACTION.fullmatch, labels_of(file.cells[heading])))]
    if wide and numeric:
        raise InputError(
            f'{file.name}: the column "{numeric[0]}" holds numbers, but no row starts in such a state.\n'
            "Give the state its rows, remove the column or, if it is death, name it with --dead."
        )
    # Of two columns that tell the same rows apart the first is kept, and that should be the one with fewer labels.
    sizes = {heading: len(labels_of(file.cells[heading])) for heading in file.headings}
    kept = sorted((heading for heading in sizes if heading not in (*values, *numeric)), key=sizes.__getitem__)
    found = other_dimensions(file.cells[kept], headings | ends, [])
    headings |= {group_name(heading): heading for heading in found.values()}
    if unused := [heading for heading in others if heading not in headings.values()]:
        note(f"{file.name}: the column {quoted(unused, 12)} was not used.")
    labeller = Labeller(Table(path=(file.name,)), Request(), ())

    def read(dim: str, label: str) -> str:
        plain = labeller.plain(dim, label)
        if (dim == "age" and plain == NOT_STATED) or (dim == "year" and plain == TOTAL):
            raise ValueError(f'a life table has no {dim} "{label}".\nRemove those rows.')
        return plain

    labels = {dim: file.parse(heading, partial(read, dim)) for dim, heading in headings.items()}
    labels["age"] = start_open_age(labels["age"], file.name)
    return pd.DataFrame({dim: file.cells[headings[dim]].map(labels[dim]).astype(object) for dim in headings})


def _age_starts(name: str, labels: "pd.Series[str]") -> tuple[dict[str, int], float | None]:
    """Where each group starts, and where the last one ends. A bare number's group runs to the next."""
    groups = {label: group for label in labels.unique() if (group := parse_age(label))}
    starts = sorted({group.start for group in groups.values()})
    following = dict(pairwise(starts))
    for label, (start, end) in groups.items():
        if end is not None and end != following.get(start, end):
            raise InputError(
                f'{name}, row {labels.index[(labels == label).argmax()]}: the ages "{age_label(start, end)}" are '
                f"followed by a group that starts at {following[start]}.\nCorrect the label, or add the missing ages."
            )
    widths = np.diff(starts)
    bare = {group.start for group in groups.values() if group.end is None}
    for start, before, width, after in zip(starts[1:], widths, widths[1:], widths[2:], strict=False):
        if start in bare and before == after < width:
            warn(
                f'{name}: the age {start} was read as "{age_label(start, start + width)}". Check that none is missing.'
            )
    ends = [group.end for group in groups.values() if group.start == starts[-1] and group.end]
    return {label: group.start for label, group in groups.items()}, min(ends, default=None)


def _to_table(file: StateFile, rows: pd.DataFrame, states: dict[str, list[str]], measure: Measure | None) -> StateTable:
    starts, end = _age_starts(file.name, rows["age"])
    rows = rows.assign(age=rows["age"].map(starts)).astype({dim: int for dim in ("age", "year") if dim in rows})
    groups = [dim for dim in rows.columns if dim not in ("age", "value", *PAIR, "region")]
    coords = {
        dim: np.unique(rows[dim]) if dim in ("age", "year") else text_labels(rows[dim].unique())
        for dim in (*groups, "age")
    } | {dim: text_labels(labels) for dim, labels in states.items()}
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    _limits.check_cells(sizes, file.name)
    codes = [pd.Index(labels).get_indexer(pd.Index(rows[dim].to_numpy())) for dim, labels in coords.items()]
    cell = np.ravel_multi_index(codes, tuple(sizes.values()))
    if (repeats := np.flatnonzero(pd.Series(cell).duplicated())).size:
        first, second = rows.index[(cell == cell[repeats[0]]).argmax()], rows.index[repeats[0]]
        labels = listing((name_label(dim, rows[dim].iloc[repeats[0]]) for dim in coords), 12)
        raise InputError(f"{file.name}, rows {first} and {second}: both are the cell ({labels}).\nRemove one.")

    def cube(values: object, dtype: type) -> xr.DataArray:
        flat: NDArray[Any] = np.zeros(math.prod(sizes.values()), dtype=dtype)
        flat[cell] = values
        return xr.DataArray(flat.reshape(tuple(sizes.values())), coords, list(coords))

    return StateTable(file.name, cube(rows["value"], float), cube(rows.index, int), measure, end)
