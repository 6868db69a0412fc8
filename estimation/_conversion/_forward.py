"""From annual rates or one-year probabilities to the transitions of a longer interval, following each cohort.

Matrices here hold only what is off the diagonal, and are conditional on survival. They come in stacks by age.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import expm

from ...schemas._dimensions import Array, Whole, divide

Method: TypeAlias = Literal["return", "markov", "linear", "ratio", "movers"]

MOVES = 0
"""The interval of a table of moves, which is what transitions tend to as their interval shrinks."""

_STEPS_A_HALF_YEAR = 6
_MOVES_PER_MIGRANT, _FIVE_TO_ONE = 1.2, 3.0
"""Moves over one-year migrants, and five-year over one-year migrants (Rees, in Rogers 1984)."""


class Parameter(NamedTuple):
    least: float
    most: float
    default: float | None


PARAMETERS = {
    "return": Parameter(0.0, 0.99, 0.23),
    "movers": Parameter(0.01, 1.0, 0.1),
    "ratio": Parameter(1e-3, 100.0, None),
}


@dataclass(frozen=True)
class Model:
    """``parameter`` is the yearly chance of return, the share of high-intensity movers, or the ratio.

    ``low_intensity`` is the other movers' migration as a share of the mean. 0 makes them stayers. ``linked``
    are the two intervals that a ratio is of.
    """

    method: Method = "return"
    parameter: float | None = None
    low_intensity: float = 0.0
    linked: tuple[int, int] = (1, 5)

    def migrants(self, interval: int) -> float:
        """For the ratio method, an interval's migrants over one year's. ``parameter`` bends that between ``linked``."""

        def usual(years: int) -> float:
            return _MOVES_PER_MIGRANT if years == MOVES else float(years ** (np.log(_FIVE_TO_ONE) / np.log(5)))

        if self.parameter is None:
            return usual(interval)
        short, long = self.linked
        return usual(interval) * float(
            (self.parameter * usual(short) / usual(long)) ** np.interp(interval, self.linked, (0, 1))
        )

    def forward(self, base: Array, path: Whole, base_interval: int, interval: int) -> Array:
        """Transitions for each row of ``path``, which lists the ages of ``base`` that a cohort passes through.

        A step is half a year of moves or a year of transitions, and the age -1 is the time before birth.
        """
        base, moves = np.concatenate([base, np.zeros_like(base[:1])]), base_interval == MOVES
        if self.method in ("linear", "ratio"):
            total = base[path].sum(axis=1) / (1 + moves)
            if self.method == "linear":
                half, identity = _generator(total) / 2, np.eye(base.shape[-1])
                return off_diagonal(np.linalg.solve(identity - half, identity + half).astype(float))
            scaled: Array = total / interval * self.migrants(interval) / self.migrants(base_interval)
            return scaled
        parameter = (
            PARAMETERS[self.method].default if self.parameter is None and self.method != "markov" else self.parameter
        )
        if self.method == "movers" and parameter:
            high = base * (1 - (1 - parameter) * self.low_intensity) / parameter
            # The high-intensity group cannot move more than all of itself in a year, so the others supply the rest.
            high = high if moves else within_rows(high)
            low = divide(np.maximum(base - parameter * high, 0.0), 1 - parameter)
            return parameter * _follow(high, path, moves, 0.0) + (1 - parameter) * _follow(low, path, moves, 0.0)
        return _follow(base, path, moves, parameter or 0.0)


def _follow(base: Array, path: Whole, moves: bool, returning: float) -> Array:
    """V ← (H + (1 − ρ)A)·P + ρ·diag(A·1), with H those at home and A those away. ρ = 0 is the Markov product."""
    size, repeats = base.shape[-1], _STEPS_A_HALF_YEAR if moves and returning else 1
    steps = np.maximum(expm(_generator(base) / (2 * repeats)), 0.0) if moves else with_stayers(base)
    chance = 1 - (1 - returning) ** (1 / (2 * repeats) if moves else 1)
    where, home = np.tile(np.eye(size), (len(path), 1, 1)), np.arange(size)
    for ages in path.T:
        step = steps[ages]
        for _ in range(repeats):
            at_home = where[:, home, home]
            where *= 1 - chance
            where[:, home, home] = at_home
            where = where @ step
            where[:, home, home] += chance * (1 - at_home)
    return off_diagonal(where)


def paths(end_ages: Whole, oldest: int, base_interval: int, interval: int) -> Whole:
    """The ages that each cohort passes through. Its mean member has a birthday in the middle of each year."""
    back = interval - (np.arange(2 * interval) + 1) // 2 if base_interval == MOVES else np.arange(interval)[::-1]
    path: Whole = np.clip(end_ages[:, None] - back, -1, oldest)
    return path


def steady_paths(count: int, base_interval: int, interval: int) -> Whole:
    """Paths on which each of ``count`` matrices holds for the whole interval."""
    return np.repeat(np.arange(count)[:, None], interval * (2 if base_interval == MOVES else 1), axis=1)


def off_diagonal(matrices: Array) -> Array:
    return np.where(np.eye(matrices.shape[-1], dtype=bool), 0.0, matrices)


def within_rows(leaving: Array) -> Array:
    """Probabilities of leaving, scaled down in any row where more than everybody would leave."""
    leaving = np.maximum(leaving, 0.0)
    scaled: Array = leaving / np.maximum(leaving.sum(axis=-1, keepdims=True), 1.0)
    return scaled


def with_stayers(leaving: Array) -> Array:
    staying = np.maximum(1 - leaving.sum(axis=-1, keepdims=True), 0.0)
    return np.where(np.eye(leaving.shape[-1], dtype=bool), staying, leaving)


def _generator(rates: Array) -> Array:
    return np.where(np.eye(rates.shape[-1], dtype=bool), -rates.sum(axis=-1, keepdims=True), rates)
