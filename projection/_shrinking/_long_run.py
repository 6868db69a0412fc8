"""Where the parts of a shrunk model lead."""

import numpy as np
import xarray as xr

from ...schemas import collect_notices
from ...schemas._dimensions import Vector
from ...schemas._notices import note
from .._stable import NoStablePopulationError, stable_population
from ._parts import Part


def stable_of(part: Part) -> xr.Dataset:
    # Its notices would read as if they were about the full model.
    with collect_notices():
        return stable_population(part.operator)


def long_run(part: Part) -> tuple[Vector, Vector]:
    """Each region's intrinsic rate and stable share, or NaN where there is no unique one.

    Where streams run one way, a region grows as the fastest of those that send people to it, itself included.
    """
    from scipy.sparse.csgraph import connected_components, shortest_path

    rate, share = _stable(part)
    links = np.any([values.any(axis=(0, 1)) for _, values, _ in part.streams()], axis=0) * 1.0
    count, circle = connected_components(links, connection="strong")
    if count == 1:
        return np.where(share > 0, rate, np.nan), share
    own = np.array([_stable(part.within(np.flatnonzero(circle == index)))[0] for index in range(count)])[circle]
    return np.where(shortest_path(links, unweighted=True) < np.inf, own[:, None], -np.inf).max(axis=0), share


def _stable(part: Part) -> tuple[float, Vector]:
    try:
        stable = stable_of(part)
    except NoStablePopulationError:
        note("Some shrunk models have a part with no unique stable population, so its figures are left blank.")
        return np.nan, np.full(part.stock.shape[2], np.nan)
    return stable["intrinsic_rate"].item(), stable["region_share"].values
