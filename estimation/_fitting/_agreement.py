"""Margins that share a sum must agree on it. This finds where they do not, and brings them together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...schemas._dimensions import Array, Mask, Whole, divide
from ...schemas._errors import Problems, listing
from ._factors import Grouping, Space
from ._targets import NetTarget, Target

_ROUNDS = 500
_AGREED = 1e-13

_MOST_NOISE = 0.01
"""Rounding may explain small cells' differences only while all differences together are under this share."""


@dataclass(frozen=True)
class _Side:
    """One margin's view of the sums that it shares with another: the shared group of each of its labels."""

    target: Target
    shared: dict[int, Whole]

    def sums(self, values: Array) -> Array:
        summed = values.sum(axis=tuple(set(range(values.ndim)) - set(self.shared)))
        for position, index in enumerate(self.shared.values()):
            if (index != np.arange(len(index))).any():
                indicator = Grouping(0, index, int(index.max()) + 1).indicator()
                summed = np.moveaxis(np.tensordot(summed, indicator, (position, 0)), -1, position)
        return np.asarray(summed, dtype=float)

    def known_sums(self) -> Array:
        lower, upper = self.target.lower, self.target.upper
        sums = self.sums(lower)
        return sums if lower is upper else np.where(self.sums((lower != upper) * 1.0) > 0, np.nan, sums)

    def spread(self, shared: Array) -> Array:
        for position, index in enumerate(self.shared.values()):
            shared = shared.take(index, axis=position)
        return np.expand_dims(shared, tuple(sorted(set(range(self.target.lower.ndim)) - set(self.shared))))

    def scale(self, factor: Array) -> None:
        target, factor = self.target, self.spread(factor)
        lower = np.asarray(target.lower * factor)
        target.upper = lower if target.upper is target.lower else np.asarray(target.upper * factor)
        target.lower = lower

    def rounding_noise(self) -> Array:
        """Three standard deviations of the shared sums, if the cells look rounded to a common base."""
        counts = self.target.lower[self.target.lower > 0]
        if counts.size < 8 or (counts % 1).any():
            return np.array(0.0)
        base = min(int(np.gcd.reduce(counts.astype(np.int64))), 100)
        return 3 * 0.4 * base * np.sqrt(self.sums(np.ones_like(self.target.lower)))

    def name(self, cell: tuple[int, ...]) -> str:
        dims = list(self.target.labels)
        parts = [
            f"{dims[position]} {listing(np.asarray(self.target.labels[dims[position]])[index == group], 3)}"
            for (position, index), group in zip(self.shared.items(), cell, strict=True)
        ]
        return f" for {', '.join(parts)}" if parts else ""


def _pairs(space: Space, targets: Sequence[Target]) -> Iterator[tuple[_Side, _Side]]:
    for first, second in combinations(targets, 2):
        sides = _Side(first, {}), _Side(second, {})
        for position, fine in enumerate(space.fine(first.axes)):
            if fine in space.fine(second.axes):
                other = space.fine(second.axes).index(fine)
                groups = _common_groups(space.grouping(first.axes[position]), space.grouping(second.axes[other]))
                sides[0].shared[position], sides[1].shared[other] = groups
        yield sides


def _common_groups(first: Grouping, second: Grouping) -> tuple[Whole, Whole]:
    """The finest groups that are made of whole groups of both."""
    if first.size == second.size and (first.members == second.members).all():
        return np.arange(first.size), np.arange(first.size)
    size = first.size + second.size
    links = coo_array((np.ones(len(first.members)), (first.members, second.members + first.size)), shape=(size, size))
    group = connected_components(links, directed=False)[1].astype(np.int64)
    return group[: first.size], group[first.size :]


def _differ(first: Array, second: Array, share: float) -> Mask:
    return abs(first - second) > share * np.maximum(first, second)


def refuse_conflicts(space: Space, targets: Sequence[Target], rounding: float) -> bool:
    """Refuse margins that differ by more than rounding, and say whether any differ at all."""
    problems, differs = Problems(), False
    for sides in _pairs(space, targets):
        first, second = (side.known_sums() for side in sides)
        differs |= bool(_differ(first, second, _AGREED).any())
        wrong, gap = _differ(first, second, max(rounding, _AGREED)), abs(first - second)
        if rounding and wrong.any() and np.nansum(gap) <= _MOST_NOISE * np.nansum(first):
            wrong &= gap > np.hypot(*(side.rounding_noise() for side in sides))
        if wrong.any():
            cell = tuple(map(int, np.unravel_index(np.argmax(np.where(wrong, gap, 0)), gap.shape)))
            problems.add(
                f"{sides[0].target.name} sums to {first[cell]:,.10g}{sides[0].name(cell)}, but {sides[1].target.name} "
                f"to {second[cell]:,.10g}." + f" {wrong.sum() - 1:,} more sums differ." * bool(wrong.sum() > 1) + "\n"
                "That is more than rounding. Correct one of them. A study, or a Margin, can give the less reliable "
                "an uncertainty."
            )
    problems.raise_any()
    return differs


def release_zeros(space: Space, targets: Sequence[Target], uncertainties: Sequence[float]) -> None:
    """Make unknown the zeros that a margin at least as reliable contradicts. No scaling could raise them."""
    doubt = {id(target): uncertainty for target, uncertainty in zip(targets, uncertainties, strict=True)}
    for pair in _pairs(space, targets):
        for side, other in (pair, pair[::-1]):
            contradicted = (side.known_sums() == 0) & (other.known_sums() > 0)
            if contradicted.any() and doubt[id(side.target)] >= doubt[id(other.target)]:
                side.target.upper = np.where(side.spread(contradicted * 1.0) > 0, np.inf, side.target.upper)


def bring_to_agree(space: Space, targets: Sequence[Target], uncertainties: Sequence[float]) -> None:
    """Scale each pair of margins to the weighted geometric mean of their shared sums, until all agree.

    A margin of uncertainty 0 stays as it is, unless the other's is 0 too.
    """
    doubt = {id(target): uncertainty for target, uncertainty in zip(targets, uncertainties, strict=True)}
    pairs = list(_pairs(space, targets))
    for _ in range(_ROUNDS):
        agreed = True
        for sides in pairs:
            first, second = (side.known_sums() for side in sides)
            if (differ := _differ(first, second, _AGREED)).any():
                doubts = [doubt[id(side.target)] for side in sides]
                weight = doubts[0] / sum(doubts) if sum(doubts) else 0.5
                mean = np.where(first * second > 0, first ** (1 - weight) * second**weight, 0.0)
                for side, sums in zip(sides, (first, second), strict=True):
                    side.scale(np.where(differ, divide(mean, sums), 1.0))
                agreed = False
        if agreed:
            return


def balance_net(target: NetTarget, rounding: float) -> None:
    """Make net migration sum to zero over the regions, as it must, if only rounding keeps it from that."""
    total, size = target.net.sum(axis=-1, keepdims=True), abs(target.net).sum(axis=-1, keepdims=True)
    problems = Problems()
    if (wrong := abs(total) > max(rounding, _AGREED) * size).any():
        problems.add(
            f"{target.name} sums to {total[wrong][0]:,.10g} over "
            f"{target.name_cells(np.broadcast_to(wrong, target.net.shape))}.\n"
            "Every arrival is another region's departure, so it must sum to 0. Correct it, or make one region NaN."
        )
    problems.raise_any()
    target.net = target.net - abs(target.net) * np.nan_to_num(divide(total, size))
