import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from popledger.lifetables import life_table_from_rates
from popledger.lifetables._histories import rates_from_histories, standardise_death_rates
from popledger.schemas import InputError, collect_notices

SPELLS = ["person", "birth", "state", "start", "end", "outcome"]
STATES = ["single", "married", "divorced"]
AGES = [0, 18, 30, 60]
HAZARDS = {
    ("single", "married"): [0.01, 0.10, 0.03, 0.01],
    ("married", "divorced"): [0.05, 0.03, 0.015, 0.004],
    ("divorced", "married"): [0.2, 0.15, 0.06, 0.01],
    ("single", "dead"): [0.002, 0.003, 0.012, 0.08],
    ("married", "dead"): [0.002, 0.001, 0.005, 0.05],
    ("divorced", "dead"): [0.002, 0.004, 0.015, 0.09],
}


@pytest.fixture(scope="module")
def lives():
    """Whole simulated lives, each drawn one waiting time after another."""
    rng, rows = random.Random(1), []
    for person in range(20_000):
        birth, state, since, age = rng.uniform(1880, 2000), "single", 0.0, 0.0
        while state != "dead":
            group = sum(age >= start for start in AGES) - 1
            wait, to = min((rng.expovariate(rates[group]), to) for (at, to), rates in HAZARDS.items() if at == state)
            if group < len(AGES) - 1 and age + wait > AGES[group + 1]:
                age = AGES[group + 1]
                continue
            age += wait
            rows.append((person, birth, state, birth + since, birth + age, to))
            state, since = to, age
    return pd.DataFrame(rows, columns=SPELLS)


def until_129(lives):
    oldest = lives["birth"] + 129
    observed = lives.assign(end=np.minimum(lives["end"], oldest), outcome=lives["outcome"].where(lives["end"] < oldest))
    return observed[lives["start"] < oldest]


def two_people():
    return pd.DataFrame(
        [
            ["Ann", 1950.5, "single", 1950.5, 1972.5, "married"],
            ["Bea", 1940.0, "married", 1968.0, 1974.0, "single"],
            ["Ann", 1950.5, "married", 1972.5, 1990.5, "dead"],
            ["Bea", 1940.0, "single", 1974.0, 1980.0, None],
        ],
        columns=SPELLS,
    )


def as_events():
    rows = [
        ["Ann", 1950.5, 1950.5, "single"],
        ["Ann", 1950.5, 1972.5, "married"],
        ["Ann", 1950.5, 1990.5, "dead"],
        ["Bea", 1940.0, 1968.0, "married"],
        ["Bea", 1940.0, 1974.0, "single"],
        ["Bea", 1940.0, 1980.0, "censored"],
    ]
    return pd.DataFrame(rows, columns=["person", "birth", "date", "state"])


def changed(table, row, **cells):
    table = table.astype(dict.fromkeys(cells, object))
    table.loc[row, list(cells)] = list(cells.values())
    return table


def test_two_people_by_hand():
    rates = rates_from_histories(two_people(), ages=[20, 30])
    assert rates["exposure"].values.tolist() == [[2, 8 + 2], [6, 10 + 4]]
    assert rates["moves"].values.tolist() == [[[0, 1], [0, 0]], [[0, 0], [1, 0]]]
    assert_allclose(rates["migration_rate"], [[[0, 1 / 2], [0, 0]], [[0, 0], [1 / 14, 0]]])
    assert_allclose(rates["death_rate"], [[0, 0], [0, 1 / 14]])
    assert rates["migration_rate"].attrs == rates["death_rate"].attrs == {"concept": "movement", "age_at": "event"}


def test_a_period_holds_its_first_day_and_not_its_last():
    rates = rates_from_histories(two_people(), ages=[0], period=(1972.5, "1974-01"))
    assert rates["exposure"].values.tolist() == [[0, 1.5 + 1.5]]
    assert rates["moves"].values.tolist() == [[[0, 1], [0, 0]]]


def test_events_give_what_spells_give():
    expected = rates_from_histories(two_people(), ages=[20, 30])
    xr.testing.assert_identical(rates_from_histories(as_events(), ages=[20, 30]), expected)
    interviewed = as_events().iloc[:-1].assign(end=[2000] * 3 + [1980] * 2)
    xr.testing.assert_identical(rates_from_histories(interviewed, ages=[20, 30]), expected)


def test_weights_and_groups():
    rates = rates_from_histories(two_people().assign(weight=[2, 5, 2, 5], town=list("baba")), ages=[20], by="town")
    assert rates["exposure"].sel(age=20).values.tolist() == [[5 * 6, 5 * 6], [2 * 2, 2 * 18]]
    assert rates["deaths"].sel(town="b", region="married").item() == 2
    assert rates["moves"].sel(town="a", origin="married", destination="single").item() == 5


@pytest.mark.parametrize(
    "dates",
    [
        ["1951-03-01", "1972-03-01", "1980-03-01"],
        ["1.3.1951", "01.03.1972", "1980/03/01"],
        ["1951-03", "03/1972", "Mar 1980"],
        pd.to_datetime(["1951-03-01", "1972-03-01", "1980-03-01"]),
        pd.PeriodIndex(["1951-03", "1972-03", "1980-03"], freq="M"),
        [2027.1, 2048.1, 2056.1],
    ],
)
def test_an_event_on_a_birthday_is_at_the_new_age(dates):
    events = pd.DataFrame({"person": 1, "birth": dates[0], "date": dates, "state": ["single", "married", "dead"]})
    rates = rates_from_histories(events, ages=[0, 21])
    assert rates["exposure"].values.tolist() == [[21, 0], [0, 8]]
    assert rates["moves"].sum(["origin", "destination"]).values.tolist() == [0, 1]


def test_a_month_is_its_middle():
    spell = pd.DataFrame([[1, "1950-01", "single", "1970-04", "1980-01", "dead"]], columns=SPELLS)
    rates = rates_from_histories(spell, ages=[0], period=("1970-04", "1970-05"))
    assert rates["exposure"].item() == pytest.approx(1 / 24, abs=0.002)


def test_states_that_are_numbers_beside_empty_outcomes():
    coded = two_people().assign(state=[1, 2, 2, 1], outcome=[2, 1, 9, None])
    assert rates_from_histories(coded, ages=[20], dead="9")["deaths"].sel(region="2").item() == 1


def test_no_exposure_is_unknown_unless_a_stand_in_is_asked_for():
    with collect_notices() as notices:
        unknown = rates_from_histories(two_people(), ages=[20, 30], states=STATES)
        filled = rates_from_histories(two_people(), ages=[20, 30], states=STATES, stand_in=True)
    assert unknown["death_rate"].sel(region="divorced").isnull().all()
    assert unknown["migration_rate"].sel(origin="divorced").isnull().all()
    assert_allclose(filled["death_rate"].sel(region="divorced"), [0, 1 / 20])
    assert not filled["migration_rate"].sel(origin="divorced").any()
    assert [notice.level for notice in notices if '(age 20, region "divorced")' in notice.text] == ["warning", "note"]


def test_histories_without_a_death_give_no_death_rate():
    assert rates_from_histories(changed(two_people(), 2, outcome=""), ages=[20])["death_rate"].isnull().all()


def test_a_rare_spelling_of_a_state_is_doubted(lives):
    with collect_notices() as notices:
        rates_from_histories(changed(until_129(lives), 0, state="singel"), ages=[0])
    assert 'row 0, person "0": the rare state "singel" was kept apart from "single"' in notices[0].text


def test_a_gap_is_not_observed_and_hides_no_move_in_silence():
    with collect_notices() as notices:
        rates = rates_from_histories(changed(two_people(), 1, end=1973.0, outcome=None), ages=[20])
    assert rates["exposure"].sel(region="married").item() == 18 + 5
    assert rates["moves"].sum() == 1
    assert [notice.level for notice in notices if 'row 3, person "Bea"' in notice.text] == ["note", "warning"]


@pytest.mark.parametrize(
    ("histories", "message"),
    [
        (changed(two_people(), 2, start=1971), 'row 2, person "Ann": starts at 1971, before the spell in row 0 ends'),
        (two_people().iloc[::-1], 'row 1, person "Bea": starts at 1968.0, before the spell in row 3'),
        (changed(two_people(), 3, end=1973), 'row 3, person "Bea": ends at 1973, before its start'),
        (changed(two_people(), 0, outcome="dead"), 'row 2, person "Ann": comes after the death in row 0'),
        (changed(two_people(), 0, start=1949), 'row 0, person "Ann": 1949 is before the birth'),
        (changed(two_people(), 0, outcome=None), 'row 2, person "Ann": starts in "married" as the spell in row 0'),
        (changed(two_people(), 3, birth=1941), 'row 3, person "Bea": the birth is 1941'),
        (changed(two_people(), 3, end=None), 'row 3, person "Bea": the end is missing'),
        (changed(two_people(), 3, end=9999), 'row 3, person "Bea": reaches the age of 8,059'),
        (changed(two_people(), 3, end="01/02/1980"), 'row 3, person "Bea": the end "01/02/1980" is no date'),
        (changed(two_people(), 3, end="1980-02-01"), "is a number, but other dates are calendar dates"),
        (changed(two_people(), 2, outcome="died"), 'row 2, person "Ann": nobody has a spell in the outcome "died"'),
        (two_people().assign(weight=[1, -1, 1, 1]), 'row 1, person "Bea": the weight "-1"'),
        (two_people().drop(columns="outcome"), 'lacks the column "outcome"'),
        (as_events().iloc[:-1], 'row 4, person "Bea": the history stops in the state "single"'),
        (as_events().iloc[2:], 'row 2, person "Ann": "dead" follows no state'),
        (as_events().assign(end=1985), 'row 2, person "Ann": 1990.5 is after the end of observation'),
        (changed(as_events(), 4, date=1960), 'row 4, person "Bea": 1960 is before 1968.0'),
        (changed(as_events(), 4, state="dead"), 'row 5, person "Bea": comes after the death in row 4'),
        (as_events().assign(birth=1940.01, date=1970.01 + np.arange(6) * 1.01), "seem to be months"),
    ],
)
def test_faulty_histories_are_refused(histories, message):
    with pytest.raises(InputError, match=message):
        rates_from_histories(histories, ages=[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ages": [20, 10]}, "rising whole numbers"),
        ({"ages": [0.5]}, "rising whole numbers"),
        ({"period": (1980, 1970)}, "the earlier first"),
        ({"period": (2000, 2010)}, "nobody is observed"),
        ({"states": ["single", "maried"]}, 'Did you mean "maried"'),
    ],
)
def test_faulty_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        rates_from_histories(two_people(), **{"ages": [0]} | options)


@pytest.mark.parametrize("period", [None, (1960, 1990)])
def test_rates_recover_those_of_the_simulation(lives, period):
    rates = rates_from_histories(until_129(lives), ages=AGES, period=period, states=STATES)
    for (origin, to), truth in HAZARDS.items():
        found = rates["death_rate"].sel(region=origin) if to == "dead" else rates["migration_rate"].loc[:, origin, to]
        standard_error = np.sqrt(truth / rates["exposure"].sel(region=origin))
        assert (abs(found - truth) < 3.5 * standard_error).all()
    assert not rates["moves"].sel(destination="single").any()


def test_life_table_recovers_the_years_that_people_lived(lives):
    rates = rates_from_histories(until_129(lives), ages=AGES, states=STATES)
    table = life_table_from_rates(rates["death_rate"], rates["migration_rate"], infant_share=None)
    lived = (lives["end"] - lives["start"]).groupby(lives["state"]).sum() / lives["person"].nunique()
    assert_allclose(table["expectancy"].sel(age=0, origin="single"), lived[STATES], atol=0.15)


def by_state(values, ages=(40, 60)):
    return xr.DataArray(np.array(values, dtype=float), {"age": list(ages), "region": ["single", "married"]})


def by_age(values, ages=(40, 60)):
    return xr.DataArray(np.array(values, dtype=float), {"age": list(ages)})


STANDARD, EXPOSURE = by_state([[0.02, 0.01], [0.06, 0.04]]), by_state([[100, 300], [50, 50]])


def test_standard_is_scaled_at_each_age():
    # The standard expects 5 deaths at each age.
    expected = [[0.04, 0.02], [0.036, 0.024]]
    assert_allclose(standardise_death_rates(STANDARD[::-1, ::-1], EXPOSURE, by_age([10, 3])), expected)
    assert_allclose(standardise_death_rates(STANDARD, EXPOSURE, death_rate=by_age([10 / 400, 3 / 100])), expected)


def test_one_factor_serves_what_one_count_covers():
    assert_allclose(standardise_death_rates(STANDARD, EXPOSURE, by_age([30], [40])), 3 * STANDARD)
    assert_allclose(standardise_death_rates(STANDARD, EXPOSURE, xr.DataArray(30.0)), 3 * STANDARD)
    both = EXPOSURE.expand_dims(sex=["female", "male"])
    assert_allclose(standardise_death_rates(STANDARD, both, by_age([10, 10])).sel(sex="male"), STANDARD)
    apart = standardise_death_rates(STANDARD, both, xr.DataArray([20.0, 10.0], {"sex": ["male", "female"]}))
    assert_allclose(apart, [STANDARD, 2 * STANDARD])


def test_standard_in_wider_age_groups():
    scaled = standardise_death_rates(by_state([[0.02, 0.01]], [30]), EXPOSURE, by_age([5, 3]))
    assert_allclose(scaled, [[0.02, 0.01], [0.04, 0.02]])


def test_standard_stays_where_there_is_no_exposure():
    with collect_notices() as notices:
        scaled = standardise_death_rates(STANDARD, EXPOSURE * by_age([1, 0]), death_rate=by_age([0.025, 0.5]))
    assert_allclose(scaled, [[0.04, 0.02], [0.06, 0.04]])
    assert "(age 60)" in notices[0].text


@pytest.mark.parametrize(
    ("standard", "deaths", "message"),
    [
        (STANDARD.assign_coords(age=[40, 50]), by_age([1, 1]), "groups that start at 50"),
        (STANDARD.assign_coords(age=[60, 70]), by_age([1, 1]), "needed from age 40"),
        (STANDARD, by_age([1, 1], [30, 60]), "no age group that starts at 40"),
        (STANDARD[:, :1], by_age([1, 1]), 'lacks "married"'),
        (STANDARD * by_age([1, 0]), by_age([1, 1]), r"people die at \(age 60\)"),
        (STANDARD, EXPOSURE, "by state already"),
        (STANDARD, None, "either deaths or death_rate"),
    ],
)
def test_standardisation_refuses(standard, deaths, message):
    with pytest.raises(InputError, match=message):
        standardise_death_rates(standard, EXPOSURE, deaths)
