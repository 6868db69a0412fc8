import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import one_cohort

from popledger.accounts import age_rates, cohort_rates, reconcile
from popledger.accounts._path import follow_path
from popledger.schemas import InputError, collect_notices


def test_death_rates_are_by_age_and_not_by_cohort(tiny):
    tiny.add_keys("deaths", "uncertainty = 0")
    rates = age_rates(tiny.accounts()).death_rate
    assert_allclose(rates.sel(sex="male", region="South"), [1 / 1000, 1 / 1000, 200 / 5000])


def test_national_rate_stands_in_for_an_open_group_without_deaths(tiny):
    tiny.add_keys("deaths", "uncertainty = 0")
    deaths = tiny.table("deaths")
    tiny.write("deaths", deaths.assign(count=deaths["count"].mask((deaths.region == "South") & (deaths.age == 10), 0)))
    accounts = tiny.accounts()
    with collect_notices() as notices:
        rates = age_rates(accounts).death_rate
    assert_allclose(rates.sel(sex="male", age=10), [200 / 5000, 200 / 10000])
    assert "National rates stand in" in notices[0].text


def test_a_country_without_deaths_in_the_open_group_is_refused(tiny):
    with pytest.raises(InputError, match="life expectancy has no end"):
        age_rates(reconcile(one_cohort([10], [9], [1], [[0]])))
    tiny.edit("deaths.csv", ",10,200", ",10,0", -1)
    assert "deaths.csv: has no deaths at ages 10 and over" in tiny.error()


def test_unknown_period_is_refused(tiny):
    with pytest.raises(InputError, match="No period starts in 2011"):
        age_rates(tiny.accounts(), year=2011)


def test_cohort_rate_of_a_lone_region_is_the_exponential_one():
    rates = cohort_rates(reconcile(one_cohort([1000], [100], [900], [[0]])))
    assert_allclose(rates.death_rate.sel(age=5), np.log(10) / 5)


def test_cohort_that_dies_out_takes_the_national_rate():
    accounts = reconcile(one_cohort([990, 10], [500, 0], [490, 10], np.zeros((2, 2))))
    with collect_notices() as notices:
        rates = cohort_rates(accounts).death_rate.sel(sex="total")
    assert_allclose(rates.sel(age=5), [np.log(990 / 500) / 5, np.log(2) / 5], rtol=1e-6)
    assert_allclose(rates.sel(age=10), rates.sel(age=5))
    assert "national rates stand in" in notices[0].text


@pytest.mark.parametrize("pace", [0.0, 0.3, 40, 900])
def test_path_solves_its_differential_equation(pace):
    start, inflow = np.array([100.0, 0, 7]), np.array([5.0, 20, 0])
    moves, losses = pace * np.array([[0, 0.5, 0.1], [0.2, 0, 0], [0.9, 0.1, 0]]), np.array([0.2, 0, 1.0])
    generator = moves - np.diag(moves.sum(axis=1) + losses)
    solved = solve_ivp(
        lambda _, y: [*(y[:3] @ generator + inflow), *y[:3]], (0, 1), [*start, 0, 0, 0], "LSODA", rtol=1e-11, atol=1e-12
    )
    assert_allclose(np.concatenate(follow_path(start, inflow, moves, losses)), solved.y[:, -1], rtol=1e-7)
