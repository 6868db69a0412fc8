"""Each kind of migration table, completed on its own years and turned into annual rates by single age.

A kind that lacks ages or streams takes them from the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ...schemas import collect_notices
from ...schemas._dimensions import PAIR, Vector, off_diagonal, ratio
from ...schemas._errors import listing
from ...schemas._notices import note
from .._age_sums import sum_ages, with_age_ends
from .._conversion._calibrate import calibrate_flows
from .._conversion._convert import convert_flows, make_model, residual_share
from .._conversion._forward import MOVES, PARAMETERS, Model
from .._conversion._tables import Flows
from .._schedules import RogersCastro
from ._census import check_stayers
from ._completion import Donor, complete
from ._grid import Grid
from ._migration import full_census, movers
from ._parts import Part

_OVERLAP = 0.6
"""The share of a census's years that another table must cover for the two to be calibrated on each other."""


@dataclass(frozen=True)
class Kind:
    """The tables of one interval. ``flows`` is by their own years, and ``rates`` by the years that they cover."""

    parts: Sequence[Part]
    flows: Flows
    rates: xr.DataArray

    @property
    def name(self) -> str:
        return listing(part.name for part in self.parts)

    def span(self, year: int) -> range:
        return _span(self.flows.interval, year)


def _span(interval: int, year: int) -> range:
    return range(year, year + 1) if interval == MOVES else range(year - interval, year)


def link_kinds(by_interval: Mapping[int, Sequence[Part]], grid: Grid) -> tuple[list[Kind], Model]:
    """Every kind with its rates, and the model that links them. Rates follow the model, so they are made twice."""
    settings = grid.study.conversion
    model = make_model(settings.method, settings.parameter)
    if len(by_interval) > 1:
        # This first round only finds donors and the calibration, so nothing of it is told or recorded.
        with collect_notices():
            draft = _complete_all(by_interval, model, grid.unrecorded(), [])
        if settings.parameter is None and model.method in PARAMETERS:
            model = _calibrated(draft, model)
        kinds = _complete_all(by_interval, model, grid, draft)
    else:
        kinds = _complete_all(by_interval, model, grid, [])
    if model.parameter is None:
        note(f'Migration was converted by the method "{model.method}", uncalibrated, with its usual settings.')
    return kinds, model


def _complete_all(
    by_interval: Mapping[int, Sequence[Part]], model: Model, grid: Grid, draft: Sequence[Kind]
) -> list[Kind]:
    def detail(interval: int) -> tuple[int, int]:
        return max((len(part.count.dims), part.count.sizes.get("age", 0)) for part in by_interval[interval])

    kinds: dict[int, Kind] = {kind.flows.interval: kind for kind in draft}
    for interval in sorted(by_interval, key=detail, reverse=True):
        other = max((other for other in kinds if other != interval), key=detail, default=None)
        kinds[interval] = _complete_kind(
            by_interval[interval], interval, None if other is None else kinds[other], model, grid
        )
    return [kinds[interval] for interval in sorted(kinds)]


def _complete_kind(parts: Sequence[Part], interval: int, other: Kind | None, model: Model, grid: Grid) -> Kind:
    years = sorted({int(year) for part in parts for year in part.count["year"].values})
    donor = None
    if other is not None:
        faces = [part.count.dims for part in other.parts]
        donor = Donor(other.name, faces, partial(_prior, other, interval, model, grid))
    if interval == MOVES:
        counts = complete("migration", movers(parts, grid), years, grid, single_ages=True, donor=donor)
        people = people_at(grid, [year + 0.5 for year in years]).assign_coords(year=years)
        flows = Flows(MOVES, with_age_ends(ratio(counts, people + 1e-6).clip(max=10.0)), people)
        return Kind(parts, flows, flows.leaving)

    census, name = full_census(parts, years, grid, donor), listing(part.name for part in parts)
    moved, people = off_diagonal(census), census.sum("destination")
    for year in years:
        end = sum_ages(grid.stock_at(year), census["age"].values)
        if (census - moved).sel(year=year).any():
            check_stayers(census.sel(year=year, drop=True), end, end, f"{name}, {year}")
        else:
            asked = moved.sel(year=year, drop=True).any(["sex", *PAIR]) | (end["age"] >= interval)
            people.loc[{"year": year}] = np.maximum(
                end.rename(region="origin") * asked, people.sel(year=year, drop=True)
            )
    flows = Flows(interval, ratio(moved, people), people)
    single = with_age_ends(xr.DataArray(0.0, {"age": np.arange(grid.ages[-1] + 1)}, ["age"]))
    rates, residual = convert_flows(flows, MOVES, model, onto=single, shape=_shape(other, single.size))
    if (share := residual_share(flows, residual)) > 0.005:
        note(
            f"{name}: no smooth annual rates give it exactly. Those that were used miss it by {share:.1%} of its "
            "migrants."
        )
    covered = sorted({year for census_year in years for year in _span(interval, census_year)})
    annual = [rates.sel(year=[at for at in years if year in _span(interval, at)]).mean("year") for year in covered]
    return Kind(parts, flows, xr.concat(annual, "year").assign_coords(year=covered))


def _shape(other: Kind | None, size: int) -> Vector:
    """The age schedule within a census's wide cohorts: a register's if it has ages, or else the fundamental one."""
    standard = RogersCastro().rates(range(size)).values
    if other is None or other.flows.interval > 1 or not any(part.has("age") for part in other.parts):
        return standard
    rates = other.rates.mean(["year", "sex", *PAIR]).values
    shape: Vector = rates + 0.1 * standard * rates.sum() / standard.sum() + 1e-12
    return shape


def people_at(grid: Grid, times: Sequence[float]) -> xr.DataArray:
    return xr.concat([grid.stock_at(time) for time in times], "year").rename(region="origin")


def nearest_rates(rates: xr.DataArray, years: Sequence[int]) -> xr.DataArray:
    return rates.sel(year=list(years), method="nearest").mean("year")


def _prior(donor: Kind, interval: int, model: Model, grid: Grid, year: int) -> xr.DataArray:
    """What the donor's rates would have put in a table of ``interval`` for ``year``, by single age."""
    rates, people = nearest_rates(donor.rates, _span(interval, year)), grid.stock_at(year).rename(region="origin")
    leaving = rates if interval == MOVES else convert_flows(Flows(MOVES, rates, people), interval, model)[0]
    return (leaving * people).reset_coords(drop=True)


def _calibrated(kinds: Sequence[Kind], model: Model) -> Model:
    """Fit the parameter on the shortest and the longest interval that overlap."""
    for short, long in (
        (short, long) for short in kinds for long in kinds[::-1] if short.flows.interval < long.flows.interval
    ):
        covered = set(short.rates["year"].values)
        censuses = [
            year
            for year in long.flows.leaving["year"].values
            if len(covered & set(long.span(year))) >= _OVERLAP * long.flows.interval
        ]
        if not censuses:
            continue
        years = sorted(covered & {year for census in censuses for year in long.span(census)})
        own = [year for year in short.flows.leaving["year"].values if set(short.span(year)) & set(years)]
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
        return Model(fit.method, fit.parameter, fit.low_intensity)
    return model
