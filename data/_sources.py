"""Reads the tables of a study."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..schemas import InputError, Sources, Study
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import NOT_STATED, PAIR
from ..schemas._errors import Problems, listing
from ..schemas._settings import EventTable, MigrationTable, Table
from ..schemas._stages import Source
from ..schemas._streams import Streams, codes_in, streams_of
from ._assumptions import read_assumptions
from ._coverage import check_events, check_stocks, check_strata, check_years, stated, warn_of_immortals, warn_of_twins
from ._reader._cube import to_cube
from ._reader._grid import labels_of
from ._reader._plain import read_plain
from ._reader._request import Request
from ._subregions import read_subregions

_FEW_REGIONS, _DENSE_CELLS = 50, 4_000_000
"""A study with more regions, and with more cells in all its years' flows, holds those by stream."""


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
    return Sources(tuple(sources), tuple(assumptions), subregions, _all_streams(study, sources))


def _is_sparse(study: Study, population: Source) -> bool:
    if study.sparse is not None:
        return study.sparse
    regions, sexes = len(stated(population.count, "region")), population.count.sizes.get("sex", 1)
    cells = regions**2 * sexes * (int(population.count["age"].max()) // study.step + 1) * (study.end - study.start)
    return regions > _FEW_REGIONS and cells > _DENSE_CELLS and not study._needs_dense()


def _all_streams(study: Study, sources: Sequence[Source]) -> Streams | None:
    """The pairs of regions that some table has. They are all pairs if that is most of them, or if no table has any."""
    if not _is_sparse(study, sources[0]):
        return None
    regions = stated(sources[0].count, "region")
    found = [source.count for source in sources if streams_of(source.count) is not None]
    codes = codes_in(found, regions)
    is_full = len(codes) > len(regions) ** 2 / 3 or (study.migration and not found)
    return Streams(regions, np.arange(len(regions) ** 2) if is_full else codes)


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
        sparse=study.sparse is not False if population is None else _is_sparse(study, population),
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
        check_strata(cube, role, table, problems)
    problems.raise_any()
    if role == "deaths" and population is not None:
        warn_of_immortals(cube, table._name, population)

    kind: dict[str, object] = {}
    if isinstance(table, MigrationTable) and table.concept == "transition":
        kind = {"concept": "transition", "interval": table.interval, "age_at": "end"}
    elif isinstance(table, EventTable):
        kind = {"concept": "movement", "interval": 1, "age_at": "event"}
    is_known = np.may_share_memory(plain.rows["lower"].to_numpy(), plain.rows["upper"].to_numpy()) or cube[
        "lower"
    ].equals(cube["upper"])
    count = (
        (cube["lower"] if is_known else cube["lower"].where(cube["lower"] == cube["upper"]))
        .rename("count")
        .assign_attrs(kind)
    )
    cube_schema(*request.required, unknown=True).verify(count, table._name)
    return Source(role, table, count, None if is_known else (cube["lower"], cube["upper"]), reading)
