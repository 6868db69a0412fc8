"""The flow that a schedule or a work pool runs."""

import sys
from pathlib import Path

from ..data import load_study
from . import _console, _prefect, _run

_prefect.set_defaults()

from prefect import flow  # noqa: E402  # Prefect reads its settings when it is imported.


@flow(name="popledger", persist_result=False)
def study_flow(
    study: str,
    out: str,
    data: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    store: str | None = None,
    memory: float | None = None,
    accept_revision: bool = False,
) -> None:
    """Do what ``popledger run`` does, as a flow to deploy. The arguments are that command's."""
    try:
        _run.run(
            load_study(study, data=data),
            Path(out),
            _prefect.TaskRunner(_console.ConsoleRunner()),
            direct=True,
            workers=workers,
            scheduler=scheduler,
            store=store,
            memory=memory,
            accept_revision=accept_revision,
        )
    except Exception as error:
        print(f"The run failed. {error}", file=sys.stderr, flush=True)
        raise
    _console.print_summary(Path(out))
    sys.stdout.flush()
