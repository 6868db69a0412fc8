"""Brings a study's tables to one grid of periods, ages, sexes and regions."""

import operator
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...schemas import InputError, Observed, Sources, Study
from ...schemas._dimensions import declare
from ...schemas._errors import Problems, listing
from ...schemas._notices import note, warn
from ...schemas._settings import InternationalTable
from ...schemas._streams import Streams, codes_in
from .._age_sums import sum_ages
from . import _migration
from ._combination import combine
from ._completion import complete
from ._grid import Grid, make_grid
from ._lexis import Split, split_triangles
from ._parts import Part, make_part
from ._resplit import resplit
from ._strata import Parts, for_each_stratum, merged, stacked

_ABROAD = ("immigration", "emigration")


def harmonise(sources: Sources, study: Study) -> Observed:
    """Complete each component from its tables, and bring it to the study's periods and ages.

    Suppressed and not-stated counts are estimated, grouped ages are graduated, partial tables are fitted
    together, censuses and registers are converted and combined, and
    events are split into Lexis triangles. The result's ``provenance`` records all of that. Each
    stratum is completed on its own.

    Raises:
        InputError: With the problems of all tables at once.
    """
    if study.accounts == "none":
        raise InputError("A single-year study has no periods to harmonise. Use harmonise_year.")
    parts = study_parts(sources, study)
    strata = for_each_stratum(parts, study, partial(_observe, study=study, streams=sources._streams))
    if not study.strata:
        return strata[0]
    cubes: dict[str, Any] = {
        name: stacked([getattr(stratum, name) for stratum in strata], parts["population"][0].count, study)
        for name, cube in vars(strata[0]).items()
        if isinstance(cube, xr.DataArray)
    }
    return Observed(**cubes, provenance=merged([stratum.provenance for stratum in strata]))


def _observe(parts: Parts, study: Study, streams: Streams | None) -> Observed:
    if streams is not None:
        # Spreading those of unknown origin or destination can add streams.
        places = list(streams.places)
        if len(added := np.setdiff1d(codes_in((part.count for part in parts["migration"]), places), streams.codes)):
            streams = Streams(places, np.append(streams.codes, added))
    grid = make_grid(parts["population"][0], study, streams)
    flows, problems = parts["migration"], Problems()
    cubes = {} if flows else {"migration": _migration.no_migration(grid)}
    events = {role: list(parts[role]) for role in ("deaths", *_ABROAD)}
    events |= from_registers([part for part in flows if part.count.attrs["concept"] == "movement"], events, grid)
    censuses = [part for part in flows if part.count.attrs["concept"] == "transition"]
    own_interval = study.step if study.accounts == "transition" else None
    converted = [part for part in censuses if part.count.attrs["interval"] != own_interval]
    _migration.note_unused(_migration.crossings(converted, "immigration", grid), "immigration")
    with problems.gather():
        combined = combine(flows, grid) if study._converts() else None
        if study.accounts == "transition" and flows:
            own = [part for part in censuses if part.count.attrs["interval"] == own_interval]
            cubes |= _migration.census_tables(own, grid, combined, listing(part.name for part in flows))
        else:
            events["migration"] = (
                _migration.movers(flows, grid) if combined is None else [Part("migration", combined, 0.0)]
            )
    with problems.gather():
        cubes["births"] = _births(parts["births"], grid)
    splits = {}
    for role in (role for role in events if events[role]):
        with problems.gather():
            splits[role] = _triangles(role, events[role], grid)
    problems.raise_any()

    cubes |= {role: declare(split.triangles, concept="movement", age_at="event") for role, split in splits.items()}
    observed = Observed(population=grid.population, **cubes, provenance=grid.record.provenance())
    if study.accounts == "transition":
        _explain_abroad(observed, study)
        return observed
    return resplit(observed, {role: split.variance for role, split in splits.items()}, study.uncertainty)


def study_parts(sources: Sources, study: Study) -> dict[str, list[Part]]:
    parts: dict[str, list[Part]] = {role: [] for role in study._sections()}
    uses = Counter((source.role, source.name) for source in sources._tables)
    for source in sources._tables:
        table, name = source.table, source.name
        if uses[source.role, name] > 1:
            name += f" ({source.reading.columns['count']}, table {len(parts[source.role]) + 1})"
        part = make_part(source, name, table._uncertainty(source.role))
        if isinstance(table, InternationalTable) and (ratio := table.moves_per_migrant):
            if study.accounts == "transition":
                part = part.map(partial(operator.mul, 1 / ratio), "migrants from moves")
            else:
                note(f"{name}: moves_per_migrant is not used, because movement accounts count moves.")
        parts[source.role].append(part)
    return parts


def from_registers(flows: Sequence[Part], given: dict[str, list[Part]], grid: Grid) -> dict[str, list[Part]]:
    events = {}
    for part in _migration.stayers(flows, grid):
        note(f"{part.name}: {float(part.count.sum()):,.0f} moves within a region were left out.")
    for role in _ABROAD:
        crossings = _migration.crossings(flows, role, grid)
        if given[role]:
            _migration.note_unused(crossings, role)
        else:
            events[role] = crossings
    return events


def _annual(role: str, parts: Sequence[Part], grid: Grid, youngest: int = 0) -> xr.DataArray:
    return complete(role, parts, range(grid.study.start, grid.study.end), grid, youngest=youngest)


def check_mothers(parts: Sequence[Part], step: int) -> None:
    for part in parts:
        if part.has("age") and part.count.where(part.count["age_end"] <= step, 0.0).any():
            raise InputError(
                f"{part.name}: has births at age 0, but age must be the mother's.\nUse her age, or drop the column."
            )


def _births(parts: Sequence[Part], grid: Grid) -> xr.DataArray:
    step = grid.study.step
    check_mothers(parts, step)
    annual = _annual(
        "births",
        [part.map(lambda cube: cube.sum("triangle")) if part.has("triangle") else part for part in parts],
        grid,
        step,
    )
    return declare(sum_ages(annual, grid.ages).coarsen(year=step, coord_func="min").reduce(np.sum), age_at="event")


def _triangles(role: str, parts: Sequence[Part], grid: Grid) -> Split:
    annual, names = _annual(role, parts, grid), listing(part.name for part in parts)
    if role == "deaths" and not grid.study.strata:
        oldest = annual.isel(year=slice(-grid.study.step, None), age=-1, drop=True)
        if not oldest.sum([dim for dim in oldest.dims if dim != "sex"]).all():
            raise InputError(
                f"{names}: has no deaths at ages {grid.ages[-1]} and over in the last period, for one sex at least, so "
                "life expectancy has no end.\nAdd them, recode the last age as open, or lower open_age."
            )
    at_risk = {"immigration": None, "migration": "origin" if grid.streams is None else "region"}.get(role, "region")
    infant_share = grid.study._stated("deaths", "infant_share") if role == "deaths" else None
    return split_triangles(annual, grid.rough, names, at_risk=at_risk, infant_share=infant_share)


def _explain_abroad(observed: Observed, study: Study) -> None:
    """Say how international moves became the migrants of transition accounts."""
    ratios = {table.moves_per_migrant for table in (*study.immigration, *study.emigration)}
    if observed.census_immigrants is not None and observed.immigration is not None:
        note(
            "Immigrants follow the regions of the census. Arrivals beyond its count were put down to round trips, as "
            "far as the departures allow, and taken off both. The country's net migration is as published."
        )
        counted, arrivals = float(observed.census_immigrants.sum()), float(observed.immigration.sum())
        if counted > 1.1 * arrivals:
            warn(
                f"The census finds {counted:,.0f} immigrants, but [immigration] has only {arrivals:,.0f} arrivals, "
                "which were used."
            )
    elif observed.census_immigrants is not None and ratios == {None}:
        warn(
            "Immigrants are the census's, but emigrants are moves, which count round trips too. That understates "
            "net migration. Add [immigration], or set moves_per_migrant under [emigration]."
        )
    elif ratios == {None}:
        note(
            "International moves were taken as migrants. People who came and left within a period overstate "
            "immigration and emigration alike, and the net stays right. Set moves_per_migrant to allow for them."
        )
    elif ratios:
        note("International moves were divided by moves_per_migrant, where it is given. That changes their net too.")
