import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from systems import cube, random_system
from yugoslavia import counts, load_case, yugoslav_operator

from popledger.accounts import reconcile
from popledger.projection import GrowthOperator, operator_from_accounts
from popledger.projection._stable import (
    NoStablePopulationError,
    analytic_solution,
    control_path,
    factorizable_operator,
    growth_sensitivity,
    projection_sensitivity,
    stable_population,
    stable_tables,
    stationary_population,
)
from popledger.projection._stable._renewal import LifeCycle, renewal_root
from popledger.projection._stable._tables import control_table
from popledger.schemas import InputError, collect_notices
from popledger.schemas._stable_settings import COMPONENTS, STABLE_TABLES, StableSettings

METHODS = ["renewal", "eigenvalue"]
SHAPES = {
    "two sexes": {},
    "mothers second": {"sexes": ["male", "female"]},
    "one sex": {"sexes": ["total"]},
    "one region": {"size": 1},
    "many regions": {"size": 40, "sexes": ["female"]},
    "staying": {"staying": True},
    "fertile open group": {"ages": 3},
    "no ages": {"ages": 1},
}


@pytest.fixture(autouse=True)
def notices():
    with collect_notices() as given:
        yield given


def drawn(size=3, ages=7, sexes=("female", "male"), staying=False, fertility=1.0, immigrants=0.0):
    """An operator and a stock. The second to the fourth age groups bear children."""
    random, regions = np.random.default_rng(1), [f"R{index}" for index in range(size)]
    grid = {"sex": list(sexes), "age": (10 if staying else 5) * np.arange(ages)}

    def blocks(level):
        moves = random.uniform(0, 0.3 / size, (len(sexes), ages, size, size)) + np.eye(size)
        moves *= random.uniform(0.85, 1, (len(sexes), ages, size, 1)) / moves.sum(axis=3, keepdims=True)
        return cube(moves * np.reshape(level, (-1, 1, 1)), **grid, origin=regions, destination=regions)

    survival = np.append(np.ones(ages - 1), 0.4) / (1 + staying)
    population = cube(random.uniform(100, 1000, (len(sexes), ages, size)), **grid, region=regions)
    return GrowthOperator(
        step=5,
        survival=blocks(survival),
        staying=blocks(survival) if staying else None,
        fertility=blocks(fertility * np.isin(np.arange(ages), [1, 2, 3] if ages > 1 else [0]) * 0.45),
        immigrants=immigrants * population,
    ), population


def plain(matrix, step=1):
    regions = list("ABCD"[: len(matrix)])
    return GrowthOperator(step=step, survival=cube(matrix, origin=regions, destination=regions))


def leslie(survival, fertility, migration=((1,),)):
    """The same Leslie matrix in each region, times a migration matrix."""
    regions = list("ABCD"[: len(migration)])
    grid = {"age": 5 * np.arange(len(survival)), "origin": regions, "destination": regions}
    survival, fertility = (cube(np.multiply.outer(rates, migration), **grid) for rates in (survival, fertility))
    return GrowthOperator(step=5, survival=survival, fertility=fertility)


def ones(operator):
    return operator.immigrants + 1


def leading(matrix):
    roots, vectors = np.linalg.eig(matrix)
    vector = vectors[:, roots.real.argmax()].real
    return roots.real.max(), vector / vector.sum()


@pytest.mark.parametrize("method", METHODS)
def test_yugoslav_stable_population(shared, method):
    case = load_case(shared)
    stable = stable_population(yugoslav_operator(case), counts(case, "population"), method=method)
    assert_allclose(100 * stable.age_share.squeeze(), case["expected"]["stable_percent_within_region"], atol=5.3e-4)
    found = [stable.growth_factor, stable.intrinsic_rate, stable.region_share.sel(region="Slovenia")]
    expected = [case["derived_not_published"][key] for key in ("lambda_5yr", "r", "stable_share_Slovenia")]
    assert_allclose(found, expected, rtol=0, atol=5e-7)


@pytest.mark.parametrize("method", METHODS)
def test_rogers_stable_growth_of_the_united_states(shared, method):
    case = json.loads((shared / "reference" / "rogers_us_1958.json").read_text())
    growth = cube(case["growth"], origin=case["regions"], destination=case["regions"])
    stable = stable_population(GrowthOperator(step=1, survival=growth), method=method)
    assert_allclose(stable.intrinsic_rate, case["intrinsic_rate"], rtol=0, atol=5e-6)
    assert_allclose(stable.region_share[1:], case["stable_shares"][1:], rtol=0, atol=5e-5)
    # The printed matrix gives New England 0.035948, for Rogers's 0.0360. Its own rounding covers that: with that
    # column raised by a fifth of its last digit, every share has the printed digits.
    growth[:, 0] += 2e-7
    shares = stable_population(GrowthOperator(step=1, survival=growth), method=method).region_share
    assert_allclose(shares, case["stable_shares"], rtol=0, atol=5e-5)


def test_liaws_swedish_root_gives_his_rate_and_half_life():
    """Liaw 1981, section 4.1: 0.9833, −0.3% a year and 205 years. The root is itself rounded."""
    low, printed, high = (stable_population(plain([[root]], 5)) for root in (0.98325, 0.9833, 0.98335))
    assert round(100 * printed.annual_rate.item(), 1) == -0.3
    assert int(printed.half_life) == 205
    assert low.half_life < 205.5 < high.half_life


def test_two_age_groups_by_hand():
    """λ² = λ + 2 has the roots 2 and −1, with w = (2, 1)/3 and v = (1, 1)."""
    operator = leslie([1, 0], [1, 2])
    stable = stable_population(operator, cube([[30], [0]], age=[0, 5], region=["A"]))
    assert_allclose([stable.growth_factor, stable.intrinsic_rate], [2, np.log(2) / 5])
    assert_allclose(stable.share.squeeze(), [2 / 3, 1 / 3])
    assert_allclose(stable.reproductive_value.squeeze(), [1, 1])
    assert_allclose([stable.stable_equivalent, stable.dissimilarity, stable.age_dissimilarity], [30, 1 / 3, 1 / 3])
    assert np.isnan(stable.half_life)
    solution = analytic_solution(operator, cube([[30], [0]], age=[0, 5], region=["A"]), 1)
    assert solution.kind.values.tolist() == ["dominant", "cyclical"]
    assert_allclose([solution.real_part, solution.period, solution.amplitude], [[2, -1], [np.nan, 10], [30, 20]])
    assert_allclose(solution.cyclical.squeeze(), [[10, -10], [-10, 10]])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", SHAPES)
def test_dominant_quantities_are_those_of_the_dense_matrix_without_forming_it(shape, method, monkeypatch):
    operator, population = drawn(**SHAPES[shape])
    (root, share), (_, value) = leading(operator.matrix().T), leading(operator.matrix())
    late = population.values.ravel() @ np.linalg.matrix_power(operator.matrix() / root, 2048)
    monkeypatch.delattr(GrowthOperator, "matrix")
    stable = stable_population(operator, population, method=method)
    assert_allclose(stable.growth_factor, root, rtol=1e-12)
    assert_allclose(stable.share.values.ravel(), share, rtol=1e-8)
    assert_allclose((stable.reproductive_value / stable.reproductive_value.sum()).values.ravel(), value, atol=1e-11)
    assert_allclose([stable.stable_equivalent, (1 + stable.momentum) * population.sum()], late.sum(), rtol=1e-9)


@pytest.mark.parametrize("concept", ["movement", "transition"])
def test_operator_of_accounts_is_analysed_without_its_immigrants(concept, notices):
    operator = operator_from_accounts(reconcile(random_system(3, concept, periods=1)))
    assert_allclose(stable_population(operator).growth_factor, leading(operator.matrix())[0], rtol=1e-12)
    assert any("leaves out immigrants" in notice.text for notice in notices)


@pytest.mark.parametrize("fertility", [1e-4, 1e3])
def test_root_is_found_far_from_replacement(fertility):
    operator = drawn(fertility=fertility, staying=True)[0]
    operator = replace(operator, staying=operator.staying.where(operator.staying.age < 20, 0))
    operator = replace(operator, survival=operator.survival.where(operator.survival.age < 60, 0))
    operator = replace(operator, staying=operator.staying.where(operator.staying.sex == "female", 0))
    assert_allclose(stable_population(operator).growth_factor, leading(operator.matrix())[0], rtol=1e-11)


def test_renewal_kernel_takes_sparse_blocks():
    operator = drawn(size=40, ages=3, sexes=["total"])[0]
    dense = LifeCycle.of(operator, 0)
    within, births = ({age: sparse.csr_array(one) for age, one in by.items()} for by in (dense.within, dense.births))
    cycle = LifeCycle(40, list(map(sparse.csr_array, dense.onward)), within, births)
    assert_allclose(renewal_root(cycle, np.arange(40)), leading(operator.matrix())[0], rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("matrix", "root", "share", "value"),
    [([[0.5, 0.25], [0, 1]], 1, [0, 1], [0.5, 1]), ([[1, 0.5], [0, 0.5]], 1, [0.5, 0.5], [2, 0])],
)
def test_region_that_only_sends_either_empties_or_sets_the_pace(matrix, root, share, value, method, notices):
    stable = stable_population(plain(matrix), method=method)
    assert_allclose(stable.growth_factor, root)
    assert_allclose([stable.region_share, stable.reproductive_value.squeeze()], [share, value])
    assert any("one way only" in notice.text for notice in notices)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("operator", "reason"),
    [
        (leslie([0.9, 0.9, 0.5], [0, 0, 0]), "fertility is zero"),
        (leslie([0, 0.9, 0.5], [0, 1, 1]), "no line of descent lasts"),
        (leslie([0.9, 0.9, 0], [0, 1, 1], np.eye(2)), r'2 groups of regions, \("A"\), \("B"\)'),
        (plain([[1.1, 1e-17], [1e-17, 0.9]]), "2 groups of regions"),
        (plain([[0.5, 0.2, 0.2], [0, 1, 0], [0, 0, 1.1]]), r'\("B"\), \("C"\)'),
        (plain([[1, 0.1], [0, 1]]), "equally fast"),
        (plain([[0, 1], [1, 0]]), "multiple of 2 steps"),
        (leslie([0.9, 0.9, 0.9, 0.3], [0, 0, 2, 0]), "multiple of 3 steps"),
        (leslie([0.9, 0.9, 0.9, 0.95], [0, 0.1, 0.1, 0]), "total, age 15"),
        (GrowthOperator(step=1, survival=cube(1, sex=["female", "male"], origin=["A"], destination=["A"])), r"\(male"),
    ],
)
def test_no_unique_stable_population_is_refused_with_the_reason(operator, reason, method):
    with pytest.raises(NoStablePopulationError, match=reason):
        stable_population(operator, method=method)


@pytest.mark.parametrize("shape", SHAPES)
def test_constant_immigration_leads_to_the_stationary_population(shape):
    operator, _ = drawn(**SHAPES[shape], fertility=0.2, immigrants=0.01)
    matrix = operator.matrix()
    expected = operator.immigrants.values.ravel() @ np.linalg.inv(np.eye(len(matrix)) - matrix)
    assert_allclose(stationary_population(operator).values.ravel(), expected, rtol=1e-8)


def test_stationary_population_needs_decline_but_no_births():
    operator = leslie([0.5, 0.5], [0, 0])
    arriving = cube([[8], [1]], age=[0, 5], region=["A"])
    assert_allclose(stationary_population(replace(operator, immigrants=arriving)).squeeze(), [8, 10])
    with pytest.raises(InputError, match="net emigration empties"):
        stationary_population(replace(operator, immigrants=-arriving))
    for lasting in (leslie([1, 0], [1, 2]), plain([[0.7, 0.3], [0.1, 0.9]]), plain([[0.5, 0], [0, 1.1]])):
        with pytest.raises(InputError, match="does not decline"):
            stationary_population(replace(lasting, immigrants=ones(lasting)))


@pytest.mark.parametrize("shape", SHAPES)
def test_analytic_solution_is_the_projection_once_the_residual_has_died_out(shape):
    operator, population = drawn(**SHAPES[shape], immigrants=0.01)
    solution, projected = analytic_solution(operator, population, 80, year=2000), operator.project(population, 80)
    assert_allclose(sum(solution[name] for name in COMPONENTS), projected, rtol=1e-9)
    analytic = solution.dominant + solution.spatial + solution.cyclical + solution.immigrants
    assert_allclose(analytic[-1], projected[-1], rtol=1e-9)
    mothers = "female" if "female" in solution.sex else "total"
    assert_allclose(solution.residual.sel(sex=mothers).isel(year=0, age=slice(4)), 0, atol=1e-7)


def test_yugoslav_residual_is_gone_when_the_old_of_the_start_are(shared):
    """Liaw: it is zero from step w − f, which here is 18 − 11."""
    case = load_case(shared)
    solution = analytic_solution(yugoslav_operator(case), counts(case, "population"), 10)
    left = abs(solution.residual).max(("sex", "age", "region"))
    assert left[6] > 100
    assert left[7:].max() < 1e-5
    assert solution.kind.values[:3].tolist() == ["dominant", "spatial", "cyclical"]
    assert_allclose(solution.modulus[1], case["derived_not_published"]["second_modulus"], rtol=0, atol=5e-7)
    assert 25 < solution.period[2] < 30


def test_repeated_and_circling_spatial_roots_are_expanded():
    """Even migration has one root twice, and migration round a ring has a complex pair."""
    for migration in (0.7 * np.eye(3) + 0.1, 0.9 * np.eye(3) + 0.1 * np.roll(np.eye(3), 1, axis=1)):
        operator = leslie([1, 1, 0], [0, 0.6, 0.5], migration)
        population = ones(operator) * [1, 5, 20]
        solution = analytic_solution(operator, population, 6)
        assert_allclose(solution.residual, 0, atol=1e-10)
        assert (solution.kind == "spatial").any()
        assert_allclose(solution.spatial.sum("region"), 0, atol=1e-10)


def test_root_without_its_eigenvectors_is_summed_and_not_listed(notices):
    operator = plain([[0.5, 0.2, 0], [0, 0.5, 0.2], [0, 0, 1]])
    solution = analytic_solution(operator, ones(operator), 60)
    assert solution.kind.values.tolist() == ["dominant"]
    steps = np.arange(61)
    assert_allclose(solution.spatial.sel(region="B").squeeze(), (1 + 0.4 * steps) * 0.5**steps, atol=1e-12)
    assert any("2 roots, of modulus 0.5" in notice.text for notice in notices)


def test_fertility_that_tails_off_gives_no_huge_components():
    ages = np.arange(50)
    operator = leslie(0.99 * (ages < 49), 0.12 * np.exp(-(((ages - 25) / 4) ** 2)) + 1e-13, [[0.9, 0.1], [0.2, 0.8]])
    population = ones(operator) * np.random.default_rng(0).uniform(1, 2, (50, 2))
    solution = analytic_solution(operator, population, 100)
    assert abs(solution[list(COMPONENTS)].to_dataarray()).max() < population.sum()
    assert_allclose(solution.residual[-1], 0, atol=1e-8)


def test_factorizable_roots_are_products_of_leslie_and_migration_roots():
    """Liaw's equation 3.7, with the Leslie roots 2 and −1 and the migration roots 1 and 0.6."""
    operator = leslie([1, 0], [1, 2], [[0.7, 0.3], [0.1, 0.9]])
    population = ones(operator) * [3, 8]
    assert_allclose(factorizable_operator(operator, population).matrix(), operator.matrix())
    assert_allclose(analytic_solution(operator, population, 0).real_part, [2, 1.2, -1, -0.6])


@pytest.mark.parametrize("shape", ["two sexes", "mothers second", "staying"])
def test_factorizable_model_keeps_national_totals_and_gives_regions_one_age_profile(shape):
    operator, population = drawn(**SHAPES[shape])
    simpler = factorizable_operator(operator, population)
    assert_allclose(simpler.apply(population).sum("region"), operator.apply(population).sum("region"))
    assert_allclose(stable_population(simpler).age_share.std("region"), 0, atol=1e-12)


@pytest.mark.parametrize("shape", ["mothers second", "staying", "fertile open group", "no ages"])
def test_sensitivities_match_finite_differences(shape):
    operator, population = drawn(**SHAPES[shape], immigrants=0.01)
    weights, random = cube([1, 0, 2], region=["R2", "R1", "R0"]), np.random.default_rng(2)
    outcomes = [
        (lambda one: leading(one.matrix())[0], lambda **options: growth_sensitivity(operator, **options)),
        (
            lambda one: (one.project(population, 6)[-1] * weights).sum().item(),
            lambda **options: projection_sensitivity(operator, population, 6, weights=weights, **options),
        ),
    ]
    for outcome, derive in outcomes:
        sensitivity, elasticity = derive(), derive(elasticity=True)
        for name in sensitivity:
            block = getattr(operator, name)
            change = 1e-5 * random.uniform(0, 1, block.shape)
            up, down = (outcome(replace(operator, **{name: block * (1 + sign * change)})) for sign in (1, -1))
            assert_allclose((sensitivity[name] * block * change).sum(), (up - down) / 2, rtol=1e-6)
            assert_allclose((elasticity[name] * change).sum(), np.log(up / down) / 2, rtol=1e-6)
    assert_allclose(growth_sensitivity(operator, elasticity=True).to_dataarray().sum(), 1)


def test_constant_control_is_keyfitzs_equation_21():
    operator, population = drawn()
    target = 1.1 * operator.project(population, 4, year=2000).isel(year=-1)
    path = control_path(operator, population, target, year=2000)
    growth, unit = operator.matrix(), np.eye(population.size)
    power = np.linalg.matrix_power(growth, 4)
    gap = target.values.ravel() - population.values.ravel() @ power
    assert_allclose(path.level[-1].values.ravel(), gap @ (unit - growth) @ np.linalg.inv(unit - power))
    assert_allclose(path.population[-1], target)


def test_migrants_with_a_profile_meet_regional_targets_and_leave_others_free():
    operator, population = drawn(immigrants=0.01)
    target = cube([[8000, 7000, np.nan], [8000, 6000, 9000]], year=[2015, 2005], region=["R2", "R1", "R0"])
    target.loc[2005, "R1"] = population.sel(region="R1").sum() - 300
    profile = cube([1, 2, 4, 2, 1, 0, 0], age=population.age.values)
    path = control_path(operator, population, target, year=2000, effects=profile)
    reached = path.population.sum(("sex", "age")).sel(year=target.year, region=target.region)
    assert_allclose(reached.where(target.notnull()), target)
    assert_allclose(path.level.sel(year=[2010, 2015], region="R0"), 0)
    assert_allclose(path.added, (path.level * profile / 20).broadcast_like(path.added).transpose(*path.added.dims))
    for step in range(3):
        assert_allclose(operator.apply(path.population[step]) + path.added[step + 1], path.population[step + 1])


def test_control_in_other_units_steers_a_chain_that_has_the_root_1(notices):
    """Each grant moves two people from B to A. Two steps of z grants add 2z·(1 + 0.6) to A."""
    operator, start = plain([[0.7, 0.3], [0.1, 0.9]]), cube([100, 300], region=["A", "B"])
    grants = cube([[2, -2]], control=["grants"], region=["A", "B"])
    path = control_path(operator, start, cube([[68, 332]], year=[2], region=["A", "B"]), effects=grants)
    assert_allclose(path.level.squeeze(), [0, -10, -10])
    assert "negative control" in notices[0].text
    with pytest.raises(InputError, match="cannot reach the target of 2"):
        control_path(operator, start, cube([[132, 300]], year=[2], region=["A", "B"]), effects=grants)


def total(count, year=5):
    return cube([count], year=[year])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda one, stock: control_path(one, stock, total(100), effects=1.0 * (stock.age == 5)), "negative pop"),
        (lambda one, stock: control_path(one, stock, total(100)), "give the migrants' profile"),
        (lambda one, stock: control_path(one, stock, total(100, 7), effects=stock), "5-year steps after 0"),
        (lambda one, stock: control_path(one, stock, total(np.nan), effects=stock), "no number"),
        (lambda one, stock: control_path(one, stock, stock), "lacks the dimension year"),
        (lambda one, stock: stable_population(one, 0 * stock), "nobody"),
        (lambda one, stock: stable_population(one, stock[..., :2]), 'lacks "R2"'),
        (lambda one, stock: stable_population(one, method="power"), "method cannot be"),
        (lambda one, stock: stable_population(one.survival), "expected a GrowthOperator"),
        (lambda one, stock: analytic_solution(one, stock, 1.5), "whole number"),
    ],
)
def test_bad_requests_are_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(*drawn())


def tables_of(**settings):
    system, settings = (*drawn(fertility=0.7, immigrants=0.01), 2000), StableSettings.model_validate(settings)
    return stable_tables(*system, settings) | (
        {"control": control_table(*system, settings.control)} if settings.control else {}
    )


def test_study_writes_every_table_that_it_asks_for():
    assert set(tables_of()) == {"stable", "stable_summary", "stable_ages", "stationary"}
    control = {"targets": [{"year": 2010, "region": "R1", "count": 9000}], "profile": {"5": 3, "10": 1}}
    tables = tables_of(components_until=2020, sensitivity=True, factorizable=True, control=control)
    operator, population = drawn(fertility=0.7, immigrants=0.01)
    assert set(tables) == set(STABLE_TABLES)
    assert {dtype.name for table in tables.values() for dtype in table.dtypes} == {"category", "int64", "float64"}
    assert list(tables["stable"]) == ["region", "share", "intrinsic_rate"]
    assert_allclose(tables["stable"].intrinsic_rate, np.log(leading(operator.matrix())[0]) / 5)
    assert_allclose([tables["stable"].share.sum(), tables["stable_sensitivity"].elasticity.sum()], 1)
    projected = operator.project(population, 4).transpose("year", "region", ...)
    assert_allclose(tables["stable_components"][list(COMPONENTS)].sum(axis=1), projected.values.ravel())
    steered = tables["control"].query("year == 2010 and region == 'R1'").groupby("age")[["added", "count"]].sum()
    assert_allclose([steered["count"].sum(), steered.added[5] / steered.added[10]], [9000, 3])


@pytest.mark.parametrize("profile", ["migrants", "immigrants", "population"])
@pytest.mark.parametrize("cell", [{}, {"region": "R0", "sex": "male", "age": 10}])
def test_study_target_may_be_the_nation_or_a_cell(profile, cell):
    table = tables_of(control={"targets": [{"year": 2010, "count": 30_000, **cell}], "profile": profile})["control"]
    chosen = table[(table[["year", *cell]] == [2010, *cell.values()]).all(axis=1)]
    assert_allclose(chosen["count"].sum(), 30_000)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"components_until": 2012}, "stable.components_until"),
        ({"control": {"targets": [{"year": 2005, "count": 1, "region": "r1"}]}}, 'Did you mean "R1"'),
        ({"control": {"targets": [{"year": 2005, "count": 1}], "profile": {"7": 1}}}, 'profile: age "7"'),
        ({"control": {"targets": [{"year": 2005, "count": 1}], "profile": {"5": 0}}}, "weight above 0"),
        ({"control": {"targets": [{"year": 2005, "count": 1}] * 2}}, "same people"),
        ({"control": {"targets": [{"year": 2005, "count": 1}, {"year": 2010, "count": 1, "age": 5}]}}, "same of"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        tables_of(**settings)


def test_boys_may_be_born_to_older_mothers_than_girls():
    cells = {"sex": ["female", "male"], "age": [0, 5, 10], "origin": ["A"], "destination": ["A"]}
    fertility = cube(np.reshape([1, 1, 0, 1, 1, 1], (2, 3, 1, 1)), **cells)
    operator = GrowthOperator(step=5, survival=cube(0.5, **cells), fertility=fertility)
    assert stable_population(operator).growth_factor == pytest.approx((1 + 3**0.5) / 2)
