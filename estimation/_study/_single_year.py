"""Brings the tables of a single-year study to one grid of ages, sexes and regions."""

from collections.abc import Sequence
from functools import partial

import xarray as xr

from ...schemas import InputError, SingleYear, Sources, Study
from ...schemas._dimensions import PAIR, name_cells, ratio
from ...schemas._errors import Problems, listing
from ...schemas._flows import off_diagonal
from ...schemas._notices import note, warn
from .._age_sums import by_age_at_move, sum_ages
from . import _migration
from ._census import SIZEABLE, check_stayers
from ._completion import complete
from ._grid import Grid, make_grid
from ._harmonise import check_mothers, from_registers, study_parts
from ._parts import Part
from ._strata import Parts, for_each_stratum, merged, stacked


def harmonise_year(sources: Sources, study: Study) -> SingleYear:
    """:func:`harmonise` for a study with ``accounts = "none"``.

    A census's migrants become a year's moves by equation 4 of Rogers, Willekens and Ledent (1984). They are not
    raised for returns, so that the life table redistributes people as the census found.
    """
    if study.accounts != "none":
        raise InputError(f"The study has {study.accounts} accounts. Use harmonise.")
    parts = study_parts(sources, study)
    years = for_each_stratum(parts, study, partial(_one_year, study=study))
    stocks = parts["population"][0].count
    return SingleYear(
        year=study.start,
        step=study.step,
        population=stacked([year.population for year in years], stocks, study),
        events=stacked([year.events for year in years], stocks, study),
        provenance=merged([year.provenance for year in years]),
    )


def _one_year(parts: Parts, study: Study) -> SingleYear:
    # The priors want a period, and one whose stock does not change serves them.
    year, end = study.start, study.start + study.step
    stocks = parts["population"][0].map(lambda cube: cube.isel(year=[0, 0]).assign_coords(year=[year, end]))
    grid = make_grid(stocks, study.model_copy(update={"end": end}))
    people = grid.population.sel(year=year, drop=True)
    is_census = any(part.count.attrs["concept"] == "transition" for part in parts["migration"])
    tables = {role: list(parts[role]) for role in ("births", "deaths", "immigration", "emigration")}
    tables |= from_registers([] if is_census else parts["migration"], tables, grid)
    tables["migration"] = [] if is_census else _migration.movers(parts["migration"], grid)

    events = {role: xr.zeros_like(people) for role in tables}
    problems = Problems()
    with problems.gather():
        check_mothers(tables["births"], study.step)
    for role in (role for role in tables if tables[role]):
        with problems.gather():
            summed = [
                part.map(lambda cube: cube.sum("triangle")) if part.has("triangle") else part for part in tables[role]
            ]
            annual = complete(role, summed, [year], grid, youngest=study.step * (role == "births"))
            events[role] = sum_ages(annual, grid.ages).sel(year=year, drop=True)
    with problems.gather():
        if is_census:
            events["migration"] = _census_as_moves(parts["migration"], people, grid)
        elif not parts["migration"]:
            events["migration"] = _migration.nobody_moves(people, grid)
    problems.raise_any()
    return SingleYear(
        year=year,
        step=study.step,
        population=people,
        events=xr.Dataset(events).rename(migration="moves"),
        provenance=grid.record.provenance(),
    )


def _census_as_moves(parts: Sequence[Part], people: xr.DataArray, grid: Grid) -> xr.DataArray:
    name, year, interval = listing(part.name for part in parts), grid.study.start, parts[0].count.attrs["interval"]
    census = sum_ages(_migration.full_census(parts, [year], grid), grid.ages).sel(year=year, drop=True)
    migrants, found, counted = off_diagonal(census), people.rename(region="destination"), census.sum("origin")
    arriving = _migration.crossings(parts, "immigration", grid)
    _migration.note_unused(arriving, "immigration")
    if (census - migrants).any():
        check_stayers(census, people, people, name)
        if arriving:
            counted = counted + sum_ages(
                complete("immigration", arriving, [year], grid.unrecorded()), grid.ages
            ).squeeze("year", drop=True).rename(region="destination")
        # Where the census leaves its immigrants out, they cannot be told from its undercount by region.
        coverage = ratio(counted, found) if arriving else ratio(counted.sum("destination"), found.sum("destination"))
        raised = ratio(migrants, coverage)
        note(
            f"{name}: its migrants were multiplied by {float(ratio(raised.sum(), migrants.sum(), 1.0)):.3f} in all, "
            "to be those of the whole population."
        )
        migrants = raised
    elif (too_many := counted > 1.1 * found + SIZEABLE).any():
        raise InputError(
            f"{name}: has more migrants than there are people at {name_cells(too_many)}.\n"
            'If it counts moves, its concept is "movement".'
        )
    else:
        note(f"{name}: has no stayers, so its counts were taken as they stand, with no allowance for undercount.")

    ages, is_counted = census["age"], counted.sum(["sex", "destination"]) > 0
    unborn = (ages + grid.study.step <= interval) & (migrants.sum(["sex", *PAIR]) == 0)
    left_out = ~is_counted & ~unborn & (people.sum(["sex", "region"]) >= SIZEABLE)
    if left_out.any():
        warn(
            f"{name}: counts nobody aged {listing(ages.values[left_out.values])}. They move as the nearest age that "
            "it counts does."
        )
    if unborn.any():
        note(
            f"{name}: has no migrants born in its interval. They move as the next age does, for as long as they lived."
        )
    if (known := is_counted & ~unborn).any():
        nearest = (
            ratio(migrants, found).sel(age=known.values).sel(age=ages.values, method="nearest").assign_coords(age=ages)
        )
        lived = ((ages + grid.study.step / 2) / interval).clip(max=1.0)
        migrants = migrants.where(~(unborn | left_out), nearest * found * lived)
    note(
        f"{name}: its migrants of {interval} years were taken for moves, by age at the move. The life table's numbers "
        "of "
        "moves therefore leave out those that were undone within that time."
    )
    return by_age_at_move(migrants, people.rename(region="origin"), interval, "end") / float(interval)
