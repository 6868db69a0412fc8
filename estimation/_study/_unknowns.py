"""Counts that a table holds back: suppressed cells, and people with a label that is not stated."""

import numpy as np
import xarray as xr
from scipy.special import pdtr

from ...schemas import InputError
from ...schemas._blocks import kept
from ...schemas._dimensions import NOT_STATED, PAIR, Array, divide, not_stated_label, ratio
from ...schemas._flows import (
    arrivals,
    at_destination,
    at_origin,
    departures,
    in_chunks,
    is_diagonal,
    margins,
    off_diagonal,
    on_streams,
    one_end,
    regions_of,
    within,
)
from ...schemas._streams import STREAM, Streams

_ROUNDS = 20


def fill_suppressed(lower: xr.DataArray, upper: xr.DataArray) -> xr.DataArray:
    """Each suppressed cell's expected count within its bounds.

    Cells are taken as Poisson counts round the product of the table's margins, with origin and destination
    as one margin. Margins and cells are updated in turn (the EM algorithm). The middle of the bounds would
    overstate a sparse table, where most cells under 6 are 1 or 2.
    """
    least, most = lower.values, upper.values
    hidden = least < most
    # A cell without an upper bound starts at the others' mean, because from zero it could never rise.
    typical = least[~hidden].mean() if least[~hidden].any() else 1.0
    filled = np.where(np.isfinite(most), (least + most) / 2, np.maximum(least, typical))
    pair = tuple(axis for axis, dim in enumerate(lower.dims) if dim in PAIR)
    faces = [(axis,) for axis in range(lower.ndim) if axis not in pair] + [pair] * bool(pair)
    for _ in range(_ROUNDS):
        expected = np.full(hidden.sum(), filled.sum())
        for face in faces:
            margin = filled.sum(axis=tuple(set(range(lower.ndim)) - set(face)), keepdims=True)
            expected *= np.broadcast_to(divide(margin, filled.sum()), filled.shape)[hidden]
        filled[hidden] = _bounded_mean(expected, least[hidden], most[hidden])
    return lower.copy(data=filled)


def _bounded_mean(mean: Array, least: Array, most: Array) -> Array:
    """The mean of a Poisson count that is known to lie within bounds."""

    def chance(low: Array, high: Array) -> Array:
        return _up_to(np.minimum(high, 1e15), mean) - _up_to(low - 1, mean)

    within = chance(least, most)
    bounded = mean * divide(chance(least - 1, most - 1), within)
    # Where the bounds lie far in a tail, the count is at the nearer one.
    return np.clip(np.where(within > 1e-10, bounded, mean), least, most)


def _up_to(count: Array, mean: Array) -> Array:
    return np.where(count < 0, 0.0, pdtr(np.maximum(count, 0), mean))


def spread_not_stated(count: xr.DataArray, name: str) -> xr.DataArray:
    """The table without its not-stated labels, whose counts go pro rata to the stated ones.

    Where people with the same other labels never state this one, those labels are given up one at a time.
    Nobody is spread on to the diagonal of a table that counts only movers.
    """
    if STREAM in count.dims and NOT_STATED in regions_of(count):
        count = _spread_ends(count, name)
    for dim in map(str, count.dims):
        label = not_stated_label(dim)
        if label not in count.indexes[dim]:
            continue
        left, count = count.sel({dim: label}, drop=True), count.drop_sel({dim: label})
        allowed = xr.ones_like(count)
        if dim in PAIR and set(PAIR) <= set(count.dims) and not _has_stayers(count):
            allowed = off_diagonal(allowed)
        patterns = [count * allowed]
        for other in (str(other) for other in count.dims if other != dim):
            patterns.append(patterns[-1].sum(other))
        for pattern in (*patterns, xr.DataArray(1.0)):
            weights = pattern * allowed
            total = weights.sum(dim)
            count = (count + left * ratio(weights, total)).assign_attrs(count.attrs)
            left = left.where(total == 0, 0.0)
            if not left.any():
                break
        else:
            raise InputError(f"{name}: no count has its {dim} stated, so there is nothing to spread the rest over.")
    return count


def _spread_ends(count: xr.DataArray, name: str) -> xr.DataArray:
    """The same for the ends of streams. Those who state neither are spread over the country's streams."""
    places, attrs = [place for place in regions_of(count) if place != NOT_STATED], count.attrs
    unknown = [one_end(count, end, NOT_STATED).sel(region=places) for end in PAIR]
    everybody, count = count.sum(STREAM).compute(), within(count, places)
    others, has_stayers = list(map(str, everybody.dims)), _has_stayers(count.assign_attrs(attrs))

    def counted(flows: xr.DataArray) -> xr.DataArray:
        return flows if has_stayers else off_diagonal(flows)

    leaving, arriving = margins(counted(count).sum(others))
    pairs = np.zeros((len(places), len(places)), bool)
    # A region whose migrants never state the other end has no stream for them, so it gets one with every region.
    pairs[:, ((unknown[0].sum(others) > 0) & (arriving == 0)).values] = True
    pairs[((unknown[1].sum(others) > 0) & (leaving == 0)).values] = True
    count = on_streams(count, Streams(places, np.append(count[STREAM].values, np.flatnonzero(pairs))))

    patterns = [counted(count)]
    for other in others:
        patterns.append(patterns[-1].sum(other))
    anywhere = (at_origin(leaving, count), at_destination(arriving, count))
    for left, known, at, last in zip(
        unknown, (arrivals, departures), (at_destination, at_origin), anywhere, strict=True
    ):
        for pattern in (*patterns, counted(last), counted(xr.ones_like(last))):
            if left.any():
                total = known(pattern)
                count, left = count + pattern * at(ratio(left, total), count), left.where(total == 0, 0.0)
    count = kept(count)
    left, usual = everybody - count.sum(STREAM).compute(), off_diagonal(count).sum(others).compute()
    if (left > 1e-9 * everybody).any():
        if not usual.any():
            raise InputError(
                f"{name}: no count has both of its ends stated, so there is nothing to spread the rest over."
            )
        count = count + in_chunks(left.clip(min=0.0), usual.size) * usual / usual.sum()
    return count.assign_attrs(attrs)


def _has_stayers(flows: xr.DataArray) -> bool:
    diagonal = is_diagonal(flows) & (STREAM in flows.dims or flows["origin"] != NOT_STATED)
    return flows.attrs.get("concept") == "transition" and bool(flows.where(diagonal, 0.0).any())
