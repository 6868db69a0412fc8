"""Rates by period-cohort, as projections need them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..schemas import ABROAD, Accounts, InputError, collect_notices
from ..schemas._blocks import kept, map_blocks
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
from ..schemas._flows import (
    at_destination,
    at_origin,
    off_diagonal,
    on_diagonal,
    one_end,
    with_diagonal,
    within,
)
from ..schemas._notices import note, warn
from ..schemas._streams import StreamMatrix, identity_like, plain
from ._age_rates import fertility_rates, from_nearest_age, person_years
from ._cohort import national_stand_in
from ._path import lone_mean_stock, solve_mean_stock
from ._smoothing import smoothed, smoothed_streams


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
    regions, present = list(balance["region"].values), balance["start"] + balance["births"]
    if accounts.matrix is not None:
        fates = [mean(accounts.matrix.sel(outcome=fate, drop=True)) for fate in OUTCOMES]
        immigrants, immigrant_deaths = (one_end(cube, "origin", ABROAD).sel(region=regions) for cube in fates)
        inputs = (*(within(cube, regions) for cube in fates), balance["emigration"], present)
        outputs = {"survivorship": PAIR, "death_share": PAIR, "emigration_share": REGION, "borrowed": REGION}
        rates = _smoothed_shares(*inputs) if accounts.smooth_rates else map_blocks(_shares, *inputs, outputs=outputs)
    elif accounts.smooth_rates:
        immigrants, present = balance["immigration"], present + balance["immigration"]
        rates = _smoothed_movement_rates(balance, mean(accounts.flows), accounts.step)
    else:
        immigrants, present = balance["immigration"], present + balance["immigration"]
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

    if (borrowed := rates.get("borrowed", 0 * present) > 0).any():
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
        immigrants=immigrants,
        fertility_rate=fertility_rates(mean(accounts.events["births"]), exposure, inherited, accounts.smooth_rates),
    )
    if accounts.matrix is not None:
        rates["immigrant_deaths"] = immigrant_deaths
    return declare(rates, concept=accounts.concept, interval=accounts.step, age_at="end", inherited=tuple(inherited))


def _smoothed_shares(
    survivors: xr.DataArray, dead: xr.DataArray, emigrants: xr.DataArray, start: xr.DataArray
) -> xr.Dataset:
    """People emigrate or not, choose a region, and die there: stayers at its rate, and arrivals in half the time."""
    reaching, emigrating = survivors + dead, smoothed(emigrants, start).clip(max=1.0)
    moving, leaving = smoothed_streams(off_diagonal(reaching), (start - emigrants).clip(min=0.0), 1.0)
    stayer_deaths = on_diagonal(dead)
    dying = smoothed(stayer_deaths, on_diagonal(survivors) + stayer_deaths).clip(max=1.0)
    staying, moving = (1 - emigrating) * (1 - leaving).clip(min=0.0), moving * at_origin(1 - emigrating, moving)
    arriving = at_destination((1 - dying) ** 0.5, moving)
    shares = {
        "survivorship": with_diagonal(moving * arriving, staying * (1 - dying)),
        "death_share": with_diagonal(moving * (1 - arriving), staying * dying),
    }
    return kept(xr.Dataset(shares | {"emigration_share": emigrating}))


def _smoothed_movement_rates(balance: xr.Dataset, moves: xr.DataArray, step: int) -> xr.Dataset:
    """Smoothed rates cannot return the end stock exactly, so each region's mean stock is found on its own."""
    start, inflow = balance["start"], balance["births"] + balance["immigration"] + balance["in_migration"]
    exits = balance["deaths"] + balance["emigration"] + balance["out_migration"]
    mean = xr.apply_ufunc(lone_mean_stock, start, inflow, exits)
    years = step * mean.where(exits < (1 - 1e-3) * (start + inflow), (start + inflow / 2) / 2)
    rates = {
        "death_rate": smoothed(balance["deaths"], years),
        "emigration_rate": smoothed(balance["emigration"], years),
    }
    return kept(xr.Dataset(rates | {"migration_rate": smoothed_streams(moves, years)[0]}))


def _shares(survivors: Matrix, dead: Matrix, emigrants: Vector, start: Vector) -> tuple[Array, ...]:
    surviving, dying, leaving = (
        divide(survivors, start[:, None]),
        divide(dead, start[:, None]),
        divide(emigrants, start),
    )
    if (empty := start < 1e-9).any():
        own = identity_like(survivors)
        moving = national_stand_in(survivors * ~own, start.sum())
        national = moving + own * (divide(survivors.sum(), start.sum()) - moving.sum(axis=1))
        surviving = np.where(empty[:, None], np.maximum(national, 0.0), surviving)
        leaving[empty] = divide(emigrants.sum(), start.sum())
        dying = np.where(empty[:, None], own * np.maximum(1 - surviving.sum(axis=1) - leaving, 0.0), dying)
    return surviving, dying, leaving, empty.astype(float)


def _movement_rates(
    start: Vector, inflow: Vector, moves: Matrix, deaths: Vector, emigration: Vector, end: Vector, *, step: int
) -> tuple[Array, ...]:
    entered = start + inflow + moves.sum(axis=0)
    losses = deaths + emigration
    # A sparse path has no short cut for the huge rates of a cohort that all but dies out.
    trace = 1e-3 if isinstance(moves, StreamMatrix) else 1e-9
    lasts = np.minimum(end, entered - moves.sum(axis=1) - losses) > trace * np.maximum(entered, 1.0)

    national = 0.0 if lasts.all() else _national_mean_stock(start.sum(), inflow.sum(), losses.sum(), lasts.any())
    death_rate, emigration_rate = (
        np.full_like(start, divide(events.sum(), national)) for events in (deaths, emigration)
    )
    # To the regions that last, those that do not are like abroad: a steady inflow, and one more way out.
    mean, others = np.ones_like(start), (~lasts).astype(float)
    mean[lasts], found = solve_mean_stock(
        start[lasts], (inflow + others @ moves)[lasts], plain(moves)[lasts][:, lasts], (losses + moves @ others)[lasts]
    )
    move_rate = np.where(lasts[:, None], moves / mean[:, None], national_stand_in(moves, national))
    death_rate[lasts], emigration_rate[lasts] = (deaths / mean)[lasts], (emigration / mean)[lasts]
    return move_rate / step, death_rate / step, emigration_rate / step, others, np.array(1.0 - found)


def _national_mean_stock(start: float, inflow: float, losses: float, lasts: bool) -> float:
    if lasts and start + inflow - losses > 1e-9 * max(start + inflow, 1.0):
        return float(lone_mean_stock(np.array([start]), np.array([inflow]), np.array([losses]))[0])
    # No constant rate empties a cohort, so one that dies out everywhere is taken to fall in a straight line.
    return (start + inflow / 2) / 2
