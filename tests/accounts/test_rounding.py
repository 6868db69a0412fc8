from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from closure import closure_gap
from hypothesis import given, settings
from hypothesis import strategies as st
from sparse_study import write_study
from systems import MOVES, cohort, cube, one_cohort, random_system

from popledger.accounts import _network, reconcile, round_accounts
from popledger.accounts._network import OUTSIDE, Network
from popledger.data import load_study, read_sources
from popledger.estimation import harmonise
from popledger.schemas import InputError, Observed, dense_flows


def assert_rounded(whole, accounts):
    """Every identity is worked out here afresh, and must hold without any tolerance."""
    b, flows = whole.balance, dense_flows(whole.flows)
    pairs = [(b[name], accounts.balance[name]) for name in b]
    pairs += [(whole.population, accounts.population), (flows, dense_flows(accounts.flows))]
    if whole.matrix is not None:
        matrix, regions = dense_flows(whole.matrix), b.region.values
        pairs.append((matrix, dense_flows(accounts.matrix)))
        people, survivors = matrix.sum("outcome"), matrix.sel(outcome="survive", drop=True)
        inside = {"origin": regions, "destination": regions}
        assert (flows == survivors.sel(inside).where(flows.origin != flows.destination, 0)).all()
        flows = people.sel(inside).where(flows.origin != flows.destination, 0)
        for found, wanted in (
            (people.sum("destination"), b.start + b.births),
            (matrix.sel(outcome="die").sum("origin"), b.deaths),
            (survivors.sum("origin"), b.end - b.unexplained),
            (people.sel(origin="abroad"), b.immigration),
            (people.sel(destination="abroad"), b.emigration),
        ):
            assert (found.values[..., :-1] == wanted.values).all()
    for rounded, exact in pairs:
        assert (rounded == rounded.round()).all() and (abs(rounded - exact) < 1).all()
        assert rounded.shape == exact.shape and rounded.attrs == exact.attrs
    assert (closure_gap(b) == 0).all()
    assert (flows.sum("destination").values == b.out_migration.values).all()
    assert (flows.sum("origin").values == b.in_migration.values).all()
    stocks = whole.population
    assert (stocks.isel(year=slice(1, None)).values == b.end.values).all()
    before = stocks.isel(year=slice(-1))
    assert (before.isel(age=slice(-2)).values == b.start.isel(age=slice(1, -1)).values).all()
    assert (before.isel(age=slice(-2, None)).sum("age").values == b.start.isel(age=-1).values).all()


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from(["movement", "transition"]), st.booleans())
def test_rounded_accounts_close_exactly_and_no_cell_moves_by_one(seed, concept, sparse):
    accounts = reconcile(random_system(seed, concept, sparse=sparse, periods=3))
    assert_rounded(round_accounts(accounts), accounts)


def test_halves_that_cannot_all_go_up_by_hand():
    # Rounded one by one, both regions would start with 11 and lose one more person than they do.
    observed = one_cohort([10.5, 10.5], [10, 11], [0, 0], [[0, 0.5], [0, 0]])
    whole = round_accounts(reconcile(observed))
    start, moved = cohort(whole.balance).start.values.tolist(), cohort(whole.flows).values[0, 1]
    assert (start, moved) in (([11, 10], 1), ([10, 11], 0))
    assert cohort(whole.balance).end.values.tolist() == [10, 11]


@pytest.mark.parametrize("kind", ["margins", "census"])
def test_sparse_accounts_are_rounded(kind, tmp_path):
    study = load_study(write_study(tmp_path, kind)).model_copy(update={"sparse": True})
    accounts = reconcile(harmonise(read_sources(study), study))
    assert "stream" in accounts.flows.dims
    assert_rounded(round_accounts(accounts), accounts)


def test_each_stratum_is_rounded():
    observed = random_system(3, "transition")
    born = xr.DataArray([0.3, 0.7], {"born": ["here", "there"]})
    cubes = {name: cube for name, cube in vars(observed).items() if isinstance(cube, xr.DataArray)}
    accounts = reconcile(replace(observed, **{n: (cube * born).assign_attrs(cube.attrs) for n, cube in cubes.items()}))
    assert_rounded(round_accounts(accounts), accounts)


def test_thin_streams_keep_their_sums_and_their_ages():
    owed, thin, cohorts = {}, np.full(1000, 0.03), []
    for _ in range(50):
        network = Network(owed)
        total = network.total("thin", thin.sum(), entering=True)
        ends = network.nodes(1000)
        edges = network.add("thin", total, ends, thin)
        network.add("out", ends, OUTSIDE, thin)
        cohorts.append(network.rounded()[0][edges])
    assert set(np.sum(cohorts, axis=1)) == {30} and np.isin(np.sum(cohorts, axis=0), [1, 2]).mean() > 0.9


def test_thin_streams_are_not_rounded_up_in_each_sex():
    cells, regions = {"year": [2000], "sex": ["female", "male"], "age": [0, 5, 10]}, [f"R{at}" for at in range(30)]
    events = {**cells, "triangle": ["lower", "upper"]}
    stocks = cube(100, **cells | {"year": [2000, 2005]}, region=regions)
    observed = Observed(
        population=stocks.where(stocks.year == 2000),
        births=cube([[0], [50], [50]], MOVES, **cells, region=regions),
        deaths=cube(1.3, MOVES, **events, region=regions),
        migration=cube(0.51 / 6, MOVES, **events, origin=regions, destination=regions),
    )
    accounts = reconcile(observed)
    sums = round_accounts(accounts).flows.sum(["year", "sex", "age"])
    assert abs(sums.sum() - accounts.flows.sum()) < 40 and (sums == 1).sum() > 0.7 * 870


def test_integer_programme_alone_rounds_too(monkeypatch):
    monkeypatch.setattr(_network, "_REGRETS", ())
    accounts = reconcile(random_system(1, "transition"))
    assert accounts.balance.sizes["region"] > 1
    assert_rounded(round_accounts(accounts), accounts)


def test_other_things_are_refused():
    with pytest.raises(InputError, match="expected the result of reconcile"):
        round_accounts(random_system(0, "movement"))
