"""A Prefect server on loopback, which ends with the process that started it. A temporary one fires no schedule."""

import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

_HOST = "127.0.0.1"
_USUAL_PORT = 4200
_START_SECONDS = 180
_STOP_SECONDS = 15


def free_port(wanted: int | None) -> int | None:
    """The port that is wanted, if it is free. By default it is Prefect's usual one, or else any."""
    for port in (_USUAL_PORT, 0) if wanted is None else (wanted,):
        try:
            with socket.create_server((_HOST, port)) as listener:
                return int(listener.getsockname()[1])
        except (OSError, OverflowError):
            continue
    return None


@contextmanager
def local_server(port: int) -> Iterator[str]:
    """Gives the address of its API, once that answers."""
    api = f"http://{_HOST}:{port}/api"
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            [sys.executable, "-m", __name__, "server", "start", "--host", _HOST, "--port", str(port)],
            env=os.environ | {"PREFECT_API_URL": api, "PREFECT_SERVER_UI_API_URL": api},
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            # Ctrl-C must not reach the server before the schedule has been paused on it.
            start_new_session=True,
        )
        try:
            _wait_for(server, port, log)
            yield api
        finally:
            try:
                server.communicate(timeout=_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                server.kill()
                server.wait()


def _wait_for(server: "subprocess.Popen[bytes]", port: int, log: IO[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection((_HOST, port), timeout=1).close()
        except OSError:
            time.sleep(0.2)
        else:
            return
    log.seek(0)
    raise OSError(f"the Prefect server did not start. Its last words:\n{log.read().decode(errors='replace')[-1500:]}")


def _end_with_parent() -> None:
    """Standard input closes when the parent ends, even by a kill."""
    os.read(sys.stdin.fileno(), 1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(_STOP_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    runpy.run_module("prefect", run_name="__main__")
