"""Runs the command line as a user does."""

import os
import subprocess
import sys


def popledger(*arguments, cwd, python=sys.executable, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "DO_NOT_TRACK"))}
    command = [python, "-m", "popledger", *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=inherited | environment, capture_output=True, encoding="utf-8", timeout=600
    )


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
