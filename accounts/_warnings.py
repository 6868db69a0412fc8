"""Tells the user when reconciliation had to do more than tidy up."""

import xarray as xr

from ..schemas import Accounts
from ..schemas._dimensions import name_cells
from ..schemas._notices import warn

_FEW = 10
"""Changes of fewer people than this are put down to rounding."""

_UNEXPLAINED = 0.01

_LIMITS = {
    "start": 0.02,
    "births": 0.02,
    "deaths": 0.1,
    "in_migration": 0.25,
    "out_migration": 0.25,
    "immigration": 0.5,
    "emigration": 0.5,
    "end": 0.02,
}
"""The change to a region's total in one period that is large enough for a warning."""

_WORDS = {"start": "the start stock", "end": "the end stock"}


def warn_of_large_changes(accounts: Accounts) -> None:
    balance = accounts.balance
    unexplained = abs(balance["unexplained"])
    large = unexplained > (_UNEXPLAINED * (balance["start"] + balance["births"] + balance["end"]) / 2).clip(min=1)
    if large.any():
        warn(
            f"Unexplained change is over {_UNEXPLAINED:.0%} of the cohort at {name_cells(large)}, "
            f"{float(unexplained.where(large).sum().values):,.0f} people in all. No component could take it up: "
            "look for a table that is missing, or fixed by uncertainty = 0."
        )

    before, after = (_regional_totals(cubes) for cubes in (accounts.observed, balance))
    for name, limit in _LIMITS.items():
        large = abs(after[name] - before[name]) > (limit * before[name]).clip(min=_FEW)
        if large.any():
            warn(
                f"Reconciliation changed {_WORDS.get(name, name.replace('_', '-'))} by over {limit:.0%} at "
                f"{name_cells(large)}. The tables disagree there by more than such a count usually errs."
            )


def _regional_totals(components: xr.Dataset) -> xr.Dataset:
    return components.sum(["sex", "age"], skipna=False)
