"""One step of a projection, by cohort and sex, block by block, so that the growth operator is never formed."""

import numpy as np
import xarray as xr

from ..accounts._age_rates import mothers
from ..accounts._path import follow_path
from ..schemas._ages import grow_older
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import (
    REGION,
    SIGNS,
    Array,
    Matrix,
    Vector,
    as_diagonal,
    closure_gap,
    departures,
    off_diagonal,
    ratio,
    strata_of,
)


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
    """Each cohort's ``start``, ``births`` and ``end``, and the people ``at_risk`` of its rates.

    ``net`` is what rates of net international migration add, and ``unmet`` the net emigrants that it does not have.
    """
    if rates.attrs["concept"] == "transition":
        at_risk = start + births
        end = carried(at_risk, rates["survivorship"]) + rates["immigrants"]
    else:
        inflow, loss_rate = births + rates["immigrants"], rates["death_rate"] + rates["emigration_rate"]
        outputs = {"end": REGION, "mean": REGION}
        path = map_blocks(
            _path, start, inflow, rates["migration_rate"], loss_rate, outputs=outputs, step=rates.attrs["interval"]
        )
        end, at_risk = path["end"], path["mean"]
    step = xr.Dataset({"start": start, "births": births, "at_risk": at_risk, "end": end})
    if "net_count" not in rates:
        return step
    wanted = rates["net_count"] + rates["net_rate"] * end
    net = wanted.clip(min=-end)
    return step.assign(end=end + net, net=net, unmet=net - wanted)


def _path(start: Vector, inflow: Vector, migration_rate: Matrix, loss_rate: Vector, *, step: int) -> tuple[Array, ...]:
    return follow_path(start, inflow, step * migration_rate, step * loss_rate)


def streams(rates: xr.Dataset) -> xr.DataArray:
    """The moves or migrants of one step for each person at risk."""
    if rates.attrs["concept"] == "transition":
        return off_diagonal(rates["survivorship"] + rates["death_share"])
    return xr.DataArray(rates["migration_rate"] * rates.attrs["interval"])


def components(step: xr.Dataset, rates: xr.Dataset) -> xr.Dataset:
    """The balance of a step. It closes, with the open group of a life table as the only unexplained change."""
    at_risk, moving = step["at_risk"], streams(rates)
    if rates.attrs["concept"] == "transition":
        deaths = carried(at_risk, rates["death_share"]) + rates["immigrant_deaths"]
        immigration, emigration = rates["immigrants"] + rates["immigrant_deaths"], at_risk * rates["emigration_share"]
    else:
        years = at_risk * rates.attrs["interval"]
        deaths, immigration, emigration = (
            years * rates["death_rate"],
            rates["immigrants"],
            years * rates["emigration_rate"],
        )
    if "net" in step:
        immigration, emigration = step["net"].clip(min=0.0), (-step["net"]).clip(min=0.0)
    balance = step[["start", "births", "end"]].assign(
        deaths=deaths,
        in_migration=carried(at_risk, moving),
        out_migration=at_risk * departures(moving),
        immigration=immigration,
        emigration=emigration,
        unexplained=0.0,
    )
    balance = balance.compute()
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
