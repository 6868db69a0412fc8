"""What a fitted table must meet: as the caller states it, and as the kernels take it."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ...schemas._dimensions import Array, Mask, name_cells
from ._factors import Axes


@dataclass(frozen=True)
class Margin:
    """Sums of the table over the dimensions that ``count`` lacks. A plain DataArray is a margin too.

    Attributes:
        count: The sums. NaN is unknown, and constrains nothing but ``bounds``.
        groups: For a dimension that is coarser here, the group of each of the table's labels. Ages need none,
            because an age is its group's lower bound.
        bounds: The least and the most of each NaN cell, as numbers or as cubes.
        uncertainty: 0 makes the margin hard. Otherwise missing it costs its divergence from the fitted sums
            divided by this number, where the prior's costs 1. It is the reciprocal of a weight.
        name: For messages and diagnostics.
    """

    count: xr.DataArray
    _: KW_ONLY
    groups: Mapping[str, Mapping[Any, Hashable]] = field(default_factory=dict)
    bounds: tuple[xr.DataArray | float, xr.DataArray | float] = (0.0, np.inf)
    uncertainty: float = 0.0
    name: str | None = None


@dataclass(frozen=True)
class NetMigration:
    """Arrivals less departures, by ``region`` and any other dimensions of the table. NaN is unknown."""

    count: xr.DataArray
    _: KW_ONLY
    name: str | None = None


@dataclass
class Target:
    """A margin without labels. ``upper`` is the same array as ``lower`` where every cell is known."""

    name: str
    axes: Axes
    lower: Array
    upper: Array
    uncertainty: float
    labels: dict[str, Any]

    @property
    def is_exact(self) -> bool:
        return self.lower is self.upper and not self.uncertainty

    def name_cells(self, flags: Mask) -> str:
        return name_cells(xr.DataArray(flags, self.labels, list(self.labels))) if self.labels else "its total"


@dataclass
class NetTarget:
    """Net migration without labels. The region stands last in ``net``, and ``others`` are its other axes."""

    name: str
    others: Axes
    origin: int
    destination: int
    net: Array
    labels: dict[str, Any]
    fine_others: Axes

    def axes(self, end: int) -> Axes:
        position = sum(fine < end for fine in self.fine_others)
        return (*self.others[:position], end, *self.others[position:])

    def region_last(self, sums: Array, end: int) -> Array:
        return np.moveaxis(sums, self.axes(end).index(end), -1)

    def region_in_place(self, values: Array, end: int) -> Array:
        return np.moveaxis(values, -1, self.axes(end).index(end))

    def name_cells(self, flags: Mask) -> str:
        return name_cells(xr.DataArray(flags, self.labels, list(self.labels)))
