"""The dask client."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..schemas import InputError

_PATIENCE = 10
"""Seconds to wait for a scheduler."""


@contextmanager
def dask_cluster(workers: int | None, scheduler: str | None) -> Iterator[bool]:
    """Make a cluster dask's default inside the block, if one is asked for, and say whether one was."""
    if workers is None and scheduler is None:
        yield False
        return
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one.\nGive one of them.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers cannot be {workers}.\nGive 1 or more, or leave it out.")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is None:
            # Without these addresses the cluster would listen on every interface.
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        else:
            try:
                stack.enter_context(Client(scheduler, timeout=_PATIENCE))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"--scheduler {scheduler}: no dask scheduler answers there: {error}.\n"
                    "Start one with: dask scheduler. Or use --workers to run on this machine."
                ) from None
        yield True
