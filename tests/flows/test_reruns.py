"""The cache, the gates, earlier results, and what a run survives."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from commands import contents
from sparse_study import write_study
from tiny_study import TinyStudy

from popledger.data import _fingerprint, load_study, open_result
from popledger.flows import _pipeline, _run, _runner, run_study
from popledger.schemas import InputError

SCENARIO = '[[projection.scenario]]\nname = "low"\nchange = [{ component = "fertility", factor = 0.8 }]\n'
ANALYSES = ["build the life table", "project", "run the backtest", "find the stable population"]


class Watcher(_runner.Runner):
    def __init__(self):
        self.stages, self.told = [], []

    def show(self, name, work):
        self.stages.append(name)
        return work()

    def tell(self, text):
        self.told.append(text)

    @property
    def redone(self):
        reused = "".join(text for text in self.told if text.startswith("Taken from the cache")).split(": ")[-1]
        return [name for name in self.stages if name not in reused.rstrip(".").split(", ")]


def run(path, out):
    _run.run(load_study(path), out, watcher := Watcher(), direct=True)
    return watcher


def tables(result):
    return contents(result / "tables")


def append(path, text):
    path.write_text(path.read_text() + text)


@pytest.fixture
def result(tiny, tmp_path):
    return run_study(tiny.path, tmp_path / "result", direct=True)


@pytest.mark.slow
def test_two_runs_in_different_folders_give_the_same_bytes(tiny, result, tmp_path):
    command = [
        sys.executable,
        "-m",
        "popledger",
        "run",
        TinyStudy(tmp_path / "copy").path,
        "--out",
        "other",
        "--direct",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert open_result(tmp_path / "other").manifest["outputs"] == open_result(result).manifest["outputs"]


@pytest.mark.slow
def test_only_what_changed_is_redone_and_the_result_is_that_of_a_fresh_run(tiny, result, tmp_path, monkeypatch):
    before = contents(result)
    (tiny.folder / "deaths.csv").touch()
    assert run(tiny.path, result).stages == ["read the tables"] and contents(result) == before

    append(tiny.path, SCENARIO)
    assert run(tiny.path, result).redone == ["read the tables", "project", "write the result"]
    fresh, cached = open_result(run_study(tiny.path, tmp_path / "fresh", direct=True)), open_result(result)
    assert cached.manifest["outputs"] == fresh.manifest["outputs"] and cached.notices == fresh.notices

    tiny.edit("deaths.csv", ",200", ",201")
    assert run(tiny.path, result).redone[1:-1] == ["harmonise", "reconcile the accounts", *ANALYSES]
    monkeypatch.setattr(_fingerprint, "code_checksum", lambda: "another version")
    assert "harmonise" in run(tiny.path, result).redone


@pytest.mark.slow
def test_failed_run_resumes_and_a_damaged_result_is_written_again(tiny, tmp_path, monkeypatch):
    out = tmp_path / "result"
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(_pipeline.Analyses, "_backtest", lambda _: (_ for _ in ()).throw(MemoryError))
        run(tiny.path, out)
    assert not out.exists()
    assert run(tiny.path, out).redone == [*ANALYSES[2:], "write the result"]
    whole = tables(out)
    (out / "tables" / "flows.csv").write_text("edited")
    assert run(tiny.path, out).redone == ["write the result"] and tables(out) == whole
    assert [path.read_text() for path in tmp_path.glob("result.earlier/*/tables/flows.csv")] == ["edited"]


@pytest.mark.slow
def test_corrupt_entries_and_chunks_are_only_misses(tmp_path):
    path, out, state = write_study(tmp_path, "moves"), tmp_path / "result", tmp_path / ".result.popledger"
    path.write_text("sparse = true\n" + path.read_text())
    run(path, out)
    whole = tables(out)
    (out / "report.html").unlink()
    assert run(path, out).redone == ["write the result"]
    for files in (state / "work").iterdir(), (state / "cache").iterdir():
        for file in list(files):
            file.write_bytes(file.read_bytes()[:-9] + b"corrupted")
        (out / "report.html").unlink()
        assert "reconcile the accounts" in run(path, out).redone and tables(out) == whole


@pytest.mark.slow
def test_cache_and_earlier_results_keep_to_their_bounds(tiny, result, tmp_path):
    append(tiny.path, "[results]\nkeep = 2\ncache_gb = 0.0001\n")
    (result / "notes.txt").write_text("mine")
    for until in (2030, 2035, 2040):
        tiny.edit("study.toml", f"until = {until - 5}", f"until = {until}")
        run(tiny.path, result)
    earlier = [open_result(path) for path in sorted((tmp_path / "result.earlier").iterdir())]
    assert [old.manifest["study"]["projection"]["until"] for old in earlier] == [2030, 2035]
    assert 0 < sum(map(len, contents(tmp_path / ".result.popledger" / "cache").values())) <= 0.0001 * 2**30
    assert (result / "notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_input_that_changes_while_it_is_read_is_read_again(tiny, tmp_path, monkeypatch):
    deaths, read_sources = tiny.folder / "deaths.csv", _pipeline.read_sources
    whole = deaths.read_text()
    deaths.write_text(whole[:100])

    def while_uploading(study):
        try:
            return read_sources(study)
        finally:
            deaths.write_text(whole)

    monkeypatch.setattr(_pipeline, "read_sources", while_uploading)
    monkeypatch.setattr(_runner, "RETRY_WAITS", (0, 0))
    assert "[deaths] changed while it was read" in run(tiny.path, tmp_path / "result").told[0]
    assert open_result(tmp_path / "result").manifest["inputs"][2]["rows"] == {"used": 60}
    monkeypatch.undo()
    tiny.edit("deaths.csv", ",200", ",-200")
    with pytest.raises(InputError, match="negative"):
        _run.run(load_study(tiny.path), tmp_path / "result", watcher := Watcher(), direct=True)
    assert watcher.stages == ["read the tables"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gate", "keys", "place"),
    [
        ("unexplained", "uncertainty = 0", 'region "Northeast"'),
        ("adjustment", "", 'component "deaths"'),
        ("revision", "", 'component "deaths"'),
    ],
)
def test_failed_gate_exits_2_and_publishes_nothing(tiny, result, command, gate, keys, place):
    before = contents(result)
    stocks = tiny.table("population")
    stocks.loc[(stocks.year == 2015) & (stocks.age == 10), "count"] -= 200
    tiny.write("population", stocks)
    tiny.add_keys("deaths", keys)
    append(tiny.path, f"[gates]\n{gate} = 0.03\n")
    status, _, error = command("run", tiny.path, "--out", result, "--direct")
    assert status == 2 and f"The gate {gate} = 0.03 fails" in error and place in error and contents(result) == before
    assert (command("run", tiny.path, "--out", result, "--direct", "--accept-revision")[0] == 0) == (gate == "revision")


@pytest.mark.slow
def test_revision_gate_fails_where_there_is_nothing_to_compare(tiny, result, command):
    append(tiny.path, "[gates]\nrevision = 0.5\n")
    for table in tiny.folder.glob("*.csv"):
        table.write_text(table.read_text().replace("Northeast", "Upland"))
    status, _, error = command("run", tiny.path, "--out", result, "--direct")
    assert status == 2 and 'only one of them has "Northeast"' in error


@pytest.mark.slow
def test_failed_run_deletes_no_earlier_result_and_no_file_of_the_user_is_lost(tiny, result, tmp_path):
    (result / "notes.txt").write_text("first")
    (result / "cubes.zarr" / "mine.txt").write_text("mine")
    tiny.edit("study.toml", "until = 2025", "until = 2030")
    run(tiny.path, result)
    earlier = contents(tmp_path / "result.earlier")
    append(tiny.path, "[results]\nkeep = 0\n[gates]\nadjustment = 1e-9\n")
    tiny.edit("deaths.csv", ",200", ",900")
    with pytest.raises(InputError, match="gate adjustment"):
        run(tiny.path, result)
    tiny.edit("study.toml", "adjustment = 1e-9", "")
    (result / "notes.txt").write_text("second")
    run(tiny.path, result)
    assert contents(tmp_path / "result.earlier") == earlier != {}
    assert (result / "cubes.zarr" / "mine.txt").read_text() == "mine"

    tiny.edit("study.toml", "[projection]\nuntil = 2030", "")
    run(tiny.path, result)
    (result / "tables" / "projection.csv").write_text("my own")
    append(tiny.path, "[projection]\nuntil = 2030\n")
    with pytest.raises(InputError, match=r"projection\.csv: is not part of the result"):
        run(tiny.path, result)
    assert (result / "tables" / "projection.csv").read_text() == "my own"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks, and limits the size of files")
def test_folder_holds_a_whole_result_after_a_kill_a_full_disk_or_two_runs_at_once(tiny, tmp_path):
    done = subprocess.run(
        [sys.executable, Path(__file__).parents[1] / "mishaps.py", tiny.path, tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    assert {name: outcome["next"] for name, outcome in outcomes.items()} == dict.fromkeys(outcomes, "new")
    published = {"after the swap", "two at once"}
    assert {name: outcome["after"] for name, outcome in outcomes.items()} == {
        name: "new" if name in published else "old" for name in outcomes
    }
    assert all(outcome["kept"] == ["old"] for outcome in outcomes.values())
    assert [outcome["status"] for outcome in outcomes.values()] == [[-9]] * (len(outcomes) - 2) + [[1], [0, 0]]
