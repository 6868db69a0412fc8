"""The figures of Rogers (1975), IIASA WP-75-167. Matrices are typed as printed, with origins in columns."""

import json
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import cube

from popledger.projection import GrowthOperator
from popledger.projection._shrinking import compare_shrinking, consolidate, find_blocks, shrink, tear

REGIONS = ["North", "South", "East", "West"]
HALVES = {"North-South": REGIONS[:2], "East-West": REGIONS[2:]}
PEOPLE = cube(120, region=REGIONS)


def operator_of(printed):
    return GrowthOperator(step=1, survival=cube(np.transpose(printed), origin=REGIONS, destination=REGIONS))


FIRST = operator_of(np.array([[6, 2, 3, 3], [2, 6, 3, 3], [2, 2, 3, 3], [2, 2, 3, 3]]) / 12)
NEARLY = operator_of(
    [[0.97, 0.02, 0, 0.0002], [0.0295, 0.98, 0, 0.0002], [0.0005, 0, 0.96, 0.0396], [0, 0, 0.04, 0.96]]
)


def test_equation_2_is_a_perfect_aggregation():
    halves = consolidate(FIRST, PEOPLE, regions=HALVES)
    assert_allclose(FIRST.apply(PEOPLE), [140, 140, 100, 100])
    assert_allclose(halves.operator.matrix().T, [[2 / 3, 1 / 2], [1 / 3, 1 / 2]])
    assert_allclose(halves.operator.apply(halves.population), [280, 200])
    assert halves.perfect
    assert_allclose(
        halves.operator.project(halves.population, 5),
        FIRST.project(PEOPLE, 5).coarsen(region=2, coord_func="min").sum(),
    )


def test_equation_3_is_imperfect_and_overprojects_the_north():
    north = consolidate(FIRST, PEOPLE, regions={"North": REGIONS[:1], "Others": REGIONS[1:]})
    model = shrink(FIRST, PEOPLE, "biregional")
    for operator in (north.operator, model.operators[0]):
        assert_allclose(operator.matrix().T, [[1 / 2, 2 / 9], [1 / 2, 7 / 9]])
    assert_allclose(north.operator.apply(north.population), [140, 340])
    assert not north.perfect
    assert_allclose(north.gap, [0, 2 * (2 / 9 - 1 / 6), 2 * (1 / 4 - 2 / 9), 2 * (1 / 4 - 2 / 9)], atol=1e-15)
    assert_allclose(model.project(2).sel(region="North"), [120, 140, 140 / 2 + 340 * 2 / 9])
    assert model.project(2)[2, 0] > FIRST.project(PEOPLE, 2)[2, 0]


@pytest.mark.parametrize(
    ("form", "compensation", "twelfths", "later"),
    [
        ("diagonal", "none", [[6, 2, 0, 0], [2, 6, 0, 0], [0, 0, 3, 3], [0, 0, 3, 3]], [80, 80, 60, 60]),
        ("diagonal", "net", [[12, 2, 0, 0], [2, 12, 0, 0], [0, 0, 7, 3], [0, 0, 3, 7]], [140, 140, 100, 100]),
        ("triangular", "none", [[6, 2, 3, 3], [2, 6, 3, 3], [0, 0, 3, 3], [0, 0, 3, 3]], [140, 140, 60, 60]),
        ("triangular", "net", [[6, 2, 3, 3], [2, 6, 3, 3], [0, 0, 7, 3], [0, 0, 3, 7]], [140, 140, 100, 100]),
    ],
)
def test_equations_4_5_8_and_9(form, compensation, twelfths, later):
    assert_allclose(12 * tear(FIRST, PEOPLE, HALVES, form=form, compensation=compensation).matrix().T, twelfths)
    method = f"block-{form}" + "-uncompensated" * (compensation == "none")
    assert_allclose(shrink(FIRST, PEOPLE, method, blocks=HALVES).project(1)[1], later)


def test_equations_6_and_7():
    first, second = shrink(FIRST, PEOPLE, "block-diagonal", blocks=HALVES).operators
    assert_allclose(first.matrix().T, [[1, 1 / 6], [1 / 6, 1]])
    assert_allclose(second.matrix().T, [[7 / 12, 1 / 4], [1 / 4, 7 / 12]])


def test_equation_11_and_its_footnote():
    printed = [[0.97, 0.02, 0, 0], [0.03, 0.98, 0, 0], [0, 0, 0.96, 0.04], [0, 0, 0.04, 0.96]]
    assert_allclose(tear(NEARLY, PEOPLE, HALVES, compensation="redirect").matrix().T, printed)
    assert_allclose(tear(NEARLY, PEOPLE, HALVES, compensation="stay").matrix()[0], [0.9705, 0.0295, 0, 0])
    assert sorted(find_blocks(NEARLY, PEOPLE, 2).values()) == sorted(HALVES.values())


def test_equations_12_and_15_to_18():
    closed = tear(NEARLY, PEOPLE, HALVES, compensation="redirect")
    within = cube([0.4, 0.6, 0.5, 0.5], region=REGIONS)
    assert_allclose(closed.apply(within), within)
    between = consolidate(NEARLY, within, regions=HALVES).operator
    assert_allclose(between.matrix(), [[0.9998, 0.0002], [0.0002, 0.9998]])
    assert_allclose(between.apply(cube(0.5, region=list(HALVES))), 0.5)

    model = shrink(NEARLY, PEOPLE, "simon-ando-stable", blocks=HALVES)
    assert_allclose(model.stable()["share"], [0.2, 0.3, 0.25, 0.25])
    assert_allclose(model.stable()["intrinsic_rate"], 0, atol=1e-12)
    assert_allclose(model.project(400)[-1], [96, 144, 120, 120])


def test_equations_13_and_14():
    middle = [
        [0.390089, 0.392503, 0.009465, 0.011385],
        [0.579037, 0.586246, 0.013138, 0.015999],
        [0.016631, 0.011831, 0.487509, 0.485107],
        [0.014244, 0.009419, 0.489888, 0.487509],
    ]
    late = [
        [0.200776, 0.200782, 0.200222, 0.200225],
        [0.298656, 0.298664, 0.297829, 0.297833],
        [0.250286, 0.250279, 0.250973, 0.250970],
        [0.250282, 0.250275, 0.250976, 0.250973],
    ]
    assert_allclose(np.linalg.matrix_power(NEARLY.matrix().T, 128), middle, rtol=0, atol=1e-6)
    # The last printed digit is one out in most cells.
    assert_allclose(np.linalg.matrix_power(NEARLY.matrix().T, 128**2), late, rtol=0, atol=1.5e-6)
    # Equation 14 calls this power G¹²⁸ × G¹²⁸, which is the 256th, and is far from the figures printed.
    assert abs(np.linalg.matrix_power(middle, 2) - late).max() > 0.25


@pytest.fixture(scope="module")
def states(shared):
    case = json.loads((shared / "reference" / "rogers_us_1958.json").read_text())
    growth = cube(case["growth"], origin=case["regions"], destination=case["regions"])
    return case, GrowthOperator(step=1, survival=growth), cube(case["population_1958"], region=case["regions"])


def test_tables_5_and_11(states):
    case, operator, people = states
    model = shrink(operator, people, "components")
    assert_allclose(model.project(50)[-1], case["population_2008"], rtol=5e-5)
    assert_allclose(model.stable()["intrinsic_rate"], case["intrinsic_rate"], atol=1e-5)
    assert_allclose(model.stable()["share"], case["stable_shares"], atol=1e-4)
    later = shrink(operator, people, "cohort-components").project(50)[-1]
    printed = [0.0492, 0.1458, 0.1877, 0.0708, 0.1705, 0.0581, 0.0973, 0.0523, 0.1682]
    assert_allclose(later / later.sum(), printed, atol=6e-5)
    assert_allclose(419_173_278 * later[-1] / later.sum(), 70_515_742, rtol=5e-5)


def test_census_regions_of_table_4(states):
    case, operator, people = states
    names = case["regions"]
    four = {"Northeast": names[:2], "North Central": names[2:4], "South": names[4:7], "West": names[7:]}
    assert_allclose(consolidate(operator, people, regions=four).population, [43_092e3, 50_877e3, 52_695e3, 25_490e3])


def test_methods_rank_as_in_table_13_even_without_ages(states):
    """His rates by age are not printed, so only the order of the errors and the signs of table 8 can be checked."""
    case, operator, people = states
    names = np.array(case["regions"])
    second = {"East": names[[0, 1, 4]], "North": names[[2, 3, 8]], "South": names[[5, 6, 7]]}
    ranked = ["cohort-biregional", "biregional", "block-diagonal", "net-migration"]
    scores = compare_shrinking(operator, people, 50, methods=ranked, blocks=second).isel(year=-1)
    assert (np.diff(scores["wape"].sel(level="share")) > 0).all()
    over = scores["count"].sel(model="net-migration") > scores["count"].sel(model="full")
    assert list(names[over]) == ["South Atlantic", "Mountain", "Pacific"]


@pytest.mark.parametrize("count", [2, 3])
def test_search_finds_the_best_of_all_divisions_of_the_united_states(states, count):
    case, operator, people = states
    flows = people.values[:, None] * np.array(case["growth"])

    def linkage(member):
        crossing = np.einsum("...ib,ij,...jb->...b", member, flows + flows.T, 1 - member)
        return (crossing / (people.values @ member)).sum(axis=-1)

    every = np.eye(count)[list(product(range(count), repeat=9))]
    found = np.array([np.isin(case["regions"], block) for block in find_blocks(operator, people, count).values()])
    assert_allclose(linkage(1.0 * found.T), linkage(every[every.any(axis=1).all(axis=1)]).min())
