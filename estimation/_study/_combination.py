"""Censuses and registers together, or one kind of table for the other kind of accounts.

Each kind's annual rates are converted to what the accounts count, and the kinds are then averaged.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...schemas._dimensions import declare, ratio
from ...schemas._errors import listing
from ...schemas._notices import warn
from ...schemas._provenance import Converted
from .._age_sums import sum_ages, with_age_ends
from .._conversion._convert import convert_flows
from .._conversion._forward import MOVES
from .._conversion._tables import Flows, interval_of, kind_attrs, kind_name
from ._grid import Grid
from ._kinds import Kind, ages_reached, at_risk, link_kinds
from ._parts import Part, without_triangles

_CONVERTED = 4.0
"""Conversion errs too, so a converted table's uncertainty is multiplied by this."""

_APART = 1.25
"""Sources of one period whose levels differ by more than this factor are warned of."""

_FEW = 10.0
"""A stream with fewer moves a year than this follows its origin's index more than its own."""


def combine(parts: Sequence[Part], grid: Grid) -> xr.DataArray:
    """Annual moves by single age, or each period's census with its stayers: whichever the accounts take."""
    by_interval: dict[int, list[Part]] = {}
    for part in parts:
        by_interval.setdefault(interval_of(part.count, part.name), []).append(without_triangles(part))
    kinds = link_kinds(by_interval, grid)
    study = grid.study
    target, years = (MOVES if study.accounts == "movement" else study.step), list(range(study.start, study.end))
    if bare := [year for year in years if not any(year in kind.covered for kind in kinds)]:
        warn(f"No table of migration covers {listing(bare)}, so the rates of the nearest year were carried over.")

    reached = np.any([_knows(kind, grid.population["age"], 0) == 1 for kind in kinds], axis=0)
    if not reached.all():
        warn(f"No table of migration reaches the ages {listing(grid.ages[~reached])}, so theirs is zero or borrowed.")

    estimates, weights = [], []
    for kind in kinds:
        estimate, weight = (_as_moves if target == MOVES else _as_census)(kind, kinds, grid)
        doubt = min(part.uncertainty for part in kind.parts)
        estimates.append(estimate)
        weights.append(weight / (doubt + 1e-9))
        _record(kind, estimate, target, grid)
    _warn_if_apart(grid.record.conversions)
    combined = _average(estimates, weights)
    if target == MOVES:
        return with_age_ends(declare(combined, **kind_attrs(MOVES)))
    people = _census_people(grid)
    stayers = (people - combined.sum("destination")).clip(min=0.0)
    return declare(combined.where(combined["origin"] != combined["destination"], stayers), **kind_attrs(target))


def _census_people(grid: Grid) -> xr.DataArray:
    """The rows of a converted census. Only its shares are used, so the end stock serves."""
    return grid.rough.isel(year=slice(1, None)).assign_coords(year=grid.periods).rename(region="origin") + 1e-6


def _annual(kind: Kind, years: Sequence[int], kinds: Sequence[Kind], grid: Grid) -> tuple[Flows, xr.DataArray]:
    """A kind's rates in each of ``years``, and its weight in them, which is next to none if it knows nothing.

    Another table updates them by its indices of level and destination, not by its counts (Rees, in Rogers 1984,
    section 3.2). In the kind's own years, only a table of a shorter interval does.
    """
    rates, people = kind.nearest_rates(years), at_risk(grid, years)
    known = xr.DataArray([1.0 if year in kind.covered else 1e-18 for year in years], {"year": list(years)}, ["year"])
    for year in years:
        guides = [other for other in kinds if other is not kind and year in other.covered]
        if not guides or (year in kind.covered and guides[0].flows.interval > kind.flows.interval):
            continue
        base = min(map(kind.span, kind.own_years), key=lambda span: min(abs(year - other) for other in span))
        now, then = (
            (guides[0].nearest_rates(when).mean("year") * people.sel(year=year, drop=True)).sum(["sex", "age"])
            for when in ([year], base)
        )
        level = ratio(now.sum("destination"), then.sum("destination"), 1.0)
        rates = rates * ((now + _FEW * level) / (then + _FEW)).where(rates["year"] == year, 1.0)
        known.loc[year] = 1.0
    return Flows(MOVES, rates, people), known


def _knows(kind: Kind, ages: xr.DataArray, years: int) -> xr.DataArray:
    """1 where the kind's tables reach an age and the ``years`` before it, and next to nothing elsewhere."""
    # A census that starts at its interval has counted the moves that children made before that age.
    ends = [age.clip(min=kind.flows.interval) for age in (ages, ages - years)]
    return (ages_reached(kind.parts, ends[0]) & ages_reached(kind.parts, ends[1])).astype(float).clip(min=1e-12)


def _as_moves(kind: Kind, kinds: Sequence[Kind], grid: Grid) -> tuple[xr.DataArray, xr.DataArray]:
    """The kind's migration as annual moves, and its weight before the tables' uncertainty."""
    flows, weight = _annual(kind, range(grid.study.start, grid.study.end), kinds, grid)
    is_own = weight["year"].isin(kind.own_years) & (kind.flows.interval == MOVES)
    return flows.counts.reset_coords(drop=True), weight.where(is_own, weight / _CONVERTED) * _knows(
        kind, flows.people["age"], 0
    )


def _as_census(kind: Kind, kinds: Sequence[Kind], grid: Grid) -> tuple[xr.DataArray, xr.DataArray]:
    """The kind's migration as each period's migrants, and its weight before the tables' uncertainty."""
    step, rows, shares, weights = grid.study.step, _census_people(grid), [], []
    for period in map(int, grid.periods):
        if kind.flows.interval == step and period + step in kind.own_years:
            census = (cube.sel(year=period + step, drop=True) for cube in (kind.flows.counts, kind.flows.people))
            moved, counted = (sum_ages(cube, grid.ages) for cube in census)
            leaving, weight = ratio(moved, counted), (counted > 0) * 1.0
        else:
            flows, known = _annual(kind, range(period, period + step), kinds, grid)
            leaving = convert_flows(flows.pooled({"year"}), step, kind.model, onto=rows)[0].reset_coords(drop=True)
            weight = known.mean() / _CONVERTED * _knows(kind, rows["age"], step)
        shares.append(leaving / leaving.sum("destination").clip(min=1.0))
        weights.append(weight.broadcast_like(rows.isel(year=0, drop=True)))
    share, weight = (xr.concat(cubes, "year").assign_coords(year=grid.periods) for cubes in (shares, weights))
    return share * rows, weight


def _average(estimates: Sequence[xr.DataArray], weights: Sequence[xr.DataArray]) -> xr.DataArray:
    """Each stream's level is the weighted geometric mean. Its cells are an arithmetic one, which a zero cannot sink."""
    stack, weight = xr.concat(estimates, "kind"), xr.concat(xr.broadcast(*weights), "kind")
    weight = weight / weight.sum("kind")
    cells = (stack * weight).sum("kind")
    # A kind is compared with the mean only where it has weight.
    relative = ratio((stack * weight).sum(["sex", "age"]), (cells * weight).sum(["sex", "age"]), 1.0)
    share = ratio((cells * weight).sum(["sex", "age"]), cells.sum(["sex", "age"]))
    geometric = (relative**share).prod("kind")
    return cells * geometric.where((relative > 0).all("kind"), 1.0)


def _warn_if_apart(conversions: Sequence[Converted]) -> None:
    for year in sorted({row.year for row in conversions}):
        rows = sorted(
            (row for row in conversions if row.year == year and row.published >= 0), key=lambda row: row.converted
        )
        if rows and rows[-1].converted > _APART * rows[0].converted + _FEW:
            warn(
                f"Once converted, {rows[0].source} gives {rows[0].converted:,.0f} for the period from {year}, and "
                f"{rows[-1].source} gives {rows[-1].converted:,.0f}. The accounts take a mean of them. Check both, "
                "and raise the uncertainty of the one that you trust less."
            )
            return


def _record(kind: Kind, estimate: xr.DataArray, target: int, grid: Grid) -> None:
    interval, step = kind.flows.interval, grid.study.step
    totals = kind.flows.counts.groupby("year").sum(...).to_series()
    for period in map(int, grid.periods):
        years = set(range(period, period + step))
        within = [int(year) for year in totals.index if years & set(kind.span(year))]
        by_stream = estimate.sel(year=slice(period, period + step - 1)).sum(["year", "sex", "age"])
        published = float(totals[within].sum()) if within else np.nan
        grid.record.conversions.append(
            Converted(period, kind.name, kind_name(interval), published, float(by_stream.sum()), by_stream)
        )
        if interval != target:
            grid.record.estimated("migration", period, f"conversion from {kind_name(interval)}")
