"""Rows that total other rows: they are compared with the detail, and never counted twice."""

import numpy as np
import pandas as pd

from ..schemas._notices import warn
from ._labels import TOTAL

_BOUNDS = ["lower", "upper"]


def drop_totals(plain: pd.DataFrame, name: str) -> pd.DataFrame:
    """The detail rows. A column that holds nothing but totals is no dimension, and goes too."""
    totals = plain.drop(columns=_BOUNDS) == TOTAL
    only_totals = list(totals.columns[totals.all()])
    plain, totals = plain.drop(columns=only_totals), totals.drop(columns=only_totals)
    is_total = totals.any(axis="columns")
    detail = plain[~is_total]
    for _, pattern in totals[is_total].drop_duplicates().iterrows():
        rows = (totals == pattern).all(axis="columns")
        by = [str(dim) for dim in totals.columns[~pattern.to_numpy()] if not dim.startswith("summed ")]
        _compare(plain[rows], detail, by, name)
    return detail


def _compare(totals: pd.DataFrame, detail: pd.DataFrame, by: list[str], name: str) -> None:
    def summed(rows: pd.DataFrame) -> pd.DataFrame:
        groups = rows.assign(row=rows.index, whole=0).groupby(by or "whole", observed=True)
        return groups.agg(lower=("lower", "sum"), upper=("upper", "sum"), cells=("row", "size"), row=("row", "min"))

    stated = summed(totals)
    parts = summed(detail).reindex(stated.index, fill_value=0)
    gap = np.maximum(stated["lower"] - parts["upper"], parts["lower"] - stated["upper"])
    # Rounding each cell to ten, or perturbing it, errs by about 3 people a cell, and errors add in squares.
    wrong = stated[gap > 10 * np.sqrt(parts["cells"] + 1) + 0.002 * stated["lower"]]
    if len(wrong):
        first = wrong.index[0]
        warn(
            f"{name}, row {wrong['row'].iloc[0]}: the total is {wrong['lower'].iloc[0]:,.0f}, but its detail sums to "
            f"{parts['lower'].loc[first]:,.0f}. {len(wrong):,} of {len(stated):,} such totals differ by more than "
            "rounding. The detail was used: check that none of it is missing."
        )
