"""The growth operator that repeats a period of the accounts."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from ..accounts import cohort_rates
from ..accounts._age_rates import mothers
from ..lifetables._intervals import exponential_and_mean, rate_matrix
from ..schemas import Accounts, InputError
from ..schemas._ages import of_older_cohort
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, Array, Matrix, Vector, strata_of
from ..schemas._errors import listing
from ._models import with_births
from ._operator import GrowthOperator


def operator_from_accounts(accounts: Accounts, *, year: int | Sequence[int] | None = None) -> GrowthOperator:
    """The operator of the period that starts in ``year`` (by default the last), or of several pooled.

    Emigration is part of its survival, and immigration is its constant vector. It projects as
    :func:`popledger.projection.project` does.
    """
    if strata := strata_of(accounts.population):
        raise InputError(f"accounts: are by {listing(strata)}, and an operator has no strata. Use accounts.total().")
    return operator_from_rates(cohort_rates(accounts, year=year))


def operator_from_rates(rates: xr.Dataset) -> GrowthOperator:
    step = rates.attrs["interval"]
    if rates.attrs["concept"] == "transition":
        cohorts, entering, immigrants = rates["survivorship"], rates["survivorship"], rates["immigrants"]
        emigration = rates["emigration_share"]
    else:
        loss_rate = rates["death_rate"] + rates["emigration_rate"]
        blocks = map_blocks(_path, loss_rate, rates["migration_rate"], outputs={"end": PAIR, "mean": PAIR}, step=step)
        cohorts, entering = blocks["end"], blocks["mean"]
        immigrants = _carried(rates["immigrants"], entering)
        leaving = step * rates["emigration_rate"].rename(region="destination")
        emigration = (entering * leaving).sum("destination").rename(origin="region")
    newborn = entering.isel(age=0, drop=True)
    operator = with_births(of_older_cohort(cohorts), newborn, rates["fertility_rate"], step)
    return with_immigrants(
        replace(operator, emigration=of_older_cohort(emigration)), immigrants, newborn, rates["fertility_rate"]
    )


def with_immigrants(
    operator: GrowthOperator, immigrants: xr.DataArray, newborn: xr.DataArray, fertility_rate: xr.DataArray
) -> GrowthOperator:
    """The operator with surviving ``immigrants``, and the children that they bear in the step of their arrival."""
    births = operator.step / 2 * (fertility_rate * mothers(immigrants)).sum("age")
    return replace(operator, immigrants=immigrants + _carried(births, newborn) * (immigrants["age"] == 0))


def _carried(people: xr.DataArray, matrix: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(xr.dot(people.rename(region="origin"), matrix, dim="origin")).rename(destination="region")


def _path(loss_rate: Vector, migration_rate: Matrix, *, step: int) -> tuple[Array, ...]:
    return tuple(
        matrix.clip(min=0.0) for matrix in exponential_and_mean(-step * rate_matrix(loss_rate, migration_rate))
    )
