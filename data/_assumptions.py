"""Reads the tables that serve the projection alone: totals, headship rates, and later stocks to test it on."""

from dataclasses import replace

import xarray as xr

from ..schemas import InputError, Study, collect_notices
from ..schemas._dimensions import name_cells, not_stated_label, strata_of
from ..schemas._errors import Problems, listing
from ..schemas._notices import note
from ..schemas._settings import Table
from ..schemas._stages import Source
from ._coverage import stated
from ._reader._columns import NoCountError
from ._reader._cube import to_cube
from ._reader._plain import read_plain
from ._reader._request import Request


def read_assumptions(study: Study, population: Source, problems: Problems) -> list[Source]:
    request = Request(
        regions=stated(population.count, "region"),
        regions_from=population.name,
        strata={dim: stated(population.count, dim) for dim in study.strata},
        step=study.step,
        download=study.download,
    )
    sources = _later_stocks(study, population, request)
    for scenario in study.projection._scenarios() if study.projection else ():
        wanted = replace(request, section="projection.totals", required=("year",))
        for table in scenario.totals:
            with problems.gather():
                optional = ("region", "sex", "age", *study.strata)
                sources.append(_read(f"totals of {scenario.name}", table, study, replace(wanted, optional=optional)))
    if study.projection and (headship := study.projection.headship):
        wanted = replace(
            request,
            section="projection.headship",
            required=("age",),
            optional=("year", "region", "sex"),
            keeps_others=True,
        )
        with problems.gather():
            try:
                sources.append(_read("headship", headship, study, wanted))
            except NoCountError:
                rates = headship.model_copy(update={"columns": headship.columns | {"count": "rate"}})
                sources.append(_read("headship", rates, study, wanted))
    return sources


def _read(role: str, table: Table, study: Study, request: Request) -> Source:
    """A cell without a row is NaN."""
    plain = read_plain(table, study.folder, request)
    cube = to_cube(plain, request)
    if role == "headship" and (table.crosswalk or len(plain.rows) > cube["has_row"].sum()):
        raise InputError(
            f"{table._name}: holds rates, which cannot be added up as recode, sum_over or a crosswalk would.\n"
            "Give one rate for each cell, such as the mean of the merged ones weighted by their people."
        )
    if (unknown := cube["lower"] != cube["upper"]).any():
        raise InputError(
            f"{table._name}: is suppressed or unknown at {name_cells(unknown)}.\nGive it, or drop the row."
        )
    if vague := [dim for dim in cube.dims if not_stated_label(dim) in cube.indexes[dim]]:
        raise InputError(f"{table._name}: has rows whose {listing(vague)} is not stated.\nLeave them out with exclude.")
    return Source(role, table, cube["lower"].where(cube["has_row"]).rename("count"), None, plain.reading)


def _later_stocks(study: Study, population: Source, request: Request) -> list[Source]:
    """The study does not depend on these, so a fault in them only shortens the back-test."""
    years = [year for year in population.reading.years if year > study.end and (year - study.end) % study.step == 0]
    if not years or study.accounts == "none":
        return []
    dims = [str(dim) for dim in population.count.dims]
    try:
        with collect_notices():
            source = _read(
                "later stocks",
                study.population,
                study,
                replace(request, section="population", required=dims, years=years),
            )
    except InputError as error:
        note(f"The stocks after {study.end} were left out of the back-test. {error.problems[0].splitlines()[0]}")
        return []
    stocks: xr.DataArray = source.count.sum(strata_of(source.count), skipna=False)
    # Years may differ in their ages, and each is whole if it has those of the study's years.
    is_whole = stocks.reindex(age=population.count["age"]).notnull().all(set(stocks.dims) - {"year"})
    is_whole &= stocks.sizes.get("sex") == population.count.sizes.get("sex")
    if not is_whole.all():
        partial = stocks["year"].values[~is_whole.values]
        note(f"{source.name}: the stocks of {listing(partial)} lack some cells, and were left out of the back-test.")
    return [replace(source, count=stocks.isel(year=is_whole.values).fillna(0.0))] if is_whole.any() else []
