"""The stable population of sparse rates, by following one generation after another through the ages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...accounts._path import follow_path
from ...estimation._anderson import Anderson
from ...schemas._blocks import map_blocks
from ...schemas._dimensions import PLACES, REGION, Array, Vector
from ...schemas._errors import quoted
from ...schemas._streams import plain, streams_of
from ._classes import refusal

_GENERATIONS = 400
_CLOSE = 1e-10


def stable_by_sweeps(rates: xr.Dataset) -> xr.Dataset:
    """Each region's stable ``share``, and the ``intrinsic_rate``. Immigrants are left out."""
    moves = rates.attrs["concept"] == "movement"
    flows, fertility = rates["migration_rate" if moves else "survivorship"], rates["fertility_rate"]
    sexes = list(rates["sex"].values)
    mothers = sexes.index("female") if "female" in sexes else 0
    daughters = fertility.isel(sex=mothers).sum("region").values
    if not daughters.any():
        raise refusal("fertility is zero, so the population dies out. Check the births.")
    fertile = int(np.flatnonzero(daughters > 1e-9 * daughters.max())[-1]) + 1
    _refuse_unconnected(flows.isel(sex=mothers, age=slice(fertile)).sum("age").compute())

    found = map_blocks(
        _stable,
        flows,
        rates["death_rate"] + rates["emigration_rate"] if moves else xr.zeros_like(fertility),
        1 + rates.get("net_rate", xr.zeros_like(fertility)),
        fertility,
        outputs={"share": REGION, "root": ()},
        core=("sex", "age", *PLACES),
        step=rates.attrs["interval"],
        moves=moves,
        mothers=mothers,
        fertile=fertile,
    )
    if found["root"].isnull():
        raise refusal("generations do not settle, because regions are barely linked or the open group outlasts births.")
    return found[["share"]].assign(intrinsic_rate=np.log(found["root"]) / rates.attrs["interval"] + 0 * found["share"])


def _refuse_unconnected(flows: xr.DataArray) -> None:
    streams = streams_of(flows)
    assert streams is not None
    linked = flows.values > 1e-13
    origins, destinations = streams.origins[linked], streams.destinations[linked]
    links = sparse.coo_array((np.ones(len(origins)), (origins, destinations)), shape=(streams.size,) * 2)
    count, group = connected_components(links, connection="strong")
    if count > 1:
        apart = streams.places[group != np.bincount(group).argmax()]
        raise refusal(
            f"migration before the end of childbearing does not run both ways between {quoted(apart, 3)} and the other "
            "regions. Merge them with their neighbours."
        )


def _stable(
    flows: Sequence[Sequence[Any]],
    losses: Array,
    growth: Array,
    fertility: Array,
    *,
    step: int,
    moves: bool,
    mothers: int,
    fertile: int,
) -> tuple[Vector, float]:
    sexes, ages, size = fertility.shape
    nobody = np.zeros(size)

    def survivors(sex: int, age: int, start: Vector, births: Vector) -> Vector:
        if moves:
            return np.asarray(
                follow_path(start, births, flows[sex][age], step * losses[sex, age], step)[0] * growth[sex, age]
            )
        return np.asarray((start + births) @ plain(flows[sex][age]) * growth[sex, age])

    def stock(sex: int, births: Vector, root: float, count: int) -> Array:
        """The first age groups at the end of a step with these births. The open one fills until it is steady."""
        groups = [survivors(sex, 0, nobody, births)]
        for age in range(1, count):
            groups.append(survivors(sex, age, groups[-1] / root, nobody))
        if count == ages:
            added = groups[-1]
            for _ in range(20 * _GENERATIONS):
                groups[-1] = groups[-1] + (added := survivors(sex, ages - 1, added / root, nobody))
                if not _CLOSE * groups[0].sum() < added.sum() < 1e6 * groups[0].sum():
                    break
            groups[-1] = groups[-1] if added.sum() <= _CLOSE * groups[0].sum() else groups[-1] * np.nan
        return np.array(groups)

    def children(sex: int, women: Array, root: float) -> Array:
        return np.asarray(fertility[sex, : len(women)] * women * step * (1 + 1 / root) / 2)

    point, anderson = np.append(np.full(size, 1 / size), 0.0), Anderson(size + 1, 30)
    for _ in range(_GENERATIONS):
        births, root = point[:-1], float(np.exp(point[-1]))
        born = children(mothers, stock(mothers, births, root, fertile), root)
        if not born.sum() > 0:
            break
        generation = max(float(np.arange(fertile) @ born.sum(axis=1) / born.sum()), 1.0)
        image = np.append(born.sum(axis=0) / born.sum(), point[-1] + np.log(born.sum() / births.sum()) / generation)
        if abs(image - point).sum() < _CLOSE:
            women = stock(mothers, births, root, ages)
            people = sum(
                stock(sex, children(sex, women, root).sum(axis=0), root, ages).sum(axis=0) for sex in range(sexes)
            )
            return people / np.sum(people), root if np.isfinite(people).all() else np.nan
        jump = anderson.jump(image, image - point)
        point = image if jump is None else image + jump
        point[:-1] = np.maximum(point[:-1], 0.1 * image[:-1])
    return nobody, np.nan
