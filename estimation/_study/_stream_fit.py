"""Fits sparse flows to partial tables, without forming them.

The fit is X[sex, age, stream] = U[stream]·V[sex, age, origin]·W[sex, age, destination], where U varies by sex and age
only as far as some table of streams does. Iterative proportional fitting then needs only sparse matrix products.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import xarray as xr

from ...schemas._dimensions import PAIR, Array, Whole, divide
from ...schemas._flows import at_destination, at_origin, in_chunks
from ...schemas._streams import STREAM, Streams
from .._anderson import Anderson
from ._parts import Part

_SWEEPS = 200
_CLOSE = 1e-7
"""The share of a table by which its cells may be missed in all."""

_BATCH = 256
_SETBACKS = 5
_MOST_EXTRAPOLATED = 3_000_000
"""The most cells of the factors. Extrapolating keeps a dozen copies of them."""


@dataclass(frozen=True)
class _Table:
    """Counts by sex, age group and ``place``: a stream, one of its ends, or neither. A lacking axis has size 1."""

    values: Array
    ages: Whole
    place: str | None
    streams: Streams

    def _ends(self, end: str) -> Whole:
        return np.asarray(self.streams.origins if end == "origin" else self.streams.destinations, np.int64)

    def summed(self, sexes: int, ages: Whole, place: str | None) -> "_Table":
        values = self.values if sexes == len(self.values) else self.values.sum(axis=0, keepdims=True)
        if len(ages) < len(self.ages):
            values = np.add.reduceat(values, np.searchsorted(self.ages, ages), axis=1)
        if place is None:
            values = values.sum(axis=2, keepdims=True)
        elif place != self.place:
            ends, size = self._ends(place), self.streams.size
            values = np.apply_along_axis(lambda counts: np.bincount(ends, counts, size), 2, values)
        return _Table(values, ages, place, self.streams)

    def like(self, other: "_Table") -> Array:
        return self.summed(len(other.values), other.ages, other.place).values

    def scale(self, factor: "_Table") -> None:
        """Multiply in place by a table that is at most as detailed."""
        values = factor.values
        if len(factor.ages) < len(self.ages):
            values = values[:, np.searchsorted(factor.ages, self.ages, side="right") - 1]
        self.values[...] *= values if factor.place in (None, self.place) else values[..., self._ends(str(factor.place))]


def _in_order(count: xr.DataArray, sexes: Sequence[str], streams: Streams) -> xr.DataArray:
    labels = {"sex": sexes, "origin": streams.places, "destination": streams.places}
    return count.sel({dim: labels[dim] for dim in labels if dim in count.dims}).transpose(
        "sex", "age", ..., missing_dims="ignore"
    )


def _as_table(count: xr.DataArray, sexes: Sequence[str], streams: Streams) -> _Table:
    place = next((dim for dim in (STREAM, *PAIR) if dim in count.dims), None)
    count = _in_order(count, sexes, streams)
    dims = ("sex", "age", place or "place")
    values = count.expand_dims([dim for dim in dims if dim not in count.dims]).transpose(*dims).values
    # The sparse products take all of a region's sexes and ages at once, so those lie together in memory.
    values = np.array(values, float, order="C" if place == STREAM else "F")
    return _Table(values, count["age"].values if "age" in count.dims else np.zeros(1, int), place, streams)


def _bring_to_agree(tables: Sequence[_Table], doubts: Sequence[float]) -> None:
    """Scale each pair of tables to the weighted geometric mean of the sums that they share, until all agree."""
    for _ in range(_SWEEPS):
        agreed = True
        for (first, own), (second, other) in combinations(zip(tables, doubts, strict=True), 2):
            places = {first.place, second.place} - {STREAM} or {STREAM}
            shared = (
                min(len(first.values), len(second.values)),
                np.intersect1d(first.ages, second.ages),
                places.pop() if len(places) == 1 else None,
            )
            left, right = first.summed(*shared), second.summed(*shared)
            if (abs(left.values - right.values) > 1e-10 * left.values).any():
                weight, agreed = own / (own + other) if own + other else 0.5, False
                mean = np.where(left.values * right.values > 0, left.values ** (1 - weight) * right.values**weight, 0.0)
                factors = [replace(sums, values=divide(mean, sums.values)) for sums in (left, right)]
                first.scale(factors[0])
                second.scale(factors[1])
        if agreed:
            return


@dataclass(frozen=True)
class _Factors:
    by_stream: _Table
    by_origin: _Table
    by_destination: _Table

    def of(self, place: str | None) -> _Table:
        return {STREAM: self.by_stream, "destination": self.by_destination}.get(str(place), self.by_origin)

    def _blocks(self) -> Iterator[tuple[tuple[int, int], tuple[slice, slice]]]:
        """Each set of streams, with the sexes and ages that share it."""
        sexes, edges = len(self.by_stream.values), [*np.searchsorted(self.by_origin.ages, self.by_stream.ages), None]
        for sex, group in np.ndindex(sexes, len(edges) - 1):
            yield (sex, group), (slice(sex, sex + 1) if sexes > 1 else slice(None), slice(*edges[group : group + 2]))

    def margin(self, place: str | None) -> _Table:
        """The flows summed to the shape of one factor."""
        factor, streams = self.of(place), self.by_stream.streams
        sums = np.empty_like(factor.values)
        for block, cells in self._blocks():
            leaving, arriving = (
                table.values[cells].reshape(-1, streams.size, order="F")
                for table in (self.by_origin, self.by_destination)
            )
            matrix = streams.matrix(self.by_stream.values[block])
            if place == STREAM:
                sums[block] = _paired_sums(leaving, arriving, streams)
            else:
                product = leaving @ matrix if place == "destination" else (matrix @ arriving.T).T
                sums[cells] = product.reshape(sums[cells].shape, order="F")
        return replace(factor, values=np.multiply(sums, factor.values, out=sums))


def _paired_sums(leaving: Array, arriving: Array, streams: Streams) -> Array:
    """The cells of leavingᵀ·arriving that are streams."""
    if streams.is_complete:
        return np.ravel(leaving.T @ arriving)
    leaving, arriving = np.ascontiguousarray(leaving.T), np.ascontiguousarray(arriving.T)
    batches = (slice(start, start + _BATCH) for start in range(0, len(streams), _BATCH))
    return np.concatenate(
        [np.vecdot(leaving.take(streams.origins[at], 0), arriving.take(streams.destinations[at], 0)) for at in batches]
    )


def _sweep(factors: _Factors, targets: Sequence[_Table]) -> float:
    """Meet each table in turn, and give the largest share by which one was missed."""
    missed = 0.0
    for target in targets:
        sums = factors.margin(target.place).like(target)
        missed = max(missed, float(divide(abs(sums - target.values).sum(), target.values.sum())))
        factors.of(target.place).scale(replace(target, values=target.values / np.where(sums > 0, sums, np.inf)))
    return missed


def _meet(factors: _Factors, targets: Sequence[_Table]) -> None:
    """Sweep until all tables are met. It ends on a plain sweep, so the last is met in any case.

    Where the tables empty some cells, plain sweeps only creep towards that. So the factors' logarithms are
    extrapolated, and a jump that makes the fit worse is taken back.
    """
    places = (STREAM, *PAIR)
    cells = [factors.of(place).values.reshape(-1, order="A", copy=False) for place in places]
    edges = np.cumsum([len(part) for part in cells])
    anderson, point, plain = None, np.zeros(0), None
    least, setbacks = np.inf, 0 if edges[-1] <= _MOST_EXTRAPOLATED else _SETBACKS
    for sweep in range(_SWEEPS):
        missed = _sweep(factors, targets)
        if plain is not None and not missed <= 2 * least:
            for part, values in zip(cells, np.split(plain, edges[:-1]), strict=True):
                part[...] = values
            anderson, plain, setbacks = None, None, setbacks + 1
            continue
        least, plain = min(least, missed), None
        if missed < _CLOSE:
            return
        if setbacks >= _SETBACKS or not 2 <= sweep < _SWEEPS - 1:
            continue
        values = np.concatenate(cells)
        image = np.log(np.maximum(values, 1e-300))
        if anderson is None:
            weight = np.sqrt(np.concatenate([factors.margin(place).values.ravel("A") for place in places]))
            anderson, point = Anderson(len(image), 6), image
        elif (jump := anderson.jump(image, (image - point) * weight)) is None:
            point = image
        else:
            # Cutting single cells short would add patterns that no table asks for, and no sweep removes.
            jump /= max(1.0, abs(jump).max())
            plain, point = values, image + jump
            for part, factor in zip(cells, np.split(np.exp(jump), edges[:-1]), strict=True):
                part *= factor


def fit_streams(
    tables: Sequence[Part], pattern: xr.DataArray, leaving: xr.DataArray, arriving: xr.DataArray
) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """One year's flows, lazily, and their sums in the shape of each table.

    The prior is a ``pattern`` by stream, times figures by sex and age for the regions that people are ``leaving`` and
    ``arriving`` in. Where the streams leave no room for all tables, the most reliable is met.
    """
    streams, sexes, ages = pattern.xindexes[STREAM], list(leaving["sex"].values), leaving["age"].values
    assert isinstance(streams, Streams)
    targets = [_as_table(part.count, sexes, streams) for part in tables]
    _bring_to_agree(targets, [part.uncertainty for part in tables])

    paired = [target for target in targets if target.place == STREAM]
    groups = np.unique(np.concatenate([[0], *(target.ages for target in paired)]))
    by_stream = np.tile(pattern.values, (max((len(target.values) for target in paired), default=1), len(groups), 1))
    ends = (
        _as_table(prior.broadcast_like(leaving.isel(origin=0, drop=True)), sexes, streams)
        for prior in (leaving, arriving)
    )
    factors = _Factors(_Table(by_stream, groups, STREAM, streams), *ends)

    _meet(factors, [targets[index] for index in sorted(range(len(tables)), key=lambda at: -tables[at].uncertainty)])

    cells = {"sex": sexes, "age": ages, "region": streams.places}
    of_origin, of_destination = (xr.DataArray(factors.of(end).values, cells, list(cells)) for end in PAIR)
    shared = in_chunks(xr.DataArray(by_stream, streams.coords, ("sex", "age", STREAM)), len(streams))
    shared = shared.isel(
        sex=0 if len(by_stream) < len(sexes) else slice(None),
        age=0 if len(groups) == 1 else np.searchsorted(groups, ages, side="right") - 1,
    )
    flows = at_origin(of_origin, pattern) * at_destination(of_destination, pattern) * shared
    shapes = [_in_order(part.count, sexes, streams) for part in tables]
    met = [factors.margin(target.place).like(target) for target in targets]
    return flows, [shape.copy(data=sums.reshape(shape.shape)) for shape, sums in zip(shapes, met, strict=True)]
