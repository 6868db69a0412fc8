"""Cubes as long tables, and long tables as files. A large one goes piece by piece, and is never held whole."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from ..schemas._dimensions import PAIR
from ..schemas._streams import STREAM, streams_of

LARGEST_CSV = 5_000_000
_PIECE = 1_600_000
"""The cells of a cube that become rows at one time."""

_FORMULA = re.compile(r"'*[=+\-@]")
"""A label that already has the apostrophe gets another, so that reading can always take one off."""


def to_long(cubes: xr.Dataset, dims: tuple[str, ...], *, zeros: bool = True) -> pd.DataFrame:
    """A row for each cell, or only for those that are not zero. ``dims`` may name the ends of streams."""
    streams = streams_of(cubes)
    axes = dims if streams is None else (*(dim for dim in dims if dim not in PAIR), STREAM)
    values = {str(name): cube.transpose(*axes).values.ravel() for name, cube in cubes.items()}
    shape = [cubes.sizes[dim] for dim in axes]
    rows: Any = slice(None)
    runs: Any = shape[-1]
    if not zeros:
        rows = np.flatnonzero(next(iter(values.values())) != 0)
        starts = np.arange(math.prod(shape[:-1]) + 1) * shape[-1]
        runs = np.diff(np.searchsorted(rows, starts))
        in_run = rows - np.repeat(starts[:-1], runs)

    def column(axis: int, codes: Any) -> Any:
        if axis == len(shape) - 1:
            return np.tile(codes, math.prod(shape[:-1])) if zeros else codes.take(in_run)
        return np.repeat(np.tile(np.repeat(codes, math.prod(shape[axis + 1 : -1])), math.prod(shape[:axis])), runs)

    columns: dict[str, object] = {}
    for dim in dims:
        if streams is not None and dim in PAIR:
            axis, labels, codes = (
                len(axes) - 1,
                streams.places,
                streams.origins if dim == "origin" else streams.destinations,
            )
        else:
            axis, labels, codes = axes.index(dim), cubes[dim].values, np.arange(cubes.sizes[dim], dtype=np.int32)
        if labels.dtype.kind == "i":
            columns[dim] = column(axis, labels)
        else:
            codes = codes.astype(np.min_scalar_type(-len(labels) - 1))
            columns[dim] = pd.Categorical.from_codes(column(axis, codes), pd.Index(labels), validate=False)
    # Adding zero turns -0.0 into 0.0.
    return pd.DataFrame(columns | {name: cells[rows] + 0.0 for name, cells in values.items()}, copy=False)


def long_pieces(cubes: xr.Dataset, dims: tuple[str, ...], *, zeros: bool = True) -> Iterator[pd.DataFrame]:
    """:func:`to_long` in order, a run of the leading dimensions at a time. A lazy cube is read once."""
    own = [dim for dim in dims if dim in cubes.dims]
    cells = math.prod(cubes.sizes.values())
    leading = next((dim for dim in own if cubes.sizes[dim] > 1), None)
    if cells <= _PIECE or leading is None:
        yield to_long(cubes.compute(), dims, zeros=zeros)
        return
    size, chunks = cubes.sizes[leading], next(iter(cubes.values())).chunksizes.get(leading, ())
    if len(chunks) == 1:
        cubes = cubes.compute()
    edges = np.cumsum([0, *chunks]) if len(chunks) > 1 else [*range(0, size, max(size * _PIECE // cells, 1)), size]
    for start, end in itertools.pairwise(edges):
        yield from long_pieces(cubes.isel({leading: slice(start, end)}), dims, zeros=zeros)


def looks_like_formula(label: str) -> bool:
    return bool(_FORMULA.match(label))


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> Path:
    """Write UTF-8 CSV with every digit, or Parquet under the same name if the table is very long.

    In CSV, a label that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    pieces, first, rows = iter([table] if isinstance(table, pd.DataFrame) else table), [], 0
    for piece in pieces:
        first.append(piece)
        if (rows := rows + len(piece)) > LARGEST_CSV:
            return _write_parquet(itertools.chain((first.pop(0) for _ in range(len(first))), pieces), path)
    labels = {
        label for piece in first for column in piece.select_dtypes("category") for label in piece[column].cat.categories
    }
    with path.open("wb") as file:
        for number, piece in enumerate(first):
            write_csv(piece, file, header=not number, labels=labels)
    return path


def _write_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> Path:
    """Each piece is encoded while the next is made."""
    path, tables = path.with_suffix(".parquet"), map(_as_arrow, pieces)
    first = next(tables)
    repeating = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
    options: dict[str, Any] = {
        "use_dictionary": repeating,
        "write_statistics": [name for name in repeating if name in ("year", "age")],
    }
    # Measured figures do not compress, so only columns with many zeros are worth the time.
    options["compression"] = {
        name: "snappy" if name in repeating or np.count_nonzero(cells.to_numpy()) < 0.8 * len(cells) else "none"
        for name, cells in zip(first.column_names, first.columns, strict=True)
    }
    with pyarrow.parquet.ParquetWriter(path, first.schema, **options) as writer, ThreadPoolExecutor(1) as encoder:
        writing = encoder.submit(writer.write_table, first)
        for table in tables:
            writing.result()
            writing = encoder.submit(writer.write_table, table)
        writing.result()
    return path


def _as_arrow(piece: pd.DataFrame) -> Any:
    def column(cells: "pd.Series[Any]") -> Any:
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, labels = cells.cat.codes.to_numpy(np.int32), pa.array(cells.cat.categories.tolist(), pa.string())
            return pa.DictionaryArray.from_arrays(
                codes, labels, mask=codes < 0 if codes.min(initial=0) < 0 else None, safe=False
            )
        # Looking for NaN, to store it as null, takes a fifth as long as writing. A sum finds it sooner.
        is_whole = cells.dtype.kind in "if" and not np.isnan(cells.to_numpy().sum())
        return pa.array(cells.to_numpy() if is_whole else cells)

    return pa.table({name: column(cells) for name, cells in piece.items()})


def write_csv(table: pd.DataFrame, out: Path | BinaryIO, *, header: bool = True, labels: Iterable[str] = ()) -> None:
    """Text is quoted only if a label needs that: one of the table's own, or of the other pieces' ``labels``."""
    columns, texts = {}, list(labels)
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            own = [f"'{label}" if looks_like_formula(label) else label for label in column.cat.categories]
            columns[name] = pa.DictionaryArray.from_arrays(column.cat.codes.to_numpy(), pa.array(own, pa.string()))
            texts += own
        else:
            columns[name] = pa.array(column, from_pandas=True)
    headings = [f"'{name}" if looks_like_formula(str(name)) else str(name) for name in columns]
    body, head = ("needed" if re.search(r'[",;\n\r]', "".join(words)) else "none" for words in (texts, headings))
    options = pyarrow.csv.WriteOptions(
        include_header=header, batch_size=16_384, quoting_style=body, quoting_header=head
    )
    pyarrow.csv.write_csv(pa.table(list(columns.values()), headings), out, options)
