"""Counts as they might have been by chance: each is redrawn from a Poisson distribution with itself as the mean.

An event must be drawn once. Tables of one component may count the same events, and drawn apart they would average
their noise away. So a component with several tables is redrawn when it has been completed, and any other as published.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ...schemas import Observed, SingleYear, Sources, Study
from ...schemas._blocks import kept
from ...schemas._dimensions import Array
from ...schemas._stages import Source

Completed = TypeVar("Completed", Observed, SingleYear)


def redraw_published(sources: Sources, study: Study, seed: tuple[int, ...]) -> Sources:
    """Stocks and suppressed cells stay as they are."""

    def redrawn(number: int, source: Source) -> Source:
        if source.role == "population" or source.role in _with_several(study):
            return source
        count = _redrawn(source.count, (*seed, 0, number))
        bounds = source.bounds and (count.fillna(source.bounds[0]), count.fillna(source.bounds[1]))
        return replace(source, count=count, bounds=bounds)

    return replace(sources, _tables=tuple(redrawn(*numbered) for numbered in enumerate(sources._tables)))


def redraw_completed(completed: Completed, study: Study, seed: tuple[int, ...]) -> Completed:
    """The components that :func:`redraw_published` left."""
    roles = _with_several(study)
    if "migration" in roles:
        # Tables of migration may have given the flows to and from abroad too.
        roles += ["census_immigrants", *(role for role in ("immigration", "emigration") if not getattr(study, role))]
    grid: Any = completed
    is_year = isinstance(grid, SingleYear)
    cubes, names = (grid.events, {"migration": "moves"}) if is_year else (vars(grid), {})
    drawn = {
        name: _redrawn(cubes[name], (*seed, 1, number))
        for number, name in enumerate(names.get(role, role) for role in roles)
        if cubes.get(name) is not None
    }
    changes: dict[str, Any] = {"events": cubes.assign(drawn)} if is_year else drawn
    return replace(completed, **changes) if drawn else completed


def _with_several(study: Study) -> list[str]:
    return [role for role, tables in study._sections().items() if len(tables) > 1]


def _redrawn(cube: xr.DataArray, seed: tuple[int, ...]) -> xr.DataArray:
    if not cube.chunks:
        return cube.copy(data=_poisson(cube.values, seed))
    return kept(cube.copy(data=cube.data.map_blocks(_poisson, seed, meta=np.empty(0)))).assign_attrs(cube.attrs)


def _poisson(means: Array, seed: tuple[int, ...], block_id: tuple[int, ...] = ()) -> Array:
    counts, some = np.array(means, float), means > 0
    counts[some] = np.random.default_rng([*seed, *block_id]).poisson(means[some])
    return counts
