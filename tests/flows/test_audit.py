"""``verify`` on results that were damaged on purpose, and ``diff`` on revisions of known size."""

import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import zarr
from sparse_study import write_study
from tiny_study import TinyStudy

from popledger.data import _long_tables, _results, _revisions, _table_checks
from popledger.flows import run_study

FIXTURES = Path(__file__).parents[1] / "fixtures"
SOUTH = "region == 'South' and sex == 'male' and age == 5"


def unpack(folder, kind="dense"):
    shutil.unpack_archive(FIXTURES / f"0.1.0-{kind}.zip", folder)
    return folder


def fit_checksums(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    names = (name for name in manifest["outputs"] if (folder / name).exists())
    manifest["outputs"] = {name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in names}
    (folder / "manifest.json").write_text(json.dumps(manifest))


def rewrite(folder, name, change):
    (path,) = (folder / "tables").glob(f"{name}.*")
    if path.suffix == ".csv":
        change(pd.read_csv(path)).to_csv(path, index=False)
    else:
        change(pd.read_parquet(path)).to_parquet(path, index=False)
    fit_checksums(folder)


def adding(where, **amounts):
    return lambda rows: rows.assign(**{name: rows[name] + by * rows.eval(where) for name, by in amounts.items()})


def faults(command, folder):
    status, said, error = command("verify", folder)
    assert status == 2 and "verified" not in said
    return error


@pytest.fixture
def result(tmp_path):
    return unpack(tmp_path / "result")


def test_one_changed_byte_and_a_missing_file_are_both_found(result, command):
    (result / "notes.txt").write_text("mine")
    status, said, _ = command("verify", result)
    assert status == 0 and "not checked: notes.txt" in said and "every row closes" in said
    page = bytearray((result / "report.html").read_bytes())
    page[100] ^= 1
    (result / "report.html").write_bytes(page)
    (result / "tables" / "stable.csv").unlink()
    error = faults(command, result)
    assert "report.html: has changed" in error and "stable.csv: is missing" in error and "2 faults" in error


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("balance", adding(SOUTH, deaths=1e-4), 'does not close at (year 2010, region "South", male, age 5)'),
        ("balance", adding(SOUTH, births=-1, unexplained=1), "births is negative"),
        ("balance", adding(SOUTH, start=1, unexplained=-1), "start differs from the stocks"),
        ("balance", adding(SOUTH, deaths=float("nan")), "deaths is not a number"),
        ("balance", lambda rows: rows.drop(columns="deaths"), "could not be checked in full"),
        ("balance", lambda rows: rows.assign(deaths="many"), "cannot be read"),
        ("balance", lambda rows: rows.iloc[:0], "there is no row for"),
        ("flows", lambda rows: rows.iloc[1:], "there is no row for (year 2010, female, age 0"),
        ("flows", lambda rows: pd.concat([rows, rows.iloc[:1]]), "a row is repeated"),
        ("flows", lambda rows: rows.replace("South", "West"), "a row has no cell"),
        ("flows", adding("age == 5", count=1), "differs from the matrix's surviving migrants"),
        ("accounts", adding("outcome == 'die'", count=1), "miss the balance's deaths"),
        ("adjustments", adding("component == 'births'", observed=1), "observed differs from the cubes"),
        ("life_expectancy", adding("age == 0", years=0.01), "years differs from the cubes"),
        ("projection", adding(f"{SOUTH} and year == 2015", count=1), "differs from the last stock"),
        ("projected_balance", adding(SOUTH, deaths=1), "does not close"),
        ("projected_balance", adding(SOUTH, deaths=1, end=-1), "end differs from the stocks"),
    ],
)
def test_broken_identity_is_found_though_the_checksums_fit(result, command, name, change, message):
    rewrite(result, name, change)
    error = faults(command, result)
    assert message in error and f"{name}.csv" in error and "checksum" not in error


def test_table_struck_from_the_manifest_and_a_changed_cube_are_found(result, command):
    (result / "tables" / "flows.csv").unlink()
    zarr.open_array(result / "cubes.zarr/balance/deaths")[0, 0, 0, 0] += 1
    fit_checksums(result)
    error = faults(command, result)
    assert "does not list the table flows" in error and "deaths differs from the cubes" in error


def test_unreadable_cube_is_a_fault(result, command):
    (result / "cubes.zarr/flows/count/c/0/0/0/0/0").write_bytes(b"broken")
    fit_checksums(result)
    assert "could not be checked in full" in faults(command, result)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["moves", "census"])
def test_sparse_parquet_result_is_checked_and_compared_in_pieces(kind, tmp_path, command, monkeypatch):
    study = write_study(tmp_path, kind)
    study.write_text("sparse = true\n" + study.read_text())
    monkeypatch.setattr(_long_tables, "LARGEST_CSV", 150)
    old = run_study(study, tmp_path / "old", direct=True)
    monkeypatch.setattr(_results, "_PIECE", 777)
    monkeypatch.setattr(_table_checks, "_HELD", 0)
    monkeypatch.setitem(_revisions._PART, ".parquet", 2000)
    assert command("verify", old)[0] == 0
    new = shutil.copytree(old, tmp_path / "new")
    rewrite(new, "flows", adding("year == 2015 and origin == 'R3' and age == 10", count=2))
    error = faults(command, new)
    assert 'count differs from the cubes at (year 2015, female, age 10, origin "R3"' in error
    assert kind == "census" or "miss the balance's out_migration" in error
    assert "flows: 4 figures revised" in command("diff", old, new)[1]


@pytest.mark.slow
@pytest.mark.parametrize("single_year", [False, True])
def test_strata_must_sum_to_their_totals(single_year, tmp_path, command):
    tiny = TinyStudy(tmp_path / "study")
    tiny.use_moves()
    for name in ("population", "births", "deaths", "migration"):
        rows = tiny.table(name).query("year == 2010" if single_year else "year > 0")
        tiny.write(name, pd.concat([rows.assign(group="1"), rows.assign(group="2", count=2 * rows["count"])]))
    tiny.edit("study.toml", "step = 5", 'step = 5\nstrata = ["group"]')
    if single_year:
        tiny.edit("study.toml", "end = 2015", "end = 2010")
        tiny.edit("study.toml", 'accounts = "movement"', 'accounts = "none"')
    result = run_study(tiny.path, tmp_path / "result", direct=True)
    status, said, error = command("verify", result)
    assert status == 0 and "is the sum of its strata" in said, error
    zarr.open_array(result / "cubes.zarr/strata_projection/count")[...] *= 2
    rewrite(result, "strata_projection", lambda rows: rows.assign(count=2 * rows["count"]))
    assert "projection.csv: count differs from the sum of the strata" in faults(command, result)


def test_identical_results_say_so(result, tmp_path, command):
    status, said, _ = command("diff", result, unpack(tmp_path / "copy"), "--out", tmp_path / "revised.csv")
    assert status == 0 and "are identical" in said and pd.read_csv(tmp_path / "revised.csv").empty


def test_diff_gives_causes_and_revised_cells(result, tmp_path, command):
    new = unpack(tmp_path / "new")
    manifest = json.loads((new / "manifest.json").read_text())
    manifest["inputs"][0]["sha256"], manifest["study"]["name"], manifest["version"] = "0", "Other", "0.2.0"
    manifest["notices"].append({"level": "note", "text": "Something else."})
    (new / "manifest.json").write_text(json.dumps(manifest))
    rewrite(new, "balance", adding(SOUTH, end=25))
    rewrite(new, "flows", lambda rows: rows.iloc[1:])
    rewrite(new, "stable", lambda rows: rows.replace("South", "'=1+1"))
    rewrite(new, "provenance", lambda rows: rows.assign(status="estimated"))
    status, said, _ = command("diff", result, new, "--out", tmp_path / "revised.csv")
    assert status == 0
    for text in (
        "population.csv (population): its content changed",
        'name: was "Tiny", is "Other"',
        'version: was "0.1.0", is "0.2.0"',
        "new, note: Something else.",
        'end at (year 2010, region "South", male, age 5) rose by 25, from 1,000 to 1,025',
        "flows: 1 row removed",
        'and is "estimated"',
    ):
        assert text in said
    revised = pd.read_csv(tmp_path / "revised.csv").set_index("table")
    assert revised.loc["balance", ["region", "column", "change"]].tolist() == ["South", "end", 25]
    assert revised.loc["flows", "change"] == -revised.loc["flows", "old"] < 0
    assert set(revised.loc["stable", "region"]) == {"South", "'=1+1"} and len(revised) == 6


def test_diff_sees_an_edit_that_the_manifest_does_not_and_spares_the_results(result, tmp_path, command):
    new = unpack(tmp_path / "new")
    path = new / "tables" / "balance.csv"
    adding(SOUTH, end=25)(pd.read_csv(path)).to_csv(path, index=False)
    said = command("diff", result, new)[1]
    assert "balance.csv: has changed since it was written" in said and "balance: 1 figure revised" in said
    for out in (path, new / "manifest.json", tmp_path):
        status, _, error = command("diff", result, new, "--out", out)
        assert status == 2 and "Choose another --out" in error
