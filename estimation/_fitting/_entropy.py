"""One sweep of iterative proportional fitting, which is coordinate ascent on the dual problem.

The table is the prior times a factor for each margin, so a product prior is never formed and a full one is
only read. Exact, bounded, unknown and soft cells share one update: with s the sum that the other factors give
and t the nearest value that the cell allows, the multiplier is (t/s)^(1/(1+u)).
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol, TypeAlias

import numpy as np

from ...schemas._dimensions import Array, Vector, divide
from ._factors import Axes, Factor, Space, broadcastable
from ._iterate import Sweep, refuse_unreachable
from ._targets import NetTarget, Target

_Sum: TypeAlias = Callable[[Axes, Sequence[Factor]], Array]
"""Sums the product of all other constraints' factors, and of any given, to some axes."""

_Update: TypeAlias = tuple[float, float | Callable[[], float], float]
"""The relative change of a constraint's multipliers, its term in the dual, and the table's total."""

_TINY = 1e-300


def _largest(change: Vector) -> float:
    return float(np.abs(change, out=change).max())


class _Constraint(Protocol):
    state: Vector
    weights: Vector
    factors: list[Factor]

    def restore(self, state: Vector) -> None: ...

    def update(self, others: _Sum, first: bool) -> _Update: ...


class _Exact:
    """Known and hard in every cell. The prior's factors on the same axes matter only for their zeros.

    The margin that ``leads`` each sweep follows from the others, so it has no state.
    """

    def __init__(self, target: Target, base: Array | None, *, leads: bool) -> None:
        self._target, self._base, self._leads = target, base, leads
        self._empty, self._total = target.lower == 0, float(target.lower.sum())
        self._has_empty, self._has_holes = bool(self._empty.any()), True
        self.state = np.empty(0)
        self.weights = np.empty(0) if leads else np.sqrt(target.lower).ravel()
        self.factors = [] if leads else [Factor(np.where(self._empty, 0.0, 1.0 if base is None else base), target.axes)]

    def restore(self, state: Vector) -> None:
        if not self._leads:
            self.state, values = state, np.exp(state).reshape(self._empty.shape)
            self.factors = [
                Factor(np.where(self._empty, 0.0, values) if self._has_empty else values, self._target.axes)
            ]

    def update(self, others: _Sum, first: bool) -> _Update:
        target, values = self._target, others(self._target.axes, [])
        if first:
            self._has_holes = not values.all()
            refuse_unreachable(target, (values == 0) if self._base is None else (values == 0) | (self._base == 0))
        if self._has_holes:
            values += _TINY
        self.factors = [Factor(np.divide(target.lower, values, out=values), target.axes)]
        if self._leads:
            return 0.0, lambda: float(target.lower.ravel() @ self._logs(values)), self._total
        logs = self._logs(values)
        change, self.state = np.inf if first else _largest(logs - self.state), logs
        return change, float(target.lower.ravel() @ logs), self._total

    def _logs(self, values: Array) -> Vector:
        return np.log(values + self._empty if self._has_empty else values).ravel()


class _Flexible:
    """Soft, or with cells that are unknown or only bounded."""

    def __init__(self, target: Target, base: Array | None) -> None:
        self._target = target
        self._base = np.where(target.upper == 0, 0.0, 1.0 if base is None else base)
        self.weights = np.sqrt(np.where(np.isfinite(target.upper), target.upper, target.lower)).ravel()
        self.restore(np.zeros(target.lower.size))

    def restore(self, state: Vector) -> None:
        self.state = state
        self.factors = [Factor(np.asarray(self._base * np.exp(state).reshape(self._base.shape)), self._target.axes)]

    def update(self, others: _Sum, first: bool) -> _Update:
        target, u = self._target, self._target.uncertainty
        sums = others(target.axes, []) * self._base
        if first and not u:
            refuse_unreachable(target, sums == 0)
        nearest = np.clip(sums, target.lower, target.upper)
        logs = np.log(divide(nearest, sums, 1.0)) / (1 + u)
        change = float(abs(logs.ravel() - self.state).max())
        self.restore(logs.ravel())
        return (
            change,
            float(np.vdot(nearest, -np.expm1(-u * logs) / u if u else logs)),
            float(np.vdot(sums, np.exp(logs))),
        )


class _Net:
    """Arrivals are multiplied by a region's z and departures divided by it."""

    def __init__(self, target: NetTarget) -> None:
        self._target, self._net, self._known = target, np.nan_to_num(target.net), ~np.isnan(target.net)
        self.weights = np.full(target.net.size, np.sqrt(abs(self._net).mean()))
        self.restore(np.zeros(target.net.size))

    def restore(self, state: Vector) -> None:
        self.state, target = state, self._target
        logs = state.reshape(self._net.shape)
        ends = ((target.destination, logs), (target.origin, -logs))
        self.factors = [Factor(target.region_in_place(np.exp(tilt), end), target.axes(end)) for end, tilt in ends]

    def update(self, others: _Sum, first: bool) -> _Update:
        target, net = self._target, self._net
        arrivals, departures = (
            target.region_last(others(target.axes(end), self.factors), end)
            for end in (target.destination, target.origin)
        )
        if first:
            refuse_unreachable(target, ((net > 0) & (arrivals == 0)) | ((net < 0) & (departures == 0)))
        # Each region solves arrivals·z − departures/z = net. All move at once, so each takes half its step.
        root = np.sqrt(net**2 + 4 * arrivals * departures) + abs(net)
        tilt = np.where(net > 0, divide(root, 2 * arrivals), divide(2 * departures, root))
        one_way = np.where(arrivals > 0, 1e-3, np.where(departures > 0, 1e3, 1.0))
        step = np.log(np.where(root > 0, tilt, one_way)) * self._known
        self.restore(self.state + step.ravel() / 2)
        total = float(others((), self.factors))
        return float(abs(step).max()), float(net.ravel() @ self.state), total


class EntropyFit:
    """The state is the logarithm of every multiplier, except those that a sweep begins by recomputing."""

    longest_jump = 20.0

    def __init__(
        self, space: Space, prior: Sequence[Factor], targets: Sequence[Target], nets: Sequence[NetTarget]
    ) -> None:
        self._space, self._prior, self._first = space, list(prior), True
        self._constraints: list[_Constraint] = []
        for target in sorted(targets, key=lambda target: (not target.is_exact, -target.lower.size)):
            base = self._take_prior_within(target.axes)
            leads = not self._constraints
            self._constraints.append(_Exact(target, base, leads=leads) if target.is_exact else _Flexible(target, base))
        self._constraints += map(_Net, nets)
        self.weights = np.concatenate([constraint.weights for constraint in self._constraints])

    def _take_prior_within(self, axes: Axes) -> Array | None:
        within = [broadcastable(factor, axes) for factor in self._prior if set(factor.axes) <= set(axes)]
        self._prior = [factor for factor in self._prior if not set(factor.axes) <= set(axes)]
        return reduce(np.multiply, within) if within else None

    def factors(self) -> list[Factor]:
        return self._without(None)

    def _without(self, left_out: _Constraint | None) -> list[Factor]:
        others = (constraint for constraint in self._constraints if constraint is not left_out)
        return [*self._prior, *(factor for constraint in others for factor in constraint.factors)]

    def restore(self, state: Vector) -> None:
        edges = np.cumsum([constraint.weights.size for constraint in self._constraints])
        for constraint, part in zip(self._constraints, np.split(state, edges[:-1]), strict=True):
            constraint.restore(part)

    def sweep(self) -> Sweep:
        changes, terms, total = [], [], 0.0
        for constraint in self._constraints:

            def others(axes: Axes, own: Sequence[Factor], left_out: _Constraint = constraint) -> Array:
                return self._space.sum([*self._without(left_out), *own], axes)

            moved, term, total = constraint.update(others, self._first)
            changes.append(moved)
            terms.append(term)
        self._first = False
        state = np.concatenate([constraint.state for constraint in self._constraints])
        return Sweep(state, float(np.max(changes)), [*terms, -total])
