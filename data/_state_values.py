"""What a table between states means as rates, as probabilities or as the years of the open age group."""

import math

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import age_label
from ..schemas._dimensions import declare, name_cells
from ..schemas._errors import listing
from ..schemas._flows import off_diagonal
from ..schemas._notices import note, warn
from ._state_files import DEAD
from ._state_tables import StateTable

_HIGHEST_RATE = 5.0
"""Above this many events a year, a rate is more likely per thousand."""

_DECIMALS = range(3, 7)
"""Fewer decimals than these are taken as exact, and further ones are not relied on."""


def _living(cube: xr.DataArray) -> xr.DataArray:
    return cube.drop_sel(destination=DEAD)


def _refuse_unknown(table: StateTable, unknown: xr.DataArray) -> None:
    table.refuse(unknown, lambda _: "the value is empty or unknown, and is never taken for zero.\nGive it, or write 0.")


def _refuse_closed_end(table: StateTable) -> None:
    if table.end is not None and math.isfinite(table.end):
        last = int(table.value["age"][-1])
        raise InputError(
            f'{table.name}: its last age group, "{age_label(last, table.end)}", is closed, but a life table ends with '
            f'an open one.\nAdd that, or write "{last}+" if those rates hold for the rest of life.'
        )


def _sums_to_one(table: StateTable) -> xr.DataArray:
    """The rows that do so to within the rounding of their cells."""
    large = table.value.values[table.value.values >= 0.1]
    decimals = next((n for n in _DECIMALS if np.allclose(large, large.round(n), 0, 1e-12)), _DECIMALS[-1])
    rounding = min(0.5 * 10.0**-decimals * table.value.sizes["destination"], 0.01)
    return abs(table.value.sum("destination") - 1) <= rounding + 1e-12


def shows_probabilities(table: StateTable) -> bool:
    """Whether some row has people who stay, and sums to 1."""
    staying = (table.value - off_diagonal(table.value)).sum("destination") > 0
    return bool((staying & _sums_to_one(table)).any())


def gives_deaths(table: StateTable) -> bool:
    return bool(table.row.sel(destination=DEAD).any())


def as_migration_rate(table: StateTable) -> xr.DataArray:
    if shows_probabilities(table) and _sums_to_one(table).all():
        raise InputError(
            f"{table.name}: every row sums to 1, so these are probabilities and not rates.\nRead them as probabilities."
        )
    _refuse_closed_end(table)
    rate = off_diagonal(_living(table.value))
    _refuse_unknown(table, rate.isnull())
    if (own := _living(table.value) > rate).any():
        warn(f"{table.name}: the rates from a state to itself, as at {name_cells(own, 1)}, change nothing.")
    if (high := rate > _HIGHEST_RATE).any():
        warn(
            f"{table.name}: there are over {_HIGHEST_RATE:g} moves a year at {name_cells(high)}. Rates are per person."
        )
    if not gives_deaths(table) and (absent := ~table.row.any("destination")).any():
        note(f"{table.name}: has no row at {name_cells(absent)}, so nobody moves out there.")
    return declare(rate, concept="movement", age_at="event")


def as_death_rate(table: StateTable) -> xr.DataArray:
    """The rates of a table's destination death, or those of a table of death rates alone."""
    _refuse_closed_end(table)
    of_moves = "destination" in table.value.dims
    rate, row = (cube.sel(destination=DEAD, drop=True) if of_moves else cube for cube in (table.value, table.row))
    table.refuse((row == 0) | rate.isnull(), lambda _: "there is no death rate.\nGive it, or write 0 if nobody dies.")
    table.refuse(
        rate > _HIGHEST_RATE,
        lambda cell: f"the death rate is {rate.sel(cell).item():g}.\nGive rates for one person, and not per thousand.",
    )
    return declare(rate.rename(origin="region") if of_moves else rate, concept="movement", age_at="event")


def as_probability(table: StateTable) -> xr.DataArray:
    """The probabilities between living states. Each row is scaled so that, with death, it sums to exactly 1."""
    if not gives_deaths(table):
        raise InputError(
            f'{table.name}: has no probabilities of dying.\nAdd the destination "{DEAD}", or name it with --dead.'
        )
    _refuse_unknown(table, table.value.isnull())
    total = table.value.sum("destination")
    table.refuse(
        ~_sums_to_one(table),
        lambda cell: (
            f"the probabilities sum to {total.sel(cell).item():.7g}, and not to 1.\n"
            "Each origin needs all its destinations, with itself and death, as shares of 1."
        ),
    )
    probability, last = _living(table.value / total), int(total["age"][-1])
    if table.end == math.inf:
        table.refuse(
            (probability.sum("destination") > 0) & (total["age"] == last),
            lambda _: f'people outlive the open group "{last}+".\nGive it a probability of dying of 1, or an end.',
        )
    return declare(probability)


def as_open_years(closing: StateTable, probabilities: StateTable) -> xr.DataArray:
    """The expectancies at the age at which a table of probabilities reaches its open group."""
    ages, last = closing.value["age"].values.tolist(), int(probabilities.value["age"][-1])
    if not _living(probabilities.value).sel(age=last).any():
        open_age = last
    elif probabilities.end is not None:
        open_age = int(probabilities.end)
    elif len(later := [age for age in ages if age > last]) == 1:
        open_age = later[0]
    else:
        raise InputError(
            f"{closing.name}: has the ages {listing(ages, 30)}, and does not show where the last interval of "
            f"{probabilities.name}, from age {last}, ends.\nKeep only the rows of the age at which it does."
        )
    if open_age not in ages:
        raise InputError(
            f"{closing.name}: has no rows at age {open_age}, where the open group of {probabilities.name} starts.\n"
            "Add them."
        )
    if gives_deaths(closing):
        raise InputError(f"{closing.name}: has death as a destination.\nGive the years to be lived in each state.")
    years = _living(closing.value).sel(age=[open_age])
    _refuse_unknown(closing, years.isnull())
    closing.refuse(years.sum("destination") == 0, lambda _: "there are no years.\nGive them for every state.")
    return declare(years)
