"""The study file: what to read, and what to build from it."""

import math
import re
from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from ._ages import OLDEST
from ._dimensions import ORDER, SIGNS
from ._errors import listing, quoted
from ._projection_settings import ProjectionSettings
from ._settings import (
    DIMENSIONS,
    ONE_OR_MORE,
    BirthTable,
    DeathTable,
    InternationalTable,
    Labels,
    MigrationTable,
    Settings,
    Table,
    Uncertainty,
    Year,
    Years,
)
from ._shrinking_settings import ShrinkingSettings
from ._stable_settings import StableSettings
from ._subregion_settings import SubregionSettings

LifeTableMethod: TypeAlias = Literal[
    "exponential", "linear", "cubic", "option-1", "approach-a", "interpolation", "spline", "option-2"
]

Export: TypeAlias = Literal["xlsx", "netcdf", "rounded"]

_TAKEN = {*DIMENSIONS, *ORDER, *SIGNS, "count", "lower", "upper", "years", "place", "donor", "kind"}
"""Names of dimensions and of result columns, which a stratum cannot have."""


class LifeTableSettings(Settings):
    method: LifeTableMethod | None = None
    person_years: Literal["linear", "cubic", "exponential"] | None = None
    substeps: int = Field(default=1, ge=1, le=365, strict=True)
    periods: Years = ()
    full: bool = False
    ages: Annotated[tuple[Annotated[int, Field(ge=0, le=OLDEST, strict=True)], ...], ONE_OR_MORE] = ()


class GateSettings(Settings):
    unexplained: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    adjustment: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    revision: float | None = Field(default=None, ge=0, allow_inf_nan=False)


class ResultSettings(Settings):
    keep: int = Field(default=3, ge=0, strict=True)
    cache_gb: float = Field(default=4.0, ge=0, allow_inf_nan=False)
    export: Annotated[tuple[Export, ...], ONE_OR_MORE] = ()


class IntervalSettings(Settings):
    replicates: int = Field(default=200, ge=1, le=100_000, strict=True)
    level: float = Field(default=0.9, gt=0, lt=1)
    seed: int = Field(default=0, ge=0, strict=True)

    @model_validator(mode="after")
    def _replicates_reach_the_tails(self) -> Self:
        if self.replicates < (least := math.ceil(2 / (1 - self.level) - 1 - 1e-9)):
            raise ValueError(f"intervals of {100 * self.level:g}% need at least {least} replicates. Ask for more")
        return self


class ConversionSettings(Settings):
    method: Literal["return", "markov", "linear", "ratio", "movers"] = "return"
    parameter: float | None = Field(default=None, ge=0, strict=True)


class Study(Settings):
    """A study file, validated. ``folder`` is where the paths of its tables start.

    A table with an address is sought there too, and is downloaded otherwise only if ``download`` is true.
    """

    name: str = "Study"
    simulated: bool = False
    start: Year
    end: Year
    step: Annotated[Literal[1, 5], BeforeValidator(lambda value: str(value) if type(value) is bool else value)]
    accounts: Literal["movement", "transition", "none"]
    strata: Labels = ()
    sparse: bool | None = None
    smooth_rates: bool | None = None
    open_age: int | None = Field(default=None, gt=0, le=OLDEST, strict=True)
    population: Table
    births: Annotated[tuple[BirthTable, ...], ONE_OR_MORE, Field(min_length=1)]
    deaths: Annotated[tuple[DeathTable, ...], ONE_OR_MORE, Field(min_length=1)]
    immigration: Annotated[tuple[InternationalTable, ...], ONE_OR_MORE] = ()
    emigration: Annotated[tuple[InternationalTable, ...], ONE_OR_MORE] = ()
    migration: Annotated[tuple[MigrationTable, ...], ONE_OR_MORE] = ()
    conversion: ConversionSettings = ConversionSettings()
    life_table: LifeTableSettings = LifeTableSettings()
    projection: ProjectionSettings | None = None
    stable: StableSettings = StableSettings()
    subregions: SubregionSettings | None = None
    shrinking: ShrinkingSettings | None = None
    intervals: IntervalSettings | None = None
    gates: GateSettings = GateSettings()
    results: ResultSettings = ResultSettings()
    folder: Path = Field(default=Path(), exclude=True)
    download: bool = Field(default=True, exclude=True)

    @model_validator(mode="after")
    def _years_fit_the_step(self) -> Self:
        if self.accounts == "none":
            if self.end != self.start:
                raise ValueError(f"a single-year study has one stock. Set end = {self.start}, or choose accounts")
        elif self.end <= self.start or (self.end - self.start) % self.step:
            raise ValueError(
                f"end = {self.end} is not a whole number of {self.step}-year periods after start = "
                f"{self.start}. Set end to {self.start + self.step}, {self.start + 2 * self.step} or the like"
                + ', or accounts = "none" for a single-year study'
                * (self.end == self.start)
            )
        if self.population.sum_to_years:
            raise ValueError(
                "stocks cannot be summed over a year. Remove sum_to_years from [population], and choose one date "
                "with filter and recode"
            )
        if self.open_age is not None and self.open_age % self.step:
            raise ValueError(f"open_age = {self.open_age} must be a multiple of step = {self.step}")
        if self.projection and self.projection.until < self.end + self.step:
            raise ValueError(
                f"projection.until = {self.projection.until} is less than one step after end = {self.end}. "
                f"Set it to {self.end + self.step} or later, or remove [projection]"
            )
        return self

    @model_validator(mode="after")
    def _sections_fit_each_other(self) -> Self:
        for name in self.strata:
            if name in _TAKEN or not re.fullmatch(r"[^\W\d_]\w*", name) or name != name.lower():
                raise ValueError(
                    f'a stratum cannot be called "{name}". Choose one word of its own in lower case, such as '
                    "birthplace, and give its column under each table's columns"
                )
        if len(set(self.strata)) < len(self.strata):
            raise ValueError("strata names one twice. Remove it")
        for table in (table for tables in self._sections().values() for table in tables):
            table._check_dimensions(self.strata)
        if self.projection and (unknown := set(self.projection.inherited) - set(self.strata)):
            raise ValueError(f"projection.inherited names {quoted(sorted(unknown))}, which is not among the strata")

        for name in ("subregions", "shrinking"):
            if getattr(self, name) and not self.projection:
                raise ValueError(f"[{name}] projects as far as the study does. Add [projection], with until")
        for key in ("tabulation_a", "tabulation_b"):
            if (census := getattr(self.subregions, key, None)) and census.interval != self.step:
                raise ValueError(
                    f"subregions.{key} spans {census.interval} years, and the step {self.step}. They must agree"
                )
        periods = range(self.start, max(self.end, self.start + 1), self.step)
        scenarios = self.projection._scenarios() if self.projection else ()
        for section in (self.life_table, *scenarios):
            if unknown_years := sorted(set(section.periods) - set(periods)):
                raise ValueError(
                    f"periods names {listing(unknown_years)}, but the study's start in {listing(periods, 20)}"
                )
        if self.accounts == "none" and self.conversion != ConversionSettings():
            raise ValueError("a single-year study takes migrants for moves, and converts nothing. Remove [conversion]")
        if self.accounts == "none" and (self.gates.unexplained, self.gates.adjustment) != (None, None):
            raise ValueError("a single-year study reconciles nothing, so its only gate is revision. Remove the others")
        if self.accounts == "none" and "rounded" in self.results.export:
            raise ValueError('a single-year study has no accounts to round. Export it without "rounded"')
        if self.sparse and (needs := self._needs_dense()):
            raise ValueError(f"{needs} needs dense flows. Remove that, or sparse")
        method = self.life_table.method
        if method in ("interpolation", "spline", "option-2") and self.accounts != "transition":
            raise ValueError(f'the life table\'s method "{method}" needs transition accounts. Choose "exponential"')
        if self.accounts == "none" and len({(table.concept, table.interval or 1) for table in self.migration}) > 1:
            raise ValueError("a single-year study takes one kind of migration table. Keep the register or one census")
        return self

    @property
    def uncertainty(self) -> Uncertainty:
        """The uncertainty of each component, which is that of its most reliable table."""
        sections = self._sections().items()
        return Uncertainty(**{role: min(t._uncertainty(role) for t in tables) for role, tables in sections if tables})

    def _sections(self) -> dict[str, tuple[Table, ...]]:
        events = ("births", "deaths", "immigration", "emigration", "migration")
        return {"population": (self.population,)} | {role: getattr(self, role) for role in events}

    def _converts(self) -> bool:
        """Whether some table of migration counts other than what the accounts do."""
        return self.accounts != "none" and any(
            table.concept != self.accounts or (table.concept == "transition" and table.interval != self.step)
            for table in self.migration
        )

    def _needs_dense(self) -> str | None:
        """The first thing that the study asks for which cannot be done on sparse flows."""
        table, own = self.life_table, "exponential" if self.accounts == "movement" else "interpolation"
        asked = {
            "a single-year study": self.accounts == "none",
            "a study with strata": self.strata,
            "converting a table of migration": self._converts(),
            "that life table": table.method not in (None, own)
            or table.person_years
            or table.substeps > 1
            or table.full,
            "projection.compare": self.projection and self.projection.compare,
            "that stable analysis": self.stable != StableSettings(closed=self.stable.closed),
            "[subregions]": self.subregions,
            "[shrinking]": self.shrinking,
        }
        return next((name for name, is_asked in asked.items() if is_asked), None)

    def _stated(self, role: str, key: str) -> float:
        """A figure from the first table of a section that states it, or else its default."""
        tables = self._sections()[role]
        return float(getattr(next((table for table in tables if key in table.model_fields_set), tables[0]), key))
