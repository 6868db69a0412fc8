import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from systems import MOVES, cube, random_system, table_of

from popledger.accounts import reconcile
from popledger.lifetables import build_life_table, life_table_from_rates
from popledger.lifetables._intervals import transition_interval
from popledger.schemas import InputError, collect_notices


def test_linear_table_matches_the_yugoslav_case(shared):
    case = json.loads((shared / "reference" / "yugoslavia_1961_two_region.json").read_text())
    given, printed = {name: np.array(rows) for name, rows in case["inputs"].items()}, case["expected"]
    leaving = given["outmigrants_to_other_region"] / given["population"]
    table = table_of(given["deaths"] / given["population"], leaving[:, :, None] * (1 - np.eye(2)), method="linear")
    # Each tolerance is half a unit of the last printed digit.
    for origin, name, years in (("A", "Slovenia", 5e-5), ("B", "Rest", 5e-4)):
        rows = table.sel(origin=origin)
        probabilities = np.column_stack([1 - rows.probability.sum("destination"), rows.probability])
        assert_allclose(probabilities, printed[f"P_from_{name}"], rtol=0, atol=5e-5)
        assert_allclose(100_000 * rows.survivors, printed[f"l_born_{name}"], rtol=0, atol=0.5)
        assert_allclose(rows.person_years, printed[f"L_born_{name}"], rtol=0, atol=years)
        assert_allclose(rows.survivorship[:-1], printed[f"S_from_{name}"], rtol=0, atol=5e-5)
    assert_allclose(table.expectancy.sel(age=0).sum("destination"), [72.47807, 66.24549], atol=1e-5)


def test_constant_rate_gives_its_reciprocal_at_every_age():
    table = table_of([[0.2]] * 4, ages=[0, 1, 5, 10], infant_share=None)
    assert_allclose(table.expectancy, 5)
    assert_allclose(table.survivors.squeeze(), np.exp(-0.2 * np.array([0, 1, 5, 10])))


def test_infants_die_early_and_the_table_keeps_the_observed_rate():
    first = table_of([[0.03], [0.1]]).isel(age=0).squeeze()
    dying, years = 1 - first.probability, first.years_lived
    assert_allclose(dying / years, 0.03)
    assert_allclose((years - 5 * first.probability) / dying, 0.85 * 0.12 + 0.15 * 2.6)


def test_high_death_rates_keep_probabilities_in_range():
    assert_allclose(table_of([[0.01], [0.6], [0.7]]).probability.sel(age=5), np.exp(-3))
    assert 0 <= table_of([[9.0], [0.7]]).probability.sel(age=0) < 1e-15
    with pytest.raises(InputError, match=r"negative probabilities at \(age 5"):
        table_of([[0.01], [0.6], [0.7]], method="linear")


def test_interval_without_deaths_has_a_singular_rate_matrix_and_still_works():
    table = table_of([[0, 0], [0.1, 0.1]], [[0, 0.1], [0.1, 0]])
    stay = (1 + np.exp(-1)) / 2
    assert_allclose(table.probability.sel(age=0), [[stay, 1 - stay], [1 - stay, stay]])
    assert_allclose(table.expectancy.sel(age=0).sum("destination"), 15)


@given(st.integers(0, 10**6), st.sampled_from(["exponential", "linear", "cubic"]))
def test_equal_mortality_gives_the_ordinary_table_whatever_the_migration(seed, method):
    random = np.random.default_rng(seed)
    deaths = random.uniform(0.001, 0.1, (5, 1))
    several = table_of(np.tile(deaths, 3), random.uniform(0, 0.08, (5, 3, 3)), method=method)
    alone = table_of(deaths, method=method).expectancy.values[:, 0]
    assert_allclose(several.expectancy.sum("destination"), np.tile(alone, 3))


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(["movement", "transition"]))
def test_table_from_sparse_accounts_is_in_range(seed, concept):
    observed = random_system(seed, concept, sparse=True, periods=1)
    observed.population[{"age": -1, "region": 0}] += 5
    observed.population[{"year": 0, "age": -1, "region": 0}] += 50
    table = build_life_table(reconcile(observed))
    assert table.probability.min() >= 0 and table.probability.sum("destination").max() <= 1 + 1e-12
    assert np.isfinite(table.expectancy).all() and table.expectancy.sum("destination").min() > 0


def test_transition_interval_matches_its_integral():
    deaths, conditional = np.array([0.0, 0.08]), np.array([[0.7, 0.3], [0.1, 0.9]])
    probability, years = transition_interval(deaths, conditional, 5)
    assert_allclose(probability, conditional * np.exp(-5 * np.array([[0, 0.04], [0.04, 0.08]])))
    assert_allclose(years[0], [5 * 0.85, quad(lambda t: 0.3 * t / 5 * np.exp(-0.04 * t), 0, 5)[0]])


def test_transition_table_squares_the_newborn_matrix_and_interpolates(tiny):
    tiny.write("population", tiny.table("population").query("year == 2010"))
    table = build_life_table(tiny.accounts()).probability.sel(sex="male", age=0, origin="South")
    moving = 50 / 950
    assert_allclose(
        table.sel(destination="Northeast") / table.sum(), (2 * moving * (1 - moving) + moving) / 2, rtol=1e-6
    )


def test_open_group_that_nobody_leaves_is_refused():
    with pytest.raises(InputError, match=r'region "B".*life has no end'):
        table_of([[0.1, 0]], [[0, 0.1], [0, 0]])
    assert_allclose(table_of([[0.1, 0]], [[0, 0], [0.5, 0]]).expectancy.sum("destination"), [[10, 12]])


def test_transitions_and_cohort_rates_are_refused():
    deaths = cube(0.1, age=[0], region=["A"])
    moves = cube(0, MOVES, age=[0], origin=["A"], destination=["A"])
    with pytest.raises(InputError, match="cannot be mixed"):
        life_table_from_rates(deaths, moves.assign_attrs(concept="transition"))
    with pytest.raises(InputError, match="by cohort"):
        life_table_from_rates(deaths.assign_attrs(age_at="end"), moves)


def test_low_open_age_and_implausible_life_expectancy_are_warnings(tiny):
    tiny.write("population", tiny.table("population").query("year == 2010"))
    tiny.edit("deaths.csv", ",10,200", ",10,0.04", -1)
    accounts = tiny.accounts()
    with collect_notices() as notices:
        build_life_table(accounts)
    assert [notice.level for notice in notices] == ["warning", "warning"]
    assert "starts at 10" in notices[0].text and "not between 20 and 95" in notices[1].text
