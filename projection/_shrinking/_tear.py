"""Decomposition: the streams between blocks of regions are cut, and may be made up for."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from ...lifetables._table import check_choice
from ...schemas._dimensions import divide, name_cells
from ...schemas._notices import note
from .._operator import GrowthOperator
from ._groups import Blocks, Groups, region_groups
from ._parts import Part, whole

Form: TypeAlias = Literal["diagonal", "triangular"]
Compensation: TypeAlias = Literal["net", "none", "stay", "redirect"]


def tear(
    operator: GrowthOperator,
    population: xr.DataArray,
    blocks: Blocks,
    *,
    form: Form = "diagonal",
    compensation: Compensation = "net",
) -> GrowthOperator:
    """The operator without the streams between ``blocks`` (Rogers 1975, sections 1.3 and 3).

    Args:
        blocks: The regions of each block, by its name. Every region is in one.
        form: ``"diagonal"`` cuts every stream between blocks. ``"triangular"`` keeps those to an earlier block.
        compensation: What becomes of the migrants in the streams that are cut.
            With ``"net"``, they are a rate on their destination's own ``population``, so the first step is exact.
            With ``"none"``, they are lost. With ``"stay"``, they stay at their origin.
            With ``"redirect"``, they join their origin's other streams in proportion (Simon and Ando 1961), or stay
            if it has none.
    """
    check_choice("form", form, Form)
    check_choice("compensation", compensation, Compensation)
    return torn(whole(operator, population), region_groups(operator.regions, blocks), form, compensation).operator


def torn(full: Part, blocks: Groups, form: Form, compensation: Compensation) -> Part:
    origin, destination = blocks.of[:, None], blocks.of
    kept = origin == destination if form == "diagonal" else origin >= destination
    own, arrays, stranded = np.arange(len(kept)), {}, np.zeros(full.stock.shape, bool)
    for name, values, people in full.streams():
        left, cut = values * kept, values * ~kept
        if compensation == "net":
            arrivals = (people[..., None, :] @ cut)[..., 0, :]
            left[..., own, own] += divide(arrivals, people)
            stranded |= (arrivals > 0) & (people == 0)
        elif compensation != "none":
            leaving = cut.sum(axis=3)
            if compensation == "redirect":
                moving = left * ~np.eye(len(own), dtype=bool)
                left += moving * divide(leaving, moving.sum(axis=3))[..., None]
                leaving = leaving * ~moving.any(axis=3)
            left[..., own, own] += leaving
        arrays[name] = left
    abroad = {"immigrants": full.operator.immigrants.values, "emigration": full.operator.emigration.values}
    operator = full.derive(full.stock, {}, **arrays, **abroad).operator
    if stranded.any():
        cells = name_cells(operator._label(stranded * 1.0) > 0)
        note(f"Nobody lives at {cells}, so migrants to there are a constant number in place of a net rate.")
        # The difference is negative only by rounding.
        missing = (full.operator._grow(full.stock) - operator._grow(full.stock)).clip(min=0.0)
        operator = replace(operator, immigrants=operator.immigrants + missing * stranded.any(axis=(0, 1)))
    return Part(operator, full.stock)
