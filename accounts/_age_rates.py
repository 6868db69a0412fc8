"""Rates by age, as life tables need them."""

import numpy as np
import xarray as xr

from ..schemas import Accounts, InputError
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, Matrix, Vector, declare, divide, name_cells, ratio
from ..schemas._notices import note
from ._cohort import national_stand_in


def age_rates(accounts: Accounts, *, year: int | None = None) -> xr.Dataset:
    """Annual rates by age at the event, in the period that starts in ``year`` (by default the last).

    ``death_rate`` and, for movement accounts, ``migration_rate`` are the reconciled events over the
    person-years of the age group, which are the step times the mean of its two stocks. National rates stand
    in where a region has nobody of an age, or no deaths in the open group.
    """
    year = accounts._period(year)
    exposure = person_years(accounts, year)
    events = accounts.events.sel(year=year, drop=True)
    deaths = events["deaths"].compute()

    is_open = exposure["age"] == exposure["age"].values[-1]
    national = ratio(deaths.sum("region"), exposure.sum("region"), np.nan)
    # Reconciliation scales a count towards zero without reaching it, so a trace of a death is none.
    if (endless := is_open & ((deaths.sum("region") < 1e-6) | national.isnull())).any():
        raise InputError(
            f"Nobody lives or dies in the open age group at {name_cells(endless)} in the period from {year}, "
            "so life expectancy has no end. Lower open_age in the study, or check the oldest ages of the deaths."
        )
    lacking = (exposure == 0) | (is_open & (deaths < 1e-6))
    if lacking.any():
        note(
            "National rates stand in where a region has nobody of an age, or no deaths in the open group: "
            f"{name_cells(lacking)}."
        )
    national = from_nearest_age(national, national.isnull())
    rates = xr.Dataset({"death_rate": ratio(deaths, exposure).where(~lacking, national)})
    if accounts.concept == "movement":
        rates.update(map_blocks(_move_rates, events["moves"], exposure, outputs={"migration_rate": PAIR}))
    kind = {"concept": "movement", "age_at": "event"}
    return xr.Dataset({name: declare(rate, **kind) for name, rate in rates.items()}, attrs=kind)


def person_years(accounts: Accounts, year: int) -> xr.DataArray:
    return accounts.population.sel(year=[year, year + accounts.step]).mean("year") * accounts.step


def from_nearest_age(cube: xr.DataArray, empty: xr.DataArray) -> xr.DataArray:
    """Where the whole country has nobody of a sex and age, take the nearest age that has somebody."""
    if not empty.any():
        return cube
    ages = empty["age"].values
    distance = abs(empty["age"].rename(age="donor") - empty["age"] + 0.25)
    donor = distance.where(~empty.rename(age="donor"), np.inf).compute().argmin("donor")
    assert isinstance(donor, xr.DataArray)
    return cube.drop_vars("age").isel(age=donor.drop_vars("age")).assign_coords(age=ages)


def _move_rates(moves: Matrix, exposure: Vector) -> Matrix:
    own = divide(moves, exposure[:, None])
    return own if exposure.all() else np.where(exposure[:, None] > 0, own, national_stand_in(moves, exposure.sum()))
