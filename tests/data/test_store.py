import hashlib
import json

import pandas as pd
import pytest
import xarray as xr
from commands import contents
from numpy.testing import assert_allclose

from popledger.data import _long_tables, _store, load_study
from popledger.flows import _run, run_study
from popledger.flows._runner import Runner
from popledger.schemas import InputError

COLUMNS = {
    "balance": "year,region,sex,age,start,births,deaths,in_migration,out_migration,"
    "immigration,emigration,unexplained,end",
    "flows": "year,sex,age,origin,destination,count",
    "accounts": "year,sex,age,origin,outcome,destination,count",
    "adjustments": "year,component,region,observed,reconciled",
    "provenance": "year,component,status,estimated,adjusted",
    "life_expectancy": "sex,age,origin,destination,years",
    "projection": "scenario,year,region,sex,age,count",
    "single_region": "region,sex,age,death_rate,survivors,years,years_with_migration",
    "lifetime": "sex,origin,destination,share,gross_migraproduction,net_migraproduction,net_reproduction",
    "indicators": "indicator,sex,region,value",
    "disparity": "indicator,sex,national,lowest,median,highest,range,relative_range",
    "stable": "region,share,intrinsic_rate",
    "stable_summary": "measure,value",
    "stable_ages": "region,sex,age,share,reproductive_value,stable_equivalent",
}
COLUMNS["projected_balance"] = "scenario," + COLUMNS["balance"]


@pytest.fixture
def result(tiny, tmp_path):
    return run_study(tiny.path, tmp_path / "result", direct=True)


def test_result_has_its_tables_cubes_and_checksums(result):
    assert {path.name for path in result.iterdir()} == {"report.html", "manifest.json", "cubes.zarr", "tables"}
    assert {path.stem: path.read_text().splitlines()[0] for path in (result / "tables").iterdir()} == COLUMNS
    manifest, files = json.loads((result / "manifest.json").read_text()), contents(result)
    del files["manifest.json"]
    assert manifest["format_version"] == 1
    assert manifest["outputs"] == {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}

    balance = pd.read_csv(result / "tables" / "balance.csv").set_index(["year", "sex", "age", "region"]).sort_index()
    cubes = xr.open_datatree(result / "cubes.zarr", engine="zarr", consolidated=False)
    assert_allclose(cubes["balance"]["deaths"].values.ravel(), balance["deaths"])
    matrix = pd.read_csv(result / "tables" / "accounts.csv").query("outcome != 'die'")
    assert_allclose(matrix.groupby(["year", "sex", "age", "destination"])["count"].sum(), balance["end"])


@pytest.mark.slow
def test_second_run_replaces_the_result_and_keeps_the_users_files(tiny, result):
    (result / "tables" / "mine.txt").write_text("notes")
    tiny.use_moves()
    run_study(tiny.path, result, direct=True)
    assert not (result / "tables" / "accounts.csv").exists()
    assert (result / "tables" / "mine.txt").read_text() == "notes"
    assert {path.name for path in result.parent.iterdir()} == {"result", "study", ".result.popledger", "result.earlier"}


@pytest.mark.slow
def test_failure_while_writing_leaves_the_earlier_result(tiny, result, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    before = contents(result)
    tiny.edit("study.toml", "Tiny", "Renamed")
    monkeypatch.setattr(_store, "_manifest", full_disk)
    with pytest.raises(OSError, match="No space"):
        run_study(tiny.path, result, direct=True)
    assert contents(result) == before
    assert {path.name for path in result.parent.iterdir()} == {"result", "study", ".result.popledger"}


@pytest.mark.parametrize("manifest", [None, "{}", '{"format_version": 1, "outputs": {}, "product": "other"}', "[1"])
def test_folder_that_is_no_result_is_never_overwritten(tiny, manifest):
    if manifest:
        (tiny.folder / "manifest.json").write_text(manifest)
    before = contents(tiny.folder)
    with pytest.raises(InputError, match="is not a popledger result"):
        run_study(tiny.path, tiny.folder, direct=True)
    assert contents(tiny.folder) == before


def test_very_long_table_is_parquet(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(_long_tables, "LARGEST_CSV", 30)
    tables = run_study(tiny.path, tmp_path / "result", direct=True) / "tables"
    assert len(pd.read_parquet(tables / "projection.parquet")) == 36
    assert (tables / "balance.csv").exists() and not (tables / "projection.csv").exists()


@pytest.mark.slow
def test_edited_inputs_in_a_result_are_not_replaced(tiny, tmp_path):
    def run():
        _run.run(
            load_study(tiny.path),
            tmp_path / "result",
            Runner(),
            direct=True,
            workers=None,
            scheduler=None,
            inputs=tiny.folder,
        )

    run()
    (edited := tmp_path / "result" / "inputs" / "study.toml").write_text("mine")
    with pytest.raises(InputError, match="differs from the file that would replace it"):
        run()
    assert edited.read_text() == "mine"
