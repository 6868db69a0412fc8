"""`serve` on a real schedule, with a Prefect server of its own on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil
import pytest
from manual import documented
from tiny_study import TinyStudy

from popledger.data import open_result
from popledger.data._result_folder import read_manifest

FLAKY_RUN = """
import sys
from popledger.flows import _pipeline, study_flow

def read_at_second_try(study, read=_pipeline.read_sources):
    _pipeline.read_sources = read
    raise ConnectionError("the share is away")

study, out, deaths = sys.argv[1:]
_pipeline.read_sources = read_at_second_try
study_flow.with_options(flow_run_name="flaky")(study, out)
open(deaths, "a").write("2010,South,male,0,-1")
study_flow.with_options(flow_run_name="bad")(study, out, return_state=True)
"""


def wait_for(condition, log):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.3)
    return found


def environment(home, **more):
    own = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    return own | {"PREFECT_HOME": str(home), "PREFECT_SERVER_ANALYTICS_ENABLED": "false", **more}


@contextmanager
def serving(tiny, folder, *flags, **settings):
    log = folder / "serve.log"
    command = [sys.executable, "-m", "popledger", "serve", tiny.path, "--out", "result", *flags]
    with log.open("w") as stream:
        process = psutil.Popen(
            command, cwd=folder, env=environment(folder / "home", **settings), stdout=stream, stderr=stream
        )
    try:
        address = wait_for(lambda: re.search(r"UI: (http://127\.0\.0\.1:\d+)", log.read_text()) or process.poll(), log)
        assert process.poll() is None, log.read_text()
        yield process, address[1], log
    finally:
        if process.poll() is None:
            process.terminate()
            process.wait(60)


def have_ended(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(is_alive, processes))


def ask(address, what):
    return httpx.post(f"{address}/api/{what}/filter", json={}, trust_env=False, timeout=60).json()


def deaths(result):
    return open_result(result).tables["adjustments"].query("component == 'deaths'")["observed"].sum()


@pytest.mark.slow
def test_schedule_publishes_each_change_survives_bad_data_and_leaves_no_process(tiny, tmp_path):
    result = tmp_path / "result"
    with serving(tiny, tmp_path, "--every", "8", "--port", "0") as (process, address, log):
        first, before = wait_for(lambda: read_manifest(result), log), deaths(result)
        tiny.edit("deaths.csv", ",200", ",-210")
        wait_for(lambda: "The run failed" in log.read_text(), log)
        assert read_manifest(result) == first
        tiny.edit("deaths.csv", ",-210", ",210")
        wait_for(lambda: read_manifest(result)["created"] != first["created"], log)
        assert deaths(result) > before

        states = [run["state"] for run in ask(address, "flow_runs")]
        assert any(state["type"] == "FAILED" and "negative" in state["message"] for state in states)
        assert any(state["type"] == "COMPLETED" for state in states)
        assert "reconcile the accounts" in {run["name"].rsplit("-", 1)[0] for run in ask(address, "task_runs")}
        assert {artifact["key"] for artifact in ask(address, "artifacts")} >= {"data-checks", "closure", "adjustments"}
        assert httpx.get(address, trust_env=False, follow_redirects=True).status_code == 200

        family = process.children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(90) == 0
        wait_for(lambda: have_ended(family), log)
    assert "Traceback" not in log.read_text() and "The schedule is paused" in log.read_text()


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """A `serve` that is due on leap days only, whose server the tests below share. The last of them kills it."""
    folder = tmp_path_factory.mktemp("idle")
    flags = ("--cron", "0 6 29 2 *", "--timezone", "Europe/Oslo", "--port", "0")
    with serving(TinyStudy(folder / "study"), folder, *flags) as served:
        yield served


def python(address, folder, *arguments):
    settings = environment(folder / "home", PREFECT_API_URL=f"{address}/api", NO_PROXY="127.0.0.1")
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=settings, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_work_pool_runs_the_documented_deployment(idle, tiny, tmp_path):
    text = (Path(__file__).parents[2] / "docs" / "prefect.yaml").read_text()
    text = text.replace("/srv/demography/study.toml", str(tiny.path)).replace("/srv/demography", str(tmp_path))
    (tmp_path / "prefect.yaml").write_text(text)
    create, deploy, work = (line[1:] for line in documented("scheduling.md", "prefect "))
    for arguments in (create, deploy, ["deployment", "run", "popledger/national"], [*work, "--run-once"]):
        python(idle[1], tmp_path, "-m", "prefect", "--no-prompt", *arguments)
    assert read_manifest(tmp_path / "result")


@pytest.mark.slow
def test_passing_fault_is_retried_and_bad_data_is_not(idle, tiny, tmp_path):
    _, address, log = idle
    python(address, tmp_path, "-c", FLAKY_RUN, tiny.path, "result", tiny.folder / "deaths.csv")
    runs = {run["name"]: run["id"] for run in ask(address, "flow_runs")}

    def reading(name):
        for task in ask(address, "task_runs"):
            if task["flow_run_id"] == runs[name] and task["name"].startswith("read the tables") and task["end_time"]:
                return task["state_type"], task["run_count"]
        return None

    assert wait_for(lambda: reading("flaky"), log) == ("COMPLETED", 2)
    assert wait_for(lambda: reading("bad"), log) == ("FAILED", 1)
    assert any(line["task_run_id"] and "open age group" in line["message"] for line in ask(address, "logs"))


@pytest.mark.slow
def test_configured_server_is_used_freed_of_a_dead_run_and_left_running(idle, tiny):
    _, address, log = idle

    def deployment():
        return next(found for found in ask(address, "deployments") if found["name"].startswith("result-"))

    assert deployment()["schedules"][0]["schedule"]["timezone"] == "Europe/Oslo"
    slot = f"{address}/api/v2/concurrency_limits/{deployment()['global_concurrency_limit']['id']}"
    httpx.patch(slot, json={"active_slots": 1}, trust_env=False).raise_for_status()
    flags = ("--cron", "0 7 29 2 *", "--out", log.parent / "result")
    with serving(tiny, tiny.folder, *flags, PREFECT_API_URL=f"{address}/api") as (process, used, _):
        assert used == address and httpx.get(slot, trust_env=False).json()["active_slots"] == 0
        process.terminate()
        assert process.wait(60) == 0
    assert deployment()["schedules"][0]["schedule"]["cron"] == "0 7 29 2 *"


@pytest.mark.slow
@pytest.mark.parametrize("line", documented("scheduling.md", "popledger serve "), ids=["cron", "every"])
def test_documented_schedule_is_registered(idle, tiny, line):
    assert line[:5] == ["popledger", "serve", "study.toml", "--out", "result"]
    with serving(tiny, tiny.folder, *line[5:], PREFECT_API_URL=f"{idle[1]}/api"):
        schedules = [own["schedule"] for found in ask(idle[1], "deployments") for own in found["schedules"]]
    assert any(line[6] == own.get("cron", f"{own.get('interval', 0):.0f}") for own in schedules)


@pytest.mark.slow
def test_documented_cron_line_runs(tiny):
    (line,) = documented("scheduling.md", "0 6 ")
    (tiny.folder / ".venv").symlink_to(sys.prefix)
    subprocess.run(" ".join(line[5:]).replace("/srv/demography", "."), shell=True, cwd=tiny.folder, check=True)
    assert read_manifest(tiny.folder / "result") and "Population" in (tiny.folder / "run.log").read_text()


@pytest.mark.slow
def test_killed_serve_takes_its_server_along(idle):
    process, _, log = idle
    family = process.children(recursive=True)
    assert family
    process.kill()
    wait_for(lambda: have_ended(family), log)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "needs one schedule"),
        (["--every", "60", "--cron", "* * * * *"], "needs one schedule"),
        (["--every", "0"], "from 1 second"),
        (["--every", "60", "--memory", "0"], "--memory cannot be"),
        (["--cron", "on Mondays"], "is not a schedule"),
        (["--cron", "0 6 31 2 *"], "never due"),
        (["--cron", "0 6 * * 1", "--timezone", "Middle/Earth"], "is not known"),
    ],
)
def test_wrong_schedule_is_refused(tiny, command, flags, message):
    status, _, error = command("serve", tiny.path, "--out", tiny.folder / "result", *flags)
    assert status == 2 and message in error


def test_port_in_use_is_refused(tiny, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ("--every", "60", "--port", taken.getsockname()[1])
        status, _, error = command("serve", tiny.path, "--out", tiny.folder / "result", *flags)
    assert status == 2 and "--port" in error
