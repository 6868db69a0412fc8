"""Sums of counts over groups of ages."""

from itertools import pairwise

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._dimensions import Array, Whole, ratio
from ..schemas._errors import listing
from ..schemas._streams import STREAM


def sum_ages(cube: xr.DataArray, ages: Whole) -> xr.DataArray:
    """Counts summed to the groups that start at ``ages``. A group that the cube does not reach is zero."""
    group = np.searchsorted(ages, cube["age"].values, side="right") - 1
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    if STREAM in cube.dims:
        cube = cube.reset_coords(drop=True)
        if len(firsts) < len(group) or firsts[0]:
            runs = (cube.isel(age=slice(*run)) for run in pairwise([*firsts, None]))
            cube = xr.concat([run.sum("age", skipna=False, keep_attrs=True) for run in runs], "age")
        return cube.assign_coords(age=ages[group[firsts]]).reindex(age=ages, fill_value=0.0, copy=False)
    summed = np.add.reduceat(cube.values, firsts, axis=cube.get_axis_num("age"))
    labels = {dim: ages[group[firsts]] if dim == "age" else cube[dim].values for dim in cube.dims}
    return xr.DataArray(summed, labels, cube.dims, attrs=cube.attrs).reindex(age=ages, fill_value=0.0)


def age_bounds(cube: xr.DataArray) -> set[int]:
    """Where a table's age groups start and end."""
    return {int(age) for age in (*cube["age"].values, *cube["age_end"].values) if np.isfinite(age)}


def cover_ages(cube: xr.DataArray, ages: Whole) -> xr.DataArray:
    """A table over the whole range of ``ages``: zero where it has no group, and pooled from the last on."""
    first, end = cube["age"].values[0], cube["age_end"].values[-1]
    own = cube["age"].values[cube["age"].values <= ages[-1]]
    return with_age_ends(sum_ages(cube, np.union1d(own, ages[(ages < first) | (ages >= end)])))


def with_age_ends(cube: xr.DataArray) -> xr.DataArray:
    return cube.assign_coords(age_end=("age", np.append(cube["age"].values[1:], np.inf)))


def by_age_at_move(migrants: xr.DataArray, people: xr.DataArray, interval: float, age_at: str) -> xr.DataArray:
    """Counts by age at one end of an interval of T years, by age at a move that is equally likely at any time in it.

    With groups of n ≥ T years, T/2n of each crosses into the next. No total changes. ``people`` splits the open group.
    """
    ages = migrants["age"].values
    if len(ages) < 2 or ages[0] != 0 or len(set(np.diff(ages))) > 1:
        raise InputError(f"Migrants can be regrouped only on ages of one width from 0, and not on {listing(ages)}.")
    span, groups = interval / ages[1], np.arange(len(ages))

    def below(limit: Array) -> Array:
        """The integral up to ``limit`` of a triangle from −1 to 1."""
        limit = np.clip(limit, -1, 1)
        return np.asarray(0.5 + limit - limit * abs(limit) / 2)

    crossed = (groups - groups[:, None]) * (1.0 if age_at == "start" else -1.0)
    weights = np.where(crossed >= 0, below(span - crossed) - below(-crossed), 0.0) / span
    if age_at == "start":
        weights[:, -1] += 1 - weights.sum(axis=1)
    shares = xr.DataArray(weights / weights.sum(axis=1, keepdims=True), {"age": ages, "moved": ages}, ("age", "moved"))
    is_open, staying = migrants["age"] == ages[-1], xr.zeros_like(migrants)
    if age_at == "end":
        # Only those of the open group who entered it during the interval can have moved before it.
        entering, crossing = span / 2 * people.isel(age=-2, drop=True), 1 - float(shares[-1, -1])
        share = ratio(entering, entering + people.isel(age=-1, drop=True), 1.0).clip(max=crossing) / crossing
        staying = (migrants * (1 - share)).where(is_open, 0.0)
    return xr.DataArray(xr.dot(migrants - staying, shares, dim="age").rename(moved="age") + staying)
