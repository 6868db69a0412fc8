"""The search for blocks of regions that exchange few migrants."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Matrix, Vector, Whole
from .._operator import GrowthOperator
from ._parts import whole


def find_blocks(operator: GrowthOperator, population: xr.DataArray, count: int) -> dict[str, list[str]]:
    """Divide the regions into ``count`` weakly linked blocks.

    The search seeks the least sum, over blocks, of the migrants who enter or leave a block in one step for each of its
    people. It clusters the slowest modes of that exchange, and then moves single regions while that lowers the sum.
    It has no random part, and may miss the best division.

    Returns:
        The regions of "block 1", "block 2" and so on. Blocks that gain most by migration come first, so that
        block-triangular tearing tends to keep the larger streams.
    """
    full, regions = whole(operator, population), operator._labels["region"]
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= len(regions):
        raise InputError(f"There cannot be {count!r} blocks of {len(regions)} regions. Choose 1 to {len(regions)}.")
    if not full.stock.any():
        raise InputError("population: holds nobody, so it has no migrants to find blocks by.")
    flows = sum(np.einsum("sao,saod->od", people, values) for _, values, people in full.streams()) / full.stock.sum()
    flows *= 1 - np.eye(len(regions))
    # An empty region gets a trace of people, so that it goes with those who move to it.
    exchange, people = flows + flows.T, np.maximum(full.stock.sum(axis=(0, 1)) / full.stock.sum(), 1e-9)
    found = [_improve(exchange, people, start) for start in _starts(exchange, people, count)]
    of = min(found, key=lambda division: round(division[0], 12))[1]
    gain = np.bincount(of, flows.sum(axis=0) - flows.sum(axis=1)).round(12)
    order = sorted(range(count), key=lambda block: (-gain[block], np.argmax(of == block)))
    return {f"block {rank}": list(regions[of == block]) for rank, block in enumerate(order, 1)}


def _starts(exchange: Matrix, people: Vector, count: int) -> Iterator[Whole]:
    """Divisions by spectral clustering, which solves the problem as if regions could be split."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.linalg import eigh

    if count == len(people):
        yield np.arange(count)
        return
    modes = eigh(np.diag(exchange.sum(axis=1)) - exchange, np.diag(people))[1]
    for width in range(count, min(count + 2, len(people)) + 1):
        for method in ("ward", "average"):
            tree = linkage(modes[:, :width], method)
            # With ranks for heights, ties cannot change the number of blocks.
            tree[:, 2] = np.arange(1, len(people))
            yield fcluster(tree, len(people) - count, "distance").astype(np.int64) - 1


def _improve(exchange: Matrix, people: Vector, of: Whole) -> tuple[float, Whole]:
    """Make the best move of one region to another block until none helps. Returns the sum and the division."""
    volume, own = exchange.sum(axis=1), np.arange(len(of))
    member = np.eye(of.max() + 1)[of]
    links = exchange @ member
    while True:
        size, crossing = people @ member, ((volume[:, None] - links) * member).sum(axis=0)
        now, alone = crossing / size, member.sum(axis=0)[of] == 1
        without = (crossing[of] - volume + 2 * links[own, of]) / np.where(alone, 1.0, size[of] - people)
        joined = (crossing + volume[:, None] - 2 * links) / (size + people[:, None])
        change = np.where(alone[:, None] | (member > 0), 0.0, (without - now[of])[:, None] + joined - now)
        region, block = np.unravel_index(change.argmin(), change.shape)
        if change[region, block] > -1e-6 * now.sum() - 1e-12:
            return float(now.sum()), of
        member[region], left, of[region] = np.arange(len(size)) == block, of[region], block
        links[:, [left, block]] = exchange @ member[:, [left, block]]
