"""A shrunk model: small operators, and how their projections are put together."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Array, Whole, declare, divide
from ...schemas._notices import note
from .._operator import CELL, GrowthOperator
from ._groups import Groups, Scheme
from ._long_run import long_run
from ._parts import Part


@dataclass(frozen=True, eq=False)
class ShrunkModel:
    """Small operators that stand in for a large one. :func:`shrink` makes it."""

    method: str
    _dims: tuple[str, ...] = field(repr=False)
    _scheme: Scheme = field(repr=False)
    """How the result's cells group those of the full model."""
    _parts: list[tuple[Part, Whole]] = field(repr=False)
    """Each part, and where its regions go in the result. Any further region is the rest of the country."""
    _between: tuple[Part, Groups] | None = field(default=None, repr=False)
    """A model without ages that says how many people each part has."""
    _keeps_total: bool = field(default=False, repr=False)
    """Whether that model gives only the parts' shares of their own total."""

    @property
    def operators(self) -> list[GrowthOperator]:
        """Every operator that a projection applies."""
        return [part.operator for part, _ in [*self._parts, *filter(None, [self._between])]]

    def project(self, steps: int, *, year: int = 0) -> xr.DataArray:
        """The stock by ``year``, from the population that the model was shrunk with to ``steps`` steps later.

        Where the method consolidates, the labels are those of the groups.
        """
        labels = {dim: groups.labels for dim, groups in zip(CELL, self._scheme, strict=True)}
        path = self._path(steps)
        years = {"year": year + self.operators[0].step * np.arange(steps + 1)}
        projection = xr.DataArray(path, years | labels, ["year", *CELL])
        return declare(projection.squeeze([dim for dim in CELL if dim not in self._dims], drop=True))

    def stable(self) -> xr.Dataset:
        """The ``intrinsic_rate`` and stable ``share`` of each ``region``, in its own part, without immigrants.

        Blocks that are torn apart grow at rates of their own, so they have no shares, and those are NaN. Shares
        from several bi-regional parts are scaled to sum to 1.
        """
        regions = self._scheme.region.labels
        rate, share = np.full((2, len(regions)), np.nan)
        for part, own in self._parts:
            rates, shares = long_run(part)
            rate[own] = rates[: len(own)]
            if self._between or len(self._parts) == 1 or len(shares) > len(own):
                share[own] = shares[: len(own)]
        if self._between:
            between, blocks = self._between
            rates, shares = long_run(between)
            rate[:] = rate.max() if self._keeps_total else rates[blocks.of]
            share *= shares[blocks.of]
        share /= share.sum()
        return xr.Dataset({"share": ("region", share), "intrinsic_rate": ("region", rate)}, {"region": regions})

    def _path(self, steps: int) -> Array:
        if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0:
            raise InputError(f"steps must be a whole number from 0 up, not {steps!r}.")
        path = np.empty((steps + 1, *(len(groups.labels) for groups in self._scheme)))
        try:
            for part, own in self._parts:
                path[..., own] = part.path(steps)[..., : len(own)]
            if self._between is None:
                return path
            between, blocks = self._between
            totals = between.path(steps)
        except InputError as error:
            raise InputError(*(f"{self.method}: {problem}" for problem in error.problems)) from None
        if self._keeps_total:
            totals = totals * divide(path.sum(axis=(1, 2, 3), keepdims=True), totals.sum(axis=3, keepdims=True))
        return _scaled(path, totals, blocks)


def _scaled(path: Array, totals: Array, blocks: Groups) -> Array:
    """The path with these totals for its blocks."""

    def sums(path: Array) -> Array:
        return blocks.sum(path.sum(axis=(1, 2), keepdims=True), 3)

    if (empty := (sums(path) == 0) & (totals > 0)).any():
        note("Some regions have no people but migrants, so those are given the ages of the whole country.")
        path = np.where(empty[..., blocks.of], path.sum(axis=3, keepdims=True), path)
    return path * divide(totals, sums(path))[..., blocks.of]
