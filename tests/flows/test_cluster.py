"""A sparse study gives the same result wherever its tasks run. Every process here is started and ended by the test."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import pytest
from commands import popledger
from dask import array, config
from distributed import Client
from manual import documented
from sparse_study import write_study

from popledger.data import open_result
from popledger.flows import run_study
from popledger.flows._cluster import dask_cluster
from popledger.schemas import InputError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = write_study(tmp_path_factory.mktemp("ring"), "margins")
    path.write_text("sparse = true\n" + path.read_text())
    return path


@pytest.fixture(scope="module")
def alone(study):
    return run_study(study, study.parent / "alone", direct=True, store="memory://work")


def assert_same_tables(result, expected):
    names = sorted(table.name for table in (expected / "tables").iterdir())
    assert names == sorted(table.name for table in (result / "tables").iterdir())
    for name in names:
        tables = (pd.read_csv(folder / "tables" / name) for folder in (result, expected))
        pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-9)


@contextmanager
def dask(*arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()  # unlike a kill, that takes a worker's own processes along


def test_local_cluster_agrees_with_no_cluster(study, alone, tmp_path):
    # To fsspec, this store is not a folder of this machine.
    store = f"simplecache::file://{tmp_path}/store"
    done = popledger("run", study, "--out", "result", "--direct", "--workers", 2, "--store", store, cwd=tmp_path)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "10 regions and 30 streams will take about" in done.stderr
    assert_same_tables(tmp_path / "result", alone)
    assert open_result(tmp_path / "result").notices == open_result(alone).notices
    assert (tmp_path / "result" / "report.html").read_bytes() == (alone / "report.html").read_bytes()
    assert popledger("verify", "result", cwd=tmp_path).returncode == 0


def test_command_leaves_chunks_and_projection_steps_to_the_workers(study, alone, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise AssertionError(arguments)

    monkeypatch.setattr("popledger.data._work_store._open", refuse)
    monkeypatch.setattr("popledger.projection._step.follow_cohorts", refuse)
    assert_same_tables(run_study(study, tmp_path / "result", direct=True, workers=1), alone)


@pytest.mark.parametrize("after", ["harmonise", "reconcile the accounts", "find the stable population"])
def test_separate_scheduler_agrees_though_a_worker_is_killed(study, alone, tmp_path, after):
    def busy(dask_scheduler):
        return [own.name for own in dask_scheduler.workers.values() if own.processing]

    file = tmp_path / "scheduler.json"
    worker = ("worker", "--scheduler-file", file, "--nthreads", 1, "--no-nanny")
    with (
        dask("scheduler", "--port", 0, "--scheduler-file", file),
        dask(*worker, "--name", "first") as first,
        dask(*worker, "--name", "second") as second,
        Client(scheduler_file=str(file), set_as_default=False) as watcher,
    ):
        watcher.wait_for_workers(2, timeout=120)
        command = [sys.executable, "-m", "popledger", "run", study, "--out", tmp_path / "result", "--direct"]
        command += ["--scheduler", json.loads(file.read_text())["address"], "--store", tmp_path / "store"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
            next(line for line in run.stderr if line.startswith(after))
            while not (names := watcher.run_on_scheduler(busy)):
                assert run.poll() is None
                time.sleep(0.01)
            {"first": first, "second": second}[names[0]].kill()
            assert run.wait(timeout=300) == 0, run.stderr.read()
    assert_same_tables(tmp_path / "result", alone)
    assert popledger("verify", "result", cwd=tmp_path).returncode == 0
    assert all(path.suffix == ".npy" for path in (tmp_path / "store").glob("*/*"))


def test_documented_cluster_agrees(study, alone, tmp_path, prefect_home):
    """On loopback and a free port, with two workers."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        own = {"10.0.0.1": "127.0.0.1", "8786": str(free.getsockname()[1]), "--nworkers 8": "--nworkers 2"}
    own |= {"/mnt/scratch": "scratch", "study.toml": shlex.quote(str(study))}
    scheduler, worker, run = documented("large-studies.md", ("dask ", "popledger run "), own)
    with dask(*scheduler[1:]), dask(*worker[1:]), Client(worker[2], timeout=120, set_as_default=False):
        done = popledger(*run[1:], cwd=tmp_path, PREFECT_HOME=str(prefect_home))
    assert done.returncode == 0, done.stderr
    assert_same_tables(tmp_path / "result", alone)


def test_ctrl_c_ends_a_local_cluster_quietly(study, tmp_path):
    # A shell's background jobs ignore Ctrl-C, and the tests may be one.
    start = "import signal, runpy; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "runpy.run_module('popledger', run_name='__main__')"
    command = [sys.executable, "-c", start, "run", study, "--out", "result", "--direct", "--workers", "2"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        next(line for line in run.stderr if line.startswith("Begun beside"))
        os.killpg(run.pid, signal.SIGINT)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode == 130 and not (tmp_path / "result").exists()


def test_task_that_ends_every_worker_is_a_clear_error():
    with (
        config.set({"distributed.scheduler.allowed-failures": 0}),
        pytest.raises(OSError, match="want of memory"),
        dask_cluster(1, None) as client,
    ):
        client.submit(lambda: os._exit(1)).result()


def test_graph_that_the_scheduler_trips_over_is_sent_again(monkeypatch):
    faults = [KeyError(("read-0a1b", 0))]
    with dask_cluster(1, None) as client:
        generate = client.cluster.scheduler._generate_taskstates

        def once(**arguments):
            if faults:
                raise faults.pop()
            return generate(**arguments)

        monkeypatch.setattr(client.cluster.scheduler, "_generate_taskstates", once)
        assert array.ones(4, chunks=2).sum().compute() == 4 and not faults


def test_workers_with_other_code_are_refused(monkeypatch):
    with dask_cluster(1, None) as client:
        monkeypatch.setattr("popledger.flows._cluster.code_checksum", lambda: "edited")
        with pytest.raises(InputError, match="code edited"), dask_cluster(None, client.scheduler.address):
            pass


def test_unreachable_scheduler_is_a_clear_error(study, tmp_path, command):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        status, _, error = command("run", study, "--out", tmp_path / "result", "--direct", "--scheduler", address)
    assert status == 2 and f"--scheduler {address}: no dask scheduler answers" in error
