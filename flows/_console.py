"""What the commands print: progress and messages to standard error, results to standard output."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from rich.console import Console

from ..report._figures import headlines
from ..schemas import Notice, Sources
from ..schemas._stages import Findings
from ._pipeline import Result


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


def print_notices(notices: Sequence[Notice]) -> None:
    for notice in notices:
        print(f"{notice.level.capitalize()}: {notice.text}", file=sys.stderr)


def print_readings(sources: Sources) -> None:
    for section, name, reading in sources._readings():
        fates = "; ".join(f"{rows:,} {fate}" for fate, rows in reading.rows.items())
        print(f"{section}: {name}, {sum(reading.rows.values()):,} rows ({fates})")


def print_summary(findings: Findings, out: Path) -> None:
    study, figures = findings.study, headlines(findings)
    print_notices([notice for notice in findings.notices if notice.level == "warning"])
    lines = {"Population": f"{figures.population:,.0f} in {study.end}"}
    if findings.accounts and findings.accounts.observed["end"].isel(year=-1).isnull().any():
        lines["Population"] += ", built forward from the events"
    if figures.raw_gap is not None:
        lines["Raw tables"] = f"miss closure by {figures.raw_gap:.2%} of the population"
    if findings.accounts:
        lines["Accounts"] = f"close in every cell, with {figures.unexplained:.4%} unexplained"
    lines["Life expectancy"] = ", ".join(f"{years:.1f} {sex}" for sex, years in figures.life_expectancy.items())
    if figures.projected:
        lines["Projection"] = f"{figures.projected[1]:,.0f} in {figures.projected[0]}"
    warnings = sum(notice.level == "warning" for notice in findings.notices)
    lines["Report"] = f"{out / 'report.html'} (warnings: {warnings}, notes: {len(findings.notices) - warnings})"
    label = " (simulated data)" if study.simulated else ""
    kind = f"{study.accounts} accounts" if findings.accounts else "a single-year study"
    print(f"{study.name}{label}: {kind} of {findings.base.population.sizes['region']:,} regions")
    for name, text in lines.items():
        print(f"  {name:<16} {text}")
