"""Every part of the projection stage, reached from a study file."""

import json

import pandas as pd
import pytest
from closure import closure_gap
from numpy.testing import assert_allclose
from tiny_study import table

from popledger.flows import run_study

KEYS = """
compare = ["life-table", "leslie", "markov", "additive", "multiplicative", "components"]
headship.path = "headship.csv"
[[projection.scenario]]
name = "=official"
totals.path = "totals.csv"
[[projection.scenario]]
name = "fertile"
change = [{ component = "fertility", factor = { 2020 = 1.5 } }]
[stable]
sensitivity = true
control.targets = [{ year = 2025, region = "South", count = 20000 }]
[shrinking]
methods = ["net-migration", "components"]
"""


def run(tiny):
    result = run_study(tiny.path, tiny.folder / "result", direct=True)
    return {path.stem: pd.read_csv(path) for path in (result / "tables").iterdir()}, json.loads(
        (result / "manifest.json").read_text()
    )


def test_scenarios_households_models_and_analyses_are_written(tiny):
    tiny.edit("study.toml", "until = 2025\n", f"until = 2025\n{KEYS}")
    tiny.write("totals", table(lambda row: 30_000, year=[2025]))
    tiny.write(
        "headship", table(lambda row: 0.2, age=["5-9", "10+"], size=["one", "more"]).rename(columns={"count": "rate"})
    )
    tables, manifest = run(tiny)

    totals = tables["projection"].query("year == 2025").groupby("scenario")["count"].sum()
    assert totals["'=official"] == pytest.approx(30_000) and totals["fertile"] > totals["baseline"]
    assert closure_gap(tables["projected_balance"]).abs().max() < 1e-6
    assert_allclose(tables["households"].query("year == 2015")["count"], 0.2 * 2 * 6000)
    models = tables["models"].query("year == 2025").groupby("model")["count"].sum()
    assert models["markov"] == pytest.approx(28_000) and models["full"] == pytest.approx(totals["baseline"])
    assert_allclose(models[["additive", "multiplicative"]], models["leslie"])
    assert_allclose(tables["stable"].share, 0.5)
    assert tables["control"].query("year == 2025 and region == 'South'")["count"].sum() == pytest.approx(20_000)
    assert set(tables["shrinking_errors"].method) >= {"net-migration", "components"}
    assert {"totals of =official", "headship"} <= {source["section"] for source in manifest["inputs"]}
    assert "backtest" not in tables


def test_later_stocks_give_a_backtest_and_a_faulty_one_is_only_left_out(tiny):
    stocks = tiny.table("population")
    last = stocks.query("year == 2015")
    tiny.write(
        "population", pd.concat([stocks, last.assign(year=2020, count=2 * last["count"]), last.assign(year=2025)[1:]])
    )
    tables, manifest = run(tiny)
    scores = tables["backtest"]
    assert list(scores.columns) == ["method", "base_year", "horizon", "level", "wape"]
    assert scores[["base_year", "horizon"]].drop_duplicates().values.tolist() == [[2015, 5]]
    assert_allclose(scores.wape, 0.5, atol=0.001)
    assert any("2025 lack some cells" in notice["text"] for notice in manifest["notices"])


def test_zero_fertility_has_no_stable_population_and_says_so(tiny):
    tiny.write("births", tiny.table("births").assign(count=0))
    tiny.write("deaths", tiny.table("deaths").query("age > 0"))
    tiny.write("population", tiny.table("population").query("year == 2010"))
    tables, manifest = run(tiny)
    assert "stable" not in tables and any("stable population" in notice["text"] for notice in manifest["notices"])


def test_check_finds_every_mistake_in_the_later_sections(tiny, command):
    keys = KEYS.replace('region = "South"', 'region = "Suoth"').replace(
        "factor = { 2020", "ages = [0, 3], factor = { 2020"
    )
    tiny.edit("study.toml", "until = 2025\n", f"until = 2025\n{keys}ages = [0, 7]")
    tiny.write("totals", table(lambda row: 30_000, year=[2018]))
    tiny.write("headship", table(lambda row: 20, age=["5-9", "10+"]))
    status, _, error = command("check", tiny.path)
    for text in (
        "cut through an age group",
        "no total for 2020",
        "not per cent",
        'Did you mean "South"',
        "[shrinking] ages",
    ):
        assert status == 2 and text in error


def test_headship_rates_are_never_added_up(tiny):
    keys = 'headship = { path = "headship.csv", sum_over = "sex" }'
    tiny.edit("study.toml", "until = 2025\n", f"until = 2025\n{keys}")
    tiny.write("headship", table(lambda row: 0.2, sex=["female", "male"], age=["5-9", "10+"]))
    assert "rates, which cannot be added up" in tiny.error()
