"""Groups of regions, ages or sexes, and sums over them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...schemas import InputError
from ...schemas._dimensions import Array, Whole, divide, text_labels
from ...schemas._errors import Problems, did_you_mean, listing, quoted
from ...schemas._notices import note
from .._operator import GrowthOperator

Blocks: TypeAlias = Mapping[str, Sequence[str]]


class Groups(NamedTuple):
    """The labels of some groups, none of them empty, and the position among them of each member's group."""

    labels: Any
    of: Whole

    def sum(self, values: Array, axis: int) -> Array:
        if np.array_equal(self.of, np.arange(len(self.of))):
            return values
        member = 1.0 * (self.of[:, None] == np.arange(len(self.labels)))
        return np.moveaxis(np.tensordot(values, member, (axis, 0)), -1, axis)

    def members(self) -> list[Whole]:
        return [np.flatnonzero(self.of == group) for group in range(len(self.labels))]


class Scheme(NamedTuple):
    """The groups along each axis of a stock."""

    sex: Groups
    age: Groups
    region: Groups

    def sum(self, values: Array) -> Array:
        """The sums over the first three axes."""
        return self.sex.sum(self.age.sum(self.region.sum(values, 2), 1), 0)

    def spread(self, values: Array) -> Array:
        """For each cell, the value of its group."""
        return values[np.ix_(self.sex.of, self.age.of, self.region.of)]

    def weights(self, stock: Array) -> Array:
        """Each cell's share of its group. In an empty group, cells count as their regions' totals do, or equally."""
        if (empty := self.sum(stock) == 0).any():
            if (self.sum(np.ones_like(stock))[empty] > 1).any():
                note("Some consolidated groups hold nobody, so their rates are weighted by their regions' populations.")
            for fallback in (stock.sum(axis=(0, 1)), 1.0):
                stock = np.where(self.spread(self.sum(stock)) > 0, stock, fallback)
        return divide(stock, self.spread(self.sum(stock)))


def scheme_of(
    operator: GrowthOperator, regions: Groups | None = None, ages: ArrayLike | None = None, sexes: bool = False
) -> Scheme:
    """The scheme that merges what is given, and keeps the rest apart."""
    labels = operator._labels
    both = Groups(text_labels(["total"]), np.zeros(len(labels["sex"]), int))
    return Scheme(
        both if sexes and len(labels["sex"]) > 1 else apart(labels["sex"]),
        apart(labels["age"]) if ages is None else _age_groups(labels["age"], np.atleast_1d(ages)),
        apart(labels["region"]) if regions is None else regions,
    )


def apart(labels: Any) -> Groups:
    return Groups(labels, np.arange(len(labels)))


def _age_groups(ages: Whole, bounds: Whole) -> Groups:
    if not (len(bounds) and np.isin(bounds, ages).all() and bounds[0] == ages[0] and (np.diff(bounds) > 0).all()):
        raise InputError(
            f"ages: cannot be [{listing(bounds, 9)}]. Give lower bounds that rise from {ages[0]}, "
            f"each one of the model's: {listing(ages)}."
        )
    return Groups(bounds.astype(int), np.searchsorted(bounds, ages, "right") - 1)


def region_groups(regions: Sequence[str], blocks: Blocks, name: str = "blocks") -> Groups:
    """A caller's blocks, which must hold every region once."""
    if not isinstance(blocks, Mapping) or not all(
        isinstance(label, str) and not isinstance(members, str) and np.ndim(members) == 1 and len(members)
        for label, members in blocks.items()
    ):
        raise InputError(f'{name}: give each a name and a list of regions, such as {{"North": ["A", "B"]}}.')
    problems, known = Problems(), set(regions)
    counts = Counter(region for members in blocks.values() for region in members)
    unknown = [str(region) for region in counts if region not in known]
    faults = (f'{name}: there is no region "{region}".{did_you_mean(region, regions)}' for region in unknown)
    problems.add_capped(name, faults, len(unknown))
    if repeated := [region for region, count in counts.items() if count > 1]:
        problems.add(f"{name}: has {quoted(repeated)} more than once. Put each region in one group.")
    if missing := [region for region in regions if region not in counts]:
        problems.add(f"{name}: lacks {quoted(missing)}. Put each region in one group, which may be its own.")
    problems.raise_any()
    position = {region: index for index, members in enumerate(blocks.values()) for region in members}
    return Groups(text_labels(list(blocks)), np.array([position[region] for region in regions]))
