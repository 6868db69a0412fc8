"""The whole job on the flawless simulated country, against its true accounts."""

import pandas as pd
import pytest
from systems import wape

from popledger.flows import run_study

pytestmark = pytest.mark.slow


@pytest.fixture(
    scope="module", params=[("transition", "study.toml"), ("movement", "study-movement.toml")], ids=lambda case: case[0]
)
def tables(request, country, tmp_path_factory):
    concept, study = request.param
    result = run_study(country / study, tmp_path_factory.mktemp(concept), direct=True)
    return result / "tables", country / "truth" / concept


def test_regional_deaths_and_migration_are_within_2_percent(tables):
    columns = ["deaths", "in_migration", "out_migration"]
    estimate, truth = (
        pd.read_csv(folder / "balance.csv").groupby(["year", "region"])[columns].sum() for folder in tables
    )
    assert (estimate / truth - 1).abs().max(skipna=False).max(skipna=False) < 0.02


def test_flows_in_five_year_ages_are_within_5_percent(tables):
    def grouped(folder):
        flows = pd.read_csv(folder / "flows.csv")
        return flows.groupby(["year", "sex", flows.age // 5, "origin", "destination"])["count"].sum()

    assert wape(*map(grouped, tables)) < 0.05


def test_national_life_expectancy_is_within_a_fifth_of_a_year(tables):
    years = pd.read_csv(tables[0] / "life_expectancy.csv").query("age == 0").groupby(["sex", "origin"]).years.sum()
    births = pd.read_csv(tables[0] / "balance.csv").query("year == year.max()").groupby(["sex", "region"]).births.sum()
    national = (years * births.to_numpy()).groupby("sex").sum() / births.groupby("sex").sum()
    truth = pd.read_csv(tables[1].parent / "life_expectancy.csv").query("region == 'total'").set_index("sex").years
    assert (national - truth).abs().max(skipna=False) < 0.2
