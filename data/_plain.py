"""From a file to a plain table: its rows chosen, labelled and counted, and every one accounted for."""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from ..schemas import InputError
from ..schemas._dimensions import NOT_STATED
from ..schemas._errors import Problems, did_you_mean, listing, quoted
from ..schemas._stages import Reading
from ..schemas._study import Table
from ._columns import find_columns, find_heading, known_headings, other_dimensions, require_columns
from ._grid import Column, fold, read_grid, relabel
from ._labels import TOTAL, Labeller, is_total
from ._numbers import decimal_mark, parse_count
from ._request import Request
from ._text import decode, read_file, unpack
from ._totals import drop_totals

Parsed = TypeVar("Parsed")


def read_plain(table: Table, folder: Path, request: Request) -> tuple[pd.DataFrame, Reading]:
    """A categorical column of plain labels for each dimension, and ``lower`` and ``upper`` for the count.

    The index is the row in the file. Rows may share a cell, and are then to be summed.
    """
    name, section = table.path, request.section
    content = read_file(
        folder / name,
        name,
        f"Correct the path under [{section}], or give its folder with --data." if section else "Check the path.",
    )
    text, encoding = decode(unpack(content, name, table.member), name, table.encoding)
    grid, separator, notes = read_grid(text, name, table.separator, known_headings(table))
    headings = list(grid.columns)
    columns = find_columns(headings, table, section, (*request.required, *request.optional))
    require_columns(columns, headings, name, request)
    if grid.empty:
        raise InputError(f"{name}: has no rows below its header.\nExport it again.")
    summed = [find_heading(heading, headings, name, f"sum_over under [{section}]") for heading in table.sum_over]
    if not section:
        columns |= other_dimensions(grid, columns)
    dims = sorted((dim for dim in columns if dim != "count"), key=lambda dim: headings.index(columns[dim]))

    fates = Counter({"footnotes": notes})

    def keep(rows: "pd.Series[bool]", fate: str) -> pd.DataFrame:
        fates[fate] += int((~rows).sum())
        return grid[rows]

    grid = keep(_filter(grid, table, columns, section), "filtered out")
    decimal = table.decimal or decimal_mark(grid[columns["count"]].unique(), separator, name)
    labeller, problems = Labeller(table, request), Problems()
    published: list[int] = []
    if request.years is not None and "year" in columns:
        years = _parse_each(grid[columns["year"]], partial(labeller.plain, "year"), name, problems)
        problems.raise_any()
        _require_years(request.years, set(years.values()), name)
        published = sorted({int(year) for year in years.values() if year != TOTAL})
        wanted = [label for label, year in years.items() if year != TOTAL and int(year) in request.years]
        grid = keep(grid[columns["year"]].isin(wanted), "outside the study's years")
    if table.duplicates == "drop":
        grid = keep(~grid.duplicated(), "duplicates")

    labels = {dim: _parse_each(grid[columns[dim]], partial(labeller.plain, dim), name, problems) for dim in dims}
    marks = {fold(mark): bounds for mark, bounds in table.suppressed.items()}
    count = grid[columns["count"]].cat.remove_unused_categories()
    bounds = _parse_each(
        count, partial(parse_count, decimal=decimal, suppressed=marks, request=request), name, problems
    )
    problems.raise_any()

    plain = pd.DataFrame({dim: relabel(grid[columns[dim]], labels[dim].__getitem__) for dim in dims}, index=grid.index)
    if table.duplicates != "sum":
        _refuse_duplicates(grid, plain, columns, summed, table, section)
    for index, heading in enumerate(summed):
        plain[f"summed {index}"] = relabel(grid[heading], lambda label: TOTAL if is_total(label) else "part")
    values = np.array([bounds[label] for label in count.cat.categories], dtype=float).reshape(-1, 2)
    plain[["lower", "upper"]] = values[count.cat.codes.to_numpy()]

    plain = drop_totals(plain, name)
    plain = plain[[column for column in plain.columns if not column.startswith("summed ")]]
    fates["totals"] = len(grid) - len(plain)
    unstated = (plain.drop(columns=["lower", "upper"]) == NOT_STATED).any(axis="columns")
    fates["spread as not stated"] = int(unstated.sum())
    fates["suppressed, and estimated"] = int(((plain["lower"] < plain["upper"]) & ~unstated).sum())
    used = len(plain) - fates["spread as not stated"] - fates["suppressed, and estimated"]
    digest = hashlib.sha256(content).hexdigest()
    return plain, Reading(digest, encoding, separator, columns, {"used": used, **+fates}, published)


def _filter(grid: pd.DataFrame, table: Table, columns: dict[str, str], section: str) -> "pd.Series[bool]":
    kept, problems = pd.Series(True, index=grid.index), Problems()
    for key, rules in (("filter", table.filter), ("exclude", table.exclude)):
        for wanted, values in rules.items():
            heading = columns.get(wanted) or find_heading(wanted, list(grid.columns), table.path, f"[{section}.{key}]")
            present = list(grid[heading].unique())
            matches = {value: [label for label in present if _same(label, value)] for value in values}
            for value in (value for value, labels in matches.items() if not labels):
                # A misspelt value would keep or drop the wrong rows in silence.
                problems.add(
                    f'{table.path}: no row has "{value}" in the column "{heading}".{did_you_mean(value, present)}\n'
                    f"It holds {quoted(present)}. Correct [{section}.{key}]."
                )
            matched = grid[heading].isin([label for labels in matches.values() for label in labels])
            kept &= matched if key == "filter" else ~matched
    problems.raise_any()
    if not kept.any():
        raise InputError(f"{table.path}: no row is left by filter and exclude.\nCorrect them under [{section}].")
    return kept


def _same(label: str, value: str) -> bool:
    return fold(label) == fold(value) or (label.isdecimal() and value.isdecimal() and int(label) == int(value))


def _parse_each(column: Column, parse: Callable[[str], Parsed], name: str, problems: Problems) -> dict[str, Parsed]:
    """Parse each distinct text once. One that fails is reported with the first row that holds it."""
    parsed, failed = dict[str, Parsed](), dict[str, str]()
    for text in column.unique():
        try:
            parsed[text] = parse(text)
        except ValueError as error:
            failed[text] = str(error)

    def describe(text: str) -> str:
        rows = column.index[column == text]
        return f"{name}, row {rows[0]}{f' and {len(rows) - 1:,} more' if len(rows) > 1 else ''}: {failed[text]}"

    problems.add_capped(name, map(describe, failed), len(failed))
    return parsed


def _require_years(wanted: Collection[int], found: Collection[str], name: str) -> None:
    if not any(str(year) in found for year in wanted):
        raise InputError(
            f"{name}: has none of the years that the study needs ({listing(wanted)}). It has "
            f"{listing(sorted(found))}.\n"
            "Correct start and end in the study, or use a table of those years."
        )


def _refuse_duplicates(
    grid: pd.DataFrame,
    plain: pd.DataFrame,
    columns: dict[str, str],
    summed: list[str],
    table: Table,
    section: str,
) -> None:
    """Refuse two rows for one cell, unless the study merged their labels on purpose."""
    keys = {heading: relabel(grid[heading], fold) for heading in summed}
    for dim in plain.columns:
        merges = dim in table.recode or (dim in ("origin", "destination") and "region" in table.recode)
        merges = merges or NOT_STATED in plain[dim].cat.categories or TOTAL in plain[dim].cat.categories
        keys[columns[dim]] = relabel(grid[columns[dim]], fold) if merges else plain[dim]
    cells = pd.DataFrame(keys or {"all": pd.Series("", grid.index)}, index=grid.index)
    repeats = cells.index[cells.duplicated()]

    def describe(row: int) -> str:
        first = cells.index[(cells == cells.loc[row]).all(axis="columns")][0]
        cell = ", ".join(f"{dim} {grid.loc[row, columns[dim]]!s}" for dim in plain.columns)
        differ = [c for c in grid.columns if c not in columns.values() and grid.loc[row, c] != grid.loc[first, c]]
        fix = (
            f'They differ in the column "{differ[0]}". Under [{section}], name it in columns if it is a dimension, '
            f'choose a value with filter, or add sum_over = ["{differ[0]}"].'
            if differ
            else f'Remove one or, under [{section}], add duplicates = "sum", or "drop" for rows that are exact copies.'
        )
        return f"{table.path}, rows {first} and {row}: both are the cell ({cell}).\n{fix if section else 'Remove one.'}"

    if len(repeats):
        more = [f"{table.path}: {len(repeats) - 1:,} more rows repeat a cell."] * (len(repeats) > 1)
        raise InputError(describe(repeats[0]), *more)
