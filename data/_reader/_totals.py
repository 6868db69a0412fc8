"""Rows that total other rows: they are compared with the detail, and never counted twice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._notices import warn
from ._grid import Places, categorical, codes_of, compact, labels_of, where
from ._labels import TOTAL, is_total


def complete_totals(cells: pd.DataFrame, headings: Sequence[str]) -> pd.DataFrame:
    """A row that opens with ``Total`` and leaves its other labels empty is a total over those too."""
    if len(headings) < 2 or not all("" in labels_of(cells[heading]) for heading in headings[1:]):
        return cells
    rows = np.all([where(cells[headings[0]], is_total), *(where(cells[at], "".__eq__) for at in headings[1:])], axis=0)
    filled = {at: categorical(np.where(rows, TOTAL, cells[at].to_numpy()), cells.index) for at in headings[1:]}
    return cells.assign(**filled) if rows.any() else cells


def drop_totals(plain: pd.DataFrame, place: Places) -> pd.DataFrame:
    """The detail rows. A column that holds nothing but totals is no dimension, and goes too."""
    plain = plain.drop(columns=[dim for dim in plain.columns[:-2] if labels_of(plain[dim]) == [TOTAL]])
    dims = [dim for dim in plain.columns[:-2] if TOTAL in labels_of(plain[dim])]
    if not dims:
        return plain
    totals = pd.DataFrame({dim: where(plain[dim], TOTAL.__eq__) for dim in dims}, plain.index)
    sums_up = totals.any(axis="columns")
    detail = plain[~sums_up]
    if detail.empty:
        raise InputError(
            f"{place(plain.index[0])}: this row and every other is a total of something.\nChoose some with filter."
        )
    for _, pattern in totals[sums_up].drop_duplicates().iterrows():
        by = [dim for dim in plain.columns[:-2] if not pattern.get(dim, False) and not dim.startswith("summed ")]
        if not _agrees(plain[(totals == pattern).all(axis="columns")], detail, by, place):
            break
    return compact(detail)


def warn_of_unnamed_totals(plain: pd.DataFrame, name: str) -> None:
    """In a column that is summed over, a total under a name of its own shows by holding half of all the counts."""
    for dim in (dim for dim in plain.columns if dim.startswith("summed ")):
        sums = np.bincount(codes_of(plain[dim]), plain["lower"].to_numpy())
        if np.count_nonzero(sums) > 2 and abs(2 * sums.max() - sums.sum()) < 0.001 * sums.max():
            warn(
                f'{name}: "{labels_of(plain[dim])[sums.argmax()]}" holds as many as all the others together, and was '
                "summed with them. If it is their total, leave it out with exclude."
            )


def _agrees(totals: pd.DataFrame, detail: pd.DataFrame, by: list[str], place: Places) -> bool:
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
            f"{place(wrong['row'].iloc[0])}: the total is {wrong['lower'].iloc[0]:,.0f}, but its detail sums to "
            f"{parts['lower'].loc[first]:,.0f}. {len(wrong):,} of {len(stated):,} such totals differ by more than "
            "rounding. The detail was used: check that none of it is missing."
        )
    return not len(wrong)
