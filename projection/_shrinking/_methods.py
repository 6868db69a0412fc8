"""Rogers's methods, each composed of consolidation and tearing."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Whole
from ...schemas._errors import did_you_mean, quoted
from ...schemas._shrinking_settings import ShrinkingMethod
from .._operator import CELL, GrowthOperator
from ._consolidate import consolidated, with_the_rest
from ._groups import Blocks, Groups, apart, region_groups, scheme_of
from ._long_run import stable_of
from ._model import ShrunkModel
from ._parts import Part, whole
from ._tear import Compensation, torn

METHODS: tuple[ShrinkingMethod, ...] = get_args(ShrinkingMethod)
WITHOUT_BLOCKS = ("consolidated-ages", "components", "biregional", "net-migration", "cohort-components")


def shrink(
    operator: GrowthOperator,
    population: xr.DataArray,
    method: ShrinkingMethod,
    *,
    blocks: Blocks | None = None,
    ages: Sequence[int] | None = None,
) -> ShrunkModel:
    """A smaller model that projects ``population`` nearly as ``operator`` does (Rogers 1975).

    Args:
        method: ``"consolidated-regions"``, ``"consolidated-ages"`` and ``"components"`` merge each block, each wider
            age group, and all ages and sexes. ``"biregional"`` projects each region with the rest of the country as
            one, and ``"cohort-biregional"`` each block. ``"net-migration"`` projects each region alone, with net
            rates, and ``"block-diagonal"`` each block. ``"block-triangular"`` also keeps the streams to earlier blocks.
            Those two with ``-uncompensated`` lose the migrants in the streams that they cut. ``"simon-ando"`` scales
            closed blocks to a model of their totals, whose weights are the population's. ``"simon-ando-stable"`` closes
            them as Simon and Ando did, by redirecting, and weights by their stable populations. ``"cohort-components"``
            takes ages and the total from closed regions, and their shares from ``"components"``.
        blocks: The regions of each block, by its name, as from :func:`find_blocks`. Every region is in one.
        ages: The lower bounds of the age groups of ``"consolidated-ages"``.
    """
    if method not in METHODS:
        raise InputError(
            f"method cannot be {method!r}.{did_you_mean(str(method), METHODS)} Choose {quoted(METHODS, 20)}."
        )
    full = whole(operator, population)
    if method in WITHOUT_BLOCKS:
        groups = apart(operator._labels["region"])
    elif blocks is None:
        raise InputError(f"{method}: needs blocks of regions. Name them, or search for them with find_blocks.")
    else:
        groups = region_groups(operator.regions, blocks)
    if method == "consolidated-ages" and ages is None:
        raise InputError(f"{method}: needs its age groups, such as ages=[0, 15, 65].")

    dims, scheme = tuple(dim for dim in CELL if dim in population.dims), scheme_of(operator)
    totals = scheme_of(operator, groups, operator._labels["age"][:1], sexes=True)
    compensation: Compensation = "none" if method.endswith("uncompensated") else "net"
    match method:
        case "components":
            return ShrunkModel(method, ("region",), totals, alone(consolidated(full, totals)))
        case "consolidated-regions" | "consolidated-ages":
            scheme = scheme_of(operator, groups, ages if method == "consolidated-ages" else None)
            return ShrunkModel(method, dims, scheme, alone(consolidated(full, scheme)))
        case "biregional" | "cohort-biregional":
            parts = list(zip(with_the_rest(full, groups), groups.members(), strict=True))
        case "net-migration" | "block-diagonal" | "block-diagonal-uncompensated":
            parts = _separate(full, groups, compensation)
        case "block-triangular" | "block-triangular-uncompensated":
            parts = alone(torn(full, groups, "triangular", compensation))
        case "simon-ando" | "simon-ando-stable" | "cohort-components":
            stable, weights = method == "simon-ando-stable", full.stock.copy()
            parts = _separate(full, groups, "redirect" if stable else "stay")
            for part, own in parts if stable else ():
                weights[..., own] = stable_of(part)["share"].values
            between = Part(consolidated(Part(operator, weights), totals).operator, totals.sum(full.stock))
            return ShrunkModel(method, dims, scheme, parts, (between, groups), method == "cohort-components")
    return ShrunkModel(method, dims, scheme, parts)


def alone(part: Part) -> list[tuple[Part, Whole]]:
    return [(part, np.arange(part.stock.shape[2]))]


def _separate(full: Part, blocks: Groups, compensation: Compensation) -> list[tuple[Part, Whole]]:
    diagonal = torn(full, blocks, "diagonal", compensation)
    return [(diagonal.within(own), own) for own in blocks.members()]
