"""Both stages as one operator, and the components of the change that it projects."""

import numpy as np
import xarray as xr

from ...schemas._ages import grow_older
from ...schemas._dimensions import ABROAD, Array, Mask, declare, divide, place_labels, text_labels
from .._operator import BLOCKS, CELL, GrowthOperator
from ._exchange import birth_weights
from ._mobility import check_rates


def areas_of(operator: GrowthOperator, rates: xr.Dataset) -> xr.DataArray:
    """The region of each area. An area is a subregion, or a region that has none."""
    parts, parents = rates["region"].values, rates["parent"].values
    pairs = [(region, part) for region in operator.regions for part in list(parts[parents == region]) or [region]]
    owners, areas = map(text_labels, zip(*pairs, strict=True))
    return xr.DataArray(owners, {"region": areas})


def two_level_operator(operator: GrowthOperator, rates: xr.Dataset) -> GrowthOperator:
    """The operator of subregions: K(x + h) = K(x)·S(x)·(I − i + i·p) (Frey 1983, equations 9 and 10).

    Every subregion has its region's survival, fertility, out-migration and emigration, so the subregions of a region
    always sum to what ``operator`` projects for it. The result's regions are the subregions, and the regions that
    have none.

    Args:
        operator: Of the regions.
        rates: From :func:`mobility_rates` or :func:`update_mobility`, or laid out like them.
    """
    rates = check_rates(operator, rates)
    areas = areas_of(operator, rates)
    places = place_labels(areas["region"].values)
    whole = {"incidence": 0.0, "propensity": 0.0, "in_migrant_share": 1.0, "immigrant_share": 1.0}
    filled = rates.drop_vars("parent").reindex(places, fill_value=whole)
    incidence, propensity, in_migrants, immigrants = (filled[name].values for name in whole)
    owner = operator.survival.indexes["origin"].get_indexer(areas.values)
    local, stay, mothers = owner[:, None] == owner, np.eye(len(owner)), operator._mothers

    entering = np.where((areas.values == ABROAD)[:, None], immigrants[..., None, :], in_migrants[..., None, :])
    allocation = np.where(local, stay + incidence[..., None] * (propensity - stay), entering)
    # Children are counted partly where their mothers were at the start, and partly where those are at the end.
    at_start, at_end = birth_weights(operator)
    remaining = np.diagonal(operator.survival.values[mothers], axis1=1, axis2=2)
    early = divide(at_start, at_start + remaining * at_end)[..., owner, None] * local
    children = early * stay + (1 - early) * allocation[mothers]
    # Immigrants are by age at the end. The youngest have no cohort at the start, and settle as the next do.
    settling = np.concatenate([immigrants[:, :1], immigrants[:, :-1]], axis=1)

    def label(values: Array, dims: tuple[str, ...]) -> xr.DataArray:
        return xr.DataArray(values, {dim: (operator._labels | places)[dim] for dim in dims}, dims)

    return GrowthOperator(
        step=operator.step,
        survival=label(operator.survival.values[..., owner[:, None], owner] * allocation, BLOCKS),
        fertility=label(operator.fertility.values[..., owner[:, None], owner] * children, BLOCKS),
        immigrants=label(operator.immigrants.values[..., owner] * settling, CELL),
        emigration=label(operator.emigration.values[..., owner], CELL),
    )


def two_level_change(
    operator: GrowthOperator, rates: xr.Dataset, population: xr.DataArray, steps: int, *, year: int = 0
) -> xr.Dataset:
    """Each step of the two-level projection, split into its components (Frey 1983, table 5).

    Migrants and movers are those who survive the step. Children born in it are natural increase where they are
    counted at its end, unless they are among the operator's immigrants.

    Args:
        operator: Of the regions.
        rates: As for :func:`two_level_operator`.
        population: The stock in ``year`` of each subregion, and of each region that has none, as ``region``.
        steps: How many steps to project.
        year: That of ``population``.

    Returns:
        By the step's first ``year``, ``sex``, ``age`` at its end and ``region`` (with its ``parent``): ``start``,
        ``natural_increase``, ``net_migration`` with other regions, ``net_mobility`` within the region and
        ``net_international``, which sum to ``end``.
    """
    model = two_level_operator(operator, rates)
    areas = areas_of(operator, rates)
    stocks = model.project(model._label(model._stock(population)), steps, year=year)
    start, survival = stocks.isel(year=slice(-1)), model.survival.values
    local = areas.values[:, None] == areas.values
    border = (areas.values[:, None] == ABROAD) != (areas.values == ABROAD)

    def net(streams: Mask) -> xr.DataArray:
        moving = survival * streams
        return grow_older(start.copy(data=np.vecmat(start.values, moving) - start.values * moving.sum(axis=-1)))

    children = np.vecmat(start.values[:, model._mothers, None], model.fertility.values).sum(axis=2, keepdims=True)
    dying = 1 - model.survival.sum("destination").rename(origin="region") - model.emigration
    change = {
        "start": grow_older(start),
        "natural_increase": children * (start["age"] == start["age"][0]).values[:, None] - grow_older(start * dying),
        "net_migration": net(~local & ~border),
        "net_mobility": net(local & ~np.eye(len(local), dtype=bool)),
        "net_international": net(border) + model.immigrants - grow_older(start * model.emigration),
        "end": start.copy(data=stocks.values[1:]),
    }
    return declare(xr.Dataset(change, {"parent": areas}), concept="transition", interval=operator.step, age_at="end")
