"""The made-up geography and rates of the simulated country."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

SEXES = ("female", "male")
SEX_MORTALITY = np.array([0.8, 1.3])
MALE_BIRTHS = 0.512
RETURNING = 0.4
"""The share of movers who plan to go back, which they do after ``YEARS_AWAY`` on average."""
YEARS_AWAY = 2.5
EMIGRATION = 0.1
"""Emigration as a share of the rate at which people move inside the country."""
IMMIGRATION = 0.004
"""First-time immigrants a year, as a share of the first population."""
LARGE = 100
"""In a country of more regions than this, each exchanges people only with its neighbours and with some cities."""
_NEIGHBOURS, _CITIES = 16, 6
_CITY_SHARE = 0.02

AGES = np.concatenate([np.linspace(0, 1, 100, endpoint=False), np.arange(1, 140, 0.1)])


def cumulative_hazard(age: Floats) -> Floats:
    """Siler's mortality, with a term for the first weeks and one for early childhood."""
    infancy = 0.003 * -np.expm1(-25 * age) + 0.0016 * -np.expm1(-1.5 * age)
    hazard: Floats = infancy + 0.00018 * age + 1.7e-5 / 0.1 * np.expm1(0.1 * age)
    return hazard


def fertility(age: Floats) -> Floats:
    """Births a year to a woman: a bell round age 30 that sums to 1.9."""
    bell = 1.9 * np.exp(-0.5 * ((age - 30) / 5.5) ** 2) / (5.5 * np.sqrt(2 * np.pi))
    return np.where((age >= 15) & (age < 49.5), bell, 0.0)


def mobility(age: Floats) -> Floats:
    """Moves a year to another region, returns aside: childhood, a peak in the early twenties, and a floor."""
    peak = 0.09 * np.exp(-0.1 * (age - 19.5) - np.exp(-0.4 * (age - 19.5)))
    rate: Floats = 0.024 * np.exp(-0.1 * age) + peak + 0.006
    return rate


@dataclass(frozen=True)
class Country:
    """Regions and how they differ.

    ``destinations`` lists those of each origin in turn. ``choice`` is the cumulative chance of each, which runs from an
    origin's number to the next.
    """

    names: list[str]
    size: Floats
    mortality: Floats
    fertility: Floats
    mobility: Floats
    gateway: Floats
    destinations: Integers
    choice: Floats


def make_country(regions: int, random: np.random.Generator) -> Country:
    size = np.sort(random.lognormal(0, 0.6, regions))[::-1]
    size /= size.sum()
    east, north = random.random((2, regions))
    origin, destination = _routes(np.column_stack([east, north]))
    distance = np.hypot(east[origin] - east[destination], north[origin] - north[destination]) + 0.5 / np.sqrt(regions)
    pull = (size * random.lognormal(0, 0.15, regions))[destination] / distance**1.5
    # Moves are nearly mutual, as real ones are, when people leave most where they have most to go to.
    reach = np.bincount(origin, pull)
    choice = np.cumsum(pull / reach[origin])
    choice[np.cumsum(np.bincount(origin)) - 1] = np.arange(1, regions + 1)
    return Country(
        names=[f"Simulated {number:0{len(str(regions))}}" for number in range(1, regions + 1)],
        size=size,
        mortality=random.uniform(0.9, 1.1, regions),
        fertility=random.uniform(0.85, 1.15, regions),
        mobility=(reach / (size @ reach)) ** 0.8,
        gateway=size**1.3 / (size**1.3).sum(),
        destinations=destination,
        choice=choice,
    )


def _routes(points: Floats) -> Integers:
    """The origins and destinations between which people move, both ways. The regions come largest first."""
    regions = len(points)
    if regions <= LARGE:
        return np.array(np.nonzero(~np.eye(regions, dtype=bool)))
    cities = points[: max(_CITIES, int(_CITY_SHARE * regions))]
    near = np.hstack([KDTree(points).query(points, _NEIGHBOURS + 1)[1], KDTree(cities).query(points, _CITIES)[1]])
    routes = np.array([np.arange(regions).repeat(near.shape[1]), near.ravel()])
    routes = routes[:, routes[0] != routes[1]]
    return np.unique(np.hstack([routes, routes[::-1]]), axis=1)


def life_expectancy(level: Floats) -> float:
    """Life expectancy at birth, where the hazard at each of ``AGES`` is ``level`` times the standard."""
    hazard = np.concatenate([[0], np.cumsum(np.diff(cumulative_hazard(AGES)) * level[:-1])])
    return float(np.trapezoid(np.exp(-hazard), AGES))
