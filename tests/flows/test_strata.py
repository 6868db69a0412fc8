"""Strata, from the study file to the result."""

import pandas as pd
import pytest
import xarray as xr
from closure import closure_gap
from numpy.testing import assert_allclose
from tiny_study import REGIONS

from popledger.flows import run_study
from popledger.lifetables import build_life_table
from popledger.projection import project
from popledger.schemas import ProjectionSettings

TABLES = ("population", "births", "deaths", "migration")


def stratify(tiny, name, strata):
    """Each stratum is the tiny study with its tables scaled."""
    for role in TABLES:
        rows = tiny.table(role)
        parts = [
            rows.assign(count=rows["count"] * factors.get(role, 1), **{name: label})
            for label, factors in strata.items()
        ]
        tiny.write(role, pd.concat(parts))
    tiny.edit("study.toml", "step = 5", f'step = 5\nstrata = ["{name}"]')


@pytest.mark.parametrize("moves", [False, True])
def test_each_stratum_has_the_results_of_a_study_of_its_own(tiny, moves):
    if moves:
        tiny.use_moves()
    alone = tiny.accounts()
    stratify(tiny, "ethnicity", {"A": {"deaths": 3, "births": 2}, "Abroad": {}})
    both = tiny.accounts()
    settings = ProjectionSettings(until=2025)
    inherited = ProjectionSettings(until=2025, inherited="ethnicity")
    for own, shared in (
        (alone.balance, both.balance),
        (build_life_table(alone), build_life_table(both)),
        (project(alone, settings), project(both, inherited)),
    ):
        xr.testing.assert_allclose(shared.sel(ethnicity="Abroad", drop=True), own)
    assert_allclose(both.total().balance.births.sum(), 3 * alone.balance.births.sum())


def test_children_take_their_birthplace_and_a_table_without_it_is_shared_out(tiny):
    deaths, births = tiny.table("deaths"), tiny.table("births")
    stratify(tiny, "birthplace", dict.fromkeys(REGIONS, dict.fromkeys(TABLES, 0.5)))
    stocks, census = tiny.table("population"), tiny.table("migration")
    stocks.loc[stocks.age == 0, "count"] *= (stocks.region == stocks.birthplace).map({True: 1.9, False: 0.1})
    census.loc[census.age == 0, "count"] *= (census.origin == census.birthplace) * 2
    for name, rows in {"deaths": deaths, "births": births, "population": stocks, "migration": census}.items():
        tiny.write(name, rows)
    notices = tiny.notices()
    assert "note: births.csv: has no birthplace, so each child's is the region" in notices
    assert "warning: deaths.csv: has no birthplace" in notices
    observed = tiny.observed().deaths.sel(region="South", sex="male", age=0).sum(["year", "triangle"])
    assert_allclose(observed, [0.25, 4.75])

    result = run_study(tiny.path, tiny.folder / "result", direct=True) / "tables"
    total, balance = (pd.read_csv(result / f"{name}.csv") for name in ("balance", "strata_balance"))
    assert closure_gap(balance).abs().max() < 1e-6 and balance.columns[0] == "birthplace"
    assert_allclose(balance.groupby(["region", "sex", "age"]).deaths.sum(), total.deaths)
    total, parts = (pd.read_csv(result / f"{name}.csv") for name in ("projection", "strata_projection"))
    assert_allclose(parts.groupby(["year", "region", "sex", "age"])["count"].sum(), total["count"])
    children = parts.query("year == 2025 and age == 0 and region == 'South'").groupby("birthplace")["count"].sum()
    assert children["South"] / children.sum() == pytest.approx(0.95, abs=0.01)
    assert len(pd.read_csv(result / "strata_life_expectancy.csv")) == 2 * 2 * 3 * 4


def test_stratum_without_old_people_takes_everybodys_rates(tiny):
    tiny.write("population", tiny.table("population").query("year == 2010"))
    stratify(tiny, "group", {"old": {}, "new": {"deaths": 0, "births": 0}})
    stocks = tiny.table("population")
    tiny.write("population", stocks.assign(count=stocks["count"].where((stocks.group == "old") | (stocks.age == 0), 0)))
    accounts = tiny.accounts()
    rates = build_life_table(accounts).death_rate.sel(age=10)
    assert_allclose(rates.sel(group="new"), rates.sel(group="old"))
    projected = project(accounts, ProjectionSettings(until=2020)).sel(year=2020, age=10, group="new")
    survival = 1 - accounts.total().balance.sel(age=10).pipe(lambda b: b.deaths.sum() / b.start.sum())
    assert_allclose(projected.sum(), 4000 * survival)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "deaths.csv",
            ",Maori",
            ",Maorl",
            'deaths.csv, row 2: ethnicity "Maorl" is not in population.csv. Did you mean "Maori"',
        ),
        ("population.csv", ",ethnicity", ",other", "no column holds the ethnicity"),
        ("study.toml", '["ethnicity"]', '["age"]', 'a stratum cannot be called "age"'),
        ("study.toml", "until = 2025", 'until = 2025\ninherited = "race"', "not among the strata"),
    ],
)
def test_wrong_strata_are_refused(tiny, file, old, new, message):
    stratify(tiny, "ethnicity", {"Maori": {}, "Other": {}})
    tiny.edit(file, old, new)
    assert message in tiny.error()


def test_births_without_a_stratum_are_not_guessed(tiny):
    births = tiny.table("births")
    stratify(tiny, "nativity", {"native": {}, "foreign": {}})
    tiny.write("births", births)
    assert "a child's need not be its mother's" in tiny.error()
    tiny.add_keys("births", 'constant = { nativity = "native" }')
    assert_allclose(tiny.observed().births.sum(["year", "sex", "age", "region"]), [births["count"].sum(), 0])


def test_stratum_without_rows_is_not_taken_for_zero(tiny):
    stratify(tiny, "ethnicity", {"Maori": {}, "Other": {}})
    deaths = tiny.table("deaths")
    tiny.write("births", tiny.table("births").query("ethnicity == 'Other'"))
    tiny.write("deaths", deaths.query("ethnicity == 'Other' or sex == 'male' or region == 'South'"))
    notices = tiny.notices()
    assert 'warning: births.csv: has no row for the ethnicity "Maori"' in notices
    assert 'deaths.csv: has no row at any age for (ethnicity "Maori", female, region "Northeast")' in notices
    tiny.write("deaths", deaths.query("ethnicity == 'Other'"))
    assert 'deaths.csv: has no row for the ethnicity "Maori"' in tiny.error()
