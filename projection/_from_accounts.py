"""The growth operator that repeats a period of the accounts."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from ..accounts._age_rates import mothers
from ..lifetables._intervals import exponential_and_mean, rate_matrix
from ..lifetables._table import check_choice
from ..schemas import Accounts, InputError, SingleYear
from ..schemas._ages import of_older_cohort
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, Array, Matrix, Vector, strata_of
from ..schemas._errors import listing
from ..schemas._flows import departures
from ..schemas._projection_settings import Abroad
from ..schemas._streams import STREAM
from ._abroad import treat_abroad
from ._basis import Bases, Basis
from ._models import with_births
from ._operator import GrowthOperator
from ._step import carried


def operator_from_accounts(
    accounts: Accounts | SingleYear,
    *,
    year: int | Sequence[int] | None = None,
    abroad: Abroad = "gross",
    abroad_population: float | None = None,
) -> GrowthOperator:
    """The operator of the period that starts in ``year`` (by default the last), or of the mean of several.

    It projects as :func:`popledger.projection.project` does.

    Args:
        accounts: Accounts or a single year, without strata.
        year: The start of one period, or of several.
        abroad: ``"gross"`` takes emigration as rates and immigration as counts. ``"net-counts"`` and ``"net-rates"``
            take their balance. ``"region"`` adds the region ``abroad``. ``"closed"`` leaves both out.
        abroad_population: For ``"region"``, how many people live there.
    """
    check_choice("abroad", abroad, Abroad)
    if strata := strata_of(accounts.population):
        raise InputError(f"accounts: are by {listing(strata)}, and an operator has no strata. Use accounts.total().")
    if abroad == "region" and not (abroad_population and abroad_population > 0):
        raise InputError('abroad="region" needs the number of people there. Give abroad_population.')
    return operator_of(Bases(accounts)(year), abroad, abroad_population)


def operator_of(basis: Basis, abroad: Abroad, size: float | None) -> GrowthOperator:
    rates = treat_abroad(basis.rates, basis, abroad, size)
    step = rates.attrs["interval"]
    if STREAM in rates.dims:
        raise InputError("accounts: their flows are sparse, and an operator is dense. Build them with sparse = false.")
    if rates.attrs["concept"] == "transition":
        cohorts, entering, immigrants = rates["survivorship"], rates["survivorship"], rates["immigrants"]
        emigration = rates["emigration_share"]
    else:
        loss_rate = rates["death_rate"] + rates["emigration_rate"]
        blocks = map_blocks(_path, loss_rate, rates["migration_rate"], outputs={"end": PAIR, "mean": PAIR}, step=step)
        cohorts, entering = blocks["end"], blocks["mean"]
        immigrants = carried(rates["immigrants"], entering)
        emigration = departures(entering * step * rates["emigration_rate"].rename(region="destination"))
    if "net_count" in rates:
        growth = 1 + rates["net_rate"].rename(region="destination")
        cohorts, entering, immigrants = cohorts * growth, entering * growth, rates["net_count"]
    survival, newborn = of_older_cohort(cohorts), entering.isel(age=0, drop=True)
    if rates.attrs.get("open_group") == "rogers":
        survival = survival.where(survival["age"] < survival["age"].values[-1], 0.0)
    operator = replace(
        with_births(survival, newborn, rates["fertility_rate"], step), emigration=of_older_cohort(emigration)
    )
    return _with_immigrants(operator, immigrants, newborn, rates["fertility_rate"])


def _with_immigrants(
    operator: GrowthOperator, immigrants: xr.DataArray, newborn: xr.DataArray, fertility_rate: xr.DataArray
) -> GrowthOperator:
    """The operator with surviving ``immigrants``, and the children that they bear in the step of their arrival."""
    births = operator.step / 2 * (fertility_rate * mothers(immigrants)).sum("age")
    return replace(operator, immigrants=immigrants + carried(births, newborn) * (immigrants["age"] == 0))


def _path(loss_rate: Vector, migration_rate: Matrix, *, step: int) -> tuple[Array, ...]:
    return tuple(
        matrix.clip(min=0.0) for matrix in exponential_and_mean(-step * rate_matrix(loss_rate, migration_rate))
    )
