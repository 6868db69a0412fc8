"""An operator with its stock, and the smaller ones that are cut from it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Array, Whole, place_labels
from .._operator import BLOCKS, CELL, GrowthOperator


class Part(NamedTuple):
    operator: GrowthOperator
    stock: Array

    @property
    def population(self) -> xr.DataArray:
        return self.operator._label(self.stock)

    def streams(self) -> Iterator[tuple[str, Array, Array]]:
        """Each kind of block in the operator: its name, its values, and the stock that they multiply."""
        for name in ("survival", "staying", "fertility"):
            if (blocks := getattr(self.operator, name)) is not None:
                people = self.stock[self.operator._mothers] if name == "fertility" else self.stock
                yield name, blocks.values, np.broadcast_to(people, self.stock.shape)

    def path(self, steps: int) -> Array:
        """The stock by year, sex, age and region. Labelling each small part would take longer than projecting it."""
        stocks = [self.stock]
        for _ in range(steps):
            stocks.append(self.operator._grow(stocks[-1]) + self.operator.immigrants.values)
        path = np.array(stocks)
        return path if steps >= 0 and path.min() >= 0 else self.operator.project(self.population, steps).values

    def derive(self, stock: Array, labels: dict[str, Any], **arrays: Array) -> "Part":
        """A part with all these arrays for its operator, and the same labels except for those given.

        They are sums and means of valid ones. Validating each again would take far longer than making it.
        """
        labels = self.operator._labels | labels
        labels |= place_labels(labels["region"])
        axes = {ndim: xr.Coordinates({dim: labels[dim] for dim in dims}) for ndim, dims in ((3, CELL), (4, BLOCKS))}
        cubes = {
            name: xr.DataArray(np.ascontiguousarray(values), axes[values.ndim], tuple(axes[values.ndim]))
            for name, values in arrays.items()
        }
        operator = object.__new__(GrowthOperator)
        vars(operator).update({"step": self.operator.step, "staying": None} | cubes)
        return Part(operator, np.ascontiguousarray(stock))

    def within(self, regions: Whole) -> "Part":
        """These regions alone, with their streams to each other."""
        return self.derive(
            self.stock[..., regions],
            {"region": self.operator._labels["region"][regions]},
            **{name: values[..., regions[:, None], regions] for name, values, _ in self.streams()},
            immigrants=self.operator.immigrants.values[..., regions],
            emigration=self.operator.emigration.values[..., regions],
        )


def whole(operator: GrowthOperator, population: xr.DataArray) -> Part:
    """A caller's operator and population, validated."""
    if not isinstance(operator, GrowthOperator):
        raise InputError(f"operator: expected a GrowthOperator, not {type(operator).__name__}.")
    return Part(operator, operator._stock(population))
