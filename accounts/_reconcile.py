"""From observations to accounts that balance, period by period."""

import numpy as np
import xarray as xr

from ..schemas import Accounts, InputError, Observed, Uncertainty
from ..schemas._ages import grow_older, of_older_cohort, to_cohorts
from ..schemas._blocks import kept, map_blocks
from ..schemas._dimensions import OUTCOMES, SIGNS, closure_gap, declare, name_cells, ratio, text_labels
from ..schemas._errors import listing
from ..schemas._flows import at_destination, bordered, margins, off_diagonal, surviving_migrants, with_diagonal
from ..schemas._identities import BALANCE, flows_schema, matrix_schema, stocks_schema
from ..schemas._notices import note
from ..schemas._streams import STREAM
from ._cohort import FATE_OUTPUTS, OUTPUTS, TOLERATED, account_for_cohort, split_fates
from ._entropy import Components
from ._warnings import warn_of_large_changes


def reconcile(observed: Observed, uncertainty: Uncertainty | None = None) -> Accounts:
    """Build accounts that balance, changing the observations as little as their reliability allows.

    Moves give movement accounts, and a census gives Rees-Wilson transition accounts. A period with both of
    its stocks minimises Σ (1/u)·[x ln(x/x⁰) − x + x⁰] over its components x, subject to the accounting
    identities. A period that lacks its end stock is built forward, and one that lacks its start backward.

    Raises:
        InputError: If a cohort would lose more people than it has, and nothing may change to prevent it.
    """
    accounts = _reconciled(observed, uncertainty or Uncertainty(), np.nan)
    stocks_schema(accounts.balance).verify(accounts.population, "the stocks")
    warn_of_large_changes(accounts)
    return accounts


def reconcile_replicate(observed: Observed, uncertainty: Uncertainty, gaps: xr.DataArray) -> Accounts:
    """The accounts of redrawn events, given the raw ``gaps`` of the real ones.

    Had the events been others, so would the later stocks. These move with them, or reconciliation would take the
    difference for an error, and undo it. So the newborn of a backcast end a little off the stock that follows.
    """
    return _reconciled(observed, uncertainty, gaps)


def raw_gaps_of(accounts: Accounts) -> xr.DataArray:
    """What reconciliation had to mend in each cohort, between the stocks that the periods beside it had left."""
    before, after = accounts.observed, accounts.balance
    has_start = before["start"].notnull().all(("sex", "age", "region"))
    stocks = {
        "start": before["start"].where(~has_start.shift(year=1, fill_value=False), after["start"]),
        "end": before["end"].where(has_start, after["end"]),
    }
    return closure_gap(before.assign(stocks)).fillna(0.0)


def _reconciled(observed: Observed, uncertainty: Uncertainty, gaps: xr.DataArray | float) -> Accounts:
    cohorts = _observed_cohorts(observed)
    cohorts["gap"] = xr.zeros_like(cohorts["end"]) + gaps
    built, population = _chain_periods(observed, cohorts, uncertainty)
    population = population.compute()

    newborn, (leaving, arriving) = built["age"] == 0, margins(built["migration"])
    balance = built[["deaths", "immigration", "emigration", "end"]].assign(
        start=built["start"].where(~newborn, 0.0),
        births=built["start"].where(newborn, 0.0),
        in_migration=arriving,
        out_migration=leaving,
        unexplained=0.0,
    )
    kind = {"concept": observed.concept, "interval": observed.step, "age_at": "end"}
    balance = declare(balance.assign(unexplained=closure_gap(balance))[list(SIGNS)], **kind).compute()
    BALANCE.verify(balance, "the balance")

    before = cohorts[["start", "births", "deaths", "end"]].assign(
        {name: built[f"observed_{name}"] for name in ("in_migration", "out_migration", "immigration", "emigration")}
        | {"unexplained": xr.zeros_like(balance["end"])}
    )
    events = xr.Dataset(
        {
            "births": observed.births * ratio(balance["births"], before["births"]).isel(age=0, drop=True),
            "deaths": _regroup_by_age(observed.deaths, ratio(balance["deaths"], before["deaths"])),
        }
    )
    matrix = None
    if observed.concept == "transition":
        fates = map_blocks(split_fates, *(built[name] for name in Components._fields), outputs=FATE_OUTPUTS)
        matrix = declare(_accounts_matrix(built["migration"], fates, balance), **kind)
        matrix = kept(matrix) if STREAM in matrix.dims else matrix.persist()
        matrix_schema(balance).verify(matrix, "the accounts matrix")
        flows = surviving_migrants(matrix, list(balance["region"].values))
    else:
        flows = flows_schema(balance).verify(built["migration"], "the moves")
        events["moves"] = _regroup_by_age(observed.migration, ratio(flows, cohorts["migration"]))
        events = kept(events) if STREAM in events.dims else events

    return Accounts(
        concept=observed.concept,
        step=observed.step,
        population=declare(population),
        balance=balance,
        observed=declare(before[list(SIGNS)], **kind).compute(),
        flows=declare(flows, **kind),
        matrix=matrix,
        events=declare(events, concept="movement", interval=observed.step, age_at="event"),
    )


def _observed_cohorts(observed: Observed) -> xr.Dataset:
    periods = observed.births["year"].values
    deaths = to_cohorts(observed.deaths)
    nobody = xr.zeros_like(deaths)
    moves = observed.concept == "movement"
    unknown, in_census = nobody * np.nan, observed.census_immigrants
    no_arrivals = nobody if in_census is None else unknown
    return xr.Dataset(
        {
            "start": grow_older(observed.population.sel(year=periods)),
            "births": nobody.where(nobody["age"] > 0, observed.births.sum("age")),
            "deaths": deaths,
            "migration": off_diagonal(to_cohorts(observed.migration)) if moves else observed.migration,
            "immigration": no_arrivals if observed.immigration is None else to_cohorts(observed.immigration),
            "emigration": nobody if observed.emigration is None else to_cohorts(observed.emigration),
            "end": observed.population.isel(year=slice(1, None)).assign_coords(year=periods),
            "census_immigrants": unknown if in_census is None else in_census,
        }
    )


def _chain_periods(
    observed: Observed, cohorts: xr.Dataset, uncertainty: Uncertainty
) -> tuple[xr.Dataset, xr.DataArray]:
    """Every period's components and the stocks between them: each period starts where the last ended."""
    step, years = observed.step, observed.population["year"].values.tolist()
    stocks = {year: observed.population.sel(year=year, drop=True) for year in years}
    known = [year for year in years if stocks[year].notnull().all()]
    built: dict[int, xr.Dataset] = {}

    for year in (year for year in years[:-1] if year >= known[0]):
        start = grow_older(stocks[year])
        freedom = uncertainty.population if year == known[0] else 0.0
        built[year] = _build_period(
            observed, cohorts.sel(year=[year]), start, stocks[year + step], freedom, uncertainty
        )
        period = built[year].squeeze("year", drop=True)
        stocks[year] = stocks[year] * of_older_cohort(ratio(period["start"], start, 1.0))
        stocks[year + step] = period["end"]

    # The stock that a backcast starts from is also the next period's start, so it must stay as it is.
    from_fixed_end = uncertainty.model_copy(update={"population": 0.0})
    for year in (year for year in reversed(years) if year < known[0]):
        end = stocks[year + step]
        built[year] = _build_period(
            observed, cohorts.sel(year=[year]), grow_older(stocks[year]), end, 0.0, from_fixed_end
        )
        stocks[year] = _start_stock(built[year]["start"].squeeze("year", drop=True), end)

    if forward := [year for year in years if year > known[-1]]:
        note(f"There is no stock for {listing(forward)}, so the accounts were built forward from {known[-1]}.")
    if backward := [year for year in years if year < known[0]]:
        note(
            f"There is no stock for {listing(backward)}, so the accounts were built backward from {known[0]}. "
            "Only their newborn cohorts could be reconciled. The last two age groups of those stocks were split as "
            "in the next stock."
        )
    population = xr.concat([stocks[year].expand_dims(year=[year]) for year in years], "year")
    return xr.concat([built[year] for year in years[:-1]], "year"), population


def _build_period(
    observed: Observed,
    cohorts: xr.Dataset,
    start: xr.DataArray,
    end: xr.DataArray,
    start_uncertainty: float,
    uncertainty: Uncertainty,
) -> xr.Dataset:
    built = map_blocks(
        account_for_cohort,
        start + cohorts["births"],
        *(cohorts[name] for name in ("deaths", "migration", "immigration", "emigration")),
        end,
        cohorts["census_immigrants"],
        xr.where(cohorts["age"] == 0, uncertainty.births, start_uncertainty),
        cohorts["gap"],
        outputs=OUTPUTS,
        uncertainty=uncertainty,
        transitions=observed.concept == "transition",
    )
    if (short := built["shortfall"] > 0).any():
        fix = (
            "Correct the counts, or give the tables of deaths and migration an uncertainty above 0."
            if start.notnull().all() and end.notnull().all()
            else "Correct the counts, or give both stocks of the period so that they can be reconciled. "
            "If the cohort is tiny, give years of birth, or use a larger step or a lower open_age."
        )
        raise InputError(
            f"A stock or a cohort's stayers would be negative, by up to {float(built['shortfall'].max().values):,.4g} "
            f"people, at {name_cells(short)}. The year is the period's start and the age is at its end.\n{fix}"
        )
    if (emptied := built["emptied"] > 0).any():
        note(
            f"Cohorts that fell below zero by under {TOLERATED} people, which a Lexis split can do, were reconciled "
            f"with a stock of zero: {name_cells(emptied)}."
        )
    return built


def _start_stock(start: xr.DataArray, end: xr.DataArray) -> xr.DataArray:
    """A stock from its cohorts. The last cohort pools two ages, which are split as in the end stock."""
    pooled = end["age"] >= end["age"].values[-2]
    share = ratio(end, end.where(pooled, 0.0).sum("age"), 0.5)
    return of_older_cohort(start) * share.where(pooled, 1.0)


def _regroup_by_age(triangles: xr.DataArray, factor: xr.DataArray) -> xr.DataArray:
    """Events by age, after each Lexis triangle is scaled by its cohort's reconciliation factor."""
    lower, upper = (triangles.sel(triangle=name, drop=True) for name in ("lower", "upper"))
    return lower * factor + upper * of_older_cohort(factor)


def _accounts_matrix(migrants: xr.DataArray, fates: xr.Dataset, balance: xr.Dataset) -> xr.DataArray:
    died = migrants * at_destination(fates["arrivals_dying"], migrants)
    immigrant_deaths, emigrant_deaths = balance["immigration"] * fates["arrivals_dying"], fates["emigrant_deaths"]
    survivors, dead = with_diagonal(migrants - died, fates["stayers"]), with_diagonal(died, fates["stayer_deaths"])
    nobody = xr.zeros_like(immigrant_deaths.isel(region=0, drop=True))
    blocks = [
        bordered(survivors, balance["emigration"] - emigrant_deaths, balance["immigration"] - immigrant_deaths, nobody),
        bordered(dead, emigrant_deaths, immigrant_deaths, nobody),
    ]
    return xr.concat(blocks, "outcome").assign_coords(outcome=text_labels(OUTCOMES))
