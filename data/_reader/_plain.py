"""From files to a plain table: its rows chosen, labelled and counted, and every one accounted for."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._dimensions import NOT_STATED, PAIR, PLACES, Mask
from ...schemas._errors import Problems, listing, quoted
from ...schemas._notices import note, warn
from ...schemas._settings import DIMENSIONS, Table
from ...schemas._stages import Reading
from ._columns import find_columns, find_heading, other_dimensions, require_columns
from ._crosswalk import Crosswalk, apply_crosswalk, make_crosswalk
from ._fetch import locate
from ._grid import Column, Places, codes_of, fold, keep_rows, labels_of, relabel, where
from ._labels import TOTAL, Labeller, is_total, start_open_age
from ._load import load_grid
from ._numbers import looks_like_count, parse_count, shared_decimal_mark
from ._request import Request
from ._rows import filtered, refuse_duplicates
from ._totals import complete_totals, drop_totals, warn_of_unnamed_totals

Parsed = TypeVar("Parsed")

_PARTS_OF_A_YEAR = {"quarters": 4, "months": 12}


@dataclass(frozen=True)
class Plain:
    """A categorical column of plain labels for each dimension, and ``lower`` and ``upper`` for the count.

    Rows may share a cell, and are then to be summed. ``place`` words their index.
    """

    rows: pd.DataFrame
    reading: Reading
    place: Places
    name: str

    @property
    def dims(self) -> list[str]:
        return list(self.rows.columns[:-2])


def read_plain(table: Table, folder: Path, request: Request) -> Plain:
    advice = (
        f"Correct the path under [{request.section}], or give its folder with --data."
        if request.section
        else "Check the path."
    )
    files = locate(table, folder, download=request.download, advice=advice)
    grid, digests = load_grid(files, table)
    cells, name, place = grid.cells, table._name, Places([file for file, _ in files])
    headings, fates = list(cells.columns), Counter({"footnotes": grid.notes})
    columns = find_columns(headings, table, request)
    if request.default_count and "count" not in columns:
        cells, columns["count"] = cells.assign(count=relabel(cells.iloc[:, 0], lambda _: "1")), "count"
    require_columns(columns, headings, name, request)
    if cells.empty:
        raise InputError(f"{name}: has no rows below its header.\nExport it again.")
    summed = [find_heading(heading, headings, name, request.key("sum_over")) for heading in table.sum_over]

    def keep(rows: Mask, fate: str) -> pd.DataFrame:
        fates[fate] += len(rows) - int(np.count_nonzero(rows))
        return keep_rows(cells, rows)

    cells = keep(filtered(cells, table, columns, request), "filtered out")
    if table.duplicates == "drop":
        cells = keep(~cells.duplicated().to_numpy(), "duplicates")
    if request.keeps_others:
        columns |= other_dimensions(cells, columns, summed)
    try:
        table._check_dimensions([dim for dim in columns if dim not in (*DIMENSIONS, "count")])
    except ValueError as error:
        raise InputError(f"{error}.") from None
    dims = sorted((dim for dim in columns if dim != "count"), key=lambda dim: headings.index(columns[dim]))
    if not any(map(looks_like_count, texts := labels_of(cells[columns["count"]]))) and not table.suppressed:
        raise InputError(
            f'{name}: the column "{columns["count"]}" holds {quoted(texts, 3)}, and no counts.\n'
            f'Name the right one with {request.key("columns")}, as count = "its heading".'
        )
    decimal = table.decimal or shared_decimal_mark(cells[columns["count"]], grid, place.files)
    cells = complete_totals(cells, [columns[dim] for dim in dims])
    crosswalk = _read_crosswalk(table, folder, request, digests)
    labeller, problems = Labeller(table, request, crosswalk), Problems()
    parse = partial(_parse_each, name=name, place=place, problems=problems)

    published: list[int] = []
    if "year" in columns:
        years = parse(cells[columns["year"]], partial(labeller.plain, "year"))
        problems.raise_any()
        whole = _whole_years(years, table)
        cells = keep(where(cells[columns["year"]], whole.__contains__), "in years that are incomplete")
        published = sorted({int(year) for year in whole.values() if year != TOTAL})
        if request.years is not None:
            if not set(request.years) & set(published):
                raise InputError(
                    f"{name}: has none of the years that the study needs ({listing(request.years)}). It has "
                    f"{listing(published)}.\nCorrect start and end in the study, or use a table of those years."
                )
            wanted = set(map(str, request.years))
            cells = keep(
                where(cells[columns["year"]], lambda label: years[label] in wanted), "outside the study's years"
            )

    labels = {dim: parse(cells[columns[dim]], partial(labeller.plain, dim)) for dim in dims}
    count, marks = cells[columns["count"]], {fold(mark): bounds for mark, bounds in table.suppressed.items()}
    bounds = parse(count, partial(parse_count, decimal=decimal, suppressed=marks, request=request))
    problems.raise_any()
    if "age" in labels:
        labels["age"] = start_open_age(labels["age"], name)

    plain = pd.DataFrame(
        {dim: relabel(cells[columns[dim]], labels[dim].__getitem__) for dim in dims}, cells.index, copy=False
    )
    if table.duplicates != "sum":
        refuse_duplicates(cells, plain, columns, summed, table, place)
    for number, heading in enumerate(summed):
        plain[f"summed {number}"] = relabel(cells[heading], lambda label: TOTAL if is_total(label) else label)
    plain = drop_totals(_with_counts(plain, count, bounds), place)
    warn_of_unnamed_totals(plain, name)
    plain = plain[[heading for heading in plain.columns if not heading.startswith("summed ")]]
    fates["totals"] = len(cells) - len(plain)
    used = _fates_of_the_rest(plain, any(lower < upper for lower, upper in bounds.values()))
    if crosswalk:
        plain = apply_crosswalk(plain, crosswalk, name)
        for end in (end for end in PLACES if end in plain):
            plain[end] = relabel(plain[end], parse(plain[end], partial(labeller.new_region, end)).get)
            problems.raise_any()
    return Plain(plain, Reading(" ".join(digests), grid.form, columns, {**used, **+fates}, published), place, name)


def _with_counts(plain: pd.DataFrame, count: Column, bounds: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    least, most = np.array([bounds[label] for label in labels_of(count)], dtype=float).reshape(-1, 2).T
    lower = pd.Series(least[codes_of(count)], plain.index, copy=False)
    return plain.assign(lower=lower, upper=lower if (least == most).all() else most[codes_of(count)])


def _fates_of_the_rest(plain: pd.DataFrame, has_marks: bool) -> dict[str, int]:
    unstated = np.zeros(len(plain), dtype=bool)
    for dim in (dim for dim in plain.columns[:-2] if NOT_STATED in labels_of(plain[dim])):
        unstated |= where(plain[dim], NOT_STATED.__eq__)
    fates = Counter({"spread as not stated": int(np.count_nonzero(unstated))})
    if has_marks:
        fates["suppressed, and estimated"] = int(((plain["lower"] < plain["upper"]) & ~unstated).sum())
    return {"used": len(plain) - fates.total(), **+fates}


def _parse_each(
    column: Column, parse: Callable[[str], Parsed], *, name: str, place: Places, problems: Problems
) -> dict[str, Parsed]:
    """Parse each distinct text once. One that fails is reported with the first row that holds it."""
    parsed, failed = dict[str, Parsed](), dict[str, str]()
    for text in labels_of(column):
        try:
            parsed[text] = parse(text)
        except ValueError as error:
            failed[text] = str(error)

    def describe(text: str) -> str:
        rows = np.flatnonzero(where(column, text.__eq__))
        return (
            f"{place(column.index[rows[0]])}{f' and {len(rows) - 1:,} more' if len(rows) > 1 else ''}: {failed[text]}"
        )

    problems.add_capped(name, map(describe, failed), len(failed))
    return parsed


def _whole_years(years: Mapping[str, str], table: Table) -> Mapping[str, str]:
    """The labels of the years that have all of their quarters or months."""
    if table.sum_to_years is None:
        return years
    counts, needed = Counter(year for year in years.values() if year != TOTAL), _PARTS_OF_A_YEAR[table.sum_to_years]
    if both := [year for year, count in counts.items() if count > 1 and year in years]:
        raise InputError(
            f"{table._name}: has both the whole of {listing(both)} and its {table.sum_to_years}.\n"
            "Leave out the whole year with exclude."
        )
    if over := [year for year, count in counts.items() if count > needed]:
        raise InputError(
            f"{table._name}: has more than {needed} {table.sum_to_years} in {listing(over)}.\nLeave out its totals."
        )
    if len(short := [year for year, count in counts.items() if count < needed]) == len(counts):
        raise InputError(f"{table._name}: no year has all {needed} {table.sum_to_years}.\nCorrect sum_to_years.")
    if short:
        warn(f"{table._name}: {listing(short)} lacks some of its {table.sum_to_years}, and was left out.")
    return {label: year for label, year in years.items() if year not in short}


def _read_crosswalk(table: Table, folder: Path, request: Request, digests: list[str]) -> Crosswalk:
    if table.crosswalk is None:
        return {}
    wanted = Request(required=PAIR, default_count=True, download=request.download)
    links = read_plain(Table(path=(table.crosswalk,)), folder, wanted)
    digests.append(links.reading.sha256)
    if notes := links.reading.rows.get("footnotes"):
        note(f"{links.name}: rows at its end were taken for footnotes: {notes}.")
    if (
        links.reading.columns["count"] == "count"
        and links.rows["origin"].duplicated().any()
        and (links.rows["lower"] == 1).all()
    ):
        warn(f"{links.name}: splits a region without weights, so its parts were taken to be equal.")
    return make_crosswalk(links.rows, links.name)
