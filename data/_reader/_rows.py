"""Chooses a grid's rows, and refuses two for one cell."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._dimensions import NOT_STATED, PAIR, Mask
from ...schemas._errors import Problems, did_you_mean, quoted
from ...schemas._settings import Table
from ._columns import find_heading
from ._grid import Places, cell_numbers, fold, labels_of, relabel, where
from ._labels import TOTAL
from ._request import Request


def filtered(cells: pd.DataFrame, table: Table, columns: Mapping[str, str], request: Request) -> Mask:
    kept, problems, name = np.ones(len(cells), dtype=bool), Problems(), table._name
    for key, rules in (("filter", table.filter), ("exclude", table.exclude)):
        for wanted, values in rules.items():
            heading = columns.get(wanted) or find_heading(wanted, list(cells.columns), name, request.key(key))
            present = labels_of(cells[heading])
            matches = {value: [label for label in present if _same(label, value)] for value in values}
            for value in (value for value, labels in matches.items() if not labels):
                # A misspelt value would keep or drop the wrong rows in silence.
                problems.add(
                    f'{name}: no row has "{value}" in the column "{heading}".{did_you_mean(value, present)}\n'
                    f"It holds {quoted(present)}. Correct {request.key(key)}."
                )
            matched = where(cells[heading], {label for labels in matches.values() for label in labels}.__contains__)
            kept &= matched if key == "filter" else ~matched
    problems.raise_any()
    if not kept.any():
        raise InputError(f"{name}: no row is left by filter and exclude.\nCorrect them.")
    return kept


def _same(label: str, value: str) -> bool:
    return fold(label) == fold(value) or (label.isdecimal() and value.isdecimal() and int(label) == int(value))


def refuse_duplicates(
    cells: pd.DataFrame,
    plain: pd.DataFrame,
    columns: Mapping[str, str],
    summed: Sequence[str],
    table: Table,
    place: Places,
) -> None:
    """Refuse two rows for one cell, unless their labels were merged on purpose."""
    keys = [relabel(cells[heading], fold) for heading in summed]
    for dim, column in plain.items():
        merges = (
            dim in table.recode or (dim in PAIR and "region" in table.recode) or (dim == "year" and table.sum_to_years)
        )
        merges = merges or bool({NOT_STATED, TOTAL} & set(labels_of(column)))
        keys.append(relabel(cells[columns[str(dim)]], fold) if merges else column)
    numbers, size = cell_numbers(keys, len(cells))
    if size <= 20 * len(cells):
        seen = np.zeros(size, dtype=bool)
        seen[numbers] = True
        if np.count_nonzero(seen) == len(cells):
            return
    repeats = np.flatnonzero(pd.Series(numbers).duplicated())
    if not repeats.size:
        return

    first, second = cells.iloc[int(np.argmax(numbers == numbers[repeats[0]]))], cells.iloc[repeats[0]]
    cell = ", ".join(f"{dim} {second[columns[str(dim)]]}" for dim in plain.columns)
    fix = 'Remove one, or add duplicates = "sum", or "drop" for rows that are exact copies.'
    if differ := [
        heading for heading in cells.columns if heading not in columns.values() and first[heading] != second[heading]
    ]:
        fix = (
            f'They differ in the column "{differ[0]}". Name it in columns if it is a dimension, choose a value with '
            f'filter, or add sum_over = ["{differ[0]}"].'
        )
    more = [f"{table._name}: {len(repeats) - 1:,} more rows repeat a cell."] * (len(repeats) > 1)
    raise InputError(f"{place(first.name, second.name)}: both are the cell ({cell}).\n{fix}", *more)
