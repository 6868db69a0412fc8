"""Work that a worker does whole comes back as if it had been done here."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import dask.config
import pytest
import xarray as xr

from popledger.data._cache import StageCache
from popledger.data._work_store import WorkStore
from popledger.flows._analyses import Stage
from popledger.flows._beside import in_a_thread
from popledger.flows._cluster import dask_cluster
from popledger.flows._workers import Workers
from popledger.schemas import InputError, Notice, collect_notices
from popledger.schemas._blocks import kept, without_scheduler
from popledger.schemas._notices import warn


@pytest.fixture(scope="module")
def client():
    with dask_cluster(1, None) as client:
        yield client


@pytest.fixture
def workers(client, tmp_path):
    return Workers(client, WorkStore(str(tmp_path / "store")))


@pytest.mark.slow
def test_notices_and_errors_reach_the_command(workers):
    def refuse(text):
        raise InputError(text, "A second problem.")

    warned, refused = workers.start("Too few.", [warn, refuse])
    with collect_notices() as notices:
        warned()
    assert notices == [Notice("warning", "Too few.")]
    with pytest.raises(InputError) as error:
        refused()
    assert error.value.problems == ("Too few.", "A second problem.")


@pytest.mark.slow
def test_work_that_failed_is_run_again_when_it_is_asked_for_again(workers, tmp_path):
    (read,) = workers.start(tmp_path / "late.txt", [lambda path: path.read_text()])
    with pytest.raises(FileNotFoundError):
        read()
    (tmp_path / "late.txt").write_text("here")
    assert read() == "here"


@pytest.mark.slow
def test_cache_keeps_and_checks_the_cubes_that_a_worker_stored(workers, tmp_path):
    # The only worker would wait for itself, if it sent the lazy cube's tasks to the cluster.
    (doubled,) = workers.start(xr.DataArray([1.0, 2.0]), [lambda cube: kept(2 * cube.chunk(), whole=True)])
    cache = StageCache(tmp_path / "cache", workers.store, 1e9)
    cache.put("key", doubled())
    cache.trim()

    def later():
        return StageCache(tmp_path / "cache", WorkStore(workers.store.url), 1e9).get("key")

    assert later().values.tolist() == [2.0, 4.0]
    (chunk,) = (tmp_path / "store").iterdir()
    chunk.write_bytes(chunk.read_bytes()[:-1] + b"\x41")
    assert later() is None


@pytest.mark.parametrize("url", ["{}/store", "memory://{}"])
def test_files_reach_a_folder_through_a_store(tmp_path, url):
    texts = {"report.html": "page", "cubes.zarr/[a]*/c/0": "chunk"}

    def write(folder):
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        return texts

    store = WorkStore(url.format(tmp_path.as_posix()))
    store.make()
    stem, names = store.put_files(write)
    store.take_files(stem, list(names), tmp_path / "draft")
    store.keep_only(())
    assert {name: (tmp_path / "draft" / name).read_text() for name in texts} == texts


def test_stages_in_a_thread_stop_with_the_run(tmp_path):
    begun, reached = Event(), []

    def endless(_):
        while True:
            kept(xr.DataArray([1.0]), whole=True)
            begun.set()

    stages = [Stage("endless", endless, ()), Stage("next", reached.append, ())]
    with pytest.raises(KeyboardInterrupt), in_a_thread(None, stages, WorkStore(str(tmp_path))):
        begun.wait()
        raise KeyboardInterrupt
    assert not reached


def test_thread_keeps_its_scheduler_when_an_earlier_one_leaves():
    entered, left = Event(), Event()

    def later():
        with without_scheduler():
            entered.set()
            left.wait()
            return dask.config.get("scheduler")

    with dask.config.set(scheduler="threads"), ThreadPoolExecutor(1) as pool:
        with without_scheduler():
            inside = pool.submit(later)
            entered.wait()
        left.set()
        assert (inside.result(), dask.config.get("scheduler")) == ("synchronous", "threads")
