"""Reads the tables of a study, and checks that they cover it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..schemas import ABROAD, InputError, Sources, Study
from ..schemas._ages import age_label
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import AGE_NOT_STATED, NOT_STATED, PAIR, PLACES, name_cells
from ..schemas._errors import Problems, listing, quoted
from ..schemas._notices import warn
from ..schemas._stages import Source
from ..schemas._study import EventTable, MigrationTable, Table
from ._cube import to_cube
from ._plain import Request, read_plain


def read_sources(study: Study) -> Sources:
    """Every table of the study as a cube on its own ages and years.

    Raises:
        InputError: With the problems of all files at once.
    """
    problems, sources = Problems(), list[Source]()
    for role, table in study._tables():
        with problems.gather():
            population = sources[0] if sources and sources[0].role == "population" else None
            sources.append(_read_source(role, table, study, population))
    problems.raise_any()
    return Sources(tuple(sources))


def _read_source(role: str, table: Table, study: Study, population: Source | None) -> Source:
    regions = None if population is None else _stated(population.count, "region")
    is_census = isinstance(table, MigrationTable) and table.concept == "transition"
    lag = int(isinstance(table, EventTable) and table.year_is == "end" and not is_census)
    if role == "population":
        years = range(study.start, study.end + 1, study.step)
    elif is_census:
        years = range(study.start + study.step, study.end + 1, study.step)
    else:
        years = range(study.start + lag, study.end + lag)

    places = PAIR if role == "migration" else ("region",)
    lexis = () if role == "population" or is_census else ("triangle", "cohort")
    request = Request(role, ("year", *places, "age"), ("sex", *lexis), years, regions, study.population.path)
    plain, reading = read_plain(table, study.folder, request)
    if lacking := [dim for dim in request.required if dim not in plain or (plain[dim] == NOT_STATED).all()]:
        raise InputError(
            f"{table.path}: has no detail by {listing(lacking)}.\nUse a table that has, or mend its filter."
        )
    cube = to_cube(plain, table.path, role, regions)

    problems = Problems()
    if role == "population":
        _check_stocks(cube, table.path, study, problems)
    else:
        if role != "migration" and (absent := sorted(set(years) - set(cube["year"].values))):
            hint = "" if lag else ' If its years are labelled by their end, add year_is = "end".'
            problems.add(
                f"{table.path}: has no row for {listing(absent)}, which the study needs.\n"
                f"Add the rows, or change start or end.{hint}"
            )
        if population is not None:
            _check_events(cube, table.path, role, population, problems)
    problems.raise_any()

    cube = cube.assign_coords(year=cube["year"].values - lag)
    kind: dict[str, object] = {"concept": "movement", "interval": 1, "age_at": "event"}
    if isinstance(table, MigrationTable) and is_census:
        kind = {"concept": "transition", "interval": table.interval, "age_at": "end"}
    known = cube["lower"] == cube["upper"]
    count = cube["lower"].where(known).rename("count").assign_attrs({} if role == "population" else kind)
    cube_schema("year", "age", *places, unknown=True).verify(count, table.path)
    return Source(role, table, count, None if known.all() else (cube["lower"], cube["upper"]), reading)


def _stated(cube: xr.DataArray | xr.Dataset, dim: str) -> list[str]:
    return [label for label in cube[dim].values.tolist() if label not in (NOT_STATED, ABROAD, AGE_NOT_STATED)]


def _check_stocks(cube: xr.Dataset, name: str, study: Study, problems: Problems) -> None:
    stated = cube.sel({dim: _stated(cube, str(dim)) for dim in cube.dims})
    years = stated["year"].values
    if absent := sorted(set(range(years[0], years[-1], study.step)) - set(years)):
        problems.add(
            f"{name}: has no stock for {listing(absent)}, which lies between two others.\n"
            "Add it, or split the study there."
        )
    if (holes := stated["rows"] == 0).any():
        problems.add(
            f"{name}: has no row for {name_cells(holes)}.\n"
            "A stock is never taken for zero. Add the rows, with 0 if need be."
        )
    first, last, end = int(stated["age"][0]), int(stated["age"][-1]), float(stated["age_end"][-1])
    if first != 0:
        problems.add(
            f"{name}: its ages start at {first}, but accounts follow people from birth.\nAdd the younger ages."
        )
    if np.isfinite(end):
        problems.add(
            f'{name}: its last age, "{age_label(last, end)}", is closed, but accounts need an open group.\n'
            f'Add the older people or, if they are in it, recode it to "{last}+" under [population.recode.age].'
        )
    _check_for_national_rows(stated["lower"], name, problems)


def _check_for_national_rows(stocks: xr.DataArray, name: str, problems: Problems) -> None:
    """A region that is the sum of the others in every cell is the whole country under its own name."""
    cells = [dim for dim in stocks.dims if dim != "region"]
    others = stocks.sum("region") - stocks
    is_sum = abs(stocks - others).sum(cells) < 0.001 * stocks.sum(cells)
    if stocks.sizes["region"] > 2 and int(is_sum.sum()) == 1:
        region = stocks["region"].values[is_sum.values][0]
        problems.add(
            f'{name}: region "{region}" is the sum of all the others, so everybody would be counted twice.\n'
            f'Add region = "{region}" under [population.exclude], and under the other tables that have it.'
        )


def _check_events(cube: xr.Dataset, name: str, role: str, population: Source, problems: Problems) -> None:
    regions: Sequence[str] = _stated(population.count, "region")
    ends = [dim for dim in PLACES if dim in cube.dims]
    rows = sum(cube["rows"].sel({dim: regions}).groupby(dim).sum(...).sel({dim: regions}).values for dim in ends)
    if absent := [region for region, count in zip(regions, np.asarray(rows), strict=True) if count == 0]:
        problems.add(
            f"{name}: has no row for the region {quoted(absent)}, which is in {population.name}.\n"
            f"Add its rows (one row with a count of 0 will do), or leave it out under [population.exclude]."
        )
    if "sex" in cube.dims and "sex" in population.count.dims:
        sexes, wanted = _stated(cube, "sex"), _stated(population.count, "sex")
        if sexes != wanted:
            problems.add(
                f"{name}: has the sexes {quoted(sexes)}, but {population.name} has {quoted(wanted)}.\n"
                "Add the missing rows, or choose the same sex in every table with filter."
            )

    yearly = cube[["rows", "lower"]].sum([dim for dim in cube.dims if dim not in ("year", ends[0])])
    skipped = (yearly["rows"] == 0) & (yearly["lower"].max("year") >= 30)
    if skipped.any():
        warn(f"{name}: has no row at all for {name_cells(skipped)}, unlike other years. It was taken as no {role}.")
