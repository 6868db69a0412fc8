"""Sweeps until every margin is met, with Anderson acceleration that the dual objective guards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ...schemas import InputError
from ...schemas._dimensions import Mask, Vector
from .._anderson import Anderson
from ._factors import Factor
from ._targets import NetTarget, Target

_EASY = 25
"""Sweeps within which most fits end. Until then a long memory costs more than the sweeps that it saves."""

_MEMORY = 6 * 10**6


class NoFitError(InputError):
    """No table meets the margins."""


@dataclass(frozen=True)
class Sweep:
    """The multipliers after a sweep, its largest relative update, and the terms of the dual objective."""

    state: Vector
    change: float
    terms: Sequence[float | Callable[[], float]]

    @cached_property
    def dual(self) -> tuple[float, float]:
        """The objective, and its rounding error. It costs a quarter of a sweep, and is seldom needed."""
        terms = [term() if callable(term) else term for term in self.terms]
        return sum(terms), 1e-14 * sum(map(abs, terms))

    def improves_on(self, other: "Sweep") -> bool:
        rise, noise = self.dual[0] - other.dual[0], other.dual[1]
        return bool(np.isfinite(rise)) and (rise > noise or (rise > -noise and self.change < 2 * other.change))


class Objective(Protocol):
    weights: Vector
    longest_jump: float

    def sweep(self) -> Sweep: ...

    def restore(self, state: Vector) -> None: ...

    def factors(self) -> list[Factor]: ...


def refuse_unreachable(target: Target | NetTarget, empty: Mask) -> None:
    wanted = empty & (target.lower > 0) if isinstance(target, Target) else empty
    if wanted.any():
        raise NoFitError(
            f"No fit exists: {target.name} has a count at {target.name_cells(np.asarray(wanted))}, but every cell that "
            "could hold it is zero in the prior, fixed, or ruled out by another margin.\n"
            "Raise those zeros of the prior to a small number, or correct the margin."
        )


def iterate(
    objective: Objective, is_met: Callable[[], bool], tolerance: float, most: int, *, is_exact: bool
) -> tuple[int, bool]:
    """The number of sweeps, and whether ``is_met`` held at their end.

    Small updates only prompt that check. Unless ``is_exact``, which says that meeting the margins proves the
    optimum, they are a condition too. An extrapolation stands if it leaves the smallest update yet, or raises
    the dual. Any other is undone, so the iteration keeps the convergence of plain sweeps.
    """
    # Without progress for this long, the margins are taken to allow no fit. Small problems can wait longer.
    patience = 3000 if objective.weights.size < 1000 else 500
    extrapolation = _Extrapolation(objective)
    with np.errstate(all="ignore"):
        best, sweeps = objective.sweep(), 1
        point, record, progress = best.state, np.inf, 1
        while sweeps < most and sweeps - progress < patience:
            swept, sweeps = objective.sweep(), sweeps + 1
            if swept.change < 0.99 * record:
                record, progress = swept.change, sweeps
            elif point is not best.state and not swept.improves_on(best):
                extrapolation.failed()
                objective.restore(point := best.state)
                continue
            elif not np.isfinite(swept.change):
                break
            # The point after this sweep misses by about the next update, which is smaller at the recent pace.
            pace = min(swept.change / best.change, 1.0) if is_exact and 0 < best.change < np.inf else 1.0
            best = swept
            if best.change * pace <= tolerance and is_met():
                return sweeps, True
            if (point := extrapolation.beyond(point, best.state)) is not best.state:
                objective.restore(point)
        objective.restore(best.state)
        objective.sweep()
    return sweeps, False


class _Extrapolation:
    """Anderson's, or ever longer strides where sweeps repeat one step, from which Anderson learns nothing."""

    def __init__(self, objective: Objective) -> None:
        size = objective.weights.size
        self._objective, self._stride, self._last = objective, 1.0, (np.empty(0), 0.0)
        self._anderson = Anderson(size, depth=5)
        self._steps = 0

    def failed(self) -> None:
        self._anderson.reset()
        self._stride, self._last = max(self._stride / 8, 1.0), (np.empty(0), 0.0)

    def beyond(self, point: Vector, image: Vector) -> Vector:
        self._steps += 1
        if self._steps == _EASY:
            self._anderson = Anderson(image.size, depth=max(5, min(30, _MEMORY // (image.size + 1))))
        residual = image - point
        residual *= self._objective.weights
        square, (last, last_square) = float(residual @ residual), self._last
        self._last = residual, square
        if last_square and square - 2 * (residual @ last) + last_square < 1e-6 * square:
            self._anderson.reset()
            self._stride *= 2
            jump: Vector | None = self._stride * (image - point)
        else:
            jump = self._anderson.jump(image, residual)
        if jump is None:
            return image
        if (reach := max(jump.max(initial=0.0), -jump.min(initial=0.0)) / self._objective.longest_jump) > 1:
            jump /= reach
        return np.add(jump, image, out=jump)
