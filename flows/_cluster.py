"""The dask client."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
from threadpoolctl import threadpool_limits

from .. import __version__
from ..data._fingerprint import code_checksum
from ..data._work_store import WorkStore, can_reach
from ..schemas import InputError
from ..schemas._errors import listing

_PATIENCE, _WORKERS_PATIENCE = 5, 120
"""Seconds to wait for a scheduler, and for its first worker."""

_LOCAL = {
    # dask's own setting makes the allocator return every temporary array to the system, which is slow.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # By default a busy worker is handed its next task early, and a short task then waits behind a whole projection.
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.work-stealing-interval": "100ms",
}


@contextmanager
def dask_cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Make a cluster dask's default inside the block, if one is asked for, and give its client."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one.\nGive one of them.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers cannot be {workers}.\nGive 1 or more, or leave it out.")
    from distributed import KilledWorker, LocalCluster

    from ._client import Client

    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL))
            # Without these addresses the cluster would listen on every interface.
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                # The run has its own estimate of memory, and workers share what there is unevenly.
                memory_limit=0,
                # Ctrl-C reaches the workers too, which would each print a traceback. This process ends them.
                preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
            # The workers import popledger while this process reads the tables.
            imports = [client.submit(_version, workers=name, pure=False) for name in client.nthreads()]
            stack.callback(imports.clear)
        else:
            try:
                client = stack.enter_context(Client(scheduler, timeout=_PATIENCE))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"--scheduler {scheduler}: no dask scheduler answers there: {error}.\n"
                    "Start one with: dask scheduler. Or use --workers to run on this machine."
                ) from None
            _await_workers(client, scheduler)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            yield client
        except KilledWorker:
            raise ChildProcessError(
                "One task has ended several of dask's workers in turn, most likely for want of memory.\n"
                "Use fewer workers, or give each a higher --memory-limit."
            ) from None


def _await_workers(client: Any, scheduler: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKERS_PATIENCE)
        versions = set(client.run(_version).values())
    except TimeoutError:
        raise InputError(
            f"--scheduler {scheduler}: it has had no worker for {_WORKERS_PATIENCE} seconds.\n"
            f"Start some with: dask worker {scheduler}"
        ) from None
    except (ImportError, AttributeError):
        versions = {"none"}
    if versions != {_version()}:
        raise InputError(
            f"--scheduler {scheduler}: its workers have popledger {listing(sorted(versions))}, and this is "
            f"{_version()}.\nInstall the same on all."
        )


def _version() -> str:
    """The manifest names this process's code, so the workers' must be the same."""
    return f"{__version__} (code {code_checksum()[:8]})"


def prepare(client: Any, store: WorkStore, stack: ExitStack) -> None:
    """Make the store, which every worker must see. Tasks share the cores, so BLAS gets one thread."""
    store.make()
    stack.enter_context(threadpool_limits(1, "blas"))
    if client is not None and (blind := [name for name, sees in client.run(can_reach, store.url).items() if not sees]):
        raise InputError(
            f"The worker {listing(blind, 2)} cannot reach {store.url}.\nGive --store a folder that all machines "
            "mount at the same path, or a URL such as s3://bucket/folder."
        )
