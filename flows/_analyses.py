"""The stages that follow the accounts, and what each adds to the result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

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
from ..schemas import Accounts, InputError, Notice, ProjectionSettings, Sources, Study
from ..schemas._notices import note
from ..schemas._projection_settings import Abroad
from ..schemas._provenance import Provenance
from ..schemas._stable_settings import STABLE_TABLES
from ..schemas._stages import Base, Findings, last_stock
from ..schemas._tables import verify_table

Added: TypeAlias = dict[str, xr.Dataset | pd.DataFrame]
"""What a stage gives, by the name of the table that it becomes."""

_NO_TABLES = ("life_table", "strata_life_table", "projection")


class Stage(NamedTuple):
    """``needs`` is all that it depends on beside the accounts.

    The steps of one that ``is_serial`` wait for each other, and with sparse flows it needs no other stage.
    """

    name: str
    work: Callable[["Analyses"], Added]
    needs: tuple[object, ...]
    is_serial: bool = False


class Analyses:
    """``cubes`` and ``tables`` hold what the stages gave so far. ``everybody`` is the base summed over its strata."""

    def __init__(self, study: Study, sources: Sources, base: Base) -> None:
        self.study, self.sources, self.base, self.everybody = study, sources, base, base.total()
        self.year, self.stock = last_stock(self.everybody)
        self.cubes: dict[str, xr.Dataset] = {}
        self.tables: dict[str, pd.DataFrame] = {}

    def stages(self, checksums: Mapping[str, object]) -> Iterator[Stage]:
        study, baseline = self.study, self._baseline
        table = (
            (study.life_table, baseline.open_group, baseline._changes_mortality()) if study.accounts == "none" else ()
        )
        rates = (baseline.periods, baseline.abroad, bool(baseline.change or baseline.totals), *table)
        yield Stage("build the life table", Analyses.life_tables, (study.life_table,))
        if study.projection:
            needs = (study.projection, checksums.get("projection"), study.life_table)
            yield Stage("project", Analyses.project, needs, is_serial=True)
        if study.accounts != "none":
            yield Stage("run the backtest", Analyses._backtest, (), is_serial=True)
        yield Stage("find the stable population", Analyses._stable, (study.stable, *rates), is_serial=True)
        if study.subregions:
            inputs = (study.subregions, checksums["subregions"])
            yield Stage("project the subregions", Analyses._subregions, (*inputs, self._steps, *rates))
        if study.shrinking:
            yield Stage("shrink the model", Analyses._shrinking, (study.shrinking, self._steps, *rates))

    def add(self, added: Added) -> None:
        self.cubes |= {name: part for name, part in added.items() if isinstance(part, xr.Dataset)}
        self.tables |= {name: part for name, part in added.items() if isinstance(part, pd.DataFrame)}

    def findings(self, provenance: Provenance, notices: Sequence[Notice]) -> Findings:
        return Findings(
            study=self.study,
            readings=self.sources._readings(),
            provenance=provenance,
            base=self.everybody,
            life_table=self.cubes["life_table"],
            projection=self.cubes["projection"]["count"] if "projection" in self.cubes else None,
            tables=self.tables,
            cubes={name: cubes for name, cubes in self.cubes.items() if name not in _NO_TABLES},
            notices=notices,
        )

    @property
    def _baseline(self) -> ProjectionSettings:
        return self.study.projection or ProjectionSettings(until=self.year)

    @property
    def _options(self) -> dict[str, Any]:
        options = self.study.life_table.model_dump(include={"method", "person_years", "substeps"})
        return options | {"infant_share": self.study._stated("deaths", "infant_share")}

    def life_tables(self) -> Added:
        settings, options = self.study.life_table, self._options
        rates, year = self._age_rates, settings.periods or None
        ages = checked_ages(settings.ages or self._ages_that_fit(), self.stock)
        if isinstance(self.everybody, Accounts) and self.sources._streams is not None:
            years, totals = streamed_table(self.everybody, rates, year, sorted({0, *ages}), options["infant_share"])
            cubes = {"life_table": years.to_dataset(name="expectancy")}
            totals = totals.assign(totals[["moves", "births"]].isel(age=0, drop=True))
        else:
            cubes, totals = self._whole_life_tables()
        years = cubes["life_table"]["expectancy"]
        cubes["life_expectancy"] = years.sel(age=ages).to_dataset(name="years")
        if self.everybody.smooth_rates:
            note(
                "The rates of the life table and the projection were shrunk toward the country's, the more so the "
                "fewer events a region has. The accounts are not smoothed. Set smooth_rates = false to use them as "
                "they are."
            )
        return {**cubes, **summarise(years.isel(age=0, drop=True), totals, rates, self.stock, **options)}

    def _ages_that_fit(self) -> list[int]:
        if self.sources._streams is None or self.stock.size * self.stock.sizes["region"] <= LARGEST_CSV:
            return list(self.stock["age"].values)
        note(
            "With so many regions, life expectancy by destination is given at birth only. life_table.ages adds others."
        )
        return [0]

    def _whole_life_tables(self) -> tuple[dict[str, xr.Dataset], xr.Dataset]:
        settings, options = self.study.life_table, self._options
        table = build_life_table(self.everybody, year=settings.periods or None, **options).compute()
        if "out_of_range" in table and table["out_of_range"].any():
            raise InputError(
                'The life table\'s method "option-2" gives probabilities outside 0 to 1 on these data.\n'
                'Choose "interpolation" or "spline".'
            )
        lifetime, totals = summarise_table(table, self._age_rates)
        cubes = {"life_table": table, "lifetime": lifetime}
        if settings.full:
            columns = table[["probability", "survivors", "person_years"]]
            cubes["life_table_columns"] = columns.assign(years_by_birth=expectancy_by_birth(table))
        if self.study.strata:
            cubes["strata_life_table"] = build_life_table(self.base, year=settings.periods or None, **options).compute()
            cubes["strata_life_expectancy"] = cubes["strata_life_table"]["expectancy"].to_dataset(name="years")
            if isinstance(self.base, Accounts):
                cubes |= {"strata_balance": self.base.balance, "strata_flows": self.base.flows.to_dataset(name="count")}
        return cubes, totals

    @cached_property
    def _age_rates(self) -> xr.Dataset:
        rates = age_rates(self.everybody, year=self.study.life_table.periods or None)
        return rates.compute() if self.sources._streams is None else rates

    @cached_property
    def _bases(self) -> Bases:
        return Bases(self.everybody, self._baseline.model_copy(update={"inherited": ()}), self.cubes.get("life_table"))

    def _operator(self, purpose: str, *, closed: bool = False, without: Abroad = "region") -> GrowthOperator:
        return operator_of(*self._assumed(purpose, closed, without), None)

    def _assumed(self, purpose: str, closed: bool, without: Abroad = "region") -> tuple[Basis, Abroad]:
        """The baseline, as far as constant rates on the study's regions can be. It cannot treat abroad ``without``."""
        settings = self._baseline
        abroad = "closed" if closed else "gross" if settings.abroad in ("region", without) else settings.abroad
        if not closed and abroad != settings.abroad:
            note(f"{purpose} takes emigration as rates and immigration as counts, unlike the baseline.")
        if settings.change or settings.totals:
            note(f"{purpose} holds the base's rates constant, without the baseline's changes and totals.")
        return self._bases(settings.periods), abroad

    def project(self) -> Added:
        settings, strata = self._baseline, list(self.study.strata)
        bases = Bases(self.base, settings, self.cubes["strata_life_table"]) if strata else self._bases
        balance = run_scenarios(bases, settings, self.sources.totals())
        stocks = stocks_of(balance, self.base)
        cubes = {"projection": stocks.to_dataset(name="count"), "projected_balance": balance}
        if strata:
            totals = {name: cube.sum(strata, keep_attrs=True) for name, cube in cubes.items()}
            cubes = totals | {"strata_projection": cubes["projection"]}
        for source in self.sources._of("headship"):
            cubes["households"] = households(stocks, source.count.rename(source.name)).to_dataset(name="count")
        if settings.compare:
            table, year = self.cubes["life_table"], settings.periods or None
            if settings.periods != self.study.life_table.periods:
                table = build_life_table(self.everybody, year=year, **self._options)
            rates = age_rates(self.everybody, year=year)
            models = compare_models(self._bases(settings.periods), table, rates, settings.compare, self._steps)
            cubes["models"] = models.to_dataset(name="count")
        return {**cubes}

    @property
    def _steps(self) -> int:
        return (self._baseline.until - self.year) // self.study.step

    def _backtest(self) -> Added:
        later = next(iter(self.sources.counts("later stocks")), None)
        try:
            scores = score_bases(self._bases, later)
        except InputError as error:
            note(f"The stocks after {self.study.end} were left out of the back-test. {error}")
            scores = score_bases(self._bases, None)
        return {"backtest": scores.rename(model="method").to_dataset()} if scores.notnull().any() else {}

    def _stable(self) -> Added:
        settings, purpose, tables = self.study.stable, "The stable analysis", {}
        try:
            if self.sources._streams is None:
                tables = stable_tables(self._operator(purpose, closed=settings.closed), self.stock, self.year, settings)
            else:
                basis, abroad = self._assumed(purpose, settings.closed)
                table = to_long(stable_by_sweeps(treat_abroad(basis.rates, basis, abroad, None)), ("region",))
                tables["stable"] = verify_table(table, STABLE_TABLES["stable"], "stable")
        except NoStablePopulationError as error:
            note(str(error))
        if settings.control:
            operator = self._operator("The control problem")
            tables["control"] = control_table(operator, self.stock, self.year, settings.control)
        return {**tables}

    def _subregions(self) -> Added:
        inputs, settings = self.sources._subregions, self.study.subregions
        assert inputs is not None and settings is not None
        # Net rates would be lost in survival, and so count as natural increase.
        operator = self._operator("The projection of subregions", without="net-rates")
        return {**subregion_tables(operator, self.stock, self.year, self._steps, inputs, settings)}

    def _shrinking(self) -> Added:
        assert self.study.shrinking is not None
        operator = self._operator("The comparison of shrinking methods")
        return {**shrinking_tables(operator, self.stock, self.year, self._steps, self.study.shrinking)}
