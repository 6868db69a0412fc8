"""Work that a cluster's worker does whole: a stage whose steps follow each other, a replicate, or a result's file."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from ..data._store import Report, result_parts
from ..data._work_store import WorkStore
from ..schemas import Notice, collect_notices
from ..schemas._blocks import Keeper, keeping_in, without_scheduler
from ..schemas._notices import give
from ..schemas._stages import Findings
from ._runner import Result

Shared = TypeVar("Shared")


def noticed(work: Callable[[Shared], Result], shared: Shared, keeper: Keeper) -> tuple[Result, list[Notice]]:
    """The result and its notices, in a thread or a process that is not the run's own."""
    with keeping_in(keeper), collect_notices() as notices:
        return work(shared), notices


def begin(submit: Callable[[], Any]) -> Callable[[], Any]:
    """Have ``submit`` make a future of :func:`noticed`, and give a function that waits for its result.

    That gives the notices here. Called again, as by a stage that is tried again, it runs the work again.
    """
    begun = [submit()]

    def wait() -> Any:
        # A future that was still held would be worked out again if its worker died.
        result, notices = (begun.pop() if begun else submit()).result()
        for notice in notices:
            give(notice)
        return result

    return wait


@dataclass(frozen=True)
class Workers:
    """The workers of a dask ``client``, and the ``store`` that they keep their cubes in."""

    client: Any
    store: WorkStore

    def start(self, shared: Shared, works: Iterable[Callable[[Shared], Result]]) -> list[Callable[[], Result]]:
        """:func:`begin` each of ``works``, in that order.

        ``shared`` is sent once, and stays in the scheduler's graph, so that the death of a worker loses nothing.
        """
        sent = self.client.submit(partial(_same, shared), key=f"shared-{uuid4().hex}")
        submit = partial(self.client.submit, _alone, pure=False)
        waits = (begin(partial(submit, work, sent, self.store.url, priority=-at)) for at, work in enumerate(works))
        return [partial(self._with_cubes, wait) for wait in waits]

    def _with_cubes(self, wait: Callable[[], tuple[Result, dict[str, Any]]]) -> Result:
        result, cubes = wait()
        self.store.cubes |= cubes
        return result

    def write(self, findings: Findings, report: Report, draft: Path) -> dict[str, str]:
        """Write the files of a result, and give their checksums.

        They reach the draft through the store and this process, so that no task which outlives its run can touch one.
        """
        sums: dict[str, str] = {}
        works = (partial(_write, name, report, self.store.url) for name in result_parts(findings, report))
        for written in self.start(findings, works):
            stem, own = written()
            self.store.take_files(stem, list(own), draft)
            sums |= own
        return sums


def _same(shared: Shared) -> Shared:
    return shared


def _alone(work: Callable[[Shared], Result], shared: Shared, url: str) -> tuple[object, list[Notice]]:
    store = WorkStore(url)
    with without_scheduler():
        result, notices = noticed(work, shared, store)
    return (result, store.cubes), notices


def _write(name: str, report: Report, url: str, findings: Findings) -> tuple[str, dict[str, str]]:
    return WorkStore(url).put_files(result_parts(findings, report)[name])
