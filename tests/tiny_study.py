"""A study of two regions and three ages, small enough to check by hand and to break on purpose."""

import itertools

import pandas as pd
import pytest

from popledger.accounts import reconcile
from popledger.data import load_study, read_sources
from popledger.estimation import harmonise
from popledger.schemas import InputError, collect_notices

REGIONS, SEXES, AGES = ["Northeast", "South"], ["female", "male"], [0, 5, 10]
STUDY = """\
name = "Tiny"
start = 2010
end = 2015
step = 5
accounts = "transition"

[population]
path = "population.csv"
[births]
path = "births.csv"
[deaths]
path = "deaths.csv"
[[migration]]
path = "migration.csv"
concept = "transition"
interval = 5
[projection]
until = 2025
"""


def table(count, **labels):
    rows = pd.DataFrame(itertools.product(*labels.values()), columns=list(labels))
    return rows.assign(count=[count(row) for row in rows.itertuples()])


class TinyStudy:
    def __init__(self, folder):
        self.folder, self.path = folder, folder / "study.toml"
        folder.mkdir()
        self.path.write_text(STUDY)
        cells, years = {"region": REGIONS, "sex": SEXES}, range(2010, 2015)
        self.write(
            "population", table(lambda row: 5000 if row.age == 10 else 1000, year=[2010, 2015], **cells, age=AGES)
        )
        self.write("births", table(lambda row: 101, year=years, **cells, age=[5, 10]))
        self.write("deaths", table(lambda row: 200 if row.age == 10 else 1, year=years, **cells, age=AGES))
        ends = {"origin": REGIONS, "destination": REGIONS}
        size = {0: 1, 5: 1, 10: 5}
        census = table(
            lambda row: size[row.age] * (900 if row.origin == row.destination else 50),
            year=[2015],
            **ends,
            sex=SEXES,
            age=AGES,
        )
        self.write("migration", census)

    def table(self, name):
        return pd.read_csv(self.folder / f"{name}.csv")

    def write(self, name, rows, **options):
        rows.to_csv(self.folder / f"{name}.csv", index=False, **options)

    def edit(self, file, old, new, times=1):
        text = (self.folder / file).read_text(encoding="utf-8")
        assert old in text
        (self.folder / file).write_text(text.replace(old, new, times), encoding="utf-8")

    def add_keys(self, section, keys):
        self.edit("study.toml", f'path = "{section}.csv"', f'path = "{section}.csv"\n{keys}')

    def use_moves(self, moves=None):
        self.edit("study.toml", '"transition"', '"movement"', 2)
        self.edit("study.toml", "interval = 5\n", "")
        if moves is None:
            moves = table(
                lambda row: 20, year=range(2010, 2015), origin=REGIONS, destination=REGIONS, sex=SEXES, age=AGES
            )
            moves = moves[moves["origin"] != moves["destination"]]
        self.write("migration", moves)

    def sources(self):
        return read_sources(load_study(self.path))

    def counts(self, role):
        return self.sources().counts(role)[0]

    def observed(self):
        return harmonise(self.sources(), load_study(self.path))

    def accounts(self):
        return reconcile(self.observed(), load_study(self.path).uncertainty)

    def notices(self):
        with collect_notices() as notices:
            self.observed()
        return "\n".join(f"{notice.level}: {notice.text}" for notice in notices)

    def error(self):
        with pytest.raises(InputError) as error:
            self.accounts()
        return str(error.value)
