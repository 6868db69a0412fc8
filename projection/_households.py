"""Households from a population, by headship rates."""

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import declare, match_labels, name_cells
from ..schemas._errors import listing


def households(population: xr.DataArray, headship: xr.DataArray) -> xr.DataArray:
    """The number of households: each group's people times the share of them who head one, summed over sex and age.

    Args:
        population: By ``age``, and any other dimensions.
        headship: By ``age``, whose groups may be wider, and any of the population's other dimensions. Nobody below
            its first age heads a household, and its last age is open. Between its years rates follow a straight
            line, and outside them they stay. A further dimension, such as the type of household, is kept.

    Examples:
        >>> people = xr.DataArray([100.0, 80, 60, 40], coords={"age": [0, 20, 40, 60]})
        >>> households(people, xr.DataArray([0.5, 0.75], coords={"age": [20, 60]})).item()
        100.0
    """
    name = str(getattr(headship, "name", None) or "headship")
    population = cube_schema("age").validate(population, "population")
    rates = cube_schema("age").validate(headship, name).sortby("age")
    if "age_end" in rates.coords and np.isfinite(end := float(rates["age_end"][-1])):
        raise InputError(
            f"{name}: its ages end at {end:g}, so the older have no rate.\nAdd them, or recode the last as open."
        )
    if cutting := sorted(set(rates["age"].values) - set(population["age"].values)):
        raise InputError(
            f"{name}: has a group from age {listing(cutting)}, and the population has not.\n"
            "Give one rate for the wider group."
        )
    if lacking := [dim for dim in ("year", "sex", "region") if dim in rates.dims and dim not in population.dims]:
        raise InputError(f"{name}: is by {listing(lacking)}, and the population is not.\nChoose one.")
    if (over := rates.sum([dim for dim in rates.dims if dim not in population.dims]) > 1 + 1e-9).any():
        raise InputError(f"{name}: is above 1 at {name_cells(over)}.\nGive heads per person, and not per cent.")
    rates = rates.reset_coords(drop=True).reindex(age=population["age"].values, method="ffill", fill_value=0.0)
    if "year" in rates.dims:
        rates, years = rates.sortby("year"), population["year"].values
        rates = rates.reindex(year=np.union1d(rates["year"], years)).interpolate_na("year").dropna("year")
        rates = rates.sel(year=years, method="nearest").assign_coords(year=years)
    rates = match_labels(rates, {str(dim): population[dim].values for dim in population.dims}, name)
    return declare((population * rates).sum([dim for dim in ("sex", "age") if dim in population.dims]))
