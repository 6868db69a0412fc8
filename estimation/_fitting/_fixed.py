"""Cells whose value is given. They are taken off the margins, and the rest is fitted round them."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._cubes import cube_schema
from ...schemas._dimensions import PAIR, Array, Vector, Whole, match_labels
from ._factors import Axes, Factor, Space
from ._layout import Layout
from ._targets import NetTarget, Target


@dataclass(frozen=True)
class FixedCells:
    """The fixed cells that are not zero, by their position on each axis, and masks that bar all of them."""

    positions: tuple[Whole, ...]
    values: Vector
    masks: list[Factor]

    def sum(self, space: Space, axes: Axes) -> Array:
        cell = np.zeros(len(self.values), dtype=np.int64)
        for grouping in map(space.grouping, axes):
            cell = cell * grouping.size + grouping.members[self.positions[grouping.fine]]
        sums = np.bincount(cell, self.values, minlength=math.prod(space.sizes(axes)))
        return sums.astype(float, copy=False).reshape(space.sizes(axes))

    def take_from(self, space: Space, target: Target) -> None:
        if not self.values.size:
            return
        fixed = self.sum(space, target.axes)
        if not target.uncertainty and (over := fixed > target.upper * (1 + 1e-12)).any():
            raise InputError(
                f"The fixed cells alone exceed {target.name} at {target.name_cells(np.asarray(over))}.\n"
                "Correct one of them."
            )
        lower, upper = (
            np.where(bound - fixed > 1e-12 * fixed, bound - fixed, 0.0) for bound in (target.lower, target.upper)
        )
        target.lower, target.upper = lower, lower if target.upper is target.lower else upper

    def take_from_net(self, space: Space, target: NetTarget) -> None:
        for end, sign in ((target.destination, 1), (target.origin, -1)):
            target.net = target.net - sign * target.region_last(self.sum(space, target.axes(end)), end)


def fixed_cells(layout: Layout, fixed: xr.DataArray | None, diagonal: xr.DataArray | float | None) -> FixedCells:
    rank = len(layout.labels)
    cells, values, masks = [np.empty((rank, 0), dtype=np.int64)], [np.empty(0)], []
    if diagonal is not None:
        positions, counts, mask = _diagonal(layout, diagonal)
        cells, values, masks = [positions], [counts], [mask]
    if fixed is not None:
        given = layout.cells(cube_schema(unknown=True).validate(fixed, "fixed"), "fixed")
        if masks and (~np.isnan(given) & (layout.space.spread(masks[0]) == 0)).any():
            raise InputError("fixed: has cells on the diagonal, which is given too. Leave them NaN, or drop diagonal.")
        cells.append(np.argwhere(given > 0).T)
        values.append(given[given > 0])
        masks.append(Factor(np.isnan(given) * 1.0, tuple(range(rank))))
    return FixedCells(tuple(np.concatenate(cells, axis=1)), np.concatenate(values), masks)


def _diagonal(layout: Layout, diagonal: xr.DataArray | float) -> tuple[Whole, Vector, Factor]:
    if not set(PAIR) <= set(layout.labels):
        raise InputError("diagonal: the table has no origin and destination, so it has no diagonal.")
    origins, destinations = (layout.labels[end] for end in PAIR)
    regions = origins.intersection(destinations, sort=False)
    if regions.empty:
        raise InputError(
            "diagonal: no origin is also a destination, so there is no diagonal.\nSpell the regions alike."
        )
    rows, columns = origins.get_indexer(regions), destinations.get_indexer(regions)
    mask = np.ones((len(origins), len(destinations)))
    mask[rows, columns] = 0.0
    origin, destination = map(layout.axis, PAIR)
    factor = Factor(mask, (origin, destination)) if origin < destination else Factor(mask.T, (destination, origin))

    labels: dict[str, pd.Index[str]] = {dim: index for dim, index in layout.labels.items() if dim not in PAIR}
    labels["region"] = regions.rename("region")
    if not isinstance(diagonal, xr.DataArray):
        diagonal = xr.DataArray(
            np.full([len(index) for index in labels.values()], float(diagonal)), labels, list(labels)
        )
    cube_schema(*labels, only=True).validate(diagonal, "diagonal")
    counts = np.asarray(match_labels(diagonal, labels, "diagonal").transpose(*labels).values, dtype=float)
    found = dict(zip(labels, np.nonzero(counts), strict=True))
    found |= {"origin": rows[found["region"]], "destination": columns[found["region"]]}
    return np.array([found[dim] for dim in layout.labels]), counts[counts > 0], factor
