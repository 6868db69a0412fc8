"""The kernels that build one cohort's accounts in one period, in all three forms."""

import numpy as np

from ..schemas import Uncertainty
from ..schemas._dimensions import PAIR, REGION, Array, Matrix, Vector, divide
from ..schemas._streams import identity_like
from ._entropy import Components, balance_cohort
from ._minor_flows import follow_cohort, gross_up_census

OUTPUTS = {
    **{name: PAIR if name == "migration" else REGION for name in Components._fields},
    "observed_in_migration": REGION,
    "observed_out_migration": REGION,
    "observed_immigration": REGION,
    "observed_emigration": REGION,
    "shortfall": REGION,
    "emptied": REGION,
}

TOLERATED = 2
"""A stock that is built may fall below zero by less than this many people before it is an error."""

FATE_OUTPUTS = dict.fromkeys(("arrivals_dying", "stayers", "stayer_deaths", "emigrant_deaths"), REGION)


def account_for_cohort(
    start: Vector,
    deaths: Vector,
    migration: Matrix,
    immigration: Vector,
    emigration: Vector,
    end: Vector,
    census_immigrants: Vector,
    start_uncertainty: float,
    gap: Vector,
    *,
    uncertainty: Uncertainty,
    transitions: bool,
) -> tuple[Array, ...]:
    """The ``OUTPUTS`` of one cohort. A NaN ``end`` asks for the forecast form, a NaN ``start`` the backcast.

    ``shortfall`` is how many more people a region loses than it has. Any such accounts must be refused.
    ``gap`` is NaN except in a replicate. Its end stock is moved so that the observations miss it by that much, and a
    stock that is built may fall below zero by any number.
    """
    observed = Components(start, deaths, migration, immigration, emigration, end)
    if transitions:
        observed = gross_up_census(observed, census_immigrants)
    is_replicate = not np.isnan(gap).any()
    if is_replicate and not np.isnan(start + end).any():
        observed = observed._replace(end=np.maximum(start + observed.growth() + gap, 0.0))

    if np.isnan(end).any():
        cohort = observed._replace(end=start + observed.growth())
    elif np.isnan(start).any():
        cohort = observed._replace(start=end - observed.growth())
    else:
        cohort, unmet = balance_cohort(observed, float(start_uncertainty), uncertainty, transitions=transitions)
        return (*_outputs(cohort, observed, unmet), np.zeros_like(unmet))

    lowest = np.minimum(cohort.start, cohort.end)
    if transitions:
        lowest = np.minimum(lowest, cohort.non_leavers())
    cohort = cohort._replace(start=np.maximum(cohort.start, 0.0), end=np.maximum(cohort.end, 0.0))
    shortfall = unmet = np.where(lowest < -1e-9, -lowest, 0.0)
    if 0 < shortfall.max() < (np.inf if is_replicate else TOLERATED):
        fixed = uncertainty.model_copy(update={"population": 0.0})
        cohort, unmet = balance_cohort(cohort, 0.0, fixed, transitions=transitions)
    return (*_outputs(cohort, observed, unmet), shortfall)


def _outputs(cohort: Components, observed: Components, shortfall: Vector) -> tuple[Array, ...]:
    internal = observed.migration.sum(axis=0), observed.migration.sum(axis=1)
    return (*cohort, *internal, observed.immigration, observed.emigration, shortfall)


def split_fates(
    start: Vector, deaths: Vector, migration: Matrix, immigration: Vector, emigration: Vector, end: Vector
) -> tuple[Array, ...]:
    """The ``FATE_OUTPUTS`` of one cohort whose components balance."""
    fates = follow_cohort(Components(start, deaths, migration, immigration, emigration, end))
    return fates.arrivals_dying, fates.stayers, fates.stayer_deaths, emigration * fates.emigrants_dying


def national_stand_in(flows: Matrix, exposure: float) -> Matrix:
    """Rates from every origin at the country's level of migration, to where its migrants go."""
    to_others = ~identity_like(flows) * flows.sum(axis=0)
    return divide(to_others, to_others.sum(axis=1, keepdims=True)) * divide(flows.sum(), exposure)
