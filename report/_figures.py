"""The figures that the report and the summary state."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from ..schemas import Accounts
from ..schemas._dimensions import SIGNS, closure_gap, divide, ratio
from ..schemas._stages import Findings, last_stock


@dataclass(frozen=True)
class Headlines:
    """``raw_gap`` is ``None`` where no period has both stocks, so that nothing could disagree."""

    population: float
    raw_gap: float | None
    unexplained: float
    life_expectancy: dict[str, float]
    projected: tuple[int, float] | None


def headlines(findings: Findings) -> Headlines:
    accounts, projection = findings.accounts, findings.projection
    expectancy = findings.cubes["disparity"]["national"].sel(indicator="life_expectancy").dropna("sex")
    projected, raw_gap, unexplained = None, None, 0.0
    if projection is not None:
        projected = int(projection["year"].values[-1]), _total(projection.isel(scenario=0, year=-1))
    if accounts is not None:
        end, raw = accounts.balance["end"], raw_gaps(accounts)
        unexplained = _total(ratio(abs(accounts.balance["unexplained"]).sum(), end.sum()))
        if raw.size:
            raw_gap = _total(ratio(abs(raw).sum(), end.sel(year=raw["year"]).where(raw.notnull()).sum()))
    return Headlines(
        population=_total(last_stock(findings.base)[1]),
        raw_gap=raw_gap,
        unexplained=unexplained,
        life_expectancy=dict(zip(expectancy["sex"].values, expectancy.values, strict=True)),
        projected=projected,
    )


def _total(cube: xr.DataArray) -> float:
    return float(cube.sum().values)


def raw_gaps(accounts: Accounts) -> xr.DataArray:
    """The end stock less what the tables imply, for the cohorts whose start and end were both given."""
    return closure_gap(accounts.observed).dropna("year", how="all")


def unchecked_periods(accounts: Accounts) -> list[int]:
    """Those that lack a stock, so that at most their newborn could miss closure."""
    lacking = closure_gap(accounts.observed).isnull().any(["sex", "age", "region"])
    return [int(year) for year in lacking["year"].values[lacking.values]]


def component_totals(accounts: Accounts) -> pd.DataFrame:
    """Each component over all periods: observed, reconciled, and the sum of the changes to its cells."""
    rows = {}
    for name in SIGNS:
        before, after = accounts.observed[name], accounts.balance[name]
        if name == "start":  # The newborn start from nothing, even where the stock is unknown.
            before = before.where(before.notnull().all("age"))
        if name not in ("out_migration", "unexplained") and before.notnull().any():
            after = after.where(before.notnull())
            rows[name] = _total(before), _total(after), _total(abs(after - before))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["observed", "reconciled", "moved"])


def status_by_component(table: pd.DataFrame) -> list[tuple[str, str, str, list[int]]]:
    """Of the table ``provenance``, each component's status and estimates, with the periods that share them."""
    periods: dict[tuple[str, str, str], list[int]] = {}
    for year, component, status, estimated, _ in table.itertuples(index=False):
        periods.setdefault((component, status, estimated), []).append(year)
    order = list(table["component"].unique())
    return sorted(((*key, years) for key, years in periods.items()), key=lambda row: order.index(row[0]))


def largest_gaps(accounts: Accounts, count: int = 10) -> pd.DataFrame:
    raw = raw_gaps(accounts)
    cells = xr.Dataset({"gap": raw, "end": accounts.observed["end"].sel(year=raw["year"])}).to_dataframe().reset_index()
    cells = cells[cells["gap"].abs() >= 0.5]
    return cells.loc[cells["gap"].abs().nlargest(count).index]


def is_built_forward(accounts: Accounts | None) -> bool:
    return bool(accounts and accounts.observed["end"].isel(year=-1).isnull().any())


def largest_adjustments(table: pd.DataFrame, count: int = 8) -> pd.DataFrame:
    """Of the table ``adjustments``, the rows that changed by the most people, with their ``change``."""
    table = table.assign(change=table["reconciled"] - table["observed"])
    return table.loc[table["change"].abs().nlargest(count).index].query("abs(change) >= 0.5")


def estimated_share(accounts: Accounts, provenance: pd.DataFrame) -> float:
    """Of the births, deaths and migration, the share in components and periods that needed some detail estimated."""
    totals = accounts.balance.sum(["sex", "age", "region"]).rename(out_migration="migration").to_dataframe()
    counts = totals[["births", "deaths", "migration", "immigration", "emigration"]].stack()
    rows = provenance[provenance["status"] == "estimated"]
    estimated = counts[counts.index.isin(list(zip(rows["year"], rows["component"], strict=True)))]
    return float(divide(estimated.to_numpy().sum(), counts.to_numpy().sum()))


def closure_by_period(accounts: Accounts) -> list[dict[str, object]]:
    """The people by whom the tables missed closure, and those left unexplained, without regard to sign."""
    gaps = {
        "raw gap": closure_gap(accounts.observed),
        "unexplained": accounts.balance["unexplained"],
        "end stock": accounts.balance["end"],
    }
    sums = xr.Dataset({name: abs(cube).sum(["sex", "age", "region"]) for name, cube in gaps.items()})
    return [
        {str(name): value for name, value in row.items()}
        for row in sums.round(1).to_dataframe().reset_index().to_dict("records")
    ]


def summary(findings: Findings) -> dict[str, str]:
    """The few lines that a run prints, of which the first is its title."""
    study, figures, accounts = findings.study, headlines(findings), findings.accounts
    kind = f"{study.accounts} accounts" if accounts else "a single-year study"
    title, regions = study.name + " (simulated data)" * study.simulated, findings.base.population.sizes["region"]
    lines = {
        "Study": f"{title}: {kind} of {regions:,} region{'s' * (regions != 1)}",
        "Population": f"{figures.population:,.0f} in {study.end}",
    }
    if is_built_forward(accounts):
        lines["Population"] += ", built forward from the events"
    if figures.raw_gap is not None:
        lines["Raw tables"] = f"miss closure by {figures.raw_gap:.2%} of the population"
        if accounts and unchecked_periods(accounts):
            lines["Raw tables"] += " that has both stocks"
    if accounts:
        lines["Accounts"] = f"close in every cell, with {figures.unexplained:.4%} unexplained"
    lines["Life expectancy"] = ", ".join(f"{years:.1f} {sex}" for sex, years in figures.life_expectancy.items())
    if figures.projected:
        lines["Projection"] = f"{figures.projected[1]:,.0f} in {figures.projected[0]}"
    return lines
