"""Reads the tables of a study's ``[subregions]`` section."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from ..schemas import InputError
from ..schemas._dimensions import NOT_STATED, PAIR, name_cells
from ..schemas._errors import Problems, listing, quoted
from ..schemas._notices import note
from ..schemas._stages import Reading
from ..schemas._subregion_settings import (
    ELSEWHERE,
    SAME_DWELLING,
    SubregionInputs,
    SubregionSettings,
    SubregionStockTable,
    Tabulation,
    check_subregions,
)
from ._coverage import stated
from ._reader._cube import to_cube
from ._reader._grid import keep_rows, labels_of, where
from ._reader._plain import Plain, read_plain
from ._reader._request import Request


def read_subregions(
    settings: SubregionSettings,
    folder: Path,
    *,
    download: bool,
    regions: Sequence[str],
    year: int | None = None,
    step: int = 5,
) -> SubregionInputs:
    """Every table of the section. ``regions``, ``year`` and ``step`` are those of the study's last stock.

    Raises:
        InputError: With the problems of all files at once.
    """
    request = Request(regions=list(regions), regions_from="the study's population", step=step, download=download)
    problems, subregions = Problems(), dict[str, list[str]]()
    read: dict[str, tuple[xr.Dataset, Reading]] = {}
    with problems.gather():
        subregions, read["population"] = _read_stocks(settings.population, folder, request, year)
    parts = [part for own in subregions.values() for part in own]
    # Without the stocks no subregion is known, but a table's other faults can still be found.
    local = replace(
        request,
        regions=list(dict.fromkeys([*parts, *regions, SAME_DWELLING, ELSEWHERE])) if parts else None,
        regions_from=f'{settings.population._name}, and is neither "{SAME_DWELLING}" nor "{ELSEWHERE}"',
    )
    for role, wanted in (("tabulation_a", request), ("tabulation_b", local), ("survey", local)):
        if table := getattr(settings, role):
            with problems.gather():
                read[role] = _read_tabulation(table, folder, replace(wanted, section=f"subregions.{role}"))
    problems.raise_any()
    return SubregionInputs(
        subregions,
        {role: cube for role, (cube, _) in read.items()},
        {role: (cube.attrs["source"], reading) for role, (cube, reading) in read.items()},
    )


def _read(table: SubregionStockTable | Tabulation, folder: Path, request: Request) -> Plain:
    plain = read_plain(table, folder, request)
    unstated = [dim for dim in plain.dims if labels_of(plain.rows[dim]) == [NOT_STATED]]
    plain = replace(plain, rows=plain.rows.drop(columns=unstated))
    if lacking := [dim for dim in request.required if dim not in plain.dims]:
        raise InputError(
            f"{plain.name}: has no detail by {listing(lacking)}.\nUse a table that has, or mend its filter."
        )
    if "year" in plain.dims and len(years := labels_of(plain.rows["year"])) > 1:
        raise InputError(
            f"{plain.name}: has the years {listing(years)}, and one is needed.\n"
            f"Choose it under {request.key('filter')}, as year = {max(years)}."
        )
    return plain


def _bounds(cube: xr.Dataset, name: str, **kind: object) -> xr.Dataset:
    cube = cube.squeeze("year") if "year" in cube.dims else cube
    return cube[["lower", "upper"]].assign_attrs(source=name, **kind)


def _read_tabulation(table: Tabulation, folder: Path, request: Request) -> tuple[xr.Dataset, Reading]:
    request = replace(request, required=PAIR, optional=("year", "sex", "age"))
    plain = _read(table, folder, request)
    cube = to_cube(plain, request).sel({end: labels_of(plain.rows[end]) for end in PAIR})
    return _bounds(cube, plain.name, concept="transition", interval=table.interval, age_at="end"), plain.reading


def _read_stocks(
    table: SubregionStockTable, folder: Path, request: Request, year: int | None
) -> tuple[dict[str, list[str]], tuple[xr.Dataset, Reading]]:
    request = replace(
        request,
        section="subregions.population",
        required=("region", "subregion"),
        optional=("year", "sex", "age"),
        years=None if year is None else [year],
    )
    plain = _read(table.model_copy(update={"columns": {"subregion": "subregion", **table.columns}}), folder, request)
    rows, name = plain.rows, plain.name
    if (unplaced := where(rows["subregion"], NOT_STATED.__eq__)).any():
        note(f"{name}: {rows['lower'][unplaced].sum():,.0f} people have no subregion, and are shared like the others.")
        rows = keep_rows(rows, ~unplaced)

    subregions: dict[str, list[str]] = {}
    pairs = rows[["region", "subregion"]].drop_duplicates()
    for row, region, part in pairs.itertuples():
        if region == NOT_STATED:
            raise InputError(f'{plain.place(row)}: the region of "{part}" is not stated.\nFill it in.')
        subregions.setdefault(region, []).append(part)
    check_subregions(subregions, request.regions or (), name)

    by_subregion = rows.drop(columns="region").rename(columns={"subregion": "region"})
    cube = to_cube(replace(plain, rows=by_subregion), replace(request, regions=None))
    holes = ~cube["has_row"].sel({dim: stated(cube, str(dim)) for dim in cube.dims})
    if holes.any():
        raise InputError(
            f"{name}: has no row for {name_cells(holes.rename(region='subregion'))}.\n"
            "A stock is never taken for zero. Add the rows, with 0 if need be, or correct a misspelt name."
        )
    if all(len(parts) == 1 for parts in subregions.values()):
        raise InputError(
            f"{name}: {quoted(subregions)} has only one subregion.\nAdd the rest of the region as another."
        )
    return subregions, (_bounds(cube, name), plain.reading)
