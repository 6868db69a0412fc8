"""Prints how near the accounts come to the simulated truth, flawless and flawed, over several seeds."""

import tempfile
from pathlib import Path

import pandas as pd

from popledger.data import write_simulated_country
from popledger.flows import run_study
from popledger.schemas import collect_notices

SEEDS = range(3)
STUDIES = {"transition": "study.toml", "movement": "study-movement.toml"}


def wape(estimate: pd.Series, truth: pd.Series) -> float:
    return estimate.sub(truth, fill_value=0).abs().sum() / truth.sum()


def flows(folder: Path) -> pd.Series:
    table = pd.read_csv(folder / "flows.csv")
    return table.groupby(["year", "sex", table.age // 5, "origin", "destination"])["count"].sum()


def errors(result: Path, truth: Path) -> dict[str, float]:
    balance = pd.read_csv(result / "balance.csv")
    estimate, true = (
        table.groupby(["year", "region"]).sum() for table in (balance, pd.read_csv(truth / "balance.csv"))
    )

    def worst(*columns: str) -> float:
        return 100 * (estimate[list(columns)] / true[list(columns)] - 1).abs().max().max()

    years = pd.read_csv(result / "life_expectancy.csv").query("age == 0").groupby(["sex", "origin"]).years.sum()
    births = balance.query("year == year.max()").groupby(["sex", "region"]).births.sum()
    national = (years * births.to_numpy()).groupby("sex").sum() / births.groupby("sex").sum()
    implied = pd.read_csv(truth.parent / "life_expectancy.csv").query("region == 'total'").set_index("sex").years
    return {
        "deaths %": worst("deaths"),
        "internal %": worst("in_migration", "out_migration"),
        "international %": worst("immigration", "emigration"),
        "flows WAPE %": 100 * wape(flows(result), flows(truth)),
        "life expectancy": (national - implied).abs().max(),
    }


def main() -> None:
    rows = {}
    for flawed in (False, True):
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as scratch, collect_notices():
                country = write_simulated_country(Path(scratch) / "country", seed=seed, flawed=flawed).parent
                for concept, study in STUDIES.items():
                    result = run_study(country / study, Path(scratch) / concept, direct=True)
                    case = "flawed" if flawed else "flawless", concept, seed
                    rows[case] = errors(result / "tables", country / "truth" / concept)
    print(pd.DataFrame(rows).T.groupby(level=[0, 1], sort=False).max().round(2).to_string())


if __name__ == "__main__":
    main()
