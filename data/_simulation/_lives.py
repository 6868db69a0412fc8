"""Individuals who are born, move, move again, return, emigrate and die.

Time runs in quarters, and each event falls at its own moment within one. A region's number is its place in
the country's list; the next number is abroad.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import _country as rates
from ._country import AGES, Country, Floats, Integers

NOWHERE = -1
"""The place of someone who is dead or not yet born."""

_QUARTER = 0.25
_WARM_UP = 4
"""Years before the first stock, in which return migration reaches its level."""

_COLUMNS = ("kind", "time", "person", "origin", "destination", "mother")
_Events: TypeAlias = tuple[NDArray[Any], ...]
_Chooser: TypeAlias = Callable[[Floats], Integers]
"""Gives those to whom an event happens, from everybody's chance of it."""

_HAZARD = rates.cumulative_hazard(AGES)
_TENTHS = np.arange(1500) / 10 + 0.05
_FERTILITY, _MOBILITY = rates.fertility(_TENTHS), rates.mobility(_TENTHS)


@dataclass(frozen=True)
class Lives:
    """Everybody who ever lived in the country. Time is in years from the first stock.

    ``places`` is where each person was at each whole year. ``events`` has the columns ``kind`` (birth, move,
    death), ``time``, ``person``, ``origin``, ``destination`` and, for a birth, ``mother``.
    """

    born: Floats
    sex: NDArray[np.int8]
    places: NDArray[np.int16]
    events: pd.DataFrame


@dataclass
class _People:
    born: Floats
    sex: NDArray[np.int8]
    place: NDArray[np.int16]
    bound_for: NDArray[np.int16]
    due: Floats
    dies: Floats
    has_arrived: NDArray[np.bool_]

    @classmethod
    def at_home(cls, born: Floats, sex: NDArray[np.bool_], place: NDArray[np.integer]) -> Self:
        home = place.astype(np.int16)
        never = np.full(len(born), np.inf)
        return cls(born, sex.astype(np.int8), home, home.copy(), never, never.copy(), np.ones(len(born), bool))

    def add(self, others: Self) -> None:
        for item in fields(self):
            setattr(self, item.name, np.concatenate([getattr(self, item.name), getattr(others, item.name)]))


def live(country: Country, size: int, years: int, random: np.random.Generator, *, independent: bool) -> Lives:
    choose = partial(_independent if independent else _systematic, random=random)
    people = _first_people(country, size, years, random)
    events, snapshots = list[_Events](), list[NDArray[np.int16]]()
    for time in np.arange(-_WARM_UP, years, _QUARTER):
        if time >= 0 and time % 1 == 0:
            snapshots.append(np.where(people.born < time, people.place, NOWHERE))
        if time % 1 == 0:
            _draw_deaths(people, country, float(time), choose, random)
        happened = _pass_quarter(people, country, float(time), choose, random)
        events += happened * bool(time >= 0)
    snapshots.append(people.place)
    places = np.full((years + 1, len(people.born)), NOWHERE, dtype=np.int16)
    for year, snapshot in enumerate(snapshots):
        places[year, : len(snapshot)] = snapshot
    columns = {name: np.concatenate([part[index] for part in events]) for index, name in enumerate(_COLUMNS)}
    return Lives(people.born, people.sex, places, pd.DataFrame(columns))


def _first_people(country: Country, size: int, years: int, random: np.random.Generator) -> _People:
    """Residents with a baby boom in their ages, and the immigrants to come, in order of birth."""
    regions = len(country.names)
    groups = []
    for sex, level in enumerate(rates.SEX_MORTALITY):
        density = np.exp(-level * _HAZARD - 0.006 * AGES) * (1 + 0.12 * np.sin(AGES / 4.5))
        age = _draw_ages(density, (np.arange(size // 2) + 0.5) / (size // 2))
        place = random.choice(regions, len(age), p=country.size)
        groups.append(_People.at_home(-_WARM_UP - age, np.full(len(age), bool(sex)), place))

    count = int(rates.IMMIGRATION * size * (years + _WARM_UP))
    arrival = random.uniform(-_WARM_UP, years, count)
    age = _draw_ages(rates.mobility(AGES) * np.exp(-((AGES / 60) ** 4)), random.random(count))
    immigrants = _People.at_home(arrival - age, random.random(count) < 0.5, np.full(count, regions))
    immigrants.bound_for = random.choice(regions, count, p=country.gateway).astype(np.int16)
    immigrants.due, immigrants.has_arrived = arrival, np.zeros(count, bool)

    people = groups[0]
    people.add(groups[1])
    people.add(immigrants)
    order = np.argsort(people.born)
    return _People(*(getattr(people, item.name)[order] for item in fields(people)))


def _draw_ages(density: Floats, quantiles: Floats) -> Floats:
    cumulative = np.concatenate([[0], np.cumsum(density[:-1] * np.diff(AGES))])
    ages: Floats = np.interp(quantiles * cumulative[-1], cumulative, AGES)
    return ages


def _systematic(chance: Floats, random: np.random.Generator) -> Integers:
    """Everybody is chosen with their own chance, but the number chosen barely varies.

    People stand in order of birth, so deaths and births follow their rates closely at every age, as they
    would in a far larger country.
    """
    cumulative = np.cumsum(chance)
    return np.unique(np.searchsorted(cumulative, np.arange(random.random(), cumulative[-1:].sum())))


def _independent(chance: Floats, random: np.random.Generator) -> Integers:
    return np.flatnonzero(random.random(len(chance)) < chance)


def _pass_quarter(
    people: _People, country: Country, time: float, choose: _Chooser, random: np.random.Generator
) -> list[_Events]:
    # The last two entries of each table by place serve abroad and NOWHERE.
    tenth = ((time + _QUARTER / 2 - people.born) * 10).astype(np.intp)
    chance = _FERTILITY.take(tenth, mode="clip") * np.append(country.fertility * _QUARTER, [0, 0])[people.place]
    mothers = random.permutation(choose(chance * (people.sex == 0)))
    born, home = time + _QUARTER * np.sort(random.random(len(mothers))), people.place[mothers]
    children = len(people.born) + np.arange(len(mothers))
    newborn = _People.at_home(born, random.random(len(mothers)) < rates.MALE_BIRTHS, home)
    _draw_deaths(newborn, country, time, choose, random)
    people.add(newborn)
    tenth = np.append(tenth, np.zeros(len(mothers), np.intp))

    movers, moved, destination = _draw_moves(people, country, time, tenth, random)
    in_time = moved < people.dies[movers]
    movers, moved, destination = movers[in_time], moved[in_time], destination[in_time]

    origin = people.place[movers]
    is_planned = people.due[movers] <= moved
    plans_return = (random.random(len(movers)) < rates.RETURNING) & ~(is_planned & people.has_arrived[movers])
    people.due[movers] = np.where(plans_return, moved + random.exponential(rates.YEARS_AWAY, len(movers)), np.inf)
    people.bound_for[movers], people.place[movers], people.has_arrived[movers] = origin, destination, True
    dying = np.flatnonzero(people.dies < time + _QUARTER)
    died, place_of_death = people.dies[dying], people.place[dying]
    people.place[dying], people.due[dying], people.dies[dying] = NOWHERE, np.inf, np.inf
    return [
        _events("birth", born, children, home, home, mothers),
        _events("move", moved, movers, origin, destination),
        _events("death", died, dying, place_of_death, place_of_death),
    ]


def _draw_deaths(people: _People, country: Country, time: float, choose: _Chooser, random: np.random.Generator) -> None:
    """Settle who dies before the year ends, and when. An immigrant is at risk from arrival."""
    level = np.append(country.mortality, [1, 0])[people.place] * rates.SEX_MORTALITY[people.sex]
    since, until = np.where(people.has_arrived, time, people.due), np.floor(time) + 1
    before, after = (np.interp(when - people.born, AGES, _HAZARD) for when in (np.minimum(since, until), until))
    chance = -np.expm1(level * (before - after))
    dying = np.concatenate([choose(chance * (people.sex == sex)) for sex in (0, 1)])
    reached = before[dying] - np.log1p(-chance[dying] * random.random(len(dying))) / level[dying]
    died = people.born[dying] + np.interp(reached, _HAZARD, AGES)
    people.dies[dying] = np.clip(died, since[dying] + 1e-9, until - 1e-9)


def _draw_moves(
    people: _People, country: Country, time: float, tenth: Integers, random: np.random.Generator
) -> tuple[Integers, Floats, Integers]:
    regions = len(country.names)
    planned = np.flatnonzero(people.due < time + _QUARTER)
    level = np.append(country.mobility + rates.EMIGRATION, [0, 0]) * _QUARTER
    chance = _MOBILITY.take(tenth, mode="clip") * level[people.place]
    chance[planned] = 0
    movers = np.flatnonzero(random.random(len(chance)) < chance)
    moved = time + _QUARTER * random.random(len(movers))
    movers, moved = movers[moved > people.born[movers]], moved[moved > people.born[movers]]

    origin = people.place[movers].astype(np.intp)
    destination = country.destinations[np.searchsorted(country.choice, origin + random.random(len(movers)), "right")]
    emigrates = random.random(len(movers)) * (country.mobility[origin] + rates.EMIGRATION) < rates.EMIGRATION
    return (
        np.concatenate([planned, movers]),
        np.concatenate([np.maximum(people.due[planned], time), moved]),
        np.concatenate([people.bound_for[planned], np.where(emigrates, regions, destination)]),
    )


def _events(kind: str, time: Floats, *who_and_where: NDArray[np.integer]) -> _Events:
    """Columns in the order of ``_COLUMNS``. Only a birth has a mother."""
    return np.full(len(time), kind, dtype=object), time, *who_and_where, np.full(len(time), -1)
