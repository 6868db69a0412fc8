"""Reads the tables of a study."""

from dataclasses import replace

import numpy as np

from ..schemas import InputError, Sources, Study
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import NOT_STATED, PAIR
from ..schemas._errors import Problems, listing
from ..schemas._settings import EventTable, MigrationTable, Table
from ..schemas._stages import Source
from ._assumptions import read_assumptions
from ._coverage import check_events, check_stocks, check_years, stated, warn_of_twins
from ._reader._cube import to_cube
from ._reader._grid import labels_of
from ._reader._plain import read_plain
from ._reader._request import Request
from ._subregions import read_subregions


def read_sources(study: Study) -> Sources:
    """Every table of the study as a cube on its own ages and years.

    Raises:
        InputError: With the problems of all files at once.
    """
    problems, sources = Problems(), list[Source]()
    for role, tables in study._sections().items():
        population = sources[0] if sources and sources[0].role == "population" else None
        section = []
        for table in tables:
            with problems.gather():
                section.append(_read_source(role, table, study, population))
        # A census that is converted speaks for the years round it, so it leaves none without a pattern.
        is_carried = study._converts() and any(source.count.attrs.get("concept") == "transition" for source in section)
        if role != "population" and section and len(section) == len(tables) and not is_carried:
            check_years(section, _years(tables[0], study), problems)
        sources += section
    has_stocks = sources and sources[0].role == "population"
    assumptions = read_assumptions(study, sources[0], problems) if has_stocks else []
    subregions = None
    if study.subregions and has_stocks:
        with problems.gather():
            regions = stated(sources[0].count, "region")
            subregions = read_subregions(
                study.subregions,
                study.folder,
                download=study.download,
                regions=regions,
                year=study.end,
                step=study.step,
            )
    problems.raise_any()
    warn_of_twins(sources)
    return Sources(tuple(sources), tuple(assumptions), subregions)


def _years(table: Table, study: Study) -> range:
    """The years that the study needs of a table: of its stocks, its censuses or its events."""
    if study.accounts == "none":
        return range(study.start, study.start + 1)
    if not isinstance(table, EventTable):
        return range(study.start, study.end + 1, study.step)
    if isinstance(table, MigrationTable) and table.concept == "transition":
        if study._converts():
            return range(study.start + 1, study.end + (table.interval or 1))
        return range(study.start + study.step, study.end + 1, study.step)
    return range(study.start, study.end)


def _request(role: str, table: Table, study: Study, population: Source | None) -> Request:
    years = _years(table, study)
    # The tables of a single year need not name it.
    needed, optional = ((), ("year", "sex")) if study.accounts == "none" else (("year",), ("sex",))
    if not isinstance(table, EventTable):
        required = (*needed, "region", "age", *study.strata)
        return Request(section=role, required=required, optional=optional, years=years, step=study.step)
    is_census = isinstance(table, MigrationTable) and table.concept == "transition"
    if role == "migration" and not is_census and study.accounts != "none":
        # A register is calibrated on all the years of a census, which may reach outside the study.
        beyond = max((other.interval or 1) for other in study.migration) - 1
        years = range(years.start - beyond, years.stop + beyond)
    return Request(
        section=role,
        required=needed,
        optional=(
            *(PAIR if role == "migration" else ("region",)),
            *optional,
            "age",
            *study.strata,
            *("triangle", "cohort") * (not is_census),
        ),
        years=sorted({year + shift for year in years for shift in table._weights()}),
        regions=stated(population.count, "region") if population else None,
        regions_from=study.population._name,
        strata={dim: stated(population.count, dim) for dim in study.strata} if population else {},
        excluded=[label for labels in study.population.exclude.values() for label in labels],
        step=study.step,
        open_age=min(int(population.count["age"].max()), study.open_age or 999) if population else 0,
    )


def _read_source(role: str, table: Table, study: Study, population: Source | None) -> Source:
    request = _request(role, table, study, population)
    plain = read_plain(table, study.folder, replace(request, download=study.download))
    unstated = [dim for dim in plain.dims if labels_of(plain.rows[dim]) == [NOT_STATED]]
    plain, reading = replace(plain, rows=plain.rows.drop(columns=unstated)), plain.reading
    if lacking := [dim for dim in request.required if dim not in plain.dims]:
        raise InputError(
            f"{plain.name}: has no detail by {listing(lacking)}.\nUse a table that has, or mend its filter."
        )
    cube = to_cube(plain, request)
    if "year" not in cube.dims:
        cube = cube.expand_dims(year=list(request.years or ()))

    problems = Problems()
    if role == "population":
        check_stocks(cube, reading, study, problems)
    elif population is not None:
        check_events(cube, table._name, population, problems)
    problems.raise_any()

    kind: dict[str, object] = {}
    if isinstance(table, MigrationTable) and table.concept == "transition":
        kind = {"concept": "transition", "interval": table.interval, "age_at": "end"}
    elif isinstance(table, EventTable):
        kind = {"concept": "movement", "interval": 1, "age_at": "event"}
    is_known = np.may_share_memory(cube["lower"].values, cube["upper"].values) or cube["lower"].equals(cube["upper"])
    count = (
        (cube["lower"] if is_known else cube["lower"].where(cube["lower"] == cube["upper"]))
        .rename("count")
        .assign_attrs(kind)
    )
    cube_schema(*request.required, unknown=True).verify(count, table._name)
    return Source(role, table, count, None if is_known else (cube["lower"], cube["upper"]), reading)
