"""From the transitions of an interval back to the annual rates or one-year probabilities that give them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...schemas._dimensions import Array, Vector, Whole, divide
from .._anderson import Anderson
from ._ages import Groups, fill_empty_ages, interpolation
from ._forward import MOVES, Model, off_diagonal, paths, steady_paths, within_rows
from ._markov import logarithm

_ROUNDS = 300
_EXACT = 1e-13

_BANDS = (15, 15, 15, 1000, 1000, 1000)
"""The widths of the bands of age in each round of scaling. The last rounds take all ages together."""

_ROUGHER = 1.5
"""An exact inverse over age that is this much rougher than the smooth one is made of noise."""


@dataclass(frozen=True)
class Link:
    """A model between a base, of moves or one-year transitions, and the transitions of ``interval`` years."""

    model: Model
    base_interval: int
    interval: int

    def forward(self, base: Array, groups: Groups | None) -> Array:
        """``base`` is by single age, or without ``groups`` a stack of matrices that each hold for the whole time."""
        if groups is None:
            return self._along(base, steady_paths(len(base), self.base_interval, self.interval))
        return groups.mean(self._along(base, paths(groups.ages, len(base) - 1, self.base_interval, self.interval)))

    def _along(self, base: Array, path: Whole) -> Array:
        return self.model.forward(base, path, self.base_interval, self.interval)

    def invert_steady(self, leaving: Array) -> Array:
        first = leaving / self.interval
        if self.model.method == "markov":
            rates = (
                np.array([np.maximum(off_diagonal(logarithm(matrix)[0]), 0.0) for matrix in leaving]) / self.interval
            )
            first = rates if self.base_interval == MOVES else Link(self.model, MOVES, 1).forward(rates, None)
        return np.concatenate(
            [self._solve(lambda base: self.forward(base, None), leaving[[i]], first[[i]]) for i in range(len(first))]
        )

    def invert(self, leaving: Array, people: Array, groups: Groups, shape: Vector | None = None) -> Array:
        """The base by single age. Averaging over a cohort's years loses detail, so it is smooth as a rule.

        Only a table that includes those born in its interval determines the base, one age after another. That
        exact inverse is taken where it exists and is not noise. ``shape`` is a schedule for the smooth one to bend.
        """
        counted = np.flatnonzero(people.any(axis=1))
        if not counted.size:
            return np.zeros((groups.oldest + 1, *leaving.shape[1:]))
        leaving = fill_empty_ages(leaving, people)
        smooth = self._smooth(leaving[counted], people[counted], groups.take(counted), groups.oldest, shape)
        exact = self._exact(leaving, groups) if shape is None and groups.starts[0] == 0 and counted[0] == 0 else None
        if exact is None:
            return smooth
        roughness = [abs(np.diff(groups.mean(base[groups.ages]), axis=0)).sum() for base in (exact, smooth)]
        return exact if roughness[0] <= _ROUGHER * roughness[1] + 1e-9 else smooth

    def _smooth(self, leaving: Array, people: Array, groups: Groups, oldest: int, shape: Vector | None) -> Array:
        groups, leaving, people = groups.merged(self.interval, leaving, people)
        path = paths(groups.ages, oldest, self.base_interval, self.interval)
        lived, ages = (
            groups.mean(values.sum(axis=1)[:, None, None] * 1.0).ravel() for values in (path >= 0, np.maximum(path, 0))
        )
        weights = interpolation(ages / lived, oldest)
        if shape is not None:
            weights = weights * (shape[np.minimum(np.arange(oldest + 1), len(shape) - 1)] / shape.mean())[:, None]
        if self.base_interval != MOVES:
            weights[0] /= 2  # A one-year cohort aged 0 has had half a year.

        def base(levels: Array) -> Array:
            single = np.tensordot(weights, levels, 1)
            return single if self.base_interval == MOVES else within_rows(single)

        exposure = groups.mean(np.append(weights.sum(axis=1), 0.0)[path].mean(axis=1)[:, None, None]) * self.interval
        leaving = fill_empty_ages(leaving, people)
        # No rate empties a cell, and where everybody left there were but few.
        total = leaving.sum(axis=2)
        leaving = leaving * np.where(total < 1 - 1e-9, 1.0, np.maximum(people / (people + 1), 0.5))[:, :, None]

        def implied(levels: Array) -> Array:
            return self.forward(base(levels), groups)

        levels = self._solve(implied, leaving, leaving / exposure, 1e-13 if shape is None else 1e-7)
        return base(_keep_totals(levels, implied, leaving, people, groups.starts))

    def _exact(self, leaving: Array, groups: Groups) -> Array | None:
        base = np.zeros_like(leaving)
        for index in range(len(base)):

            def forward(matrix: Array, index: int = index) -> Array:
                base[index:] = matrix
                return self.forward(groups.spread(base), groups.take([index]))

            wanted = leaving[[index]]
            if abs(forward(self._solve(forward, wanted, wanted / self.interval)) - wanted).max() > 1e-10:
                return None
        return groups.spread(base)

    def _solve(
        self, forward: Callable[[Array], Array], wanted: Array, first: Array, tolerance: float = _EXACT
    ) -> Array:
        """Adjust each cell by its own miss until all match, or those that do not are zero already."""
        shape, bump = wanted.shape, 1e-6 * off_diagonal(np.ones_like(wanted)) / wanted.shape[-1]
        # How far the transitions of each age respond to their base, when migration is rare.
        response = (forward(bump) - forward(0 * bump)).sum(axis=(1, 2), keepdims=True)
        gain = np.minimum(divide(bump.sum(axis=(1, 2), keepdims=True), np.maximum(response, 0.0), 1.0), 1e3)

        def allowed(base: Array) -> Array:
            return np.clip(base, 0.0, 50.0) if self.base_interval == MOVES else within_rows(base)

        anderson, point = Anderson(wanted.size, depth=20), allowed(first)
        best, least = point, np.inf
        for _ in range(_ROUNDS):
            image = allowed(point + gain * (wanted - forward(point)))
            size = float(abs(image - point).max(initial=0.0))
            if size < least:
                best, least = point, size
            if size < tolerance:
                break
            if size > 3 * least:
                anderson.reset()
            jump = anderson.jump(image.ravel(), (image - point).ravel())
            point = image if jump is None else allowed(image + jump.reshape(shape))
        return best


def _keep_totals(levels: Array, implied: Callable[[Array], Array], wanted: Array, people: Array, ages: Whole) -> Array:
    """Scale each stream to its migrants, in wide bands of age and then in all.

    Noisy counts ask for negative rates between their peaks. Held at zero, those would give too many migrants.
    """
    for width in _BANDS:
        firsts = np.flatnonzero(np.diff(ages // width, prepend=-1))
        found, given = (np.add.reduceat(shares * people[:, :, None], firsts) for shares in (implied(levels), wanted))
        if np.allclose(found, given, rtol=1e-6, atol=0.0):
            break
        levels = levels * np.repeat(divide(given, found, 1.0).clip(max=2.0), np.diff(firsts, append=len(ages)), axis=0)
    return levels
