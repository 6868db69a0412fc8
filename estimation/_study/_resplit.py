"""Lets the stocks correct an estimated Lexis split, in movement accounts.

An event on the wrong side of the diagonal opens equal and opposite gaps in two neighbouring cohorts. Left to
reconciliation, such gaps change counts that were right, and raise gross migration. Here the gaps are taken as
the sum of two errors: the split's, whose binomial variance is known, and the tables' own, whose size is
estimated from the gaps by maximum likelihood. The split takes its expected share. No published total changes.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from ...schemas import Observed, Uncertainty
from ...schemas._ages import grow_older, to_cohorts
from ...schemas._blocks import kept, map_blocks
from ...schemas._dimensions import PLACES, SIGNS, Array, Vector, declare
from ...schemas._flows import at_destination, at_origin, margins
from ...schemas._streams import plain

_DIMS = ("year", "sex", "region", "age")
_ERROR_SCALES = np.logspace(-3, 4, 29)


def resplit(observed: Observed, variances: Mapping[str, xr.DataArray], uncertainty: Uncertainty) -> Observed:
    """The observations with corrected triangles. ``variances`` holds that of each table's lower triangle."""
    gap, table_error = _gaps(observed, uncertainty)
    years = gap["year"].values
    if not years.size:
        return observed

    split_error, links = xr.zeros_like(gap), []
    for name, variance in variances.items():
        if name == "migration":
            links.append(variance.sel(year=years))
            variance = xr.DataArray(sum(margins(links[0])))
        split_error = split_error + variance.sel(year=years)
    # Both triangles of the open group belong to one cohort, so its split is of no account.
    split_error = split_error.where(gap["age"] < gap["age"].values[-1], 0.0)
    if not split_error.any():
        return observed

    errors = (cube.transpose(*_DIMS).values for cube in (gap, table_error, split_error))
    table_error = table_error * _error_scale(*errors)
    outputs = {"multipliers": ("age", "region")}
    multipliers = map_blocks(_solve, gap, table_error, split_error, *links, outputs=outputs, core=("age", *PLACES))[
        "multipliers"
    ]
    pull = (multipliers - multipliers.shift(age=-1)).fillna(0.0).reindex(year=observed.births["year"], fill_value=0.0)
    corrected = {}
    for name, variance in variances.items():
        triangles = getattr(observed, name)
        gain = (
            at_destination(pull, triangles) - at_origin(pull, triangles) if name == "migration" else SIGNS[name] * pull
        )
        total = triangles.sum("triangle", skipna=False)
        lower = (triangles.sel(triangle="lower", drop=True) + variance * gain).clip(0.0, total)
        corrected[name] = kept(declare(xr.concat([lower, total - lower], triangles["triangle"]), **triangles.attrs))
    return replace(observed, **corrected)


def _gaps(observed: Observed, uncertainty: Uncertainty) -> tuple[xr.DataArray, xr.DataArray]:
    """Each cohort's gap in the periods that have both stocks, and the relative variance of its tables."""
    stocks, periods = observed.population, observed.births["year"].values
    start, end = grow_older(stocks.sel(year=periods)), stocks.isel(year=slice(1, None)).assign_coords(year=periods)
    births = observed.births.sum("age") * (end["age"] == 0)
    leaving, arriving = map(to_cohorts, margins(observed.migration))
    gap = end - start - births - arriving + leaving
    error = 0.01 + 1e-4 * end + uncertainty.population * (start + end) + uncertainty.births * births
    error = error + uncertainty.migration * (arriving + leaving)
    for name in ("deaths", "immigration", "emigration"):
        if (triangles := getattr(observed, name)) is not None:
            events = to_cohorts(triangles)
            gap, error = gap - SIGNS[name] * events, error + getattr(uncertainty, name) * events
    gap = gap.dropna("year").transpose(*_DIMS)
    return gap, error.sel(year=gap["year"]).transpose(*_DIMS)


def _factor(table_error: Array, split_error: Array) -> Array:
    """The covariance of regions taken one by one is tridiagonal. Ages run along the last axis."""
    above = split_error.ravel()
    below = np.roll(above, 1)
    return np.asarray(cholesky_banded([-below, below + above + table_error.ravel()]), float)


def _error_scale(gap: Array, table_error: Array, split_error: Array) -> float:
    @cache
    def deviance(index: int) -> float:
        root = _factor(_ERROR_SCALES[index] * table_error, split_error)
        return float(2 * np.log(root[1]).sum() + gap.ravel() @ cho_solve_banded((root, False), gap.ravel()))

    near = min(range(0, len(_ERROR_SCALES), 4), key=deviance)
    return float(_ERROR_SCALES[min(range(max(near - 3, 0), min(near + 4, len(_ERROR_SCALES))), key=deviance)])


def _solve(gap: Array, table_error: Array, split_error: Array, links: Any = ()) -> Array:
    """One period's and sex's gaps times the inverse of their covariance.

    ``links`` couples regions at each age, and ages couple in a chain.
    """
    gap, table_error, split_error = (np.ascontiguousarray(cube.T) for cube in (gap, table_error, split_error))
    root = _factor(table_error, split_error)
    is_dense = isinstance(links, np.ndarray)
    both_ways = links[:-1] + links[:-1].mT if is_dense else [plain(matrix) + plain(matrix).T for matrix in links[:-1]]

    def covariance(vector: Vector) -> Vector:
        multipliers = vector.reshape(gap.shape)
        pull = -np.diff(multipliers, axis=-1)
        moved = split_error[:, :-1] * pull
        if is_dense:
            moved -= np.matvec(both_ways, pull.T.copy()).T
        elif both_ways:
            moved -= np.transpose([matrix @ column for matrix, column in zip(both_ways, pull.T.copy(), strict=True)])
        product: Vector = (np.diff(moved, axis=-1, prepend=0, append=0) + table_error * multipliers).ravel()
        return product

    shape = (gap.size, gap.size)
    one_by_one = LinearOperator(shape, lambda vector: cho_solve_banded((root, False), vector), dtype=float)
    solution, _ = cg(
        LinearOperator(shape, covariance, dtype=float), gap.ravel(), rtol=1e-11, maxiter=2000, M=one_by_one
    )
    return solution.reshape(gap.shape).T
