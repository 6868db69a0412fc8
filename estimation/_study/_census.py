"""Prepares a full census table of transitions for the accounts."""

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._ages import grow_older
from ...schemas._blocks import kept
from ...schemas._dimensions import name_cells, ratio
from ...schemas._errors import listing
from ...schemas._flows import (
    departures,
    is_diagonal,
    off_diagonal,
    on_diagonal,
    pair_dims,
    with_diagonal,
    within,
)
from ...schemas._notices import note, warn
from ...schemas._streams import STREAM
from ._grid import Grid

_LEAST_COVERAGE, _MOST_COVERAGE = 0.5, 1.1
_LEAST_MOBILITY = 0.001

SIZEABLE = 20
"""A cohort so large that a census would find some of its stayers."""


def prepare_census(census: xr.DataArray, year: int, grid: Grid, name: str) -> xr.DataArray:
    """The census of ``year`` with every cohort in it, and NaN for stayers if it has none."""
    period, census = year - grid.study.step, census.persist()
    start, end = (grid.rough.sel(year=when, drop=True) for when in (period, year))
    stayers = is_diagonal(census)
    has_stayers = bool(on_diagonal(within(census, grid.regions)).any())
    if has_stayers:
        check_stayers(census, grow_older(start).where(end["age"] > 0, end), end, f"{name}, {year}")
        census = _cover_cohorts(census, end, period, grid, name)
    else:
        mobility = float(ratio(census.sum(), end.sum()))
        (note if mobility >= _LEAST_MOBILITY or len(grid.regions) == 1 else warn)(
            f"{name}: has no stayers, so its counts were taken as they stand, with no allowance for undercount. "
            f"In {year} they are {mobility:.2%} of the population."
        )
    if not off_diagonal(census.isel(age=0)).any() and (census.sum(["sex", "age"]) * ~stayers).any():
        note(
            f"{name}: has no migrants born in the period. Theirs were estimated from the next cohorts, at half the "
            "exposure."
        )
        grid.record.estimated("migration", period, "children born in the period")
        children = census.isel(age=slice(4)).compute()
        census = census.where(census["age"] > 0, _newborn(children, end.isel(age=slice(4)), has_stayers).compute())
    census = census if has_stayers else census.where(~stayers)
    return kept(census) if STREAM in census.dims else census


def check_stayers(census: xr.DataArray, cohorts: xr.DataArray, end: xr.DataArray, name: str) -> None:
    counted = census.sum(["sex", *pair_dims(census)]).compute()
    coverage = float(ratio(counted.sum(), end.sum(["sex", "region"]).where(counted > 0, 0.0).sum(), 1.0))
    inside = within(census, list(end["region"].values))
    moved, size = departures(off_diagonal(inside)), cohorts * min(coverage, 1.0)
    no_stayers = (moved > 0) & (on_diagonal(inside) == 0) & (size - 2 * moved >= SIZEABLE)
    if (no_stayers := no_stayers.rename(region="origin")).any():
        raise InputError(
            f"{name}: has migrants but no stayers at {name_cells(no_stayers)}, as if everybody had left.\n"
            "Add the rows whose origin and destination are the same, or remove all such rows from the table."
        )
    if not _LEAST_COVERAGE <= coverage <= _MOST_COVERAGE:
        warn(
            f"{name}: counts {coverage:.0%} of the population of its ages. Its shares were used, which is right for "
            "a sample. If its diagonal holds only those who moved within a region, remove those rows."
        )


def _cover_cohorts(census: xr.DataArray, end: xr.DataArray, period: int, grid: Grid, name: str) -> xr.DataArray:
    """A cohort that the census leaves out takes the shares of the nearest that it counts."""
    ages, counted = census["age"].values, census.sum(["sex", *pair_dims(census)]).values > 0
    left_out = ~counted & (ages > 0) & (end.sum(["sex", "region"]).values >= SIZEABLE)
    if not left_out.any():
        return census
    warn(
        f"{name}: counts nobody aged {listing(ages[left_out])}. Those cohorts take the shares of the nearest that it "
        "does."
    )
    grid.record.estimated("migration", period, "ages that the census lacks")
    nearest = np.flatnonzero(counted)[abs(ages[:, None] - ages[counted]).argmin(axis=1)]
    return census.isel(age=np.where(left_out, nearest, np.arange(len(ages)))).assign_coords(age=ages)


def _newborn(census: xr.DataArray, end: xr.DataArray, has_stayers: bool) -> xr.DataArray:
    """The next cohort's migrants at half the exposure, raised by the slope of mobility over childhood.

    While exposed, the newborn are on average a third of a step old, and the next two cohorts one and two steps.
    """
    sizes = (census.sum(pair_dims(census)) if has_stayers else end.sum("region")).sum("sex")
    mobility = ratio(off_diagonal(census).sum(["sex", *pair_dims(census)]), sizes).values
    slope = mobility[1] / mobility[2] if len(mobility) > 3 and mobility[2] > 0 else 1.0
    exposure = 0.5 * float(np.clip(slope, 1.0, 2.0)) ** (2 / 3)

    following = census.isel(age=1, drop=True)
    migrants: xr.DataArray = off_diagonal(following) * exposure
    if not has_stayers:
        newborn, next_cohort = (end.isel(age=index, drop=True).sum("region") for index in (0, 1))
        return migrants * ratio(newborn, next_cohort, 1.0)
    return with_diagonal(migrants, departures(following - migrants))
