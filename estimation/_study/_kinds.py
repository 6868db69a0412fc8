"""Each kind of migration table, completed on its own years and turned into annual rates by single age.

A kind that lacks ages or streams takes them from the others.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ...schemas import collect_notices
from ...schemas._dimensions import PAIR, Vector, ratio
from ...schemas._errors import listing
from ...schemas._flows import off_diagonal
from ...schemas._notices import note
from .._age_sums import sum_ages, with_age_ends
from .._conversion._calibrate import calibrate_flows
from .._conversion._convert import convert_flows, make_model, report_embeddability, residual_share
from .._conversion._forward import MOVES, PARAMETERS, Model
from .._conversion._tables import Flows
from .._schedules import RogersCastro
from ._census import check_stayers
from ._completion import Donor, complete, says_more
from ._grid import Grid
from ._migration import full_census, movers
from ._parts import Part

_OVERLAP = 0.6
"""The share of a census's years that another table must cover for the two to be calibrated on each other."""


@dataclass(frozen=True)
class Kind:
    """The tables of one interval, as ``flows`` by their own years. ``shape`` is an age schedule for their rates."""

    parts: Sequence[Part]
    flows: Flows
    model: Model
    shape: Vector

    @property
    def name(self) -> str:
        return listing(part.name for part in self.parts)

    @property
    def own_years(self) -> list[int]:
        return [int(year) for year in self.flows.leaving["year"].values]

    @cached_property
    def covered(self) -> list[int]:
        return sorted({year for own in self.own_years for year in self.span(own)})

    def span(self, year: int) -> range:
        return _span(self.flows.interval, year)

    @cached_property
    def rates(self) -> xr.DataArray:
        """Annual rates by single age in the years that the tables cover."""
        if self.flows.interval == MOVES:
            return self.flows.leaving
        if self.model.method == "markov":
            report_embeddability(self.flows, self.name)
        single = with_age_ends(xr.DataArray(0.0, {"age": np.arange(len(self.shape))}, ["age"]))
        rates, residual = convert_flows(self.flows, MOVES, self.model, onto=single, shape=self.shape)
        if (share := residual_share(self.flows, residual)) > 0.005:
            note(f"{self.name}: no smooth annual rates give it exactly. Those used miss {share:.1%} of its migrants.")
        annual = [[own for own in self.own_years if year in self.span(own)] for year in self.covered]
        return xr.concat([rates.sel(year=own).mean("year") for own in annual], "year").assign_coords(year=self.covered)

    def nearest_rates(self, years: Sequence[int]) -> xr.DataArray:
        return self.rates.sel(year=list(years), method="nearest").assign_coords(year=list(years))


def _span(interval: int, year: int) -> range:
    return range(year, year + 1) if interval == MOVES else range(year - interval, year)


def link_kinds(by_interval: Mapping[int, Sequence[Part]], grid: Grid) -> list[Kind]:
    """Every kind, from the shortest interval up, with the model that links them."""
    settings = grid.study.conversion
    intervals = {*by_interval, MOVES if grid.study.accounts == "movement" else grid.study.step}
    model = replace(make_model(settings.method, settings.parameter), linked=(min(intervals), max(intervals)))
    faces = [[part.count.dims for part in parts] for parts in by_interval.values()]
    lends = any(says_more(theirs, ours) for theirs in faces for ours in faces)
    # What one kind lends another depends on the calibration, and that on the loan. So a draft, untold, comes first.
    with collect_notices() if lends else nullcontext():
        kinds = _complete_all(by_interval, model, grid.unrecorded() if lends else grid, [])
    if settings.parameter is None and model.method in PARAMETERS:
        model = _calibrated(kinds, model)
    if model.parameter is None:
        note(f'Migration was converted by the method "{model.method}", uncalibrated, with its usual settings.')
    kinds = [replace(kind, model=model) for kind in kinds]
    kinds = _complete_all(by_interval, model, grid, kinds) if lends else kinds

    # Within a census's wide cohorts, a register's ages are a better guide than the fundamental schedule.
    first = kinds[0]
    if first.flows.interval > 1 or not any(part.has("age") for part in first.parts):
        return kinds
    rates = first.rates.mean(["year", "sex", *PAIR]).values
    shape = rates + 0.1 * first.shape * rates.sum() / first.shape.sum() + 1e-12
    return [first, *(replace(kind, shape=shape) for kind in kinds[1:])]


def _complete_all(
    by_interval: Mapping[int, Sequence[Part]], model: Model, grid: Grid, draft: Sequence[Kind]
) -> list[Kind]:
    def detail(interval: int) -> tuple[int, int]:
        return max((len(part.count.dims), part.count.sizes.get("age", 0)) for part in by_interval[interval])

    kinds: dict[int, Kind] = {kind.flows.interval: kind for kind in draft}
    shape = RogersCastro().rates(range(grid.ages[-1] + 1)).values
    for interval in sorted(by_interval, key=detail, reverse=True):
        donor = None
        if others := [other for other in kinds if other != interval]:
            lender = kinds[max(others, key=detail)]
            faces = [part.count.dims for part in lender.parts]
            donor = Donor(lender.name, faces, partial(_prior, lender, interval, grid))
        kinds[interval] = Kind(
            by_interval[interval], _flows(by_interval[interval], interval, donor, grid), model, shape
        )
    return [kinds[interval] for interval in sorted(kinds)]


def _flows(parts: Sequence[Part], interval: int, donor: Donor | None, grid: Grid) -> Flows:
    years = sorted({int(year) for part in parts for year in part.count["year"].values})
    if interval == MOVES:
        counts = complete("migration", movers(parts, grid), years, grid, single_ages=True, donor=donor)
        people = at_risk(grid, years)
        return Flows(MOVES, with_age_ends(counts / people), people * ages_reached(parts, people["age"]))

    census, name = full_census(parts, years, grid, donor), listing(part.name for part in parts)
    moved, people = off_diagonal(census), census.sum("destination")
    stocks = sum_ages(grid.stocks_in(years), census["age"].values)
    has_stayers = (census - moved).any(["sex", "age", *PAIR])
    for year in np.array(years)[has_stayers.values]:
        end = stocks.sel(year=year, drop=True)
        check_stayers(census.sel(year=year, drop=True), end, end, f"{name}, {year}")
    if not has_stayers.all():
        note(
            f"{name}: has no stayers, so its counts were taken as they stand, with no allowance for undercount. If it "
            'is a register, its concept is "movement".'
        )
    asked = moved.any(["sex", *PAIR]) | ((stocks["age"] >= interval) & ages_reached(parts, stocks["age"]))
    people = people.where(has_stayers, (stocks.rename(region="origin") * asked).clip(min=people))
    return Flows(interval, ratio(moved, people), people)


def ages_reached(parts: Sequence[Part], ages: xr.DataArray) -> xr.DataArray:
    """Whether each age lies within those of some table. One without ages reaches all."""
    if not all(part.has("age") for part in parts):
        return xr.ones_like(ages, dtype=bool)
    first = min(int(part.count["age"][0]) for part in parts)
    return (ages >= first) & (ages < max(float(part.count["age_end"][-1]) for part in parts))


def at_risk(grid: Grid, years: Sequence[int]) -> xr.DataArray:
    """Mid-year stocks. At least half a person keeps a rate finite where somebody moved from an empty cell."""
    return grid.stocks_in(years, 0.5).rename(region="origin").clip(min=0.5)


def _prior(lender: Kind, interval: int, grid: Grid, years: Sequence[int]) -> xr.DataArray:
    """What the lender's rates would have put in tables of ``interval`` for ``years``, by single age."""
    means = [lender.nearest_rates(_span(interval, year)).mean("year") for year in years]
    flows = Flows(MOVES, xr.concat(means, "year").assign_coords(year=list(years)), at_risk(grid, years))
    return (convert_flows(flows, interval, lender.model)[0] * flows.people).reset_coords(drop=True)


def _calibrated(kinds: Sequence[Kind], model: Model) -> Model:
    """Fit the parameter on the shortest and the longest interval that overlap."""
    for short, long in (
        (short, long) for short in kinds for long in kinds[::-1] if short.flows.interval < long.flows.interval
    ):
        covered = set(short.covered)
        censuses = [
            year for year in long.own_years if len(covered & set(long.span(year))) >= _OVERLAP * long.flows.interval
        ]
        if not censuses:
            continue
        years = sorted(covered & {year for census in censuses for year in long.span(census)})
        own = [year for year in short.own_years if set(short.span(year)) & set(years)]
        pair = [
            replace(kind.flows, leaving=kind.flows.leaving.sel(year=at), people=kind.flows.people.sel(year=at))
            for kind, at in ((short, own), (long, censuses))
        ]
        if not (pair[0].counts.any() and pair[1].counts.any()):
            continue
        fit = calibrate_flows(pair[0], pair[1], model.method)
        note(
            f'Migration was converted by the method "{fit.method}", calibrated on {short.name} and {long.name} over '
            f"{years[0]} to {years[-1] + 1}. Its parameter is {fit.parameter:.3g}, and it misses the cells of the "
            f"second by {fit.wape:.1%}."
        )
        return Model(fit.method, fit.parameter, fit.low_intensity, (short.flows.interval, long.flows.interval))
    return model
