"""Rates by age, as life tables need them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..estimation._age_sums import by_age_at_move
from ..schemas import Accounts, InputError, SingleYear
from ..schemas._blocks import kept, map_blocks
from ..schemas._dimensions import PAIR, Matrix, Vector, declare, divide, name_cells, ratio, strata_of
from ..schemas._errors import listing
from ..schemas._flows import summed_years
from ..schemas._notices import note, warn
from ._cohort import national_stand_in
from ._smoothing import smoothed, smoothed_streams

_TRACE = 1e-6
"""Reconciliation scales a count towards zero without reaching it, so fewer events than this are none."""


def age_rates(accounts: Accounts | SingleYear, *, year: int | Sequence[int] | None = None) -> xr.Dataset:
    """Annual rates by age at the event, in the period that starts in ``year`` (by default the last).

    Several years pool their periods. ``death_rate``, ``fertility_rate`` and, for movement accounts,
    ``migration_rate`` are the reconciled events over the ``exposure`` of the age group, which is the step times
    the mean of its two stocks. Fertility is the births of each sex to all women, whatever their stratum. The rates
    of all strata, and then national ones, stand in where nobody is of an age or nobody dies in the open group.
    A single year's rates are its events over its stock.
    """
    years = accounts._periods(year)
    if isinstance(accounts, SingleYear):
        exposure, events, when = accounts.population, accounts.events, f"in {accounts.year}"
    else:
        exposure, events = person_years(accounts, years), summed_years(accounts.events.sel(year=years))
        when = f"in the period from {listing(years)}"
    rates = {
        "death_rate": _death_rates(events["deaths"].compute(), exposure, when, accounts.smooth_rates),
        "fertility_rate": fertility_rates(events["births"], exposure, (), accounts.smooth_rates),
    }
    if "moves" in events:
        rates["migration_rate"] = move_rates(events["moves"], exposure, accounts.smooth_rates)
    kind = {"concept": "movement", "age_at": "event"}
    return xr.Dataset(
        {name: declare(rate, **kind) for name, rate in rates.items()} | {"exposure": exposure}, attrs=kind
    )


def migrant_rates(accounts: Accounts, years: Sequence[int]) -> xr.DataArray:
    """The surviving migrants of transition accounts taken for moves, by age at the move."""
    exposure = person_years(accounts, years)
    migrants = accounts.flows.sel(year=list(years)).sum("year")
    return move_rates(
        by_age_at_move(migrants, exposure.rename(region="origin"), accounts.step, "end"),
        exposure,
        accounts.smooth_rates,
    )


def person_years(accounts: Accounts, years: Sequence[int]) -> xr.DataArray:
    ends = [end for year in years for end in (year, year + accounts.step)]
    return accounts.population.sel(year=ends).sum("year", keep_attrs=False) * accounts.step / 2


def mothers(population: xr.DataArray) -> xr.DataArray:
    """Those at risk of giving birth: women, or everybody in a study of one sex."""
    return population.sel(sex="female", drop=True) if "female" in population["sex"] else population.sum("sex")


def _death_rates(deaths: xr.DataArray, exposure: xr.DataArray, when: str, smooth: bool) -> xr.DataArray:
    is_open, strata = exposure["age"] == exposure["age"].values[-1], strata_of(exposure)
    lacking = (exposure == 0) | (is_open & (deaths < _TRACE))
    if smooth:
        lacking = (exposure.sum("region") == 0) | (is_open & (deaths.sum("region") < _TRACE))
    if strata:
        wider, whose = _death_rates(deaths.sum(strata), exposure.sum(strata), when, smooth), "The rates of all strata"
    else:
        wider, whose = ratio(deaths.sum("region"), exposure.sum("region"), np.nan), "National rates"
        if (endless := is_open & ((deaths.sum("region") < _TRACE) | wider.isnull())).any():
            raise InputError(
                f"Nobody lives or dies in the open age group at {name_cells(endless)} {when}, so life expectancy "
                "has no end. Lower open_age in the study, or check the oldest ages of the deaths."
            )
        wider = from_nearest_age(wider, wider.isnull())
    if lacking.any():
        note(
            f"{whose} stand in where a region has nobody of an age, or no deaths in the open group: "
            f"{name_cells(lacking)}."
        )
    return (smoothed if smooth else ratio)(deaths, exposure).where(~lacking, wider)


def fertility_rates(
    births: xr.DataArray, population: xr.DataArray, inherited: Sequence[str], smooth: bool
) -> xr.DataArray:
    """Births over the person-years of women: those of the child's own stratum if it is ``inherited``, or else all."""
    if list(population["sex"].values) == ["male"]:
        warn("The study has only men, so its fertility is births over men of the mothers' ages.")
    exposure = mothers(population).sum([dim for dim in strata_of(population) if dim not in inherited])
    national = ratio(births.sum("region"), exposure.sum("region"))
    if (motherless := (births.sum(["sex", "region"]) > _TRACE) & (exposure.sum("region") == 0)).any():
        warn(
            f"Fertility rates leave out the births at {name_cells(motherless)}, because the stocks have no such women."
        )
    if smooth:
        return smoothed(births, exposure)
    if (borrowed := (exposure == 0) & (national.sum("sex") > 0)).any():
        note(f"National fertility stands in where a region has no women of an age: {name_cells(borrowed)}.")
    return ratio(births, exposure).where(exposure > 0, national)


def from_nearest_age(cube: xr.DataArray, empty: xr.DataArray) -> xr.DataArray:
    """Where the whole country has nobody of a sex and age, take the nearest age that has somebody."""
    if not empty.any():
        return cube
    ages = empty["age"].values
    distance = abs(empty["age"].rename(age="donor") - empty["age"] + 0.25)
    donor = distance.where(~empty.rename(age="donor"), np.inf).compute().argmin("donor")
    assert isinstance(donor, xr.DataArray)
    return cube.drop_vars("age").isel(age=donor.drop_vars("age")).assign_coords(age=ages)


def move_rates(moves: xr.DataArray, exposure: xr.DataArray, smooth: bool) -> xr.DataArray:
    if smooth:
        return declare(kept(smoothed_streams(moves, exposure)[0]), concept="movement", age_at="event")
    rates = map_blocks(_move_rates, moves, exposure, outputs={"rate": PAIR})["rate"]
    if strata := strata_of(exposure):
        rates = rates.where(
            exposure.rename(region="origin") > 0, move_rates(moves.sum(strata), exposure.sum(strata), smooth)
        )
    return declare(rates, concept="movement", age_at="event")


def _move_rates(moves: Matrix, exposure: Vector) -> Matrix:
    own = divide(moves, exposure[:, None])
    return own if exposure.all() else np.where(exposure[:, None] > 0, own, national_stand_in(moves, exposure.sum()))
