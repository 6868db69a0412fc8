"""Runs a study: through Prefect or directly, with or without a dask cluster."""

from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path

from pydantic import ValidationError

from ..data import load_study
from ..data._cache import StageCache
from ..data._result_folder import ResultFolder, check_destination, read_manifest
from ..data._work_store import work_store
from ..schemas import InputError, Notice, Study
from ..schemas._notices import give
from ..schemas._study import IntervalSettings
from ._cluster import dask_cluster, prepare
from ._export import checked_forms
from ._memory import check_limit
from ._pipeline import Job, Machine
from ._runner import Runner
from ._workers import Workers


def run_study(
    study: Study | str | PathLike[str],
    out: str | PathLike[str],
    *,
    direct: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    store: str | PathLike[str] | None = None,
    memory: float | None = None,
    accept_revision: bool = False,
) -> Path:
    """Do what ``popledger run`` does, and return the result folder.

    Args:
        study: A study file, or a study from :func:`popledger.data.load_study`.
        out: A new or empty folder, or an earlier result to replace.
        direct: Call the stages without Prefect.
        workers: Start a dask cluster of this many processes on this machine.
        scheduler: The address of a dask scheduler to use instead.
        store: A folder or an fsspec URL for a large study's work in progress. The default is beside ``out``.
        memory: The GB that the run may take. The default is all that the machine has.
        accept_revision: Publish even if the study's gate on revisions fails.
    """
    study = study if isinstance(study, Study) else load_study(study)
    run(
        study,
        Path(out),
        Runner(),
        direct=direct,
        workers=workers,
        scheduler=scheduler,
        store=str(store) if store else None,
        memory=memory,
        accept_revision=accept_revision,
    )
    for notice in (read_manifest(Path(out)) or {}).get("notices", ()):
        give(Notice(**notice))
    return Path(out)


def with_flags(study: Study, replicates: int | None, export: list[str] | None) -> Study:
    """The study with the keys that ``--replicates`` and ``--export`` stand for."""
    if export:
        if "rounded" in (forms := checked_forms([*study.results.export, *export])) and study.accounts == "none":
            raise InputError("--export rounded: a single-year study has no accounts to round.\nLeave it out.")
        study = study.model_copy(update={"results": study.results.model_copy(update={"export": forms})})
    if replicates is not None:
        stated = study.intervals.model_dump(exclude_unset=True) if study.intervals else {}
        try:
            return study.model_copy(update={"intervals": IntervalSettings(**stated | {"replicates": replicates})})
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"--replicates {replicates}: {cause}.") from None
    return study


def run(
    study: Study,
    out: Path,
    runner: Runner,
    *,
    direct: bool,
    workers: int | None = None,
    scheduler: str | None = None,
    store: str | None = None,
    memory: float | None = None,
    accept_revision: bool = False,
    inputs: Path | None = None,
) -> None:
    """With ``direct``, the stages go to ``runner`` as it is. Otherwise they are the tasks of a new flow."""
    check_destination(out)
    check_limit(memory)

    def job(runner: Runner) -> None:
        folder = ResultFolder(out, study.results.keep)
        with ExitStack() as stack:
            stack.enter_context(folder.locked(runner.tell))
            work = stack.enter_context(work_store(store, folder.state))
            cache = StageCache(folder.state / "cache", work, study.results.cache_gb * 2**30)
            stack.callback(cache.trim)
            client = stack.enter_context(dask_cluster(workers, scheduler))
            cluster = None if client is None else Workers(client, work)
            machine = Machine(work, cluster, workers or 0, memory, partial(prepare, client, work, stack))
            Job(study, folder, cache, machine, runner, accept_revision, inputs).run()

    if direct:
        job(runner)
    else:
        from ._prefect import run_as_flow

        run_as_flow(job, study.name, runner)
