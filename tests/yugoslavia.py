"""Rogers's two-region case of Yugoslav women in 1961, from ../shared/reference."""

import json

import numpy as np
from systems import MOVES, cube

from popledger.lifetables import life_table_from_rates
from popledger.projection import operator_from_life_table

REGIONS, AGES = ["Slovenia", "Rest"], list(range(0, 90, 5))


def load_case(shared):
    return json.loads((shared / "reference" / "yugoslavia_1961_two_region.json").read_text())


def counts(case, name):
    return cube(case["inputs"][name], age=AGES, region=REGIONS)


def yugoslav_operator(case):
    people = counts(case, "population")
    leaving = (counts(case, "outmigrants_to_other_region") / people).values[:, :, None] * (1 - np.eye(2))
    migration = cube(leaving, MOVES, age=AGES, origin=REGIONS, destination=REGIONS)
    table = life_table_from_rates(counts(case, "deaths") / people, migration, method="linear")
    return operator_from_life_table(table, counts(case, "births") / people)
