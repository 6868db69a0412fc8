"""``popledger serve``: a study as a Prefect deployment, run on its schedule until stopped."""

import asyncio
import hashlib
import os
import re
import signal
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any, cast
from uuid import UUID
from zoneinfo import ZoneInfo

from ..data import load_study
from ..data._result_folder import check_destination
from ..schemas import InputError
from ._console import show_progress
from ._memory import check_limit
from ._prefect import connect, set_defaults
from ._server import free_port, local_server

_POLL_SECONDS = 5.0
_YEAR = 366 * 86_400


def serve_study(
    study: Path,
    out: Path,
    options: Mapping[str, Any],
    *,
    cron: str | None,
    every: float | None,
    timezone: str | None,
    port: int | None,
) -> None:
    """``options`` are further arguments of the flow. The study is read anew for each run."""
    set_defaults()
    schedule, when = _schedule(cron, every, timezone)
    load_study(study, data=options.get("data"))
    check_destination(out)
    check_limit(options.get("memory"))
    # Links stay links, so that one can be pointed at a new delivery between runs.
    parameters = {
        name: str(value.absolute()) if isinstance(value, Path) else value
        for name, value in {"study": study, "out": out, **options}.items()
        if value is not None
    }
    from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, get_current_settings, temporary_settings

    with ExitStack() as stack:
        if get_current_settings().api.url is None:
            if (free := free_port(port)) is None:
                raise InputError(f"--port {port} is in use, or is not one that you may open.\nChoose another.")
            api = show_progress("start a Prefect server", lambda: stack.enter_context(local_server(free)))
            stack.enter_context(temporary_settings({PREFECT_API_URL: api, PREFECT_UI_URL: api.removesuffix("/api")}))
        elif port is not None:
            raise InputError("--port is for a server that popledger starts, and PREFECT_API_URL is set.\nDrop either.")
        connect()
        _serve(out, parameters, schedule, when, min(_POLL_SECONDS, (every or _YEAR) / 2))
    print("Stopped. The schedule is paused.", file=sys.stderr)


def _schedule(cron: str | None, every: float | None, timezone: str | None) -> tuple[Any, str]:
    """Prefect's schedule, and the same in words."""
    if (cron is None) == (every is None):
        raise InputError("serve needs one schedule.\nGive either --cron '0 6 * * 1' or --every SECONDS.")
    if every is not None and (timezone is not None or not 1 <= every <= _YEAR):
        raise InputError("--every takes from 1 second to a year, and no --timezone.\nFor other times, use --cron.")
    try:
        zone = ZoneInfo(timezone or "UTC").key
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone {timezone} is not known.\nGive a name such as Europe/Oslo.") from None
    from prefect.schedules import Cron, Interval
    from prefect.server.schemas.schedules import CronSchedule

    if every is not None:
        return Interval(timedelta(seconds=every)), f"every {every:g} s"
    try:
        # Prefect accepts a day that never comes, such as 31 February, until it is asked for a date.
        asyncio.run(CronSchedule(cron=str(cron), timezone=zone).get_dates(n=1))
        return Cron(str(cron), timezone=zone), f"at '{cron}' ({zone})"
    except ValueError:
        raise InputError(
            f"--cron '{cron}' is not a schedule, or is never due.\n"
            "Give minute, hour, day, month and weekday, as in '0 6 * * 1'."
        ) from None


def _serve(out: Path, parameters: dict[str, Any], schedule: Any, when: str, poll: float) -> None:
    from prefect import get_client
    from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
    from prefect.deployments.runner import RunnerDeployment
    from prefect.runner import Runner
    from prefect.settings import get_current_settings
    from prefect.types.entrypoint import EntrypointType

    from ._study_flow import study_flow

    # One deployment for each folder. A run that is due while another is at work is cancelled, so none pile up.
    folder = out.resolve()
    name = re.sub(r"\W+", "-", folder.name) + "-" + hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]
    deployment = RunnerDeployment.from_flow(
        study_flow,
        name=name,
        schedule=schedule,
        paused=False,
        parameters=parameters,
        concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    runner = Runner(name=name, query_seconds=poll, prefetch_seconds=0)
    identity = cast(UUID, runner.add_deployment(deployment))
    _free_slot(identity)
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, runner.handle_sigterm)
    print(f"Serving {parameters['study']} into {out} {when}. Stop with Ctrl-C.")
    print(f"Prefect's UI: {get_current_settings().ui_url}/deployments/deployment/{identity}", flush=True)
    try:
        asyncio.run(runner.start())
    except Exception as error:
        client = get_client(sync_client=True)
        if client.api_healthcheck() is None:
            raise
        raise ConnectionError(
            f"the Prefect server at {client.api_url} no longer answers. Start serve again."
        ) from error


def _free_slot(deployment: UUID) -> None:
    """A run that was killed with its server keeps the deployment's one slot, and every later run would be cancelled.

    If a run is in fact still at work, the folder's lock makes the next one wait.
    """
    from prefect import get_client
    from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate

    with get_client(sync_client=True) as client:
        if limit := client.read_deployment(deployment).global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))
