"""Prints the stage time of a rerun with nothing changed, and with a new scenario, as a share of the first run's."""

import tempfile
import time
from pathlib import Path

from popledger.data import load_study, write_simulated_country
from popledger.flows import run_study
from popledger.schemas import collect_notices

SCENARIO = '\n[[projection.scenario]]\nname = "low"\nchange = [{ component = "fertility", factor = 0.8 }]\n'


def timed(path):
    study, started = load_study(path), time.perf_counter()
    run_study(study, path.parents[1] / "result", direct=True)
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, collect_notices():
        path = write_simulated_country(Path(scratch) / "country", people=80_000, flawed=True).with_name(
            "study-combined.toml"
        )
        first, again = timed(path), timed(path)
        path.write_text(path.read_text() + SCENARIO)
        print(f"first run {first:.1f} s, unchanged {again / first:.1%} of it, new scenario {timed(path) / first:.0%}")
