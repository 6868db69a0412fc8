"""The stages as one Prefect flow, with a task for each."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

from ..schemas import InputError
from ._pipeline import Result, Stage

Outcome = TypeVar("Outcome")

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


def run_as_flow(job: Callable[[Stage], Result], title: str, show: Stage) -> Result:
    """Run ``job`` as the flow ``popledger``. Only names and states reach the server: tasks take no arguments."""
    show("start Prefect", _connect)
    from prefect import flow, task
    from prefect.cache_policies import NO_CACHE

    def as_task(name: str, work: Callable[[], Outcome]) -> Outcome:
        @task(name=name, cache_policy=NO_CACHE, persist_result=False)
        def stage() -> Callable[[], Outcome]:
            return _sealed(work())

        return show(name, lambda: stage()())

    @flow(name="popledger", persist_result=False, validate_parameters=False)
    def study_flow(study: str) -> Callable[[], Result]:
        return _sealed(job(as_task))

    try:
        return study_flow(title)()
    finally:
        _flush_records()


def _sealed(result: Result) -> Callable[[], Result]:
    """Prefect would search a returned result for futures, cube by cube. It does not look inside a function."""
    return lambda: result


def _connect() -> None:
    for name, value in PREFECT_DEFAULTS.items():
        os.environ.setdefault(name, value)
    # A proxy set for the office's network must not carry the calls to a server on this machine.
    for name in ("NO_PROXY", "no_proxy"):
        hosts = os.environ.get(name, os.environ.get(name.swapcase(), "")).split(",")
        os.environ[name] = ",".join(dict.fromkeys(filter(None, [*hosts, "127.0.0.1", "localhost"])))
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
