"""The growth operator, which every model of projection and every analysis of one shares."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._cubes import CubeSchema, has_dims, in_range, is_labelled
from ..schemas._dimensions import (
    PAIR,
    REGION,
    Array,
    Matrix,
    declare,
    match_labels,
    name_cells,
    place_labels,
    text_labels,
)
from ..schemas._errors import listing

CELL = ("sex", "age", "region")
BLOCKS = ("sex", "age", *PAIR)

_LARGEST_MATRIX = 12_000
"""The side of a dense operator that takes about 1 GB."""


@dataclass(frozen=True, kw_only=True, eq=False)
class GrowthOperator:
    """One step of a multiregional projection, K(t + step) = K(t)·G + I, held as its blocks.

    A cube without ``sex`` is of one sex, ``total``, and one without ``age`` has one open group. So a model
    without ages is its matrix alone, given as ``survival``. Rows are origins, and ``age`` is that at the start.

    Attributes:
        step: The years in one step.
        survival: By ``sex``, ``age``, ``origin`` and ``destination``: those found in the next age group, for each
            person at the start. The last group stays in itself.
        fertility: The same dimensions: children of that ``sex`` who are in the first age group at the end, for each
            mother of that ``age`` and ``origin``. Mothers are women, or everybody if there is one sex. Absent is zero.
        staying: Like ``survival``, for those still in the same age group, if groups are wider than the step.
        immigrants: By ``sex``, ``age`` at the end and ``region``: people added in every step. A net count may be
            negative. Absent is zero.
        emigration: By ``sex``, ``age`` and ``region``: the share of each group that leaves the country. It is not
            part of G, and tells emigrants from the dead among those whom ``survival`` loses. Absent is zero.

    Examples:
        >>> ends = {"origin": ["A", "B"], "destination": ["A", "B"]}
        >>> operator = GrowthOperator(step=1, survival=xr.DataArray([[0.5, 0.5], [0.0, 1.0]], coords=ends))
        >>> operator.apply(xr.DataArray([100.0, 10.0], coords={"region": ["A", "B"]})).values.tolist()
        [50.0, 60.0]
    """

    step: int
    survival: xr.DataArray = field(repr=False)
    fertility: xr.DataArray = field(default=None, repr=False)  # type: ignore[assignment]
    staying: xr.DataArray | None = field(default=None, repr=False)
    immigrants: xr.DataArray = field(default=None, repr=False)  # type: ignore[assignment]
    emigration: xr.DataArray = field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not isinstance(self.step, int | np.integer) or self.step < 1:
            raise InputError(f"step must be a whole number of years, not {self.step!r}.")
        survival = _whole(self.survival, "survival", BLOCKS).sortby("age")
        object.__setattr__(self, "survival", survival)
        object.__setattr__(self, "survival", self._conform(survival, "survival", BLOCKS))
        if len(self._labels["sex"]) > 1 and "female" not in self._labels["sex"]:
            raise InputError(f'survival: has the sexes {listing(self._labels["sex"])}, but mothers are "female".')
        if self.staying is not None:
            object.__setattr__(self, "staying", self._conform(self.staying, "staying", BLOCKS))
        elif (np.diff(self._labels["age"]) != self.step).any():
            raise InputError(f"survival: its ages, {listing(self._labels['age'])}, are not {self.step} years apart.")
        for name, dims in (("fertility", BLOCKS), ("immigrants", CELL), ("emigration", CELL)):
            cube = getattr(self, name)
            zeros = np.broadcast_to(0.0, survival.shape[: len(dims)])
            cube = self._label(zeros, dims) if cube is None else self._conform(cube, name, dims, name == "immigrants")
            object.__setattr__(self, name, cube)

    @property
    def regions(self) -> list[str]:
        return list(self.survival["origin"].values)

    def apply(self, population: xr.DataArray) -> xr.DataArray:
        """The stock a step later. ``population`` is by ``region``, and by ``sex`` and ``age`` if there are several."""
        return self.project(population, 1).isel(year=1, drop=True)

    def project(self, population: xr.DataArray, steps: int, *, year: int = 0) -> xr.DataArray:
        """The stock by ``year``, from ``population`` in that one to ``steps`` steps later.

        Raises:
            InputError: If net emigration would take more people than a group has.
        """
        if steps < 0:
            raise InputError(f"steps cannot be {steps}. An operator only projects forward.")
        stocks = [self._stock(population)]
        for _ in range(steps):
            stocks.append(self._grow(stocks[-1]) + self.immigrants.values)
        projection = self._label(np.array(stocks), CELL, year=year + self.step * np.arange(steps + 1))
        if (negative := projection < -1e-9).any():
            raise InputError(
                f"Net emigration makes the population negative at {name_cells(negative)}. Use rates for it."
            )
        return declare(projection.clip(min=0.0).squeeze([dim for dim in CELL if dim not in population.dims], drop=True))

    def matrix(self) -> Matrix:
        """G as one dense matrix. Its rows and columns run over sex, then age, then region."""
        shape = self.immigrants.shape
        if (size := self.immigrants.size) > _LARGEST_MATRIX:
            raise InputError(
                f"The dense operator would have {size:,} rows and take {size**2 / 2**27:,.1f} GB. Consolidate it first."
            )
        dense, ages = np.zeros(shape * 2), np.arange(shape[1])
        for sex in range(shape[0]):
            dense[sex, ages, :, sex, np.minimum(ages + 1, ages[-1])] += self.survival.values[sex]
            dense[self._mothers, :, :, sex, 0] += self.fertility.values[sex]
            if self.staying is not None:
                dense[sex, ages, :, sex, ages] += self.staying.values[sex]
        return dense.reshape(size, size)

    @property
    def _labels(self) -> dict[str, Any]:
        own = {"sex": text_labels(self.survival["sex"].values), "age": self.survival["age"].values}
        return own | place_labels(text_labels(self.regions))

    @property
    def _mothers(self) -> int:
        """The position of the sex that bears children."""
        sexes = list(self.survival["sex"].values)
        return sexes.index("female") if "female" in sexes else 0

    def _grow(self, stock: Array) -> Array:
        """K·G for a stock by sex, age and region, without the immigrants."""
        survivors = (stock[..., None, :] @ self.survival.values)[..., 0, :]
        later: Array = np.zeros_like(survivors)
        later[:, 1:] = survivors[:, :-1]
        later[:, -1] += survivors[:, -1]
        later[:, 0] += (stock[self._mothers, :, None, :] @ self.fertility.values).sum(axis=(1, 2))
        if self.staying is not None:
            later += (stock[..., None, :] @ self.staying.values)[..., 0, :]
        return later

    def _stock(self, population: xr.DataArray, name: str = "population") -> Array:
        """A caller's stock, validated, as an array by sex, age and region."""
        return self._conform(population, name, CELL).values

    def _label(self, values: Array, dims: tuple[str, ...] = CELL, **leading: Any) -> xr.DataArray:
        return xr.DataArray(values, leading | {dim: self._labels[dim] for dim in dims}, [*leading, *dims])

    def _conform(self, cube: xr.DataArray, name: str, dims: tuple[str, ...], signed: bool = False) -> xr.DataArray:
        single = {dim: self._labels[dim] for dim in dims[:2] if len(self._labels[dim]) == 1}
        cube = match_labels(_whole(cube, name, dims, single, signed), self._labels, name)
        return self._label(np.asarray(cube.values, float), dims)


def _whole(
    cube: xr.DataArray, name: str, dims: tuple[str, ...], single: dict[str, Any] | None = None, signed: bool = False
) -> xr.DataArray:
    """The cube on exactly ``dims``. It may leave out those that have a ``single`` label."""
    CubeSchema((has_dims(REGION if "region" in dims else PAIR),), ()).validate(cube, name)
    single = {"sex": ["total"], "age": [0]} if single is None else single
    cube = cube.reset_coords(drop=True).expand_dims({dim: single[dim] for dim in single if dim not in cube.dims})
    return (
        CubeSchema((has_dims(dims, only=True), is_labelled), in_range(signed=signed))
        .validate(cube, name)
        .transpose(*dims)
    )
