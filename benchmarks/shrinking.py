"""Prints the error and the cost of each way to shrink the projection of New Zealand, against the full model.

The data are sought in ../shared/data, or under $POPLEDGER_SHARED.
"""

from collections.abc import Callable
from functools import partial
from importlib.resources import files
from timeit import repeat

import numpy as np
import pandas as pd
import xarray as xr
from filling import SHARED

from popledger.accounts import reconcile
from popledger.data import load_study, read_sources
from popledger.estimation import harmonise
from popledger.projection import GrowthOperator, compare_shrinking, find_blocks, operator_from_accounts, shrink
from popledger.schemas import collect_notices

STEPS, BLOCKS, AGES, DISTRICTS = 10, 4, [0, 15, 65], 25


def seconds(work: Callable[[], object], runs: int) -> float:
    return min(repeat(work, number=1, repeat=runs))


def times(operator: GrowthOperator, population: xr.DataArray, blocks: dict, methods: list, runs: int) -> pd.DataFrame:
    """The times to make each model and to project with it, as multiples of the full projection's."""
    # One block of all the regions is the full model, run by the same code as the others.
    full = shrink(operator, population, "cohort-biregional", blocks={"all": operator.regions})
    rows = {}
    for method in methods:
        make = partial(shrink, operator, population, method, blocks=blocks, ages=AGES)
        rows[method] = {"shrink": seconds(make, runs), "project": seconds(partial(make().project, STEPS), 3 * runs)}
    return pd.DataFrame(rows).T / seconds(partial(full.project, STEPS), 10 * runs)


def districts(regions: list[str]) -> list[str]:
    return [f"{region} {index}" for region in regions for index in range(DISTRICTS)]


def split(cube: xr.DataArray) -> xr.DataArray:
    """The cube with each region divided into equal districts."""
    for dim in {"region", "origin", "destination"} & set(cube.dims):
        labels = districts(cube[dim].values)
        cube = cube.isel({dim: np.arange(len(labels)) // DISTRICTS}).assign_coords({dim: labels})
    return cube.copy(data=np.ascontiguousarray(cube.values / DISTRICTS))


def main() -> None:
    study = load_study(files("popledger.data") / "studies" / "new-zealand.toml", data=SHARED / "data" / "new-zealand")
    accounts = reconcile(harmonise(read_sources(study), study), study.uncertainty)
    operator, population = operator_from_accounts(accounts), accounts.population.isel(year=-1)
    blocks = find_blocks(operator, population, BLOCKS)
    print(*(f"{name}: {', '.join(regions)}" for name, regions in blocks.items()), sep="\n")

    scores = compare_shrinking(operator, population, STEPS, year=study.end, blocks=blocks, ages=AGES).isel(year=-1)
    errors = 100 * scores["wape"].to_pandas()
    errors.insert(0, "people", scores["total"].to_pandas().round().astype(int))
    print(f"\nWAPE in {scores['year'].item()}, %\n{errors.round(2).to_string(na_rep='')}")

    cubes = {name: split(getattr(operator, name)) for name in ("survival", "fertility", "immigrants")}
    large, methods = GrowthOperator(step=operator.step, **cubes), list(errors.index[1:])
    grouped = {name: districts(regions) for name, regions in blocks.items()}
    costs = {
        "size": scores[["parts", "largest", "coefficients"]].drop_vars("year").to_dataframe(),
        f"{len(operator.regions)} regions": times(operator, population, blocks, methods, 5),
        f"{len(large.regions)} districts": times(large, split(population), grouped, methods, 1),
    }
    table = pd.concat(costs, axis=1).round(2).to_string(na_rep="")
    print(f"\nSize, and times as multiples of the full projection's\n{table}")


if __name__ == "__main__":
    with collect_notices():
        main()
