"""From a plain table to a labelled cube."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import parse_age
from ..schemas._dimensions import (
    ABROAD,
    AGE_NOT_STATED,
    NOT_STATED,
    ORDER,
    SEXES,
    TRIANGLES,
    text_labels,
)
from ..schemas._tables import PLAIN_TABLE, verify_table
from ._age_groups import AgeRows, age_groups
from ._request import Request


def to_cube(plain: pd.DataFrame, name: str, request: Request) -> xr.Dataset:
    """The sums ``lower`` and ``upper`` of the rows in each cell, and the number of ``rows``."""
    frame, ends = plain.copy(deep=False), dict[int, float]()
    for dim in {"year", "cohort"} & set(frame.columns):
        frame[dim] = _numbers(frame[dim], {label: int(label) for label in frame[dim].unique()})
    if "age" in frame:
        by_label = frame.assign(row=frame.index).groupby("age", observed=True).agg({"row": "min", "lower": "sum"})
        first_rows = {str(label): AgeRows(int(row), abs(total)) for label, row, total in by_label.itertuples()}
        ends = age_groups(first_rows, name, request)
        starts = {label: group.start if (group := parse_age(label)) else AGE_NOT_STATED for label in first_rows}
        frame["age"] = _numbers(frame["age"], starts)
    if "cohort" in frame:
        frame = _cohorts_to_triangles(frame, ends, name)
    verify_table(frame.assign(lower=0.0, upper=0.0) if request.signed else frame, PLAIN_TABLE, name)

    others = [dim for dim in frame.columns if dim not in (*ORDER, "lower", "upper")]
    dims = [*others, *(dim for dim in ORDER if dim in frame)]
    coords = {dim: _labels(dim, list(frame[dim].unique()), request.regions, ends) for dim in dims}
    shape = [len(labels) for labels in coords.values()]
    cell = np.zeros(len(frame), dtype=np.intp)
    for dim, labels in coords.items():
        codes, found = pd.factorize(frame[dim])
        cell = cell * len(labels) + pd.Index(labels).get_indexer(pd.Index(np.asarray(found)))[codes]

    def summed(weights: "pd.Series[float] | None") -> tuple[list[str], object]:
        return dims, np.bincount(cell, weights, minlength=int(np.prod(shape))).reshape(shape)

    cube = xr.Dataset(
        {"lower": summed(frame["lower"]), "upper": summed(frame["upper"]), "rows": summed(None)},
        {dim: np.array(labels) if dim in ("year", "age") else text_labels(labels) for dim, labels in coords.items()},
    )
    if "age" in dims:
        cube = cube.assign_coords(age_end=("age", [ends.get(age, np.nan) for age in cube["age"].values]))
    return cube


def _numbers(column: "pd.Series[str]", numbers: Mapping[str, int]) -> "pd.Series[int]":
    lookup = np.array([numbers.get(label, 0) for label in column.cat.categories], dtype=np.int64)
    return pd.Series(lookup[column.cat.codes.to_numpy()], index=column.index)


def _labels(
    dim: str, found: list[str | int], regions: Sequence[str] | None, ends: Mapping[int, float]
) -> list[str | int]:
    if dim == "year":
        return sorted(found)
    if dim == "triangle":
        return list(TRIANGLES)
    if dim == "age":
        return [*ends, *(label for label in found if label == AGE_NOT_STATED)]
    special = [label for label in (ABROAD, NOT_STATED) if label in found]
    if dim != "sex":
        return [*(regions or (label for label in found if label not in special)), *special]
    return [*(sex for sex in SEXES if sex in found), *special]


def _cohorts_to_triangles(frame: pd.DataFrame, ends: Mapping[int, float], name: str) -> pd.DataFrame:
    """Someone born in year c reaches age y − c in year y: the lower triangle of that age."""
    if "age" not in frame or any(1 < end - start < np.inf for start, end in ends.items()):
        raise InputError(
            f'{name}: a column of cohorts needs single years of age beside it.\nOtherwise add sum_over = ["cohort"].'
        )
    beyond = frame["year"] - frame["cohort"] - frame["age"]
    is_open = frame["age"].map(ends) == np.inf
    wrong = frame[((beyond < 0) | ((beyond > 1) & ~is_open)) & (frame["age"] != AGE_NOT_STATED) & (frame["upper"] > 0)]
    if len(wrong):
        year, cohort, age = wrong[["year", "cohort", "age"]].iloc[0]
        raise InputError(
            f"{name}, row {wrong.index[0]}: nobody born in {cohort} is aged {age} in {year}.\n"
            "Correct the file. The year of birth must count its twelve months as the event's year does."
        )
    return frame.drop(columns="cohort").assign(triangle=np.where(beyond == 0, *TRIANGLES))
