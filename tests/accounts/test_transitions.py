import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import cohort, one_cohort

from popledger.accounts import reconcile
from popledger.schemas import InputError, Uncertainty

START, DEATHS, CENSUS = [1000, 2000], [200, 150], [[600, 100], [90, 1500]]
ABROAD = {"immigration": [50, 20], "emigration": [30, 60], "concept": "transition"}


def blocks(accounts):
    matrix = cohort(accounts.matrix)
    return matrix.sel(outcome="survive").values, matrix.sel(outcome="die").values


def test_forecast_satisfies_the_rees_wilson_equations():
    survive, die = blocks(reconcile(one_cohort(START, None, DEATHS, CENSUS, **ABROAD)))
    moved, lost = survive - np.diag(np.diag(survive)), die - np.diag(np.diag(die))
    at_risk = np.diag(survive) + np.diag(die) / 2 + (moved.sum(0) + moved.sum(1)) / 2 + (lost.sum(0) + lost.sum(1)) / 4
    rate = np.append(DEATHS / at_risk[:2], sum(DEATHS) / at_risk[:2].sum())
    assert_allclose(lost, moved * 0.5 * rate / (1 - 0.25 * rate))
    assert_allclose(die.sum(axis=0)[:2], DEATHS)
    assert_allclose((survive + die).sum(axis=1), [*START, 70])
    inside = survive[:2, :2]
    assert_allclose(inside / inside.sum(axis=1, keepdims=True), CENSUS / np.sum(CENSUS, axis=1, keepdims=True))


def test_census_undercount_changes_nothing():
    undercounted = np.array(CENSUS) * [[0.8], [0.93]]
    full, short = (
        reconcile(one_cohort(START, [800, 1850], DEATHS, census, **ABROAD)) for census in (CENSUS, undercounted)
    )
    assert_allclose(short.matrix, full.matrix)


def test_backcast_and_constrained_forms_return_the_forecast():
    forward = reconcile(one_cohort(START, None, DEATHS, CENSUS, **ABROAD))
    end, census = cohort(forward.balance).end.values, blocks(forward)[0][:2, :2]
    for start in (None, START):
        again = reconcile(one_cohort(start, end, DEATHS, census, **ABROAD))
        assert_allclose(cohort(again.matrix), cohort(forward.matrix), atol=1e-8)


def test_census_without_stayers_is_taken_as_it_stands():
    accounts = reconcile(one_cohort(START, None, DEATHS, [[np.nan, 100], [90, np.nan]], **ABROAD))
    assert_allclose(cohort(accounts.flows), [[0, 100], [90, 0]])


def test_stayers_stop_at_zero():
    # Unconstrained, 150 of A's 100 people would leave, because 140 arrive and only 90 remain.
    fixed = {"immigration": [140, 0], "concept": "transition"}
    observed = one_cohort([100, 1000], [90, 1150], [0, 0], [[50, 50], [0, 900]], **fixed)
    survive, _ = blocks(reconcile(observed, Uncertainty(immigration=0)))
    assert_allclose(survive[0], [0, 100, 0], atol=1e-8)


def test_arrivals_supply_the_deaths_that_residents_cannot():
    observed = one_cohort([10], [0], [16], [[0]], immigration=6, concept="transition")
    survive, die = blocks(reconcile(observed))
    assert_allclose(survive, 0, atol=1e-9)
    assert_allclose(die[:, 0], [10, 6])


def test_fixed_deaths_of_people_who_do_not_exist_are_refused():
    with pytest.raises(InputError, match="uncertainty above 0"):
        reconcile(one_cohort([10], [0], [16], [[0]], concept="transition"), Uncertainty(deaths=0))


def test_census_immigrants_are_raised_by_the_coverage():
    observed = one_cohort([1000], [1100], [0], [[800]], immigration=None, census_immigrants=80, concept="transition")
    assert_allclose(cohort(reconcile(observed).observed).immigration, 100)


def test_round_trips_come_off_both_directions_and_keep_the_net():
    moves = {"immigration": 130, "emigration": 50, "concept": "transition"}
    before = cohort(reconcile(one_cohort([1000], [1080], [0], [[980]], census_immigrants=100, **moves)).observed)
    assert_allclose([before.immigration.item(), before.emigration.item()], [100, 20])
