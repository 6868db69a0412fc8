"""Counts the simulated lives, as an office would and as they truly were."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ._country import AGES, SEX_MORTALITY, SEXES, Country, Floats, Integers, life_expectancy
from ._lives import NOWHERE, Lives

FIRST_YEAR = 2010
OPEN_AGE = 95

_Codes: TypeAlias = NDArray[np.integer]


@dataclass(frozen=True)
class Tabulator:
    country: Country
    lives: Lives

    @property
    def abroad(self) -> int:
        return len(self.country.names)

    @property
    def years(self) -> int:
        return len(self.lives.places) - 1

    @cached_property
    def stocks(self) -> pd.DataFrame:
        parts = []
        for year, places in enumerate(self.lives.places):
            people = np.flatnonzero((places != NOWHERE) & (places != self.abroad))
            parts.append(self._count(people, year, self._age(people, year), {"region": places[people]}, full=True))
        return pd.concat(parts)

    def register(self) -> dict[str, pd.DataFrame]:
        """Annual events by single years of age at the event. Births go by the mother's age."""
        tables = {}
        for name, events in self._events_by_kind.items():
            people, time = events["person"].to_numpy(), events["time"].to_numpy()
            age = self._age(events["mother"].to_numpy() if name == "births" else people, time)
            places = self._places(name, events)
            tables[name] = self._count(people, np.floor(time).astype(int), age, places, full=name != "moves")
        return tables | {"births": tables["births"].query("14 <= age < 50")}

    def census(self, interval: int) -> pd.DataFrame:
        """Residents by where they lived ``interval`` years before. Those born since are not asked."""
        parts = []
        for year in range(interval, self.years + 1, interval):
            before, now = self.lives.places[[year - interval, year]]
            people = np.flatnonzero((before != NOWHERE) & (now != NOWHERE) & (now != self.abroad))
            places = {"origin": before[people], "destination": now[people]}
            parts.append(self._count(people, year, self._age(people, year), places))
        return pd.concat(parts)

    def true_movement_accounts(self, step: int) -> dict[str, pd.DataFrame]:
        parts = {}
        for name, events in self._events_by_kind.items():
            people, period = (
                events["person"].to_numpy(),
                (events["time"].to_numpy() // step * step).astype(int),
            )
            parts[name] = self._count(
                people, period, self._age(people, period + step, step), self._places(name, events)
            )
        flows = parts.pop("moves")
        return {"balance": self._balance(step, parts, flows), "flows": flows}

    def true_transition_accounts(self, step: int) -> dict[str, pd.DataFrame]:
        matrix = pd.concat(self._transitions(year, step) for year in range(0, self.years, step))
        left, came = matrix["destination"] == "abroad", matrix["origin"] == "abroad"
        migrants = matrix[~left & ~came & (matrix["origin"] != matrix["destination"])]
        births = self._events_by_kind["births"]
        period = (births["time"].to_numpy() // step * step).astype(int)
        parts = {
            "births": self._count(
                births["person"].to_numpy(), period, np.zeros_like(period), self._places("births", births)
            ),
            "deaths": matrix[~left & (matrix["outcome"] == "die")].rename(columns={"destination": "region"}),
            "immigration": matrix[came].rename(columns={"destination": "region"}),
            "emigration": matrix[left].rename(columns={"origin": "region"}),
        }
        flows = migrants[migrants["outcome"] == "survive"].drop(columns="outcome")
        return {"balance": self._balance(step, parts, migrants), "flows": flows, "accounts": matrix}

    def true_life_expectancy(self) -> pd.DataFrame:
        """At birth, from the death rates themselves: each region's, and the mix in which people last lived."""
        places = self.lives.places[-1]
        people = np.flatnonzero((places != NOWHERE) & (places != self.abroad))
        decade = self._age(people, self.years, 10) // 10
        mix = pd.Series(self.country.mortality[places[people]]).groupby(decade).mean()
        levels = {"total": np.interp(AGES, mix.index * 10 + 5, mix)}
        levels |= {
            name: np.full_like(AGES, level)
            for name, level in zip(self.country.names, self.country.mortality, strict=True)
        }
        rows = [
            (sex, region, life_expectancy(level * factor))
            for sex, factor in zip(SEXES, SEX_MORTALITY, strict=True)
            for region, level in levels.items()
        ]
        return pd.DataFrame(rows, columns=["sex", "region", "years"])

    @cached_property
    def _events_by_kind(self) -> dict[str, pd.DataFrame]:
        events = self.lives.events
        came, left = events["origin"] == self.abroad, events["destination"] == self.abroad
        moves = events["kind"] == "move"
        return {
            "births": events[events["kind"] == "birth"],
            "deaths": events[(events["kind"] == "death") & ~left],
            "immigration": events[moves & came],
            "emigration": events[moves & left],
            "moves": events[moves & ~came & ~left],
        }

    @staticmethod
    def _places(name: str, events: pd.DataFrame) -> dict[str, ArrayLike]:
        if name == "moves":
            return {"origin": events["origin"], "destination": events["destination"]}
        return {"region": events["destination" if name == "immigration" else "origin"]}

    def _transitions(self, year: int, step: int) -> pd.DataFrame:
        first, last = self.lives.places[[year, year + step]]
        during = self.lives.events[self.lives.events["time"].between(year, year + step, inclusive="left")]
        first[(self.lives.born >= year) & (self.lives.born < year + step)] = self.abroad
        survives = last != NOWHERE
        for kind, places in (("birth", first), ("death", last)):
            events = during[during["kind"] == kind]
            places[events["person"].to_numpy()] = events["origin"].to_numpy()
        involved = (first != NOWHERE) & ((first != self.abroad) | (last != self.abroad))
        parts = []
        for outcome, people in (("survive", involved & survives), ("die", involved & ~survives)):
            chosen = np.flatnonzero(people)
            ends = {"origin": first[chosen], "destination": last[chosen]}
            parts.append(self._count(chosen, year, self._age(chosen, year + step, step), ends).assign(outcome=outcome))
        return pd.concat(parts)[["year", "sex", "age", "origin", "outcome", "destination", "count"]]

    def _balance(self, step: int, parts: Mapping[str, pd.DataFrame], flows: pd.DataFrame) -> pd.DataFrame:
        stocks = self.stocks[(self.stocks["year"] - FIRST_YEAR) % step == 0]
        start = stocks[stocks["year"] < FIRST_YEAR + self.years]
        end = stocks[stocks["year"] > FIRST_YEAR]
        tables = {
            "start": start.assign(age=np.minimum(start["age"] + step, OPEN_AGE)),
            "births": parts["births"],
            "deaths": parts["deaths"],
            "in_migration": flows.rename(columns={"destination": "region"}),
            "out_migration": flows.rename(columns={"origin": "region"}),
            "immigration": parts["immigration"],
            "emigration": parts["emigration"],
            "unexplained": end.iloc[:0],
            "end": end.assign(year=end["year"] - step),
        }
        shape = (self.years // step, self.abroad, len(SEXES), OPEN_AGE // step + 1)

        def total(table: pd.DataFrame) -> Integers:
            period, age = (table["year"] - FIRST_YEAR) // step, table["age"] // step
            cells = np.ravel_multi_index((period, table["region"].cat.codes, table["sex"].cat.codes, age), shape)
            return np.bincount(cells, table["count"], int(np.prod(shape))).astype(np.int32)

        period, region, sex, age = np.indices(shape, np.int16).reshape(len(shape), -1)
        labels = self._labels(period * step, {"region": region}, sex, age * step)
        return pd.DataFrame(labels | {name: total(table) for name, table in tables.items()})

    def _age(self, people: Integers, time: Floats | Integers | int, width: int = 1) -> Integers:
        groups = ((time - self.lives.born[people]) / width).astype(np.int64)
        return np.minimum(groups * width, OPEN_AGE)

    def _count(
        self,
        people: Integers,
        year: Integers | int,
        age: Integers,
        places: Mapping[str, ArrayLike],
        *,
        full: bool = False,
    ) -> pd.DataFrame:
        """A plain table. A ``full`` one has a row for every cell, and others only where somebody is."""
        first = year if isinstance(year, int) else 0
        shape = (
            self.years if np.ndim(year) else 1,
            *[self.abroad + (not full)] * len(places),
            len(SEXES),
            OPEN_AGE + 1,
        )
        labels = (
            np.broadcast_to(year - first, people.shape),
            *map(np.asarray, places.values()),
            self.lives.sex[people],
            age,
        )
        cells = np.ravel_multi_index(labels, shape)
        if full:
            counts = np.bincount(cells, minlength=int(np.prod(shape)))
            cells = np.arange(len(counts))
        else:
            cells, counts = np.unique(cells, return_counts=True)
        years, *where, sex, ages = np.unravel_index(cells, shape)
        columns = self._labels(years + first, dict(zip(places, where, strict=True)), sex, ages)
        return pd.DataFrame(columns | {"count": counts})

    def _labels(self, year: _Codes, places: Mapping[str, _Codes], sex: _Codes, age: _Codes) -> dict[str, Any]:
        """Columns of a few bytes a row, because a large country's tables have millions."""
        names = pd.Index([*self.country.names, "abroad"])
        return (
            {"year": (year + FIRST_YEAR).astype(np.int16)}
            | {column: pd.Categorical.from_codes(numbers, names) for column, numbers in places.items()}
            | {"sex": pd.Categorical.from_codes(sex, pd.Index(SEXES)), "age": age.astype(np.int16)}
        )
