"""From a plain table to a labelled cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._ages import parse_age
from ...schemas._blocks import kept
from ...schemas._dimensions import (
    ABROAD,
    AGE_NOT_STATED,
    NOT_STATED,
    ORDER,
    PAIR,
    PLACES,
    SEXES,
    TRIANGLES,
    text_labels,
)
from ...schemas._streams import STREAM, Streams
from ...schemas._tables import plain_schema, verify_table
from . import _limits
from ._age_groups import age_groups
from ._grid import categorical, codes_of, labels_of, relabel
from ._plain import Plain
from ._request import Request


def with_numbers(plain: Plain, request: Request) -> tuple[Plain, dict[int, float]]:
    """The table with years and ages as numbers and triangles for cohorts, and the end of each age group."""
    rows, ends = plain.rows.copy(deep=False), dict[int, float]()
    for dim in {"year", "cohort"} & set(rows.columns):
        rows[dim] = relabel(rows[dim], int)
    if "age" in rows:
        labels, codes = labels_of(rows["age"]), codes_of(rows["age"])
        totals = abs(np.bincount(codes, rows["lower"].to_numpy(), len(labels)))

        def first_row(label: str) -> int:
            return int(rows.index[int(np.argmax(codes == labels.index(label)))])

        ends = age_groups(
            dict(zip(labels, totals, strict=True)),
            plain.name,
            request,
            lambda *ages: plain.place(*map(first_row, ages)),
        )
        rows["age"] = relabel(
            plain.rows["age"], lambda label: group.start if (group := parse_age(label)) else AGE_NOT_STATED
        )
    if "cohort" in rows:
        rows = _cohorts_to_triangles(replace(plain, rows=rows), ends)
    verify_table(rows, plain_schema(signed=request.signed), plain.name)
    return replace(plain, rows=rows), ends


def to_cube(plain: Plain, request: Request) -> xr.Dataset:
    """The sums ``lower`` and ``upper`` of the rows in each cell, and whether it ``has_row``."""
    plain, ends = with_numbers(plain, request)
    rows = plain.rows
    dims = [*(dim for dim in plain.dims if dim not in ORDER), *(dim for dim in ORDER if dim in plain.dims)]
    coords = {
        dim: _labels(
            dim, labels_of(rows[dim]), request.strata.get(dim) or (request.regions if dim in PLACES else None), ends
        )
        for dim in dims
    }
    for dim in set(PLACES) & set(dims):
        _limits.check_cells({"regions": len(coords[dim])}, plain.name, _limits.REGIONS)
    positions = {dim: pd.Index(labels).get_indexer(pd.Index(labels_of(rows[dim]))) for dim, labels in coords.items()}
    labelled = {
        dim: np.array(labels) if dim in ("year", "age") else text_labels(labels) for dim, labels in coords.items()
    }
    if request.sparse and set(PAIR) <= set(dims):
        cube = _by_stream(rows, labelled, positions, plain.name)
    else:
        _limits.check_cells({dim: len(labels) for dim, labels in coords.items()}, plain.name)
        cube = _summed(rows, labelled, positions)
    if "age" in dims:
        cube = cube.assign_coords(age_end=("age", [ends.get(age, np.nan) for age in cube["age"].values]))
    return cube


def _summed(rows: pd.DataFrame, coords: Mapping[str, Any], positions: Mapping[str, Any]) -> xr.Dataset:
    """``positions`` places each category of a column among its dimension's labels."""
    shape, cell = [len(labels) for labels in coords.values()], np.zeros(len(rows), dtype=np.int32)
    for axis, dim in enumerate(coords):
        if dim == STREAM:
            cell += rows[dim].to_numpy()
        elif (offsets := positions[dim] * math.prod(shape[axis + 1 :])).any():
            cell += offsets.astype(np.int32).take(codes_of(rows[dim]))
    cells, has_row = cell.astype(np.intp), np.zeros(math.prod(shape), dtype=bool)
    has_row[cells] = True
    least, most = rows["lower"].to_numpy(), rows["upper"].to_numpy()
    lower = np.bincount(cells, least, has_row.size)
    upper = lower if np.may_share_memory(least, most) else np.bincount(cells, most, has_row.size)
    sums = {"lower": lower, "upper": upper, "has_row": has_row}
    return xr.Dataset(
        {name: (list(coords), values.reshape(shape)) for name, values in sums.items()},
        {dim: labels for dim, labels in coords.items() if dim != STREAM},
    )


def _by_stream(rows: pd.DataFrame, coords: Mapping[str, Any], positions: Mapping[str, Any], name: str) -> xr.Dataset:
    """The pairs that have a row. A table by age goes to the run's store, one year and sex at a time."""
    places = list(dict.fromkeys([*coords["origin"], *coords["destination"]]))
    origins, destinations = (
        pd.Index(places).get_indexer(pd.Index(labels_of(rows[end]))).astype(np.int32).take(codes_of(rows[end]))
        for end in PAIR
    )
    stream, codes = pd.factorize(origins * np.int32(len(places)) + destinations)
    streams = Streams(places, np.asarray(codes, np.int64))
    rows = rows.assign(stream=np.searchsorted(streams.codes, codes).astype(np.int32).take(stream))
    coords = {dim: labels for dim, labels in coords.items() if dim not in PAIR} | {STREAM: streams}
    is_known = rows["lower"].equals(rows["upper"])

    def piece(rows: pd.DataFrame, coords: Mapping[str, Any], outer: Sequence[str]) -> xr.Dataset:
        if not outer:
            _limits.check_cells({dim: len(labels) for dim, labels in coords.items()}, name)
            cube = _summed(rows, coords, positions).assign_coords(streams.coords)
            cube = cube.drop_vars("upper") if is_known else cube
            return kept(cube) if "age" in coords else cube
        dim, inner = outer[0], {other: labels for other, labels in coords.items() if other != outer[0]}
        at = positions[dim].astype(np.int16).take(codes_of(rows[dim]))
        pieces = [piece(rows[at == index], inner, outer[1:]) for index in range(len(coords[dim]))]
        return xr.concat(pieces, dim, data_vars="all").assign_coords({dim: coords[dim]})

    cube = piece(rows, coords, [dim for dim in ("year", "sex") if dim in coords])
    return cube.assign(upper=cube["lower"]) if is_known else cube


def _labels(
    dim: str, found: list[str | int], known: Sequence[str] | None, ends: Mapping[int, float]
) -> list[str | int]:
    if dim == "year":
        return sorted(found)
    if dim == "triangle":
        return list(TRIANGLES)
    if dim == "age":
        return [*ends, *(label for label in found if label == AGE_NOT_STATED)]
    special = [label for label in (*[ABROAD] * (dim in PLACES), NOT_STATED) if label in found]
    if dim != "sex":
        return [*(known or (label for label in found if label not in special)), *special]
    return [*(sex for sex in SEXES if sex in found), *special]


def _cohorts_to_triangles(plain: Plain, ends: Mapping[int, float]) -> pd.DataFrame:
    """Someone born in year c reaches age y − c in year y: the lower triangle of that age."""
    rows = plain.rows
    if not {"age", "year"} <= set(rows.columns) or any(1 < end - start < np.inf for start, end in ends.items()):
        raise InputError(
            f"{plain.name}: a column of cohorts needs years and single ages beside it.\n"
            'Otherwise add sum_over = ["cohort"].'
        )
    year, cohort, age = (rows[dim].to_numpy(dtype=int) for dim in ("year", "cohort", "age"))
    beyond, is_open = year - cohort - age, np.isin(age, [start for start, end in ends.items() if np.isinf(end)])
    if (
        wrong := ((beyond < 0) | ((beyond > 1) & ~is_open)) & (age != AGE_NOT_STATED) & (rows["upper"].to_numpy() > 0)
    ).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{plain.place(rows.index[at])}: nobody born in {cohort[at]} is aged {age[at]} in {year[at]}.\n"
            "Correct the file. The year of birth must count its twelve months as the event's year does."
        )
    rows = rows.drop(columns=["cohort", "triangle"], errors="ignore")
    triangle = categorical(np.where(beyond == 0, *TRIANGLES).astype(object), pd.RangeIndex(len(rows)))
    return rows.assign(triangle=triangle.set_axis(rows.index))[["triangle", *rows.columns]]
