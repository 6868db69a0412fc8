"""Life expectancy from sparse flows, by one sweep from the oldest age down that keeps only the ages asked for.

What is still to come at an age is Y(x) = Λ·R + P·Y(x+h), for any reward R that a year in each region gives. P and Λ
are only ever applied, and the columns of R are independent, so they are shared out among tasks.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu

from ..accounts._path import jump_weights
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PLACES, Array, Matrix, Vector, Whole, declare
from ..schemas._streams import StreamMatrix, Streams, identity_like, plain
from ._intervals import early_deaths, transition_interval

Interval: TypeAlias = Callable[[Matrix, Matrix], Matrix]
"""Gives Y(x) from R and Y(x+h)."""

_COLUMNS = 400
_CACHED = 200_000
"""The cells of a sparse product that stay in a core's cache."""

_CORE = ("age", "kept", *PLACES, "column")
_TAIL = 1e-10


def streamed_expectancy(
    death_rate: xr.DataArray, flows: xr.DataArray, ages: Sequence[int], **options: Any
) -> xr.DataArray:
    """Years by ``origin`` and ``destination`` at ``ages``. ``flows`` are rates of moves, or each cohort's shares."""
    regions = death_rate["region"].values
    blocks = -(-len(regions) // _COLUMNS)
    width = -(-len(regions) // blocks)
    columns = xr.DataArray(np.arange(blocks * width).reshape(blocks, width), dims=("block", "column")).chunk(block=1)
    kept = xr.DataArray(np.searchsorted(death_rate["age"].values, ages), dims="kept")
    outputs = {"years": ("kept", "region", "column")}
    inputs = (death_rate, flows, death_rate["age"], kept, columns)
    years = map_blocks(_expectancy, *inputs, outputs=outputs, core=_CORE, store=True, **options)["years"]
    years = xr.concat([years.isel(block=block) for block in range(blocks)], "column").isel(column=slice(len(regions)))
    years = years.rename(kept="age", region="origin", column="destination")
    return declare(years.assign_coords(age=list(ages), destination=regions))


def streamed_totals(death_rate: xr.DataArray, flows: xr.DataArray, rewards: xr.Dataset, **options: Any) -> xr.Dataset:
    """What is still to come of each annual reward, by ``age`` and ``region``."""
    inputs = (death_rate, flows, death_rate["age"], rewards.to_dataarray("column"))
    totals = map_blocks(_totals, *inputs, outputs={"total": ("age", "region", "column")}, core=_CORE, **options)
    return totals["total"].to_dataset("column")


def _expectancy(death_rate: Array, flows: Any, ages: Vector, kept: Whole, columns: Whole, **options: Any) -> Array:
    reward = (np.arange(death_rate.shape[1])[:, None] == columns) * 1.0
    years = np.empty((len(kept), *reward.shape))
    for age, total in _sweep(death_rate, flows, ages, lambda _: reward, **options):
        years[kept == age] = total
        if age == kept.min():
            break
    return years


def _totals(death_rate: Array, flows: Any, ages: Vector, rewards: Array, **options: Any) -> Array:
    return np.array([total for _, total in _sweep(death_rate, flows, ages, rewards.__getitem__, **options)][::-1])


def _sweep(
    death_rate: Array,
    flows: Sequence[Any],
    ages: Vector,
    reward: Callable[[int], Matrix],
    *,
    transitions: bool,
    infant_share: float | None,
) -> Iterator[tuple[int, Matrix]]:
    hazard, factor = early_deaths(death_rate, ages, infant_share)
    last, step, total = len(ages) - 1, float(ages[1] - ages[0]), np.zeros(0)
    for age in range(last, -1, -1):
        interval: Interval
        if transitions and age < last - 1:
            younger = flows[age] if age else plain(flows[0]) @ plain(flows[0])  # the newborn had half the time
            interval = partial(_by_shares, hazard[age], _mean(younger, flows[age + 1]), step)
        else:
            moves = flows[age]
            if transitions:
                leaving = flows[last] * ~identity_like(flows[last])
                moves = leaving / (1 - leaving.sum(axis=1, keepdims=True) / 2) / step
            interval = partial(_at_rates, hazard[age], moves, step if age < last else np.inf)
        total = interval(reward(age) * factor[age].T, total)
        yield age, total


def _mean(first: Any, second: Any) -> Any:
    if not sparse.issparse(first):
        return (first + second) / 2
    both, size = sparse.coo_array((first + plain(second)) / 2), len(second)
    codes = both.row * np.int64(size) + both.col
    streams = Streams(list(second.streams.places), codes)
    return StreamMatrix(np.bincount(np.searchsorted(streams.codes, codes), both.data, len(streams)), streams)


def _by_shares(death_rate: Vector, shares: Any, width: float, reward: Matrix, later: Matrix) -> Matrix:
    probability, years = transition_interval(death_rate, shares, width)
    return np.asarray(years @ reward + probability @ later)


def _at_rates(death_rate: Vector, moves: Any, width: float, reward: Matrix, later: Matrix) -> Matrix:
    """By uniformisation (Jensen 1953), summed by Horner's rule. The open group is one solve."""
    exits = death_rate + moves.sum(axis=1)
    if np.isinf(width):
        rates = plain(identity_like(moves) * exits - moves)
        if isinstance(rates, np.ndarray):
            return np.asarray(np.linalg.solve(rates, reward), float).clip(min=0.0)
        return np.asarray(splu(rates.tocsc(), "MMD_AT_PLUS_A", 0.0).solve(reward), float).clip(min=0.0)
    pace = max(float(exits.max()), 1e-9)
    jump = plain(moves / pace + identity_like(moves) * (1 - exits / pace))
    exactly, more = jump_weights(pace * width, _TAIL)
    columns = later.shape[1] if isinstance(jump, np.ndarray) else max(_CACHED // len(later), 32)
    slabs = (np.s_[:, at : at + columns] for at in range(0, later.shape[1], columns))
    return np.hstack([_series(jump, exactly, later[slab].copy(), more / pace, reward[slab]) for slab in slabs])


def _series(jump: Any, of_later: Vector, later: Matrix, of_reward: Vector, reward: Matrix) -> Matrix:
    # The reward of a few destinations is zero in all other rows.
    rewarded = np.flatnonzero(reward @ np.ones(reward.shape[1]))
    rows = slice(rewarded.min(initial=len(reward)), rewarded.max(initial=0) + 1)
    total, scratch, reward = np.zeros_like(later), np.empty_like(later), reward[rows].copy()
    for count in range(len(of_later) - 1, -1, -1):
        total = jump @ total if count < len(of_later) - 1 else total
        total += np.multiply(later, of_later[count], out=scratch)
        total[rows] += reward * of_reward[count]
    return total
