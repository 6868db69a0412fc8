"""What charts are drawn from: a result that is stored, or one that is being written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..accounts._age_rates import person_years
from ..data import Result, open_result
from ..data._result_tables import result_tables
from ..schemas import ABROAD, Accounts, InputError
from ..schemas._errors import listing
from ..schemas._flows import pair_ends, regions_of
from ..schemas._stages import Findings


class NoChartError(InputError):
    """The result holds nothing to draw such a chart from."""


@dataclass(frozen=True, kw_only=True)
class Subject:
    """``study`` is as in a manifest. ``stocks`` are by year, and ``read`` gives a table if there is one."""

    study: dict[str, Any]
    accounts: Accounts | None
    stocks: xr.DataArray
    events: xr.Dataset
    expectancy: xr.DataArray
    projection: xr.DataArray | None
    read: Callable[[str], pd.DataFrame | None]
    _tables: dict[str, pd.DataFrame | None] = field(default_factory=dict)
    _streams: dict[int, pd.DataFrame] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        return bool(self.study.get("simulated"))

    @property
    def step(self) -> int:
        return int(self.study["step"])

    @property
    def last_year(self) -> int:
        return int(self.stocks["year"].values[-1])

    @cached_property
    def people(self) -> "pd.Series[float]":
        """Each region's last stock."""
        return self.stocks.isel(year=-1).sum(["sex", "age"]).to_series()

    @cached_property
    def projected(self) -> xr.DataArray:
        """By scenario, year and region."""
        if self.projection is None:
            raise NoChartError("The result has no projection.\nAdd [projection] to its study, and run it again.")
        return self.projection.sum(["sex", "age"], skipna=False).compute()

    @property
    def level(self) -> str:
        return f"{100 * self.study['intervals']['level']:g}%"

    def optional(self, name: str) -> pd.DataFrame | None:
        if name not in self._tables:
            self._tables[name] = self.read(name)
        return self._tables[name]

    def table(self, name: str, cause: str = "It was written by an earlier popledger: run it again.") -> pd.DataFrame:
        if (table := self.optional(name)) is None:
            raise NoChartError(f"The result has no table {name}.\n{cause}")
        return table

    def with_accounts(self) -> Accounts:
        if self.accounts is None:
            raise NoChartError("The result is of a single-year study, which has no accounts.")
        return self.accounts

    def period(self, year: int | None) -> int:
        if self.accounts is None and year not in (None, self.last_year):
            raise InputError(f"The result is of {self.last_year} only, and not of {year}.")
        return self.last_year if self.accounts is None else self.accounts._period(year)

    def span(self, periods: Sequence[int]) -> str:
        """In words, such as "2010 to 2020"."""
        if self.accounts is None:
            return str(self.last_year)
        starts, ends = sorted(periods), sorted(year + self.step for year in periods)
        runs = zip(
            (year for year in starts if year not in ends), (year for year in ends if year not in starts), strict=True
        )
        return listing((f"{start} to {end}" for start, end in runs), 20)

    @property
    def rate_periods(self) -> list[int]:
        """Those of the life table."""
        return sorted(set(self.study.get("life_table", {}).get("periods") or [self.period(None)]))

    @cached_property
    def exposure(self) -> xr.DataArray:
        """The country's person-years in those periods, by sex and age."""
        years = self.stocks.isel(year=0) if self.accounts is None else person_years(self.accounts, self.rate_periods)
        return years.sum("region").reset_coords(drop=True)

    def national(self, counts: xr.DataArray) -> xr.DataArray:
        """Events or migrants of those periods, by sex and age."""
        counts = counts.sel(year=self.rate_periods) if "year" in counts.dims else counts
        return counts.sum([dim for dim in counts.dims if dim not in ("sex", "age")], skipna=False).compute()

    def streams(self, year: int) -> pd.DataFrame:
        """A period's ``count`` of moves or survivors by ``origin`` and ``destination``, and the ``dead``, if known."""
        if year not in self._streams:
            if self.accounts is None:
                cube = self.events["moves"]
            else:
                cube = (self.accounts.flows if self.accounts.matrix is None else self.accounts.matrix).sel(year=year)
            places, ends = regions_of(cube), pair_ends(cube)
            cube = cube.sum(["sex", "age"], skipna=False).transpose("outcome", ..., missing_dims="ignore")
            counts = cube.values.reshape(cube.sizes.get("outcome", 1), -1)
            rows = pd.DataFrame({"origin": places[ends[0]], "destination": places[ends[1]], "count": counts[0]})
            self._streams[year] = rows.assign(dead=counts[1:].sum(axis=0)).iloc[np.flatnonzero(counts.any(axis=0))]
        return self._streams[year]

    def migrants(self, year: int) -> pd.DataFrame:
        """The same between different regions."""
        rows = self.streams(year)
        return rows[
            (rows["origin"] != rows["destination"]) & (rows["origin"] != ABROAD) & (rows["destination"] != ABROAD)
        ]

    @property
    def counted(self) -> str:
        """A single year takes a census's migrants for moves."""
        is_census = self.accounts is None and any(
            own["concept"] == "transition" for own in self.study.get("migration", ())
        )
        return "migrants" if is_census or self.study["accounts"] == "transition" else "moves"

    @property
    def births_per(self) -> tuple[str, str]:
        """The units of fertility and of reproduction, which depend on the sexes that the study has."""
        sexes = list(self.stocks["sex"].values)
        if len(sexes) > 1:
            return "Children per woman", "Daughters per woman"
        unit = {"female": "Daughters per woman", "male": "Sons per man"}.get(sexes[0], "Children per person")
        return unit, unit

    def estimated(self, component: str, periods: Sequence[int]) -> list[str]:
        """What of a component's detail was not published."""
        if (rows := self.optional("provenance")) is None:
            return []
        rows = rows[(rows["component"] == component) & rows["year"].isin(periods)]
        return list(dict.fromkeys(what for text in rows["estimated"] for what in text.split("; ") if what))


AnyResult: TypeAlias = Result | str | PathLike[str] | Subject
"""A result from :func:`popledger.data.open_result`, or its folder."""


def subject_of(result: AnyResult) -> Subject:
    if isinstance(result, Subject):
        return result
    if not isinstance(result, Result | str | PathLike):
        raise InputError(f"A chart needs a result or its folder, not {type(result).__name__}. See open_result.")
    stored = result if isinstance(result, Result) else open_result(result)
    cubes, study = stored.cubes, dict(stored.manifest["study"])
    return Subject(
        study=study,
        accounts=stored.accounts if "balance" in cubes else None,
        stocks=_by_year(cubes["population"]["count"].compute(), study["end"]),
        events=cubes["events"],
        expectancy=cubes["life_table"]["expectancy"],
        projection=cubes["projection"]["count"] if "projection" in cubes else None,
        read=stored.tables.get,
    )


def subject_of_findings(findings: Findings) -> Subject:
    pieces = result_tables(findings)

    def read(name: str) -> pd.DataFrame | None:
        if name not in pieces:
            return None
        table = pd.concat(pieces[name], ignore_index=True)
        return table.astype(dict.fromkeys(table.select_dtypes("category"), str))

    return Subject(
        study=findings.study.model_dump(mode="json", exclude_none=True),
        accounts=findings.accounts,
        stocks=_by_year(findings.base.population, findings.study.end),
        events=findings.base.events,
        expectancy=findings.life_table["expectancy"],
        projection=findings.projection,
        read=read,
    )


def _by_year(stocks: xr.DataArray, year: int) -> xr.DataArray:
    return stocks if "year" in stocks.dims else stocks.expand_dims(year=[year])
