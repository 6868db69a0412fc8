"""Opening results, and those that each release wrote.

At a release, run the tiny study once as it is and once with ``sparse = true``. Zip the contents of each result as
``tests/fixtures/VERSION-dense.zip`` and ``VERSION-sparse.zip``. A fixture is never changed or removed.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from commands import contents
from numpy.testing import assert_allclose
from tiny_study import table

from popledger.data import open_result
from popledger.data._long_tables import write_table
from popledger.data._results import _SCHEMAS, Tables
from popledger.flows import run_study
from popledger.lifetables import build_life_table, life_expectancy
from popledger.projection import project
from popledger.schemas import InputError, ProjectionSettings

FIXTURES = Path(__file__).parents[1] / "fixtures"
every_release = pytest.mark.parametrize("archive", sorted(path.stem for path in FIXTURES.glob("*.zip")))


@pytest.fixture
def archive():
    return "0.1.0-dense"


@pytest.fixture
def folder(archive, tmp_path):
    shutil.unpack_archive(FIXTURES / f"{archive}.zip", tmp_path / "result")
    return tmp_path / "result"


@every_release
def test_released_result_opens_verifies_and_is_replaced_without_loss(folder, tiny, command):
    result = open_result(folder)
    assert set(result.tables) == {path.stem for path in (folder / "tables").iterdir()}
    assert all(len(rows) for rows in result.tables.values())
    assert all(cubes.compute().data_vars for cubes in result.cubes.values())
    assert any("open age group" in notice.text for notice in result.notices)
    assert result.tables["balance"]["end"].sum() == pytest.approx(4 * 7000)
    assert command("verify", folder)[0] == 0

    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    tiny.edit("study.toml", "2025", "2030")
    run_study(tiny.path, folder, direct=True)
    (kept,) = folder.with_name("result.earlier").iterdir()
    assert contents(kept) == before and (folder / "notes.txt").read_text() == "mine"
    status, said, _ = command("diff", kept, folder)
    assert status == 0 and "projection.until: was 2025, is 2030" in said and "projection: 12 rows added" in said


@every_release
def test_accounts_give_the_stored_life_table_and_projection(folder, archive):
    result = open_result(folder)
    accounts, years = result.accounts, result.tables["life_expectancy"]
    found = life_expectancy(accounts, ages=[0, 5, 10])
    assert_allclose(found.transpose(*years.columns[:-1]).values.ravel(), years["years"])
    if "sparse" not in archive:
        assert_allclose(build_life_table(accounts)["expectancy"], found)
    stocks = result.tables["projection"]
    found = project(accounts, ProjectionSettings(until=2025))
    assert_allclose(found.transpose(*stocks.columns[:-1]).values.ravel(), stocks["count"])


@pytest.mark.slow
def test_awkward_labels_stay_text_in_the_tables_of_every_analysis(tiny, tmp_path, command):
    for name in ("population", "births", "deaths", "migration"):
        tiny.write(name, tiny.table(name).replace({"Northeast": "01", "South": "NA"}))
    rates = table(lambda row: 0.2, age=["5-9", "10+"], size=["1", "2"])
    tiny.write("headship", rates.rename(columns={"count": "rate"}))
    keys = """headship.path = "headship.csv"
        compare = ["leslie"]
        scenario = [{ name = "=1+1" }]
        [stable]
        sensitivity = true
        [shrinking]
        groups = { "1" = ["01"], "2" = ["NA"] }"""
    tiny.path.write_text(tiny.path.read_text() + keys)
    result = open_result(run_study(tiny.path, tmp_path / "result", direct=True))
    tables = dict(result.tables)
    assert {"households", "models", "shrinking_blocks", "stable_sensitivity"} <= set(tables)
    assert all(set(rows["region"]) == {"01", "NA"} for rows in tables.values() if "region" in rows)
    assert set(tables["projection"]["scenario"]) == {"baseline", "=1+1"}
    assert set(tables["households"]["size"]) == set(tables["shrinking_blocks"]["block"]) == {"1", "2"}
    assert result.accounts.balance["region"].values.tolist() == ["01", "NA"]
    assert command("verify", result.folder)[0] == 0


@pytest.mark.parametrize("name", _SCHEMAS)
def test_every_kind_of_table_is_read_as_it_was_written(name, tmp_path):
    samples = {"int64": [1, 2, 3], "float64": [1.0, 0.1, None]}
    labels = pd.Categorical(["01", "NA", "=1+1"])
    columns = {column: samples.get(str(kind.dtype), labels) for column, kind in _SCHEMAS[name].columns.items()}
    written = pd.DataFrame({"group": pd.Categorical(["1", "2", "3"]), **columns})
    (tmp_path / "tables").mkdir()
    write_table(written, tmp_path / "tables" / f"{name}.csv")
    found = Tables(tmp_path, {"outputs": [f"tables/{name}.csv"]})[name]
    pd.testing.assert_frame_equal(found, written.astype(dict.fromkeys(written.select_dtypes("category"), str)))


def test_newer_format_and_other_folders_are_refused(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99, "version": "9.0"}))
    with pytest.raises(InputError, match=r"(?s)format 99, of popledger 9\.0.*Upgrade"):
        open_result(folder)
    with pytest.raises(InputError, match="is not a popledger result"):
        open_result(folder / "tables")


def test_lost_chunk_is_not_read_as_empty(folder):
    (folder / "cubes.zarr/balance/deaths/c/0/0/0/0").unlink()
    with pytest.raises(InputError, match=r"lacks cubes\.zarr/balance/deaths"):
        open_result(folder).accounts  # noqa: B018
