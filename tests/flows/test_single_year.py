"""Studies of one mid-year stock and that year's events."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tiny_study import AGES, REGIONS, SEXES, table
from yugoslavia import counts, load_case

from popledger.accounts import age_rates
from popledger.data import load_study, read_sources
from popledger.estimation import harmonise_year
from popledger.flows import run_study
from popledger.schemas import InputError

YUGOSLAVIA = """
start = 1961
end = 1961
step = 5
accounts = "none"
population.path = "population.csv"
births.path = "births.csv"
deaths.path = "deaths.csv"
migration = { path = "moves.csv", concept = "movement" }
life_table = { method = "linear", full = true }
projection = { until = 2001, compare = "life-table" }
"""


def test_yugoslav_case_runs_from_a_study_file(shared, tmp_path):
    case = load_case(shared)
    for name in ("population", "births", "deaths"):
        counts(case, name).to_series().rename("count").to_csv(tmp_path / f"{name}.csv")
    moves = counts(case, "outmigrants_to_other_region").to_dataframe("count").reset_index(names=["age", "origin"])
    moves.assign(destination=moves.origin.map({"Slovenia": "Rest", "Rest": "Slovenia"})).to_csv(
        tmp_path / "moves.csv", index=False
    )
    (tmp_path / "study.toml").write_text(YUGOSLAVIA)
    result = run_study(tmp_path / "study.toml", tmp_path / "result", direct=True)
    tables = {path.stem: pd.read_csv(path) for path in (result / "tables").iterdir()}

    assert "balance" not in tables and "A single-year study" in (result / "report.html").read_text(encoding="utf-8")
    years = tables["life_expectancy"].query("age == 0").groupby("origin", sort=False).years.sum()
    assert years.round(3).tolist() == [72.478, 66.245]
    born = tables["life_table_columns"].query("origin == 'Slovenia'").survivors.to_numpy().reshape(-1, 2)
    assert_allclose(1e5 * born, case["expected"]["l_born_Slovenia"], atol=0.5)
    last = tables["projection"].query("year == 2001")["count"].to_numpy().reshape(2, -1).T
    assert_allclose(last, [row[1:] for row in case["expected"]["population_2001"]], rtol=0, atol=0.5)
    assert_allclose(tables["models"].query("year == 2001")["count"], [*last.sum(axis=0)] * 2)
    derived = case["derived_not_published"]
    assert_allclose(
        tables["stable"].iloc[0, 1:].astype(float), [derived["stable_share_Slovenia"], derived["r"]], atol=1e-6
    )
    indicators = tables["indicators"].set_index(["indicator", "region"]).value
    assert indicators["retention", "Slovenia"] == pytest.approx(64.89886 / 72.47807, abs=1e-6)
    assert_allclose(
        indicators["gross_reproduction"], 5 * pd.DataFrame(case["expected"]["fertility_rate"]).sum(), atol=1e-4
    )


@pytest.fixture
def year(tiny):
    tiny.edit("study.toml", "start = 2010", "start = 2015")
    tiny.edit("study.toml", 'accounts = "transition"', 'accounts = "none"')
    for name in ("births", "deaths"):
        tiny.write(name, tiny.table(name).query("year == 2010").drop(columns="year"))
    return tiny


def harmonised(tiny):
    study = load_study(tiny.path)
    return harmonise_year(read_sources(study), study)


def test_census_is_raised_for_undercount_and_regrouped_by_age_at_the_move(year):
    year.write("migration", year.table("migration").query("age > 0"))
    rates = age_rates(harmonised(year)).sel(sex="male")
    assert_allclose(rates.death_rate.sel(region="South"), [0.001, 0.001, 0.04])
    # Of each cohort of 1,000, 50/950 moved. The newborn had half the time, and 1/11 of the open group moved before it.
    migrants = 1000 * 50 / 950
    expected = [(0.5 + 0.5) * migrants / 1000, (0.5 + 5 / 11) * migrants / 1000, (5 - 5 / 11) * migrants / 5000]
    assert_allclose(5 * rates.migration_rate.sel(origin="South", destination="Northeast"), expected)


def test_immigrants_are_no_undercount_and_ages_left_out_borrow_the_nearest(year):
    census = year.table("migration").query("age == 10")
    census.loc[(census.origin == "South") & (census.destination == "South"), "count"] = 2750
    census.loc[(census.origin == "Northeast") & (census.destination == "Northeast"), "count"] = 4750
    abroad = census.query("origin == destination == 'South'").assign(origin="abroad", count=2000)
    year.write("migration", pd.concat([census, abroad]))
    moves = harmonised(year).events.moves.sum("age").sel(sex="male")
    assert_allclose(5 * moves, (1 - np.eye(2)) * (250 + 50 + 25))
    year.write("migration", census.query("origin != destination").assign(count=50_000))
    with pytest.raises(InputError, match="more migrants than there are people"):
        harmonised(year)


def test_international_moves_enter_the_projection_of_a_single_year(year, command):
    for name, count in (("immigration", 10), ("emigration", 20)):
        year.write(name, table(lambda row, count=count: count, region=REGIONS, sex=SEXES, age=AGES))
        year.edit("study.toml", "[projection]", f'[{name}]\npath = "{name}.csv"\n[projection]')
    assert command("check", year.path)[0] == 0
    status, out, _ = command("run", year.path, "--out", year.folder / "result", "--direct")
    assert status == 0 and "a single-year study of 2 regions" in out
    first = pd.read_csv(year.folder / "result" / "tables" / "projected_balance.csv").query("year == 2015")
    assert first.immigration.sum() == pytest.approx(5 * 10 * 12)
    assert first.query("age == 5").emigration.tolist() == pytest.approx([1000 * (1 - 2.718282**-0.1)] * 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("end = 2015", "end = 2020", "a single-year study has one stock"),
        ('accounts = "none"', 'accounts = "movement"', 'accounts = "none" for a single-year study'),
        ("[projection]", '[life_table]\nmethod = "spline"\n[projection]', "needs transition accounts"),
        ("[projection]", '[[migration]]\npath = "m.csv"\nconcept = "movement"\n[projection]', "one kind of migration"),
    ],
)
def test_what_a_single_year_cannot_do_is_refused(year, old, new, message):
    year.edit("study.toml", old, new)
    with pytest.raises(InputError, match=message):
        harmonised(year)
