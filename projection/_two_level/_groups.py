"""Brings a table's own sexes and ages to those of an operator, and makes shares of its counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._ages import age_label, of_older_cohort
from ...schemas._cubes import CubeSchema, cube_schema, has_dims
from ...schemas._dimensions import PAIR, name_cells
from ...schemas._errors import listing, quoted
from ...schemas._notices import note

MANY = 30
"""A count so large that no part of it would be missing by chance."""


def source_of(cube: xr.DataArray, argument: str) -> str:
    """What a cube is called in messages: the file that it came from, if that is known."""
    return str(getattr(cube, "attrs", {}).get("source", argument))


def by_cohort(
    tabulation: xr.DataArray, labels: Mapping[str, Any], name: str, *, step: int | None, partial: bool = False
) -> xr.DataArray:
    """A census's counts by an operator's sex and age at the start. Its interval must be ``step``, if that is given."""
    cube_schema(*PAIR, concept="transition").validate(tabulation, name)
    dims = [dim for dim in ("sex", "age") if dim in tabulation.dims]
    CubeSchema((has_dims((*dims, *PAIR), only=True),), ()).validate(tabulation, name)
    if "age" in dims:
        cube_schema(age_at="end").validate(tabulation, name)
    interval = tabulation.attrs.get("interval")
    if not isinstance(interval, int | np.integer):
        raise InputError(f"{name}: does not say how many years it spans. Set attrs['interval'].")
    if step is not None and interval != step:
        raise InputError(
            f"{name}: has interval = {interval}, but the projection has step = {step}.\n"
            "Use a table that spans one step."
        )
    # The first group was born in the interval, and is no cohort of the start.
    counts = regroup(tabulation, labels, name, first=min(1, len(labels["age"]) - 1), partial=partial)
    return of_older_cohort(counts).transpose("sex", "age", *PAIR)


def regroup(
    counts: xr.DataArray, labels: Mapping[str, Any], name: str, *, first: int = 0, partial: bool = False
) -> xr.DataArray:
    """Counts on the sexes and ages of ``labels``. Narrower groups are summed, and a wider one is repeated.

    So only ratios within a sex and age keep their meaning. Unless the table may be ``partial``, it must cover every
    sex, and the ages from the group ``first`` on.
    """
    ages = age_links(counts, labels["age"], name, first, partial)
    sexes = sex_links(counts, labels["sex"], name, partial)
    return linked(counts, sexes, ages)


def linked(counts: xr.DataArray, *links: xr.DataArray) -> xr.DataArray:
    counts = counts.reset_coords(drop=True)
    for link in links:
        dim = str(link.dims[0])
        own = counts.drop_vars(dim).rename({dim: "own"}) if dim in counts.dims else counts.expand_dims("own")
        counts = xr.DataArray(xr.dot(link.astype(float), own, dim="own", optimize=True))
    return counts


def sex_links(counts: xr.DataArray, sexes: Any, name: str, partial: bool = False) -> xr.DataArray:
    """Whether each of the table's ``own`` sexes speaks for each ``sex``."""
    own = list(counts["sex"].values) if "sex" in counts.dims else ["total"]
    if own == ["total"]:
        links = [[True] for _ in sexes]
        if list(sexes) != own:
            note(f"{name}: is not by sex, so its shares serve {listing(sexes)} alike.")
    elif set(own) == {"female", "male"} or (set(own) < {"female", "male"} and (partial or own == list(sexes))):
        links = [[sex in (label, "total") for label in own] for sex in sexes]
    else:
        raise InputError(
            f"{name}: has the sexes {quoted(own)}, but the projection has {quoted(sexes)}.\n"
            "Give female and male, or only their total."
        )
    return xr.DataArray(links, {"sex": sexes}, ("sex", "own"))


def age_links(counts: xr.DataArray, ages: Any, name: str, first: int = 0, partial: bool = False) -> xr.DataArray:
    """Whether each of the table's ``own`` age groups speaks for each ``age``.

    A group ends where the coordinate ``age_end`` says, or else where the next starts. Then the last is open.
    """
    starts = counts["age"].values if "age" in counts.dims else np.zeros(1, int)
    ends = np.append(np.sort(starts), np.inf)[np.argsort(np.argsort(starts)) + 1]
    ends = counts["age_end"].values if "age_end" in counts.coords and "age" in counts.dims else ends
    lower, upper = np.asarray(ages)[:, None], np.append(ages[1:], np.inf)[:, None]
    links = (starts < upper) & (ends > lower) & (lower >= lower[first])
    wider = links & ((starts < lower) | (ends > upper))
    if (across := wider & ((starts > lower) | (ends < upper))).any():
        age, own = np.argwhere(across)[0]
        raise InputError(
            f'{name}: its age group "{age_label(starts[own], ends[own])}" cuts across the projection\'s '
            f'"{age_label(lower[age, 0], upper[age, 0])}".\nMerge it with its neighbour; in a study, with recode.'
        )
    years = (np.minimum(ends, upper) - np.maximum(starts, lower)).clip(max=999.0).sum(axis=1, where=links)
    needed = np.where(np.isinf(upper), 1, upper - lower)[:, 0]
    if (lacking := first + np.flatnonzero((years < needed)[first:])).size and not partial:
        groups = quoted(age_label(lower[age, 0], upper[age, 0]) for age in lacking)
        raise InputError(f"{name}: does not cover the ages {groups}.\nAdd them, or widen its first or last group.")
    if wider.any():
        groups = quoted(age_label(starts[own], ends[own]) for own in np.flatnonzero(wider.any(axis=0)))
        note(f"{name}: its shares at the ages {groups} serve each of the projection's narrower groups.")
    return xr.DataArray(links, {"age": ages}, ("age", "own"))


def within(counts: xr.DataArray, parents: xr.DataArray) -> xr.DataArray:
    """For each subregion, the sum over all those of its region."""
    siblings = parents.values[:, None] == parents.values
    counts = counts.transpose(..., "region")
    return counts.copy(data=counts.values @ siblings)


def shares(part: xr.DataArray, whole: xr.DataArray, name: str, people: str, matters: xr.DataArray) -> xr.DataArray:
    """``part`` over ``whole``. Where that is nobody, both sexes stand in, then all ages, and then NaN."""
    if whole.values.all():
        return part / whole
    share = part / whole.where(whole > 0)
    for dims in (["sex"], ["sex", "age"]):
        pooled = whole.sum(dims)
        share = share.fillna(part.sum(dims) / pooled.where(pooled > 0))
    if (borrowed := (whole == 0) & (pooled > 0) & matters).any():
        note(f"{name}: has no {people} at {name_cells(borrowed)}, so those of both sexes or of all ages stand in.")
    return share
