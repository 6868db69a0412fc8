"""Prints how far the life-table methods differ on New Zealand, and Australia's life expectancy beside the official."""

import numpy as np
import pandas as pd
from real_studies import SHARED, build

from popledger.accounts import age_rates
from popledger.lifetables import build_life_table, retention_levels, single_region_tables
from popledger.schemas import collect_notices

CHOICES = [
    {"method": "interpolation"},
    {"method": "spline"},
    {"method": "option-2"},
    {"method": "exponential"},
    {"method": "exponential", "substeps": 5},
    {"method": "cubic"},
    {"method": "linear"},
    {"method": "linear", "person_years": "cubic"},
    {"method": "option-1"},
    {"method": "approach-a"},
]


def compare_methods():
    accounts = build("new-zealand")[1]
    default = build_life_table(accounts).sel(sex="female")
    for options in CHOICES:
        table, name = build_life_table(accounts, **options).sel(sex="female"), ", ".join(map(str, options.values()))
        if "out_of_range" in table:
            print(f"{name:16} {float(table.out_of_range.mean()):.0%} of its rows are out of range")
            continue
        years = table.expectancy.sel(age=0)
        print(
            f"{name:16} life expectancy {float(years.sum('destination').mean()):.2f}, retention "
            f"{float(retention_levels(table).mean()):.1%}, largest difference in years lived in a region "
            f"{float(abs(years - default.expectancy.sel(age=0)).max()):.2f}"
        )


def official_life_expectancy(first):
    """From the official probabilities of dying, with the last one's rate for the rest of life."""

    def at_birth(dying):
        alive = np.cumprod([1, *(1 - dying.to_numpy())])
        lived = np.append(0.12, np.full(len(dying) - 1, 0.5))
        return (alive[1:] - lived * np.diff(alive)).sum() + alive[-1] / -np.log1p(-dying.iloc[-1])

    rows = pd.read_csv(SHARED / "data" / "australia-register" / "life_tables_state_age_sex.csv")
    return rows[rows.period_start == first].sort_values("age").groupby(["sex", "state"]).qx.apply(at_birth)


def compare_australia(years=(2021, 2022, 2023)):
    rates = age_rates(build("australia-register")[1], year=years)
    ours = single_region_tables(rates.death_rate).expectancy.sel(age=0).to_series()
    table = pd.DataFrame({"official": official_life_expectancy(years[0]).reindex(ours.index), "ours": ours})
    print(table.assign(difference=table.ours - table.official).unstack(0).round(2).to_string())


if __name__ == "__main__":
    with collect_notices():
        compare_methods()
        compare_australia()
