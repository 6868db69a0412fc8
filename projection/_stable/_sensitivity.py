"""How growth and projected numbers respond to each element of the operator."""

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._cubes import CubeSchema
from ...schemas._dimensions import Array, declare
from .._operator import BLOCKS, CELL, GrowthOperator
from ._population import check_operator, check_steps, dominant


def growth_sensitivity(operator: GrowthOperator, *, elasticity: bool = False) -> xr.Dataset:
    """∂λ/∂gᵢⱼ = wᵢ·vⱼ / (w·v): the stable share of the cell left, times the reproductive value of the cell entered.

    λ is the growth factor of one step. Divide by step·λ for the sensitivity of the intrinsic rate.

    Returns:
        ``survival``, ``fertility`` and, if the operator has it, ``staying``, each shaped as in the operator. With
        ``elasticity``, they are ∂ ln λ / ∂ ln gᵢⱼ, and together sum to 1.
    """
    check_operator(operator)
    found = dominant(operator)
    return _by_block(operator, found.share[None], found.value[None], found.root if elasticity else None)


def projection_sensitivity(
    operator: GrowthOperator,
    population: xr.DataArray,
    steps: int,
    *,
    weights: xr.DataArray | None = None,
    elasticity: bool = False,
) -> xr.Dataset:
    """As :func:`growth_sensitivity`, for the population ``steps`` later, when an element changes in every step.

    The population is the total, immigrants included, or else its sum with ``weights`` by any of ``sex``, ``age`` and
    ``region``. Weights of 1 and 0 pick out a group.
    """
    check_operator(operator)
    check_steps(steps)
    start = operator._label(operator._stock(population))
    stocks = operator.project(start, steps).values
    worth = np.empty_like(stocks)
    worth[-1] = 1.0 if weights is None else spread(operator, weights, "weights", signed=True)
    for step in reversed(range(steps)):
        worth[step] = _step_back(operator, worth[step + 1])
    total = float(np.vdot(stocks[-1], worth[-1]))
    if elasticity and not total:
        raise InputError("The projected population is zero, so it has no elasticity. Ask for its sensitivity.")
    return _by_block(operator, stocks[:-1], worth[1:], total if elasticity else None)


def spread(operator: GrowthOperator, cube: xr.DataArray, name: str, *, signed: bool = False) -> Array:
    """A caller's cube by any of sex, age and region, validated and repeated along the others."""
    CubeSchema((), ()).validate(cube, name)
    missing = {dim: operator._labels[dim] for dim in CELL if dim not in cube.dims}
    return operator._conform(cube.reset_coords(drop=True).expand_dims(missing), name, CELL, signed).values


def _a_group_older(values: Array) -> Array:
    """For each age, the value of the group that its survivors enter."""
    return np.concatenate([values[..., 1:, :], values[..., -1:, :]], axis=-2)


def _step_back(operator: GrowthOperator, worth: Array) -> Array:
    """G·v: what a person in each cell is worth a step earlier."""
    earlier: Array = operator.survival.values @ _a_group_older(worth)[..., None]
    earlier[operator._mothers] += (operator.fertility.values @ worth[:, :1, :, None]).sum(axis=0)
    if operator.staying is not None:
        earlier += operator.staying.values @ worth[..., None]
    return earlier[..., 0]


def _by_block(operator: GrowthOperator, stocks: Array, worth: Array, relative_to: float | None) -> xr.Dataset:
    """The sum over the first axis of stock at the origin times worth at the destination."""
    ends = {"survival": (stocks, _a_group_older(worth)), "fertility": (stocks[:, [operator._mothers]], worth[:, :, :1])}
    ends |= {} if operator.staying is None else {"staying": (stocks, worth)}
    blocks = {}
    for name, (origin, destination) in ends.items():
        block = origin.transpose(1, 2, 3, 0) @ destination.transpose(1, 2, 0, 3)
        if relative_to is not None:
            block *= getattr(operator, name).values / relative_to
        blocks[name] = operator._label(block, BLOCKS)
    return declare(xr.Dataset(blocks), interval=operator.step)
