"""Prints how often 90% intervals for life expectancy at birth cover the truth, over repeated simulated countries.

    python benchmarks/intervals.py [COUNTRIES]

The countries' births and deaths vary by chance, as real ones do. Half have transition accounts, and half movement
accounts. The truth is the life expectancy of the death rates that the lives were drawn from.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from popledger.data import load_study, open_result, write_simulated_country
from popledger.flows import run_study
from popledger.schemas import Study, collect_notices

PEOPLE, REGIONS = 600_000, 12
REPLICATES = 19
"""The fewest that give 90% intervals. More would steady each interval, and leave its chance of covering as it is."""


def intervals(seed: int, flawed: bool) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch, collect_notices(), threadpool_limits(1):
        country = Path(scratch) / "country"
        write_simulated_country(country, regions=REGIONS, people=PEOPLE, seed=seed, flawed=flawed, independent=True)
        study = load_study(country / ("study.toml", "study-movement.toml")[seed % 2])
        keys = {"start": 2015, "step": 5, "projection": None, "intervals": {"replicates": REPLICATES, "seed": seed}}
        study = Study(**study.model_dump(exclude_unset=True) | keys | {"folder": country})
        rows = open_result(run_study(study, Path(scratch) / "result", direct=True)).tables["indicator_intervals"]
        truth = pd.read_csv(country / "truth" / "life_expectancy.csv").replace({"region": {"total": ""}})
    # A region's truth is that of its own rates. The country's is that of their mix, which the life table follows.
    wanted = rows["level"].map({"region": "single_region_life_expectancy", "country": "life_expectancy"})
    rows = rows[rows["indicator"] == wanted].merge(truth, on=["sex", "region"], validate="1:1")
    return rows.assign(tables="flawed" if flawed else "flawless", accounts=study.accounts, seed=seed)


def main(countries: int = 20) -> None:
    cases = [(seed, False) for seed in range(countries)] + [(seed, True) for seed in range(countries // 2)]
    with ProcessPoolExecutor() as pool:
        rows = pd.concat(pool.map(intervals, *zip(*cases, strict=True)))
    rows = rows.assign(
        covered=100 * rows["years"].between(rows["lower"], rows["upper"]),
        width=rows["upper"] - rows["lower"],
        error=rows["estimate"] - rows["years"],
    )
    figures = {
        "countries": ("seed", "nunique"),
        "intervals": ("covered", "size"),
        "covered %": ("covered", "mean"),
        "mean width": ("width", "mean"),
        "mean error": ("error", "mean"),
    }
    for groups in (["tables", "level", "accounts"], ["tables"]):
        print(rows.groupby(groups, sort=False).agg(**figures).round(2).to_string(), end="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
