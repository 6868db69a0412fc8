"""Runs a study: through Prefect or directly, with or without a dask cluster."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path

from ..data import load_study
from ..data._store import check_destination
from ..schemas import Study
from ..schemas._notices import note, warn
from ..schemas._stages import Findings
from ._cluster import dask_cluster
from ._pipeline import Result, Stage, run_stages


def run_study(
    study: Study | str | PathLike[str],
    out: str | PathLike[str],
    *,
    direct: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Path:
    """Do what ``popledger run`` does, and return the result folder.

    Args:
        study: A study file, or a study from :func:`popledger.data.load_study`.
        out: A new or empty folder, or an earlier result to replace.
        direct: Call the stages without Prefect.
        workers: Start a dask cluster of this many processes on this machine.
        scheduler: The address of a dask scheduler to use instead.
    """
    study = study if isinstance(study, Study) else load_study(study)
    findings = run(study, Path(out), _quietly, direct=direct, workers=workers, scheduler=scheduler)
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
    inputs: Path | None = None,
) -> Findings:
    check_destination(out)
    with dask_cluster(workers, scheduler) as on_cluster:
        job = partial(run_stages, study, out, on_cluster=on_cluster, inputs=inputs)
        if direct:
            return job(show)
        from ._prefect import run_as_flow

        return run_as_flow(job, study.name, show)


def _quietly(name: str, work: Callable[[], Result]) -> Result:
    return work()
