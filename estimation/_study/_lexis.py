"""From annual events by age at the event to the Lexis triangles of the study's periods.

An event in age group x belongs to the cohort that is aged x at the end of the period (the lower triangle)
or to the next older one (the upper).
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._ages import INFANT_AGE, grow_older, of_older_cohort
from ...schemas._dimensions import TRIANGLES, Array, Vector, Whole, divide, ratio, text_labels
from ...schemas._flows import at_origin, summed_years
from ...schemas._streams import STREAM
from .._age_sums import sum_ages

_STEEPEST = 2.0


class Split(NamedTuple):
    """Events by ``triangle``, and the binomial variance of the lower one: zero where the table states it."""

    triangles: xr.DataArray
    variance: xr.DataArray


def split_triangles(
    events: xr.DataArray,
    stocks: xr.DataArray,
    name: str,
    *,
    at_risk: str | None,
    infant_share: float | None = None,
) -> Split:
    """Events by period, age group and ``triangle``. No published total changes.

    Args:
        events: For every year of the periods, on age groups that nest in those of ``stocks``. A ``triangle``
            is used as it is: that of each year for single ages, and that of the period for wider ones.
        stocks: At both ends of every period. They only tilt the split, so rough ones will do.
        name: The file, for messages.
        at_risk: The dimension of ``events`` whose stocks are exposed to them, if any.
        infant_share: For deaths, the share of those at ages 0 to 4 that occur at age 0.
    """
    years, ages = stocks["year"].values, stocks["age"].values
    step = int(years[1] - years[0])
    group = np.minimum(events["age"].values // step * step, ages[-1])
    periods, variances = [], []
    for year in years[:-1]:
        annual = events.sel(year=np.arange(year, year + step))
        if "triangle" in events.dims:
            lower = _stated_lower(annual, group, step, name)
            annual = annual.sum("triangle")
            variance = xr.zeros_like(annual)
        else:
            start, end = (stocks.sel(year=when, drop=True) for when in (year, year + step))
            share = _lower_share(annual, group, start, end, at_risk, infant_share)
            share = at_origin(share, annual) if STREAM in annual.dims else share
            lower = annual * share
            variance = lower * (1 - share)
        variances.append(sum_ages(summed_years(variance), ages))
        both = xr.concat([summed_years(lower), summed_years(annual - lower)], "triangle")
        periods.append(sum_ages(both, ages).clip(min=0.0))
    return Split(
        xr.concat(periods, "year").assign_coords(year=years[:-1], triangle=text_labels(TRIANGLES)),
        xr.concat(variances, "year").assign_coords(year=years[:-1]),
    )


def _stated_lower(annual: xr.DataArray, group: Whole, step: int, name: str) -> xr.DataArray:
    width = (annual["age_end"] - annual["age"]).where(annual.any(set(annual.dims) - {"age"}), np.inf)
    lower, upper = (annual.sel(triangle=triangle, drop=True) for triangle in TRIANGLES)
    if ((width == step) | np.isinf(width)).all():
        return lower
    if not ((width == 1) | np.isinf(width)).all():
        raise InputError(
            f"{name}: triangles need single years of age or the study's own groups.\n"
            'Add sum_over = ["triangle"], and the Lexis split is estimated.'
        )
    lead = (annual["year"] - annual["year"][0].item()) - (annual["age"] - group)
    return lower.where(lead >= 0, 0.0) + upper.where(lead > 0, 0.0)


def _lower_share(
    annual: xr.DataArray,
    group: Whole,
    start: xr.DataArray,
    end: xr.DataArray,
    at_risk: str | None,
    infant_share: float | None,
) -> xr.DataArray:
    ages, step = start["age"].values, annual.sizes["year"]
    national = sum_ages(annual.sum([dim for dim in annual.dims if dim not in ("sex", "age")]).compute(), ages)
    cohorts = grow_older(start)
    shares = []
    for sex in annual["sex"].values:
        counts = national.sel(sex=sex).values
        if at_risk is None:
            slope = _slope(counts)
        else:
            first, last, before = (stock.sel(sex=sex).sum("region").values for stock in (start, end, cohorts))
            slope = _slope(divide(counts, first + last)) + _cohort_trend(before, last)
        slope = np.clip(slope, -_STEEPEST, _STEEPEST)[np.searchsorted(ages, group)] / step
        shares.append(
            _even_cohort_share(
                annual["age"].values - group,
                annual["age_end"].values - group,
                group,
                slope,
                step,
                infant_share,
            )
        )
    labels = {dim: annual[dim].values for dim in ("sex", "year", "age")}
    share = xr.DataArray(np.array(shares), labels, list(labels))
    if at_risk is None:
        return share

    # Each cohort is measured while it fills the age group. Half a person keeps one that dies out in play.
    lived = (cohorts + end > 0) | (end["age"] == 0)
    sizes = [end + 0.5 * lived, start + 0.5 * of_older_cohort(lived)]
    younger, older = (
        size.sel(age=group).assign_coords(age=annual["age"].values).rename(region=at_risk) for size in sizes
    )
    tilted = ratio(share * younger, share * younger + (1 - share) * older, np.nan)
    return tilted.fillna(share)


def _even_cohort_share(
    begins: Array, ends: Array, group: Whole, slope: Vector, step: int, infant_share: float | None
) -> Array:
    """The lower share by year of the period and age band, if all cohorts were of one size.

    In year k, the j-th single age of a group is wholly in the lower triangle if j < k, and astride the
    diagonal if j = k. Events grow by ``slope`` a year of age.
    """
    single = np.arange(step)
    in_band = (single >= begins[:, None]) & (single < ends[:, None])
    weights = np.where(in_band, np.exp(slope[:, None] * single), 0.0)
    astride = np.broadcast_to(0.5 - slope[:, None] / 12, weights.shape).copy()
    if infant_share is not None:
        infants = (group == 0) & (begins == 0)
        astride[infants, 0] = 1 - INFANT_AGE
        children = np.where(in_band[infants] & (single > 0), 1.0, 0.0)
        weights[infants] = (1 - infant_share) * divide(children, children.sum(axis=1, keepdims=True))
        weights[infants, 0] = infant_share
    weights = divide(weights, weights.sum(axis=1, keepdims=True))
    share: Array = (np.cumsum(weights, axis=1) - weights * (1 - astride)).T
    return share


def _slope(level: Vector) -> Vector:
    """The change of a positive level's logarithm from group to group. It is zero at a peak or a trough."""
    closed = level[:-1]
    logs = np.log(np.where(closed > 0, closed, np.nan))
    rises = np.diff(logs)
    if not rises.size:
        return np.zeros_like(level)
    before, after = np.append(rises[0], rises), np.append(rises, rises[-1])
    # The limiter of van Leer (1977) keeps a jump on one side, such as infancy's, from tilting the group.
    central = np.sign(before) * np.minimum(abs(before + after) / 2, 2 * np.minimum(abs(before), abs(after)))
    return np.append(np.where(before * after > 0, central, 0.0), 0.0)


def _cohort_trend(start: Vector, end: Vector) -> Vector:
    """How the logarithm of a cohort's size changes as it passes through each age group."""
    growth = np.log(np.where((start > 0) & (end > 0), divide(end, start), 1.0))
    # The last cohort pools two ages, so its own growth says little of the last closed group.
    growth[-1] = 2 * growth[-2] - growth[-3] if len(growth) > 3 else growth[-2]
    trend: Vector = (growth + np.append(growth[1:], growth[-1])) / 2
    return trend
