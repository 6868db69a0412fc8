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
from ..schemas._blocks import keeping_in, without_scheduler
from ..schemas._notices import give
from ..schemas._stages import Findings
from ._runner import Result

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Workers:
    """The workers of a dask ``client``, and the ``store`` that they keep their cubes in."""

    client: Any
    store: WorkStore

    def start(self, shared: Shared, works: Iterable[Callable[[Shared], Result]]) -> list[Callable[[], Result]]:
        """Begin each of ``works``, in that order. For each, a function waits for its result and gives its notices.

        Called again, it runs the work again. ``shared`` is sent once, and stays in the scheduler's
        graph, so that the death of a worker loses nothing.
        """
        sent = self.client.submit(partial(_same, shared), key=f"shared-{uuid4().hex}")
        submits = (
            partial(self.client.submit, _alone, work, sent, self.store.url, pure=False, priority=-at)
            for at, work in enumerate(works)
        )
        return [partial(self._result, [submit()], submit) for submit in submits]

    def _result(self, begun: list[Any], submit: Callable[[], Any]) -> Any:
        # A future that was still held would be worked out again if its worker died.
        result, notices, cubes = (begun.pop() if begun else submit()).result()
        self.store.cubes |= cubes
        for notice in notices:
            give(notice)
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


def _alone(work: Callable[[Shared], Result], shared: Shared, url: str) -> tuple[Result, list[Notice], dict[str, Any]]:
    store = WorkStore(url)
    with without_scheduler(), keeping_in(store), collect_notices() as notices:
        return work(shared), notices, store.cubes


def _write(name: str, report: Report, url: str, findings: Findings) -> tuple[str, dict[str, str]]:
    return WorkStore(url).put_files(result_parts(findings, report)[name])
