"""Suggests the keys that a file of unknown layout needs. A study never guesses: only ``tidy`` does."""

from pathlib import Path
from typing import Any

from ...schemas._settings import Table
from . import _delimited, _wide
from ._columns import has_count, known_headings, label_headings
from ._numbers import looks_like_count
from ._spreadsheet import is_spreadsheet, sheet_as_text
from ._text import as_utf8, read_file, unpack


def guess_layout(path: Path, name: str, table: Table) -> dict[str, Any]:
    """For text or a sheet without a column of counts: the column that may be one, or the keys of a wide layout."""
    content, _ = unpack(read_file(path, name, "Check the path."), name, table.member)
    is_sheet = is_spreadsheet(content)
    text = (
        sheet_as_text(content, name, table.sheet)[0].encode() if is_sheet else as_utf8(content, name, table.encoding)[0]
    )
    separator = "," if is_sheet else _delimited.find_header(text, table.separator, known_headings(table), None)[0]
    rows = _delimited.read_rows(text[:5_000_000].rpartition(b"\n")[0] or text, name, separator)
    header = table.header_row[-1] - 1 if table.header_row else _wide.find_header(rows)
    if header >= len(rows) or has_count(rows[header], table):
        return {}
    labels = _wide.label_columns(rows, header, label_headings(table), table.suppressed)
    values = [column for column in range(len(rows[header])) if rows[header][column] and column not in labels]
    if len(values) < 2:
        return {"columns": {**table.columns, "count": rows[header][values[0]]}} if values else {}
    blocks = _wide.find_blocks(rows, header, values, table.suppressed, stacked=True)
    if not blocks or not all(looks_like_count(rows[blocks[0].data[0]][column] or "0") for column in values):
        return {}

    keys: dict[str, Any] = {"across": "column"} | ({"stacked": True} if len(blocks) > 1 else {})
    headings = _wide.label_headings(rows, header, blocks[0].data[0], labels)
    if gaps := [
        heading
        for at, heading in zip(labels[:-1], headings, strict=False)
        if not all(rows[row][at] for row in blocks[0].data)
    ]:
        keys["fill_down"] = gaps
    return keys
