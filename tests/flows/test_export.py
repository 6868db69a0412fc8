import shutil

import openpyxl
import pandas as pd
import pytest
import xarray as xr
from closure import closure_gap
from tiny_study import TinyStudy

from popledger.data import _workbook, open_result
from popledger.flows import export_result, run_study
from popledger.schemas import collect_notices

NAMES = {"Northeast": "=1+1", "South": "<r>http://a.example/ 東京</r>"}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    tiny = TinyStudy(tmp_path_factory.mktemp("export") / "study")
    for table in ("population", "births", "deaths", "migration"):
        tiny.write(table, tiny.table(table).replace(NAMES))
    tiny.edit("study.toml", "[projection]", '[results]\nexport = ["xlsx", "netcdf", "rounded"]\n[projection]')
    return open_result(run_study(tiny.path, tiny.folder.parent / "result", direct=True))


def test_workbook_holds_every_table_and_text_stays_text(result):
    book = openpyxl.load_workbook(result.folder / "tables.xlsx")
    assert book.sheetnames[:2] == ["About", "balance"] and set(book.sheetnames[1:]) == set(result.tables)
    regions = book["balance"]["B"][1:]
    assert {(cell.value, cell.data_type, cell.hyperlink) for cell in regions} == {
        (n, "s", None) for n in NAMES.values()
    }
    assert {notice.text for notice in result.notices} <= {cell.value for cell in book["About"]["B"]}
    for name in ("balance", "accounts", "disparity"):
        sheet = pd.read_excel(result.folder / "tables.xlsx", name, engine="calamine")
        pd.testing.assert_frame_equal(sheet, result.tables[name], check_dtype=False, rtol=1e-15)


def test_netcdf_holds_every_cube_with_what_it_counts(result):
    with xr.open_datatree(result.folder / "cubes.nc", engine="h5netcdf") as tree:
        assert set(tree.children) == set(result.cubes) and tree.attrs["title"] == "Tiny"
        for name, cubes in result.cubes.items():
            xr.testing.assert_equal(tree[name].to_dataset(), cubes.compute())
        kind = {"concept": "transition", "interval": 5, "age_at": "end", "units": "people"}
        assert tree["flows"]["count"].attrs == kind


def test_rounded_tables_are_whole_and_close(result):
    balance, matrix = (pd.read_csv(result.folder / "rounded" / f"{name}.csv") for name in ("balance", "accounts"))
    numbers = balance.drop(columns=["region", "sex"])
    assert set(numbers.dtypes.astype(str)) == {"int64"} and (closure_gap(balance) == 0).all()
    assert ((numbers - result.tables["balance"][numbers.columns]).abs() < 1).all().all()
    assert matrix.query("outcome == 'die'")["count"].sum() == balance.deaths.sum()


def test_exports_are_checksummed_and_the_command_gives_the_same(result, command, tmp_path):
    assert {"tables.xlsx", "cubes.nc", "rounded/flows.csv"} <= set(result.manifest["outputs"])
    assert command("verify", result.folder)[0] == 0
    status, printed, _ = command("export", result.folder, "--to", "rounded", "--out", tmp_path / "out")
    assert status == 0 and "rounded" in printed
    for name in ("balance.csv", "flows.csv", "accounts.csv"):
        assert (tmp_path / "out/rounded" / name).read_bytes() == (result.folder / "rounded" / name).read_bytes()


def test_table_too_long_for_a_sheet_is_left_out_with_a_warning(result, tmp_path, monkeypatch):
    monkeypatch.setattr(_workbook, "_MOST_ROWS", 12)
    with collect_notices() as notices:
        (path,) = export_result(result, tmp_path, ["xlsx"])
    book = openpyxl.load_workbook(path)
    assert "balance" in book.sheetnames and "projection" not in book.sheetnames
    assert notices[0].level == "warning" and "projection" in notices[0].text
    assert any("tables/projection.csv" in str(cell.value) for cell in book["About"]["B"])


@pytest.mark.parametrize("archive", ["0.1.0-early", "0.1.0-sparse"])
def test_earlier_results_are_exported(archive, request, tmp_path):
    shutil.unpack_archive(request.config.rootpath / "tests" / "fixtures" / f"{archive}.zip", tmp_path / "old")
    paths = export_result(tmp_path / "old", tmp_path / "out", ["xlsx", "netcdf", "rounded"])
    assert [path.name for path in paths if path.exists()] == ["tables.xlsx", "cubes.nc", "rounded"]


def test_mistakes_are_refused_and_nothing_is_overwritten(result, command, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    damaged = shutil.copytree(result.folder, tmp_path / "damaged")
    (damaged / "tables" / "stable.csv").write_text("region\n")
    for folder, form, out, message in (
        (result.folder, "pdf", tmp_path / "new", 'exported as "pdf"'),
        (result.folder, "xlsx", tmp_path, "not an empty folder"),
        (tmp_path, "xlsx", tmp_path / "new", "not a popledger result"),
        (damaged, "xlsx", tmp_path / "new", "stable.csv: has changed"),
    ):
        status, _, error = command("export", folder, "--to", form, "--out", out)
        assert status == 2 and message in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["damaged", "mine.txt"]
