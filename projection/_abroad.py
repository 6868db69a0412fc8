"""The ways in which the rest of the world enters a projection (Rees, in Rogers 1984)."""

import numpy as np
import xarray as xr

from ..accounts._age_rates import mothers
from ..accounts._minor_flows import share_dying
from ..schemas import ABROAD, InputError
from ..schemas._dimensions import name_cells, ratio
from ..schemas._flows import as_diagonal, at_origin, bordered, departures, one_end, with_place
from ..schemas._projection_settings import Abroad
from ._basis import Basis
from ._step import follow_cohorts, streams


def treat_abroad(rates: xr.Dataset, basis: Basis, abroad: Abroad, size: float | None) -> xr.Dataset:
    """Rates with gross international migration, as they are for another treatment of it.

    Net migration is what international migration adds to the end stocks of the base's cohorts.
    """
    if abroad == "gross":
        return rates
    if abroad == "region":
        return _with_abroad(rates, basis, size)
    closed = _closed(rates)
    if abroad == "closed":
        return closed
    with_it, without = (follow_cohorts(basis.start, basis.births, either)["end"] for either in (rates, closed))
    net = (with_it - without).compute()
    as_rate = (without > 0) & (abroad == "net-rates")
    return closed.assign(net_count=net.where(~as_rate, 0.0), net_rate=ratio(net, without).where(as_rate, 0.0))


def _closed(rates: xr.Dataset) -> xr.Dataset:
    if rates.attrs["concept"] == "movement":
        return rates.assign({name: xr.zeros_like(rates[name]) for name in ("immigrants", "emigration_rate")})
    staying = 1 - rates["emigration_share"]
    gone = staying < 1e-9
    # Where everybody emigrated, they would have stayed in their region and survived as others do.
    others = ratio(departures(rates["survivorship"]).sum("region"), staying.sum("region"), 1.0).clip(max=1.0)
    scale = at_origin(ratio(xr.ones_like(staying), staying).where(~gone, 0.0), rates)
    shares = {
        name: rates[name] * scale + as_diagonal(gone * level, rates)
        for name, level in (("survivorship", others), ("death_share", 1 - others))
    }
    nobody = xr.zeros_like(staying)
    return rates.assign(shares).assign(emigration_share=nobody, immigrants=nobody, immigrant_deaths=nobody)


def stock_with_abroad(stock: xr.DataArray, size: float | None) -> xr.DataArray:
    """Abroad has ``size`` people, of the country's sexes and ages."""
    return with_place(stock, stock.sum("region") * (size or 0.0) / stock.sum())


def _with_abroad(rates: xr.Dataset, basis: Basis, size: float | None) -> xr.Dataset:
    """One more region, with the country's mean fertility and mortality, from which immigrants come at rates."""
    at_risk = follow_cohorts(basis.start, basis.births, rates)["at_risk"]
    people = at_risk.sum("region") * (size or 0.0) / basis.stock.sum()

    def national(rate: xr.DataArray, weight: xr.DataArray = at_risk) -> xr.DataArray:
        return ratio((rate * weight).sum("region"), weight.sum("region"), np.nan).fillna(rate.mean("region"))

    arrivals = rates["immigrants"] + rates.get("immigrant_deaths", 0.0)
    if (too_few := arrivals.sum("region") > people / 2).any():
        raise InputError(
            f"abroad_population = {size:g} leaves too few abroad for the immigrants at {name_cells(too_few)}.\n"
            "Raise it, or treat abroad in another way."
        )
    nobody = xr.zeros_like(with_place(arrivals, people))
    fertility = rates["fertility_rate"]
    variables = {"fertility_rate": with_place(fertility, national(fertility, mothers(basis.stock)))}
    if rates.attrs["concept"] == "movement":
        entering = ratio(arrivals, people * rates.attrs["interval"])
        variables |= {
            "migration_rate": bordered(rates["migration_rate"], rates["emigration_rate"], entering, 0 * people),
            "death_rate": with_place(rates["death_rate"], national(rates["death_rate"])),
            "emigration_rate": nobody,
        }
    else:
        dying = ratio(national(departures(rates["death_share"])), national(1 - rates["emigration_share"]))
        on_the_way = dying.copy(data=share_dying((dying / (1 - dying / 2)).values))
        staying = 1 - ratio(arrivals.sum("region"), people)
        for name, entering, moved, stayed in (
            ("survivorship", rates["immigrants"], 1 - on_the_way, 1 - dying),
            ("death_share", rates["immigrant_deaths"], on_the_way, dying),
        ):
            variables[name] = bordered(
                rates[name], rates["emigration_share"] * moved, ratio(entering, people), staying * stayed
            )
        variables |= {"emigration_share": nobody, "immigrant_deaths": nobody}
    return xr.Dataset(variables | {"immigrants": nobody}, attrs=rates.attrs)


def without_abroad(balance: xr.Dataset, step: xr.Dataset, rates: xr.Dataset) -> xr.Dataset:
    """The balance of the country's regions, with the flows from and to the region abroad in their own columns."""
    moving, at_risk = streams(rates), step["at_risk"]
    emigration = at_risk * one_end(moving, "destination", ABROAD)
    immigration = at_risk.sel(region=ABROAD, drop=True) * one_end(moving, "origin", ABROAD)
    return balance.assign(
        immigration=immigration,
        emigration=emigration,
        in_migration=(balance["in_migration"] - immigration).clip(min=0.0),
        out_migration=(balance["out_migration"] - emigration).clip(min=0.0),
    ).drop_sel(region=ABROAD)
