import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from systems import cube, wape

from popledger.accounts import reconcile
from popledger.data import load_study, read_sources
from popledger.estimation import harmonise
from popledger.estimation._study._lexis import split_triangles
from popledger.schemas._ages import to_cohorts

CELL = {"sex": ["total"], "region": ["A"]}
AGES = [0, 5, 10, 15, 20]


def split(events, ages=AGES, start=1e6, end=1e6, width=5, **options):
    annual = cube(events, **CELL, year=range(2000, 2005), age=ages)
    annual = annual.assign_coords(age_end=("age", [*(age + width for age in ages[:-1]), np.inf]))
    stocks = cube([np.broadcast_to(start, 5), np.broadcast_to(end, 5)], **CELL, year=[2000, 2005], age=AGES)
    return split_triangles(annual, stocks, "file", **{"at_risk": "region"} | options).triangles.squeeze()


@pytest.mark.parametrize("year", range(5))
def test_lower_share_grows_over_the_period(year):
    events = np.zeros((5, 5))
    events[year] = 100
    assert_allclose(split(events).sel(age=5), [100 * (year + 0.5) / 5, 100 * (4.5 - year) / 5])


def test_single_ages_are_placed_exactly_except_on_the_diagonal():
    events = np.zeros((5, 21))
    events[2, [5, 7, 9]] = 1, 10, 100
    assert_allclose(split(events, list(range(21)), width=1).sel(age=5), [1 + 5, 5 + 100])


def test_rising_rate_favours_the_older_cohort():
    # For a density exp(bu) on the unit square, the part below the diagonal is (e^b − 1 − b) / (b(e^b − 1)).
    lower = split(np.exp(0.5 * np.arange(5))).sel(age=10)
    assert_allclose(lower[0] / lower.sum(), (np.expm1(0.5) - 0.5) / (0.5 * np.expm1(0.5)), atol=1e-4)


def test_larger_cohort_takes_more_of_the_events():
    sizes = 1e6 * np.array([1, 3, 1, 1, 1])
    lower = split(100, start=sizes, end=[1e6, 1e6, 3e6, 1e6, 2e6]).sel(age=10, triangle="lower")
    even = (np.arange(5) + 0.5) / 5
    assert_allclose(lower, 100 * (3 * even / (3 * even + 1 - even)).sum(), rtol=1e-6)


def test_infant_deaths_lie_in_the_lower_triangle():
    # Infants: 88% in the first year and all later. Children of 1 to 4: half a year of each year of age left.
    expected = 0.85 * (0.88 + 4) + 0.15 * (3.5 + 2.5 + 1.5 + 0.5) / 4
    assert_allclose(split(1, infant_share=0.85).sel(age=0, triangle="lower"), expected)


def test_split_keeps_every_total():
    events = np.random.default_rng(0).poisson(3, (5, 5))
    assert_allclose(split(events, end=[0, 5, 1e7, 0, 3]).sum("triangle"), events.sum(axis=0))


def test_stated_triangles_are_used(tiny):
    rows = tiny.table("deaths")
    tiny.write(
        "deaths", pd.concat([rows.assign(triangle="lower"), rows.assign(triangle="Upper", count=3 * rows["count"])])
    )
    assert_allclose(tiny.observed().deaths.sel(age=5, sex="male", region="South"), [[5, 15]])


def test_year_of_birth_fixes_the_cohort(tiny):
    rows = tiny.table("deaths").query("age == 10").assign(age="10+", cohort=1990)
    cell = {"year": 2012, "region": "South", "sex": "male", "age": 7}
    extra = pd.DataFrame([cell | {"cohort": 2005, "count": 4}, cell | {"cohort": 2004, "count": 9}])
    tiny.write("deaths", pd.concat([rows, extra]))
    assert_allclose(tiny.observed().deaths.sel(age=5, sex="male", region="South"), [[4, 9]])
    tiny.edit("deaths.csv", "2004", "2001")
    assert "nobody born in 2001 is aged 7 in 2012" in tiny.error()


def test_five_year_ages_recover_the_simulated_cohorts_better_than_halves(country):
    study = load_study(country / "study.toml")
    sources = read_sources(study)
    stocks, (deaths,) = harmonise(sources, study).population, sources.counts("deaths")
    grouped = deaths.groupby(deaths.age // 5 * 5).sum()
    triangles, _ = split_triangles(
        grouped.assign_coords(age_end=grouped.age + 5), stocks, "file", at_risk="region", infant_share=0.85
    )
    truth = pd.read_csv(country / "truth/transition/balance.csv").groupby(["year", "sex", "age"])["deaths"].sum()
    tilted, halves = (
        wape(to_cohorts(events).sum("region").transpose("year", "sex", "age").to_series(), truth)
        for events in (triangles, triangles * 0 + triangles.mean("triangle"))
    )
    assert tilted < halves


def test_stocks_correct_the_split_of_flawless_tables_and_no_total_changes(country):
    study = load_study(country / "study-movement.toml")
    sources = read_sources(study)
    observed = harmonise(sources, study)
    assert_allclose(observed.migration.sum("triangle"), sources.counts("migration")[0], atol=1e-9)
    assert_allclose(observed.deaths.sum("triangle"), sources.counts("deaths")[0], atol=1e-9)
    # Without the correction, reconciliation adds about 4% to emigration.
    assert_allclose(reconcile(observed).balance.emigration.sum(), observed.emigration.sum(), rtol=0.005)
