"""Each way to a table's probabilities and person-years, against hand calculations and exact solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import MOVES, cube, random_system, table_of

from popledger.accounts import reconcile
from popledger.lifetables import build_life_table, life_table_from_probabilities, life_table_from_survivorship
from popledger.schemas import InputError, collect_notices

RATE_METHODS = ["exponential", "linear", "cubic", "option-1", "approach-a"]
COHORTS = {"concept": "transition", "age_at": "end"}
ENDS = {"origin": ["A", "B"], "destination": ["A", "B"]}


def test_option_1_and_approach_a_match_hand_calculations():
    deaths, moves = [[0.02, 0.04], [0.2, 0.2]], [[0, 0.06], [0, 0]]
    one, dying = (table_of(deaths, moves, method=name).probability.sel(age=0) for name in ("option-1", "approach-a"))
    assert_allclose(one, [[1 - 0.4 / 1.2, 0.3 / 1.2], [0, 1 - 0.2 / 1.1]])
    assert_allclose(dying, [[1 - 0.4 / 1.2, 0.3 / 1.2 * (1 - 0.1 / 1.05)], [0, 1 - 0.2 / 1.1]])


def smooth_system(ages):
    """Rates that vary smoothly from age 40 to 100, as a cohort born into each state in equal numbers shows them."""

    def rates(age):
        deaths = np.array([1.0, 1.5]) * 2e-3 * np.exp(0.09 * (age - 40))
        moves = np.array([[0, 0.05 * np.exp(-0.05 * (age - 40))], [0.01 + 0.0003 * (age - 40), 0]])
        return deaths, moves

    def change(age, state):
        alive, (deaths, moves) = state[:2], rates(age)
        flows = alive[:, None] * moves
        return [*(flows.sum(0) - flows.sum(1) - alive * deaths), *alive, *(alive * deaths), *flows.ravel()]

    path = solve_ivp(change, (40, 100), [1, 1, *[0] * 8], t_eval=ages, rtol=1e-11, atol=1e-14).y.T
    years, deaths, moves = np.split(np.diff(path[:, 2:], axis=0), [2, 4], axis=1)
    closed = deaths / years, moves.reshape(-1, 2, 2) / years[..., None]
    return [np.concatenate([rate, rate[-1:]]) for rate in closed], path[:, :2], years


@pytest.mark.parametrize("ages", [list(range(40, 101, 5)), [40, 42, 45, 50, 55, 60, 70, 75, 80, 85, 90, 92, 95, 100]])
def test_substeps_and_the_cubic_come_closer_to_the_true_curve(ages):
    rates, survivors, _ = smooth_system(ages)

    def miss(**options):
        return abs(table_of(*rates, ages=ages, **options).survivors.sum("origin") - survivors).max()

    assert miss(substeps=20) < miss() / 5
    assert miss(method="linear", substeps=20) < miss() / 5
    assert miss(method="cubic") < miss() / 2


@pytest.mark.parametrize("options", [{"method": "cubic"}, {"method": "linear"}, {}, {"substeps": 4}])
def test_table_has_the_observed_death_rates(options):
    ages = list(range(40, 101, 5))
    (deaths, moves), _, _ = smooth_system(ages)
    table = table_of(deaths[:8], moves[:8], ages=ages[:8], **options).sum("origin")
    years = table.person_years.values
    flows = years[..., None] * moves[:8]
    change = flows.sum(axis=1) - flows.sum(axis=2) - years * deaths[:8]
    assert_allclose(np.diff(table.survivors, axis=0, append=0), change, atol=1e-8)


@pytest.mark.parametrize("options", [{"method": "cubic"}, {"method": "linear", "person_years": "cubic"}])
def test_cubic_person_years_are_keyfitz_equation_9(options):
    ages = list(range(40, 101, 5))
    (deaths, moves), _, _ = smooth_system(ages)
    table = table_of(deaths[:10], moves[:10], ages=ages[:10], **options)
    alive = table.survivors.values
    assert_allclose(table.person_years[1:6], 65 / 24 * (alive[1:6] + alive[2:7]) - 5 / 24 * (alive[:5] + alive[3:8]))


def test_cubic_gives_way_where_it_would_live_negative_years():
    moves = np.zeros((6, 2, 2))
    moves[3:, 0, 1] = 0.2
    with collect_notices() as notices:
        table = table_of([[0.01, 0.01]] * 6, moves, method="cubic")
    assert '(age 10, origin "A")' in notices[0].text
    assert table.person_years.sel(age=10, origin="A", destination="B") == 0


@given(st.integers(0, 10**6), st.sampled_from(["linear", "exponential"]))
def test_given_probabilities_return_the_table_and_the_rates_that_made_them(seed, curve):
    random = np.random.default_rng(seed)
    rates = random.uniform(0.001, 0.05, (4, 3)), random.uniform(0, 0.05, (4, 3, 3))
    table = table_of(*rates, ages=[0, 1, 5, 15], method=curve, infant_share=None)
    again = life_table_from_probabilities(table.probability, table.expectancy.isel(age=-1), person_years=curve)
    for name in table:
        assert_allclose(again[name], table[name], atol=1e-10)


def test_last_probabilities_repeat_without_an_open_group():
    surviving = cube([[[0.9]], [[0.5]]], age=[0, 10], origin=["A"], destination=["A"])
    with collect_notices() as notices:
        table = life_table_from_probabilities(surviving)
    assert_allclose(table.expectancy.squeeze(), [9.5 + 0.9 * 15, 15])
    assert "repeat" in notices[0].text


@pytest.mark.parametrize(
    ("values", "closing", "message"),
    [
        ([[0.7, 0.4], [0.1, 0.8]], 10, "sums to over 1"),
        ([[0.7, 0.2], [0.1, 0.8]], 5, "nobody outlives it"),
        ([[0.7, 0.3], [0.2, 0.8]], None, "life has no end"),
        (0, None, "does not say how long"),
    ],
)
def test_impossible_probabilities_are_refused(values, closing, message):
    with pytest.raises(InputError, match=message):
        life_table_from_probabilities(cube(values, age=[0, 5], **ENDS), closing and cube(3, age=[closing], **ENDS))


def survivorship_of(table):
    """The proportions that a census would find in the table's stationary population."""
    years = table.person_years.values
    later = [*years[1:-1], years[-1]]
    earlier = [*years[:-2], years[-2] + years[-1]]
    return cube([years[0] / 5, *np.linalg.solve(earlier, later)], COHORTS, age=table.age.values, **ENDS)


def gentle_table(**options):
    age = np.arange(0, 90, 5)
    deaths = (5e-4 + 5e-5 * np.exp(0.09 * age))[:, None] * [1, 1.2]
    return table_of(deaths, (0.004 + 0.01 * np.exp(-(((age - 25) / 12) ** 2)))[:, None, None], **options)


def test_option_2_inverts_the_linear_table():
    table = gentle_table(method="linear")
    found = life_table_from_survivorship(survivorship_of(table), method="option-2")
    assert_allclose(found.probability, table.probability, atol=1e-9)
    assert_allclose(found.expectancy, table.expectancy, atol=1e-8)
    assert not found.out_of_range.any()


def test_option_2_flags_what_leaves_the_range():
    shares = cube(
        [[[0.99]], [[0.999]], [[0.99]], [[0.5]]], COHORTS, age=[0, 5, 10, 15], origin=["A"], destination=["A"]
    )
    with collect_notices() as notices:
        table = life_table_from_survivorship(shares, method="option-2")
    assert_allclose(table.probability.squeeze()[:2], [0.98, 1.98 / 0.98 * 0.999 - 1])
    assert table.out_of_range.squeeze().values.tolist() == [False, True, False, False]
    assert notices[0].level == "warning" and "age 5" in notices[0].text


@pytest.mark.parametrize("with_rates", [True, False])
def test_interpolation_recovers_the_table_and_the_spline_its_peak(with_rates):
    table = gentle_table(infant_share=None)
    given = survivorship_of(table), table.death_rate if with_rates else None
    line, spline = (
        life_table_from_survivorship(*given, method=method, infant_share=None) for method in ("interpolation", "spline")
    )
    for found in (line, spline):
        assert_allclose(found.expectancy.sel(age=0), table.expectancy.sel(age=0), atol=0.35)
    peak = {"age": 25, "origin": "A", "destination": "B"}
    assert abs(spline - table).probability.sel(peak) <= abs(line - table).probability.sel(peak)


@given(st.integers(0, 10**6), st.sampled_from(RATE_METHODS))
def test_one_region_gives_the_ordinary_life_table(seed, method):
    random = np.random.default_rng(seed)
    ages, rate = np.array([0, 1, 5, 10, 20]), random.uniform(0.001, 0.1, 5)
    table = table_of(rate[:, None], ages=list(ages), method=method, infant_share=None, radix=1000).squeeze()
    # Whatever the curve, a life table's deaths are its rate times its person-years.
    assert_allclose(-np.diff(table.survivors, append=0), rate * table.person_years)
    assert_allclose(table.expectancy * table.survivors, np.cumsum(table.person_years.values[::-1])[::-1])
    if method != "cubic":
        hazard = np.diff(ages) * rate[:-1]
        surviving = np.exp(-hazard) if method == "exponential" else (2 - hazard) / (2 + hazard)
        assert_allclose(table.survivors[1:], 1000 * np.cumprod(surviving))


@given(st.integers(0, 10**6), st.sampled_from(["interpolation", "spline"]))
def test_equal_mortality_gives_equal_expectancy_whatever_the_transitions(seed, method):
    random = np.random.default_rng(seed)
    deaths, ages = random.uniform(0.001, 0.1, (5, 1)), [0, 5, 10, 15, 20]
    shares = cube(random.dirichlet([1, 1], (5, 2)), COHORTS, age=ages, **ENDS)
    table = life_table_from_survivorship(shares, cube(deaths, MOVES, age=ages, region=["A", "B"]), method=method)
    assert_allclose(table.expectancy.sum("destination"), np.tile(table_of(deaths).expectancy.values[:, 0], 2))


@given(
    st.integers(0, 10**6),
    st.sampled_from([{}, {"method": "cubic"}, {"substeps": 3}, {"person_years": "cubic"}, {"person_years": "linear"}]),
)
def test_extreme_and_zero_rates_give_results_in_range(seed, options):
    random = np.random.default_rng(seed)
    deaths, moves = (10 ** random.uniform(-6, 2, size) * (random.random(size) < 0.7) for size in ((6, 3), (6, 3, 3)))
    deaths[-1] += 0.1
    table = table_of(deaths, moves, ages=[0, 1, 5, 10, 20, 25], **options)
    assert table.probability.min() >= 0 and table.probability.sum("destination").max() <= 1 + 1e-9
    assert np.isfinite(table.expectancy).all() and table.expectancy.sum("destination").min() > 0
    assert (table.years_lived.sum("destination")[:-1] <= np.array([1, 4, 5, 10, 5])[:, None] + 1e-9).all()


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(["spline", "exponential", "cubic"]))
def test_every_safe_method_is_in_range_on_empty_cohorts(seed, method):
    observed = random_system(seed, "transition", sparse=True, periods=1)
    observed.population[{"age": -1, "region": 0}] += 5
    observed.population[{"year": 0, "age": -1, "region": 0}] += 50
    table = build_life_table(reconcile(observed), method=method)
    assert table.probability.min() >= 0 and np.isfinite(table.expectancy).all()


def test_periods_pool_their_events_and_person_years():
    accounts = reconcile(random_system(3, "movement"))
    years, stocks = accounts.balance.year.values, accounts.population
    exposure = accounts.step * (stocks[0] / 2 + stocks[1] + stocks[2] / 2)
    pooled = build_life_table(accounts, year=years)
    assert_allclose(pooled.death_rate, accounts.events.deaths.sum("year") / exposure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "option 3"}, "method cannot be"),
        ({"substeps": 0}, "whole number"),
        ({"method": "cubic", "substeps": 2}, "Leave out substeps"),
        ({"radix": {"a": 1}}, 'Did you mean "A"'),
        ({"radix": 0}, "nobody is born"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        table_of([[0.1], [0.2]], **options)
