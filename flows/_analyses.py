"""The stages that follow the accounts, and what each adds to the result."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from ..accounts import age_rates
from ..data._long_tables import LARGEST_CSV, to_long
from ..lifetables import build_life_table, expectancy_by_birth
from ..lifetables._life_table import checked_ages, streamed_table
from ..lifetables._summary import summarise, summarise_table
from ..projection import GrowthOperator, NoStablePopulationError, households
from ..projection._abroad import treat_abroad
from ..projection._backtest import score_bases
from ..projection._basis import Bases, Basis
from ..projection._comparison import compare_models
from ..projection._from_accounts import operator_of
from ..projection._project import run_scenarios, stocks_of
from ..projection._shrinking import shrinking_tables
from ..projection._stable import stable_tables
from ..projection._stable._sweeps import stable_by_sweeps
from ..projection._stable._tables import control_table
from ..projection._two_level import subregion_tables
from ..schemas import Accounts, InputError, ProjectionSettings, Sources, Study
from ..schemas._notices import note
from ..schemas._projection_settings import Abroad
from ..schemas._stable_settings import STABLE_TABLES
from ..schemas._stages import Base, last_stock
from ..schemas._tables import verify_table


class Analyses:
    """``cubes`` are written as they are and as tables. ``everybody`` is the base summed over its strata."""

    life_table: xr.Dataset

    def __init__(self, study: Study, sources: Sources, base: Base) -> None:
        self.study, self.sources, self.base, self.everybody = study, sources, base, base.total()
        self.year, self.stock = last_stock(self.everybody)
        self.projection: xr.DataArray | None = None
        self.cubes: dict[str, xr.Dataset] = {}
        self.tables: dict[str, pd.DataFrame] = {}

    def stages(self) -> Iterator[tuple[str, Callable[[], None]]]:
        yield "build the life table", self._life_tables
        if self.study.projection:
            yield "project", self._project
        if self.study.accounts != "none":
            yield "run the backtest", self._backtest
        yield "find the stable population", self._stable
        if self.study.subregions:
            yield "project the subregions", self._subregions
        if self.study.shrinking:
            yield "shrink the model", self._shrinking

    @property
    def _options(self) -> dict[str, Any]:
        options = self.study.life_table.model_dump(include={"method", "person_years", "substeps"})
        return options | {"infant_share": self.study._stated("deaths", "infant_share")}

    def _life_tables(self) -> None:
        settings, options = self.study.life_table, self._options
        rates, year = self._age_rates, settings.periods or None
        ages = checked_ages(settings.ages or self._ages_that_fit(), self.stock)
        if isinstance(self.everybody, Accounts) and self.sources._streams is not None:
            years, totals = streamed_table(self.everybody, rates, year, sorted({0, *ages}), options["infant_share"])
            self.life_table, totals = (
                years.to_dataset(name="expectancy"),
                totals.assign(totals[["moves", "births"]].isel(age=0, drop=True)),
            )
        else:
            totals = self._whole_life_table(options)
        years = self.life_table["expectancy"]
        self.cubes["life_expectancy"] = years.sel(age=ages).to_dataset(name="years")
        self.cubes |= summarise(years.isel(age=0, drop=True), totals, rates, self.stock, **options)
        if self.everybody.smooth_rates:
            note(
                "The rates of the life table and the projection were shrunk toward the country's, the more so the "
                "fewer "
                "events a region has. The accounts are not smoothed. Set smooth_rates = false to use them as they are."
            )

    def _ages_that_fit(self) -> list[int]:
        if self.sources._streams is None or self.stock.size * self.stock.sizes["region"] <= LARGEST_CSV:
            return list(self.stock["age"].values)
        note(
            "With so many regions, life expectancy by destination is given at birth only. life_table.ages adds others."
        )
        return [0]

    def _whole_life_table(self, options: dict[str, Any]) -> xr.Dataset:
        settings = self.study.life_table
        self.life_table = table = build_life_table(self.everybody, year=settings.periods or None, **options).compute()
        if "out_of_range" in table and table["out_of_range"].any():
            raise InputError(
                'The life table\'s method "option-2" gives probabilities outside 0 to 1 on these data.\n'
                'Choose "interpolation" or "spline".'
            )
        self.cubes["lifetime"], totals = summarise_table(table, self._age_rates)
        if settings.full:
            columns = table[["probability", "survivors", "person_years"]]
            self.cubes["life_table_columns"] = columns.assign(years_by_birth=expectancy_by_birth(table))
        if self.study.strata:
            self._by_stratum = build_life_table(self.base, year=settings.periods or None, **options).compute()
            self.cubes["strata_life_expectancy"] = self._by_stratum["expectancy"].to_dataset(name="years")
            if isinstance(self.base, Accounts):
                self.cubes |= {
                    "strata_balance": self.base.balance,
                    "strata_flows": self.base.flows.to_dataset(name="count"),
                }
        return totals

    @cached_property
    def _age_rates(self) -> xr.Dataset:
        rates = age_rates(self.everybody, year=self.study.life_table.periods or None)
        return rates.compute() if self.sources._streams is None else rates

    @cached_property
    def _bases(self) -> Bases:
        return Bases(self.everybody, None if self.study.strata else self.study.projection, self.life_table)

    def _operator(self, purpose: str, *, closed: bool = False, without: Abroad = "region") -> GrowthOperator:
        return operator_of(*self._assumed(purpose, closed, without), None)

    def _assumed(self, purpose: str, closed: bool, without: Abroad = "region") -> tuple[Basis, Abroad]:
        """The baseline, as far as constant rates on the study's regions can be. It cannot treat abroad ``without``."""
        settings = self.study.projection or ProjectionSettings(until=self.year)
        abroad = "closed" if closed else "gross" if settings.abroad in ("region", without) else settings.abroad
        if not closed and abroad != settings.abroad:
            note(f"{purpose} takes emigration as rates and immigration as counts, unlike the baseline.")
        if settings.change or settings.totals:
            note(f"{purpose} holds the base's rates constant, without the baseline's changes and totals.")
        return self._bases(settings.periods), abroad

    def _project(self) -> None:
        settings, strata = self.study.projection, list(self.study.strata)
        assert settings is not None
        bases = Bases(self.base, settings, self._by_stratum) if strata else self._bases
        balance = run_scenarios(bases, settings, self.sources.totals())
        stocks = stocks_of(balance, self.base)
        self.projection = stocks.sum(strata) if strata else stocks
        self.cubes["projected_balance"] = balance.sum(strata, keep_attrs=True) if strata else balance
        if strata:
            self.cubes["strata_projection"] = stocks.to_dataset(name="count")
        for source in self.sources._of("headship"):
            heads = households(stocks, source.count.rename(source.name))
            self.cubes["households"] = heads.to_dataset(name="count")
        if settings.compare:
            table, rates, year = self.life_table, self._age_rates, settings.periods or None
            if settings.periods != self.study.life_table.periods:
                table, rates = (
                    build_life_table(self.everybody, year=year, **self._options),
                    age_rates(self.everybody, year=year),
                )
            totals = compare_models(self._bases(settings.periods), table, rates, settings.compare, self._steps)
            self.cubes["models"] = totals.to_dataset(name="count")

    @property
    def _steps(self) -> int:
        assert self.study.projection is not None
        return (self.study.projection.until - self.year) // self.study.step

    def _backtest(self) -> None:
        later = next(iter(self.sources.counts("later stocks")), None)
        try:
            scores = score_bases(self._bases, later)
        except InputError as error:
            note(f"The stocks after {self.study.end} were left out of the back-test. {error}")
            scores = score_bases(self._bases, None)
        if scores.notnull().any():
            self.cubes["backtest"] = scores.rename(model="method").to_dataset()

    def _stable(self) -> None:
        settings = self.study.stable
        try:
            if self.sources._streams is None:
                self.tables |= stable_tables(
                    self._operator("The stable analysis", closed=settings.closed), self.stock, self.year, settings
                )
            else:
                basis, abroad = self._assumed("The stable analysis", settings.closed)
                table = to_long(stable_by_sweeps(treat_abroad(basis.rates, basis, abroad, None)), ("region",))
                self.tables["stable"] = verify_table(table, STABLE_TABLES["stable"], "stable")
        except NoStablePopulationError as error:
            note(str(error))
        if settings.control:
            self.tables["control"] = control_table(
                self._operator("The control problem"), self.stock, self.year, settings.control
            )

    def _subregions(self) -> None:
        inputs, settings = self.sources._subregions, self.study.subregions
        assert inputs is not None and settings is not None
        # Net rates would be lost in survival, and so count as natural increase.
        operator = self._operator("The projection of subregions", without="net-rates")
        self.tables |= subregion_tables(operator, self.stock, self.year, self._steps, inputs, settings)

    def _shrinking(self) -> None:
        assert self.study.shrinking is not None
        self.tables |= shrinking_tables(
            self._operator("The comparison of shrinking methods"),
            self.stock,
            self.year,
            self._steps,
            self.study.shrinking,
        )
