"""Projection by cohort and sex, block by block, so that the growth operator is never formed."""

import xarray as xr

from ..accounts import cohort_rates
from ..accounts._age_rates import mothers
from ..accounts._path import follow_path
from ..schemas import Accounts, InputError, ProjectionSettings
from ..schemas._ages import grow_older
from ..schemas._blocks import map_blocks
from ..schemas._cubes import (
    CubeSchema,
    cube_schema,
    has_dims,
    has_variables,
    in_range,
    is_kind,
    is_labelled,
    of_variable,
)
from ..schemas._dimensions import REGION, Matrix, Vector, declare, match_labels, place_labels, text_labels
from ..schemas._notices import note

_CELL = ("sex", "age", "region")
_RATES = {
    "movement": ("fertility_rate", "immigrants", "migration_rate", "death_rate", "emigration_rate"),
    "transition": ("fertility_rate", "immigrants", "survivorship"),
}


def project(accounts: Accounts, settings: ProjectionSettings) -> xr.DataArray:
    """The population from the last stock until ``settings.until``, at the rates of the last period.

    Emigration continues as rates and immigration as counts. Unexplained change is not projected.

    Returns:
        Stocks by ``scenario`` (only ``"baseline"``), ``year``, ``sex``, ``age`` and ``region``.
    """
    first = int(accounts.population["year"].values[-1])
    if settings.until < first + accounts.step:
        raise InputError(f"until = {settings.until} is less than one step after the last stock, of {first}.")
    years = range(first, settings.until + 1, accounts.step)
    if years[-1] != settings.until:
        note(f"The projection ends in {years[-1]}, its last whole step before {settings.until}.")

    rates = cohort_rates(accounts)
    stocks = [accounts.population.sel(year=first, drop=True)]
    for _ in years[1:]:
        stocks.append(_advance(stocks[-1], rates, xr.zeros_like(stocks[-1])))
    projection = xr.concat(stocks, "year").assign_coords(year=list(years))
    projection = declare(projection.expand_dims(scenario=text_labels(["baseline"])))
    return cube_schema("scenario", "year", *_CELL).verify(projection, "the projection")


def advance(population: xr.DataArray, rates: xr.Dataset, *, unexplained: xr.DataArray | None = None) -> xr.DataArray:
    """The population one period later.

    Births are women's rates on the mean of their stocks at both ends of the period. They then survive and
    migrate as the cohort of age 0.

    Args:
        population: A stock by ``sex``, ``age`` and ``region``.
        rates: From :func:`popledger.accounts.cohort_rates`.
        unexplained: Added to each cohort at the end of the period.
    """
    cube_schema(*_CELL).validate(population, "population")
    names = _RATES.get(getattr(rates, "attrs", {}).get("concept", ""), _RATES["movement"])
    CubeSchema(
        (has_variables(names), is_labelled, is_kind({"age_at": "end"})),
        tuple(rule for name in names for rule in of_variable(name, in_range())),
    ).validate(rates, "rates")
    labels = {dim: rates[dim].values for dim in ("sex", "age")} | place_labels(rates["region"].values)
    population = match_labels(population.reset_coords(drop=True), labels, "population")
    if unexplained is None:
        unexplained = xr.zeros_like(population)
    CubeSchema((has_dims(_CELL), is_labelled), in_range(signed=True)).validate(unexplained, "unexplained")
    unexplained = match_labels(unexplained.reset_coords(drop=True), labels, "unexplained")

    later = _advance(population, match_labels(rates, labels, "rates"), unexplained)
    # A stock that returns to zero may fall just below it by rounding.
    later = later.where((later >= 0) | (later < -1e-9 * (1 + abs(unexplained))), 0.0)
    return cube_schema(*_CELL).validate(declare(later), "the population after unexplained change")


def _advance(population: xr.DataArray, rates: xr.Dataset, unexplained: xr.DataArray) -> xr.DataArray:
    born, older = {"age": slice(0, 1)}, {"age": slice(1, None)}
    start = grow_older(population)
    survivors = _survive(start.isel(older), xr.DataArray(0.0), rates.isel(older)) + unexplained.isel(older)
    exposure = rates.attrs["interval"] * mothers(population.isel(older) + survivors) / 2
    births = (rates["fertility_rate"].isel(older) * exposure).sum("age", skipna=False)
    children = _survive(start.isel(born), births, rates.isel(born)) + unexplained.isel(born)
    return xr.concat([children, survivors], "age").compute()


def _survive(start: xr.DataArray, births: xr.DataArray, rates: xr.Dataset) -> xr.DataArray:
    if rates.attrs["concept"] == "transition":
        cohorts = (start + births).rename(region="origin")
        survivors = xr.dot(cohorts, rates["survivorship"], dim="origin").rename(destination="region")
        return xr.DataArray(survivors + rates["immigrants"])
    inflow, loss_rate = births + rates["immigrants"], rates["death_rate"] + rates["emigration_rate"]
    return map_blocks(
        _end_of_path,
        start,
        inflow,
        rates["migration_rate"],
        loss_rate,
        outputs={"end": REGION},
        step=rates.attrs["interval"],
    )["end"]


def _end_of_path(start: Vector, inflow: Vector, migration_rate: Matrix, loss_rate: Vector, *, step: int) -> Vector:
    return follow_path(start, inflow, step * migration_rate, step * loss_rate)[0]
