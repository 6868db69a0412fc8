"""Life tables from occurrence/exposure rates."""

from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import INFANT_SHARE
from ..schemas._blocks import map_blocks
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import PAIR, REGION, Array, Vector, match_labels, name_cells, place_labels
from ..schemas._flows import off_diagonal
from ._curves import in_substeps, iterate_cubic
from ._intervals import (
    Estimator,
    early_deaths,
    exponential_interval,
    linear_interval,
    move_then_die_interval,
    one_move_interval,
    open_years,
    rate_matrix,
)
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

RateMethod: TypeAlias = Literal["exponential", "linear", "cubic", "option-1", "approach-a"]

_ESTIMATORS: dict[str, Estimator] = {
    "exponential": exponential_interval,
    "cubic": exponential_interval,
    "linear": linear_interval,
    "option-1": one_move_interval,
    "approach-a": move_then_die_interval,
}
_MOST_SUBSTEPS = 365


def life_table_from_rates(
    death_rate: xr.DataArray,
    migration_rate: xr.DataArray,
    *,
    method: RateMethod = "exponential",
    person_years: PersonYears | None = None,
    substeps: int = 1,
    infant_share: float | None = INFANT_SHARE,
    radix: Radix = 1.0,
) -> xr.Dataset:
    """A multistate life table from annual rates by age at the event (Rogers 1975).

    With P the probabilities of an age interval and Λ the years lived in it, l(x+h) = l(x)·P, L = l·Λ,
    e(x) = Λ + P·e(x+h) and S(x) = Λ(x)⁻¹·P(x)·Λ(x+h). Age groups may differ in width, and the last is open.
    The regions may be any states, such as marital statuses.

    Args:
        death_rate: By ``age`` and ``region``, and any other dimensions.
        migration_rate: By ``age``, ``origin`` and ``destination``, with ``attrs["concept"] = "movement"``.
            The diagonal is ignored.
        method: ``"exponential"`` takes rates as constant within an interval. ``"cubic"`` takes survivors to
            follow a cubic, and iterates until the table's rates are the observed ones. ``"linear"`` is the
            classical "option 3". ``"option-1"`` allows one event in an interval, and ``"approach-a"`` lets
            movers die as well. The last three are refused where they give negative probabilities.
        person_years: Another curve for Λ than the method's own. The probabilities stay as they are.
        substeps: Cut each interval into this many, with rates that vary between them along a spline.
        infant_share: The share of deaths in a first group of two to five years that are infants'. The
            exponential and cubic methods use it to place them early. ``None`` leaves that group like any other.
        radix: How many are born into each state. States that a mapping leaves out get nobody.

    Returns:
        Matrices by ``age``, ``origin`` and ``destination``. For ``probability`` (P), ``years_lived`` (Λ),
        ``survivorship`` (S, NaN in the open group) and ``expectancy`` (e), the origin is the state at that
        age. For ``survivors`` (l) and ``person_years`` (L) it is the state of birth, times the radix. The
        table also keeps its ``death_rate`` and ``migration_rate``.

    Examples:
        >>> labels = {"age": [85], "region": ["A"]}
        >>> deaths = xr.DataArray([[0.2]], coords=labels)
        >>> moves = xr.DataArray([[[0.0]]], coords={"age": [85], "origin": ["A"], "destination": ["A"]})
        >>> life_table_from_rates(deaths, moves.assign_attrs(concept="movement"))["expectancy"].item()
        5.0
    """
    _check_options(method, person_years, substeps, infant_share)
    death_rate = event_rates(death_rate, "death_rate", REGION).sortby("age")
    labels = {str(dim): death_rate[dim].values for dim in death_rate.dims} | place_labels(death_rate["region"].values)
    migration_rate = event_rates(migration_rate, "migration_rate", PAIR, concept="movement")
    migration_rate = off_diagonal(match_labels(migration_rate, labels, "migration_rate"))
    refuse_endless_life(death_rate.isel(age=[-1]), migration_rate.isel(age=[-1]), "death_rate")

    births = births_of(radix, migration_rate["origin"])
    intervals = map_blocks(
        _intervals,
        death_rate,
        migration_rate,
        death_rate["age"],
        births,
        outputs=INTERVALS,
        core=BY_AGE,
        method=method,
        substeps=substeps,
        infant_share=infant_share,
    )
    if (negative := (intervals["probability"] < -1e-12).any("destination")).any():
        raise InputError(
            f"The {method} method gives negative probabilities at {name_cells(negative)}, because the rates there "
            'are too high for the width of the age group. Use the method "exponential", or more substeps.'
        )
    own = method if method in ("exponential", "cubic") else "linear"
    rates = xr.Dataset({"death_rate": death_rate, "migration_rate": migration_rate})
    if person_years not in (None, own):
        rates["years_at_risk"], intervals = intervals["years_lived"], with_person_years(intervals, person_years)
    return complete_table(intervals, births, rates, method=method, person_years=person_years or own)


def _check_options(method: str, person_years: str | None, substeps: int, infant_share: float | None) -> None:
    check_choice("method", method, RateMethod)
    check_choice("person_years", person_years or "linear", PersonYears)
    check_infant_share(infant_share)
    if not isinstance(substeps, int | np.integer) or not 1 <= substeps <= _MOST_SUBSTEPS:
        raise InputError(f"substeps must be a whole number from 1 to {_MOST_SUBSTEPS}, not {substeps!r}.")
    if method == "cubic" and (substeps > 1 or person_years not in (None, "cubic")):
        raise InputError("The cubic method sets the curve within an interval. Leave out substeps and person_years.")


def event_rates(rate: xr.DataArray, name: str, places: tuple[str, ...], **kind: str) -> xr.DataArray:
    """Refuse anything but rates by age at the event."""
    cube_schema("age", *places, unknown=False, only=False, sparse=False, **kind).validate(rate, name)
    if rate.attrs.get("age_at", "event") != "event":
        raise InputError(f"{name}: is by cohort. A life table needs rates by age at the event.")
    return rate.drop_vars("age_end", errors="ignore")


def _intervals(
    death_rate: Array,
    migration_rate: Array,
    ages: Vector,
    births: Vector,
    *,
    method: RateMethod,
    substeps: int,
    infant_share: float | None,
) -> tuple[Array, ...]:
    estimator = _ESTIMATORS[method]
    infant_share = infant_share if estimator is exponential_interval else None
    hazard, factor = early_deaths(death_rate, ages, infant_share)
    rates, replaced = rate_matrix(hazard, migration_rate), np.zeros_like(death_rate, dtype=float)
    probability, years = estimator(rates[:-1], np.diff(ages))
    years *= factor[:-1]
    if method == "cubic":
        probability, years, replaced[:-1] = iterate_cubic(rates[:-1], (probability, years), ages)
    elif substeps > 1:
        # Infant deaths lie on no smooth curve, so the interval from birth is a curve of its own.
        first = int(ages[0] == 0 and len(ages) > 1)
        if first and (infant_share is None or ages[1] > 5):
            probability[:1], years[:1] = in_substeps(rates[:1], ages[:2], births, estimator, substeps)
        if len(ages) > first + 1:
            cohort = births @ probability[0] if first else births
            probability[first:], years[first:] = in_substeps(rates[first:-1], ages[first:], cohort, estimator, substeps)
    return *with_open_group(probability, years, open_years(rates[-1])), replaced
