"""Lets the stocks correct an estimated Lexis split, in movement accounts.

An event on the wrong side of the diagonal opens equal and opposite gaps in two neighbouring cohorts. Left to
reconciliation, such gaps change counts that were right, and raise gross migration. Here the gaps are taken as
the sum of two errors: the split's, whose binomial variance is known, and the tables' own, whose size is
estimated from the gaps by maximum likelihood. The split takes its expected share. No published total changes.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from ...schemas import Observed, Uncertainty
from ...schemas._ages import grow_older, to_cohorts
from ...schemas._dimensions import SIGNS, Array, Vector, arrivals, declare, departures

_DIMS = ("year", "sex", "region", "age")
_ERROR_SCALES = np.logspace(-3, 4, 29)


def resplit(observed: Observed, variances: Mapping[str, xr.DataArray], uncertainty: Uncertainty) -> Observed:
    """The observations with corrected triangles. ``variances`` holds that of each table's lower triangle."""
    gap, table_error = _gaps(observed, uncertainty)
    years = gap["year"].values
    if not years.size:
        return observed

    def closed_ages(variance: xr.DataArray, *dims: str) -> Array:
        """Both triangles of the open group belong to one cohort, so its split is of no account."""
        return variance.sel(year=years).transpose(*dims).values[..., :-1]

    own = np.zeros((*gap.shape[:-1], gap.shape[-1] - 1))
    links = np.zeros((*gap.shape[:-1], *own.shape[2:]))
    for name, variance in variances.items():
        if name == "migration":
            links = closed_ages(
                variance + variance.rename(origin="destination", destination="origin"),
                "year",
                "sex",
                "origin",
                "destination",
                "age",
            )
        else:
            own += closed_ages(variance, *_DIMS)
    if not (own.any() or links.any()):
        return observed

    multipliers = gap.copy(data=_solve(gap.values, table_error.values, own, links))
    pull = (multipliers - multipliers.shift(age=-1)).fillna(0.0).reindex(year=observed.births["year"], fill_value=0.0)
    corrected = {}
    for name, variance in variances.items():
        gain = (
            pull.rename(region="destination") - pull.rename(region="origin")
            if name == "migration"
            else SIGNS[name] * pull
        )
        triangles = getattr(observed, name)
        total = triangles.sum("triangle")
        lower = (triangles.sel(triangle="lower", drop=True) + variance * gain).clip(0.0, total)
        corrected[name] = declare(xr.concat([lower, total - lower], triangles["triangle"]), **triangles.attrs)
    return replace(observed, **corrected)


def _gaps(observed: Observed, uncertainty: Uncertainty) -> tuple[xr.DataArray, xr.DataArray]:
    """Each cohort's gap in the periods that have both stocks, and the relative variance of its tables."""
    stocks, periods = observed.population, observed.births["year"].values
    start, end = grow_older(stocks.sel(year=periods)), stocks.isel(year=slice(1, None)).assign_coords(year=periods)
    births = observed.births.sum("age") * (end["age"] == 0)
    moves = to_cohorts(observed.migration)
    gap = end - start - births - arrivals(moves) + departures(moves)
    error = 0.01 + 1e-4 * end + uncertainty.population * (start + end) + uncertainty.births * births
    error = error + uncertainty.migration * (arrivals(moves) + departures(moves))
    for name in ("deaths", "immigration", "emigration"):
        if (triangles := getattr(observed, name)) is not None:
            events = to_cohorts(triangles)
            gap, error = gap - SIGNS[name] * events, error + getattr(uncertainty, name) * events
    gap = gap.dropna("year").transpose(*_DIMS)
    return gap, error.sel(year=gap["year"]).transpose(*_DIMS)


def _solve(gap: Array, table_error: Array, own: Array, links: Array) -> Array:
    """The gaps times the inverse of their covariance. ``links`` couples regions, and ages couple in a chain."""
    split_error = own + links.sum(axis=3)
    edge = [(0, 0)] * 3
    below, above = np.pad(split_error, [*edge, (1, 0)]).ravel(), np.pad(split_error, [*edge, (0, 1)]).ravel()

    def factor(scale: float) -> Array:
        """The covariance of regions taken one by one is tridiagonal."""
        return np.asarray(cholesky_banded([-below, below + above + scale * table_error.ravel()]), float)

    def deviance(scale: float) -> float:
        root = factor(scale)
        return float(2 * np.log(root[1]).sum() + gap.ravel() @ cho_solve_banded((root, False), gap.ravel()))

    scale = min(_ERROR_SCALES, key=deviance)
    root = factor(scale)

    def covariance(vector: Vector) -> Vector:
        multipliers = vector.reshape(gap.shape)
        pull = -np.diff(multipliers, axis=-1)
        moved = split_error * pull - np.einsum("ysoda,ysda->ysoa", links, pull)
        product: Vector = (np.diff(moved, axis=-1, prepend=0, append=0) + scale * table_error * multipliers).ravel()
        return product

    shape = (gap.size, gap.size)
    one_by_one = LinearOperator(shape, lambda vector: cho_solve_banded((root, False), vector), dtype=float)
    solution, _ = cg(
        LinearOperator(shape, covariance, dtype=float), gap.ravel(), rtol=1e-12, maxiter=2000, M=one_by_one
    )
    return solution.reshape(gap.shape)
