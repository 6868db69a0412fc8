"""Rates by period-cohort, as projections need them."""

import numpy as np
import xarray as xr

from ..schemas import ABROAD, Accounts
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, REGION, Array, Matrix, Vector, declare, divide, name_cells
from ..schemas._notices import note, warn
from ._age_rates import fertility_rates, from_nearest_age, person_years
from ._cohort import national_stand_in
from ._path import lone_mean_stock, solve_mean_stock


def cohort_rates(accounts: Accounts, *, year: int | None = None) -> xr.Dataset:
    """What a projection holds constant, from the period that starts in ``year`` (by default the last).

    Applied to that period's start stock, with its unexplained change, they return its end stock. The
    exception is a cohort that dies out in a region, where national rates stand in, with a notice.

    Returns:
        ``fertility_rate``, in births of each sex a year by the mother's age, and the count of ``immigrants``.
        Transition accounts add the ``survivorship`` matrices, and count only surviving immigrants. Movement
        accounts add the annual ``migration_rate``, ``death_rate`` and ``emigration_rate``.
    """
    year = accounts._period(year)
    balance = accounts.balance.sel(year=year, drop=True)
    if accounts.matrix is not None:
        regions = balance["region"].values
        survivors = accounts.matrix.sel(year=year, outcome="survive", destination=regions, drop=True)
        immigrants = survivors.sel(origin=ABROAD, drop=True).rename(destination="region")
        present = balance["start"] + balance["births"]
        outputs = {"survivorship": PAIR, "borrowed": REGION}
        rates = map_blocks(_survivorship, survivors.sel(origin=regions), present, outputs=outputs)
    else:
        immigrants = balance["immigration"]
        present = balance["start"] + balance["births"] + immigrants
        rates = map_blocks(
            _movement_rates,
            balance["start"],
            balance["births"] + immigrants,
            accounts.flows.sel(year=year, drop=True),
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
            "In the projection, national rates stand in for cohorts that were empty or died out in the base "
            f"period: {name_cells(borrowed)}."
        )
    empty = present.sum("region") == 0
    rates = rates.drop_vars(["borrowed", "unsolved"], errors="ignore").map(from_nearest_age, empty=empty)
    fertility = fertility_rates(accounts.events["births"].sel(year=year, drop=True), person_years(accounts, [year]))
    rates = rates.assign(immigrants=immigrants, fertility_rate=fertility)
    return declare(rates, concept=accounts.concept, interval=accounts.step, age_at="end")


def _survivorship(survivors: Matrix, start: Vector) -> tuple[Array, ...]:
    matrix, empty = divide(survivors, start[:, None]), start < 1e-9
    if empty.any():
        moving = national_stand_in(survivors - np.diag(np.diag(survivors)), start.sum())
        national = moving + np.diag(divide(survivors.sum(), start.sum()) - moving.sum(axis=1))
        matrix[empty] = np.maximum(national[empty], 0.0)
    return matrix, empty.astype(float)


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
