"""Life tables from the survivorship proportions of period-cohorts, as a census gives them."""

from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import INFANT_SHARE
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import REGION, Array, Matrix, divide, match_labels, name_cells, place_labels
from ..schemas._errors import listing
from ..schemas._notices import warn
from ._from_probabilities import dying, proportions, repeat_for_ever
from ._from_rates import event_rates
from ._intervals import early_deaths, exponential_interval, linear_years, open_years, rate_matrix, transition_interval
from ._table import (
    BY_AGE,
    INTERVALS,
    PersonYears,
    Radix,
    births_of,
    check_choice,
    check_infant_share,
    complete_table,
    refuse_endless_life,
    with_open_group,
    with_person_years,
)

CohortMethod: TypeAlias = Literal["interpolation", "spline", "option-2"]


def life_table_from_survivorship(
    survivorship: xr.DataArray,
    death_rate: xr.DataArray | None = None,
    *,
    method: CohortMethod = "interpolation",
    person_years: PersonYears | None = None,
    infant_share: float | None = INFANT_SHARE,
    radix: Radix = 1.0,
) -> xr.Dataset:
    """A multistate life table from transitions: "approach B" of Rogers, Willekens and Ledent (1984).

    Args:
        survivorship: The share of each cohort in ``origin`` that is alive in ``destination`` a period later,
            with the attributes ``concept="transition"`` and ``age_at="end"``. Its ``age`` is the cohort's at
            the end, in steps of one period. Age 0 is born in the period, and the last cohort starts from the
            last two age groups. :func:`popledger.accounts.cohort_rates` gives such a cube.
        death_rate: By ``age`` at death and ``region``. With it, survivorship says only where survivors live,
            and these rates say how many there are. Without it, emigrants count as dead.
        method: ``"interpolation"`` takes the mean of the two cohorts that share an age group (Rees and Wilson
            1977), and ``"spline"`` a monotone cubic through all cohorts. ``"option-2"`` finds the table whose
            own survivorship is the given one. It magnifies noise, so it warns of results outside 0 to 1, flags
            them in the variable ``out_of_range`` and leaves them as they are.
        person_years: Another curve for the years lived than the method's own.
        infant_share: As for :func:`life_table_from_rates`. It needs ``death_rate``.
        radix: How many are born into each state.

    Returns:
        The table of :func:`life_table_from_rates`. Its rates are M = Λ⁻¹(I − P), raised to zero where negative.
        Transitions hide returns within a period, so those rates understate the moves.
    """
    check_choice("method", method, CohortMethod)
    check_choice("person_years", person_years or "linear", PersonYears)
    check_infant_share(infant_share)
    cohorts = proportions(survivorship, "survivorship", concept="transition", age_at="end")
    ages = cohorts["age"].values
    if len(ages) < 2 or ages[0] != 0 or set(np.diff(ages)) != {cohorts.attrs.get("interval", ages[1])}:
        raise InputError(f"survivorship: needs ages from 0 that are one interval apart, and has {listing(ages)}.")
    if (nobody := cohorts.sum("destination") == 0).any():
        raise InputError(f"survivorship: nobody survives at {name_cells(nobody)}. Give that cohort another's shares.")

    last = {"age": [-1]}
    if death_rate is None:
        refuse_endless_life(dying(cohorts.isel(last)), cohorts.isel(last), "survivorship")
        intervals = map_blocks(
            _with_deaths_within, cohorts, outputs=INTERVALS, core=BY_AGE, method=method, step=ages[1]
        )
    else:
        labels = {str(dim): cohorts[dim].values for dim in cohorts.dims} | place_labels(cohorts["origin"].values)
        death_rate = match_labels(event_rates(death_rate, "death_rate", REGION), labels, "death_rate")
        refuse_endless_life(death_rate.isel(last), cohorts.isel(last), "death_rate")
        intervals = map_blocks(
            _with_death_rates,
            cohorts / cohorts.sum("destination"),
            death_rate,
            outputs=INTERVALS,
            core=BY_AGE,
            method=method,
            step=ages[1],
            infant_share=infant_share,
        )

    outside = ~((intervals["probability"] >= -1e-12) & (intervals["years_lived"] >= -1e-12)).all("destination")
    outside |= intervals["probability"].sum("destination") > 1 + 1e-9
    if not (proper := not outside.any()):
        warn(
            f"Option 2 gives probabilities outside 0 to 1 at {name_cells(outside)}, so its table describes no real "
            'cohort. Use the method "interpolation" or "spline".'
        )
    own = "linear" if death_rate is None else "exponential"
    if person_years not in (None, own):
        intervals = with_person_years(intervals, person_years)
    births = births_of(radix, cohorts["origin"])
    table = complete_table(intervals, births, method=method, person_years=person_years or own, proper=proper)
    return table.assign(out_of_range=outside) if method == "option-2" else table


def _between_cohorts(cohorts: Array, method: CohortMethod) -> Array:
    """Matrices for the closed age groups. Group x lies between the cohorts that end at x and at x + h."""
    if method == "interpolation" or len(cohorts) < 3:
        return (cohorts[:-1] + cohorts[1:]) / 2
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    places = np.arange(len(cohorts))
    matrices, totals = (
        PchipInterpolator(places, values)(places[:-1] + 0.5) for values in (cohorts, cohorts.sum(axis=-1))
    )
    return np.asarray(matrices * divide(totals, matrices.sum(axis=-1))[..., None])


def _option_2(cohorts: Array) -> Array:
    """P(0) = 2·S(birth) − I and P(x+h) = P(x)⁻¹(I + P(x))·S(x) − I (Rogers 1975), for the closed groups."""
    identity = np.eye(cohorts.shape[-1])
    matrices = [2 * cohorts[0] - identity]
    for matrix in cohorts[1:-1]:
        matrices.append(np.linalg.pinv(matrices[-1]) @ (identity + matrices[-1]) @ matrix - identity)
    return np.array(matrices)


def _with_death_rates(
    shares: Array, death_rate: Array, *, method: CohortMethod, step: int, infant_share: float | None
) -> tuple[Array, ...]:
    hazard, factor = early_deaths(death_rate, step * np.arange(len(shares), dtype=float), infant_share)
    if method == "option-2":
        conditional = _option_2(shares)
    else:
        # The newborn had half the time.
        conditional = _between_cohorts(np.concatenate([[shares[0] @ shares[0]], shares[1:]]), method)
    probability, years = transition_interval(hazard[:-1], conditional, step)
    # The last cohort pools two ages, so it serves both of them as rates: p/(1 − p/2) moves a period.
    leaving = shares[-1] * (1 - np.eye(shares.shape[-1]))
    rates = rate_matrix(hazard[-2:], leaving / (1 - leaving.sum(axis=1, keepdims=True) / 2) / step)
    probability[-1], years[-1] = exponential_interval(rates[0], step)
    return *with_open_group(probability, years * factor[:-1], open_years(rates[1])), 0 * hazard


def _with_deaths_within(cohorts: Array, *, method: CohortMethod, step: int) -> tuple[Array, ...]:
    identity, pooled = np.eye(cohorts.shape[-1]), cohorts[-1]
    if method == "option-2":
        probability = _option_2(cohorts)
    else:
        # The newborn's cohort reaches the middle of the first group, and half of the next one's step its end.
        probability = _between_cohorts(np.concatenate([cohorts[1:2], cohorts[1:]]), method)
        probability[0] = cohorts[0] @ (identity + cohorts[1]) / 2
    years = linear_years(probability, step)
    # In a stationary population the pooled cohort has T(z) = (L(z−h) + T(z))·S.
    if method == "option-2":
        closing: Matrix = np.linalg.pinv(probability[-1]) @ years[-1] @ pooled @ np.linalg.inv(identity - pooled)
    else:
        # Solving that can give negative years. So S repeats for ever, at the level that it gives a lone region.
        reaching, lasting = probability[-1].sum(axis=1), pooled.sum(axis=1)
        level = (1 + reaching) / reaching * lasting / (1 + lasting)
        closing = repeat_for_ever(pooled, width=step) * level[:, None]
    return *with_open_group(probability, years, closing), np.zeros(cohorts.shape[:-1])
