"""Counts as they might have been by chance: each is redrawn from a Poisson distribution with itself as the mean.

An event must be drawn once, and on the scale on which it was counted. Tables of one kind may count the same events,
and drawn apart they would average their noise away. So those are redrawn when they have been fitted together.
"""

import zlib
from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr

from ...schemas import Sources
from ...schemas._blocks import kept
from ...schemas._dimensions import Array
from ...schemas._stages import Source


def redraw(sources: Sources, seed: tuple[int, ...]) -> Sources:
    """Stocks and suppressed cells stay as they are. A table that has others of its kind is given a ``seed``."""
    tables = Counter(map(_kind, sources._tables))

    def drawn(source: Source) -> Source:
        own = (*seed, list(tables).index(_kind(source)))
        if source.role == "population":
            return source
        if tables[_kind(source)] > 1:
            return replace(source, seed=own)
        count = redrawn(source.count, own)
        bounds = source.bounds and (count.fillna(source.bounds[0]), count.fillna(source.bounds[1]))
        return replace(source, count=count, bounds=bounds)

    return replace(sources, _tables=tuple(map(drawn, sources._tables)))


def _kind(source: Source) -> tuple[object, ...]:
    return source.role, source.count.attrs.get("concept"), source.count.attrs.get("interval")


def redrawn(cube: xr.DataArray, seed: tuple[int, ...]) -> xr.DataArray:
    if not cube.chunks:
        return cube.copy(data=_poisson(cube.values, seed))
    return kept(cube.copy(data=cube.data.map_blocks(_poisson, seed, meta=np.empty(0)))).assign_attrs(cube.attrs)


def _poisson(means: Array, seed: tuple[int, ...], block_id: tuple[int, ...] = ()) -> Array:
    """The means are part of the seed, so that strata, and the pieces of one table, are drawn apart."""
    counts, some = np.array(means, float), means > 0
    # Whole eighths are the same on every machine, where the last digits of a fit may not be.
    content = zlib.crc32(np.floor(8 * means[some] + 1 / np.pi).astype(np.int64).tobytes())
    counts[some] = np.random.default_rng([*seed, content, *block_id]).poisson(means[some])
    return counts
