from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from systems import cube, one_cohort, random_system

from popledger.accounts import cohort_rates, reconcile
from popledger.projection import (
    backtest,
    hamilton_perry,
    households,
    operator_from_accounts,
    project,
    project_components,
)
from popledger.schemas import InputError, ProjectionSettings, collect_notices

CONCEPTS = pytest.mark.parametrize("concept", ["movement", "transition"])
WAYS = pytest.mark.parametrize("abroad", ["gross", "net-counts", "net-rates", "region", "closed"])


@cache
def accounts_of(concept):
    """Four regions, two sexes and five-year ages, from 2000 to 2010."""
    systems = (random_system(seed, concept) for seed in range(99))
    return reconcile(next(system for system in systems if (system.step, *system.population.shape[1::2]) == (5, 2, 4)))


def balance_of(accounts, until=2025, totals=None, **keys):
    return project_components(accounts, ProjectionSettings(until=until, **keys), totals=totals)


def gap(b):
    return b.start + b.births - b.deaths + b.in_migration - b.out_migration + b.immigration - b.emigration - b.end


@CONCEPTS
@WAYS
def test_components_close_chain_and_match_the_operator(concept, abroad):
    accounts, size = accounts_of(concept), 1e9
    balance = balance_of(accounts, abroad=abroad, abroad_population=size).isel(scenario=0)
    assert abs(gap(balance)).max() < 1e-6 and not balance.unexplained.any()
    assert_allclose(balance.in_migration.sum("region"), balance.out_migration.sum("region"), rtol=1e-7)
    assert_allclose(balance.start.sum("age")[1:], balance.end.sum("age")[:-1])
    if abroad != "region":
        operator = operator_from_accounts(accounts, abroad=abroad)
        assert_allclose(operator.apply(accounts.population.isel(year=-1)), balance.end.isel(year=0), rtol=1e-8)
    assert balance.immigration.any() == (abroad != "closed")


@CONCEPTS
@pytest.mark.parametrize("abroad", ["gross", "net-counts", "net-rates"])
def test_each_way_to_treat_abroad_replays_the_base_period(concept, abroad):
    observed = one_cohort(
        [1000, 500], None, [20, 10], [[900, 60], [30, 450]], immigration=[80, 5], emigration=[30, 40], concept=concept
    )
    if concept == "movement":
        observed.migration.loc[{"age": 5, "triangle": "lower"}] = [[0, 60], [30, 0]]
    accounts = reconcile(observed)
    start, end = (accounts.population.isel(year=index) for index in (0, 1))
    replayed = operator_from_accounts(accounts, abroad=abroad).project(start, 1).isel(year=1)
    assert_allclose(replayed.sel(age=5), end.sel(age=5), rtol=1e-9)


def test_ways_to_treat_abroad_differ_as_they_should_for_a_larger_cohort():
    accounts = reconcile(
        one_cohort([1000], None, [0], [[1000]], immigration=[50], emigration=[100], concept="transition")
    )
    doubled = 2 * accounts.population.isel(year=0)
    for abroad, end in {"gross": 1850, "net-counts": 1950, "net-rates": 1900, "closed": 2000}.items():
        assert_allclose(operator_from_accounts(accounts, abroad=abroad).apply(doubled).sel(age=5), end)
    world = operator_from_accounts(accounts, abroad="region", abroad_population=9500)
    assert_allclose(world.survival.sel(age=0).squeeze(), [[0.9, 0.1], [50 / 10_000, 1 - 50 / 10_000]])


def test_net_emigration_never_takes_more_than_there_are():
    accounts = reconcile(one_cohort([1000], None, [0], [[1000]], emigration=[100], concept="transition"))
    with collect_notices() as notices:
        balance = balance_of(accounts, abroad="net-counts")
    assert balance.end.min() == 0 and not balance.emigration.sel(age=5).any()
    assert any(notice.level == "warning" and "It was cut" in notice.text for notice in notices)


@CONCEPTS
def test_rates_of_several_periods_are_those_of_their_mean(concept):
    accounts = accounts_of(concept)
    rates = cohort_rates(accounts, year=[2000, 2005])
    assert_allclose(rates.immigrants + rates.get("immigrant_deaths", 0), accounts.balance.immigration.mean("year"))
    if concept == "transition":
        sums = accounts.balance.sum("year")
        assert_allclose(rates.emigration_share, sums.emigration / (sums.start + sums.births))
    first, both, last = (balance_of(accounts, 2015, periods=years).deaths.sum() for years in (2000, [2000, 2005], 2005))
    assert min(first, last) < both < max(first, last)


@CONCEPTS
def test_changes_reach_only_their_cells_and_a_factor_of_one_changes_nothing(concept):
    names = ["fertility", "mortality", "migration", "immigration", "emigration"]
    balance = balance_of(
        accounts_of(concept),
        2015,
        scenario=[
            {"name": "same", "change": [{"component": name, "factor": 1} for name in names]},
            {"name": "fertile", "change": {"component": "fertility", "factor": {2015: 2}, "region": "R1"}},
            {"name": "immortal", "change": {"component": "mortality", "factor": 0, "sex": "male", "ages": [5, 9]}},
            {"name": "walled", "change": {"component": "migration", "factor": 0, "destination": "R0"}},
            {"name": "shut", "change": [{"component": name, "factor": 0} for name in names[3:]]},
        ],
    )
    baseline, same, fertile, immortal, walled, shut = (balance.isel(scenario=index, drop=True) for index in range(6))
    xr.testing.assert_allclose(same, baseline, rtol=1e-9)
    assert abs(gap(balance)).max() < 1e-6
    assert_allclose((fertile.births / baseline.births).isel(year=0, age=0), [[1, 1.5, 1, 1]] * 2)
    assert not immortal.deaths.sel(sex="male", age=5).any()
    assert_allclose(immortal.deaths.sel(sex="female"), baseline.deaths.sel(sex="female"))
    assert not walled.in_migration.sel(region="R0").any() and walled.out_migration.sel(region="R0").all()
    assert not shut.immigration.any() and not shut.emigration.any()


def test_a_factor_multiplies_the_hazard_of_a_transition():
    accounts = reconcile(one_cohort([1000], None, [200], [[800]], concept="transition"))
    accounts.population.loc[{"year": 2005, "age": 0}] = 100
    balance = balance_of(accounts, 2010, change={"component": "mortality", "factor": 2})
    assert_allclose(balance.end.sel(age=5), 64)


def test_more_migration_spares_nobody():
    accounts, change = accounts_of("transition"), {"component": "migration", "factor": 3}
    deaths = balance_of(accounts, 2015, scenario={"name": "mobile", "change": change}).deaths.sum("region")
    assert_allclose(deaths[1, ..., 1:], deaths[0, ..., 1:])


def test_scenarios_build_on_the_baseline():
    halved = {"component": "fertility", "factor": 0.5}
    balance = balance_of(
        accounts_of("movement"), 2015, abroad="closed", change=halved, scenario={"name": "low", "change": halved}
    )
    assert_allclose(balance.births.sel(scenario="low"), balance.births.sel(scenario="baseline") / 2)
    assert not balance.immigration.any()


def test_totals_are_met_interpolated_and_shown_in_the_balance():
    accounts = accounts_of("transition")
    stock = accounts.population.isel(year=-1)
    total, region = stock.sum().item(), stock.sel(region="R1").sum().item()
    tables = [cube(1.2 * total, year=[2020]), cube(region, year=[2015, 2020], region=["R1"])]
    settings = ProjectionSettings(until=2025, scenario={"name": "official"})
    stocks = project(accounts, settings, totals={"official": tables}).sel(scenario="official")
    assert_allclose(stocks.sum(["sex", "age", "region"])[:3], total * np.array([1, 1.1, 1.2]))
    assert_allclose(stocks.sel(region="R1").sum(["sex", "age"])[:3], region)
    balance = project_components(accounts, settings, totals={"official": tables})
    assert abs(gap(balance) + balance.unexplained).max() < 1e-6
    assert balance.unexplained.any(["sex", "age", "region"]).values.tolist() == [[False] * 3, [True, True, False]]


def test_totals_by_wider_ages_leave_other_ages_free():
    accounts = accounts_of("movement")
    young = cube(1e5, year=[2015], age=[0]).assign_coords(age_end=("age", [10.0]))
    free, bound = (balance_of(accounts, 2015, totals).end.squeeze() for totals in (None, {"baseline": young}))
    assert_allclose(bound.sel(age=[0, 5]).sum(), 1e5)
    assert_allclose(bound.sel(age=slice(10, None)), free.sel(age=slice(10, None)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"change": {"component": "fertility", "factor": 2, "region": "r1"}}, 'Did you mean "R1"'),
        ({"change": {"component": "mortality", "factor": 2, "ages": [0, 3]}}, "cut through an age group"),
        ({"change": {"component": "mortality", "factor": {1990: 2}}}, "before the projection starts"),
        ({"abroad": "region", "abroad_population": 10}, "too few abroad"),
        ({"periods": 1995}, "No period starts in 1995"),
        ({"totals": {"other": cube(1, year=[2015])}}, 'no scenario "other"'),
        ({"totals": {"baseline": cube(1, year=[2005])}}, "no total for 2015"),
        (
            {"totals": {"baseline": [cube(1e5, year=[2015]), cube(2e5, year=[2015], region=["R0"])]}},
            "no population meets",
        ),
    ],
)
def test_impossible_assumptions_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        balance_of(accounts_of("transition"), 2015, **keys)


def test_households_follow_rates_that_change_and_keep_their_types():
    people = cube([[100, 80, 60]] * 3, year=[2000, 2005, 2020], age=[0, 20, 40])
    rates = cube([[[0.1, 0.2]], [[0.3, 0.2]]], year=[2000, 2010], age=[20], kind=["alone", "family"])
    assert_allclose(
        households(people, rates).transpose("year", "kind"), 140 * np.array([[0.1, 0.2], [0.2, 0.2], [0.3, 0.2]])
    )
    with pytest.raises(InputError, match="not per cent"):
        households(people, 100 * rates)


@CONCEPTS
def test_backtest_scores_what_each_base_would_have_projected(concept):
    accounts = accounts_of(concept)
    stocks = accounts.population
    future = project(accounts, ProjectionSettings(until=2020)).isel(scenario=0, drop=True)
    scores = backtest(accounts, 1.25 * future.sel(year=[2020]))
    assert_allclose(scores.sel(model="popledger", base_year=2010, horizon=10), 0.2)
    assert scores.notnull().all(["model", "level"]).values.tolist() == [[True, False, True], [False, True, False]]
    miss = hamilton_perry(stocks.sel(year=[2000, 2005]), 1).sel(year=2010) - stocks.sel(year=2010)
    misses = np.array([abs(miss).sum(), abs(miss.sum(["sex", "age"])).sum()])
    assert_allclose(scores.sel(model="hamilton-perry", base_year=2005, horizon=5), misses / stocks[-1].sum().item())
