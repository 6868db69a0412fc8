"""Rates of small areas, shrunk toward the country's by empirical Bayes (after Clayton and Kaldor 1987).

A region's count is taken as Poisson round the country's rate times a factor of its own, and the factors as gamma
distributed. Their variance is what the counts vary by beyond chance, so real differences are kept and noise is not.
"""

import xarray as xr

from ..schemas._dimensions import ratio
from ..schemas._flows import at_origin, departures

_FEW_MOVES = 10.0
"""A group with so many leavers follows its own destinations as much as those of its whole region."""


def _factors(events: xr.DataArray, expected: xr.DataArray) -> xr.DataArray:
    variance = ratio(((events - expected) ** 2 - events).sum("region"), (expected**2).sum("region")).clip(min=0.0)
    return xr.DataArray((events * variance + 1) / (expected * variance + 1))


def smoothed(events: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Rates by ``region``: each region's level over all ages first, then each age round it. National sums are kept."""
    national = ratio(events.sum("region"), exposure.sum("region"))
    rates = national * _factors(events.sum("age"), (national * exposure).sum("age"))
    rates = rates * _factors(events, rates * exposure)
    return xr.DataArray(rates * ratio(events.sum("region"), (rates * exposure).sum("region"), 1.0))


def smoothed_streams(
    moves: xr.DataArray, exposure: xr.DataArray, most: float | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Rates by stream, from moves between different regions, and their sums by origin, which are ``most`` at most."""
    leaving, pooled = departures(moves), moves.sum(["sex", "age"], skipna=False).compute()
    everybody = departures(pooled)
    rate = smoothed(leaving, exposure).clip(max=most)
    usual = pooled * at_origin(ratio(xr.full_like(everybody, _FEW_MOVES), everybody), moves).compute()
    by_stream = (moves + usual) * at_origin(rate / (leaving + _FEW_MOVES), moves)
    return xr.DataArray(by_stream), rate.where(everybody > 0, 0.0)
