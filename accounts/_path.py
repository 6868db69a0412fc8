"""A cohort that changes continuously over a period, at constant rates and with a steady inflow.

Rates here are per period. Rates on the mean stock would not do: five years' moves can be three times a small
region's stock, which leaves negative stayers.
"""

import operator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel, pdtrc

from ..estimation._anderson import Anderson
from ..schemas._dimensions import Matrix, Vector

_STIFF = 200.0
"""Above this rate a dense matrix exponential is cheaper than the series."""

_SLOW = 2.0
_ROUNDS = 80
_MOST_FOR_LEAST_SQUARES = 100

_REACH = 12.0
"""How far the logarithm of a mean stock is sought from its first guess."""


def jump_weights(pace: float, tail: float) -> tuple[Vector, Vector]:
    """The Poisson chances of exactly so many jumps and of more, until that of more is below ``tail``."""
    jumps = np.arange(int(pace + 9 * pace**0.5 + 14))
    more = np.asarray(pdtrc(jumps, pace), float)
    jumps = jumps[: np.count_nonzero(more > tail * min(pace, 1.0)) + 1]
    return np.exp(np.cumsum(np.log(pace / np.maximum(jumps, 1))) - np.log(pace) - pace), more[: len(jumps)]


def follow_path(
    start: Vector, inflow: Vector, moves: Matrix, loss_rate: Vector, scale: Vector | float = 1.0
) -> tuple[Vector, Vector]:
    """The stock at the end of the period, and its mean over the period. Each row of ``moves`` times ``scale`` is rates.

    This is uniformisation (Jensen 1953): a series of matrix-vector products whose terms are all positive. Dense
    ``moves`` may be a stack of cohorts.
    """
    # With under 500 regions, @ would keep other threads waiting, and np.dot does not.
    times: Any = np.vecmat if moves.ndim > 2 else np.dot if isinstance(moves, np.ndarray) else operator.matmul
    exit_rate = (moves @ np.ones(start.shape[-1])) * scale + loss_rate
    pace = max(float(exit_rate.max()), 0.1)
    if pace > _SLOW and moves.ndim > 2:
        ends, means = zip(
            *(follow_path(*cohort, scale) for cohort in zip(start, inflow, moves, loss_rate, strict=True)), strict=True
        )
        return np.array(ends), np.array(means)
    if pace > _STIFF and isinstance(moves, np.ndarray):
        return _follow_stiff_path(start, inflow, moves * np.reshape(scale, (-1, 1)) - np.diag(exit_rate))

    exactly, more = jump_weights(pace, 1e-16)
    beyond = np.append(np.cumsum(more[::-1])[-2::-1], 0.0)
    staying, leaving = 1 - exit_rate / pace, scale / pace
    # At a low pace one series does, of the first change. At a high one it would cancel against the start.
    first = np.array(inflow - start * exit_rate + times(start * scale, moves) if pace <= _SLOW else (start, inflow))
    states = np.empty((len(more), *first.shape))
    states[0] = first
    for before, after in pairwise(states):
        np.add(before * staying, times(before * leaving, moves), out=after)
    if pace <= _SLOW:
        changes = (np.array([more / pace, beyond / pace**2]) @ states.reshape(len(more), -1)).reshape(2, *start.shape)
        return np.maximum(start + changes[0], 0.0), np.maximum(start + changes[1], 0.0)
    started, entered = states[:, 0], states[:, 1]
    return exactly @ started + more @ entered / pace, (more @ started + beyond @ entered / pace) / pace


def _follow_stiff_path(start: Vector, inflow: Vector, generator: Matrix) -> tuple[Vector, Vector]:
    size = len(start)
    scale = max(float(start.sum() + inflow.sum()), 1e-300)
    system = np.zeros((size + 3, size + 3))
    system[:size, :size] = generator
    system[size, :size] = inflow / scale
    system[size + 1, :size] = start / scale
    system[size + 2, size] = 1.0
    # The extra states feed in the inflow, the start stock and the inflow's integral (Van Loan 1978).
    flow = np.maximum(expm(system)[:, :size], 0.0)
    return start @ flow[:size] + scale * flow[size], scale * (flow[size + 1] + flow[size + 2])


def lone_mean_stock(start: Vector, inflow: Vector, exits: Vector) -> Vector:
    """The mean stock of regions taken one by one, as if all their arrivals came at a steady pace."""
    end = start + inflow - exits
    low, high = np.full_like(start, -40.0), np.full_like(start, 40.0)
    for _ in range(30):
        middle = (low + high) / 2
        rate = np.exp(middle)
        too_slow = start * np.exp(-rate) + inflow * exprel(-rate) > end
        low, high = np.where(too_slow, middle, low), np.where(too_slow, high, middle)
    rate = np.exp((low + high) / 2)
    mean: Vector = np.where(rate > 1e-6, exits / rate, start + inflow / 2)
    return mean


def solve_mean_stock(start: Vector, inflow: Vector, moves: Matrix, losses: Vector) -> tuple[Vector, bool]:
    """The mean stock Y for which the rates events / Y give a path whose mean is Y, and whether it was found.

    Every region must end with somebody in it.
    """
    if not start.size:
        return start, True
    exits, arrivals = moves.sum(axis=1) + losses, inflow + moves.sum(axis=0)
    # A residual r misplaces r·exits people, which must be few beside the end stock.
    weight = (start + arrivals) / (start + arrivals - exits)
    first = np.log(lone_mean_stock(start, arrivals, exits))

    def misses(log_mean: Vector) -> tuple[Vector, Vector]:
        """The logarithms of the path's mean over Y, and of its end over the end stock."""
        mean = np.exp(log_mean)
        end, implied = np.maximum(follow_path(start, inflow, moves, losses / mean, 1 / mean), 1e-300)
        return np.log(implied / mean), np.log(end / (start + arrivals - exits))

    best = point = first
    least, anderson = np.inf, Anderson(len(start))
    for _ in range(_ROUNDS):
        gap = misses(point)[0]
        size = float(np.max(abs(gap) / np.maximum(1e-12 / weight, 4e-15), initial=0.0))
        if size < least:
            best, least = point, size
        if least <= 1:
            return np.exp(best), True
        if size > 10 * least:
            anderson.reset()
        jump = anderson.jump(point + gap, gap)
        step = np.clip(gap if jump is None else gap + jump, -1, 1)
        point = np.clip(point + step, first - _REACH, first + _REACH)

    if len(start) > _MOST_FOR_LEAST_SQUARES:
        return np.exp(best), least < 1e3

    from scipy.optimize import least_squares  # slow to import, and seldom needed

    def both(log_mean: Vector) -> Vector:
        """Near extinction the mean hardly responds to Y, while the end stock is proportional to it."""
        return np.concatenate(misses(log_mean))

    fit = least_squares(
        both,
        first,
        bounds=(first - _REACH, first + _REACH),
        xtol=1e-15,
        ftol=1e-15,
        gtol=None,
    )
    return np.exp(fit.x), bool(np.max(abs(fit.fun)) < 1e-9)
