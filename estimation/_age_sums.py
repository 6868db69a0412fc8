"""Sums of counts over groups of ages."""

import numpy as np
import xarray as xr

from ..schemas._dimensions import Whole


def sum_ages(cube: xr.DataArray, ages: Whole) -> xr.DataArray:
    """Counts summed to the groups that start at ``ages``. A group that the cube does not reach is zero."""
    group = np.searchsorted(ages, cube["age"].values, side="right") - 1
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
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
