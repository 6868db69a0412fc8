import itertools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, linprog, minimize
from scipy.special import kl_div
from systems import cube

from popledger.estimation import Margin, NetMigration, fit_margins
from popledger.schemas import InputError, collect_notices

OBJECTIVES = ["entropy", "quadratic"]
SEEDS = st.integers(0, 10**6)


def labelled(values, *dims):
    return cube(values, **{dim: list("ABCDEF"[:size]) for dim, size in zip(dims, np.shape(values), strict=True)})


def matrix(values):
    return labelled(values, "origin", "destination")


def ends(rows, columns):
    return [labelled(rows, "origin"), labelled(columns, "destination")]


def reference(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text())


def test_two_way_reference_cases(shared):
    for case in reference(shared, "ipf_two_way")["cases"]:
        margins = ends(case["row"], case["col"]) if case["col"] else [labelled(case["row"], "origin")]
        assert_allclose(fit_margins(margins, matrix(case["seed"])).table, case["expected"], rtol=0, atol=case["atol"])


def test_three_way_reference_cases(shared):
    for case in reference(shared, "ipf_three_way")["cases"]:
        margins = [labelled(case["start"], "birthplace", "origin"), labelled(case["end"], "birthplace", "destination")]
        stayers = case["stayers"] and labelled(np.minimum(case["start"], case["end"]), "birthplace", "region")
        fit = fit_margins(margins, matrix(case["seed_od"]), diagonal=stayers)
        assert fit.factored
        for flows in (fit.table.sum("birthplace"), fit.margin("origin", "destination")):
            assert_allclose(flows * (1 - np.eye(4)), case["expected_od"], rtol=0, atol=case["atol"])


def test_net_migration_reference_cases(shared):
    for case in reference(shared, "net_constraint_and_components")["net_cases"]:
        fit = fit_margins([NetMigration(labelled(case["net"], "region"))], matrix(case["seed"]))
        assert_allclose(fit.table, case["expected"], rtol=0, atol=case["atol"])


@pytest.mark.parametrize(("prior_year", "most"), [(None, 0.047), (1995, 0.032)])
def test_italy_from_its_three_faces(shared, prior_year, most):
    rows = pd.read_csv(shared / "data/italy/italy_area.csv").rename(columns={"orig": "origin", "dest": "destination"})
    rows["age"] = rows.age_grp.str.extract(r"(\d+)").astype(int)
    flows = rows.set_index(["year", "age", "origin", "destination"]).flow.to_xarray()
    truth, prior = flows.sel(year=2000, drop=True), prior_year and flows.sel(year=prior_year, drop=True)
    table = fit_margins([truth.sum(dim) for dim in truth.dims], prior).table
    assert abs(table - truth).sum() / truth.sum() <= most


def test_margins_that_conflict_are_refused_with_both_totals():
    with pytest.raises(InputError, match=r"margin 1 \(origin\) sums to 10, but margin 2 \(destination\) to 11"):
        fit_margins(ends([3, 7], [5, 6]))
    with pytest.raises(InputError, match="sums to 700 for sex B, but second to 900"):
        fit_margins(
            [labelled([[100, 200], [300, 400]], "sex", "origin"), Margin(labelled([300, 900], "sex"), name="second")]
        )


def test_margins_that_differ_by_rounding_are_fitted_and_reported():
    with collect_notices() as notices:
        fit = fit_margins(ends([3000, 7000], [5000, 5001]))
    assert_allclose(fit.table.sum(), (10_000 * 10_001) ** 0.5)
    assert_allclose(fit.margins[["given", "rounding"]], [[10_000, 0.5], [10_001, 0.5]], atol=1e-4)
    assert "differed by rounding" in notices[0].text
    with pytest.raises(InputError, match="more than rounding"):
        fit_margins(ends([3000, 7000], [5000, 5001]), rounding=0)


def test_faces_rounded_to_ten_are_fitted_though_their_small_sums_differ():
    random = np.random.default_rng(0)
    sizes = np.array([3000, 2000, 500, 12])[:, None, None]
    truth = cube(random.poisson(sizes, (4, 5, 5)), age=range(4), origin=list("ABCDE"), destination=list("ABCDE"))
    faces = [(truth.sum(dim) / 10).round() * 10 for dim in truth.dims]
    table = fit_margins(faces).table
    assert all(abs(table.sum(dim) - face).max() < 10 for dim, face in zip(truth.dims, faces, strict=True))


def test_labels_are_matched_by_name_and_no_argument_changes():
    prior, margins = matrix([[5, 2], [1, 7]]), ends([18, 20], [16, 22])
    backwards = [margin[::-1] for margin in margins]
    assert_allclose(fit_margins(backwards, prior.T).table.T, [[13.250194, 4.749806], [2.749806, 17.250194]], atol=1e-5)
    assert_array_equal(prior, [[5, 2], [1, 7]])
    assert_array_equal(margins, [[18, 20], [16, 22]])
    with pytest.raises(InputError, match='origin lacks "B" and has the unknown "b"'):
        fit_margins([margins[0].assign_coords(origin=["A", "b"])], prior)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_zeros_that_allow_no_fit_are_refused(objective):
    with pytest.raises(InputError, match=r'No fit exists.*(origin|destination) "[AB]"'):
        fit_margins(ends([1, 2], [2, 1]), matrix(np.eye(2)), objective=objective)
    with pytest.raises(InputError, match=r'No fit exists: margin 2 \(destination\) has a count at \(destination "A"\)'):
        fit_margins(ends([1, 1], [1, 1]), matrix([[0, 1], [0, 1]]), objective=objective)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_zero_and_fractional_margins(objective):
    prior = matrix(np.ones((2, 2)))
    assert_allclose(fit_margins(ends([0, 10], [4, 6]), prior, objective=objective).table, [[0, 0], [4, 6]])
    assert_allclose(
        fit_margins(ends([0.3, 0.7], [0.5, 0.5]), prior, objective=objective).table, [[0.15] * 2, [0.35] * 2]
    )
    assert_array_equal(fit_margins(ends([0, 0], [0, 0]), prior, objective=objective).table, 0)
    assert_array_equal(prior, 1)


def test_fit_that_needs_a_zero_where_the_prior_has_none_converges():
    # Plain sweeps approach this one as 1/k, and would need a billion.
    fit = fit_margins(ends([1, 1], [1, 1]), matrix([[1, 1], [0, 1]]))
    assert_allclose(fit.table, np.eye(2), atol=1e-8)
    assert fit.sweeps < 200


def test_broad_ages_and_groups_of_regions():
    prior = cube([[1, 1, 2], [3, 1, 2], [1, 1, 1], [1, 1, 1]], age=[0, 5, 10, 15], origin=list("ABC"))
    by_age = cube([100, 60], age=[0, 10])
    assert_allclose(fit_margins([by_age], prior).table.sum("origin"), [40, 60, 30, 30])
    closed = cube([100], age=[0]).assign_coords(age_end=("age", [10]))
    assert_allclose(fit_margins([closed], prior).table.sum("origin"), [40, 60, 3, 3])
    by_state = Margin(
        cube([50, 12], origin=["North", "South"]), groups={"origin": {"A": "North", "B": "North", "C": "South"}}
    )
    assert_allclose(fit_margins([by_state], prior).table.sum("age"), [30, 20, 12])


def test_ages_that_do_not_nest_give_the_bounds_of_both():
    table = fit_margins([cube([30, 70], age=[0, 15]), cube([45, 55], age=[0, 18])]).table
    assert table.age.values.tolist() == [0, 15, 18]
    assert_allclose(table, [30, 15, 55])


def test_prior_on_broad_ages_is_spread_over_their_years():
    unknown = cube(np.nan, age=[0, 1, 5, 10])
    assert_allclose(fit_margins([unknown], cube([10, 40], age=[0, 5])).table, [2, 8, 20, 20])


def test_unknown_cells_are_free_and_bounded_ones_stay_within():
    rows, columns = ends([10, np.nan], [30, 30])
    assert_allclose(fit_margins([rows, columns]).table, [[5, 5], [25, 25]])
    published = Margin(matrix([[np.nan, 20], [np.nan, np.nan]]), bounds=(1, matrix([[5, 0], [5, 50]])))
    table = fit_margins([published, labelled([7, 45], "destination")], matrix([[9, 1], [1, 1]])).table
    assert_allclose(table, [[5, 20], [2, 25]])
    assert table[0, 0] <= 5


def test_fixed_cells_and_diagonal():
    fixed = matrix([[np.nan, 8, np.nan], [np.nan] * 3, [np.nan] * 3])
    fit = fit_margins(ends([10, 10, 10], [10, 10, 10]), fixed=fixed, diagonal=0)
    assert_allclose(fit.table, [[0, 8, 2], [2, 0, 8], [8, 2, 0]])
    with pytest.raises(InputError, match=r'fixed cells alone exceed margin 1 \(origin\) at \(origin "A"\)'):
        fit_margins(ends([7, 13, 10], [10, 10, 10]), fixed=fixed)


def test_soft_margins_meet_at_their_weighted_geometric_mean():
    soft = [Margin(xr.DataArray(total), uncertainty=u) for total, u in ((100.0, 0.5), (400.0, 1.0))]
    table = fit_margins(soft, labelled([10, 15], "origin")).table
    assert_allclose(table.sum(), (25 * 100**2 * 400) ** (1 / 4))


def test_net_migration_must_sum_to_zero_and_moves_are_not_migrants():
    with pytest.raises(InputError, match="sums to 5"):
        fit_margins([NetMigration(labelled([10, -5], "region"))], matrix(np.ones((2, 2))))
    rows, columns = ends([1, 1], [1, 1])
    with pytest.raises(InputError, match="count different things"):
        fit_margins([rows.assign_attrs(concept="movement"), columns.assign_attrs(concept="transition")])


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_constraint_at_once_matches_a_general_optimiser(objective, seed):
    random = np.random.default_rng(seed)
    labels = {"age": [0, 5, 10], "origin": list("ABC"), "destination": list("ABC")}
    truth, prior = (cube(random.lognormal(1, 1, (3, 3, 3)), **labels) for _ in range(2))
    broad = (
        xr.concat([truth[:2].sum("age"), truth[2].drop_vars("age")], "age")
        .assign_coords(age=[0, 10])
        .sum("destination")
    )
    net = truth.sum(["age", "origin"]).values - truth.sum(["age", "destination"]).values
    soft = 1.3 * truth.sum(["origin", "destination"])
    pairs = truth.sum("age")
    margins = [
        broad.where(broad.origin != "C"),
        Margin(pairs * np.nan, bounds=(0.8 * pairs, 1.1 * pairs)),
        Margin(soft, uncertainty=0.5),
        NetMigration(labelled(net, "region")),
    ]
    unit = np.eye(27).reshape(27, 3, 3, 3)
    exact = np.vstack(
        [unit[:, :2, :2].sum((1, 3)).T, unit[:, 2, :2].sum(2).T, (unit.sum((1, 2)) - unit.sum((1, 3))).T[:2]]
    )
    wanted, flat = exact @ truth.values.ravel(), pairs.values.ravel()
    constraints = [
        LinearConstraint(exact, wanted, wanted),
        LinearConstraint(unit.sum(1).reshape(27, 9).T, 0.8 * flat, 1.1 * flat),
    ]
    distance = kl_div if objective == "entropy" else lambda x, q: (x - q) ** 2 / (2 * q)

    def cost(x):
        return distance(x, prior.values.ravel()).sum() + distance(x.reshape(3, 9).sum(1), soft.values).sum() / 0.5

    options = {"ftol": 1e-14, "maxiter": 2000}
    best = minimize(
        cost,
        truth.values.ravel(),
        method="SLSQP",
        jac="3-point",
        bounds=[(1e-12, None)] * 27,
        constraints=constraints,
        options=options,
    )
    assert_allclose(fit_margins(margins, prior, objective=objective).table.values.ravel(), best.x, atol=1e-4)


def random_problem(seed):
    """Faces of a sparse table in 2 to 4 dimensions, with holes, and a prior whose zeros may rule out a fit."""
    random = np.random.default_rng(seed)
    dims = ["origin", "destination", "age", "sex"][: random.integers(2, 5)]
    labels = {
        dim: list(range(size)) if dim == "age" else list("ABCDE"[:size])
        for dim, size in zip(dims, random.integers(1, 5, 4), strict=False)
    }
    shape = [len(values) for values in labels.values()]
    truth = cube(random.poisson(random.lognormal(random.choice([0, 4]), 1.5, shape)), **labels)
    prior = cube(random.lognormal(0, 2, shape) * (random.random(shape) > random.choice([0, 0.15])), **labels)
    subsets = [subset for size in range(1, len(dims) + 1) for subset in itertools.combinations(dims, size)]
    margins = [truth.sum(subsets[index]) for index in random.permutation(len(subsets))[: random.integers(1, 5)]]
    return [margin.where(random.random(margin.shape) > random.choice([0, 0.2])) for margin in margins], prior


def is_feasible(margins, prior):
    cells = xr.DataArray(np.eye(prior.size).reshape(-1, *prior.shape), dims=["cell", *prior.dims])
    rows = np.hstack(
        [cells.sum(set(prior.dims) - set(margin.dims)).values.reshape(prior.size, -1) for margin in margins]
    ).T
    wanted = np.concatenate([margin.values.ravel() for margin in margins])
    bounds = [(0, None if value else 0) for value in prior.values.ravel()]
    return linprog(
        np.zeros(prior.size), A_eq=rows[~np.isnan(wanted)], b_eq=wanted[~np.isnan(wanted)], bounds=bounds
    ).success


@settings(max_examples=80)
@given(SEEDS, st.sampled_from(OBJECTIVES))
def test_reported_fit_meets_its_margins_and_only_the_impossible_is_refused(seed, objective):
    margins, prior = random_problem(seed)
    if not is_feasible(margins, prior):
        with pytest.raises(InputError, match="No fit exists"):
            fit_margins(margins, prior, objective=objective)
        return
    table = fit_margins(margins, prior, objective=objective).table
    assert table.min() >= 0 and not table.where(prior == 0, 0).any()
    for margin in margins:
        fitted = table.sum(set(table.dims) - set(margin.dims))
        assert_allclose(fitted.where(margin.notnull()), margin, rtol=1.001e-9)


@given(SEEDS)
def test_factored_and_general_paths_agree(seed):
    random = np.random.default_rng(seed)
    labels = {"sex": ["female", "male"], "age": [0, 5, 10, 15], "origin": list("ABC"), "destination": list("ABC")}
    truth = cube(random.lognormal(3, 1, (2, 4, 3, 3)), **labels)
    factors = [
        cube(random.lognormal(0, 1, [len(labels[dim]) for dim in dims]), **{dim: labels[dim] for dim in dims})
        for dims in (("origin", "destination"), ("sex", "age"))
    ]
    broad = truth.sum("sex").coarsen(age=2, coord_func="min").sum()
    margins, stayers = [broad, truth.sum("destination")], (truth * np.eye(3)).sum("destination").rename(origin="region")
    factored = fit_margins(margins, factors, diagonal=stayers)
    general = fit_margins(margins, factors[0] * factors[1], diagonal=stayers)
    assert factored.factored and not general.factored
    xr.testing.assert_allclose(factored.table, general.table.transpose(*labels), rtol=1e-7)
    xr.testing.assert_allclose(factored.select(age=5, origin="B"), factored.table.sel(age=5, origin="B"))
    xr.testing.assert_allclose(factored.margin("destination", "age"), factored.table.sum(["sex", "origin"]).T)


def test_cell_that_no_margin_covers_is_a_warning_and_takes_the_known_level():
    with collect_notices() as notices:
        table = fit_margins([matrix([[100, np.nan], [200, 300]])]).table
    assert_allclose(table[0, 1], 200)
    assert 'says anything of some cells at (origin "A", destination "B")' in notices[0].text


def test_departures_and_net_migration_give_the_arrivals():
    table = fit_margins(
        [labelled([50, 30, 20], "origin"), NetMigration(labelled([-10, 0, 10], "region"))], diagonal=0
    ).table
    assert_allclose(table.sum("origin"), [40, 30, 30])


@pytest.mark.parametrize(
    "options", [{"bounds": (1, None)}, {"uncertainty": matrix([[1]])}, {"groups": {"origin": {"A": ["a", "b"]}}}]
)
def test_malformed_margin_is_refused(options):
    with pytest.raises(InputError, match="uncertainty must be one number"):
        fit_margins([Margin(labelled([1, np.nan], "origin"), **options)])


def test_diagonal_of_regions_that_are_spelt_differently_is_refused():
    with pytest.raises(InputError, match="no origin is also a destination"):
        fit_margins([cube(1, origin=["01", "02"]), cube(1, destination=["1", "2"])], diagonal=0)
