"""Times reading a simulated CSV of ten million flows into a validated cube, beside pyarrow's parse in the same run."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

from popledger.data import load_study, read_sources
from popledger.data._long_tables import write_csv
from popledger.schemas import InputError

STUDY = """start = 2020\nend = 2021\nstep = 1\naccounts = "movement"
population.path = "population.csv"\nbirths.path = "events.csv"\ndeaths.path = "population.csv"
[[migration]]\npath = "{}"\nconcept = "movement"
"""


def write_study(folder: Path, regions: int) -> int:
    def write(name: str, **labels: object) -> int:
        table = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
        columns = {
            dim: pd.Categorical.from_codes(codes, level.astype(str))
            for dim, codes, level in zip(labels, table.codes, table.levels, strict=True)
        }
        write_csv(
            pd.DataFrame(columns).assign(count=np.random.default_rng(0).negative_binomial(1, 0.02, len(table))),
            folder / name,
        )
        return len(table)

    names, cells = [f"Region {number}" for number in range(regions)], {"sex": ["female", "male"], "age": range(91)}
    write("population.csv", year=[2020, 2021], region=names, **cells)
    write("events.csv", year=[2020], region=names)
    write("small.csv", year=[2020], origin=names)
    rows = write("moves.csv", year=[2020], origin=names, destination=names, **cells)
    content = (folder / "moves.csv").read_bytes()
    (folder / "wrong.csv").write_bytes(content[: content.rindex(b",")] + b",-4\n")
    for name in ("small", "moves", "wrong"):
        (folder / f"{name}.toml").write_text(STUDY.format(f"{name}.csv"))
    return rows


def best(*works: Callable[[], object]) -> list[float]:
    """The least of five times for each, taken in turn so that all meet the same load."""
    times = np.empty((5, len(works)))
    for round_, number in np.ndindex(times.shape):
        started = time.perf_counter()
        works[number]()
        times[round_, number] = time.perf_counter() - started
    return times.min(axis=0).tolist()


def read(study: Path) -> None:
    try:
        read_sources(load_study(study))
    except InputError as error:
        if study.stem != "wrong" or "is negative" not in str(error):
            raise


def peak(study: Path) -> float:
    return float(
        subprocess.run([sys.executable, "-W", "ignore", __file__, study], check=True, capture_output=True).stdout
    )


def main() -> None:
    for regions in (74, 235):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            rows, size = write_study(folder, regions), (folder / "moves.csv").stat().st_size / 1e9
            memory = peak(folder / "moves.toml") - peak(folder / "small.toml")
            reads = [partial(read, folder / f"{name}.toml") for name in ("small", "moves", "wrong")]
            parse, fixed, good, wrong = best(partial(pyarrow.csv.read_csv, folder / "moves.csv"), *reads)
            good, wrong = good - fixed, wrong - fixed
        print(f"{rows:,} rows, {size:.2f} GB: pyarrow {parse:.2f} s, and {fixed:.2f} s for the study's other tables")
        print(
            f"  cube {good:.2f} s ({good / parse:.1f} times), wrong last cell {wrong:.2f} s ({wrong / parse:.1f} times)"
        )
        print(f"  {memory:.2f} GB of memory, {memory / size:.1f} times the file")


if __name__ == "__main__":
    if sys.argv[1:]:
        read(Path(sys.argv[1]))
        print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6)
    else:
        main()
