"""From a table's files, in whatever format and layout, to one long grid of text."""

import hashlib
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._errors import quoted
from ...schemas._settings import Table
from . import _delimited, _structured, _wide
from ._columns import find_heading, has_count, known_headings, label_headings
from ._fetch import checksum
from ._grid import FILE, Grid, categorical, codes_of, compact, from_codes, heading_key, labels_of, where
from ._spreadsheet import is_spreadsheet, sheet_as_text
from ._text import as_utf8, read_file, unpack

_PERIOD = re.compile(r"(?:[TQM]\d\d? ?)?(?:1[6-9]|2[01])\d\d(?:[-. ]*[TQM]\d\d?)?")


def load_grid(files: Sequence[tuple[str, Path]], table: Table) -> tuple[Grid, list[str]]:
    """The files as one grid, and the SHA-256 of the bytes that were read from each."""
    grids, digests = [], []
    for name, path in files:
        if path.is_dir():
            if not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
                raise InputError(f'{name}: is a folder.\nName a file in it, or all of them as "{name}/*.csv".')
            grids.append(_structured.read_cubes(path, name, table.member, table.columns.get("count")))
            digests.append(checksum(path))
            continue
        content = read_file(path, name, "Check the path.")
        with ThreadPoolExecutor(1) as beside:
            digest = beside.submit(hashlib.sha256, content)
            grids.append(_read(content, name, table))
        digests.append(digest.result().hexdigest())
    grids = [
        replace(grid, cells=_completed(grid.cells, table, name)) for grid, (name, _) in zip(grids, files, strict=True)
    ]
    return grids[0] if len(grids) == 1 else _joined(grids, [name for name, _ in files]), digests


def _read(content: bytes, name: str, table: Table) -> Grid:
    content, member = unpack(content, name, table.member)
    if content.startswith(b"PAR1"):
        return _structured.read_parquet(content, name)
    if content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return _structured.read_cubes(content, name, member, table.columns.get("count"))
    if is_spreadsheet(content):
        cells, sheet = sheet_as_text(content, name, table.sheet)
        return replace(_read_text(cells.encode(), name, table, ","), form=f'the sheet "{sheet}"', separator="\t")
    text, encoding = as_utf8(content, name, table.encoding)
    head = text[:200].decode(errors="ignore")
    if _structured.is_json(head):
        return _structured.read_json_stat(text.decode(), name, member)
    if _structured.is_pc_axis(head):
        return _structured.read_pc_axis(content, name, table.encoding)
    if member is not None:
        raise InputError(f'{name}: is not a zip archive, so it has no member "{member}".\nRemove the key member.')
    if re.match(r"[\w,]+\\\w+ *\t", head):
        # Eurostat's bulk files join their label columns with commas, and have the years across.
        text = re.sub(rb"\\\w+", b"", text, count=1).replace(b",", b"\t")
        return replace(_read_text(text, name, table, "\t"), form="Eurostat TSV", decimal=".")
    grid = _read_text(text, name, table, table.separator)
    return replace(grid, form=f"{encoding} text separated by {grid.separator!r}")


def _read_text(text: bytes, name: str, table: Table, separator: str | None) -> Grid:
    if not text[:200_000].strip():
        raise InputError(f"{name}: the file is empty.\nExport it again.")
    stated = table.header_row[-1] if table.header_row else None
    separator, above, header = _delimited.find_header(text, separator, known_headings(table), stated)
    if not table.across and not has_count(header, table) and any(map(_PERIOD.fullmatch, header)):
        table = table.model_copy(update={"across": ("year",), "header_row": (above,)})
    if not (table.across or table.stacked):
        return _delimited.read_long(text, name, separator, above, header)
    rows = _delimited.read_rows(text, name, separator)
    return replace(_wide.to_long(rows, table, label_headings(table), name), separator=separator)


def _completed(cells: pd.DataFrame, table: Table, name: str) -> pd.DataFrame:
    """The grid with its labels filled down, and a column for each label that the whole file shares."""
    keyed = {str(dim): heading for dim, heading in table.columns.items()}
    for wanted in table.fill_down:
        heading = find_heading(keyed.get(wanted, wanted), list(cells.columns), name, "fill_down")
        column = cells[heading]
        latest = np.maximum.accumulate(np.where(where(column, bool), np.arange(len(column)), 0))
        cells = compact(cells.assign(**{heading: from_codes(codes_of(column)[latest], labels_of(column), cells.index)}))
    for dim, label in table.constant.items():
        if dim in map(heading_key, cells.columns):
            raise InputError(f"{name}: has a column of {dim} already.\nRemove it from constant.")
        cells = cells.assign(
            **{dim: from_codes(np.zeros(len(cells), dtype=np.int8), [label][: len(cells)], cells.index)}
        )
    return cells


def _joined(grids: Sequence[Grid], names: Sequence[str]) -> Grid:
    headings = {heading_key(heading): heading for heading in grids[0].cells.columns}
    tables = [grid.cells.rename(columns=heading_key) for grid in grids]
    for table, name in zip(tables, names, strict=True):
        if different := set(table.columns) ^ set(headings):
            raise InputError(
                f"{name}: it and {names[0]} differ in the column {quoted(sorted(different))}.\nRead them as two tables."
            )
    index = pd.Index(np.concatenate([table.index.to_numpy() + FILE * number for number, table in enumerate(tables)]))
    cells = {
        heading: categorical(np.concatenate([table[key].to_numpy() for table in tables]), index)
        for key, heading in headings.items()
    }
    styles = [(grid.separator, grid.decimal) for grid in grids]
    return replace(grids[0], cells=pd.DataFrame(cells), styles=styles, notes=sum(grid.notes for grid in grids))
