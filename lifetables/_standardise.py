"""Death rates by state, where only those of another time or place are known."""

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import REGION, declare, match_labels, name_cells, ratio
from ..schemas._errors import listing
from ..schemas._notices import warn


def standardise_death_rates(
    standard: xr.DataArray,
    exposure: xr.DataArray,
    deaths: xr.DataArray | None = None,
    *,
    death_rate: xr.DataArray | None = None,
) -> xr.DataArray:
    """Indirect standardisation: the standard's differences between states, at the observed level (Espenshade 1983).

    With s the standard, E the exposure and D the deaths of all states, mᵢ = sᵢ·D / Σⱼ sⱼEⱼ at each age.

    Args:
        standard: Death rates by ``age`` and ``region`` (the state). Its age groups may be wider than those of
            the exposure, but may not cut through them.
        exposure: The years lived, by ``age``, ``region`` and any other dimensions.
        deaths: The deaths that occurred in that very exposure, without ``region``. One factor serves all the
            cells that a count covers: wider age groups, or a dimension that it lacks.
        death_rate: The rate of all states together, instead of ``deaths``. Use it when the exposure is a sample's.

    Returns:
        Rates with the labels of ``exposure``. Where there is no exposure to scale on, they are the standard's,
        with a warning.

    Examples:
        >>> labels = {"age": [60], "region": ["single", "married"]}
        >>> standard, years = xr.DataArray([[0.04, 0.02]], labels), xr.DataArray([[100.0, 300.0]], labels)
        >>> standardise_death_rates(standard, years, xr.DataArray([5.0], {"age": [60]})).values.tolist()
        [[0.02, 0.01]]
    """
    name, observed = ("deaths", deaths) if death_rate is None else ("death_rate", death_rate)
    if observed is None or (deaths is not None and death_rate is not None):
        raise InputError("Give either deaths or death_rate, to which the standard is scaled.")
    exposure = cube_schema("age", *REGION).validate(exposure, "exposure").sortby("age")
    standard = on_labels_of(exposure, cube_schema("age", *REGION).validate(standard, "standard"), "standard")
    if "region" in cube_schema().validate(observed, name).dims:
        raise InputError(f"{name}: is by state already, but must be of all states together.")
    spread = on_labels_of(exposure, observed, name)
    if "age" in observed.dims and (first := int(exposure["age"][0])) not in observed["age"]:
        raise InputError(f"{name}: has no age group that starts at {first}, as the exposure does. Give it one.")

    def pooled(cube: xr.DataArray) -> xr.DataArray:
        """For each cell, the sum over all the cells that share its observation."""
        cube = cube.sum([dim for dim in cube.dims if dim not in spread.dims])
        if "age" not in cube.dims:
            return cube
        group = np.searchsorted(np.sort(observed["age"].values), cube["age"].values, side="right")
        shared = xr.DataArray(group[:, None] == group, {"age": cube["age"].values, "other": cube["age"].values})
        return (cube.rename(age="other") * shared).sum("other")

    expected, years = pooled(standard * exposure), pooled(exposure)
    wanted = spread if death_rate is None else spread * years
    if (impossible := (expected == 0) & (wanted > 0)).any():
        raise InputError(
            f"{name}: people die at {name_cells(impossible) if impossible.dims else 'some age'}, where the standard "
            "or the exposure is zero, so no factor gives those deaths. Use wider age groups."
        )
    if (empty := years == 0).any():
        where = name_cells(empty) if empty.dims else "any age"
        warn(f"There is no exposure at {where}, so the standard death rates were left unscaled there.")
    scaled = (standard * ratio(wanted, expected, 1.0)).broadcast_like(exposure)
    return declare(scaled, concept="movement", age_at="event").rename("death_rate")


def on_labels_of(target: xr.DataArray, cube: xr.DataArray, name: str) -> xr.DataArray:
    """The cube in the order of ``target``, each of whose age groups takes the value of the group that holds it."""
    if cube.attrs.get("age_at", "event") != "event":
        raise InputError(f"{name}: is by cohort, but must be by age at the event.")
    if extra := [dim for dim in cube.dims if dim not in target.dims]:
        raise InputError(f"{name}: is by {listing(extra)}, but the table that it is to serve is not. Make them alike.")
    cube = cube.reset_coords(drop=True)
    cube = match_labels(cube, {str(dim): target[dim].values for dim in target.dims if dim != "age"}, name)
    if "age" not in cube.dims:
        return cube
    ages, own = target["age"].values, np.sort(cube["age"].values)
    if own[0] > ages[0]:
        raise InputError(f"{name}: starts at age {own[0]}, but is needed from age {ages[0]}. Add the younger ages.")
    if cuts := [age for age in own if age > ages[0] and age not in ages]:
        raise InputError(
            f"{name}: has groups that start at {listing(cuts)}, inside the age groups {listing(ages, 30)} that it "
            "is to serve. Give it the same groups or wider ones."
        )
    return cube.sortby("age").sel(age=ages, method="ffill").assign_coords(age=ages)
