"""Formats that name their own dimensions, as long tables: Parquet, NetCDF, Zarr, JSON-stat and PC-Axis."""

import codecs
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._errors import quoted
from . import _limits
from ._grid import Column, Grid, clean, from_codes, heading_key, name_columns, relabel
from ._spreadsheet import as_text
from ._text import decode

_PX_START = re.compile(r"\s*(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|DECIMALS|MATRIX|CREATION-DATE|SUBJECT-\w+)\s*=")
_PX_ENTRY = re.compile(r'\s*([A-Z0-9-]+)(\[[^\]]*\])?(\((?:"[^"]*"|[^")])*\))?\s*=((?:"[^"]*"|[^";])*);')


@contextmanager
def _reading(name: str, form: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, ArithmeticError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{name}: is not valid {form}: {type(error).__name__} {error}.\nExport it again.") from None


def _numbered(rows: int) -> "pd.Index[int]":
    return pd.RangeIndex(1, rows + 1)


def _as_column(values: Any, index: "pd.Index[int]") -> Column:
    codes, labels = pd.factorize(values, use_na_sentinel=False)
    return relabel(
        from_codes(codes, range(len(labels)), index), lambda at: "" if pd.isna(labels[at]) else as_text(labels[at])
    )


def read_parquet(content: bytes, name: str) -> Grid:
    import pyarrow.parquet

    with _reading(name, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        _limits.check_cells({"rows": file.metadata.num_rows, "columns": file.metadata.num_columns}, name)
        table = file.read().to_pandas(ignore_metadata=True)
        columns = [
            (clean(str(heading)), _as_column(column, _numbered(len(table)))) for heading, column in table.items()
        ]
    return Grid(
        name_columns([(h, column) for h, column in columns if not h.startswith("__index_level")], name),
        "Parquet",
        decimal=".",
    )


def read_cubes(source: bytes | Path, name: str, member: str | None, variable: str | None) -> Grid:
    """A NetCDF file or a Zarr folder. ``member`` is a group in it, and ``variable`` the array of counts."""
    form = "Zarr" if isinstance(source, Path) else "NetCDF"
    with _reading(name, form):
        if isinstance(source, Path):
            cubes = xr.open_dataset(source, engine="zarr", group=member, consolidated=False)
        else:
            cubes = xr.open_dataset(
                io.BytesIO(source), engine="scipy" if source.startswith(b"CDF") else "h5netcdf", group=member
            )
        with cubes:
            names = [str(key) for key in cubes.data_vars]
            chosen = [key for key in names if heading_key(key) == heading_key(variable or "count")] or names * (
                not variable
            )
            if len(chosen) != 1:
                raise InputError(
                    f"{name}: holds the arrays {quoted(names, 12) or 'of its groups only'}.\n"
                    'Choose one with columns.count = "…", and a group with member = "…".'
                )
            cube = cubes[chosen[0]]
            if unlabelled := [dim for dim in cube.dims if dim not in cube.coords]:
                raise InputError(
                    f"{name}: the dimension {quoted(unlabelled)} has no labels.\nSave it with coordinates."
                )
            labels = {str(dim): [as_text(label) for label in cube.indexes[dim]] for dim in cube.dims}
            _limits.check_cells({dim: len(texts) for dim, texts in labels.items()}, name)
            return _product(labels, cube.values.ravel(), variable or "count", name, form)


def _product(labels: Mapping[str, Sequence[str]], values: Any, heading: str, name: str, form: str) -> Grid:
    """A long table of values that run through every combination of labels, the last dimension fastest."""
    shape = [len(texts) for texts in labels.values()]
    if math.prod(shape) != len(values):
        raise InputError(f"{name}: has {len(values):,} values for {math.prod(shape):,} cells.\nExport it again.")
    index, columns = _numbered(len(values)), []
    for axis, (dim, texts) in enumerate(labels.items()):
        codes = np.tile(
            np.repeat(np.arange(len(texts), dtype=np.int32), math.prod(shape[axis + 1 :])), math.prod(shape[:axis])
        )
        columns.append((dim, relabel(from_codes(codes, range(len(texts)), index), texts.__getitem__)))
    return Grid(name_columns([*columns, (heading, _as_column(values, index))], name), form, decimal=".")


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*\{\s*"', text))


def read_json_stat(text: str, name: str, member: str | None) -> Grid:
    with _reading(name, "JSON-stat"):
        data = json.loads(text)
        if "value" not in data:
            sets = [key for key, value in data.items() if isinstance(value, dict) and "value" in value]
            if not sets or (member not in sets and (member or len(sets) > 1)):
                raise InputError(
                    f'{name}: holds the JSON-stat data sets {quoted(sets) or "of none"}.\nChoose one with member = "…".'
                )
            data = data[member or sets[0]]
        about = data if "id" in data else data["dimension"]
        roles = about.get("role") or {}
        labels = {}
        for key in about["id"]:
            category = data["dimension"][key]["category"]
            order = category.get("index") or list(category["label"])
            codes = sorted(order, key=lambda code: int(order[code])) if isinstance(order, dict) else order
            heading = "year" if roles.get("time") == [key] else clean(data["dimension"][key].get("label") or key)
            labels[key if heading in labels else heading] = [
                clean(str(category.get("label", {}).get(code, code))) for code in codes
            ]
        _limits.check_cells({dim: len(texts) for dim, texts in labels.items()}, name, _limits.SHEET_CELLS)
        values = data["value"]
        if isinstance(values, dict):
            values = [values.get(str(cell)) for cell in range(math.prod(map(len, labels.values())))]
        return _product(
            labels,
            np.array([".." if value is None else value for value in values], dtype=object),
            "count",
            name,
            "JSON-stat",
        )


def is_pc_axis(text: str) -> bool:
    return bool(_PX_START.match(text))


def read_pc_axis(content: bytes, name: str, encoding: str | None) -> Grid:
    """The main language's labels. A value that the file names as its variable's total reads ``Total``."""
    declared = re.search(rb'CODEPAGE\s*=\s*"([\w-]+)"', content[:5000])
    with _reading(name, "PC-Axis"):
        text, _ = decode(content, name, encoding or (codecs.lookup(declared[1].decode()).name if declared else None))
        entries, position = dict[tuple[str, str], list[str]](), 0
        while not (data := re.compile(r"\s*DATA\s*=").match(text, position)):
            if not (entry := _PX_ENTRY.match(text, position)):
                raise ValueError(f"at row {text.count(chr(10), 0, position) + 2}")
            position = entry.end()
            if not entry[2]:
                entries[entry[1], "".join(_px_texts(entry[3] or ""))] = _px_texts(entry[4])
        if any(keyword == "KEYS" for keyword, _ in entries):
            raise InputError(f"{name}: is a sparse PC-Axis file, with KEYS.\nExport it in full, or as CSV.")
        labels = {}
        for variable in [*entries.get(("STUB", ""), []), *entries.get(("HEADING", ""), [])]:
            total = entries.get(("ELIMINATION", variable), [])
            labels[variable] = ["Total" if label in total else label for label in entries["VALUES", variable]]
        values = [token.strip('"') for token in re.findall(r'"[^"]*"|[^\s;,"]+', text[data.end() :])]
        # The format keeps a dash for nil, and dots for what is unknown.
        return _product(
            labels,
            np.array(["0" if value == "-" else value for value in values], dtype=object),
            "count",
            name,
            "PC-Axis",
        )


def _px_texts(value: str) -> list[str]:
    """A list of quoted texts. One that is too long for its line goes on in the next, without a comma."""
    return [clean("".join(re.findall(r'"([^"]*)"', item))) for item in re.findall(r'(?:"[^"]*"\s*)+', value)]
