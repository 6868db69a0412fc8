"""Rates by period-cohort, as projections need them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..schemas import ABROAD, Accounts, InputError, collect_notices
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import (
    OUTCOMES,
    PAIR,
    REGION,
    Array,
    Labelled,
    Matrix,
    Vector,
    declare,
    divide,
    name_cells,
    strata_of,
)
from ..schemas._errors import quoted
from ..schemas._notices import note, warn
from ._age_rates import fertility_rates, from_nearest_age, person_years
from ._cohort import national_stand_in
from ._path import lone_mean_stock, solve_mean_stock


def cohort_rates(
    accounts: Accounts, *, year: int | Sequence[int] | None = None, inherited: Sequence[str] = ()
) -> xr.Dataset:
    """What a projection holds constant, from the period that starts in ``year`` (by default the last).

    Applied to that period's start stock, with its unexplained change, they return its end stock. The
    exception is a cohort that dies out in a region, where national rates stand in, with a notice. Several years
    give the rates of the mean of their periods' accounts.

    Args:
        accounts: Movement or transition accounts.
        year: The start of one period, or of several.
        inherited: The strata that children take from their mothers. The others are as in the period's births.

    Returns:
        ``fertility_rate``, in births of each sex a year by the mother's age, and the count of ``immigrants``.
        Movement accounts add the annual ``migration_rate``, ``death_rate`` and ``emigration_rate``. Transition
        accounts count only surviving immigrants, and add the ``immigrant_deaths``. They give the shares of each
        start stock that survive in each region (``survivorship``), die in each (``death_share``) and emigrate
        (``emigration_share``).
    """
    years = accounts._periods(year)
    if unknown := [dim for dim in inherited if dim not in strata_of(accounts.population)]:
        raise InputError(f"inherited: the accounts have no stratum {quoted(unknown)}.")

    def mean(cube: Labelled) -> Labelled:
        return cube.sel(year=years[0], drop=True) if len(years) == 1 else cube.sel(year=years).mean("year")

    balance = mean(accounts.balance)
    if accounts.matrix is not None:
        regions = balance["region"].values
        survivors, dead = (mean(accounts.matrix.sel(outcome=fate, destination=regions, drop=True)) for fate in OUTCOMES)
        immigrants, immigrant_deaths = (
            cube.sel(origin=ABROAD, drop=True).rename(destination="region") for cube in (survivors, dead)
        )
        present = balance["start"] + balance["births"]
        rates = map_blocks(
            _shares,
            survivors.sel(origin=regions),
            dead.sel(origin=regions),
            balance["emigration"],
            present,
            outputs={"survivorship": PAIR, "death_share": PAIR, "emigration_share": REGION, "borrowed": REGION},
        )
    else:
        immigrants = balance["immigration"]
        present = balance["start"] + balance["births"] + immigrants
        rates = map_blocks(
            _movement_rates,
            balance["start"],
            balance["births"] + immigrants,
            mean(accounts.flows),
            balance["deaths"],
            balance["emigration"],
            balance["end"],
            outputs={"migration_rate": PAIR, "death_rate": REGION, "emigration_rate": REGION}
            | {"borrowed": REGION, "unsolved": ()},
            step=accounts.step,
        )
        if (unsolved := rates["unsolved"] > 0).any():
            warn(f"The projection's rates only approximate the base period at {name_cells(unsolved)}.")

    if (borrowed := rates["borrowed"] > 0).any():
        note(
            f"In the projection, {'the rates of all strata' if strata_of(present) else 'national rates'} stand in for "
            f"cohorts that were empty or died out in the base period: {name_cells(borrowed)}."
        )
    empty = present.sum("region") == 0
    rates = rates.drop_vars(["borrowed", "unsolved"], errors="ignore")
    if strata_of(present) and (lacking := borrowed | empty).any():
        # A stratum that is absent from a cohort will reach it, and the region's other people are its best guide.
        with collect_notices():
            everybody = cohort_rates(accounts.total(), year=years)
        for name, rate in rates.items():
            rates[name] = rate.where(
                ~(lacking if "region" in rate.dims else lacking.rename(region="origin")), everybody[name]
            )
    else:
        rates = rates.map(from_nearest_age, empty=empty)
    exposure = person_years(accounts, years) / len(years)
    rates = rates.assign(
        immigrants=immigrants, fertility_rate=fertility_rates(mean(accounts.events["births"]), exposure, inherited)
    )
    if accounts.matrix is not None:
        rates["immigrant_deaths"] = immigrant_deaths
    return declare(rates, concept=accounts.concept, interval=accounts.step, age_at="end", inherited=tuple(inherited))


def _shares(survivors: Matrix, dead: Matrix, emigrants: Vector, start: Vector) -> tuple[Array, ...]:
    surviving, dying, leaving = (
        divide(survivors, start[:, None]),
        divide(dead, start[:, None]),
        divide(emigrants, start),
    )
    if (empty := start < 1e-9).any():
        moving = national_stand_in(survivors - np.diag(np.diag(survivors)), start.sum())
        national = moving + np.diag(divide(survivors.sum(), start.sum()) - moving.sum(axis=1))
        surviving[empty], leaving[empty] = np.maximum(national[empty], 0.0), divide(emigrants.sum(), start.sum())
        dying[empty] = np.diag(np.maximum(1 - surviving.sum(axis=1) - leaving, 0.0))[empty]
    return surviving, dying, leaving, empty.astype(float)


def _movement_rates(
    start: Vector, inflow: Vector, moves: Matrix, deaths: Vector, emigration: Vector, end: Vector, *, step: int
) -> tuple[Array, ...]:
    entered = start + inflow + moves.sum(axis=0)
    losses = deaths + emigration
    lasts = np.minimum(end, entered - moves.sum(axis=1) - losses) > 1e-9 * np.maximum(entered, 1.0)

    national = 0.0 if lasts.all() else _national_mean_stock(start.sum(), inflow.sum(), losses.sum(), lasts.any())
    move_rate = national_stand_in(moves, national)
    death_rate, emigration_rate = (
        np.full_like(start, divide(events.sum(), national)) for events in (deaths, emigration)
    )
    # To the regions that last, those that do not are like abroad: a steady inflow, and one more way out.
    mean, found = solve_mean_stock(
        start[lasts],
        (inflow + moves[~lasts].sum(axis=0))[lasts],
        moves[np.ix_(lasts, lasts)],
        (losses + moves[:, ~lasts].sum(axis=1))[lasts],
    )
    move_rate[lasts] = moves[lasts] / mean[:, None]
    death_rate[lasts], emigration_rate[lasts] = deaths[lasts] / mean, emigration[lasts] / mean
    return (
        move_rate / step,
        death_rate / step,
        emigration_rate / step,
        (~lasts).astype(float),
        np.array(1.0 - found),
    )


def _national_mean_stock(start: float, inflow: float, losses: float, lasts: bool) -> float:
    if lasts and start + inflow - losses > 1e-9 * max(start + inflow, 1.0):
        return float(lone_mean_stock(np.array([start]), np.array([inflow]), np.array([losses]))[0])
    # No constant rate empties a cohort, so one that dies out everywhere is taken to fall in a straight line.
    return (start + inflow / 2) / 2
