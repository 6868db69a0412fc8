"""Projections under each scenario of a study, with their components of change."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import xarray as xr

from ..schemas import ABROAD, Accounts, InputError, ProjectionSettings, Scenario, SingleYear
from ..schemas._blocks import kept
from ..schemas._cubes import (
    CubeSchema,
    cube_schema,
    has_dims,
    has_variables,
    in_range,
    is_kind,
    is_labelled,
    of_variable,
)
from ..schemas._dimensions import declare, match_labels, name_cells, place_labels, strata_of, text_labels
from ..schemas._errors import quoted
from ..schemas._identities import BALANCE
from ..schemas._notices import note, warn
from ..schemas._stages import Base, last_stock
from ._abroad import stock_with_abroad, treat_abroad, without_abroad
from ._basis import Bases, Basis
from ._changes import changed
from ._operator import CELL
from ._step import components, take_step, with_own_open_group
from ._totals import constrained, targets_by_year

Totals: TypeAlias = Mapping[str, xr.DataArray | Sequence[xr.DataArray]]

_LARGE = 200_000
_RATES = {
    "movement": ("fertility_rate", "immigrants", "migration_rate", "death_rate", "emigration_rate"),
    "transition": ("fertility_rate", "immigrants", "survivorship"),
}


def project(
    accounts: Accounts | SingleYear,
    settings: ProjectionSettings,
    *,
    totals: Totals | None = None,
    life_table: xr.Dataset | None = None,
) -> xr.DataArray:
    """The population from the last stock until ``settings.until``, under each scenario.

    By default the last period's rates stay as they are, with emigration as rates and immigration as counts.
    Unexplained change is not projected. A single year is projected by its life table (Rogers 1975).

    Args:
        accounts: Accounts, or a single year.
        settings: The scenarios.
        totals: For each scenario that is constrained, its totals by ``year`` and any of ``region``, ``sex`` and
            ``age``. NaN leaves a cell free. :meth:`popledger.schemas.Sources.totals` gives a study's.
        life_table: For a single year, its life table, if that is not the default one.

    Returns:
        Stocks by ``scenario``, ``year``, ``sex``, ``age`` and ``region``, and any strata.
    """
    return stocks_of(project_components(accounts, settings, totals=totals, life_table=life_table), accounts).compute()


def stocks_of(balance: xr.Dataset, base: Base) -> xr.DataArray:
    year, stock = last_stock(base)
    later = balance["end"].assign_coords(year=balance["year"] + base.step)
    first = stock.expand_dims(year=[year]).broadcast_like(later.isel(year=0, drop=True))
    return declare(xr.concat([first, later], "year").rename(None))


def project_components(
    accounts: Accounts | SingleYear,
    settings: ProjectionSettings,
    *,
    totals: Totals | None = None,
    life_table: xr.Dataset | None = None,
) -> xr.Dataset:
    """The steps of :func:`project` as accounts that close, by ``scenario``.

    They have the layout of :attr:`popledger.schemas.Accounts.balance`. ``unexplained`` holds what it took to meet
    the ``totals``.
    """
    return run_scenarios(Bases(accounts, settings, life_table), settings, totals or {})


def run_scenarios(bases: Bases, settings: ProjectionSettings, totals: Totals) -> xr.Dataset:
    accounts = bases.base
    first = last_stock(accounts)[0]
    if settings.until < first + accounts.step:
        raise InputError(f"until = {settings.until} is less than one step after the last stock, of {first}.")
    years = range(first, settings.until + 1, accounts.step)
    if years[-1] != settings.until:
        note(f"The projection ends in {years[-1]}, its last whole step before {settings.until}.")
    scenarios = {scenario.name: scenario for scenario in settings._scenarios()}
    if unknown := set(totals) - set(scenarios):
        raise InputError(f"totals: there is no scenario {quoted(sorted(unknown))}.")
    if unread := [name for name, scenario in scenarios.items() if scenario.totals and name not in totals]:
        raise InputError(f"The scenario {quoted(unread)} has tables of totals. Pass totals=sources.totals().")

    balances = []
    for name, scenario in scenarios.items():
        basis, given = bases(scenario.periods), totals.get(name, ())
        targets = [
            targets_by_year(cube, basis.stock, years)
            for cube in ([given] if isinstance(given, xr.DataArray) else given)
        ]
        balances.append(xr.concat(list(_steps(basis, scenario, targets, years)), "year"))
    balance = xr.concat(balances, "scenario").assign_coords(
        scenario=text_labels(list(scenarios)), year=list(years[:-1])
    )
    kind = {"concept": basis.rates.attrs["concept"], "interval": accounts.step, "age_at": "end"}
    balance = declare(balance, **kind)
    return balance if balance.chunks else BALANCE.verify(balance, "the projection")


def _steps(basis: Basis, scenario: Scenario, targets: Sequence[xr.DataArray], years: range) -> Iterator[xr.Dataset]:
    has_abroad, size, limited = scenario.abroad == "region", scenario.abroad_population, False
    stock = stock_with_abroad(basis.stock, size) if has_abroad else basis.stock
    varies = any(isinstance(change.factor, dict) for change in scenario.change)
    for year in years[:-1]:
        if varies or year == years[0]:
            assumed = treat_abroad(changed(basis.rates, scenario.change, years[0], year), basis, scenario.abroad, size)
            assumed = assumed.compute()
        rates = with_own_open_group(assumed, stock)
        step = take_step(stock, rates)
        if "unmet" in step and not limited and (limited := bool((step["unmet"] > 1e-6).any())):
            warn(
                f'In the scenario "{scenario.name}", net emigration would take more people than there are, first in '
                "the "
                f"step from {year} at {name_cells(step['unmet'] > 1e-6)}. It was cut to those people."
            )
        balance, stock = components(step, rates), step["end"]
        balance = without_abroad(balance, step, rates) if has_abroad else balance
        if targets:
            end = constrained(balance["end"], targets, year + years.step)
            balance = balance.assign(unexplained=balance["unexplained"] + (end - balance["end"]), end=end)
            stock = xr.concat([end, stock.sel(region=[ABROAD])], "region") if has_abroad else end
        # A large projection is checked and put away step by step.
        yield (
            kept(BALANCE.verify(balance.expand_dims(year=[year]), "the projection"), whole=True)
            if stock.size > _LARGE
            else balance.expand_dims(year=[year])
        )


def advance(population: xr.DataArray, rates: xr.Dataset, *, unexplained: xr.DataArray | None = None) -> xr.DataArray:
    """The population one period later.

    Births are women's rates on the mean of their stocks at both ends of the period. They then survive and
    migrate as the cohort of age 0.

    Args:
        population: A stock by ``sex``, ``age`` and ``region``, and the strata of the rates.
        rates: From :func:`popledger.accounts.cohort_rates`.
        unexplained: Added to each cohort at the end of the period.
    """
    cube_schema(*CELL).validate(population, "population")
    names = _RATES.get(getattr(rates, "attrs", {}).get("concept", ""), _RATES["movement"])
    CubeSchema(
        (has_variables(names), is_labelled, is_kind({"age_at": "end"})),
        tuple(rule for name in names for rule in of_variable(name, in_range())),
    ).validate(rates, "rates")
    cube_schema(*strata_of(rates)).validate(population, "population")
    labels = {dim: rates[dim].values for dim in ("sex", "age", *strata_of(rates))} | place_labels(
        rates["region"].values
    )
    population = match_labels(population.reset_coords(drop=True), labels, "population")
    if unexplained is None:
        unexplained = xr.zeros_like(population)
    CubeSchema((has_dims(CELL), is_labelled), in_range(signed=True)).validate(unexplained, "unexplained")
    unexplained = match_labels(unexplained.reset_coords(drop=True), labels, "unexplained")

    later = take_step(population, match_labels(rates, labels, "rates"), unexplained)["end"].rename(None)
    # A stock that returns to zero may fall just below it by rounding.
    later = later.where((later >= 0) | (later < -1e-9 * (1 + abs(unexplained))), 0.0)
    return cube_schema(*CELL).validate(declare(later), "the population after unexplained change")
