"""Espenshade's marital status tables for white US women in 1970-75, from ../shared/reference."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from popledger.lifetables import expectancy_by_birth, life_table_from_probabilities, lifetime_measures

STATES = ["single", "married", "divorced", "widowed"]


@pytest.fixture(scope="module")
def printed(shared):
    return lambda name: pd.read_csv(shared / "reference" / f"espenshade_{name}.csv")


def matrices(rows):
    cells = rows.set_index(["age", "status"])[STATES].stack().rename_axis(["age", "origin", "destination"])
    return cells.to_xarray().sel(origin=STATES, destination=STATES)


@pytest.fixture(scope="module")
def table(printed):
    closing = matrices(printed("3_status_based").query("age == 75"))
    return life_table_from_probabilities(matrices(printed("a1_probabilities")), closing, radix={"single": 100_000})


def test_survivors_match_table_1(table, printed):
    assert_allclose(table.survivors.sum("origin"), printed("1_survivors")[STATES], rtol=0, atol=1)


def test_population_based_expectancies_match_table_2(table, printed):
    years = expectancy_by_birth(table).sel(origin="single")
    assert_allclose(years, printed("2_population_based")[STATES], rtol=0, atol=0.001)
    assert_allclose(years.sum("destination"), printed("2_population_based").total, rtol=0, atol=0.001)


def test_status_based_expectancies_match_table_3(table, printed):
    years = matrices(printed("3_status_based"))
    assert_allclose(table.expectancy.sel(age=years.age), years, rtol=0, atol=0.012)


def test_lifetime_measures_match_the_first_row_of_table_4(table):
    measures = lifetime_measures(table, "single")
    married, divorced, widowed = ({"region": state} for state in STATES[1:])
    divorce, widowhood = ({"origin": "married", "destination": state} for state in STATES[2:])
    after_divorce, after_widowhood = ({"origin": state, "destination": "married"} for state in STATES[2:])
    for name, cell, value, within in (
        ("ever_entered", married, 0.927, 0.001),
        ("age_at_first_entry", married, 22.05, 0.05),
        ("spell_length", married, 30.01, 0.01),
        ("spells_per_entrant", married, 1.38, 0.01),
        ("share_of_spells", divorce, 0.304, 0.001),
        ("share_of_spells", widowhood, 0.467, 0.001),
        ("age_at_move", divorce, 33.02, 0.05),
        ("age_at_move", widowhood, 65.47, 0.5),
        ("spell_length", divorced, 12.46, 0.01),
        ("spell_length", widowed, 15.44, 0.01),
        ("share_of_spells", after_divorce, 0.742, 0.001),
        ("share_of_spells", after_widowhood, 0.102, 0.001),
        ("age_at_move", after_divorce, 34.74, 0.05),
        ("age_at_move", after_widowhood, 51.81, 0.5),
    ):
        assert measures[name].sel(cell).item() == pytest.approx(value, abs=within), (name, cell)
