"""From labelled margins and priors to arrays on common axes. Labels are matched exactly."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import ORDER, PAIR, Array, Whole, match_labels, name_cells
from ...schemas._errors import listing, quoted
from ._factors import Factor, Space
from ._targets import Margin, NetMigration, NetTarget, Target


@dataclass(frozen=True)
class Layout:
    """The labels of the fitted table, in the order of its axes."""

    labels: dict[str, "pd.Index[Any]"]
    space: Space

    def axis(self, dim: Hashable) -> int:
        return list(self.labels).index(str(dim))

    def factor(self, prior: xr.DataArray, name: str) -> Factor:
        """A prior on broad ages is spread evenly over the years of each."""
        cube, axes = self._on_axes(prior, {}, name)
        values = np.asarray(cube.values, dtype=float, order="C")
        if "age" in cube.dims and (axis := axes[cube.get_axis_num("age")]) in self.space.groupings:
            ages, index = self.labels["age"].to_numpy(), self.space.groupings[axis].members
            if index.max() == cube.sizes["age"]:
                raise InputError(f"{name}: has no group for the age {listing(ages[index == index.max()])}.")
            widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
            shares = xr.DataArray(widths / np.bincount(index, widths)[index], dims="age")
            values = np.asarray((cube.drop_vars("age").isel(age=index) * shares).values, order="C")
        return Factor(values, self.space.fine(axes))

    def target(self, margin: Margin, name: str) -> Target:
        cube, axes = self._on_axes(margin.count, margin.groups, name)
        lower = upper = np.asarray(cube.values, dtype=float, order="C")
        labels: dict[str, Any] = {str(dim): cube[dim].values for dim in cube.dims}
        if np.isnan(lower.sum()):
            lower, upper = (np.where(np.isnan(lower), _like(bound, cube, name), lower) for bound in margin.bounds)
            if (wrong := ~((lower >= 0) & (lower <= upper) & np.isfinite(lower))).any():
                raise InputError(f"{name}: its bounds are not 0 ≤ least ≤ most at {name_cells(cube.copy(data=wrong))}.")
        if lower.shape != self.space.sizes(axes):
            # The table's labels that lie in none of the margin's groups make one more, which is unknown.
            room = [(0, size - had) for size, had in zip(self.space.sizes(axes), lower.shape, strict=True)]
            lower, upper = np.pad(lower, room), np.pad(upper, room, constant_values=np.inf)
            labels = {
                dim: [*had, *["other"] * more] for (dim, had), (_, more) in zip(labels.items(), room, strict=True)
            }
        return Target(name, axes, lower, upper, margin.uncertainty, labels)

    def net_target(self, margin: NetMigration, name: str) -> NetTarget:
        if not set(PAIR) <= set(self.labels) or not self.labels["origin"].equals(self.labels["destination"]):
            raise InputError(f"{name}: net migration needs a table whose origins and destinations are the same.")
        cube = match_labels(margin.count, {"region": self.labels["origin"]}, name)
        cube, axes = self._on_axes(cube.rename(region="origin"), {}, name)
        if cube.shape != self.space.sizes(axes):
            raise InputError(f"{name}: its ages do not cover those of the table. Add the others as NaN.")
        cube = cube.rename(origin="region").transpose(..., "region")
        others = tuple(axis for axis in axes if axis != self.axis("origin"))
        labels = {str(dim): cube[dim].values for dim in cube.dims}
        net = np.array(cube.values, dtype=float)
        return NetTarget(
            name, others, self.axis("origin"), self.axis("destination"), net, labels, self.space.fine(others)
        )

    def cells(self, cube: xr.DataArray, name: str) -> Array:
        """A cube with every dimension of the table, in the table's order."""
        if set(cube.dims) != set(self.labels):
            raise InputError(
                f"{name}: needs the dimensions {listing(self.labels, 9)}, but has {listing(cube.dims, 9)}."
            )
        return np.asarray(match_labels(cube, self.labels, name).transpose(*self.labels).values, dtype=float)

    def _on_axes(
        self, cube: xr.DataArray, groups: Mapping[str, Mapping[Any, Hashable]], name: str
    ) -> tuple[xr.DataArray, tuple[int, ...]]:
        cube, axes = cube.transpose(*(dim for dim in self.labels if dim in cube.dims)), []
        for dim in map(str, cube.dims):
            if dim in groups:
                index = self._stated_groups(cube, dim, groups[dim], name)
            elif dim == "age":
                cube = cube if cube.indexes["age"].is_monotonic_increasing else cube.sortby("age")
                index = self._age_groups(cube, name)
            else:
                cube, index = match_labels(cube, {dim: self.labels[dim]}, name), np.arange(len(self.labels[dim]))
            axes.append(self.space.axis_for(self.axis(dim), index, max(cube.sizes[dim], int(index.max()) + 1)))
        return cube, tuple(axes)

    def _stated_groups(self, cube: xr.DataArray, dim: str, groups: Mapping[Any, Hashable], name: str) -> Whole:
        if lacking := [label for label in self.labels[dim] if label not in groups]:
            raise InputError(f"{name}: its groups of {dim} leave out {quoted(lacking)}. Give every label a group.")
        members = [groups[label] for label in self.labels[dim]]
        if stray := set(members) ^ set(cube.indexes[dim]):
            raise InputError(f"{name}: {quoted(sorted(map(str, stray)))} must be both a group of {dim} and a label.")
        return np.asarray(cube.indexes[dim].get_indexer(pd.Index(members)), dtype=np.int64)

    def _age_groups(self, cube: xr.DataArray, name: str) -> Whole:
        ages, starts = self.labels["age"].to_numpy(), cube["age"].values
        index = np.searchsorted(starts, ages, side="right") - 1
        ends = cube["age_end"].values if "age_end" in cube.coords else np.full(len(starts), np.inf)
        return np.where((index < 0) | (ages >= ends[index]), len(starts), index)


def _like(bound: xr.DataArray | float, cube: xr.DataArray, name: str) -> Array | float:
    if not isinstance(bound, xr.DataArray):
        return bound
    matched = match_labels(bound, {str(dim): cube[dim].values for dim in cube.dims}, f"the bounds of {name}")
    return matched.broadcast_like(cube).transpose(*cube.dims).values


def make_layout(priors: Sequence[xr.DataArray], margins: Sequence[Margin | NetMigration]) -> Layout:
    """Each dimension takes its labels from the first cube that has it, and age takes the bounds of all."""
    labels: dict[str, pd.Index[Any]] = {}
    ages: set[int] = set()
    ends: set[float] = set()
    stated = [(prior, dict[str, Any]()) for prior in priors]
    stated += [(margin.count, dict(margin.groups)) for margin in margins if isinstance(margin, Margin)]
    stated += [(margin.count.isel(region=0, drop=True), {}) for margin in margins if isinstance(margin, NetMigration)]
    for cube, groups in stated:
        for dim in map(str, cube.dims):
            labels.setdefault(dim, pd.Index(list(groups[dim])) if dim in groups else cube.indexes[dim])
        if "age" in cube.dims:
            ages |= set(groups.get("age", cube.indexes["age"]))
            ends |= set(cube["age_end"].values) if "age_end" in cube.coords and "age" not in groups else {np.inf}
    if any(isinstance(margin, NetMigration) for margin in margins) and len(given := set(PAIR) & set(labels)) == 1:
        labels |= dict.fromkeys(PAIR, labels[given.pop()])
    if ages:
        labels["age"] = pd.Index(sorted(ages | {int(end) for end in ends if end < max(ends)}))
    if set(PAIR) <= set(labels) and set(labels["origin"]) == set(labels["destination"]):
        labels["destination"] = labels["origin"].rename("destination")

    # A full prior keeps its own order, which spares a copy.
    full = [prior.dims for prior in priors if len(prior.dims) == len(labels)]
    order = full[0] if full else sorted(labels, key=lambda dim: ORDER.index(dim) if dim in ORDER else 0.5)
    labels = {str(dim): labels[str(dim)].rename(dim) for dim in order}
    return Layout(labels, Space(tuple(map(len, labels.values()))))
