"""Brings a projected stock to totals that were set elsewhere."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..estimation._age_sums import sum_ages
from ..schemas import InputError
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import name_cells, ratio
from ..schemas._errors import listing, quoted
from ..schemas._notices import note, warn

_SWEEPS = 500
_FAR = 0.25
"""A step's adjustment of more than this share of a total suggests that the table counts something else."""


def targets_by_year(totals: xr.DataArray, stock: xr.DataArray, years: Sequence[int]) -> xr.DataArray:
    """The totals in each of ``years``, of which ``stock`` is the first. NaN leaves a cell free.

    Between the years of the table, and before its first, each total follows a straight line. After its last it is free.
    """
    name = str(totals.name or "totals")
    cube_schema("year", unknown=True).validate(totals, name)
    if extra := [dim for dim in totals.dims if dim not in ("year", *stock.dims)]:
        raise InputError(f"{name}: is by {listing(extra)}, and the projection is not.\nSum over it.")
    for dim in (str(dim) for dim in totals.dims if dim != "year"):
        if unknown := sorted(set(totals[dim].values) - set(stock[dim].values)):
            raise InputError(
                f"{name}: has the {dim} {quoted(unknown)}, and the projection has not.\nRecode or drop it."
            )
    if "age" in totals.dims:
        totals = totals.sortby("age")
        end = float(totals["age_end"][-1]) if "age_end" in totals.coords else np.inf
        if np.isfinite(end) and end not in stock["age"]:
            raise InputError(
                f"{name}: its last age ends at {end:g}, within one of the projection's.\nRecode or drop it."
            )
        # Ages that the table does not reach are groups without a total.
        totals = totals.reindex(age=np.union1d(totals["age"], [0, int(end) if np.isfinite(end) else 0]))
    totals = totals.reset_coords(drop=True).reindex(
        {dim: stock[dim].values for dim in totals.dims if dim not in ("year", "age")}
    )
    given = totals.sortby("year").sel(year=slice(years[0] + 1, None))
    last = int(given["year"].values.max(initial=0))
    if not given.notnull().any() or last < years[1]:
        raise InputError(f"{name}: has no total for {years[1]} or later, when the first step ends.\nAdd later years.")
    if last < years[-1] and last not in years:
        warn(f"{name}: its last year, {last}, falls within a step, so its totals only guide the steps before that one.")
    if between := [year for year in years[1:] if year not in given["year"] and year < given["year"].values[-1]]:
        note(f"{name}: the totals of {listing(between)} were interpolated.")
    known = xr.concat([_summed(stock, totals).expand_dims(year=[years[0]]), given], "year")
    every = known.reindex(year=np.union1d(known["year"], years)).interpolate_na("year")
    return every.sel(year=list(years)).rename(name)


def _summed(stock: xr.DataArray, totals: xr.DataArray) -> xr.DataArray:
    summed = stock.sum([dim for dim in stock.dims if dim not in totals.dims])
    return sum_ages(summed, totals["age"].values) if "age" in totals.dims else summed


def constrained(stock: xr.DataArray, targets: Sequence[xr.DataArray], year: int) -> xr.DataArray:
    """The stock scaled to each table in turn, until it meets them all."""
    targets = [target.sel(year=year, drop=True) for target in targets]
    for target in targets:
        found = _summed(stock, target)
        if (empty := (found == 0) & (target > 0)).any():
            raise InputError(
                f"{target.name}: wants people in {year} at {name_cells(empty)}, where there are none to scale."
            )
        if (far := abs(target - found) > _FAR * found + 10).any():
            warn(
                f"{target.name}: is over {_FAR:.0%} from the projection of {year} at {name_cells(far)}. Check its "
                "units."
            )
    for _ in range(_SWEEPS):
        missed = 0.0
        for target in targets:
            factor = ratio(target, _summed(stock, target), 1.0).fillna(1.0)
            missed = max(missed, float(abs(factor - 1).max()))
            if "age" in factor.dims:
                factor = factor.sel(age=stock["age"].values, method="ffill").assign_coords(age=stock["age"])
            stock = stock * factor
        if missed < 1e-10:
            return stock
    raise InputError(
        f"{listing(target.name for target in targets)}: no population meets all of these totals in {year}.\n"
        "Make them agree where they overlap."
    )
