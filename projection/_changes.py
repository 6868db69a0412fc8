"""A scenario's rates in a given step."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..schemas import Change, InputError
from ..schemas._dimensions import PAIR, ratio
from ..schemas._errors import did_you_mean, listing
from ..schemas._flows import as_diagonal, at_destination, at_origin, departures, off_diagonal

_MOVEMENT = {
    "fertility": "fertility_rate",
    "mortality": "death_rate",
    "migration": "migration_rate",
    "immigration": "immigrants",
    "emigration": "emigration_rate",
}


def changed(rates: xr.Dataset, changes: Sequence[Change], launch: int, year: int) -> xr.Dataset:
    """The rates of the step that starts in ``year``, with each factor as it is in the middle of that step."""
    factors: dict[str, xr.DataArray] = {}
    for change in changes:
        factor = xr.where(_chosen(change, rates), _level(change, launch, year + rates.attrs["interval"] / 2), 1.0)
        factors[change.component] = factors.get(change.component, xr.DataArray(1.0)) * factor
    if rates.attrs["concept"] == "movement":
        return rates.assign({_MOVEMENT[name]: rates[_MOVEMENT[name]] * factor for name, factor in factors.items()})
    return _changed_shares(rates, factors) if factors else rates


def check_change(change: Change, stock: xr.DataArray, launch: int) -> None:
    _level(change, launch, launch)
    places = {"origin": (), "destination": (), "region": change.region + change.origin + change.destination}
    _chosen(change.model_copy(update=places), stock.coords.to_dataset())


def _level(change: Change, launch: int, when: float) -> float:
    if not isinstance(change.factor, dict):
        return change.factor
    if min(change.factor) < launch:
        raise InputError(
            f"A factor of {change.component} is for {min(change.factor)}, before the projection starts in {launch}.\n"
            "Correct the year."
        )
    years, factors = zip(*sorted(({launch: 1.0} | change.factor).items()), strict=True)
    return float(np.interp(when, years, factors))


def _chosen(change: Change, rates: xr.Dataset) -> xr.DataArray:
    ages, (youngest, oldest) = rates["age"], change.ages
    cuts = youngest not in ages.values or (oldest + 1 not in ages.values and oldest < ages.values[-1])
    if cuts:
        raise InputError(
            f"The ages {youngest} to {oldest} of a change to {change.component} cut through an age group.\n"
            f"The groups start at {listing(ages.values, 30)}."
        )
    chosen = (ages >= youngest) & (ages <= oldest)
    wanted = {dim: getattr(change, dim) for dim in ("region", "origin", "destination", "sex")} | change.stratum
    for dim, labels in wanted.items():
        own = "region" if dim in PAIR else dim
        known = rates[own].values.tolist() if own in rates.dims else []
        if unknown := [label for label in labels if label not in known]:
            raise InputError(
                f'A change to {change.component} names the {dim} "{unknown[0]}", which the study does not have.'
                f"{did_you_mean(unknown[0], known)}\nCorrect it."
            )
        if labels:
            named = rates[own].isin(labels)
            ends = {"origin": at_origin, "destination": at_destination}
            chosen = chosen & (ends[dim](named.broadcast_like(ages), rates) if dim in ends else named)
    return chosen


def _with_hazard(share: xr.DataArray, factor: xr.DataArray) -> xr.DataArray:
    """A probability after its constant hazard is multiplied, which cannot take it beyond 1."""
    return xr.DataArray(1 - (1 - share).clip(min=0.0) ** factor)


def _changed_shares(rates: xr.Dataset, factors: dict[str, xr.DataArray]) -> xr.Dataset:
    """Each origin's people emigrate or not, then choose a region, and then die there or not."""
    fertility, mortality, migration, immigration, emigration = (
        factors.get(name, xr.DataArray(1.0)) for name in _MOVEMENT
    )
    emigrating = _with_hazard(rates["emigration_share"], emigration)
    reaching = rates["survivorship"] + rates["death_share"]
    in_country = departures(reaching)
    dying = ratio(rates["death_share"], reaching)
    # A stream that nobody took has no deaths of its own, and neither has a row of stayers who all left.
    dying = dying.where(reaching > 0, at_origin(ratio(departures(rates["death_share"]), in_country), rates))
    dying = _with_hazard(dying, at_destination(mortality, rates))

    moving = off_diagonal(reaching) * at_origin(ratio(xr.ones_like(in_country), in_country), rates)
    leaving, wanted = departures(moving), departures(moving * migration)
    leaving = _with_hazard(leaving, ratio(wanted, leaving))
    shares = moving * migration * at_origin(ratio(leaving, wanted), rates) + as_diagonal(1 - leaving, rates)
    if "migration" in factors:
        # Few migrants die, because they had to live to move. More of them must not mean fewer deaths.
        before = ratio(departures(reaching * dying), in_country)
        dying = (dying * at_origin(ratio(before, departures(shares * dying), 1.0), rates)).clip(max=1.0)
    reaching = shares * at_origin((in_country + rates["emigration_share"] - emigrating).clip(min=0.0), rates)

    arrivals = rates["immigrants"] + rates["immigrant_deaths"]
    arrivals_dying = _with_hazard(ratio(rates["immigrant_deaths"], arrivals), mortality)
    return rates.assign(
        survivorship=reaching * (1 - dying),
        death_share=reaching * dying,
        emigration_share=emigrating,
        immigrants=arrivals * immigration * (1 - arrivals_dying),
        immigrant_deaths=arrivals * immigration * arrivals_dying,
        fertility_rate=rates["fertility_rate"] * fertility,
    )
