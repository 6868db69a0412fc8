import json

import numpy as np
import pytest
import xarray as xr
from conversion import australia, error
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import cube

from popledger.estimation import RogersCastro, calibrate, convert, embeddability, moves_behind
from popledger.schemas import InputError, collect_notices

METHODS = ["return", "markov", "linear", "ratio", "movers"]
SEEDS = st.integers(0, 10**6)


def table(values, interval, **labels):
    """A census of `interval` years, or a register for 0."""
    regions = list("ABCDEF"[: np.shape(values)[-1]])
    kind = {"concept": "transition", "interval": interval} if interval else {"concept": "movement"}
    return cube(values, kind, **labels, origin=regions, destination=regions)


def with_stayers(leaving):
    leaving = np.asarray(leaving) * (1 - np.eye(np.shape(leaving)[-1]))
    return leaving + (1 - leaving.sum(axis=-1, keepdims=True)) * np.eye(leaving.shape[-1])


def two_regions(p, interval, **labels):
    return table(with_stayers(np.multiply.outer(p, np.ones((2, 2)))), interval, **labels)


def moved(result):
    return result.probability.sel(origin="A", destination="B")


def test_reess_table_1(shared):
    rees = json.loads((shared / "reference/rees_one_year_five_year.json").read_text())
    one, five = table(with_stayers(rees["one_year_transition"]), 1), table(with_stayers(rees["five_year_observed"]), 5)
    moves, people = table(rees["one_year_movement"], 0), cube(1, region=list("ABC"))
    for source, options, printed in (
        (moves, {"method": "ratio", "parameter": 5, "population": people}, "times_five_movement"),
        (one, {"method": "ratio", "parameter": 5}, "times_five_transition"),
        (one, {"method": "linear"}, "linear"),
        (one, {"method": "markov"}, "fifth_power"),
    ):
        assert_allclose(
            convert(source, "transition:5", **options).probability, rees[f"five_year_{printed}"], rtol=0, atol=0.003
        )

    fit = calibrate(one, five, by_stream=False)
    assert not fit.factor.dims and abs(fit.parameter - 0.23) < 0.01
    for options in ({}, {"calibration": fit}):
        assert_allclose(
            convert(one, "transition:5", **options).probability, rees["five_year_observed"], rtol=0, atol=0.003
        )
    assert_allclose(
        abs(convert(one, "transition:5", method="markov").probability.values - rees["five_year_observed"]).max(),
        0.058,
        atol=1e-3,
    )


# Keyfitz 1980, table 4: the transition probability, the rate, and the chances of 0 to 5 moves.
@pytest.mark.parametrize(
    "row",
    [
        (0.001, 0.001, 0.999, 0.001, 0.000, 0.000, 0.000, 0.000),
        (0.050, 0.053, 0.949, 0.050, 0.001, 0.000, 0.000, 0.000),
        (0.100, 0.112, 0.894, 0.100, 0.006, 0.000, 0.000, 0.000),
        (0.150, 0.178, 0.837, 0.149, 0.013, 0.001, 0.000, 0.000),
        (0.200, 0.255, 0.775, 0.198, 0.025, 0.002, 0.000, 0.000),
        (0.250, 0.347, 0.707, 0.245, 0.042, 0.005, 0.000, 0.000),
        (0.300, 0.458, 0.632, 0.290, 0.066, 0.010, 0.001, 0.000),
        (0.350, 0.602, 0.548, 0.330, 0.099, 0.020, 0.003, 0.000),
    ],
)
def test_keyfitzs_table_4(row):
    census = two_regions(row[0], 1)
    rate, behind = moved(convert(census, "movement", method="markov")).item(), moves_behind(census).sel(origin="A")
    assert_allclose([rate, *behind.probability.values], row[1:], rtol=0, atol=5e-4)
    # A stayer made an even number of moves, and a migrant an odd one.
    assert_allclose(behind.expected, [rate * np.tanh(rate), rate / np.tanh(rate)])


def test_australia(shared):
    censuses, moves, people = australia(shared)
    one, five = censuses[2016, 1], censuses[2016, 5]
    assert error(one, five) <= 0.09
    assert error(one, five, calibration=calibrate(censuses[2011, 1], censuses[2011, 5])) <= 0.07
    assert error(moves, five, people, calibration=calibrate(moves, five, population=people, by_stream=False)) <= 0.08


def test_each_method_by_hand():
    one = two_regions(0.1, 1)
    # After a year 10% are away. Of those, 70% do not return and 90% of them stay. 10% of the others leave.
    assert_allclose(moved(convert(one, "transition:2", parameter=0.3)), 0.1 * 0.7 * 0.9 + 0.9 * 0.1)
    assert_allclose(moved(convert(one, "transition:7", method="markov")), (1 - 0.8**7) / 2)
    assert_allclose(moved(convert(one, "transition:5", method="linear")), 0.5 / 1.5)
    assert_allclose(moved(convert(one, "transition:5", method="ratio")), 0.3)
    assert_allclose(moved(convert(one, "transition:5", method="movers", parameter=0.25)), 0.25 * (1 - 0.2**5) / 2)
    assert_allclose(moved(convert(two_regions(0.3, 5), "transition:10", method="ratio", parameter=1.5)), 0.45)
    assert_allclose(moved(convert(two_regions((1 - 0.8**5) / 2, 5), "transition:7", method="markov")), (1 - 0.8**7) / 2)


def test_cohorts_are_followed_through_the_ages():
    rates = np.where(np.arange(31) == 20, 0.2, 0.0)
    five = moved(convert(two_regions(rates, 1, age=range(31)), "transition:5", method="markov"))
    assert_allclose(five, np.where((five.age >= 20) & (five.age < 25), 0.2, 0))
    # Moves at age 20 fall half in the year that ends at 20 and half in the next. The newborn have half a year.
    rates[0] = 0.1
    people = cube(1, age=range(31), region=["A", "B"])
    one = moved(
        convert(
            table(np.multiply.outer(rates, 1 - np.eye(2)), 0, age=range(31)),
            "transition:1",
            population=people,
            method="markov",
        )
    )
    assert_allclose(one.sel(age=[0, 1, 2, 20, 21]), (1 - np.exp(-np.array([0.1, 0.1, 0, 0.2, 0.2]))) / 2)


def test_census_without_children_gives_smooth_rates_that_return_it():
    ages = np.arange(0, 90, 5)
    five = convert(two_regions(RogersCastro().rates(ages + 2).values, 1, age=ages), "transition:5")["count"].sel(
        age=slice(5, None)
    )
    one = convert(five, "transition:1")
    assert abs(one.residual).max() < 1e-9 and one.age.values.tolist() == ages[1:].tolist()
    truth = RogersCastro().rates(ages[1:] + 2).values
    assert abs(moved(one) - truth).sum() < 0.15 * truth.sum()


def random_census(seed, interval, *, highest=0.3):
    """Regions from a handful of people to millions, with empty rows and streams."""
    random = np.random.default_rng(seed)
    size = random.integers(1, 6)
    leaving = (
        random.dirichlet(np.ones(size), (2, size))
        * random.uniform(0, highest, (2, size, 1))
        * (random.random((2, size, size)) > 0.2)
    )
    people = np.round(10 ** random.uniform(0.8, 6, (2, size, 1))) * (random.random((2, size, 1)) > 0.15)
    counts = np.floor(leaving * people) * (1 - np.eye(size))
    return table(
        counts + (people - counts.sum(axis=-1, keepdims=True)) * np.eye(size), interval, sex=["female", "male"]
    )


@given(SEEDS, st.sampled_from(METHODS), st.sampled_from([2, 5, 7]))
def test_one_year_to_several_and_back_returns_the_input(seed, method, years):
    # The ratio and mover-stayer methods have no inverse once more than everybody, or all movers, would leave.
    one = random_census(seed, 1, highest={"movers": 0.03, "ratio": 0.2}.get(method, 0.3))
    several = convert(one, f"transition:{years}", method=method)
    back = convert(several["count"], "transition:1", method=method)
    assert_allclose(back["count"], one, atol=1e-7 * float(one.max()))
    assert abs(back.residual).max() < 1e-9


@pytest.mark.parametrize("ages", [np.arange(40), np.arange(0, 90, 5)], ids=["single", "grouped"])
def test_round_trip_by_age_and_through_moves(ages):
    leaving = np.multiply.outer(RogersCastro().rates(ages).values, [[0, 1, 0.3], [0.5, 0, 0], [0.2, 0.9, 0]])
    one, people = table(1000 * with_stayers(leaving), 1, age=ages), cube(1000, age=ages, region=list("ABC"))
    assert_allclose(convert(convert(one, "transition:5")["count"], "transition:1")["count"], one, atol=1e-6)
    five = convert(one.assign_attrs(concept="movement"), "transition:5", population=people)["count"]
    assert_allclose(convert(five, "movement")["count"], one, atol=1e-6)


@given(
    SEEDS,
    st.sampled_from(METHODS),
    st.sampled_from([1, 5, 10]),
    st.sampled_from(["movement", "transition:1", "transition:7"]),
    st.booleans(),
)
def test_every_result_is_stochastic_and_its_residual_is_true(seed, method, interval, to, by_age):
    census = random_census(seed, interval, highest=0.9)
    census = census.rename(sex="age").assign_coords(age=[5, 15]) if by_age else census
    with collect_notices() as notices:
        result = convert(census, to, method=method)
    assert result.probability.min() >= 0 and result["count"].min() >= 0
    assert_allclose(result.probability.sum("destination"), 1)
    if abs(result.residual).max() > 1e-4:
        assert any("residual" in notice.text for notice in notices)
    if to == "transition:1" and not by_age:
        again = convert(result["count"], f"transition:{interval}", method=method)["count"]
        missed = (census - again - result.residual * census.sum("destination")).where(
            census.origin != census.destination, 0
        )
        assert abs(missed).max() <= 1e-8 * census.max() or method in ("ratio", "linear")


def test_zero_that_a_third_region_leads_to_is_not_embeddable_and_its_repair_is_said():
    census = table([[80, 20, 0], [0, 80, 20], [20, 0, 80]], 5)
    test = embeddability(census)
    assert not test.embeddable and test.most_negative < 0 and embeddability(two_regions(0.3, 5)).embeddable
    with collect_notices() as notices:
        result = convert(census, "movement", method="markov")
    assert "not embeddable" in notices[0].text and "residual" in notices[1].text
    assert (
        result["count"].sel(origin="A", destination="C") == 0
        and result.residual.sel(origin="A", destination="C") < -0.01
    )
    assert not embeddability(two_regions(0.6, 1)).embeddable


@pytest.mark.parametrize(("method", "parameter"), [("return", 0.4), ("movers", 0.3), ("ratio", 2.5)])
def test_calibration_recovers_the_parameter_in_either_order(method, parameter):
    one = table(1e5 * with_stayers([[0, 0.05, 0.02], [0.01, 0, 0.03], [0.08, 0.02, 0]]), 1)
    five = convert(one, "transition:5", method=method, parameter=parameter)["count"]
    fit = calibrate(five, one, method=method)
    assert_allclose(fit.parameter, parameter, rtol=1e-4)
    assert fit.wape < 1e-5 and fit.kinds == ("transition:1", "transition:5")
    assert_allclose(convert(five, "transition:1", calibration=fit)["count"], one, rtol=1e-4)


def test_calibration_by_age_follows_large_counts_and_shrinks_small_ones():
    sizes, ages = xr.DataArray([1e6, 1e6, 1e6, 10], {"age": [20, 40, 60, 80]}), {"age": [20, 40, 60, 80]}
    one = (two_regions(np.full(4, 0.02), 1, **ages) * sizes).assign_attrs(concept="transition", interval=1)
    five = (two_regions(np.array([0.04, 0.06, 0.08, 0.3]), 5, **ages) * sizes).assign_attrs(
        concept="transition", interval=5
    )
    fit = calibrate(one, five, by_age=True, by_stream=False)
    converted = moved(convert(one, "transition:5", calibration=fit))
    assert_allclose(converted[:3], [0.04, 0.06, 0.08], rtol=0.001)
    assert converted[3] < 0.1


def test_table_of_the_wrong_concept_is_refused_with_the_reason():
    moves, census = table([[0, 5], [7, 0]], 0), two_regions(0.1, 1)
    for call, reason in (
        (lambda: convert(moves, "transition:5"), "rates only beside the people at risk"),
        (lambda: convert(moves.assign_attrs(concept="transition", interval=1), "transition:5"), "has no stayers"),
        (lambda: convert(census.drop_attrs(), "movement"), "does not say what it counts"),
        (lambda: convert(census, "last residence"), "have no interval"),
        (lambda: moves_behind(moves), "cannot be mixed"),
        (lambda: calibrate(census, census), "nothing to calibrate"),
        (lambda: convert(census, "transition:5", method="markov", parameter=0.2), "has no parameter"),
    ):
        with pytest.raises(InputError, match=reason):
            call()


def said(call):
    with collect_notices() as notices:
        call()
    return " ".join(notice.text for notice in notices if notice.level == "warning")


def test_doubtful_tables_are_warnings():
    people = cube(1000, region=["A", "B"])
    assert "as if everybody had left" in said(lambda: convert(table([[0, 50], [50, 950]], 1), "transition:5"))
    assert "all of that population is taken to stay" in said(
        lambda: convert(table([[0, 0], [50, 1950]], 1), "transition:5", population=people)
    )
    assert "its diagonal is not stayers" in said(
        lambda: convert(table([[90, 50], [50, 70]], 1), "transition:5", population=people)
    )
    assert "not in thousands" in said(
        lambda: convert(table([[0, 9000], [9000, 0]], 0), "transition:5", population=people)
    )
    assert "and their order" in said(lambda: calibrate(two_regions(0.1, 1), two_regions(0.03, 5), method="ratio"))


def test_year_without_stayers_takes_them_from_the_population():
    census = table([[[900, 100], [100, 900]], [[0, 100], [100, 0]]], 1, year=[2011, 2016])
    result = convert(census, "transition:2", population=cube(1000, region=["A", "B"]), method="markov")
    assert_allclose(moved(result), 0.18)
    with pytest.raises(InputError, match="no stayers"):
        convert(census, "transition:2")


def test_calibration_compares_only_the_ages_that_both_tables_count():
    one = 1000 * two_regions(RogersCastro().rates(range(80)).values, 1, age=range(80))
    five = convert(one, "transition:5", parameter=0.3)["count"]
    young = one.sel(age=slice(15, 34)).assign_coords(age_end=lambda cube: cube.age + 1)
    assert_allclose(calibrate(young, five).parameter, 0.3, rtol=1e-3)
    assert "only some" in said(lambda: calibrate(young, five.sum("age")))
