"""Prints the back-tests of New Zealand and Australia. Each base's accounts are built without any later table."""

import pandas as pd
from real_studies import build

from popledger.projection import backtest
from popledger.schemas import collect_notices


def scores(name, start, ends, horizons):
    tables = []
    for end in ends:
        sources, accounts = build(name, start=start, end=end)
        tables.append(backtest(accounts, *sources.counts("later stocks")).sel(base_year=[end]).to_series().dropna())
    table = pd.concat(tables).unstack(["level", "model"]).query("horizon in @horizons")
    means = pd.concat({"mean": table.groupby("horizon").mean()})
    print(name, pd.concat([table, means]).sort_index(axis=1).to_string(float_format="{:.2%}".format), sep="\n")


if __name__ == "__main__":
    with collect_notices():
        scores("new-zealand", 1996, [2001, 2006], [5, 10, 15])
        scores("australia-register", 2011, [2012, 2013, 2014, 2015], [1, 5, 10])
