"""A table held as a product of smaller arrays, and its sums, which never need the table itself.

Axes are numbers. The first few are the table's own. A coarser grouping of one of those is an axis too, so a
margin on broad ages stays as small as it was published.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations
from string import ascii_letters
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...schemas._dimensions import Array, Whole

Axes: TypeAlias = tuple[int, ...]

_CACHE = 2**15
_SCRATCH = 2 * 10**7
"""Cells that an intermediate product may take, unless a factor is itself larger."""


class Factor(NamedTuple):
    values: Array
    axes: Axes


class Grouping(NamedTuple):
    """The group of each label of the table's axis ``fine``."""

    fine: int
    members: Whole
    size: int

    def indicator(self) -> Array:
        return np.where(self.members[:, None] == np.arange(self.size), 1.0, 0.0)


@dataclass
class Space:
    """The table's shape, and the groupings of its axes. Axes always stand in the order of their fine axes."""

    shape: tuple[int, ...]
    groupings: dict[int, Grouping] = field(default_factory=dict)

    def axis_for(self, fine: int, index: Whole, size: int) -> int:
        """The axis of a grouping. One that groups nothing is the fine axis itself."""
        if size == self.shape[fine] and (index == np.arange(size)).all():
            return fine
        for axis, grouping in self.groupings.items():
            if (grouping.fine, grouping.size) == (fine, size) and (grouping.members == index).all():
                return axis
        axis = len(self.shape) + len(self.groupings)
        self.groupings[axis] = Grouping(fine, index, size)
        return axis

    def grouping(self, axis: int) -> Grouping:
        return self.groupings.get(axis) or Grouping(axis, np.arange(self.shape[axis]), self.shape[axis])

    def fine(self, axes: Iterable[int]) -> Axes:
        return tuple(self.groupings[axis].fine if axis in self.groupings else axis for axis in axes)

    def sizes(self, axes: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.groupings[axis].size if axis in self.groupings else self.shape[axis] for axis in axes)

    def ungrouped(self, factor: Factor) -> Factor:
        values = factor.values
        for position, axis in enumerate(factor.axes):
            if axis in self.groupings:
                values = values.take(self.groupings[axis].members, axis=position)
        return Factor(values, self.fine(factor.axes))

    def spread(self, factor: Factor) -> Array:
        """A factor in a shape that broadcasts against the table."""
        return broadcastable(self.ungrouped(factor), tuple(range(len(self.shape))))

    def is_factored(self, factors: Iterable[Factor]) -> bool:
        return all(factor.axes != tuple(range(len(self.shape))) for factor in factors)

    def product(self, factors: Sequence[Factor]) -> Array:
        """The table itself."""
        fine = [self.ungrouped(factor) for factor in factors]
        dense = [factor for factor in fine if len(factor.axes) == len(self.shape)]
        small = _absorbed([factor for factor in fine if len(factor.axes) < len(self.shape)])
        parts = [*map(self.spread, dense + small), *[np.ones(())] * (2 - len(dense + small))]
        first, second, *rest = (np.broadcast_to(part, self.shape) for part in parts)
        table = np.empty(self.shape)
        for block in _blocks(self.shape):
            np.multiply(first[block], second[block], out=table[block])
            for part in rest:
                table[block] *= part[block]
        return table

    def sum(self, factors: Sequence[Factor], keep: Axes) -> Array:
        """The product of ``factors``, summed over all axes but ``keep``, as a new array."""
        inside = [factor for factor in factors if set(factor.axes) <= set(keep)]
        outside = [factor for factor in factors if not set(factor.axes) <= set(keep)]
        summed = self._sum_factored(outside, keep) if self.is_factored(outside) else self._sum_dense(outside, keep)
        if summed.shape != self.sizes(keep) or any(np.may_share_memory(summed, factor.values) for factor in factors):
            summed = np.broadcast_to(summed, self.sizes(keep)).copy()
        for factor in inside:
            summed *= broadcastable(factor, keep)
        return summed

    def _sum_factored(self, factors: list[Factor], keep: Axes) -> Array:
        """Three faces of a cube take one matrix product."""
        used = {*keep, *(axis for factor in factors for axis in factor.axes)}
        links = [
            Factor(group.indicator(), (group.fine, axis)) for axis, group in self.groupings.items() if axis in used
        ]
        operands = [*_absorbed(factors), *links]
        if len(self.shape) == 3 and (product := _matrix_product(operands, keep)) is not None:
            return product
        present = {axis for factor in operands for axis in factor.axes}
        repeats = math.prod(size for axis, size in enumerate(self.shape) if axis not in present and axis not in keep)
        if not operands:
            return np.array(float(repeats))
        kept = tuple(axis for axis in keep if axis in present)
        formula = _formula(operands, kept)
        path = _path(formula, tuple(factor.values.shape for factor in operands))
        summed = np.asarray(np.einsum(formula, *(factor.values for factor in operands), optimize=path), order="C")
        return broadcastable(Factor(summed if repeats == 1 else np.asarray(summed * repeats), kept), keep)

    def _sum_dense(self, factors: list[Factor], keep: Axes) -> Array:
        """One pass over the full array, which is read and never rescaled. NumPy is quick for three operands."""
        dense, *small = sorted(map(self.ungrouped, factors), key=lambda factor: -len(factor.axes))
        small = _absorbed(small)
        while len(small) > 2:
            first, second = min(
                combinations(range(len(small)), 2),
                key=lambda pair: math.prod(self.sizes({*small[pair[0]].axes, *small[pair[1]].axes})),
            )
            small.append(_multiplied(small.pop(second), small.pop(first)))
        operands = [dense, *small]
        summed = np.asarray(np.einsum(_formula(operands, self.fine(keep)), *(factor.values for factor in operands)))
        for position, axis in enumerate(keep):
            if axis in self.groupings:
                summed = np.moveaxis(
                    np.tensordot(summed, self.groupings[axis].indicator(), (position, 0)), -1, position
                )
        return np.asarray(summed, order="C")


def _blocks(shape: tuple[int, ...]) -> list[tuple[slice | EllipsisType, ...]]:
    """Slices of the first axis that are small enough to stay in the processor's cache."""
    rows = max(1, _CACHE // math.prod(shape[1:]))
    return [(slice(first, first + rows), ...) for first in range(0, shape[0], rows)] if shape else [(...,)]


def broadcastable(factor: Factor, axes: Axes) -> Array:
    values: Array = factor.values[(*(slice(None) if axis in factor.axes else None for axis in axes), ...)]
    return values


def _matrix_product(operands: Sequence[Factor], keep: Axes) -> Array | None:
    """The commonest sum, of two faces of a cube to the third, without the planning and the copy of einsum."""
    if len(keep) != 2 or [len(factor.axes) for factor in operands] != [2, 2]:
        return None
    left, right = operands if keep[0] in operands[0].axes else operands[::-1]
    if len(inner := set(left.axes) & set(right.axes)) != 1 or set(left.axes) ^ set(right.axes) != set(keep):
        return None
    return (left.values.T if left.axes[0] in inner else left.values) @ (
        right.values if right.axes[0] in inner else right.values.T
    )


def _multiplied(first: Factor, second: Factor) -> Factor:
    axes = tuple(sorted({*first.axes, *second.axes}))
    return Factor(broadcastable(first, axes) * broadcastable(second, axes), axes)


def _absorbed(factors: list[Factor]) -> list[Factor]:
    """Fewer factors with the same product: each goes into the smallest one that has all of its axes."""
    left, kept = sorted(factors, key=lambda factor: (len(factor.axes), factor.values.size)), []
    while left:
        factor = left.pop(0)
        for position, host in enumerate(left):
            if set(factor.axes) <= set(host.axes):
                left[position] = Factor(host.values * broadcastable(factor, host.axes), host.axes)
                break
        else:
            kept.append(factor)
    return kept


def _formula(operands: Sequence[Factor], keep: Axes) -> str:
    *inputs, output = ("".join(ascii_letters[axis] for axis in axes) for axes in (*(f.axes for f in operands), keep))
    return f"{','.join(inputs)}->{output}"


@lru_cache(maxsize=256)
def _path(formula: str, shapes: tuple[tuple[int, ...], ...]) -> list[Any]:
    limit = max(_SCRATCH, *(2 * math.prod(shape) for shape in shapes))
    return np.einsum_path(formula, *(np.broadcast_to(0.0, shape) for shape in shapes), optimize=("greedy", limit))[0]
