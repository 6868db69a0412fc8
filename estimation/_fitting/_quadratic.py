"""One sweep for the chi-square objective Σ (x − q)²/q of Deming and Stephan (1940), with no negative cell.

The table is q·max(0, 1 + the sum of a term for each margin). That is no product, so it is held whole.
"""

from collections.abc import Sequence

import numpy as np

from ...schemas._dimensions import Array, Vector, divide
from ._factors import Axes, Factor, Space
from ._iterate import Sweep, refuse_unreachable
from ._targets import NetTarget, Target


class QuadraticFit:
    longest_jump = 1e12

    def __init__(
        self, space: Space, prior: Sequence[Factor], targets: Sequence[Target], nets: Sequence[NetTarget]
    ) -> None:
        self._space = space
        self._targets: list[Target | NetTarget] = [*targets, *nets]
        self._prior = space.product([*prior, *(Factor(np.asarray((t.upper > 0) * 1.0), t.axes) for t in targets)])
        self._masses = [self._sum(self._prior, target.axes) for target in targets]
        for target, mass in zip(targets, self._masses, strict=True):
            if not target.uncertainty:
                refuse_unreachable(target, mass == 0)
        self._masses += [sum(self._ends(self._prior, net), np.array(0.0)) for net in nets]
        self.weights = np.sqrt(np.concatenate([mass.ravel() for mass in self._masses]))
        self.restore(np.zeros(self.weights.size))

    def _sum(self, table: Array, axes: Axes) -> Array:
        return self._space.sum([Factor(table, tuple(range(table.ndim)))], axes)

    def _ends(self, table: Array, net: NetTarget) -> list[Array]:
        return [net.region_last(self._sum(table, net.axes(end)), end) for end in (net.destination, net.origin)]

    def _spread(self, target: Target | NetTarget, term: Array) -> Array:
        if isinstance(target, Target):
            return self._space.spread(Factor(term, target.axes))
        arriving, leaving = (
            self._space.spread(Factor(target.region_in_place(term, end), target.axes(end)))
            for end in (target.destination, target.origin)
        )
        return arriving - leaving

    def _ratio(self) -> Array:
        ratio = np.ones(self._space.shape)
        for target, term in zip(self._targets, self._terms, strict=True):
            ratio += self._spread(target, term)
        return np.maximum(ratio, 0.0, out=ratio)

    def factors(self) -> list[Factor]:
        return [Factor(self._prior * self._ratio(), tuple(range(self._prior.ndim)))]

    def restore(self, state: Vector) -> None:
        parts = np.split(state, np.cumsum([mass.size for mass in self._masses])[:-1])
        self._terms = [part.reshape(mass.shape) for part, mass in zip(parts, self._masses, strict=True)]

    def sweep(self) -> Sweep:
        ratio, change, dual = self._ratio(), 0.0, 0.0
        for index, (target, mass) in enumerate(zip(self._targets, self._masses, strict=True)):
            table, old = self._prior * ratio, self._terms[index]
            if isinstance(target, Target):
                sums = self._sum(table, target.axes)
                without = sums - mass * old
                nearest = np.clip(without, np.where(target.lower > 0, target.lower, -np.inf), target.upper)
                term = divide(nearest - without, mass + target.uncertainty * np.maximum(nearest, 0.0)) * (mass > 0)
                dual += float(np.vdot(nearest, term - target.uncertainty * term**2 / 2))
            else:
                arrivals, departures = self._ends(table, target)
                sums = arrivals + departures
                term = old + divide(np.nan_to_num(target.net - arrivals + departures), 2 * mass)
                dual += float(np.vdot(np.nan_to_num(target.net), term))
            change = max(change, float(divide(abs(term - old) * mass, np.maximum(abs(sums), 1e-3 * mass)).max()))
            ratio += self._spread(target, np.asarray(term - old))
            self._terms[index] = np.asarray(term)
        squares = float(np.vdot(self._prior, ratio**2)) / 2
        return Sweep(np.concatenate([term.ravel() for term in self._terms]), change, [dual, -squares])
