"""Age structure, and how far regions differ (Rogers, Willekens and Ledent 1984, tables 4 to 9)."""

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._cubes import CubeSchema, cube_schema, has_dims, in_range, is_labelled
from ..schemas._dimensions import REGION, bare, match_labels, ratio
from ..schemas._errors import listing
from ..schemas._notices import note

_BOUNDS = (15, 65, 75)


def age_structure(population: xr.DataArray, *, open_mean_age: float | None = None) -> xr.Dataset:
    """The mean age, broad age shares and dependency ratios of a stock, over each of its other dimensions.

    Args:
        population: By ``age`` from 0. The last group is open.
        open_mean_age: The mean age of that group. By default it lies 2/9 of the way from its start to 105, and
            at least 1.5 years above its start.

    Returns:
        ``mean_age``; ``share_0_14``, ``share_15_64``, ``share_65_over`` and ``share_75_over``; and the young, the old
        and both over those aged 15 to 64, as ``child_dependency``, ``elderly_dependency`` and ``total_dependency``.
        A measure is NaN if there is nobody to take it over, or if an age group straddles one of its bounds.

    Examples:
        >>> people = xr.DataArray([20.0, 64, 10, 6], coords={"age": [0, 15, 65, 75]})
        >>> age_structure(people)["elderly_dependency"].item()
        0.25
    """
    population = bare(cube_schema("age").validate(population, "population").sortby("age"))
    ages = population["age"].values
    if ages[0] != 0:
        raise InputError(f"population: its ages start at {ages[0]}, but an age structure needs them from 0.")
    if open_mean_age is not None and not open_mean_age >= ages[-1]:
        raise InputError(f"open_mean_age = {open_mean_age} is below {ages[-1]}, where the open group starts.")
    if straddled := [bound for bound in _BOUNDS if bound not in ages]:
        note(f"No age group starts at {listing(straddled)}, so the shares and ratios with that bound are unknown.")

    last = open_mean_age or ages[-1] + max((105 - ages[-1]) * 2 / 9, 1.5)
    middle = population["age"].copy(data=np.append((ages[:-1] + ages[1:]) / 2, last))
    everybody = population.sum("age")
    over_15, old, oldest = (
        population.sel(age=slice(bound, None)).sum("age") * (np.nan if bound in straddled else 1) for bound in _BOUNDS
    )
    young, working = everybody - over_15, over_15 - old
    quotients = {
        "mean_age": ((population * middle).sum("age"), everybody),
        "share_0_14": (young, everybody),
        "share_15_64": (working, everybody),
        "share_65_over": (old, everybody),
        "share_75_over": (oldest, everybody),
        "child_dependency": (young, working),
        "elderly_dependency": (old, working),
        "total_dependency": (young + old, working),
    }
    return xr.Dataset({name: ratio(*parts, np.nan) for name, parts in quotients.items()})


def regional_disparity(values: xr.DataArray, national: xr.DataArray | float | None = None) -> xr.Dataset:
    """The ``lowest``, ``median`` and ``highest`` of a measure by ``region``, and their ``range``.

    ``relative_range`` is the range over the ``national`` figure, or else over the median. Regions whose measure is
    unknown are left out.

    >>> years = xr.DataArray([69.0, 70.0, 76.0], coords={"region": ["A", "B", "C"]})
    >>> regional_disparity(years)["relative_range"].item()
    0.1
    """
    CubeSchema((has_dims(REGION), is_labelled), in_range(unknown=True, signed=True)).validate(values, "values")
    known = values.notnull().any("region")
    values = bare(values).where(known, 0.0).compute()
    lowest, median, highest = (
        part.where(known) for part in (values.min(REGION), values.median(REGION), values.max(REGION))
    )
    if isinstance(national, xr.DataArray):
        national = match_labels(national, {str(dim): values[dim].values for dim in values.dims}, "national")
    centre = median if national is None else xr.DataArray(national).fillna(median)
    spread = highest - lowest
    summary = {"lowest": lowest, "median": median, "highest": highest, "range": spread}
    return xr.Dataset(summary | {"relative_range": ratio(spread, centre, np.nan)})
