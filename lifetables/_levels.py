"""Levels of migration and reproduction, as the comparative study states them (Rogers, Willekens and Ledent 1984)."""

import numpy as np
import xarray as xr

from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, REGION, bare, declare, match_labels, place_labels
from ..schemas._flows import off_diagonal, on_diagonal
from ._from_rates import event_rates
from ._table import BY_AGE, MATRICES, ahead, checked, years_at_risk


def migration_levels(table: xr.Dataset) -> xr.DataArray:
    """The share of their lives that those born in ``origin`` spend in ``destination``."""
    years = checked(table)["expectancy"].isel(age=0, drop=True)
    return (years / years.sum("destination")).rename("share")


def retention_levels(table: xr.Dataset) -> xr.DataArray:
    """The share of their lives that those born in a ``region`` spend there."""
    return on_diagonal(migration_levels(table))


def expected_moves(table: xr.Dataset) -> xr.DataArray:
    """The moves out of each ``region`` that someone in ``origin`` at an exact ``age`` has still to make.

    A table from transitions misses the moves that were undone within a period.
    """
    leaving = (table := checked(table))["migration_rate"].sum("destination").rename(origin="destination")
    moves = years_at_risk(table) * leaving
    moves = map_blocks(ahead, table["probability"], moves, outputs={"moves": MATRICES}, core=BY_AGE)["moves"]
    return declare(moves.rename(destination="region")).transpose(..., "origin", "region")


def net_migraproduction(table: xr.Dataset) -> xr.DataArray:
    """The moves out of each ``region`` that someone born in ``origin`` makes in a lifetime, allowing for death."""
    return expected_moves(table).isel(age=0, drop=True)


def gross_migraproduction(migration_rate: xr.DataArray) -> xr.DataArray:
    """The moves from ``origin`` to ``destination`` of someone who faced the origin's rates at every age.

    It is the area under the age schedule. The open group counts as wide as the one before it.
    """
    rates = event_rates(migration_rate, "migration_rate", PAIR, concept="movement")
    return area_under(off_diagonal(rates)).rename("moves")


def gross_reproduction(fertility_rate: xr.DataArray) -> xr.DataArray:
    """The area under each ``region``'s age schedule of fertility.

    With daughters per woman it is the gross reproduction rate, and with all children the total fertility rate.

    >>> rates = xr.DataArray([[0.1], [0.05], [0.0]], coords={"age": [20, 30, 50], "region": ["A"]})
    >>> gross_reproduction(rates).item()
    2.0
    """
    return area_under(event_rates(fertility_rate, "fertility_rate", REGION)).rename("births")


def area_under(rates: xr.DataArray) -> xr.DataArray:
    rates = rates.sortby("age")
    widths = np.diff(rates["age"].values) if rates.sizes["age"] > 1 else np.ones(1)
    widths = np.append(widths, widths[-1])[: rates.sizes["age"]]
    return bare((rates * rates["age"].copy(data=widths)).sum("age"))


def net_reproduction(table: xr.Dataset, fertility_rate: xr.DataArray) -> xr.DataArray:
    """The births in ``destination`` to someone born in ``origin``: R₀ = Σ L(x)·f(x) (Keyfitz 1980).

    For the usual rate, give the table of women and their rates of bearing daughters. The population grows in the
    long run if the matrix's largest eigenvalue is above 1.
    """
    table = checked(table)
    labels = {str(dim): table[dim].values for dim in table.dims} | place_labels(table["region"].values)
    rates = match_labels(event_rates(fertility_rate, "fertility_rate", REGION), labels, "fertility_rate")
    births = table["years_lived"] * rates.rename(region="destination")
    births = map_blocks(ahead, table["probability"], births, outputs={"births": MATRICES}, core=BY_AGE)["births"]
    return declare(births.isel(age=0, drop=True))
