import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import cube, random_system, table_of
from yugoslavia import REGIONS, counts, load_case, yugoslav_operator

from popledger import projection
from popledger.accounts import reconcile
from popledger.lifetables import single_region_tables
from popledger.projection import GrowthOperator
from popledger.schemas import InputError, ProjectionSettings

ENDS = {"origin": ["A", "B"], "destination": ["A", "B"]}
CENSUS = cube([[90, 10], [40, 160]], {"concept": "transition", "interval": 5}, **ENDS)


def test_rogers_operator_gives_the_yugoslav_projection(shared):
    case = load_case(shared)
    operator = yugoslav_operator(case)
    projected = operator.project(counts(case, "population"), 8, year=1961)
    for region in REGIONS:
        fertility = operator.fertility.sel(origin=region).squeeze()[:-1]
        assert_allclose(fertility, case["expected"][f"B_from_{region}"], rtol=0, atol=5e-7)
        assert_allclose(projected.sel(region=region).T, case["expected"][f"projection_{region}"], rtol=0, atol=0.5)


def test_operator_without_ages_gives_rogers_projection_of_the_united_states(shared):
    case = json.loads((shared / "reference" / "rogers_us_1958.json").read_text())
    operator = GrowthOperator(
        step=1, survival=cube(case["growth"], origin=case["regions"], destination=case["regions"])
    )
    projected = operator.project(cube(case["population_1958"], region=case["regions"]), 50, year=1958)
    for year in (1959, 2008):
        assert_allclose(projected.sel(year=year), case[f"population_{year}"], rtol=5e-5)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["movement", "transition"]))
def test_operator_its_dense_matrix_and_the_projection_of_accounts_agree(seed, concept):
    accounts = reconcile(random_system(seed, concept, periods=1))
    operator, last = projection.operator_from_accounts(accounts), accounts.population.isel(year=-1)
    direct = projection.project(accounts, ProjectionSettings(until=int(last.year) + 3 * accounts.step))
    assert_allclose(operator.project(last, 3), direct.isel(scenario=0), rtol=1e-9)
    dense = last.values.ravel() @ operator.matrix() + operator.immigrants.values.ravel()
    assert_allclose(dense, direct.isel(scenario=0, year=1).values.ravel(), rtol=1e-9)


def test_constant_immigration_sums_the_powers_of_the_operator():
    """Li's equation 15, for immigrants who are counted at the end of each step."""
    growth = np.array([[0.8, 0.1], [0.2, 0.9]])
    operator = GrowthOperator(step=5, survival=cube(growth, **ENDS), immigrants=cube([3, 1], region=["B", "A"]))
    expected = [10, 20] @ growth @ growth + [1, 3] @ (np.eye(2) + growth)
    assert_allclose(operator.project(cube([10, 20], region=["A", "B"]), 2).sel(year=10), expected)


def leslie():
    deaths = cube([[0.01, 0.02], [0.02, 0.02], [0.04, 0.04], [0.1, 0.2]], age=[0, 5, 10, 15], region=["A", "B"])
    single = single_region_tables(deaths, method="linear")
    return single, projection.leslie_operator(single, deaths.copy(data=[[0, 0], [0.2, 0.1], [0.1, 0.3], [0, 0]]))


def test_leslie_matrix_is_that_of_keyfitz():
    single, operator = leslie()
    years = single.person_years.sel(region="A").values
    blocks = {"sex": "total", "origin": "A", "destination": "A"}
    assert_allclose(operator.survival.sel(blocks), [*(years[1:3] / years[:2]), *[years[3] / years[2:].sum()] * 2])
    assert_allclose(operator.fertility.sel(blocks)[1], years[0] / 2 * (0.2 + years[2] / years[1] * 0.1))
    apart = table_of(single.death_rate.values, method="linear")
    pooled = projection.operator_from_life_table(apart, 0 * single.death_rate, open_group="pooled")
    assert_allclose(pooled.survival, operator.survival, atol=1e-12)


def test_additive_model_spares_migrants_and_the_multiplicative_does_not():
    _, operator = leslie()
    own, born = (
        cube.sel(sex="total", age=5, origin="A", destination="A").item()
        for cube in (operator.survival, operator.fertility)
    )
    row = {"sex": "total", "age": 5, "origin": "A"}
    additive, multiplicative = (
        model(operator, CENSUS) for model in (projection.additive_operator, projection.multiplicative_operator)
    )
    assert_allclose(additive.survival.sel(row), [own - 0.1, 0.1])
    assert_allclose(additive.fertility.sel(row), [born, 0])
    assert_allclose(multiplicative.survival.sel(row), [0.9 * own, 0.1 * own])
    assert_allclose(multiplicative.fertility.sel(row), [0.9 * born, 0.1 * born])


def test_markov_chain_keeps_the_total_and_reaches_its_equilibrium():
    projected = projection.markov_operator(CENSUS).project(cube([0, 300], region=["A", "B"]), 80)
    assert_allclose(projected.sum("region"), 300)
    assert_allclose(projected.isel(year=-1), [200, 100])


def test_components_of_change_match_a_hand_calculation():
    rates = (cube(values, region=["A", "B"]) for values in ([0.5, 0.5], [0.25, 0.25]))
    operator = projection.components_operator(*rates, cube([[9, 0.25], [0.5, 9]], **ENDS))
    assert_allclose(operator.matrix(), [[1, 0.25], [0.5, 0.75]])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: projection.markov_operator(CENSUS.assign_attrs(concept="movement")), "cannot be mixed"),
        (lambda: projection.markov_operator(CENSUS.copy(data=1 - np.eye(2))), "no stayers"),
        (lambda: projection.additive_operator(leslie()[1], CENSUS.assign_attrs(interval=1)), "Convert them"),
        (lambda: projection.additive_operator(leslie()[1], CENSUS.copy(data=[[1, 9], [9, 1]])), "more migrants"),
        (lambda: leslie()[1].apply(cube(1, region=["A", "B"])), "lacks the dimension age"),
        (lambda: GrowthOperator(step=1, survival=cube(0.5, age=[0, 5], **ENDS)), "not 1 years apart"),
        (
            lambda: GrowthOperator(step=1, survival=cube(0.1, **ENDS), immigrants=cube(-5, region=["A", "B"])).apply(
                cube(1, region=["A", "B"])
            ),
            "negative",
        ),
    ],
)
def test_what_no_model_allows_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
