"""The figures that the report and the summary state."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from ..schemas import Accounts
from ..schemas._dimensions import SIGNS, closure_gap, ratio
from ..schemas._provenance import provenance_table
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


def component_totals(accounts: Accounts) -> pd.DataFrame:
    """Each component over all periods: observed, reconciled, and the sum of the changes to its cells."""
    rows = {}
    for name in SIGNS:
        before, after = accounts.observed[name], accounts.balance[name]
        if name not in ("out_migration", "unexplained") and before.notnull().any():
            after = after.where(before.notnull())
            rows[name] = _total(before), _total(after), _total(abs(after - before))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["observed", "reconciled", "moved"])


def status_by_component(findings: Findings) -> list[tuple[str, str, str, list[int]]]:
    """Each component's status and what was estimated of it, with the periods that share them."""
    if findings.accounts is None:
        return []
    table = provenance_table(findings.accounts.observed, findings.accounts.balance, findings.provenance)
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


def life_by_birthplace(findings: Findings) -> xr.Dataset:
    """Life expectancy at birth, and the share of it that is lived in the region of birth."""
    values = findings.cubes["indicators"]["value"].sel(sex=findings.base.population["sex"].values)
    return xr.Dataset(
        {
            name: values.sel(indicator=key, drop=True)
            for name, key in (("years", "life_expectancy"), ("at_home", "retention"))
        }
    )


def regional_totals(findings: Findings) -> xr.DataArray:
    """Each region's population in the years of the accounts and then of the projection."""
    stocks = findings.base.population.sum(["sex", "age"])
    totals = [stocks if "year" in stocks.dims else stocks.expand_dims(year=[findings.study.end])]
    if findings.projection is not None:
        totals.append(findings.projection.isel(scenario=0, year=slice(1, None), drop=True).sum(["sex", "age"]))
    return xr.concat(totals, "year")


def extremes(score: xr.DataArray, most: int) -> list[str]:
    """Regions from the highest score to the lowest. Of too many, only both ends are kept."""
    ranked: list[str] = score.sortby(-score)["region"].values.tolist()
    return ranked if len(ranked) <= most else ranked[: most // 2] + ranked[-(most // 2) :]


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
        "Study": f"{title}: {kind} of {regions:,} regions",
        "Population": f"{figures.population:,.0f} in {study.end}",
    }
    if accounts and accounts.observed["end"].isel(year=-1).isnull().any():
        lines["Population"] += ", built forward from the events"
    if figures.raw_gap is not None:
        lines["Raw tables"] = f"miss closure by {figures.raw_gap:.2%} of the population"
    if accounts:
        lines["Accounts"] = f"close in every cell, with {figures.unexplained:.4%} unexplained"
    lines["Life expectancy"] = ", ".join(f"{years:.1f} {sex}" for sex, years in figures.life_expectancy.items())
    if figures.projected:
        lines["Projection"] = f"{figures.projected[1]:,.0f} in {figures.projected[0]}"
    return lines
