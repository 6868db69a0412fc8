"""A fitted table, which is formed only when it is asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Array
from ...schemas._errors import listing
from ._factors import Factor, Space
from ._fixed import FixedCells
from ._layout import Layout
from ._targets import Target


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A table that meets its margins. A fit that does not is an error, and is never returned.

    Attributes:
        sweeps: How many times each margin was fitted.
        error: The largest relative miss of any cell of a hard margin.
        factored: Whether the table is held as a product of smaller arrays. :meth:`margin` and :meth:`select`
            then work on one that would not fit in memory.
        margins: For each margin, the total that was ``given`` and the one ``fitted`` in its known cells, the
            sum of the changes that were put down to ``rounding``, and its relative ``error``.
    """

    sweeps: int
    error: float
    factored: bool
    margins: pd.DataFrame = field(repr=False)
    _layout: Layout = field(repr=False)
    _factors: Sequence[Factor] = field(repr=False)
    _fixed: FixedCells = field(repr=False)
    _cell_bounds: Sequence[Target] = field(repr=False)
    _kind: dict[Hashable, object] = field(repr=False)

    @cached_property
    def table(self) -> xr.DataArray:
        """The whole table."""
        table = self._layout.space.product(self._factors)
        for bounds in self._cell_bounds:
            np.clip(table, bounds.lower, bounds.upper, out=table)
        if self._fixed.values.size:
            table[self._fixed.positions] = self._fixed.values
        return self._labelled(table, list(self._layout.labels))

    def margin(self, *dims: str) -> xr.DataArray:
        """The table summed over every dimension but ``dims``."""
        axes, space = tuple(sorted(self._axes(dims))), self._layout.space
        sums = space.sum(self._factors, axes)
        if self._fixed.values.size:
            sums += self._fixed.sum(space, axes)
        return self._labelled(sums, [dim for dim in self._layout.labels if dim in dims]).transpose(*dims)

    def select(self, **labels: Hashable) -> xr.DataArray:
        """The slice of the table at one label of each of some dimensions, such as ``select(age=20)``."""
        space, chosen = self._layout.space, dict[int, int]()
        for axis, (dim, label) in zip(self._axes(list(labels)), labels.items(), strict=True):
            if label not in self._layout.labels[dim]:
                raise InputError(f"The table has no {dim} {label!r}. It has {listing(self._layout.labels[dim])}.")
            chosen[axis] = self._layout.labels[dim].tolist().index(label)

        factors = []
        for values, axes in self._factors:
            for position, grouping in enumerate(map(space.grouping, axes)):
                if grouping.fine in chosen:
                    values = values.take([grouping.members[chosen[grouping.fine]]], axis=position)
                elif axes[position] != grouping.fine:
                    values = values.take(grouping.members, axis=position)
            factors.append(Factor(values, space.fine(axes)))
        table = Space(tuple(1 if axis in chosen else size for axis, size in enumerate(space.shape))).product(factors)
        positions = self._fixed.positions
        inside = np.all(
            [np.ones(len(self._fixed.values), bool), *(positions[a] == at for a, at in chosen.items())], axis=0
        )
        table[tuple(at[inside] * (axis not in chosen) for axis, at in enumerate(positions))] = self._fixed.values[
            inside
        ]
        rest = [dim for dim in self._layout.labels if dim not in labels]
        return self._labelled(table.squeeze(tuple(chosen)), rest).assign_coords(labels)

    def _axes(self, dims: Sequence[str]) -> list[int]:
        if unknown := [dim for dim in dims if str(dim) not in self._layout.labels]:
            raise InputError(
                f"The table has no dimension {listing(unknown)}. It has {listing(self._layout.labels, 9)}."
            )
        return [self._layout.axis(dim) for dim in dims]

    def _labelled(self, values: Array, dims: list[str]) -> xr.DataArray:
        labels = {dim: self._layout.labels[dim] for dim in dims}
        return xr.DataArray(values, labels, dims, name="count", attrs=self._kind)
