"""Prints the time and peak memory of large studies by stage, and how they scale with periods and workers.

    python benchmarks/large.py [uk] [us] [periods] [workers]

Without arguments it measures all four, which takes about 25 minutes. Memory is the resident memory of
the command and all its processes.
"""

import argparse
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from large_studies import write_study
from scipy.linalg import expm, solve
from threadpoolctl import threadpool_limits

BLOCKS = 182
PAIRS = 3
SIZES = {"uk-districts": 341, "us-counties": 3139}


class Run(NamedTuple):
    seconds: float
    gigabytes: float


def floor(size):
    """The time of one matrix exponential and one dense solve for each sex and age, with the faster BLAS setting."""
    moves = np.random.default_rng(0).random((size, size)) * 0.1 / size
    rates, count, times = np.diag(moves.sum(axis=1) + 0.01) - moves, BLOCKS if size < 1000 else 2, []
    for threads in (1, None):
        with threadpool_limits(threads):
            started = time.perf_counter()
            for _ in range(count):
                solve(rates, expm(-rates))
            times.append((time.perf_counter() - started) * BLOCKS / count)
    return min(times)


def memory(process):
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_info().rss
    return total / 2**30


def stolen():
    """The seconds of each core that a virtual machine has lost to its host."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()


def run(name, **options):
    with tempfile.TemporaryDirectory() as folder:
        return run_in(Path(folder), name, **options)


def run_in(place, name, *, periods=1, workers=None, concept="movement"):
    study = write_study(name, place / "study", periods=periods, concept=concept)
    command = [sys.executable, "-m", "popledger", "run", study, "--out", place / "result", "--direct"]
    print(f"{name}, {concept}, periods: {periods}, workers: {workers or 'no cluster'}", flush=True)
    started, samples, taken = time.perf_counter(), [0.0], stolen()
    with psutil.Popen(
        command + ["--workers", str(workers)] * bool(workers),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:

        def watch():
            while process.poll() is None:
                samples.append(memory(process))
                time.sleep(0.25)

        threading.Thread(target=watch, daemon=True).start()
        seen = 0
        for line in process.stderr:
            if stage := re.fullmatch(r"(.*) \.\.\. (.*) s\n", line):
                print(f"  {stage[1]:28}{stage[2]:>7} s {max(samples[seen:]):5.2f} GB", flush=True)
                seen = len(samples) - 1
            elif not line.startswith("Warning"):
                print(f"  {line}", end="")
    if process.returncode:
        sys.exit(process.returncode)
    whole = Run(time.perf_counter() - started, max(samples))
    share = (stolen() - taken) / whole.seconds
    remark = f"; the host took {share:.0%} of the cores' time" * (share > 0.02)
    print(f"  {'in all':28}{whole.seconds:7.1f} s {whole.gigabytes:5.2f} GB{remark}", flush=True)
    return whole


def against_floor(name):
    least = floor(SIZES[name])
    for concept in ("movement", "transition"):
        whole = run(name, concept=concept)
        print(f"=> {whole.seconds / least:.2f} times the floor of {least:,.1f} s, in {whole.gigabytes:.2f} GB\n")


def by_periods():
    one, ten = run("uk-districts"), run("uk-districts", periods=10)
    print(
        f"=> {ten.seconds / one.seconds:.1f} times the time, and {ten.gigabytes / one.gigabytes:.2f} times the memory\n"
    )


def by_workers():
    """A machine's speed drifts, so the two take turns to go first, and the median pair counts."""
    ratios, most = [], 0.0
    for pair in range(PAIRS):
        runs = {workers: run("us-counties", workers=workers) for workers in ((2, 1) if pair % 2 else (1, 2))}
        ratios.append(runs[1].seconds / runs[2].seconds)
        most = max(most, runs[2].gigabytes)
    each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    print(f"=> two workers are {statistics.median(ratios):.2f} times as fast as one ({each}), in {most:.2f} GB\n")


MEASURES = {
    "uk": partial(against_floor, "uk-districts"),
    "us": partial(against_floor, "us-counties"),
    "periods": by_periods,
    "workers": by_workers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=", ".join(MEASURES))
    for measure in parser.parse_args().measures or MEASURES:
        MEASURES[measure]()
