"""The life table of a study's accounts."""

from collections.abc import Sequence
from typing import Any, cast, get_args

import numpy as np
import xarray as xr

from ..accounts import age_rates
from ..accounts._age_rates import migrant_rates
from ..accounts._cohort import national_stand_in
from ..schemas import Accounts, InputError, SingleYear
from ..schemas._ages import INFANT_SHARE
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, Matrix, declare, divide, name_cells, strata_of
from ..schemas._notices import note, warn
from ..schemas._study import LifeTableMethod
from ._from_rates import RateMethod, life_table_from_rates
from ._from_survivorship import CohortMethod, life_table_from_survivorship
from ._table import PersonYears, Radix, check_choice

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
        regions = rates["region"].values
        survivors = matrix.sel(year=years, outcome="survive", origin=regions, destination=regions, drop=True)
        shares = declare(_shares(survivors.sum("year")), **matrix.attrs)
        table = life_table_from_survivorship(shares, rates["death_rate"], method=cast(CohortMethod, method), **options)
    return _warn_if_doubtful(table)


def _warn_if_doubtful(table: xr.Dataset) -> xr.Dataset:
    if (open_age := int(table["age"][-1])) < _LOWEST_OPEN_AGE:
        warn(f"The open age group starts at {open_age}. One death rate for so many ages biases life expectancy.")
    years = table["expectancy"].isel(age=0, drop=True).sum("destination")
    if (odd := (years < _PLAUSIBLE[0]) | (years > _PLAUSIBLE[1])).any():
        warn(
            f"Life expectancy at birth is not between {_PLAUSIBLE[0]} and {_PLAUSIBLE[1]} years at {name_cells(odd)}. "
            "Check that the deaths are counts, for every age and for single years."
        )
    return table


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
        moving = national_stand_in(survivors - np.diag(np.diag(survivors)), totals.sum())
        matrix[nobody] = (moving + np.diag(np.maximum(1 - moving.sum(axis=1), 0.0)))[nobody]
    return matrix
