"""What the stages hand to each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from ._cubes import CubeSchema, cube_schema, has_variables
from ._dimensions import (
    ABROAD,
    COHORT,
    PAIR,
    REGION,
    TRIANGLES,
    Concept,
    declare,
    match_labels,
    name_cells,
    place_labels,
    strata_of,
    text_labels,
)
from ._errors import InputError, listing
from ._flows import is_diagonal, regions_of
from ._notices import Notice
from ._provenance import Provenance
from ._settings import EventTable, Table
from ._streams import STREAM, Streams
from ._study import Study
from ._subregion_settings import SubregionInputs


@dataclass(frozen=True)
class Reading:
    """How a file was read. ``rows`` counts its rows by what became of them, and ``years`` are all that it has."""

    sha256: str
    form: str
    columns: Mapping[str, str]
    rows: Mapping[str, int]
    years: Sequence[int]


@dataclass(frozen=True)
class Source:
    """One table as published, on its own ages and years.

    ``count`` is NaN in a suppressed cell, and ``bounds`` then holds the least and the most for every
    cell. The coordinate ``age_end`` closes each age group. Not-stated counts have a label of their own.
    With a ``seed``, its component is redrawn once it is complete.
    """

    role: str
    table: Table
    count: xr.DataArray
    bounds: tuple[xr.DataArray, xr.DataArray] | None
    reading: Reading
    seed: tuple[int, ...] | None = None

    @property
    def name(self) -> str:
        return self.table._name

    def years_covered(self) -> list[int]:
        """The study's years for which the table has all that they draw on."""
        years = set(self.count["year"].values.tolist())
        return sorted(set.intersection(*({year - shift for year in years} for shift in self._shifts())))

    def published_years(self, years: Sequence[int]) -> set[int]:
        return {year + shift for year in years for shift in self._shifts()}

    def _shifts(self) -> list[int]:
        return list(self.table._weights()) if isinstance(self.table, EventTable) else [0]


@dataclass(frozen=True)
class Sources:
    """A study's tables, read and validated, with their regions and sexes matched to the population's."""

    _tables: tuple[Source, ...]
    _assumptions: tuple[Source, ...] = ()
    _subregions: SubregionInputs | None = None
    _streams: Streams | None = None

    def counts(self, role: str) -> list[xr.DataArray]:
        """The cubes of the study section ``role``, such as ``"deaths"``, as published.

        The projection's tables are ``"headship"`` and ``"later stocks"``, in which a cell without a row is NaN.
        """
        return [source.count for source in self._of(role)]

    def totals(self) -> dict[str, list[xr.DataArray]]:
        """The tables of totals of each scenario that has some, for :func:`popledger.projection.project`."""
        totals: dict[str, list[xr.DataArray]] = {}
        for source in (source for source in self._assumptions if source.role.startswith("totals of ")):
            totals.setdefault(source.role.removeprefix("totals of "), []).append(source.count.rename(source.name))
        return totals

    def _readings(self) -> list[tuple[str, str, Reading]]:
        """The section, the name and the reading of every table."""
        readings = [(source.role, source.name, source.reading) for source in (*self._tables, *self._assumptions)]
        subregions = self._subregions.readings if self._subregions else {}
        return readings + [(f"subregions.{key}", *reading) for key, reading in subregions.items()]

    def _of(self, role: str) -> list[Source]:
        return [source for source in (*self._tables, *self._assumptions) if source.role == role]


@dataclass(frozen=True, kw_only=True)
class Observed:
    """Complete observations on one grid of periods and ages, before they are made to agree.

    Every cube has ``year``, ``sex`` and ``age``; they are validated, and matched by label. Events have the
    attribute ``age_at="event"``, and their ``year`` is the start of the period. A further dimension of the
    population is a stratum, such as birthplace. Every cube must then have it, and nobody changes theirs.

    Attributes:
        population: Stocks by ``region`` at the start and end of every period. The years before the first
            known stock or after the last are all NaN, and are built backward or forward.
        births: By ``region``. Age is the mother's and sex the child's.
        deaths: By ``triangle`` and ``region``.
        migration: By ``origin`` and ``destination``. Its attribute ``concept`` decides the kind of accounts.
            Moves are by ``triangle``. A census has ``age_at="end"`` and an ``interval`` of one period, and
            its diagonal holds the stayers, or NaN if it did not count them.
        immigration: Like ``deaths``. Absent is zero.
        emigration: Like ``deaths``. Absent is zero.
        census_immigrants: People whom the census found in ``region`` and who were abroad at the start.
            They replace ``immigration``, and its surplus over them comes off ``emigration`` too.
        provenance: The ``estimates`` that were made of the tables, their ``conflicts`` and ``conversions``.
    """

    population: xr.DataArray
    births: xr.DataArray
    deaths: xr.DataArray
    migration: xr.DataArray
    immigration: xr.DataArray | None = None
    emigration: xr.DataArray | None = None
    census_immigrants: xr.DataArray | None = None
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        stocks = cube_schema(*COHORT, *REGION, unknown=True).validate(self.population, "population")
        cube_schema(*COHORT, *REGION, *strata_of(stocks), unknown=True, only=True).validate(stocks, "population")
        stocks = stocks.sortby(["year", "age"]).astype(float)
        stocks = stocks.assign_coords(
            {dim: text_labels(stocks[dim].values) for dim in ("sex", "region", *strata_of(stocks))}
        )
        object.__setattr__(self, "population", declare(stocks.reset_coords(drop=True)))
        self._check_stocks()

        events: dict[str, object] = {"age_at": "event"}
        census: dict[str, object] = {"concept": "transition", "interval": self.step, "age_at": "end"}
        self._conform("births", REGION, events)
        for name in ("deaths", "immigration", "emigration"):
            self._conform(name, ("triangle", *REGION), events)
        self._conform("census_immigrants", REGION, census)
        if getattr(self.migration, "attrs", {}).get("concept") == "transition":
            self._conform("migration", PAIR, census)
        else:
            self._conform("migration", ("triangle", *PAIR), {"concept": "movement", **events})
        if self.concept == "movement" and self.census_immigrants is not None:
            raise InputError("census_immigrants counts transitions, and migration moves. The two cannot be mixed.")
        if (self.births.isel(age=0) > 0).any():
            raise InputError("births: some mothers are in the first age group. Age must be the mother's.")

    @property
    def concept(self) -> Concept:
        return cast(Concept, self.migration.attrs["concept"])

    @property
    def step(self) -> int:
        return int(np.diff(self.population["year"].values)[0])

    def chunk(self, chunks: Mapping[str, int]) -> Self:
        """The same observations as dask cubes, for example with ``{"sex": 1, "age": 4}``."""
        cubes: dict[str, Any] = {item.name: getattr(self, item.name) for item in fields(self)}
        cubes = {name: cube.chunk(chunks) for name, cube in cubes.items() if isinstance(cube, xr.DataArray)}
        return replace(self, **cubes)

    def _check_stocks(self) -> None:
        years, ages = self.population["year"].values, self.population["age"].values
        if len(years) < 2 or len(ages) < 2 or ages[0] != 0 or len({*np.diff(years), *np.diff(ages)}) != 1:
            raise InputError(
                f"population: needs two or more years, and ages from 0, all one step apart. It has the years "
                f"{listing(years)} and the ages {listing(ages)}."
            )
        if ABROAD in self.population["region"].values:
            raise InputError(f'population: "{ABROAD}" is the rest of the world, and cannot be a region.')
        known = np.flatnonzero(self.population.notnull().any(set(self.population.dims) - {"year"}).values)
        if not known.size:
            raise InputError("population: every stock is unknown. Give the stocks of at least one year.")
        holes = self.population.isel(year=slice(known[0], known[-1] + 1)).isnull()
        if holes.any():
            raise InputError(f"population: is unknown at {name_cells(holes)}. Only whole years at either end may be.")

    def _conform(self, name: str, dims: tuple[str, ...], kind: dict[str, object]) -> None:
        cube = getattr(self, name)
        if cube is None:
            return
        is_census = name == "migration" and kind["concept"] == "transition"
        strata = strata_of(self.population)
        schema = cube_schema(*COHORT, *dims, *strata, only=True, unknown=is_census, sparse=True, **kind)
        # Only popledger makes sparse cubes. Their values are checked when they are read, and again in the accounts.
        is_sparse = STREAM in getattr(cube, "dims", ())
        (replace(schema, values=()) if is_sparse else schema).validate(cube, name)
        labels = {dim: self.population[dim].values for dim in ("sex", "age", *strata)}
        labels |= {"year": self.population["year"].values[:-1], "triangle": text_labels(TRIANGLES)}
        wanted = labels | place_labels(self.population["region"].values)
        cube = match_labels(cube.reset_coords(drop=True), wanted, name).astype(float, copy=False)
        cube = cube.assign_coords({dim: wanted[str(dim)] for dim in cube.dims if dim != STREAM})
        if is_sparse and list(regions_of(cube)) != list(self.population["region"].values):
            raise InputError(f"{name}: its streams are not among the population's regions, in their order.")
        if is_census and not is_sparse and (holes := cube.isnull() & ~is_diagonal(cube)).any():
            raise InputError(f"{name}: is unknown (NaN) at {name_cells(holes)}. Only stayers may be.")
        object.__setattr__(self, name, declare(cube, **kind))


@dataclass(frozen=True, kw_only=True)
class Accounts:
    """Accounts that balance. ``year`` is a period's start, and ``age`` a cohort's age at its end.

    Attributes:
        concept: ``"movement"`` or ``"transition"``.
        step: The years in a period and in an age group.
        population: The stocks, by their own year and age.
        balance: The components of change by ``region``, from ``start`` to ``end``.
        observed: The same components before reconciliation. A stock that was not given is NaN.
        flows: Moves, or surviving migrants, between different regions.
        matrix: For transitions, the Rees-Wilson matrix by ``origin``, ``outcome`` and ``destination``,
            ``abroad`` included. A region's survivors and its unexplained change make up its end stock.
        events: The reconciled ``births``, ``deaths`` and, in movement accounts, ``moves``, by age at the event.
        smooth_rates: Whether the rates that are taken from the accounts are shrunk toward the country's.
    """

    concept: Concept
    step: int
    population: xr.DataArray = field(repr=False)
    balance: xr.Dataset = field(repr=False)
    observed: xr.Dataset = field(repr=False)
    flows: xr.DataArray = field(repr=False)
    matrix: xr.DataArray | None = field(repr=False)
    events: xr.Dataset = field(repr=False)
    smooth_rates: bool = False

    def total(self) -> Self:
        """The accounts summed over their strata, if they have any."""
        if not (strata := strata_of(self.population)):
            return self
        cubes: dict[str, Any] = {item.name: getattr(self, item.name) for item in fields(self)}
        cubes = {name: cube for name, cube in cubes.items() if isinstance(cube, xr.DataArray | xr.Dataset)}
        return replace(self, **{name: cube.sum(strata, skipna=False, keep_attrs=True) for name, cube in cubes.items()})

    def _period(self, year: int | None) -> int:
        """The start of the period asked for, by default the last."""
        years = self.balance["year"].values.tolist()
        if year is not None and year not in years:
            raise InputError(f"No period starts in {year}. The accounts have {listing(years, 20)}.")
        return int(years[-1] if year is None else year)

    def _periods(self, years: int | Sequence[int] | None) -> list[int]:
        if years is None or isinstance(years, int | np.integer):
            return [self._period(years)]
        if not len(years):
            raise InputError("No period was named. Give the year in which one starts.")
        return sorted(set(map(self._period, years)))


@dataclass(frozen=True, kw_only=True)
class SingleYear:
    """One mid-year stock and that year's events, which give rates but no accounts.

    Attributes:
        year: The year.
        step: The years in an age group.
        population: By ``sex``, ``age`` and ``region``, and any strata.
        events: That year's ``births``, ``deaths``, ``moves``, ``immigration`` and ``emigration``, by age at the event.
        provenance: The ``estimates`` that were made of the tables, and their ``conflicts``.
        smooth_rates: Whether its rates are shrunk toward the country's.
    """

    year: int
    step: int
    population: xr.DataArray = field(repr=False)
    events: xr.Dataset = field(repr=False)
    provenance: Provenance = field(default_factory=Provenance, repr=False)
    smooth_rates: bool = False

    def __post_init__(self) -> None:
        stocks = cube_schema("sex", "age", *REGION).validate(self.population, "population").sortby("age")
        if stocks.sizes["age"] < 2 or (stocks["age"].values != self.step * np.arange(stocks.sizes["age"])).any():
            raise InputError(
                f"population: needs ages from 0, {self.step} apart. It has {listing(stocks['age'].values)}."
            )
        names = ("births", "deaths", "moves", "immigration", "emigration")
        CubeSchema((has_variables(names),), ()).validate(self.events, "events")
        for name in names:
            dims = [*(dim for dim in map(str, stocks.dims) if dim != "region"), *(PAIR if name == "moves" else REGION)]
            cube_schema(*dims, only=True).validate(self.events[name], name)
        labels = {str(dim): stocks[dim].values for dim in stocks.dims} | place_labels(stocks["region"].values)
        events = match_labels(self.events.reset_coords(drop=True), labels, "events")
        object.__setattr__(self, "population", declare(stocks.reset_coords(drop=True).astype(float)))
        object.__setattr__(self, "events", declare(events, concept="movement", interval=1, age_at="event"))

    def total(self) -> Self:
        """The year summed over its strata, if it has any."""
        strata = strata_of(self.population)
        return replace(self, population=self.population.sum(strata), events=self.events.sum(strata)) if strata else self

    def _periods(self, years: int | Sequence[int] | None) -> list[int]:
        if years is not None and set(np.atleast_1d(years)) != {self.year}:
            raise InputError(f"There are rates of {self.year} only, and not of {years}.")
        return [self.year]


Base: TypeAlias = Accounts | SingleYear
"""What rates are taken from."""


def last_stock(base: Base) -> tuple[int, xr.DataArray]:
    if isinstance(base, SingleYear):
        return base.year, base.population
    return int(base.population["year"].values[-1]), base.population.isel(year=-1, drop=True)


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Everything that a run writes and reports. All but ``tables`` and ``cubes`` is summed over strata.

    ``tables`` and ``cubes`` hold what the analyses found, by the names under which it is written.
    """

    study: Study
    readings: Sequence[tuple[str, str, Reading]]
    provenance: Provenance
    base: Base
    life_table: xr.Dataset
    projection: xr.DataArray | None
    tables: Mapping[str, pd.DataFrame]
    cubes: Mapping[str, xr.Dataset]
    notices: Sequence[Notice]

    @property
    def accounts(self) -> Accounts | None:
        return self.base if isinstance(self.base, Accounts) else None
