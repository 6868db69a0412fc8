"""Studies whose tables of migration count other things than their accounts do."""

import shutil

import pandas as pd
import pytest
from conversion import CENSUS, FLAWS, MOVES, accounts_error, overall_calibration
from numpy.testing import assert_allclose
from tiny_study import REGIONS, table

from popledger.data import load_study, read_sources, write_simulated_country
from popledger.estimation import harmonise
from popledger.estimation._conversion._forward import Model


@pytest.fixture(scope="module")
def flawless(country, tmp_path_factory):
    return shutil.copytree(country, tmp_path_factory.mktemp("copy") / "country")


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    return write_simulated_country(tmp_path_factory.mktemp("flawed") / "country", flawed=True).parent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("concept", "source"), [("transition", MOVES), ("movement", CENSUS)], ids=["from moves", "from the census"]
)
def test_one_source_and_one_calibrated_number_give_the_other_kind_of_accounts(flawless, concept, source):
    assert accounts_error(flawless, concept, [source], overall_calibration(flawless)) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("concept", ["transition", "movement"])
def test_flawed_sources_together_beat_each_alone(flawed, concept):
    census, register, both = (
        accounts_error(flawed, concept, tables) for tables in ([CENSUS + FLAWS], [MOVES], [CENSUS + FLAWS, MOVES])
    )
    assert both < min(census, register)


def add_register(tiny, by_year, keys=""):
    moves = table(
        lambda row: by_year[row.year] * (row.origin != row.destination),
        year=list(by_year),
        origin=REGIONS,
        destination=REGIONS,
    )
    tiny.write("register", moves)
    tiny.edit(
        "study.toml",
        "[projection]",
        f'[[migration]]\npath = "register.csv"\nconcept = "movement"\n{keys}\n[projection]',
    )


def converted(observed):
    return pd.DataFrame(observed.provenance.conversions).set_index(["source", "year"]).converted


def test_register_gives_the_years_and_the_census_the_ages(tiny):
    tiny.edit("study.toml", 'accounts = "transition"', 'accounts = "movement"')
    census = tiny.table("migration")
    tiny.write(
        "migration",
        census.assign(count=census["count"].mask((census.sex == "male") & (census.origin != census.destination), 1)),
    )
    add_register(tiny, dict.fromkeys(range(2010, 2015), 120))
    moves = tiny.observed().migration
    assert_allclose(moves.sum(), 5 * 240, rtol=0.02)
    assert moves.sel(sex="male").sum() < 0.05 * moves.sum()
    assert "calibrated on register.csv and migration.csv over 2010 to 2015" in tiny.notices()
    assert "warning: register.csv" not in tiny.notices()


@pytest.mark.parametrize(("doubts", "weight"), [((0, 1), 1), ((1, 0), 0), ((1, 0.25), 0.5)])
def test_level_is_the_weighted_geometric_mean(tiny, doubts, weight):
    tiny.add_keys("migration", f"uncertainty = {doubts[0]}")
    add_register(
        tiny, dict.fromkeys(range(2010, 2015), 500), f"uncertainty = {doubts[1]}\n[conversion]\nparameter = 0.2"
    )
    observed = tiny.observed()
    census, register = (converted(observed)[name, 2010] for name in ("migration.csv", "register.csv"))
    assert register > 1.5 * census
    movers = observed.migration.where(observed.migration.origin != observed.migration.destination)
    assert_allclose(movers.sum(), census**weight * register ** (1 - weight), rtol=1e-5)


def test_census_is_updated_by_the_registers_index_and_not_its_counts(tiny):
    tiny.edit("study.toml", "end = 2015", "end = 2020")
    for name in ("population", "births", "deaths"):
        rows = tiny.table(name)
        tiny.write(name, pd.concat([rows, rows.assign(year=rows.year + 5)]).drop_duplicates())
    add_register(
        tiny,
        {year: 3000 if year < 2015 else 3300 for year in range(2010, 2020)},
        "uncertainty = 1000\n[conversion]\nparameter = 0.2",
    )
    estimates = converted(tiny.observed())["migration.csv"]
    assert_allclose(estimates[2015] / estimates[2010], 1.1, rtol=0.01)


def test_census_of_another_interval_and_date_is_carried_with_a_warning(tiny):
    tiny.edit("study.toml", "interval = 5", "interval = 1")
    tiny.edit("migration.csv", "2015,", "2013,", -1)
    assert "warning: No table of migration covers 2010, 2011, 2013, 2014" in tiny.notices()
    census = tiny.observed().migration.sel(sex="male", age=10, origin="South").squeeze()
    # Five years of the return model on a yearly 1/19, by the recursion v ← 0.77·v·18/19 + (1 − v)/19.
    away = 0
    for _ in range(5):
        away = 0.77 * away * 18 / 19 + (1 - away) / 19
    assert_allclose(census.sel(destination="Northeast") / census.sum(), away, rtol=0.05)


def test_ratio_that_is_calibrated_on_one_pair_is_not_applied_to_another():
    model = Model("ratio", 2.0, linked=(0, 5))
    assert_allclose(model.migrants(5) / model.migrants(0), 2)
    assert 0.75 < model.migrants(1) / model.migrants(0) < 1 / 1.2


@pytest.mark.parametrize("keep", ["age > 5", "origin != 'South'"])
def test_what_a_census_leaves_out_comes_from_the_register(tiny, keep):
    census = tiny.table("migration").replace({"age": {0: "0-4", 5: "5-9", 10: "10+"}})
    tiny.write("migration", census.loc[tiny.table("migration").query(keep).index])
    add_register(tiny, dict.fromkeys(range(2010, 2015), 120), "[conversion]\nparameter = 0.2")
    assert tiny.observed().migration.sel(age=5, origin="South", destination="Northeast").min() > 10


@pytest.mark.slow
def test_thin_one_year_census_is_not_inflated_by_its_noise(tmp_path):
    path = write_simulated_country(tmp_path, regions=4, people=40_000).with_name("study-combined.toml")
    census = '"census_1.csv"\nconcept = "transition"\ninterval = 1'
    text = path.read_text().replace('"moves.csv"\nconcept = "movement"', census)
    path.write_text(text.replace("start = 2010", "start = 2015"))
    study = load_study(path)
    truth = pd.read_csv(tmp_path / "truth/transition/flows.csv").query("year == 2015")["count"].sum()
    conversions = harmonise(read_sources(study), study).provenance.conversions
    assert [row.kind for row in conversions] == ["transition:1", "transition:5"]
    assert all(abs(row.converted / truth - 1) < 0.08 for row in conversions)


def test_sources_whose_levels_are_far_apart_are_warned_of(tiny):
    tiny.write("moves", table(lambda row: 0, year=range(2010, 2015), origin=REGIONS, destination=REGIONS))
    tiny.edit("study.toml", "[projection]", '[[migration]]\npath = "moves.csv"\nconcept = "movement"\n[projection]')
    assert "warning: Once converted, moves.csv gives 0 for the period from 2010" in tiny.notices()
