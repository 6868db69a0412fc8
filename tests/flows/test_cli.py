import pandas as pd
import pytest
from commands import contents, popledger

from popledger.flows import run_study

MISTAKES = {
    "missing file": (lambda tiny: (tiny.folder / "deaths.csv").unlink(), "deaths.csv: there is no such file"),
    "unknown key": (lambda tiny: tiny.add_keys("deaths", "fliter = 1"), 'unknown key "fliter" in [deaths]'),
    "negative count": (
        lambda tiny: tiny.edit("deaths.csv", ",200", ",-200"),
        "deaths.csv, row 4: the count -200 is negative",
    ),
    "missing region": (
        lambda tiny: tiny.write("deaths", tiny.table("deaths").query("region != 'South'")),
        'deaths.csv: has no row for the region "South"',
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("mistake", "message"), MISTAKES.values(), ids=MISTAKES)
def test_mistake_exits_2_and_leaves_the_earlier_result(tiny, tmp_path, command, mistake, message):
    result = run_study(tiny.path, tmp_path / "result", direct=True)
    before = contents(result)
    mistake(tiny)
    for arguments in (("run", tiny.path, "--out", result, "--direct"), ("check", tiny.path)):
        status, out, err = command(*arguments)
        assert (status, out) == (2, "") and message in err
    assert contents(result) == before


def test_init_check_and_run(tmp_path, command):
    study = tmp_path / "new" / "study.toml"
    assert command("init", study.parent)[0] == 0
    status, out, _ = command("check", study)
    assert status == 0 and "population.csv, 144 rows (144 used)" in out
    status, out, err = command("run", study, "--out", tmp_path / "result", "--direct")
    assert status == 0 and "(simulated data)" in out and "reconcile the accounts ..." in err and "Warning" not in err
    assert command("init", study.parent)[0] == 2


@pytest.mark.slow
def test_simulate_writes_studies_that_run(tmp_path, command):
    assert command("simulate", tmp_path / "country", "--regions", 12, "--people", 40_000, "--flawed")[0] == 0
    for study in ("study.toml", "study-movement.toml"):
        status, out, _ = command("run", tmp_path / "country" / study, "--out", tmp_path / "result", "--direct")
        assert status == 0 and "accounts of 12 regions" in out


def test_help_imports_no_numerical_library(tmp_path):
    done = popledger("--help", cwd=tmp_path, PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0 and "simulate" in done.stdout
    assert not {"numpy", "prefect"} & {line.split()[-1] for line in done.stderr.splitlines()}


@pytest.mark.slow
def test_mistake_under_prefect_shows_no_traceback(tiny, tmp_path, prefect_home):
    tiny.edit("deaths.csv", ",200", ",-200")
    done = popledger("run", tiny.path, "--out", "result", cwd=tmp_path, PREFECT_HOME=str(prefect_home))
    assert done.returncode == 2 and "Traceback" not in done.stderr and "is negative" in done.stderr
    assert not (tmp_path / "result").exists()


@pytest.mark.slow
def test_local_cluster_gives_the_same_tables(tiny, tmp_path):
    plain = run_study(tiny.path, tmp_path / "plain", direct=True)
    done = popledger("run", tiny.path, "--out", "cluster", "--direct", "--workers", 2, cwd=tmp_path)
    assert done.returncode == 0 and "Traceback" not in done.stderr
    for table in (plain / "tables").iterdir():
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / "cluster/tables" / table.name), pd.read_csv(table), rtol=1e-9
        )
