"""Publishes true tables with the flaws of real ones: undercount, non-response, rounding and suppression."""

import numpy as np
import pandas as pd

from ._country import Integers
from ._tabulate import OPEN_AGE

SUPPRESSED = "..C"
UNKNOWN_ORIGIN = "Unknown"

_COVERAGE = {"moves": 0.92, "immigration": 0.95, "emigration": 0.85}
_NON_RESPONSE = 0.04


def publish(name: str, table: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Stocks are rounded to ten and all else at random to three. A census misses young adults most."""
    is_census = name.startswith("census")
    if is_census:
        coverage = 0.96 - 0.1 * np.exp(-(((table["age"] - 25) / 10) ** 2))
        counted = random.binomial(table["count"], coverage)
        silent = random.binomial(counted, _NON_RESPONSE)
        origin = table["origin"].cat.add_categories(UNKNOWN_ORIGIN)
        unknown = pd.Series(UNKNOWN_ORIGIN, table.index, origin.dtype)
        table = pd.concat(
            [table.assign(count=counted - silent, origin=origin), table.assign(count=silent, origin=unknown)]
        )
    elif name in _COVERAGE:
        table = table.assign(count=random.binomial(table["count"], _COVERAGE[name]))

    if name != "census_1":
        groups = pd.Index([*(f"{lower}-{lower + 4}" for lower in range(0, OPEN_AGE, 5)), f"{OPEN_AGE}+"])
        table = table.assign(age=pd.Categorical.from_codes(table["age"] // 5, groups))
    table = table.groupby([column for column in table.columns if column != "count"], sort=False, as_index=False).sum()
    count = table["count"].to_numpy()
    if name == "population":
        return table.assign(count=(count + 5) // 10 * 10)
    rounded = _round_at_random(count, 3, random)
    if is_census:
        codes, numbers = pd.factorize(rounded)
        texts = pd.Index([SUPPRESSED, *map(str, numbers)])
        return table.assign(count=pd.Categorical.from_codes(np.where(count < 6, 0, codes + 1), texts))[count > 0]
    return table.assign(count=rounded)


def _round_at_random(count: Integers, base: int, random: np.random.Generator) -> Integers:
    return (count + random.integers(0, base, len(count))) // base * base
