"""The first stage, the exchange between regions, and the births that go with it (Frey's equations 1 and 2)."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import ABROAD, PAIR, Array, divide, match_labels, name_cells, place_labels
from ...schemas._flows import on_diagonal
from ...schemas._notices import note
from .._operator import BLOCKS, GrowthOperator
from ._groups import MANY, by_cohort, source_of


def check_operator(operator: GrowthOperator) -> None:
    if not isinstance(operator, GrowthOperator):
        raise InputError(f"operator: expected the GrowthOperator of the regions, not {type(operator).__name__}.")
    if operator.staying is not None:
        raise InputError("operator: its age groups are wider than its step. Use one that is not consolidated by age.")


def operator_with_migration(operator: GrowthOperator, tabulation_a: xr.DataArray) -> GrowthOperator:
    """The operator with a census's migration in place of its own (Frey 1983, equations 1 and 2).

    People survive as they did in their origin, and then move with the probabilities of tabulation A. Mothers bear
    children at the rates of their regions at both ends of the step, and the children stay there. Immigrants and
    emigration are unchanged.

    Args:
        operator: Of the regions, such as a :func:`leslie_operator`.
        tabulation_a: Transitions over one step by ``origin`` and ``destination``, stayers included. It may be by
            ``sex``, and by ``age`` at the census in groups of its own.
    """
    check_operator(operator)
    name = source_of(tabulation_a, "tabulation_a")
    counts = by_cohort(tabulation_a, operator._labels, name, step=operator.step)
    if ABROAD not in operator.regions and any(ABROAD in counts[end] for end in PAIR):
        note(f"{name}: its rows of {ABROAD} were not used, because international migration is the operator's.")
        counts = counts.drop_sel(dict.fromkeys(PAIR, ABROAD), errors="ignore")
    counts = match_labels(counts, place_labels(operator.regions), name)
    stayers, people = on_diagonal(counts), counts.sum("destination").rename(origin="region")
    if (lacking := (stayers == 0) & ((people >= MANY) | (stayers.sum(["sex", "age"]) == 0))).any():
        raise InputError(f"{name}: has no stayers at {name_cells(lacking)}.\nAdd them, as their own destination.")
    if (empty := people == 0).any():
        note(f"{name}: has nobody who started at {name_cells(empty)}, so the operator's own migration stands there.")

    before, moved = operator.survival.values, divide(counts.values, people.values[..., None])
    survival = np.where(empty.values[..., None], before, before.sum(axis=-1, keepdims=True) * moved)
    at_start, at_end = birth_weights(operator)
    later = operator.fertility.values.sum(axis=-1) - at_start
    scale = divide(later, np.matvec(before[operator._mothers], at_end))
    fertility = scale[..., None] * survival[operator._mothers] * at_end[..., None, :]
    fertility += at_start[..., None] * np.eye(len(operator.regions))
    return replace(operator, survival=operator._label(survival, BLOCKS), fertility=operator._label(fertility, BLOCKS))


def birth_weights(operator: GrowthOperator) -> tuple[Array, Array]:
    """The surviving children for each mother at the start of a step, and for each of her cohort at its end.

    They are g(x) and g(x + h), where g is ½·h·s(0)·f in equation 2. An operator holds only B(x) = g(x) + S(x)·g(x + h),
    which is solved from the oldest age down. In one that was not built so, all of B(x) that g(x + h) cannot explain is
    put at the start, and none if it explains more than all.
    """
    children, survival = operator.fertility.values.sum(axis=-1), operator.survival.values[operator._mothers]
    weights = children / (1 + survival.sum(axis=-1))
    for age in range(len(survival) - 2, -1, -1):
        weights[:, age] = np.maximum(children[:, age] - np.matvec(survival[age], weights[:, age + 1]), 0.0)
    return weights, np.concatenate([weights[:, 1:], weights[:, -1:]], axis=1)
