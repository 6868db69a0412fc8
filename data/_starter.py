"""A small study for a user to edit."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ._folders import new_folder, study_template
from ._simulation import write_simulated_country

_START, _OPEN_AGE = 2015, 85


def write_starter(folder: Path) -> Path:
    """Write a commented ``study.toml`` and two simulated regions' tables, and return the study's path."""
    with new_folder(folder) as staging, tempfile.TemporaryDirectory() as scratch:
        country = write_simulated_country(scratch, regions=2, people=100_000).parent
        for name in ("population", "births", "deaths", "immigration", "emigration", "census_5"):
            table = pd.read_csv(country / f"{name}.csv")
            years = {"population": [_START, _START + 5], "census_5": [_START + 5]}.get(name, range(_START, _START + 5))
            table = table[table["year"].isin(years) & (table.get("origin") != "abroad")]
            lower = np.minimum(table["age"] // 5 * 5, _OPEN_AGE)
            table = table.assign(age=[f"{age}-{age + 4}" if age < _OPEN_AGE else f"{age}+" for age in lower])
            table = table.groupby(list(table.columns[:-1]), sort=False, as_index=False).sum()
            table.to_csv(staging / f"{name.removesuffix('_5')}.csv", index=False, lineterminator="\n")
        (staging / "study.toml").write_text(study_template("starter"), encoding="utf-8")
    return folder / "study.toml"
