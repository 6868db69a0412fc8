"""One step of a projection, by cohort and sex, block by block, so that the growth operator is never formed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..accounts._age_rates import mothers
from ..accounts._path import follow_path
from ..schemas._ages import grow_older
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PLACES, REGION, SIGNS, Array, Matrix, Vector, closure_gap, ratio, strata_of
from ..schemas._flows import as_diagonal, departures, off_diagonal

_SLAB = 500_000


def carried(people: xr.DataArray, matrix: xr.DataArray) -> xr.DataArray:
    """A row vector by ``region`` times a matrix."""
    return xr.DataArray(xr.dot(people.rename(region="origin"), matrix, dim="origin")).rename(destination="region")


def take_step(population: xr.DataArray, rates: xr.Dataset, unexplained: xr.DataArray | None = None) -> xr.Dataset:
    """What :func:`follow_cohorts` gives, for a stock. Births are women's rates on the mean of their two stocks."""
    born, older = {"age": slice(0, 1)}, {"age": slice(1, None)}
    start = grow_older(population)
    added = xr.zeros_like(start) if unexplained is None else unexplained
    survivors = follow_cohorts(start.isel(older), xr.zeros_like(start.isel(older)), rates.isel(older))
    women = mothers(population.isel(older) + survivors["end"] + added.isel(older))
    women = women.sum([dim for dim in strata_of(women) if dim not in rates.attrs.get("inherited", ())])
    births = (rates["fertility_rate"].isel(older) * women).sum("age", skipna=False) * rates.attrs["interval"] / 2
    children = follow_cohorts(start.isel(born), start.isel(born) + births, rates.isel(born))
    step = xr.concat([children, survivors], "age").compute()
    return step.assign(end=step["end"] + added)


def follow_cohorts(start: xr.DataArray, births: xr.DataArray, rates: xr.Dataset) -> xr.Dataset:
    """Each cohort's ``start``, ``births`` and ``end``, the people ``at_risk`` of its rates, and what befalls them.

    ``net`` is what rates of net international migration add, and ``unmet`` the net emigrants that it does not have.
    """
    outputs = dict.fromkeys(("end", "at_risk", "deaths", "in_migration", "out_migration"), REGION)
    if rates.attrs["concept"] == "transition":
        dying = rates["death_share"] if "death_share" in rates else rates["survivorship"] * 0
        kernel: Callable[..., tuple[Array, ...]] = _shared_out
        inputs = [start + births, rates["immigrants"], rates["survivorship"], dying]
    else:
        kernel = partial(_path, step=rates.attrs["interval"])
        inputs = [
            start,
            births + rates["immigrants"],
            *(rates[name] for name in ("migration_rate", "death_rate", "emigration_rate")),
        ]
    if any(cube.chunks for cube in inputs):
        step = map_blocks(kernel, *inputs, outputs=outputs)
    else:
        by_age = {name: ("age", *dims) for name, dims in outputs.items()}
        step = map_blocks(partial(_in_slabs, kernel), *inputs, outputs=by_age, core=("age", *PLACES))
    step = step.assign(start=start, births=births)
    end = step["end"]
    if "net_count" not in rates:
        return step
    wanted = rates["net_count"] + rates["net_rate"] * end
    net = wanted.clip(min=-end)
    return step.assign(end=end + net, net=net, unmet=net - wanted)


def _in_slabs(kernel: Callable[..., tuple[Array, ...]], *blocks: Any) -> tuple[Array, ...]:
    """Dense cohorts go to the kernel in stacks that fit the processor's cache, and sparse ones singly."""
    ages, size = blocks[0].shape
    if not all(isinstance(block, np.ndarray) for block in blocks):
        return tuple(map(np.array, zip(*map(kernel, *blocks), strict=True)))
    slabs = (slice(at, at + max(_SLAB // size**2, 1)) for at in range(0, ages, max(_SLAB // size**2, 1)))
    return tuple(map(np.concatenate, zip(*(kernel(*(block[slab] for block in blocks)) for slab in slabs), strict=True)))


def _times(people: Array, matrix: Matrix) -> Array:
    return np.asarray(np.vecmat(people, matrix) if matrix.ndim > 2 else people @ matrix)


def _shared_out(people: Vector, immigrants: Vector, surviving: Matrix, dying: Matrix) -> tuple[Array, ...]:
    survivors, deaths, ones = _times(people, surviving), _times(people, dying), np.ones(people.shape[-1])
    staying = surviving.diagonal(0, -2, -1) + dying.diagonal(0, -2, -1)
    # Migrants are everybody less the stayers, so rounding leaves a trace of them where there are none.
    migrants = np.array([survivors + deaths, people * (surviving @ ones + dying @ ones)]) - people * staying
    return survivors + immigrants, people, deaths, *np.where(migrants > 1e-15 * people, migrants, 0.0)


def _path(
    start: Vector, inflow: Vector, moves: Matrix, deaths: Vector, emigration: Vector, *, step: int
) -> tuple[Array, ...]:
    end, mean = follow_path(start, inflow, moves, step * (deaths + emigration), step)
    years = step * mean
    return end, mean, years * deaths, _times(years, moves), years * (moves @ np.ones(start.shape[-1]))


def streams(rates: xr.Dataset) -> xr.DataArray:
    """The moves or migrants of one step for each person at risk."""
    if rates.attrs["concept"] == "transition":
        return off_diagonal(rates["survivorship"] + rates["death_share"])
    return xr.DataArray(rates["migration_rate"] * rates.attrs["interval"])


def components(step: xr.Dataset, rates: xr.Dataset) -> xr.Dataset:
    """The balance of a step. It closes, with the open group of a life table as the only unexplained change."""
    at_risk, deaths = step["at_risk"], step["deaths"]
    if rates.attrs["concept"] == "transition":
        deaths = deaths + rates["immigrant_deaths"]
        immigration, emigration = rates["immigrants"] + rates["immigrant_deaths"], at_risk * rates["emigration_share"]
    else:
        immigration, emigration = rates["immigrants"], at_risk * rates.attrs["interval"] * rates["emigration_rate"]
    if "net" in step:
        immigration, emigration = step["net"].clip(min=0.0), (-step["net"]).clip(min=0.0)
    balance = step.assign(deaths=deaths, immigration=immigration, emigration=emigration, unexplained=0.0).compute()
    gap = closure_gap(balance)
    size = 1 + balance["start"] + balance["end"]
    # What rounding leaves is no unexplained change, unless it is too much for the balance to close.
    return balance.assign(unexplained=gap.where(abs(gap) > np.minimum(1e-9 * size, 1e-7), 0.0))[list(SIGNS)]


def with_own_open_group(rates: xr.Dataset, population: xr.DataArray) -> xr.Dataset:
    """Rates for the pooled last cohort that give Rogers's result, in which its older part leaves no survivors."""
    if rates.attrs.get("open_group") != "rogers":
        return rates
    younger, older = (population.isel(age=index, drop=True).rename(region="origin") for index in (-2, -1))
    is_last = rates["age"] == rates["age"].values[-1]
    surviving = rates["survivorship"] * ratio(younger, younger + older).where(is_last, 1.0)
    dying = as_diagonal((1 - departures(surviving) - rates["emigration_share"]).clip(min=0.0))
    return rates.assign(survivorship=surviving, death_share=dying.where(is_last, rates["death_share"]))
