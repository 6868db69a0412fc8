"""What can be read off a life table, and the single-region tables beside it."""

import numpy as np
import xarray as xr
from scipy.special import exprel

from ..schemas import InputError
from ..schemas._ages import INFANT_SHARE
from ..schemas._blocks import map_blocks
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import PAIR, REGION, Array, Matrix, Vector, declare, divide, match_labels, ratio, text_labels
from ..schemas._errors import listing
from ._from_rates import RateMethod, event_rates, life_table_from_rates
from ._intervals import early_deaths
from ._table import BY_AGE, MATRICES, VECTORS, PersonYears, check_infant_share, checked


def probabilities_between(table: xr.Dataset, start: int, end: int) -> xr.DataArray:
    """That someone in ``origin`` at the exact age ``start`` is alive in ``destination`` at ``end``.

    It is the product of the intervals' probabilities (Keyfitz 1980, equation 4).
    """
    ages = (table := checked(table))["age"].values.tolist()
    if start not in ages or end not in ages or end < start:
        raise InputError(
            f"Give two of the table's ages, the younger first, not {start} and {end}: {listing(ages, 30)}."
        )
    span = slice(ages.index(start), ages.index(end))
    product = map_blocks(_product, table["probability"], outputs={"probability": PAIR}, core=BY_AGE, span=span)
    return declare(product["probability"], concept="transition", interval=end - start, age_at="start")


def _product(probability: Array, *, span: slice) -> Matrix:
    product = np.eye(probability.shape[-1])
    for matrix in probability[span]:
        product = product @ matrix
    return product


def expectancy_by_birth(table: xr.Dataset) -> xr.DataArray:
    """Population-based expectancies: the years left in ``destination`` to those of an ``age`` born in ``origin``.

    They are T(x) over the survivors of that birth cohort, wherever those live (Keyfitz 1980). The table's own
    ``expectancy`` is status-based: by where one is at that age. Neither depends on the radix. Where a cohort
    has died out, they are zero.
    """
    table = checked(table)
    years = map_blocks(_by_birth, table["probability"], table["expectancy"], outputs={"years": MATRICES}, core=BY_AGE)
    return declare(years["years"].rename("expectancy"))


def _by_birth(probability: Array, expectancy: Array) -> Array:
    shares, years = np.eye(probability.shape[-1]), np.empty_like(expectancy)
    for age, matrix in enumerate(probability):
        years[age], shares = shares @ expectancy[age], shares @ matrix
        shares = divide(shares, shares.sum(axis=1, keepdims=True))
    return years


def single_region_tables(
    death_rate: xr.DataArray,
    *,
    method: RateMethod = "exponential",
    person_years: PersonYears | None = None,
    substeps: int = 1,
    infant_share: float | None = INFANT_SHARE,
    radix: float = 1.0,
) -> xr.Dataset:
    """The ordinary life table of each region, as if nobody ever left it.

    The arguments and the result are those of :func:`life_table_from_rates`, by ``region`` alone. ``probability``
    is that of surviving the interval.
    """
    rates = event_rates(death_rate, "death_rate", REGION).sortby("age")
    if (method, person_years, substeps) == ("exponential", None, 1) and radix > 0 and rates.isel(age=-1).all():
        check_infant_share(infant_share)
        outputs = dict.fromkeys(
            ("probability", "years_lived", "survivors", "person_years", "survivorship", "expectancy"), VECTORS
        )
        table = map_blocks(
            _at_constant_rates,
            rates,
            rates["age"],
            outputs=outputs,
            core=BY_AGE,
            infant_share=infant_share,
            radix=radix,
        )
        return declare(table.assign(death_rate=rates), method=method, person_years=method, age_at="start")

    # Each region is a system of its own, with one state.
    alone = text_labels(["itself"])
    rates = rates.rename(region="place").expand_dims(region=alone)
    nobody = xr.DataArray(0.0, {"age": rates["age"].values, "origin": alone, "destination": alone}, MATRICES)
    table = life_table_from_rates(
        rates,
        nobody.assign_attrs(concept="movement"),
        method=method,
        person_years=person_years,
        substeps=substeps,
        infant_share=infant_share,
        radix=radix,
    )
    table = table.drop_vars("migration_rate").squeeze(["region", *PAIR], drop=True)
    return table.rename(place="region").transpose(..., "age", "region")


def _at_constant_rates(
    death_rate: Array, ages: Vector, *, infant_share: float | None, radix: float
) -> tuple[Array, ...]:
    """The default method for all regions at once, which thousands of them need."""
    (hazard, factor), widths = early_deaths(death_rate, ages, infant_share), np.diff(ages)[:, None]
    probability = np.concatenate([np.exp(-widths * hazard[:-1]), 0 * hazard[-1:]])
    years = np.concatenate([widths * exprel(-widths * hazard[:-1]), 1 / hazard[-1:]]) * factor[:, 0]
    survivors = radix * np.cumprod(np.concatenate([np.ones_like(hazard[:1]), probability[:-1]]), axis=0)
    expectancy = years.copy()
    for age in range(len(ages) - 2, -1, -1):
        expectancy[age] += probability[age] * expectancy[age + 1]
    survivorship = np.concatenate([probability[:-1] * years[1:] / years[:-1], np.nan * years[-1:]])
    return probability, years, survivors, survivors * years, survivorship, expectancy


def regression_to_mean(table: xr.Dataset, single: xr.Dataset) -> xr.DataArray:
    """How many years a region of birth gains in ``table`` for each year that it gains in its ``single`` table.

    This is the least-squares slope over regions of life expectancy at the first age (Rees 1979). It is 1 without
    migration and nears 0 as people mix. It is NaN where all single-region expectancies are equal.
    """
    mixed = checked(table)["expectancy"].sum("destination").rename(origin="region")
    alone = cube_schema("age", *REGION).validate(single["expectancy"], "single")
    alone = match_labels(alone, {str(dim): mixed[dim].values for dim in mixed.dims}, "single")
    return slope_on_single(mixed, alone)


def slope_on_single(mixed: xr.DataArray, alone: xr.DataArray) -> xr.DataArray:
    mixed, alone = (
        years.isel(age=0, drop=True) - years.isel(age=0, drop=True).mean("region") for years in (mixed, alone)
    )
    spread = (alone**2).sum("region")
    return ratio((mixed * alone).sum("region"), spread.where(spread > 1e-18, 0.0), np.nan).rename("slope")
