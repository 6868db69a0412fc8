import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import cube

from popledger.estimation import graduate
from popledger.estimation._age_sums import sum_ages
from popledger.schemas import InputError

AGES = np.arange(101)


def test_steep_fall_has_no_negatives_and_keeps_its_totals():
    counts = cube([1000, 100, 10, 1, 0], age=[0, 5, 10, 15, 20])
    single = graduate(counts, open_age=30)
    assert single.min() >= 0 and (single.diff("age") <= 0).all()
    assert_allclose(sum_ages(single, counts.age.values), counts)


def test_gompertz_deaths_are_recovered_through_uneven_cohorts_and_an_open_group():
    exposure = cube(1e5 * np.exp(-AGES / 40) * np.random.default_rng(0).uniform(0.7, 1.3, 101), age=AGES)
    truth = exposure * 3e-5 * np.exp(0.095 * AGES)
    assert_allclose(graduate(sum_ages(truth, np.arange(0, 81, 10)), exposure), truth, rtol=1e-3)


def test_infants_get_their_stated_share():
    single = graduate(cube([100, 10, 12, 30], age=[0, 5, 10, 15]), infant_share=0.85)
    assert_allclose([single[0], single[1:5].sum()], [85, 15])


def test_closed_last_group_stays_closed():
    single = graduate(cube([10, 30], age=[15, 20]).assign_coords(age_end=("age", [20, 25])))
    assert single.age.values.tolist() == list(range(15, 25)) and single.age_end[-1] == 25


def test_exposure_that_stops_short_is_refused():
    with pytest.raises(InputError, match="needs every single age"):
        graduate(cube([10, 30], age=[0, 20]), cube(1, age=range(10)))


@given(st.integers(0, 10**6))
def test_any_counts_keep_their_totals(seed):
    random = np.random.default_rng(seed)
    starts = np.unique([0, *random.integers(0, 100, random.integers(0, 25))])
    levels = random.lognormal(random.choice([-2, 2, 10]), random.choice([0.3, 3]), (4, len(starts)))
    counts = cube(random.poisson(levels), region=list("ABCD"), age=starts)
    exposure = cube(random.poisson(random.choice([0.3, 1e4]), (4, 101)), region=list("DCBA"), age=AGES)
    single = graduate(counts, exposure, infant_share=random.choice([None, 0.8]))
    assert single.min() >= 0
    assert_allclose(sum_ages(single, starts), counts, rtol=1e-9)


def test_australias_population_is_recovered_better_than_by_even_shares(shared):
    rows = pd.read_csv(shared / "data/australia-register/erp_state_age_sex.csv").query("year == 2020")
    truth = rows.set_index(["state", "sex", "age"]).persons.to_xarray()
    grouped = sum_ages(truth, np.arange(0, 101, 5))
    even = (grouped / 5).reindex(age=truth.age, method="ffill")
    assert abs(graduate(grouped, open_age=100) - truth).sum() < 0.6 * abs(even - truth).sum()


def test_open_group_that_stays_whole_does_not_bend_the_last_closed_one():
    single = graduate(cube([250, 210, 160, 110, 110], age=[65, 70, 75, 80, 85]))
    assert (single[:-1].diff("age") < 0).all() and single[-1] == 110
