"""Whether there is one stable population, and which regions set its growth.

A class is a set of cells, each of which has descendants in all the others. The dominant root is that of the class
that grows fastest, and it describes the long run only if that class has no equal and no period.
"""

from dataclasses import dataclass

import numpy as np

from ...schemas import InputError
from ...schemas._dimensions import Mask, Whole
from ...schemas._errors import listing, quoted
from ...schemas._notices import warn
from ._renewal import NEGLIGIBLE, Block, LifeCycle, perron, renewal_root


class NoStablePopulationError(InputError):
    """The operator leads to no stable population, or to several. It can still project."""


def refusal(reason: str) -> NoStablePopulationError:
    return NoStablePopulationError(f"There is no unique stable population: {reason}")


@dataclass(frozen=True)
class DominantClass:
    """Its root, the regions where its descendants are born, and those where its ancestors are."""

    root: float
    descendants: Mask
    ancestors: Mask


def dominant_class(cycle: LifeCycle, regions: list[str], method: str) -> DominantClass:
    matrix, size = cycle.renewing_matrix(), cycle.size
    classes = _renewing_classes(cycle, matrix)
    if not classes:
        raise refusal("fertility is zero, or no line of descent lasts, so the population dies out. Check the births.")

    def names(chosen: list[Whole]) -> str:
        return listing((f"({quoted((regions[cell] for cell in cells[cells < size]), 3)})" for cells in chosen), 3)

    heads = [cells[0] for cells in classes]
    closed = [cells for cells in classes if len(classes) == 1 or _reached(matrix, cells[0])[heads].sum() == 1]
    if len(closed) > 1:
        raise refusal(
            f"no migration before the end of childbearing connects {len(closed)} groups of regions, {names(closed)}, "
            "so each grows at its own rate. Analyse them apart, or merge regions."
        )
    blocks = [matrix if len(cells) == matrix.shape[0] else matrix[cells][:, cells] for cells in classes]
    roots = np.array(
        [
            renewal_root(cycle, cells[cells < size]) if method == "renewal" else _eigenvalue(block)
            for cells, block in zip(classes, blocks, strict=True)
        ]
    )
    top = int(roots.argmax())
    if not roots[top]:
        raise refusal("an age group empties more slowly than births decline. Check the blocks of those who stay in it.")
    if len(tied := np.flatnonzero(roots > roots[top] * (1 - 1e-9))) > 1:
        raise refusal(
            f"the groups of regions {names([classes[index] for index in tied])} grow equally fast, and migration "
            "does not run both ways between them. Analyse them apart, or merge regions."
        )
    if (period := _period(blocks[top])) > 1:
        raise refusal(
            f"every line of descent returns to its start in a multiple of {period} steps, so waves never fade. "
            "Check whether only one age group bears children, or nobody stays in their region."
        )
    if len(classes) > 1:
        warn(
            "Between some regions, migration before the end of childbearing runs one way only. "
            f"The stable growth rate is that of {names([classes[top]])} alone, whatever the rates elsewhere."
        )
    return DominantClass(float(roots[top]), _reached(matrix, heads[top])[:size], _reached(matrix.T, heads[top])[:size])


def _renewing_classes(cycle: LifeCycle, matrix: Block) -> list[Whole]:
    """The cells of each class in which a child can be born. The first is in the first age group."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(matrix, connection="strong")[1].reshape(-1, cycle.size)
    renewing = np.zeros(labels.max() + 1, bool)
    for age, block in cycle.births.items():
        origins, destinations = (block > NEGLIGIBLE).nonzero()
        mother, child = labels[age, origins], labels[0, destinations]
        renewing[child[mother == child]] = True
    return sorted((np.flatnonzero(labels == label) for label in np.flatnonzero(renewing)), key=lambda cells: cells[0])


def _reached(matrix: Block, cell: int) -> Mask:
    from scipy.sparse.csgraph import breadth_first_order

    return np.isin(np.arange(matrix.shape[0]), breadth_first_order(matrix, cell, return_predecessors=False))


def _period(block: Block) -> int:
    """The greatest common divisor of the lengths of a class's cycles."""
    from scipy.sparse.csgraph import dijkstra

    depth = dijkstra(block, indices=[0], unweighted=True)[0].astype(np.int32)
    detours = np.repeat(depth + 1, np.diff(block.indptr)) - depth[block.indices]
    return int(np.gcd.reduce(np.flatnonzero(np.bincount(detours))))


def _eigenvalue(block: Block) -> float:
    # The roots of an operator with many ages crowd round a circle, and take a wide basis to tell apart.
    return perron(lambda stock: stock @ block, np.ones(block.shape[0]), basis=80)[0]
