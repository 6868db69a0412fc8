"""The operator as one Leslie matrix times one migration matrix (Liaw 1981, section 3.2)."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...schemas._dimensions import Array, divide
from .._operator import BLOCKS, GrowthOperator
from ._population import check_operator, inhabited


def factorizable_operator(operator: GrowthOperator, population: xr.DataArray) -> GrowthOperator:
    """The operator in which all regions share their fertility and mortality, and all ages their migration.

    Both factors are means, weighted by ``population``, so the first step gives the same national totals by sex and
    age. Each root is a root of the Leslie matrix times one of the migration matrix, which makes this the reference
    against which to see what regional and age differences do. Immigrants stay as they are.
    """
    check_operator(operator)
    stock = inhabited(operator, population)
    # Groups with nobody in them still need rates. A trace of weight gives them the plain mean.
    stock = stock + 1e-15 * stock.mean()
    weights = {"survival": stock, "fertility": np.broadcast_to(stock[operator._mothers], stock.shape)}
    weights |= {} if operator.staying is None else {"staying": stock}
    blocks: dict[str, Array] = {name: getattr(operator, name).values for name in weights}

    flows = np.sum([np.einsum("sai,saij->ij", weights[name], blocks[name]) for name in blocks], axis=0)
    flows += np.diag(flows.sum(axis=1) == 0)
    migration = divide(flows, flows.sum(axis=1, keepdims=True))

    def national(rates: Array, weight: Array) -> Array:
        return np.asarray(np.average(rates, axis=2, weights=weight, keepdims=True))

    factored: dict[str, Any] = {
        name: operator._label(national(block.sum(axis=3), weights[name])[..., None] * migration, BLOCKS)
        for name, block in blocks.items()
    }
    emigration = operator._label(national(operator.emigration.values, stock) * np.ones_like(stock))
    return replace(operator, emigration=emigration, **factored)
