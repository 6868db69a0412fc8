"""Runs a study: through Prefect or directly, with or without a dask cluster."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path

from ..data import load_study
from ..data._store import check_destination
from ..data._work_store import work_store
from ..schemas import InputError, Study
from ..schemas._notices import note, warn
from ..schemas._stages import Findings
from ._cluster import dask_cluster, prepare
from ._pipeline import Machine, Result, Stage, run_stages


def run_study(
    study: Study | str | PathLike[str],
    out: str | PathLike[str],
    *,
    direct: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    store: str | PathLike[str] | None = None,
    memory: float | None = None,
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
    """
    study = study if isinstance(study, Study) else load_study(study)
    findings = run(
        study,
        Path(out),
        _quietly,
        direct=direct,
        workers=workers,
        scheduler=scheduler,
        store=str(store) if store else None,
        memory=memory,
    )
    for notice in findings.notices:
        (warn if notice.level == "warning" else note)(notice.text)
    return Path(out)


def run(
    study: Study,
    out: Path,
    show: Stage,
    *,
    direct: bool,
    workers: int | None,
    scheduler: str | None,
    store: str | None = None,
    memory: float | None = None,
    inputs: Path | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> Findings:
    check_destination(out)
    if memory is not None and not memory > 0:
        raise InputError(f"--memory cannot be {memory}.\nGive the GB that the run may take.")
    beside = next(folder for folder in out.resolve().parents if folder.exists())
    with work_store(store or str(beside)) as work, dask_cluster(workers, scheduler) as client, ExitStack() as stack:
        machine = Machine(client is not None, workers or 0, memory, partial(prepare, client, work, stack), tell)
        job = partial(run_stages, study, out, machine=machine, inputs=inputs)
        if direct:
            return job(show)
        from ._prefect import run_as_flow

        return run_as_flow(job, study.name, show)


def _quietly(name: str, work: Callable[[], Result]) -> Result:
    return work()
