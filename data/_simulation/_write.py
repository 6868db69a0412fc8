"""Writes the simulated country's tables, its studies and its true accounts."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from ...schemas import InputError
from .._folders import new_folder, study_template
from ._country import make_country
from ._flaws import SUPPRESSED, UNKNOWN_ORIGIN, publish
from ._lives import live
from ._tabulate import Tabulator

_YEARS = 10
_MOST_REGIONS = 10_000


def write_simulated_country(
    folder: str | PathLike[str],
    *,
    regions: int = 6,
    people: int = 1_000_000,
    seed: int = 0,
    flawed: bool = False,
) -> Path:
    """Simulate ten years of a country into a new or empty folder, and return the path of its ``study.toml``.

    That study builds five-year transition accounts from the census, and ``study-movement.toml`` builds
    movement accounts from the register. ``study-combined.toml`` is the first with both sources.
    The true accounts of each are under ``truth/``.

    Args:
        folder: Where to write.
        regions: How many regions the country has.
        people: Its size at first.
        seed: The same seed gives the same country.
        flawed: Publish in five-year ages, with undercount, non-response, rounding and suppression.
    """
    if not 2 <= regions <= _MOST_REGIONS or people < 100 * regions or seed < 0:
        raise InputError(
            f"A simulated country needs 2 to {_MOST_REGIONS:,} regions, at least 100 people for each, and a seed "
            f"from 0 up. It was given {regions} regions, {people} people and the seed {seed}."
        )
    with new_folder(Path(folder)) as staging:
        random = np.random.default_rng(seed)
        country = make_country(regions, random)
        tabulator = Tabulator(country, live(country, people, _YEARS, random))

        tables = {"population": tabulator.stocks, **tabulator.register()}
        tables |= {f"census_{interval}": tabulator.census(interval) for interval in (1, 5)}
        _write_tables(
            staging,
            {name: publish(name, table, random) if flawed else table for name, table in tables.items()},
        )

        step = 5 if flawed else 1
        _write_tables(staging / "truth", {"life_expectancy": tabulator.true_life_expectancy()})
        _write_tables(staging / "truth" / "transition", tabulator.true_transition_accounts(5))
        _write_tables(staging / "truth" / "movement", tabulator.true_movement_accounts(step))

        census = 'path = "census_5.csv"\nconcept = "transition"\ninterval = 5'
        if flawed:
            census += f'\nsuppressed = {{ "{SUPPRESSED}" = [1, 5] }}\nnot_stated = {{ origin = "{UNKNOWN_ORIGIN}" }}'
        moves = 'path = "moves.csv"\nconcept = "movement"'
        for name, keys in {
            "study.toml": {"accounts": "transition", "step": 5, "migration": census},
            "study-movement.toml": {"accounts": "movement", "step": step, "migration": moves},
            "study-combined.toml": {
                "accounts": "transition",
                "step": 5,
                "migration": f"{census}\n\n[[migration]]\n{moves}",
            },
        }.items():
            text = study_template("simulated").format(regions=regions, people=people, seed=seed, **keys)
            (staging / name).write_text(text, encoding="utf-8")
    return Path(folder) / "study.toml"


def _write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
