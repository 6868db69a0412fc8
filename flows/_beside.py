"""The serial stages of a sparse study, which run beside its life table, so that they leave no core idle."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any

from ..data._work_store import WorkStore
from ..schemas import Sources, Study
from ..schemas._stages import Base
from ._analyses import Added, Analyses, Stage
from ._workers import Workers, begin, noticed


def on_workers(analyses: Analyses, stages: Sequence[Stage], workers: Workers) -> list[Callable[[], Added]]:
    """Begin each stage on a worker. For each, a function waits for what it adds."""
    shared = analyses.study, replace(analyses.sources, _tables=()), analyses.base
    return workers.start(shared, [partial(_from_accounts, stage.work) for stage in stages])


def _from_accounts(work: Callable[[Analyses], Added], shared: tuple[Study, Sources, Base]) -> Added:
    return work(Analyses(*shared))


@contextmanager
def in_a_thread(analyses: Analyses, stages: Sequence[Stage], store: WorkStore) -> Iterator[list[Callable[[], Added]]]:
    """The same without a cluster, one stage after another. If the run stops, they stop when they next store a cube."""
    ended, thread = Event(), ThreadPoolExecutor(1)

    def keep(stored: Mapping[Any, Any], computed: Mapping[Any, Any]) -> dict[Any, Any]:
        if ended.is_set():
            raise CancelledError
        return store(stored, computed)

    try:
        yield [begin(partial(thread.submit, noticed, stage.work, analyses, keep)) for stage in stages]
    finally:
        thread.shutdown(wait=False, cancel_futures=True)
        ended.set()
        thread.shutdown()
