from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pydantic import ValidationError
from systems import cube

from popledger.projection import GrowthOperator
from popledger.projection._shrinking import compare_shrinking, consolidate, find_blocks, shrink, shrinking_tables, tear
from popledger.schemas import InputError, collect_notices
from popledger.schemas._shrinking_settings import SHRINKING_TABLES, ShrinkingMethod, ShrinkingSettings

REGIONS = list("ABCD")
BLOCKS = {"second": ["D", "B"], "first": ["A", "C"]}
MEMBER = np.array([[0, 1], [1, 0], [0, 1], [1, 0]])


def system(sexes=("male", "female"), *, staying=False, links=1.0):
    """A random operator with immigrants, and a population. `links` multiplies the streams."""
    random = np.random.default_rng(1)
    cells, pair = {"sex": list(sexes), "age": [0, 5, 10, 15]}, {"origin": REGIONS, "destination": REGIONS}

    def blocks(level):
        return cube(level * random.uniform(0.5, 1, (len(sexes), 4, 4, 4)) * (np.eye(4) + 0.05 * links), **cells, **pair)

    def people(level):
        return cube(level * random.uniform(0.1, 1, (len(sexes), 4, 4)), **cells, region=REGIONS)

    parts = {"survival": blocks(0.7), "fertility": blocks(0.6), "staying": blocks(0.1) if staying else None}
    return GrowthOperator(step=5, **parts, immigrants=people(9), emigration=people(0.1)), people(1000)


@pytest.fixture(scope="module")
def usual():
    return system()


@pytest.mark.parametrize(
    ("sexes", "staying", "options", "by_sex", "by_age", "by_region"),
    [
        (["male", "female"], False, {"regions": BLOCKS}, np.eye(2), np.eye(4), MEMBER),
        (["male", "female"], True, {"ages": [0, 10, 15]}, np.eye(2), np.eye(3)[[0, 0, 1, 2]], np.eye(4)),
        (
            ["male", "female"],
            False,
            {"ages": [0, 5], "sexes": True},
            np.ones((2, 1)),
            np.eye(2)[[0, 1, 1, 1]],
            np.eye(4),
        ),
        (["female", "male"], True, {"ages": [0], "regions": BLOCKS}, np.eye(2), np.ones((4, 1)), MEMBER),
        (["total"], False, {"ages": [0, 15], "sexes": True}, np.eye(1), np.eye(2)[[0, 0, 0, 1]], np.eye(4)),
    ],
)
def test_consolidation_and_its_gap_are_the_products_of_dense_matrices(
    sexes, staying, options, by_sex, by_age, by_region
):
    operator, people = system(sexes, staying=staying)
    small, summing = consolidate(operator, people, **options), np.kron(by_sex, np.kron(by_age, by_region))
    stock, rows = people.values.ravel(), operator.matrix() @ summing
    shares = summing.T * stock / (stock @ summing)[:, None]
    assert_allclose(small.operator.matrix(), shares @ rows)
    assert_allclose(small.operator.emigration.values.ravel(), shares @ operator.emigration.values.ravel())
    assert_allclose(small.gap.values.ravel(), abs(rows - summing @ shares @ rows).sum(axis=1), atol=1e-14)
    assert_allclose(
        small.operator.apply(small.population).values.ravel(), operator.apply(people).values.ravel() @ summing
    )
    assert not small.perfect


def test_ages_merge_perfectly_if_survival_and_births_sum_alike():
    ends = {"age": [0, 5], "origin": ["A"], "destination": ["A"]}
    operator = GrowthOperator(
        step=5, survival=cube([[[0.9]], [[0.4]]], **ends), fertility=cube([[[0.2]], [[0.7]]], **ends)
    )
    small = consolidate(operator, cube([[10], [70]], age=[0, 5], region=["A"]), ages=[0])
    assert small.perfect
    assert_allclose(small.operator.matrix(), [[1.1]])


def test_cohort_biregional_parts_are_consolidations():
    operator, people = system(staying=True)
    model = shrink(operator, people, "cohort-biregional", blocks=BLOCKS)
    small = consolidate(operator, people, regions={"B": ["B"], "D": ["D"], "others": ["A", "C"]})
    assert_allclose(model.operators[0].matrix(), small.operator.matrix())
    expected = small.operator.project(small.population, 3, year=2000).sel(region=["B", "D"])
    assert_allclose(model.project(3, year=2000).sel(year=[2000, 2005, 2010, 2015], region=["B", "D"]), expected)


def test_first_step_is_exact_wherever_migrants_are_made_up_for():
    operator, people = system(staying=True)
    wape = compare_shrinking(operator, people, 2, blocks=BLOCKS, ages=[0, 10])["wape"]
    lossy, closed = (
        ["block-diagonal-uncompensated", "block-triangular-uncompensated"],
        ["simon-ando", "cohort-components"],
    )
    exact = wape.drop_sel(model=["full", *lossy, *closed, "simon-ando-stable"])
    assert exact.sel(year=5).max() < 1e-14
    assert exact.sel(year=10, level="block").min() > 1e-7
    assert wape.sel(model=closed, year=5, level="block").max() < 1e-14
    assert wape.sel(model=lossy, year=5, level="total").min() > 0.01
    assert wape.sel(model="components").dropna("level")["level"].values.tolist() == [
        "total",
        "block",
        "region",
        "share",
    ]
    assert wape.sel(model="consolidated-regions").dropna("level")["level"].values.tolist() == ["total", "block"]


def test_tearing_blocks_that_have_no_links_changes_nothing():
    operator, people = system(links=MEMBER @ MEMBER.T)
    methods = ["block-diagonal", "block-diagonal-uncompensated", "block-triangular", "cohort-biregional"]
    scores = compare_shrinking(operator, people, 6, methods=methods, blocks=find_blocks(operator, people, 2))
    assert scores["wape"].max() < 1e-14
    sizes = scores[["parts", "largest", "coefficients"]].sel(model=["full", "block-diagonal"]).to_array()
    assert sizes.values.tolist() == [[1, 2], [32, 16], [128, 128]]


def test_cohort_components_takes_ages_and_total_from_closed_regions_and_shares_from_components(usual):
    operator, people = usual
    closed = tear(operator, people, {region: [region] for region in REGIONS}, compensation="stay").project(people, 4)
    totals = shrink(operator, people, "components").project(4)
    expected = (
        closed / closed.sum(["sex", "age"]) * closed.sum(["sex", "age", "region"]) * totals / totals.sum("region")
    )
    assert_allclose(shrink(operator, people, "cohort-components").project(4), expected)


def test_errors_are_those_of_the_projections(usual):
    operator, people = usual
    full, found = operator.project(people, 3)[-1], shrink(operator, people, "net-migration").project(3)[-1]
    true, regions = full.sum(["sex", "age"]), found.sum(["sex", "age"])
    gaps = {
        "total": (found - full).sum(),
        "block": (regions - true).values @ MEMBER,
        "region": regions - true,
        "age_group": (found - full).coarsen(age=2).sum(),
        "cell": found - full,
        "share": regions / regions.sum() * true.sum() - true,
        "composition": found / regions * true - full,
    }
    scores = compare_shrinking(operator, people, 3, methods=["net-migration"], blocks=BLOCKS, ages=[0, 10])
    assert_allclose(scores["wape"][1, -1].sel(level=list(gaps)), [abs(gap).sum() / true.sum() for gap in gaps.values()])


@pytest.mark.parametrize(
    "method",
    ["biregional", "block-diagonal", "block-triangular", "simon-ando", "simon-ando-stable", "cohort-components"],
)
def test_stable_figures_are_the_limit_of_the_projection(usual, method):
    operator, people = usual
    model = shrink(replace(operator, immigrants=None), people, method, blocks=BLOCKS)
    regions, stable = model.project(500).sum(["sex", "age"]), model.stable()
    assert_allclose(stable["intrinsic_rate"], np.log(regions[-1] / regions[-2]) / 5, atol=1e-6)
    if method == "block-diagonal":
        assert stable["share"].isnull().all()
    elif method == "biregional":
        ends = [part.project(xr.ones_like(part.immigrants), 500)[-1] for part in model.operators]
        own = np.array([end[..., 0].sum() / end.sum() for end in ends])
        assert_allclose(stable["share"], own / own.sum(), atol=1e-5)
    else:
        assert_allclose(stable["share"], regions[-1] / regions[-1].sum(), atol=1e-5)


def test_every_part_is_a_valid_operator(usual):
    for method in get_args(ShrinkingMethod):
        part = shrink(*usual, method, blocks=BLOCKS, ages=[0, 10]).operators[-1]
        validated = replace(part)
        for name in ("survival", "fertility", "immigrants", "emigration"):
            assert getattr(part, name).identical(getattr(validated, name))


def test_method_that_needs_a_stable_population_is_left_out_unless_it_was_asked_for():
    operator, people = system(links=0)
    with collect_notices() as notices:
        assert "simon-ando-stable" not in compare_shrinking(operator, people, 1, blocks=BLOCKS)["model"]
    assert "left out: simon-ando-stable" in notices[-1].text
    with pytest.raises(InputError, match="simon-ando-stable needs"):
        compare_shrinking(operator, people, 1, methods=["simon-ando-stable"], blocks=BLOCKS)


def test_upstream_block_keeps_its_own_rate():
    ends = {"origin": ["A", "B"], "destination": ["A", "B"]}
    operator, people = (
        GrowthOperator(step=1, survival=cube([[1.1, 0.1], [0.1, 0.8]], **ends)),
        cube(1, region=["A", "B"]),
    )
    for order, roots in (("AB", [1.1, 0.8]), ("BA", [1.1, 1.1])):
        model = shrink(operator, people, "block-triangular-uncompensated", blocks={name: [name] for name in order})
        assert_allclose(model.stable()["intrinsic_rate"], np.log(roots))


@pytest.mark.parametrize("method", ["net-migration", "biregional", "cohort-components"])
def test_migrants_to_an_empty_region_are_not_lost(usual, method):
    operator, people = usual
    operator = replace(operator, immigrants=None)
    people = people * (people["region"] != "B") * (people["age"] != 10)
    with collect_notices() as notices:
        found = shrink(operator, people, method).project(1)[1]
    summed = ["sex", "age"] if method == "cohort-components" else []
    assert_allclose(found.sum(summed), operator.apply(people).sum(summed), atol=1e-10)
    assert notices


def test_search_recovers_planted_blocks_and_puts_the_gainers_first():
    random, names = np.random.default_rng(0), np.array([f"R{index}" for index in range(60)])
    planted = random.permutation(np.repeat([0, 1, 2, 3], [30, 15, 10, 5]))
    pull = np.array([1e-5, 1e-4, 4e-4, 2e-3])[planted]
    growth = (np.eye(60) + 0.01 * (planted[:, None] == planted) + pull) * random.uniform(0.5, 1, (60, 60))
    operator = GrowthOperator(step=1, survival=cube(growth, origin=list(names), destination=list(names)))
    people = cube(random.uniform(100, 200, 60), region=list(names))
    assert list(find_blocks(operator, people, 4).values()) == [list(names[planted == block]) for block in (3, 2, 1, 0)]
    assert [len(find_blocks(operator, people, count)) for count in (1, 59, 60)] == [1, 59, 60]


def test_search_gives_as_many_blocks_as_asked_when_nobody_moves():
    assert all(find_blocks(*system(links=0), 3).values())


def test_tables_follow_their_schemas_and_repeat(usual):
    settings = ShrinkingSettings(methods=["consolidated-regions", "components", "block-diagonal"], blocks=2)
    tables, again = (shrinking_tables(*usual, 2000, 2, settings) for _ in range(2))
    assert list(tables) == list(SHRINKING_TABLES)
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, again[name], check_exact=True)
        assert all(dtype.kind in "if" or dtype == "category" for dtype in table.dtypes)
    full = tables["shrinking_projection"].query("method == 'full' and year == 2010")
    assert_allclose(full["count"], usual[0].project(usual[1], 2)[-1].sum(["sex", "age"]))
    assert_allclose(full["share"].sum(), 1)
    assert sorted(tables["shrinking_blocks"]["region"]) == REGIONS


def test_one_region_without_ages_is_its_own_shrunk_model():
    operator = GrowthOperator(step=1, survival=cube(1.02, origin=["rest"], destination=["rest"]))
    tables = shrinking_tables(operator, cube(5, region=["rest"]), 2000, 3, ShrinkingSettings())
    assert_allclose(tables["shrinking_errors"]["wape"], 0, atol=1e-14)
    assert_allclose(tables["shrinking_stable"]["intrinsic_rate"], np.log(1.02))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda *both: tear(*both, {"x": ["A", "b", "C", "D"]}), 'no region "b". Did you mean "B"'),
        (lambda *both: tear(*both, {"x": REGIONS, "y": ["A"]}), '"A" more than once'),
        (lambda *both: tear(*both, {"x": "ABCD"}), "a list of regions"),
        (lambda *both: tear(*both, BLOCKS, form="upper"), "form cannot be"),
        (lambda *both: consolidate(*both, regions={"x": ["A"]}), 'lacks "B", "C", "D"'),
        (lambda *both: consolidate(*both, ages=[0, 7]), "one of the model's"),
        (lambda *both: consolidate(*both, ages=[5, 10]), "rise from 0"),
        (lambda *both: shrink(*both, "bi-regional"), 'Did you mean "biregional"'),
        (lambda *both: shrink(*both, "simon-ando"), "needs blocks"),
        (lambda *both: shrink(*both, "consolidated-ages"), "needs its age groups"),
        (lambda *both: shrink(*both, "components").project(-1), "from 0 up"),
        (lambda *both: find_blocks(*both, 5), "Choose 1 to 4"),
        (
            lambda *both: shrinking_tables(*both, 0, 1, ShrinkingSettings(groups={"x": "A"})),
            r"\[shrinking\] groups: lacks",
        ),
        (lambda operator, people: consolidate(operator, -people), "is negative"),
        (
            lambda operator, people: shrink(replace(operator, immigrants=-people), people, "components").project(5),
            "components: Net emigration",
        ),
    ],
)
def test_bad_arguments_are_refused(usual, attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(*usual)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"groups": BLOCKS, "blocks": 2}, "Remove one"),
        ({"groups": {"x": ["A"], "y": ["A"]}}, "more than once"),
        ({"ages": [0, 15, 10]}, "rise from 0"),
        ({"methods": ["consolidated-ages"]}, "needs its age groups"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        ShrinkingSettings(**keys)
