"""The stages as one Prefect flow, with a task for each."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..schemas import InputError
from ._runner import RETRY_WAITS, Result, Runner, is_passing

PREFECT_DEFAULTS = {
    # Prefect reports usage unless told not to, and our users hold confidential data.
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    # Without a configured server Prefect starts a temporary one, which is slow on a fresh install.
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
    "PREFECT_SERVER_LOGGING_LEVEL": "CRITICAL",
}


class TaskRunner(Runner):
    """Runs each stage as a task of the current flow, and shows it as ``shown`` does. Tasks take no arguments."""

    def __init__(self, shown: Runner) -> None:
        self._shown = shown

    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        from prefect import task
        from prefect.cache_policies import NO_CACHE

        @task(
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_WAITS),
            retry_delay_seconds=list(RETRY_WAITS),
            retry_condition_fn=_is_worth_retrying,
        )
        def stage() -> Callable[[], Result]:
            result = self._shown.show(name, work)
            # Prefect would search a returned result for futures, cube by cube. It does not look inside a function.
            return lambda: result

        return stage()()

    def tell(self, text: str) -> None:
        self._shown.tell(text)
        self.log("note", text)

    def log(self, level: str, text: str) -> None:
        from prefect import get_run_logger

        (get_run_logger().warning if level == "warning" else get_run_logger().info)("%s", text)

    def record(self, key: str, description: str, rows: Callable[[], Sequence[Mapping[str, object]]]) -> None:
        from prefect.artifacts import create_table_artifact

        create_table_artifact([dict(row) for row in rows()], key=key, description=description)


def _is_worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    return isinstance(error, BaseException) and is_passing(error)


def run_as_flow(job: Callable[[Runner], None], title: str, shown: Runner) -> None:
    """Run ``job`` as the flow ``popledger``."""
    shown.show("start Prefect", connect)
    from prefect import flow

    @flow(name="popledger", persist_result=False, validate_parameters=False)
    def study_flow(study: str) -> None:
        job(TaskRunner(shown))

    try:
        study_flow(title)
    finally:
        _flush_records()


def set_defaults() -> None:
    """This must come before Prefect is imported."""
    for name, value in PREFECT_DEFAULTS.items():
        os.environ.setdefault(name, value)
    # A proxy set for the office's network must not carry the calls to a server on this machine.
    for name in ("NO_PROXY", "no_proxy"):
        hosts = os.environ.get(name, os.environ.get(name.swapcase(), "")).split(",")
        os.environ[name] = ",".join(dict.fromkeys(filter(None, [*hosts, "127.0.0.1", "localhost"])))


def connect() -> None:
    set_defaults()
    from prefect import get_client

    client = get_client(sync_client=True)
    if error := client.api_healthcheck():
        raise InputError(
            f"The Prefect server at {client.api_url} does not answer: {error}.\n"
            "Start it, unset PREFECT_API_URL to use a temporary one, or run with --direct."
        )


def _flush_records() -> None:
    """Send the last task states and logs. A temporary server loses them if the process ends first."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import get_current_settings

    EventsWorker.drain_all()
    APILogWorker.drain_all()
    if get_current_settings().api.url is None:
        time.sleep(1)
