import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import cube, one_cohort, random_system, shuffled

from popledger.accounts import cohort_rates, reconcile
from popledger.lifetables import build_life_table
from popledger.projection import advance, project
from popledger.schemas import InputError, ProjectionSettings, collect_notices

CONCEPTS = st.sampled_from(["movement", "transition"])
SEEDS = st.integers(0, 10**6)


def replay(accounts):
    first, last = accounts.population.year.values[-2:]
    unexplained = accounts.balance.unexplained.sel(year=first)
    end = advance(accounts.population.sel(year=first), cohort_rates(accounts), unexplained=unexplained)
    return end, accounts.population.sel(year=last)


@pytest.mark.slow
@settings(max_examples=60)
@given(SEEDS, CONCEPTS)
def test_base_rates_return_the_end_stock(seed, concept):
    end, published = replay(reconcile(random_system(seed, concept, periods=1)))
    assert_allclose(end.transpose(*published.dims), published, rtol=1e-9)


@pytest.mark.parametrize("left", [500, 5, 0.01])
def test_base_rates_return_the_end_stock_under_heavy_moves_and_near_extinction(left):
    # The small region's moves are three times its stock, so rates on the mean stock would give negative stayers.
    observed = one_cohort([1000, 50_000], None, [1000 - left, 900], [[0, 3000], [3000, 0]])
    end, built = replay(reconcile(observed))
    assert_allclose(end.sel(age=5), [[left, 49_100]], rtol=1e-9)
    assert_allclose(built.sel(age=5), [[left, 49_100]], rtol=1e-9)


@pytest.mark.slow
@given(SEEDS, CONCEPTS)
def test_projection_of_tiny_regions_is_finite_and_never_negative(seed, concept):
    accounts = reconcile(random_system(seed, concept, sparse=True, periods=1))
    projection = project(accounts, ProjectionSettings(until=2000 + 3 * accounts.step))
    assert np.isfinite(projection).all() and projection.min() >= 0
    assert_allclose(projection.isel(scenario=0, year=0), accounts.population.isel(year=-1))


@pytest.mark.parametrize("concept", ["movement", "transition"])
@pytest.mark.parametrize(
    "change", [lambda o: shuffled(o, 1), lambda o: o.chunk({"sex": 1, "age": 2})], ids=["order", "dask"]
)
def test_label_order_and_dask_change_neither_projection_nor_life_table(concept, change):
    def results(observed):
        accounts = reconcile(observed)
        return project(accounts, ProjectionSettings(until=2015 if observed.step == 5 else 2003)), build_life_table(
            accounts
        ).expectancy

    observed = random_system(7, concept, periods=1)
    for plain, changed in zip(results(observed), results(change(observed)), strict=True):
        xr.testing.assert_allclose(changed.compute().reindex_like(plain), plain, rtol=1e-9)


def test_one_step_by_hand():
    cells = {"sex": ["female", "male"], "age": [0, 5, 10]}
    rates = xr.Dataset(
        {
            "survivorship": cube([[[0.99]], [[0.9]], [[0.5]]], **cells, origin=["A"], destination=["A"]),
            "immigrants": cube([[0], [10], [0]], **cells, region=["A"]),
            "fertility_rate": cube([[[0], [0.1], [0]], [[0], [0.2], [0]]], **cells, region=["A"]),
        },
        attrs={"concept": "transition", "interval": 5, "age_at": "end"},
    )
    later = advance(cube([[100], [60], [40]], **cells, region=["A"]), rates)
    # Women aged 5 go from 60 to 0.9·100 + 10 = 100, so they live 5·80 years and have 40 girls and 80 boys.
    assert_allclose(later.sel(region="A"), [[39.6, 100, 50], [79.2, 100, 50]])


def test_unexplained_change_is_not_projected():
    accounts = reconcile(one_cohort([1000], [1100], [0], [[0]], concept="transition"))
    stock = accounts.population.sel(year=2000)
    assert_allclose(advance(stock, cohort_rates(accounts)).sel(age=5), 1000)


def test_projection_stops_at_its_last_whole_step(tiny):
    accounts = tiny.accounts()
    with collect_notices() as notices:
        assert project(accounts, ProjectionSettings(until=2027)).year.values.tolist() == [2015, 2020, 2025]
    assert "ends in 2025" in notices[0].text


def test_population_with_other_regions_is_refused(tiny):
    accounts = tiny.accounts()
    with pytest.raises(InputError, match='region lacks "South"'):
        advance(accounts.population.isel(year=0, region=[0]), cohort_rates(accounts))
