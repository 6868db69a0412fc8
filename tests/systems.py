"""Labelled observations for tests: written out by hand, or drawn at random."""

import numpy as np
import xarray as xr

from popledger.lifetables import life_table_from_rates
from popledger.schemas import Observed

MOVES = {"concept": "movement", "age_at": "event"}


def cube(values, attrs=None, **labels):
    shape = [len(values) for values in labels.values()]
    return xr.DataArray(np.broadcast_to(np.asarray(values, float), shape).copy(), labels, list(labels), attrs=attrs)


def table_of(deaths, moves=0, ages=None, **options):
    ages = ages or [5 * index for index in range(len(deaths))]
    regions = list("ABCDE"[: len(deaths[0])])
    migration = cube(moves, MOVES, age=ages, origin=regions, destination=regions)
    return life_table_from_rates(cube(deaths, age=ages, region=regions), migration, **options)


def one_cohort(
    start, end, deaths, migration, *, immigration=0, emigration=0, concept="movement", census_immigrants=None
):
    """Observations in which only the cohort that is 5 at the end of the period holds anybody."""
    regions = list("ABCDEF"[: len(deaths)])
    grid = {"year": [2000], "sex": ["total"], "age": [0, 5, 10]}
    pair = {"origin": regions, "destination": regions}
    population = cube(0, **grid | {"year": [2000, 2005]}, region=regions)
    for year, age, stock in ((2000, 0, start), (2005, 5, end)):
        population.loc[{"year": year} if stock is None else {"year": year, "age": age}] = (
            np.nan if stock is None else stock
        )

    def events(counts, **places):
        triangles = cube(0, MOVES, **grid, triangle=["lower", "upper"], **places)
        triangles.loc[{"age": 5, "triangle": "lower"}] = counts
        return triangles

    def census(counts, **places):
        table = cube(0, {"concept": "transition", "interval": 5, "age_at": "end"}, **grid, **places)
        table.loc[{"age": 5}] = counts
        return table

    return Observed(
        population=population,
        births=cube(0, MOVES, **grid, region=regions),
        deaths=events(deaths, region=regions),
        migration=(events if concept == "movement" else census)(migration, **pair),
        immigration=None if immigration is None else events(immigration, region=regions),
        emigration=events(emigration, region=regions),
        census_immigrants=None if census_immigrants is None else census(census_immigrants, region=regions),
    )


def cohort(cubes):
    return cubes.sel(year=2000, sex="total", age=5)


def random_system(seed, concept, *, sparse=False, periods=2):
    """Tables that disagree, for regions of very different sizes. A `sparse` system has many empty cells."""
    random = np.random.default_rng(seed)
    step, size = int(random.choice([1, 5])), int(random.integers(1, 6))
    regions = [f"R{index}" for index in range(size)]
    sexes = [["female", "male"], ["total"], ["female"]][random.integers(3)]
    grid = {"year": 2000 + step * np.arange(periods), "sex": sexes, "age": step * np.arange(random.integers(3, 6))}
    weight = 10 ** (random.uniform(-0.5, 2, size) if sparse else random.uniform(2, 6, size))
    pair, triangle = {"origin": regions, "destination": regions}, {"triangle": ["lower", "upper"]}

    def draw(level, attrs, **labels):
        expected = cube(level, attrs, **labels)
        values = expected.values * random.lognormal(0, 0.3, expected.shape)
        return expected.copy(data=random.poisson(values) * 1.0 if sparse else values)

    population = draw(weight, None, **grid | {"year": 2000 + step * np.arange(periods + 1)}, region=regions)
    births = draw(weight / (len(grid["age"]) - 1), MOVES, **grid, region=regions)
    deaths = draw(0.05 * weight, MOVES, **grid, **triangle, region=regions)
    births[{"age": 0}] = 0
    deaths[{"age": -1}] = deaths[{"age": -1}] * 7 + 1
    streams = np.minimum.outer(weight, weight) * (1 - np.eye(size)) / size
    if concept == "movement":
        migration = draw(streams * random.choice([0.05, 1.5]), MOVES, **grid, **triangle, **pair)
    else:
        kind = {"concept": "transition", "interval": step, "age_at": "end"}
        migration = draw(0.3 * streams + np.diag(0.7 * weight), kind, **grid, **pair)
    abroad = {
        name: draw(0.04 * weight, MOVES, **grid, **triangle, region=regions) for name in ("immigration", "emigration")
    }
    return Observed(population=population, births=births, deaths=deaths, migration=migration, **abroad)


def shuffled(observed, seed):
    """The same observations, each cube with its own order of labels and of dimensions."""
    random = np.random.default_rng(seed)
    cubes = {name: cube for name, cube in vars(observed).items() if isinstance(cube, xr.DataArray)}
    return Observed(
        **{
            name: cube.isel({dim: random.permutation(size) for dim, size in cube.sizes.items()}).transpose(
                *map(str, random.permutation(cube.dims))
            )
            for name, cube in cubes.items()
        }
    )


def wape(estimate, truth):
    return estimate.sub(truth, fill_value=0).abs().sum() / truth.sum()
