"""Describes a flow table by a few parts, from which it can be rebuilt or a prior made."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import PAIR, declare, match_labels, name_cells, ratio
from ..schemas._errors import quoted
from ..schemas._flows import off_diagonal
from ._fitting import fit_margins

Decay: TypeAlias = Literal["power", "exponential"]


def multiplicative_components(flows: xr.DataArray, *, order: int | None = None) -> dict[tuple[str, ...], xr.DataArray]:
    """A table as its total, a share for each dimension, and their interactions.

    A two-way table is T·Oᵢ·Dⱼ·ODᵢⱼ, where the interaction is the ratio of a flow to what the shares alone
    would give. Each higher interaction is its margin over the product of all the lower components within it.

    Args:
        flows: Counts in any dimensions.
        order: The most dimensions in an interaction. The default keeps all, whose product is the table.

    Returns:
        Each component by the tuple of its dimensions: ``()``, ``("origin",)``, ``("origin", "destination")`` …
        Its values serve as the ``prior`` of :func:`fit_margins`.
    """
    dims = [str(dim) for dim in cube_schema().validate(flows, "flows").dims]
    components: dict[tuple[str, ...], xr.DataArray] = {}
    for size in range(min(len(dims), len(dims) if order is None else order) + 1):
        for kept in combinations(dims, size):
            margin = flows.sum([dim for dim in dims if dim not in kept]).astype(float)
            lower = [component for within, component in components.items() if set(within) <= set(kept)]
            components[kept] = ratio(margin, math.prod(lower, start=xr.DataArray(1.0))).drop_attrs() if kept else margin
    return components


def rebuild_flows(components: Mapping[tuple[str, ...], xr.DataArray]) -> xr.DataArray:
    """The product of multiplicative components, some of which may have been changed, swapped or left out.

    A change to one shifts the others' margins. To hold some margins, fit them with the components as prior.
    """
    table = xr.DataArray(1.0)
    for dims, component in components.items():
        name = f"the component {dims}"
        cube_schema(*dims, only=True).validate(component, name)
        table = table * match_labels(component, {str(dim): table[dim].values for dim in table.dims}, name)
    return table.drop_attrs().assign_attrs(components[()].attrs if () in components else {})


def distance_decay(distance: xr.DataArray, decay: float = 1.5, *, form: Decay = "power") -> xr.DataArray:
    """A prior that falls with distance, as d^(−decay) or exp(−decay·d), and is zero on the diagonal.

    Fitted to arrivals and departures, it is the doubly constrained gravity model.
    """
    cost = _cost(distance, form)
    if not 0 <= decay < np.inf:
        raise InputError(f"decay must be 0 or more, not {decay}.")
    nearest = cost.where(cost["origin"] != cost["destination"]).min()
    return off_diagonal(xr.apply_ufunc(np.exp, -decay * (cost - nearest).clip(min=0.0))).drop_attrs()


def fit_distance_decay(flows: xr.DataArray, distance: xr.DataArray, *, form: Decay = "power") -> float:
    """The most likely ``decay`` of :func:`distance_decay`: its gravity model has the flows' own mean cost."""
    from scipy.optimize import brentq  # slow to import, and no study needs it

    cube_schema(*PAIR).validate(flows, "flows")
    cost = _cost(distance, form)
    flows = off_diagonal(flows.sum([dim for dim in flows.dims if dim not in PAIR]))
    flows = match_labels(flows, {end: cost[end].values for end in PAIR}, "flows")
    margins = [flows.sum(end) for end in PAIR]

    def excess(decay: float) -> float:
        return float(((fit_margins(margins, distance_decay(distance, decay, form=form)).table - flows) * cost).sum())

    spread = float(cost.where(cost["origin"] != cost["destination"]).std())
    if spread > 0 and excess(0.0) > 1e-7 * spread * float(flows.sum()):
        for steepest in np.array([1, 2, 4, 8, 16]) / spread:
            if excess(steepest) < 0:
                return float(brentq(excess, 0.0, steepest, rtol=1e-8))
        raise InputError("flows: all go to the nearest regions, so no finite decay fits them.")
    return 0.0


def _cost(distance: xr.DataArray, form: Decay) -> xr.DataArray:
    if form not in ("power", "exponential"):
        raise InputError(f'form must be "power" or "exponential", not {form!r}.')
    cube_schema(*PAIR, only=True).validate(distance, "distance")
    if form == "exponential":
        return distance
    apart = distance.where(distance["origin"] != distance["destination"], 1.0)
    if (apart == 0).any():
        raise InputError(f"distance: is zero between different regions at {name_cells(apart == 0)}. Make it positive.")
    return apart.copy(data=np.log(apart.values))


@dataclass(frozen=True, kw_only=True)
class DecoupledModel:
    """Migration as level × age schedule × destination shares, which stays stable where flows are sparse.

    Attributes:
        level: Each origin's sum of out-migration rates over the age groups.
        schedule: Each origin's rates by ``age``, scaled to sum to 1.
        shares: Where an origin's migrants go, by broad ``age``.
    """

    level: xr.DataArray
    schedule: xr.DataArray
    shares: xr.DataArray

    def flows(self, population: xr.DataArray) -> xr.DataArray:
        """The flows by age, origin and destination out of a population by ``age`` and ``region``."""
        leavers = self.level * self.schedule * _at_origin(population, self.schedule)
        shares = self.shares.sel(age=leavers["age"], method="ffill").assign_coords(age=leavers["age"])
        return declare(leavers * shares, **self.shares.attrs)


def decouple(
    flows: xr.DataArray,
    population: xr.DataArray,
    *,
    broad_ages: Sequence[int] = (),
    origin_groups: Mapping[str, Hashable] | None = None,
) -> DecoupledModel:
    """Separate leaving from the choice of destination, as in section 2.5 of Rees's essay (Rogers 1984).

    Applied to ``population``, the model returns every origin's departures.

    Args:
        flows: By ``age``, ``origin`` and ``destination``, and any other dimensions. The diagonal is ignored.
        population: At risk, with ``region`` in place of both ends.
        broad_ages: Where each broad group of the destination shares starts. The default is one group.
        origin_groups: The origins that share an age schedule. The default is one for each.
    """
    flows = off_diagonal(cube_schema("age", *PAIR).validate(flows, "flows")).sortby("age")
    ages, leavers = flows["age"].values, flows.sum("destination")
    people = _at_origin(population, leavers)
    if (unexposed := (leavers > 0) & (people == 0)).any():
        raise InputError(f"flows: has migrants at {name_cells(unexposed)}, where the population is zero.")
    if stray := set(broad_ages) - set(ages):
        raise InputError(f"broad_ages: {quoted(sorted(stray))} does not start an age group of the flows.")

    pooled = [leavers, people]
    if origin_groups is not None:
        if lacking := set(flows["origin"].values) - set(origin_groups):
            raise InputError(f"origin_groups: leaves out {quoted(sorted(lacking))}. Give every origin a group.")
        group = (
            flows["origin"].copy(data=[str(origin_groups[origin]) for origin in flows["origin"].values]).rename("group")
        )
        pooled = [cube.groupby(group).sum().sel(group=group).drop_vars("group") for cube in pooled]
    rates = ratio(pooled[0], pooled[1])
    schedule = ratio(rates, rates.sum("age"))

    starts = np.unique([ages[0], *broad_ages])
    broad = flows.groupby(
        flows["age"].copy(data=starts[np.searchsorted(starts, ages, side="right") - 1]).rename("broad")
    ).sum()
    everybody = ratio(broad.sum("broad"), broad.sum(["broad", "destination"]))
    shares = ratio(broad, broad.sum("destination"), np.nan).fillna(everybody).rename(broad="age")
    return DecoupledModel(
        level=ratio(leavers.sum("age"), (schedule * people).sum("age")).drop_attrs(),
        schedule=declare(schedule),
        shares=declare(shares, **flows.attrs),
    )


def _at_origin(population: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    at_origin = cube_schema("age", "region").validate(population, "population").rename(region="origin")
    at_origin = at_origin.sum([dim for dim in at_origin.dims if dim not in like.dims])
    return match_labels(at_origin, {str(dim): like[dim].values for dim in like.dims}, "population")
