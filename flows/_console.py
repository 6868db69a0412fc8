"""What the commands print: progress and messages to standard error, results to standard output."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from rich.console import Console

from ..data import open_result
from ..schemas import Notice, Sources
from ._runner import Result, Runner


def show_progress(name: str, work: Callable[[], Result]) -> Result:
    """Name the stage while it runs, with a spinner on a terminal, and give its time when it is done."""
    started, console = time.monotonic(), Console(stderr=True)
    if console.is_terminal:
        with console.status(name):
            result = work()
        print(f"{name} ...", end="", file=sys.stderr)
    else:
        print(f"{name} ...", end="", file=sys.stderr, flush=True)
        try:
            result = work()
        except BaseException:
            print(" stopped", file=sys.stderr)
            raise
    print(f" {time.monotonic() - started:.1f} s", file=sys.stderr)
    return result


class ConsoleRunner(Runner):
    def show(self, name: str, work: Callable[[], Result]) -> Result:
        return show_progress(name, work)

    def tell(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)


def print_notices(notices: Sequence[Notice]) -> None:
    for notice in notices:
        print(f"{notice.level.capitalize()}: {notice.text}", file=sys.stderr)


def print_readings(sources: Sources) -> None:
    for section, name, reading in sources._readings():
        fates = "; ".join(f"{rows:,} {fate}" for fate, rows in reading.rows.items())
        print(f"{section}: {name}, {sum(reading.rows.values()):,} rows ({fates})")


def print_summary(out: Path) -> None:
    result = open_result(out)
    warnings = [notice for notice in result.notices if notice.level == "warning"]
    print_notices(warnings)
    lines = dict(result.manifest["summary"])
    lines["Report"] = f"{out / 'report.html'} (warnings: {len(warnings)}, notes: {len(result.notices) - len(warnings)})"
    print(lines.pop("Study"))
    for name, text in lines.items():
        print(f"  {name:<16} {text}")
