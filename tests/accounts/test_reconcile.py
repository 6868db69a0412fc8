from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from closure import closure_gap
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import kl_div
from systems import cohort, one_cohort, random_system, shuffled

from popledger.accounts import reconcile
from popledger.schemas import InputError, Uncertainty, collect_notices

CONCEPTS = st.sampled_from(["movement", "transition"])
SEEDS = st.integers(0, 10**6)


def test_tables_that_agree_are_left_alone():
    observed = one_cohort([100, 200], [88, 209], [2, 4], [[0, 30], [15, 0]], immigration=[6, 1], emigration=[1, 3])
    accounts = reconcile(observed)
    xr.testing.assert_allclose(accounts.balance, accounts.observed)
    assert_allclose(cohort(accounts.flows), [[0, 30], [15, 0]])


def test_one_region_matches_the_hand_solution():
    # With z = exp(3λ), a net gain of 30 needs 20z − 20/z = 30, so z = 2. Unexplained change takes only a trace.
    observed = one_cohort([1000], [1030], [0], [[0]], immigration=20, emigration=20)
    balance = cohort(reconcile(observed).balance)
    assert_allclose([balance.immigration.item(), balance.emigration.item()], [40, 10], atol=0.03)
    assert_allclose(balance.unexplained, 1e-4 * 1015 * np.log(2) / 3, rtol=1e-3)


def test_result_is_the_minimum_that_a_general_optimiser_finds():
    start, end = np.array([500.0, 300]), np.array([520.0, 250])
    prior, u = np.array([12.0, 9, 60, 45, 20, 5, 8, 6]), np.repeat([0.1, 1, 3, 3], 2)

    def unexplained(x):
        return end - start + x[:2] - (x[3] - x[2]) * np.array([1, -1]) - x[4:6] + x[6:]

    def cost(logs):
        x = np.exp(logs)
        return (kl_div(x, prior) / u).sum() + (unexplained(x) ** 2 / (2e-4 * (start + end) / 2)).sum()

    best = np.exp(minimize(cost, np.log(prior), method="BFGS", jac="3-point", tol=1e-10).x)
    observed = one_cohort(start, end, prior[:2], [[0, 60], [45, 0]], immigration=prior[4:6], emigration=prior[6:])
    b = cohort(reconcile(observed).balance)
    assert_allclose(np.concatenate([b.deaths, b.out_migration, b.immigration, b.emigration]), best, rtol=1e-4)


def test_what_nothing_can_take_up_is_unexplained_and_warned_of():
    with collect_notices() as notices:
        accounts = reconcile(one_cohort([1000], [1100], [10], [[0]]), Uncertainty(deaths=0))
    assert_allclose(cohort(accounts.balance).unexplained, 110)
    assert [notice.level for notice in notices] == ["warning"]
    assert "110 people" in notices[0].text


@pytest.mark.parametrize("concept", ["movement", "transition"])
def test_forecast_refuses_a_negative_stock(concept):
    observed = one_cohort([10], None, [4], [[0]], emigration=9, concept=concept)
    with pytest.raises(InputError, match=r'by up to 3 people, at \(year 2000, total, age 5, region "A"\)'):
        reconcile(observed)


def test_movement_forecast_and_backcast_by_hand():
    flows = {"deaths": [2, 4], "migration": [[0, 30], [15, 0]], "immigration": [6, 1], "emigration": [1, 3]}
    assert_allclose(cohort(reconcile(one_cohort([100, 200], None, **flows)).balance).end, [88, 209])
    backward = reconcile(one_cohort(None, [88, 209], **flows))
    assert_allclose(backward.population.sel(year=2000, age=0, sex="total"), [100, 200])


def test_stocks_that_may_move_are_chained():
    observed = random_system(3, "movement", periods=3)
    accounts = reconcile(observed, Uncertainty(population=0.5, births=0.2))
    stocks, balance = accounts.population.values, accounts.balance
    assert not np.allclose(stocks, observed.population)
    assert_allclose(balance.end, stocks[1:])
    assert_allclose(balance.start[:, :, 1:-1], stocks[:-1, :, :-2])
    assert_allclose(balance.start[:, :, -1], stocks[:-1, :, -2:].sum(axis=2))
    assert_allclose(accounts.events.births.sum("age"), balance.births.sum("age"))


def test_a_stock_missing_between_two_others_is_refused():
    observed = random_system(0, "movement")
    holed = observed.population.where(observed.population.year != observed.population.year[1])
    with pytest.raises(InputError, match="Only whole years at either end"):
        replace(observed, population=holed)


@given(SEEDS, CONCEPTS, st.booleans(), st.sampled_from([0, 0, 0.3]))
def test_accounts_close_with_nothing_negative(seed, concept, sparse, stock_uncertainty):
    observed = random_system(seed, concept, sparse=sparse)
    accounts = reconcile(observed, Uncertainty(population=stock_uncertainty))
    assert abs(closure_gap(accounts.balance)).max() < 1e-6
    assert accounts.balance.drop_vars("unexplained").to_dataarray().min() >= 0
    assert_allclose(accounts.balance.births.sum("age"), observed.births.sum("age"))
    assert_allclose(accounts.events.deaths.sum("age"), accounts.balance.deaths.sum("age"), atol=1e-8)
    if not stock_uncertainty:
        xr.testing.assert_allclose(accounts.population, observed.population, rtol=1e-14)
    if concept == "transition":
        assert accounts.matrix.min() >= 0
        rows = accounts.matrix.drop_sel(origin="abroad").sum(["outcome", "destination"])
        assert_allclose(rows, accounts.balance.start + accounts.balance.births, atol=1e-6)


@pytest.mark.slow
@given(SEEDS, CONCEPTS)
def test_order_of_labels_and_dimensions_does_not_matter(seed, concept):
    observed = random_system(seed, concept, periods=1)
    first, second = reconcile(observed), reconcile(shuffled(observed, seed))
    xr.testing.assert_allclose(second.balance.reindex_like(first.balance), first.balance, rtol=1e-9, atol=1e-6)
    xr.testing.assert_allclose(second.flows.reindex_like(first.flows), first.flows, rtol=1e-9)


@pytest.mark.parametrize("concept", ["movement", "transition"])
def test_dask_cubes_give_the_same_accounts(concept):
    observed = random_system(5, concept)
    eager, lazy = reconcile(observed), reconcile(observed.chunk({"sex": 1, "age": 2}))
    assert lazy.flows.chunks
    xr.testing.assert_allclose(lazy.balance, eager.balance, rtol=1e-12)
    xr.testing.assert_allclose(lazy.flows.compute(), eager.flows, rtol=1e-12)


@pytest.mark.parametrize("concept", ["movement", "transition"])
def test_forecast_just_below_zero_is_reconciled_with_a_notice(concept):
    with collect_notices() as notices:
        balance = cohort(reconcile(one_cohort([1], None, [1.5], [[0]], concept=concept)).balance)
    assert_allclose([balance.deaths.item(), balance.end.item()], [1, 0], atol=1e-3)
    assert "fell below zero" in notices[0].text


def test_backcast_keeps_the_stock_that_it_starts_from(tiny):
    tiny.write("population", tiny.table("population").query("year == 2015"))
    tiny.add_keys("population", "uncertainty = 1")
    assert_allclose(tiny.accounts().balance.end.sel(age=0), 1000)
