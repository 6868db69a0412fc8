"""From delimited text in UTF-8 to cells."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...schemas import InputError
from ...schemas._errors import Problems
from . import _limits
from ._grid import Grid, clean, compact, from_codes, heading_key, keep_rows, name_columns, relabel, where
from ._numbers import is_number

_SEPARATORS = ",;\t|"
_TITLE_ROWS = 100
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|$)")


def _lines(text: bytes) -> Iterator[bytes]:
    return (line[0] for line in _LINE.finditer(text) if line[0])


def find_header(
    text: bytes, separator: str | None, headings: Collection[str], row: int | None
) -> tuple[str, int, list[str]]:
    """The separator, the header's row and its cells: the first row with the most known headings, or else cells."""
    lines = [line[:100_000].decode(errors="ignore") for line in islice(_lines(text), row or _TITLE_ROWS)]

    def candidates() -> Iterator[tuple[tuple[int, ...], str, int, list[str]]]:
        for mark in separator or _SEPARATORS:
            rows = [
                [clean(cell) for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
                for line in lines
            ]
            widths = [sum(map(bool, cells)) for cells in rows]
            # The right separator gives many rows the same width.
            common = max((widths.count(width) * (width - 1) for width in set(widths)), default=0)
            for number, (cells, width) in enumerate(zip(rows, widths, strict=True), start=1):
                if width and row in (None, number):
                    known = sum(heading_key(cell) in headings for cell in cells)
                    yield (
                        (width > 1, min(known, 2), common, width > 0.6 * max(widths), known, -number),
                        mark,
                        number,
                        cells,
                    )

    return max(candidates(), key=lambda candidate: candidate[0], default=((), separator or ",", row or 1, [""]))[1:]


def read_rows(text: bytes, name: str, separator: str) -> list[list[str]]:
    """Every row, padded to the same width."""
    reader = csv.reader(io.StringIO(text.decode(), newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [[clean(cell) for cell in row] for row in reader]
    except csv.Error:
        raise InputError(
            f"{name}, row {reader.line_num}: a quotation mark above is never closed.\nClose or remove it."
        ) from None
    width = max(map(len, rows))
    _limits.check_cells({"rows": len(rows), "columns": width}, name, _limits.SHEET_CELLS)
    return [row + [""] * (width - len(row)) for row in rows]


def read_long(text: bytes, name: str, separator: str, above: int, header: list[str]) -> Grid:
    """The cells below the header in row ``above``. Their index is the row in the file."""
    body = memoryview(text)[sum(map(len, islice(_lines(text), above))) :]
    cells = _parse_regular(body, separator, len(header), above)
    if cells is None:
        cells = compact(_parse_ragged(bytes(body), name, separator, len(header) + 1, above))
    columns = [relabel(column, clean) for _, column in cells.items()]

    unwanted = np.zeros(len(cells), dtype=bool)
    for texts in ([""] * len(columns), header):
        if all(text in column.cat.categories for text, column in zip(texts, columns, strict=False)):
            unwanted |= np.all(
                [where(column, text.__eq__) for text, column in zip(texts, columns, strict=False)], axis=0
            )
    cells = keep_rows(pd.DataFrame(dict(enumerate(columns)), copy=False), ~unwanted)
    # A crosswalk's row is whole with its two regions, whatever other columns there are.
    is_crosswalk = {"old", "new"} <= set(map(heading_key, header))
    if notes := _count_footnotes(cells, 2 if is_crosswalk else sum(map(bool, header))):
        cells = compact(cells.iloc[:-notes])

    # pandas and R write their row numbers in a first column without a heading.
    first = cells[0].cat.categories
    numbered = int(header[0] == "" and len(first) == len(cells) and all(map(str.isdecimal, first)))
    titles = {number: title for number, title in enumerate(header) if title}
    _refuse_cells_without_heading(cells, [n for n in range(numbered, cells.shape[1]) if n not in titles], name)
    named = name_columns([(title, cells[number]) for number, title in titles.items()], f"{name}, row {above}")
    return Grid(named, "", separator, notes=notes)


def _parse_regular(body: memoryview, separator: str, width: int, above: int) -> pd.DataFrame | None:
    """With pyarrow, which is quick, but takes only rows of one width and quotation marks that open their cell."""
    names = [str(number) for number in range(width)]
    with suppress(pa.ArrowInvalid, ValueError):
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**21),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string())), check_utf8=False
            ),
        )
        index, columns = pd.RangeIndex(above + 1, above + 1 + len(table)), {}
        for number, name in enumerate(names):
            column, table = table[name].combine_chunks(), table.drop_columns(name)
            labels = column.dictionary.to_pylist()
            if any("\n" in label or label.lstrip().startswith('"') for label in labels):
                return None
            columns[number] = from_codes(column.indices.to_numpy(), labels, index)
        return pd.DataFrame(columns, copy=False)
    return None


def _parse_ragged(body: bytes, name: str, separator: str, width: int, above: int) -> pd.DataFrame:
    _limits.check_cells({"rows": body.count(b"\n") + 1, "columns": width}, name)
    try:
        # A first row of full width keeps pandas from taking the surplus cells of a row for an index.
        cells = pd.read_csv(
            io.BytesIO((separator * (width - 1) + "\n").encode() + body.replace(b"\r\n", b"\n").replace(b"\r", b"\n")),
            sep=separator,
            header=None,
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != " ",
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if wider := re.search(r"saw (\d+)", str(error)):
            return _parse_ragged(body, name, separator, max(int(wider[1]), 2 * width), above)
        opened = re.search(r"row (\d+)", str(error))
        place = f", row {above + int(opened[1])}" if opened else ""
        raise InputError(f"{name}{place}: a quotation mark is opened and never closed.\nClose or remove it.") from None
    return cells.set_axis(cells.index + above)


def _count_footnotes(cells: pd.DataFrame, width: int) -> int:
    """Rows at the end that hold prose: they have fewer cells than a row of data, and no number but a note's own."""
    notes = 0
    for row in cells.tail(_TITLE_ROWS).iloc[::-1].itertuples(index=False):
        texts = [cell for cell in row if cell]
        is_numbered = len(texts) == 2 and len(texts[0]) < 3 and texts[1].count(" ") > 4
        if not is_numbered and (
            any(re.fullmatch(r"[\d.,+\- ]+", text) or is_number(text) for text in texts)
            or len(texts) >= max(width - 1, min(width, 3))
        ):
            break
        notes += 1
    return notes


def _refuse_cells_without_heading(cells: pd.DataFrame, columns: list[int], name: str) -> None:
    if not (filled := [where(cells[number], bool) for number in columns]):
        return
    stray, problems = cells.loc[np.any(filled, axis=0), columns], Problems()
    problems.add_capped(
        name,
        (
            f'{name}, row {row}: the cell "{next(filter(None, values))}" has no heading.\n'
            "Put quotation marks round a label or number that contains the separator, or give the column a heading."
            for row, *values in stray.itertuples()
        ),
        len(stray),
    )
    problems.raise_any()
