"""Multiregional life tables, from rates or from accounts."""

from typing import Literal, TypeAlias

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from ..accounts import age_rates
from ..accounts._cohort import national_stand_in
from ..schemas import Accounts, InputError
from ..schemas._ages import INFANT_SHARE, of_older_cohort
from ..schemas._blocks import map_blocks
from ..schemas._cubes import CubeSchema, cube_schema, flagged, in_range, is_labelled, of_variable
from ..schemas._dimensions import (
    PAIR,
    PLACES,
    REGION,
    Array,
    Matrix,
    Vector,
    declare,
    divide,
    match_labels,
    name_cells,
    off_diagonal,
    place_labels,
)
from ..schemas._notices import warn
from ._intervals import (
    early_deaths,
    exponential_interval,
    linear_interval,
    open_interval,
    rate_matrix,
    transition_interval,
)

Method: TypeAlias = Literal["exponential", "linear"]

_LOWEST_OPEN_AGE = 75
_PLAUSIBLE = (20, 95)

_INTERVAL = {"probability": PAIR, "years_lived": PAIR}
_COLUMNS = dict.fromkeys(("survivors", "person_years", "survivorship", "expectancy"), ("age", *PAIR))

LIFE_TABLE = CubeSchema(
    layout=(is_labelled,),
    values=(
        *(
            rule
            for name in (*_INTERVAL, "survivors", "person_years", "expectancy")
            for rule in of_variable(name, in_range())
        ),
        flagged(lambda table: table["probability"].sum("destination") > 1 + 1e-9, "probabilities sum to over 1"),
    ),
)


def life_table_from_rates(
    death_rate: xr.DataArray,
    migration_rate: xr.DataArray,
    *,
    method: Method = "exponential",
    infant_share: float | None = INFANT_SHARE,
) -> xr.Dataset:
    """A multiregional life table from annual rates by age at the event (Rogers 1975).

    With P the probabilities of an age interval and Λ the years lived in it, l(x+h) = l(x)·P, L = l·Λ,
    e(x) = Λ + P·e(x+h) and S(x) = Λ(x)⁻¹·P(x)·Λ(x+h). The last age group is open.

    Args:
        death_rate: By ``age`` and ``region``, and any other dimensions.
        migration_rate: By ``age``, ``origin`` and ``destination``, with ``attrs["concept"] = "movement"``.
            The diagonal is ignored.
        method: ``"exponential"`` takes rates as constant within an interval. ``"linear"`` is the classical
            "option 3", and is refused where it gives negative probabilities.
        infant_share: The share of deaths in a first group wider than a year that are infants'. The
            exponential method uses it to place them early. ``None`` leaves the first group like any other.

    Returns:
        Matrices by ``age``, ``origin`` and ``destination``. For ``probability`` (P), ``years_lived`` (Λ),
        ``survivorship`` (S, NaN in the open group) and ``expectancy`` (e), the origin is the region at that
        age. For ``survivors`` (l) and ``person_years`` (L) it is the region of birth, with a radix of 1.

    Examples:
        >>> labels = {"age": [85], "region": ["A"]}
        >>> deaths = xr.DataArray([[0.2]], coords=labels)
        >>> moves = xr.DataArray([[[0.0]]], coords={"age": [85], "origin": ["A"], "destination": ["A"]})
        >>> life_table_from_rates(deaths, moves.assign_attrs(concept="movement"))["expectancy"].item()
        5.0
    """
    if method not in ("exponential", "linear"):
        raise InputError(f'method must be "exponential" or "linear", not {method!r}.')
    cube_schema("age", *REGION).validate(death_rate, "death_rate")
    cube_schema("age", *PAIR, concept="movement").validate(migration_rate, "migration_rate")
    for name, rate in (("death_rate", death_rate), ("migration_rate", migration_rate)):
        if rate.attrs.get("age_at", "event") != "event":
            raise InputError(f"{name}: is by cohort. A life table needs rates by age at the event.")
    death_rate = death_rate.sortby("age")
    labels = {str(dim): death_rate[dim].values for dim in death_rate.dims} | place_labels(death_rate["region"].values)
    migration_rate = off_diagonal(match_labels(migration_rate, labels, "migration_rate"))
    return _life_table(death_rate, migration_rate, method, infant_share, transitions=False)


def build_life_table(
    accounts: Accounts, *, year: int | None = None, infant_share: float | None = INFANT_SHARE
) -> xr.Dataset:
    """The life table of the period that starts in ``year`` (by default the last), without emigration.

    Movement accounts give rates for the exponential method. Transition accounts give, for each cohort, where
    its survivors live; these matrices are interpolated between the two cohorts that share an age group
    (Rees and Wilson 1977). Survival comes from death rates by age in both. The result and ``infant_share``
    are those of :func:`life_table_from_rates`.
    """
    table = _table_of(accounts, year, infant_share)
    if (open_age := int(table["age"][-1])) < _LOWEST_OPEN_AGE:
        warn(f"The open age group starts at {open_age}. One death rate for so many ages biases life expectancy.")
    years = table["expectancy"].isel(age=0, drop=True).sum("destination")
    if (odd := (years < _PLAUSIBLE[0]) | (years > _PLAUSIBLE[1])).any():
        warn(
            f"Life expectancy at birth is not between {_PLAUSIBLE[0]} and {_PLAUSIBLE[1]} years at {name_cells(odd)}. "
            "Check that the deaths are counts, for every age and for single years."
        )
    return table


def _table_of(accounts: Accounts, year: int | None, infant_share: float | None) -> xr.Dataset:
    rates = age_rates(accounts, year=year)
    if accounts.matrix is None:
        return life_table_from_rates(rates["death_rate"], rates["migration_rate"], infant_share=infant_share)

    regions = rates["region"].values
    survivors = accounts.matrix.sel(
        year=accounts._period(year), outcome="survive", origin=regions, destination=regions, drop=True
    )
    cohorts = map_blocks(_conditional, survivors, survivors["age"] == 0, outputs={"matrix": PAIR})["matrix"]
    pooled = cohorts["age"] >= cohorts["age"].values[-2]
    older = of_older_cohort(cohorts)
    migration = older.where(pooled, (cohorts + older) / 2)
    # The last cohort pools two ages, so it serves both of them as rates: p/(1 − p/2) moves a period.
    leaving = off_diagonal(migration)
    migration = migration.where(~pooled, leaving / (1 - leaving.sum("destination") / 2) / accounts.step)
    return _life_table(rates["death_rate"], migration, "exponential", infant_share, transitions=~pooled)


def _conditional(survivors: Matrix, newborn: bool) -> Matrix:
    """Where a cohort's survivors live, over a whole period. The newborn had half of one."""
    totals = survivors.sum(axis=1, keepdims=True)
    matrix = divide(survivors, totals)
    if (nobody := totals[:, 0] < 1e-9).any():
        moving = national_stand_in(survivors - np.diag(np.diag(survivors)), totals.sum())
        matrix[nobody] = (moving + np.diag(np.maximum(1 - moving.sum(axis=1), 0.0)))[nobody]
    return matrix @ matrix if newborn else matrix


def _life_table(
    death_rate: xr.DataArray,
    migration: xr.DataArray,
    method: Method,
    infant_share: float | None,
    *,
    transitions: xr.DataArray | bool,
) -> xr.Dataset:
    if infant_share is not None and not 0 < infant_share <= 1:
        raise InputError(f"infant_share must be above 0 and at most 1, not {infant_share}.")
    age = death_rate["age"]
    width = age.copy(data=np.diff(age.values.astype(float), append=np.inf))
    endless = map_blocks(_endless, death_rate.isel(age=[-1]), migration.isel(age=[-1]), outputs={"flag": REGION})
    if (endless["flag"] > 0).any():
        raise InputError(
            f"death_rate: is zero in the open age group at {name_cells(endless['flag'] > 0)}, and nobody leaves "
            "for a region where it is not, so life has no end. Start the open group at a lower age."
        )

    table = map_blocks(
        _interval,
        death_rate,
        migration,
        width,
        age == 0,
        xr.DataArray(transitions),
        outputs=_INTERVAL,
        method=method,
        infant_share=infant_share,
    )
    if (negative := (table["probability"] < -1e-12).any("destination")).any():
        raise InputError(
            f"The linear method gives negative probabilities at {name_cells(negative)}, because the rates there "
            'are too high for the width of the age group. Use method="exponential".'
        )
    table = table.clip(min=0.0)
    table.update(
        map_blocks(_columns, table["probability"], table["years_lived"], outputs=_COLUMNS, core=("age", *PLACES))
    )
    return LIFE_TABLE.verify(declare(table, method=method, age_at="start"), "the life table")


def _endless(death_rate: Vector, migration_rate: Matrix) -> Vector:
    """Flags the regions of any group in which nobody dies and which nobody leaves."""
    if death_rate.all():
        return np.zeros_like(death_rate)
    _, group = connected_components(migration_rate > 0, connection="strong")
    exits = death_rate + np.where(group[:, None] != group, migration_rate, 0.0).sum(axis=1)
    flags: Vector = (np.bincount(group, exits)[group] == 0).astype(float)
    return flags


def _interval(
    death_rate: Vector,
    migration: Matrix,
    width: float,
    from_birth: bool,
    transitions: bool,
    *,
    method: Method,
    infant_share: float | None,
) -> tuple[Matrix, Matrix]:
    if np.isinf(width):
        return open_interval(rate_matrix(death_rate, migration))
    if method == "linear":
        return linear_interval(rate_matrix(death_rate, migration), width)
    factor = np.ones_like(death_rate)
    if from_birth and infant_share is not None:
        death_rate, factor = early_deaths(death_rate, width, infant_share)
    if transitions:
        probability, years = transition_interval(death_rate, migration, width)
    else:
        probability, years = exponential_interval(rate_matrix(death_rate, migration), width)
    return probability, years * factor


def _columns(probability: Array, years_lived: Array) -> tuple[Array, ...]:
    """The recursions over age. None inverts l, which is singular when some states start empty."""
    survivors, expectancy = np.empty_like(probability), years_lived.copy()
    survivors[0] = np.eye(probability.shape[-1])
    for age in range(1, len(probability)):
        survivors[age] = survivors[age - 1] @ probability[age - 1]
    for age in range(len(probability) - 2, -1, -1):
        expectancy[age] += probability[age] @ expectancy[age + 1]
    survivorship = np.full_like(probability, np.nan)
    survivorship[:-1] = np.linalg.solve(years_lived[:-1], probability[:-1] @ years_lived[1:])
    return survivors, survivors @ years_lived, survivorship, expectancy
