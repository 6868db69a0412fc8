"""The prior for a table that must be completed: the population times a model schedule, bent to the published ages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import gammaln

from ...schemas import collect_notices
from ...schemas._dimensions import Vector, Whole, ratio
from ...schemas._flows import as_diagonal, at_destination, off_diagonal
from ...schemas._streams import STREAM
from .._age_sums import sum_ages
from .._graduation import graduate
from .._schedule_fit import fit_schedule
from .._schedules import RogersCastro
from ._grid import Grid
from ._parts import Part

_TRACE = 1e-6
"""No model rules a cell out, so each keeps this share of what it would otherwise have."""

_YOUNGEST_MOTHER, _MOTHERS_SPREAD = 12, 5.5


@dataclass(frozen=True)
class PriorModel:
    """For one component, on the groups that start at ``ages``. Nobody under ``youngest`` is counted."""

    role: str
    parts: Sequence[Part]
    grid: Grid
    ages: Whole
    youngest: int = 0

    @property
    def place(self) -> str:
        return "origin" if self.role == "migration" else "region"

    @property
    def is_census(self) -> bool:
        return bool(self.parts[0].count.attrs["concept"] == "transition")

    def expected(self, years: Sequence[int]) -> xr.DataArray:
        """Counts by year, sex, single age and place, at an arbitrary level."""
        people = self.grid.stocks_in(years, 0.0 if self.is_census else 0.5) + _TRACE
        if self.role == "births" and "female" in people["sex"]:
            boys = self.grid.study._stated("births", "sex_ratio")
            people = people.sel(sex="female", drop=True) * xr.where(people["sex"] == "male", boys, 1.0)
        elif self.role == "immigration":
            people = people.sum("region") * people.sum(["sex", "age"]) / people.sum(["sex", "age", "region"])
        schedule = xr.DataArray(self._schedule, {"age": people["age"].values}, ["age"])
        return (people * schedule.where(schedule["age"] >= self.youngest, 0.0)).rename(region=self.place)

    def factors(self, years: Sequence[int], parts: Sequence[Part]) -> list[xr.DataArray]:
        """Factors of the prior for years that have the same tables. Graduation shapes their age groups."""
        expected = self.expected(years)
        aged = sorted((part for part in parts if part.has("age")), key=lambda part: -part.count.sizes["age"])
        for part in aged[:1]:
            expected = self._bend(expected, part.count, ("sex",))
        for part in [part for part in aged if part.has(self.place)][:1]:
            expected = self._bend(expected, part.count, ("sex", self.place))
        factors = [sum_ages(expected, self.ages)]
        if self.role == "migration":
            size = self.grid.rough.sum(["year", "sex", "age"]) + _TRACE
            streams = self.grid.streams
            pairs = (
                as_diagonal(size) if streams is None else xr.DataArray(np.ones(len(streams)), streams.coords, STREAM)
            )
            factors.append(off_diagonal(xr.ones_like(pairs) * at_destination(size / size.sum(), pairs)).compute())
            for part in [part for part in aged if part.has("destination")][:1]:
                national = expected.sum("origin").expand_dims(destination=self.grid.regions)
                arriving = sum_ages(self._bend(national, part.count, ("sex", "destination")), self.ages)
                factors.append(ratio(arriving, arriving.sum("destination")))
        return factors

    def _bend(self, expected: xr.DataArray, published: xr.DataArray, by: tuple[str, ...]) -> xr.DataArray:
        counts = published.sum([dim for dim in published.dims if dim not in ("year", "age", *by)])
        if counts.sizes["age"] == len(self.ages):
            return expected
        exposure = expected.sum([dim for dim in expected.dims if dim not in counts.dims])
        infant_share = (
            min(self.grid.study._stated("deaths", "infant_share"), 1 - _TRACE) if self.role == "deaths" else None
        )
        graduated = graduate(counts, exposure, infant_share=infant_share)
        return expected * (ratio(graduated, exposure) + _TRACE * ratio(counts.sum() + 1, exposure.sum()))

    @cached_property
    def _schedule(self) -> Vector:
        age = np.arange(self.grid.ages[-1] + 1.0)
        if self.role == "stayers":
            return np.ones_like(age)
        if self.role == "deaths":
            return standard_mortality(age, self.grid.study._stated("deaths", "infant_share"))
        if self.role == "births":
            return model_fertility(age + 0.5, self.grid.study._stated("births", "mean_age")) + _TRACE**2
        # A census finds migrants older than they were when they moved.
        lag = self.parts[0].count.attrs["interval"] / 2 if self.is_census else 0.0
        rates = self._fitted_mobility()
        return RogersCastro().rates(np.maximum(age - lag, 0.0)).values if rates is None else rates.rates(age).values

    def _fitted_mobility(self) -> RogersCastro | None:
        """A schedule fitted to the country's own groups shapes the ages within them better than a smoother does."""
        finest = max(
            (part.count for part in self.parts if part.has("age")), key=lambda count: count.sizes["age"], default=None
        )
        if finest is None or all(part.count.sizes.get("age") in (None, len(self.ages)) for part in self.parts):
            return None
        counts = finest.sum([dim for dim in finest.dims if dim != "age"]).sel(age=slice(self.youngest, None))
        if counts.size < 13 or counts.min() < 10:
            return None
        exposure = self.grid.stocks_in(finest["year"].values.tolist(), 0.5).sum(["year", "sex", "region"]) + _TRACE
        with collect_notices():
            return fit_schedule(counts, exposure, parameters=11).schedule


def standard_mortality(age: Vector, infant_share: float) -> Vector:
    """A Gompertz-Makeham curve with life expectancy near 80. The last age is an open group."""
    rate: Vector = 2e-4 + 2e-5 * np.exp(0.1 * (age + 0.5))
    rate[-1] = max(rate[-1], 1 / max(82 - age[-1], 0.22 * (110 - age[-1]), 1.5))
    rate[0] = rate[1:5].sum() * min(infant_share, 0.99) / (1 - min(infant_share, 0.99))
    return rate


def model_fertility(age: Vector, mean_age: float) -> Vector:
    """A gamma curve from age 12, with a standard deviation of 5.5 years, that fades after 45."""
    scale = _MOTHERS_SPREAD**2 / (mean_age - _YOUNGEST_MOTHER)
    shape, since = (mean_age - _YOUNGEST_MOTHER) / scale, np.maximum(age - _YOUNGEST_MOTHER, 1e-9) / scale
    density: Vector = np.exp((shape - 1) * np.log(since) - since - gammaln(shape)) / scale
    density *= np.exp(-(np.maximum(age - 45, 0.0) ** 2) / 4)
    return density


def carried_over(tables: xr.DataArray, model: PriorModel, years: Sequence[int]) -> xr.DataArray:
    """For each of ``years``, the nearest year's table at that year's population."""
    nearest = tables.sortby("year").sel(year=list(years), method="nearest")
    before, after = (sum_ages(model.expected(when), model.ages) for when in (nearest["year"].values.tolist(), years))
    return nearest.assign_coords(year=list(years)) * ratio(after, before.assign_coords(year=list(years))).clip(0.2, 5.0)


def blended(table: xr.DataArray, factors: Sequence[xr.DataArray]) -> xr.DataArray:
    """A table with 1% of the model, so that none of its zeros binds."""
    modelled = math.prod(factors[1:], start=factors[0])
    return table + 0.01 * modelled * ratio(table.sum() + 1, modelled.sum())
