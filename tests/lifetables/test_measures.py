import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from systems import MOVES, cube, table_of

from popledger import lifetables
from popledger.accounts import observed_rates
from popledger.schemas import InputError

AGES = [0, 1, 5, 20, 40]


def constant(deaths, moves, **options):
    """Rates that never change, so that every measure has a closed form."""
    return table_of([deaths] * len(AGES), moves, ages=AGES, infant_share=None, **options)


def test_probabilities_between_two_ages_are_the_matrix_exponential():
    table = constant([0.01, 0.02], [[0, 0.1], [0.05, 0]])
    assert_allclose(lifetables.probabilities_between(table, 1, 20), expm(19 * np.array([[-0.11, 0.1], [0.05, -0.07]])))
    assert_allclose(lifetables.probabilities_between(table, 5, 5), np.eye(2))
    with pytest.raises(InputError, match="two of the table's ages"):
        lifetables.probabilities_between(table, 5, 7)


def test_expectancy_by_birth_is_person_years_over_survivors_whatever_the_radix():
    rates = [0.01, 0.05], [[0, 0.1], [0.05, 0]]
    table = constant(*rates)
    ahead = table.person_years[::-1].cumsum("age")[::-1] / table.survivors.sum("destination")
    assert_allclose(lifetables.expectancy_by_birth(constant(*rates, radix={"B": 7})), ahead)


def test_cohort_that_dies_out_has_no_years_left():
    table = table_of([[0.01], [500.0], [0.1], [0.1]])
    assert lifetables.expectancy_by_birth(table).squeeze().values[2:].tolist() == [0, 0]


def test_levels_and_moves_have_their_closed_forms():
    table = constant([0.02, 0.02], [[0, 0.03], [0, 0]])
    assert_allclose(lifetables.migration_levels(table), [[0.4, 0.6], [0, 1]])
    assert_allclose(lifetables.retention_levels(table), [0.4, 1])
    assert_allclose(lifetables.expected_moves(table), [[[0.6, 0], [0, 0]]] * 5)
    assert_allclose(lifetables.net_migraproduction(table).sel(origin="A", region="A"), 0.6)
    assert_allclose(lifetables.gross_migraproduction(table.migration_rate), [[0, 0.03 * 60], [0, 0]])


def test_net_reproduction_counts_births_where_they_occur():
    table = constant([0.02, 0.02], [[0, 0.03], [0, 0]], radix=1000)
    fertility = cube(0, age=AGES, region=["B", "A"])
    fertility.loc[{"age": 20}] = [0.1, 0.05]
    alive, at_home = ((np.exp(-20 * rate) - np.exp(-40 * rate)) / rate for rate in (0.02, 0.05))
    assert_allclose(
        lifetables.net_reproduction(table, fertility), [[0.05 * at_home, 0.1 * (alive - at_home)], [0, 0.1 * alive]]
    )
    assert_allclose(lifetables.gross_reproduction(fertility), [2, 1])


def test_lifetime_measures_allow_for_returns():
    moves = [[0, 0.03, 0], [0.08, 0, 0], [0, 0, 0]]
    table = table_of([[0.02] * 3] * 60, moves, ages=list(range(60)), infant_share=None)
    measures = lifetables.lifetime_measures(table, "A")
    # A spell in A ends in B with probability 0.6, and one in B ends in A with probability 0.8.
    assert_allclose(measures.ever_entered, [1, 0.6, 0])
    assert_allclose(measures.spells, np.array([1, 0.6, 0]) / (1 - 0.48))
    assert_allclose(measures.spell_length, [20, 10, np.nan])
    assert_allclose(measures.age_at_first_entry, [0, 20, np.nan], atol=1e-5)
    assert_allclose(measures.age_at_move.sel(origin="A", destination="B"), 20 + 30 * 0.48 / 0.52, atol=1e-4)
    assert_allclose(measures.share_of_spells[:2, :2], [[0, 0.6], [0.8, 0]])
    assert_allclose(measures.deaths.sum(), 1)


@given(st.integers(0, 10**6), st.sampled_from(["exponential", "linear", "cubic"]))
def test_single_region_tables_are_those_without_migration(seed, method):
    deaths = np.random.default_rng(seed).uniform(0.01, 0.02, (5, 3))
    apart = table_of(deaths, method=method)
    single = lifetables.single_region_tables(apart.death_rate, method=method)
    assert_allclose(single.expectancy, apart.expectancy.sum("destination"))
    assert_allclose(lifetables.regression_to_mean(apart, single), 1)


def test_mixing_regresses_life_expectancy_to_the_mean():
    table = constant([0.01, 0.02], [[0, 0.1], [0.1, 0]])
    single = lifetables.single_region_tables(table.death_rate, infant_share=None)
    assert_allclose(lifetables.regression_to_mean(table, single), (0.22 - 0.21) / 0.0032 / 50)


def test_age_structure_matches_a_hand_calculation_and_knows_its_limits():
    people = cube([[20, 0], [60, 0], [15, 0], [5, 0]], age=[0, 15, 65, 75], region=["A", "B"])
    measures = lifetables.age_structure(people, open_mean_age=82)
    expected = [(150 + 2400 + 1050 + 410) / 100, 0.2, 0.6, 0.2, 0.05, 1 / 3, 1 / 3, 2 / 3]
    assert_allclose(measures.sel(region="A").to_dataarray(), expected)
    assert measures.sel(region="B").to_dataarray().isnull().all()
    coarse = lifetables.age_structure(people.assign_coords(age=[0, 15, 60, 70])).sel(region="A")
    assert coarse.share_0_14 == 0.2 and coarse.share_65_over.isnull() and coarse.child_dependency.isnull()


def test_disparity_is_that_of_the_comparative_study():
    """Austria's share under 15, in table 9 of Rogers, Willekens and Ledent (1984)."""
    spread = lifetables.regional_disparity(cube([16.3, 25, 29.8, np.nan], region=list("ABCD")), 24.4)
    assert (spread.lowest, spread["median"], spread.highest) == (16.3, 25, 29.8)
    assert spread.relative_range == pytest.approx(0.55, abs=0.005)


def leaving(counts, **kind):
    flows = cube(0, kind, age=[0, 5, 10, 15], origin=["A", "B"], destination=["A", "B"])
    flows.loc[{"origin": "A", "destination": "B"}] = counts
    return flows


def test_rates_follow_equations_1_2_and_4():
    stocks = cube([[[800]], [[1200]]], year=[2000, 2005], age=[0, 5, 10, 15], region=["A", "B"])

    def rates(flows, people=stocks, **options):
        return observed_rates(flows, people, **options).sel(origin="A", destination="B") * 1000

    counts, census = [50, 100, 200, 60], {"concept": "transition", "interval": 5}
    assert_allclose(rates(leaving(counts, **MOVES, interval=5)), [10, 20, 40, 12])
    assert_allclose(rates(leaving(counts, **census, age_at="end"), regroup=False), [10, 20, 40, 12])
    assert_allclose(rates(leaving(counts, **census, age_at="start")), [5, 15, 30, 32])
    assert_allclose(rates(leaving(counts, **census, age_at="end")), [20, 30, 24, 8])
    one_year = leaving(counts, concept="transition", interval=1, age_at="start")
    assert_allclose(rates(one_year, stocks.mean("year")), [45, 95, 190, 80])
    with pytest.raises(InputError, match="do not span"):
        rates(one_year)
    with pytest.raises(InputError, match="does not say what it counts"):
        rates(leaving(counts))
    with pytest.raises(InputError, match="has nobody"):
        rates(one_year, xr.zeros_like(stocks.mean("year")))


def test_flat_rate_survives_regrouping_over_several_age_groups():
    ages, ends = np.arange(30), {"origin": ["A", "B"], "destination": ["A", "B"]}
    census = cube(
        np.minimum(ages + 0.5, 5)[:, None, None],
        {"concept": "transition", "interval": 5, "age_at": "end"},
        age=ages,
        **ends,
    )
    assert_allclose(observed_rates(census, cube(100, age=ages, region=["A", "B"]))[:20, 0, 1], 0.01)


def test_measures_follow_labels_and_not_positions():
    table = constant([0.01, 0.02, 0.05], [[0, 0.1, 0], [0, 0, 0.03], [0, 0.2, 0]])
    shuffled = table.isel(age=slice(None, None, -1), destination=[2, 0, 1], region=[1, 2, 0])
    for measure in (
        lifetables.expectancy_by_birth,
        lifetables.expected_moves,
        lambda t: lifetables.lifetime_measures(t, "A"),
    ):
        xr.testing.assert_allclose(measure(shuffled), measure(table))


def test_another_curve_of_person_years_changes_no_count_of_events():
    own, other = (constant([0.01, 0.01], [[0, 0.2], [0, 0]], person_years=curve) for curve in (None, "linear"))
    assert_allclose(lifetables.lifetime_measures(other, "A").moves, [[0, 0.2 / 0.21], [0, 0]])
    assert_allclose(lifetables.expected_moves(other), lifetables.expected_moves(own))
