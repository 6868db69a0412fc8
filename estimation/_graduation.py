"""From grouped ages to single years, with a penalised composite link model (Rizzi, Gampe and Eilers 2015)."""

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import OLDEST
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import Array, Vector, Whole, divide, match_labels
from ..schemas._errors import listing

_CURVATURE = 0.05
"""The standard deviation of the log rate's second differences. Smaller is smoother where counts are few."""

_ROUNDS = 60
_BATCH = 2000


def graduate(
    counts: xr.DataArray,
    exposure: xr.DataArray | None = None,
    *,
    open_age: int | None = None,
    infant_share: float | None = None,
) -> xr.DataArray:
    """Counts by single year of age that are smooth, never negative, and sum to each group's count.

    The groups' counts are taken as Poisson, round the sums of exposure × rate, and the second differences of
    the log rate are penalised. Each group is then scaled to its count. An open group continues the trend.

    Args:
        counts: By ``age`` and any other dimensions. The last group is open unless the coordinate ``age_end``
            closes it.
        exposure: The population at risk by single age. It carries the sizes of cohorts into the result, and its
            last age is the result's open group. It may be multiplied by a standard schedule of rates.
        open_age: The result's open group where there is no ``exposure``. By default that of ``counts``
            stays whole.
        infant_share: For deaths, the share of a first group wider than a year that is at age 0. No smoother can
            find it. With this given, age 0 does not bend the curve at later ages.

    Examples:
        >>> counts = xr.DataArray([1000, 100, 10, 1, 0], coords={"age": [0, 5, 10, 15, 20]})
        >>> single = graduate(counts)
        >>> single.sizes["age"], round(float(single.sel(age=slice(5, 9)).sum()), 9)
        (21, 100.0)
    """
    counts = cube_schema("age").validate(counts, "counts").sortby("age")
    starts = counts["age"].values
    end = float(counts["age_end"][-1]) if "age_end" in counts.coords else np.inf
    if infant_share is not None and not 0 < infant_share < 1:
        raise InputError(f"infant_share must lie between 0 and 1, not {infant_share}.")
    if exposure is None and np.isinf(end) and len(starts) > 1 and (open_age or 0) <= starts[-1]:
        # An open group that stays whole spans many years, and would bend the curve as if it were one.
        closed = counts.isel(age=slice(-1)).assign_coords(age_end=("age", starts[1:]))
        parts = [graduate(closed, infant_share=infant_share), counts.isel(age=[-1])]
        return xr.concat([part.drop_vars("age_end", errors="ignore") for part in parts], "age")
    if exposure is None:
        last = end - 1 if np.isfinite(end) else starts[-1] if open_age is None else open_age
        exposure = xr.DataArray(1.0, {"age": np.arange(starts[0], min(last, OLDEST) + 1, dtype=int)}, ["age"])
    exposure = cube_schema("age").validate(exposure, "exposure").sortby("age")
    exposure = exposure.sel(age=slice(starts[0], end - 1)).reset_coords(drop=True)
    ages = exposure["age"].values
    if (np.diff(ages) != 1).any() or not set(starts) <= set(ages) or (np.isfinite(end) and ages[-1] != end - 1):
        raise InputError(
            f"Graduation needs every single age of the groups that start at {listing(starts, 30)}.\n"
            "Give exposure or open_age that far."
        )
    if extra := set(exposure.dims) - set(counts.dims):
        raise InputError(f"exposure: has the dimension {listing(extra)}, which counts lacks. Sum over it first.")

    grouped = counts.transpose(..., "age")
    others = {str(dim): grouped[dim].values for dim in grouped.dims[:-1]}
    offset = match_labels(exposure, others, "exposure").broadcast_like(grouped.isel(age=0, drop=True))
    offsets = offset.transpose(*grouped.dims).values.reshape(-1, len(ages)).astype(float)
    totals = grouped.values.reshape(-1, len(starts)).astype(float)
    infants = infant_share is not None and starts[0] == 0
    if infant_share is not None and infants and 1 in ages and 1 not in starts:
        totals = np.column_stack([totals[:, 0] * infant_share, totals[:, 0] * (1 - infant_share), totals[:, 1:]])
        starts = np.insert(starts, 1, 1)
    batches = [slice(first, first + _BATCH) for first in range(0, len(totals), _BATCH)]
    single = np.concatenate([ungroup(totals[rows], offsets[rows], starts - ages[0], infants) for rows in batches])

    result = xr.DataArray(
        single.reshape(*grouped.shape[:-1], -1), others | {"age": ages}, grouped.dims, attrs=counts.attrs
    )
    return (result.assign_coords(age_end=result["age"] + 1.0) if np.isfinite(end) else result).transpose(*counts.dims)


def ungroup(totals: Array, exposure: Array, firsts: Whole, infants: bool) -> Array:
    """Graduate each row. ``firsts`` is the position of each group's first age.

    The penalty is a Gaussian prior on the log rate, so Fisher scoring needs only a system of the groups' size.
    """
    size = exposure.shape[1]
    group = np.searchsorted(firsts, np.arange(size), side="right") - 1
    member = (group == np.arange(len(firsts))[:, None]) * 1.0
    # A count in a group that nobody is exposed in has nothing to follow, so its ages are exposed alike.
    exposure = np.where(((exposure @ member.T == 0) & (totals > 0))[:, group], 1.0, exposure)
    covariance = _prior_covariance(size, infants)
    level = np.log(divide(totals.sum(axis=1) + 1e-9, exposure.sum(axis=1), 1.0))[:, None]

    crude = np.log((totals + 0.5) / (exposure @ member.T + 0.5 / np.exp(level))) - level
    log_rate = crude[:, group]
    rows = np.flatnonzero(totals.any(axis=1))
    for _ in range(_ROUNDS):
        single = exposure[rows] * np.exp(level[rows] + log_rate[rows])
        expected = np.maximum(single @ member.T, 1e-12)
        within = single / expected[:, group]
        shares = member * within[:, None, :]
        working = (within * log_rate[rows]) @ member.T + np.minimum(totals[rows] / expected - 1, 3.0)
        cross = shares @ covariance
        noise = np.eye(len(firsts)) * (1 / expected + 1e-7)[:, :, None]
        loads = np.linalg.solve(cross @ shares.transpose(0, 2, 1) + noise, working[:, :, None])
        step = np.clip((loads * cross).sum(axis=1), -50, 50) - log_rate[rows]
        log_rate[rows] += step
        rows = rows[abs(step * within * (totals[rows] > 0)[:, group]).max(axis=1) > 1e-5]
        if not rows.size:
            break
    single = exposure * np.exp(log_rate)
    graduated: Array = single * divide(totals, single @ member.T)[:, group]
    return graduated


def _prior_covariance(size: int, infants: bool) -> Array:
    """Of a curve whose second differences are noise, and whose level and slope are all but free."""
    age: Vector = np.arange(size, dtype=float)
    bends = _CURVATURE * np.maximum(age[:, None] - age[1:], 0.0)
    covariance: Array = bends @ bends.T + 1e4 + 100 * np.outer(age, age)
    covariance[0, 0] += 100.0 * infants
    return covariance
