"""Prepares a census table of transitions for the accounts."""

import numpy as np
import xarray as xr

from ..schemas import ABROAD, InputError
from ..schemas._dimensions import name_cells, off_diagonal, ratio
from ..schemas._notices import note, warn

_LEAST_COVERAGE, _MOST_COVERAGE = 0.5, 1.1


def prepare_census(census: xr.DataArray, end: xr.DataArray, name: str) -> xr.DataArray:
    """One census on the study's ages, with children born in the period, and NaN for stayers it lacks."""
    if ABROAD in census.indexes["destination"]:
        raise InputError(
            f'{name}: a census cannot find people whose destination is "{ABROAD}".\n'
            "Leave those rows out under [migration.exclude], and give emigrants under [emigration]."
        )
    stayers = census["origin"] == census["destination"]
    has_stayers = bool(census.where(stayers, 0.0).any())
    if has_stayers:
        _check_stayers(census, end, name)
    else:
        note(f"{name}: has no stayers, so its counts were taken as they stand, with no allowance for undercount.")
    if not census.isel(age=0).any() or not off_diagonal(census.isel(age=0)).any():
        note(
            f"{name}: has no migrants born in the period. Theirs were estimated from the next cohorts, at half the "
            "exposure."
        )
        census = census.where(census["age"] > 0, _newborn(census, end, has_stayers))
    return census if has_stayers else census.where(~stayers)


def _check_stayers(census: xr.DataArray, end: xr.DataArray, name: str) -> None:
    counted = census.sum(["sex", "origin", "destination"])
    coverage = float(ratio(counted.sum(), end.sum(["sex", "region"]).where(counted > 0, 0.0).sum(), 1.0))
    if not _LEAST_COVERAGE <= coverage <= _MOST_COVERAGE:
        warn(
            f"{name}: counts {coverage:.0%} of the population of its ages. Its shares were used, which is right for "
            "a sample. If its diagonal holds only those who moved within a region, remove those rows."
        )
    by_origin = census.sel(origin=census["destination"].values).sum(["sex", "age"])
    moved = off_diagonal(by_origin).sum("destination")
    if (no_stayers := (moved > 0) & (moved == by_origin.sum("destination"))).any():
        raise InputError(
            f"{name}: has stayers for some regions and none at {name_cells(no_stayers)}, as if everybody had left.\n"
            "Add the rows whose origin and destination are the same, or remove all of them."
        )


def _newborn(census: xr.DataArray, end: xr.DataArray, has_stayers: bool) -> xr.DataArray:
    """The next cohort's migrants at half the exposure, raised by the slope of mobility over childhood.

    While exposed, the newborn are on average a third of a step old, and the next two cohorts one and two steps.
    """
    sizes = (census.sum(["origin", "destination"]) if has_stayers else end.sum("region")).sum("sex")
    mobility = ratio(off_diagonal(census).sum(["sex", "origin", "destination"]), sizes).values
    slope = mobility[1] / mobility[2] if len(mobility) > 3 and mobility[2] > 0 else 1.0
    exposure = 0.5 * float(np.clip(slope, 1.0, 2.0)) ** (2 / 3)

    following = census.isel(age=1, drop=True)
    migrants: xr.DataArray = off_diagonal(following) * exposure
    if not has_stayers:
        return migrants * ratio(end.isel(age=0).sum("region"), end.isel(age=1).sum("region"), 1.0).reset_coords(
            drop=True
        )
    stayers = (following - migrants).sum("destination")
    return migrants.where(census["origin"] != census["destination"], stayers)
