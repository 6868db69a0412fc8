"""The life table of a study's accounts."""

from collections.abc import Sequence
from typing import Any, cast, get_args

import numpy as np
import xarray as xr

from ..accounts import age_rates
from ..accounts._age_rates import migrant_rates
from ..accounts._cohort import national_stand_in
from ..accounts._smoothing import smoothed_streams
from ..schemas import Accounts, InputError, SingleYear
from ..schemas._ages import INFANT_SHARE, of_older_cohort
from ..schemas._blocks import kept, map_blocks
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import PAIR, Matrix, declare, divide, name_cells, strata_of
from ..schemas._errors import listing
from ..schemas._flows import departures, off_diagonal, on_diagonal, regions_of, summed_years, with_diagonal, within
from ..schemas._notices import note, warn
from ..schemas._streams import STREAM, identity_like
from ..schemas._study import LifeTableMethod
from ._from_rates import RateMethod, life_table_from_rates
from ._from_survivorship import CohortMethod, life_table_from_survivorship
from ._streamed import streamed_expectancy, streamed_totals
from ._table import PersonYears, Radix, check_choice, check_infant_share

_LOWEST_OPEN_AGE = 75
_PLAUSIBLE = (20, 95)


def build_life_table(
    accounts: Accounts | SingleYear,
    *,
    year: int | Sequence[int] | None = None,
    method: LifeTableMethod | None = None,
    person_years: PersonYears | None = None,
    substeps: int = 1,
    infant_share: float | None = INFANT_SHARE,
    radix: Radix = 1.0,
) -> xr.Dataset:
    """The life table of the period that starts in ``year`` (by default the last), without emigration.

    Several years pool their periods, and strata give a table for each. Movement accounts and a single year take the
    methods of :func:`life_table_from_rates`, by default ``"exponential"``. Transition accounts take those of
    :func:`life_table_from_survivorship`, by default ``"interpolation"``, with survival from death rates by age.
    They take the other methods too, with migrants for moves. Those functions describe the result and the options.
    """
    if STREAM in accounts.events.dims or (isinstance(accounts, Accounts) and STREAM in accounts.flows.dims):
        raise InputError("accounts: their flows are sparse, and a whole life table is dense. Use life_expectancy.")
    matrix = accounts.matrix if isinstance(accounts, Accounts) else None
    method = method or ("exponential" if matrix is None else "interpolation")
    check_choice("method", method, LifeTableMethod)
    years = accounts._periods(year)
    rates = age_rates(accounts, year=years)
    options: dict[str, Any] = {"person_years": person_years, "infant_share": infant_share, "radix": radix}
    if method in get_args(RateMethod):
        if isinstance(accounts, Accounts) and matrix is not None:
            note(f'The life table\'s method "{method}" needs rates, so surviving migrants were taken for moves.')
            rates["migration_rate"] = migrant_rates(accounts, years)
        table = life_table_from_rates(
            rates["death_rate"], rates["migration_rate"], method=cast(RateMethod, method), substeps=substeps, **options
        )
    elif matrix is None or substeps != 1:
        raise InputError(f'The method "{method}" needs transition accounts, and has no substeps. Use "exponential".')
    else:
        shares = _survivors_shares(matrix, years, accounts.smooth_rates)
        table = life_table_from_survivorship(shares, rates["death_rate"], method=cast(CohortMethod, method), **options)
    _warn_if_doubtful(table["expectancy"].sum("destination"))
    return table


def life_expectancy(
    accounts: Accounts | SingleYear,
    *,
    ages: Sequence[int] = (0,),
    year: int | Sequence[int] | None = None,
    infant_share: float | None = INFANT_SHARE,
) -> xr.DataArray:
    """The ``expectancy`` of :func:`build_life_table` at some ``ages``, by its default method.

    It takes sparse accounts too. Their table is never held, so memory grows only with the ages that are asked for.
    """
    ages = checked_ages(ages, accounts.population)
    if isinstance(accounts, Accounts) and STREAM in accounts.flows.dims:
        return streamed_table(accounts, age_rates(accounts, year=year), year, ages, infant_share)[0]
    return build_life_table(accounts, year=year, infant_share=infant_share)["expectancy"].sel(age=ages)


def checked_ages(ages: Sequence[int], population: xr.DataArray) -> list[int]:
    if not len(ages) or not set(ages) <= set(population["age"].values):
        raise InputError(
            f"ages: {listing(ages) or 'none'} must be among those at which the groups start: "
            f"{listing(population['age'].values, 20)}."
        )
    return sorted(set(map(int, ages)))


def streamed_table(
    accounts: Accounts,
    rates: xr.Dataset,
    year: int | Sequence[int] | None,
    ages: Sequence[int],
    infant_share: float | None,
) -> tuple[xr.DataArray, xr.Dataset]:
    """Expectancy at ``ages``, and totals: the ``leaving_rate``, and the ``years``, ``moves`` and ``births`` to come."""
    check_infant_share(infant_share)
    options = {"transitions": accounts.matrix is not None, "infant_share": infant_share}
    if accounts.matrix is None:
        flows, leaving = rates["migration_rate"], departures(rates["migration_rate"])
    else:
        flows = _survivors_shares(accounts.matrix, accounts._periods(year), accounts.smooth_rates)
        share = 1 - on_diagonal(flows)
        share = share.where(share["age"] > 0, 1 - (1 - share) ** 2)
        share = (share + of_older_cohort(share)) / 2
        leaving = share / (1 - share / 2) / accounts.step
    rewards = xr.Dataset({"years": xr.ones_like(leaving), "moves": leaving, "births": rates["fertility_rate"]})
    totals = streamed_totals(rates["death_rate"], flows, rewards, **options)
    cube_schema("age").verify(totals["years"], "life expectancy")
    _warn_if_doubtful(totals["years"])
    years = streamed_expectancy(rates["death_rate"], flows, ages, **options)
    if not np.allclose(
        departures(years).transpose(*totals["years"].dims), totals["years"].sel(age=list(ages)), rtol=1e-8
    ):
        raise RuntimeError("popledger made life expectancies by destination that miss their totals, and stops.")
    return years, totals.assign(leaving_rate=leaving)


def _warn_if_doubtful(years: xr.DataArray) -> None:
    if (open_age := int(years["age"][-1])) < _LOWEST_OPEN_AGE:
        also = ", the mean age and, if mothers are in it, fertility and the stable population"
        warn(f"The open age group starts at {open_age}. One rate for so many ages biases life expectancy{also}.")
    years = years.isel(age=0, drop=True)
    if (odd := (years < _PLAUSIBLE[0]) | (years > _PLAUSIBLE[1])).any():
        warn(
            f"Life expectancy at birth is not between {_PLAUSIBLE[0]} and {_PLAUSIBLE[1]} years at {name_cells(odd)}. "
            "Check that the deaths are counts, for every age and for single years."
        )


def _survivors_shares(matrix: xr.DataArray, years: Sequence[int], smooth: bool) -> xr.DataArray:
    survivors = within(matrix.sel(year=list(years), outcome="survive", drop=True), list(regions_of(matrix))[:-1])
    survivors = summed_years(survivors)
    if not smooth:
        return declare(_shares(survivors), **matrix.attrs)
    moving, leaving = smoothed_streams(off_diagonal(survivors), departures(survivors), 1.0)
    return declare(kept(with_diagonal(moving, (1 - leaving).clip(min=0.0))), **matrix.attrs)


def _shares(survivors: xr.DataArray) -> xr.DataArray:
    """Where a cohort's survivors live. One without any takes the shares of all strata, and then of the country."""
    shares = map_blocks(_conditional, survivors, outputs={"shares": PAIR})["shares"]
    if strata := strata_of(survivors):
        return shares.where(survivors.sum("destination") >= 1e-9, _shares(survivors.sum(strata)))
    return shares


def _conditional(survivors: Matrix) -> Matrix:
    totals = survivors.sum(axis=1, keepdims=True)
    matrix = divide(survivors, totals)
    if (nobody := totals[:, 0] < 1e-9).any():
        own = identity_like(survivors)
        moving = national_stand_in(survivors * ~own, totals.sum())
        matrix = np.where(nobody[:, None], moving + own * np.maximum(1 - moving.sum(axis=1), 0.0), matrix)
    return matrix
