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
from .._conversion._forward import MOVES, Model
from .._conversion._tables import Flows, interval_of, kind_attrs, kind_name
from ._grid import Grid
from ._kinds import Kind, link_kinds, nearest_rates, people_at
from ._parts import Part, without_triangles

_CONVERTED = 4.0
"""Conversion errs too, so a converted table's uncertainty is multiplied by this."""

_FEW = 10.0
"""A stream with fewer moves a year than this follows its origin's index more than its own."""


def combine(parts: Sequence[Part], grid: Grid) -> xr.DataArray:
    """Annual moves by single age, or each period's census with its stayers: whichever the accounts take."""
    by_interval: dict[int, list[Part]] = {}
    for part in parts:
        by_interval.setdefault(interval_of(part.count, part.name), []).append(without_triangles(part))
    kinds, model = link_kinds(by_interval, grid)
    study = grid.study
    target, years = (MOVES if study.accounts == "movement" else study.step), list(range(study.start, study.end))
    if bare := [year for year in years if not any(year in kind.rates["year"] for kind in kinds)]:
        warn(f"No table of migration covers {listing(bare)}, so the rates of the nearest year were carried over.")

    estimates, weights = [], []
    for kind in kinds:
        rates, informed = zip(*(_in_year(kind, year, kinds, grid) for year in years), strict=True)
        annual = xr.concat(rates, "year").assign_coords(year=years)
        estimate, weight = _as_target(kind, annual, xr.DataArray(list(informed), {"year": years}), target, model, grid)
        doubt = min(part.uncertainty for part in kind.parts)
        estimates.append(estimate)
        weights.append(weight / (doubt + 1e-9))
        _record(kind, estimate, target, grid)
    combined = _average(estimates, weights)
    if target == MOVES:
        return with_age_ends(declare(combined, **kind_attrs(MOVES)))
    people = _census_people(grid)
    stayers = (people - combined.sum("destination")).clip(min=0.0)
    return declare(combined.where(combined["origin"] != combined["destination"], stayers), **kind_attrs(target))


def _census_people(grid: Grid) -> xr.DataArray:
    """The rows of a converted census. Only its shares are used, so the end stock serves."""
    return grid.rough.isel(year=slice(1, None)).assign_coords(year=grid.periods).rename(region="origin") + 1e-6


def _in_year(kind: Kind, year: int, kinds: Sequence[Kind], grid: Grid) -> tuple[xr.DataArray, float]:
    """A kind's rates in one year, and whether it knows anything of that year.

    A table of a shorter interval updates them by its indices of level and destination, not by its counts
    (Rees, in Rogers 1984, section 3.2).
    """
    rates, covers = nearest_rates(kind.rates, [year]), year in kind.rates["year"]
    guides = [other for other in kinds if other is not kind and year in other.rates["year"]]
    if not guides or (covers and guides[0].flows.interval > kind.flows.interval):
        return rates, 1.0 if covers else 1e-9
    spans = [kind.span(at) for at in kind.flows.leaving["year"].values]
    base = min(spans, key=lambda span: min(abs(year - span[0]), abs(year - span[-1])) * (year not in span))
    people = grid.stock_at(year + 0.5).rename(region="origin")
    now, then = ((nearest_rates(guides[0].rates, years) * people).sum(["sex", "age"]) for years in ([year], base))
    level = ratio(now.sum("destination"), then.sum("destination"), 1.0)
    return rates * (now + _FEW * level) / (then + _FEW), 1.0


def _as_target(
    kind: Kind, rates: xr.DataArray, informed: xr.DataArray, target: int, model: Model, grid: Grid
) -> tuple[xr.DataArray, xr.DataArray]:
    """The kind's migration as the accounts count it, and its weight before the tables' uncertainty."""
    people = people_at(grid, [year + 0.5 for year in rates["year"].values]).assign_coords(year=rates["year"])
    own = set(kind.flows.leaving["year"].values) if kind.flows.interval == target else set()
    if target == MOVES:
        weight = informed * xr.where(informed["year"].isin(list(own)), 1.0, 1 / _CONVERTED)
        return (rates * (people + 1e-6)).reset_coords(drop=True), weight

    rows, estimates, weights = with_age_ends(_census_people(grid)), [], []
    for period in grid.periods:
        during = {"year": slice(period, period + target - 1)}
        flows = Flows(MOVES, rates.sel(during).mean("year"), people.sel(during).mean("year") + 1e-6)
        leaving = convert_flows(flows, target, model, onto=rows)[0].reset_coords(drop=True)
        weight = informed.sel(during).mean() / _CONVERTED * xr.ones_like(rows["age"].reset_coords(drop=True))
        if period + target in own:
            census = (cube.sel(year=period + target, drop=True) for cube in (kind.flows.counts, kind.flows.people))
            moved, counted = (sum_ages(cube, grid.ages) for cube in census)
            leaving = leaving.where(counted == 0, ratio(moved, counted))
            # The census has only guesses for an age that it did not ask.
            weight = xr.where(counted.any(["sex", "origin"]), 1.0, 1e-6)
        estimates.append(leaving / leaving.sum("destination").clip(min=1.0) * rows.sel(year=period, drop=True))
        weights.append(weight)
    estimate, weight = (xr.concat(cubes, "year").assign_coords(year=grid.periods) for cubes in (estimates, weights))
    return estimate.reset_coords(drop=True), weight.reset_coords(drop=True)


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


def _record(kind: Kind, estimate: xr.DataArray, target: int, grid: Grid) -> None:
    interval, step = kind.flows.interval, grid.study.step
    totals = kind.flows.counts.groupby("year").sum(...).to_series()
    for period in map(int, grid.periods):
        years = set(range(period, period + step))
        within = [int(year) for year in totals.index if years & set(kind.span(year))]
        converted = float(estimate.sel(year=slice(period, period + step - 1)).sum())
        published = float(totals[within].sum()) if within else np.nan
        grid.record.conversions.append(Converted(period, kind.name, kind_name(interval), published, converted))
        if interval != target:
            grid.record.estimated("migration", period, f"conversion from {kind_name(interval)}")
