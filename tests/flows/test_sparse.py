"""Flows held by stream give the results of dense ones."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from closure import closure_gap
from numpy.testing import assert_allclose
from sparse_study import write_study
from systems import cube

from popledger.accounts import reconcile
from popledger.data import load_study, open_result, read_sources
from popledger.estimation import harmonise
from popledger.estimation._study._parts import Part
from popledger.estimation._study._stream_fit import fit_streams
from popledger.flows import run_study
from popledger.flows._memory import estimate_memory
from popledger.lifetables import build_life_table, life_expectancy
from popledger.schemas import InputError, dense_flows
from popledger.schemas._streams import Streams

SCENARIOS = """
[[projection.scenario]]
name = "changed"
abroad = "net-rates"
change = [
    { component = "migration", factor = { 2030 = 2 }, destination = "R1" },
    { component = "mortality", factor = 0.5, region = "R2" },
]
[[projection.scenario]]
name = "world"
abroad = "region"
abroad_population = 1e9
"""
COMPARED = ("balance", "flows", "accounts", "life_expectancy", "single_region", "projection", "projected_balance")


def tables_of(path, keys):
    study = path.with_name("run.toml")
    study.write_text(f"{keys}\n{path.read_text()}{SCENARIOS}")
    result = run_study(study, path.parent / "result", direct=True)
    return {table.stem: pd.read_csv(table) for table in (result / "tables").iterdir()}


def assert_same(first, second, tolerance):
    labels = [
        name for name in first if first[name].dtype.kind != "f" and name not in ("count", "start", "births", "end")
    ]
    first, second = (table.set_index(labels).astype(float) for table in (first, second))
    first, second = first.align(second, fill_value=0.0)
    assert_allclose(first, second, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("kind", "smooth", "tolerance"),
    [("moves", False, 1e-7), ("margins", True, 1e-4), ("census", False, 1e-7), ("census", True, 1e-7)],
)
@pytest.mark.slow
def test_sparse_and_dense_studies_agree(tmp_path, kind, smooth, tolerance):
    path, keys = write_study(tmp_path, kind), f"smooth_rates = {str(smooth).lower()}\nsparse = "
    dense, sparse = tables_of(path, keys + "false"), tables_of(path, keys + "true")
    assert closure_gap(sparse["balance"]).abs().max() < 1e-6
    for name in (*COMPARED, "stable", "backtest", "adjustments"):
        if name in dense:
            assert_same(dense[name], sparse[name], tolerance)
    if kind != "census":
        assert_same(dense["indicators"], sparse["indicators"], tolerance)

    stored = xr.open_zarr(tmp_path / "result" / "cubes.zarr", group="flows", consolidated=False).load()
    by_origin = stored["count"].groupby("origin_index").sum().sum(["year", "sex", "age"])
    assert_allclose(by_origin, sparse["flows"].groupby("origin")["count"].sum()[stored.place.values])
    notices = json.loads((tmp_path / "result" / "manifest.json").read_text())["notices"]
    assert any("shrunk toward the country" in notice["text"] for notice in notices) == smooth


def test_sparse_accounts_work_from_python_without_a_store(tmp_path):
    study = load_study(write_study(tmp_path, "moves"))
    dense, sparse = (
        reconcile(harmonise(read_sources(own), own))
        for own in (study.model_copy(update={"sparse": flag}) for flag in (False, True))
    )
    assert sparse.flows.sizes["stream"] < dense.flows.sizes["origin"] ** 2 / 3
    xr.testing.assert_allclose(dense_flows(sparse.flows), dense.flows)
    xr.testing.assert_allclose(life_expectancy(sparse, ages=[10, 0]).compute(), life_expectancy(dense, ages=[0, 10]))
    with pytest.raises(InputError, match="Use life_expectancy"):
        build_life_table(sparse)
    with pytest.raises(InputError, match="must be among"):
        life_expectancy(sparse, ages=[3])


def test_unknown_ends_and_suppressed_cells_lose_nobody(tmp_path):
    path = write_study(tmp_path, "moves")
    moves = pd.read_csv(tmp_path / "moves.csv")
    unknown = moves.query("origin == 'R0' and destination == 'R1'")
    rows = [
        unknown.assign(origin="not stated"),
        unknown.assign(destination="not stated"),
        unknown.assign(origin="not stated", destination="not stated"),
    ]
    published = pd.concat([moves, *rows]).astype({"count": object})
    total, published.iloc[0, -1] = published["count"].iloc[1:].sum(), "<5"
    published.to_csv(tmp_path / "moves.csv", index=False)
    study = load_study(path).model_copy(update={"sparse": True})
    observed = harmonise(read_sources(study), study)
    assert total <= observed.migration.sum() <= total + 4
    assert np.isfinite(reconcile(observed).balance.end).all()


@pytest.mark.slow
@pytest.mark.parametrize(("unknown", "known"), [("origin", "destination"), ("destination", "origin")])
def test_region_whose_migrants_never_state_the_other_end_keeps_them(tmp_path, unknown, known):
    path, moves = write_study(tmp_path, "moves"), pd.read_csv(tmp_path / "moves.csv")
    moves.loc[moves[known] == "R5", unknown] = "not stated"
    moves.loc[(moves[known] == "R2") & (moves.age == 10), unknown] = "not stated"
    moves.groupby(list(moves.columns[:-1]))["count"].sum().to_csv(tmp_path / "moves.csv")
    studies = (load_study(path).model_copy(update={"sparse": flag}) for flag in (False, True))
    dense, sparse = (harmonise(read_sources(study), study).migration for study in studies)
    assert_allclose(dense_flows(sparse).sel({known: "R5"}).sum(), moves.loc[moves[known] == "R5", "count"].sum())
    xr.testing.assert_allclose(dense_flows(sparse), dense)


def test_study_that_cannot_fit_is_refused_with_advice(tiny, command):
    status, _, error = command("run", tiny.path, "--out", tiny.folder / "result", "--direct", "--memory", "0.1")
    assert status == 2 and "needs about 0.4 GB" in error and "Set sparse = true" in error
    tiny.edit("study.toml", "step = 5", "step = 5\nsparse = true")
    tiny.edit("study.toml", "[projection]", '[life_table]\nmethod = "linear"\n[projection]')
    assert "that life table needs dense flows" in tiny.error()


def test_each_worker_needs_room_for_a_replicate(tmp_path):
    path = write_study(tmp_path, "moves")
    path.write_text(f"sparse = true\n{path.read_text()}[intervals]\nreplicates = 20")
    study = load_study(path)
    sources, plain = read_sources(study), study.model_copy(update={"intervals": None})
    one, two, eight = (
        estimate_memory(study, sources, count) - estimate_memory(plain, sources, count) for count in (1, 2, 8)
    )
    assert two > one and eight - one == pytest.approx(7 * (two - one))


@pytest.mark.slow
def test_projection_that_is_stored_step_by_step_gives_the_same_result(tmp_path, monkeypatch, command):
    path = write_study(tmp_path, "moves")
    whole = tables_of(path, "sparse = true\nresults.cache_gb = 0")
    for module in ("projection._project", "data._store"):
        monkeypatch.setattr(f"popledger.{module}._LARGE", 0)
    # The third run takes the stored steps from the cache.
    for name in ("second", "third"):
        stored = tables_of(path, f'sparse = true\nname = "{name}"')
        for table in whole:
            pd.testing.assert_frame_equal(stored[table], whole[table], rtol=1e-12)
    assert open_result(tmp_path / "result").cubes["projection"].chunksizes["year"] == (1, 1, 1)
    assert command("verify", tmp_path / "result")[0] == 0


def test_fit_converges_where_the_tables_empty_a_cell():
    # B takes all of its young from A, who has no more to send. Plain sweeps only creep towards that.
    regions, cells = ["A", "B", "C"], {"sex": ["total"], "age": [0, 5]}
    truth = np.array([[[[0, 9, 0], [4, 0, 3], [5, 0, 0]], [[0, 2, 6], [1, 0, 2], [3, 0, 0]]]], float)
    faces = [
        xr.DataArray(truth.sum(axis=(0, 1)).ravel(), Streams(regions, np.arange(9)).coords, "stream"),
        cube(truth.sum(axis=3), **cells, origin=regions),
        cube(truth.sum(axis=2), **cells, destination=regions),
    ]
    flows, _ = fit_streams([Part(str(at), face, 1.0) for at, face in enumerate(faces)], *map(xr.ones_like, faces))
    assert_allclose(flows.transpose("sex", "age", "stream").values.reshape(truth.shape), truth, atol=1e-4)
