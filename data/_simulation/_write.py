"""Writes the simulated country's tables, its studies and its true accounts."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...schemas import InputError
from .._folders import new_folder, study_template
from ._country import LARGE, make_country
from ._flaws import SUPPRESSED, UNKNOWN_ORIGIN, publish
from ._lives import live
from ._tabulate import FIRST_YEAR, Tabulator

_YEARS, _YEARS_IF_LARGE = 10, 5
_MOST_REGIONS = 10_000


def write_simulated_country(
    folder: str | PathLike[str],
    *,
    regions: int = 6,
    people: int | None = None,
    seed: int = 0,
    flawed: bool = False,
    independent: bool = False,
) -> Path:
    """Simulate a country into a new or empty folder, and return the path of its ``study.toml``.

    That study builds five-year transition accounts from the census, and ``study-movement.toml`` builds
    movement accounts from the register. ``study-combined.toml`` is the first with both sources.
    The true accounts of each are under ``truth/``.

    A country lives for ten years. One of over 100 regions lives for five and has no combined study, and each of its
    regions exchanges people only with its neighbours and with some cities.

    Args:
        folder: Where to write.
        regions: How many regions the country has.
        people: Its size at first. The default is a million, or with over 100 regions 1,000 each, up to three million.
        seed: The same seed gives the same country.
        flawed: Publish in five-year ages, with undercount, non-response, rounding and suppression.
        independent: Draw each birth and death on its own, so that their counts vary by chance as real ones do.
    """
    if people is None:
        people = min(1_000 * regions, 3_000_000) if regions > LARGE else 1_000_000
    if not 2 <= regions <= _MOST_REGIONS or people < 100 * regions or seed < 0:
        raise InputError(
            f"A simulated country needs 2 to {_MOST_REGIONS:,} regions, at least 100 people for each, and a seed "
            f"from 0 up. It was given {regions} regions, {people} people and the seed {seed}."
        )
    years = _YEARS_IF_LARGE if regions > LARGE else _YEARS
    with new_folder(Path(folder)) as staging:
        random = np.random.default_rng(seed)
        country = make_country(regions, random)
        tabulator = Tabulator(country, live(country, people, years, random, independent=independent))

        tables = {"population": tabulator.stocks, **tabulator.register()}
        tables |= {f"census_{interval}": tabulator.census(interval) for interval in (1, 5)}
        for name in list(tables):  # Each is let go once it is written.
            _write_tables(staging, {name: publish(name, tables.pop(name), random) if flawed else tables.pop(name)})

        step = 5 if flawed else 1
        _write_tables(staging / "truth", {"life_expectancy": tabulator.true_life_expectancy()})
        _write_tables(staging / "truth" / "transition", tabulator.true_transition_accounts(5))
        _write_tables(staging / "truth" / "movement", tabulator.true_movement_accounts(step))

        census = 'path = "census_5.csv"\nconcept = "transition"\ninterval = 5'
        if flawed:
            census += f'\nsuppressed = {{ "{SUPPRESSED}" = [1, 5] }}\nnot_stated = {{ origin = "{UNKNOWN_ORIGIN}" }}'
        moves = 'path = "moves.csv"\nconcept = "movement"'
        studies = {"study.toml": ("transition", 5, census), "study-movement.toml": ("movement", step, moves)}
        if regions <= LARGE:  # Converting between a census and a register takes dense matrices.
            studies["study-combined.toml"] = ("transition", 5, f"{census}\n\n[[migration]]\n{moves}")
        keys = {"regions": regions, "people": people, "seed": seed, "end": FIRST_YEAR + years}
        for name, (accounts, width, migration) in studies.items():
            text = study_template("simulated").format(accounts=accounts, step=width, migration=migration, **keys)
            text += study_template("scenarios") * (name == "study-combined.toml")
            (staging / name).write_text(text, encoding="utf-8")
    return Path(folder) / "study.toml"


def _write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    options = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none", batch_size=65_536)
    for name, table in tables.items():
        pyarrow.csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), folder / f"{name}.csv", options)
