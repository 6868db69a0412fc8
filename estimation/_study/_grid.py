"""The study's periods, ages, sexes and regions, and the stocks on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ...schemas import InputError, Study
from ...schemas._ages import grow_older, of_older_cohort
from ...schemas._dimensions import Whole, declare, ratio, text_labels
from ...schemas._notices import warn
from ...schemas._provenance import Conflict, Converted, Estimate, Provenance
from ...schemas._streams import Streams
from .._age_sums import sum_ages
from .._graduation import graduate
from ._parts import Part


@dataclass
class Record:
    """What was estimated so far."""

    study: Study
    estimates: dict[Estimate, None] = field(default_factory=dict)
    conflicts: list[Conflict] = field(default_factory=list)
    conversions: list[Converted] = field(default_factory=list)

    def estimated(self, component: str, year: int, *whats: str) -> None:
        """``year`` is any of the period's years but its end."""
        period = int(year) - (int(year) - self.study.start) % self.study.step
        self.estimates |= dict.fromkeys(Estimate(component, period, what) for what in whats)

    def provenance(self) -> Provenance:
        return Provenance(tuple(self.estimates), tuple(self.conflicts), tuple(self.conversions))


@dataclass(frozen=True)
class Grid:
    """``population`` is on the study's ages, with NaN in years without a stock. ``published`` is on its own.

    A study that holds its flows sparsely has ``streams``.
    """

    study: Study
    population: xr.DataArray
    published: xr.DataArray
    record: Record
    streams: Streams | None = None

    @property
    def ages(self) -> Whole:
        return self.population["age"].values

    @property
    def periods(self) -> Whole:
        return self.population["year"].values[:-1]

    @property
    def regions(self) -> list[str]:
        return list(self.population["region"].values)

    @cached_property
    def rough(self) -> xr.DataArray:
        """The stocks, with unknown ones guessed by moving cohorts along as the country's ages thin out."""
        stocks = [self.population.isel(year=index, drop=True) for index in range(self.population.sizes["year"])]
        known = [index for index, stock in enumerate(stocks) if stock.notnull().all()]
        for index in [*range(known[-1] + 1, len(stocks)), *range(known[0] - 1, -1, -1)]:
            stock = stocks[index - 1 if index > known[-1] else index + 1]
            cohorts = grow_older(stock).where(stock["age"] > 0, stock) if index > known[-1] else of_older_cohort(stock)
            stocks[index] = cohorts * ratio(stock.sum("region"), cohorts.sum("region"), 1.0)
        return xr.concat(stocks, self.population["year"])

    @cached_property
    def _single_ages(self) -> xr.DataArray:
        if self.study.step == 1:
            return self.rough
        single = _in_single_ages(self.published, int(self.ages[-1])).reindex(year=self.rough["year"], method="nearest")
        scale = ratio(self.rough, sum_ages(single, self.ages), 1.0)
        return single * scale.sel(age=single["age"], method="ffill").assign_coords(age=single["age"])

    def unrecorded(self) -> "Grid":
        return replace(self, record=Record(self.study))

    def stocks_in(self, years: Sequence[int], part: float = 0.0) -> xr.DataArray:
        """Rough stocks in single ages, ``part`` of a year into each of ``years``. Outside the study, the nearest."""
        stocks = self._single_ages.transpose("year", ...)
        weights = [np.interp(np.add(years, part), stocks["year"], unit) for unit in np.eye(stocks.sizes["year"])]
        labels = {dim: list(years) if dim == "year" else stocks[dim].values for dim in stocks.dims}
        return xr.DataArray(np.tensordot(np.array(weights), stocks.values, (0, 0)), labels, stocks.dims)


def make_grid(stocks: Part, study: Study, streams: Streams | None = None) -> Grid:
    count, record = stocks.count, Record(study)
    highest = int(count["age"][-1])
    open_age = study.open_age or highest // study.step * study.step
    if not study.step <= open_age <= highest:
        raise InputError(
            f"{stocks.name}: its open group starts at {highest}, but the study needs ages up to "
            f"{max(open_age, study.step)}.\n"
            "Lower open_age, or use a table with more ages."
        )
    if "sex" not in count.dims:
        count = count.expand_dims(sex=text_labels(["total"]))
    ages, estimated = np.arange(0, open_age + 1, study.step), stocks.estimated
    if not set(ages) <= set(count["age"].values):
        warn(
            f"{stocks.name}: its age groups are wider than the study's, and were graduated. That smooths over the "
            "sizes of single cohorts, and reconciliation takes the difference for errors in the other tables."
        )
        count, estimated = _in_single_ages(count, open_age), (*estimated, "ages")
    population = declare(sum_ages(count, ages)).reindex(year=np.arange(study.start, study.end + 1, study.step))
    for year in population["year"].values:
        whats = estimated if year in count["year"] else ("the whole stock",)
        record.estimated("start", year, *whats * int(year < study.end))
        record.estimated("end", year - study.step, *whats * int(year > study.start))
    return Grid(study, population, count, record, streams)


def _in_single_ages(stocks: xr.DataArray, open_age: int) -> xr.DataArray:
    if not set(range(open_age + 1)) <= set(stocks["age"].values):
        stocks = graduate(stocks)
    return sum_ages(stocks, np.arange(open_age + 1))
