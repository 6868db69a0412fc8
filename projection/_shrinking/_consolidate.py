"""Aggregation: fewer regions, ages or sexes, whose rates are weighted means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ...schemas._dimensions import Array, text_labels
from .._operator import CELL, GrowthOperator
from ._groups import Blocks, Groups, Scheme, region_groups, scheme_of
from ._parts import Part, whole

_PERFECT = 1e-12
"""The largest gap that rounding can explain."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Consolidation:
    """A consolidated model, and the test for perfect aggregation.

    Attributes:
        operator: The smaller operator, Ĝ = D·G·C, where C sums cells into groups and D holds their shares.
        population: The stock, summed into the groups.
        gap: For each original cell, Σ|G·C − C·Ĝ| over its row: how many people are put in the wrong group in a step,
            for each one in the cell, when its group's rates replace its own.
    """

    operator: GrowthOperator
    population: xr.DataArray = field(repr=False)
    gap: xr.DataArray = field(repr=False)

    @property
    def perfect(self) -> bool:
        """Whether G·C = C·Ĝ, so that every projection of every population sums to the consolidated one."""
        return bool(self.gap.max() <= _PERFECT)


def consolidate(
    operator: GrowthOperator,
    population: xr.DataArray,
    *,
    regions: Blocks | None = None,
    ages: Sequence[int] | None = None,
    sexes: bool = False,
) -> Consolidation:
    """Merge regions, ages or sexes, weighting their rates by ``population`` (Rogers 1975, section 2).

    The first step from that population is exact. With one age group, this is the components-of-change model.

    Args:
        regions: The regions of each group, by its name. Every region is in one.
        ages: The lower bounds of the wider age groups.
        sexes: Whether to merge the sexes.
    """
    full = whole(operator, population)
    groups = None if regions is None else region_groups(operator.regions, regions, "regions")
    scheme = scheme_of(operator, groups, ages, sexes)
    small = consolidated(full, scheme)
    gap = operator._label(_gap(full, scheme))
    absent = [dim for dim in CELL if dim not in population.dims]
    return Consolidation(
        operator=small.operator,
        population=small.population.squeeze(absent, drop=True),
        gap=gap.squeeze(absent, drop=True),
    )


def consolidated(full: Part, scheme: Scheme) -> Part:
    weights, operator = scheme.weights(full.stock), full.operator
    rows = _rows(full, scheme)
    arrays = {name: scheme.sum(weights[..., None] * rows[name]) for name in rows if name != "fertility"}
    births = weights[operator._mothers, ..., None] * rows["fertility"]
    return full.derive(
        scheme.sum(full.stock),
        {dim: groups.labels for dim, groups in zip(CELL, scheme, strict=True)},
        **arrays,
        fertility=scheme.sum(births),
        immigrants=scheme.sum(operator.immigrants.values),
        emigration=scheme.sum(weights * operator.emigration.values),
    )


def _rows(full: Part, scheme: Scheme) -> dict[str, Array]:
    """G·C: the blocks with their destinations summed, and survivors who do not leave their age group as staying."""
    rows = {name: scheme.region.sum(values, 3) for name, values, _ in full.streams()}
    group = scheme.age.of
    staying, last = rows.pop("staying", 0.0), (group == group[-1])[:, None, None]
    inside = np.append(group[1:] == group[:-1], True)[:, None, None]
    same, onward = staying + rows["survival"] * inside, rows["survival"] * ~inside
    rows["survival"] = np.where(last, same, onward)
    if (same * ~last).any() or (np.diff(scheme.age.labels) != full.operator.step).any():
        rows["staying"] = same * ~last
    return rows


def _gap(full: Part, scheme: Scheme) -> Array:
    weights, rows, mothers = scheme.weights(full.stock), _rows(full, scheme), full.operator._mothers
    children = scheme.sex.sum(rows.pop("fertility"), 0)
    for sex, born in enumerate(children):
        rows[f"born {sex}"] = np.zeros_like(rows["survival"])
        rows[f"born {sex}"][mothers] = born
    # In the first age group, a mother and the children of her own sex end in the same column of G·C.
    own, young = rows[f"born {scheme.sex.of[mothers]}"], scheme.age.of == 0
    rows.setdefault("staying", np.zeros_like(own))
    rows["survival" if young.all() else "staying"][:, young] += own[:, young]
    own[:, young] = 0
    gaps = (abs(row - scheme.spread(scheme.sum(weights[..., None] * row))).sum(axis=3) for row in rows.values())
    return sum(gaps, np.zeros_like(weights))


def with_the_rest(full: Part, blocks: Groups) -> Iterator[Part]:
    """For each block, its regions followed by one that consolidates all the others.

    This equals :func:`consolidated` block by block, but reads the operator a fixed number of times in all.
    """
    operator, regions = full.operator, full.operator._labels["region"]
    totals = {name: values.sum(axis=3) for name, values, _ in full.streams()}
    rest = "rest"
    while rest in regions:
        rest += "'"
    for own in blocks.members():
        if len(own) == len(regions):
            yield full
            continue
        outside = ~np.isin(np.arange(len(regions)), own)
        groups = Groups(text_labels([*regions[own], rest]), np.where(outside, len(own), np.cumsum(~outside) - 1))
        scheme = scheme_of(operator, groups)
        weights, arrays = scheme.weights(full.stock), {}
        for name, values, _ in full.streams():
            inward = values[..., own]
            # The difference is negative only by rounding.
            outward = (totals[name] - inward.sum(axis=3)).clip(min=0.0)
            shares = weights[operator._mothers] if name == "fertility" else weights
            arrays[name] = groups.sum(shares[..., None] * np.concatenate([inward, outward[..., None]], axis=3), 2)
        yield full.derive(
            scheme.sum(full.stock),
            {"region": groups.labels},
            **arrays,
            immigrants=scheme.sum(operator.immigrants.values),
            emigration=scheme.sum(weights * operator.emigration.values),
        )
