"""A result's tables as one xlsx workbook, in which text stays text."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..schemas._errors import listing
from ..schemas._notices import warn
from ._results import Result

_MOST_ROWS = 2**20 - 1
"""What a sheet holds under its headings."""


def write_workbook(result: Result, path: Path) -> Path:
    """A sheet about the result, and one for each table that fits in a sheet."""
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    book = Workbook(path, {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True})
    bold, about, contents = book.add_format({"bold": True}), book.add_worksheet("About"), {}
    for name in sorted(result.tables, key=lambda name: (name != "balance", name)):
        if (pieces := _if_it_fits(result, name)) is not None:
            contents[name] = f"{_write_sheet(book, name, pieces, bold):,} rows"
    if too_long := {name: result.tables.files[name].name for name in result.tables if name not in contents}:
        warn(
            f"{path.name} leaves out {listing(too_long, 20)}, for which a sheet has too few rows. They are in tables/."
        )

    study = result.manifest["study"]
    lines = [("Study", study["name"] + " (simulated data)" * study.get("simulated", False))]
    lines += [(name, text) for name, text in result.manifest.get("summary", {}).items() if name != "Study"]
    lines += [("Made by", f"popledger {result.manifest['version']}"), ("", "")]
    lines += [(notice.level.capitalize(), notice.text) for notice in result.notices]
    lines += [("", ""), *contents.items()]
    lines += [(name, f"Too long for a sheet. It is tables/{file} in the result.") for name, file in too_long.items()]
    about.set_column(0, 0, 24)
    about.set_column(1, 1, 110)
    wrapped = book.add_format({"text_wrap": True})
    for row, (name, text) in enumerate(lines):
        _write_text(about, row, 0, name, bold)
        _write_text(about, row, 1, text, wrapped)
    try:
        book.close()
    except FileCreateError as error:
        raise OSError(f"{path}: {error}") from None
    return path


def _if_it_fits(result: Result, table: str) -> list[pd.DataFrame] | None:
    pieces, rows = [], 0
    for piece in result.tables.pieces(table):
        pieces.append(piece)
        if (rows := rows + len(piece)) > _MOST_ROWS:
            return None
    return pieces


def _write_sheet(book: Any, name: str, pieces: list[pd.DataFrame], bold: Any) -> int:
    sheet, first, row = book.add_worksheet(name), pieces[0], 0
    for column, (heading, cells) in enumerate(first.items()):
        labels = list(cells.cat.categories) if cells.dtype == "category" else []
        sheet.set_column(column, column, min(max(9, *(len(str(label)) for label in (heading, *labels))) + 4, 60))
        _write_text(sheet, 0, column, str(heading), bold)
    for piece in pieces:
        for values in piece.itertuples(index=False, name=None):
            row += 1
            for column, value in enumerate(values):
                if isinstance(value, str):
                    _write_text(sheet, row, column, value)
                elif not pd.isna(value):
                    sheet.write_number(row, column, value)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, row, first.shape[1] - 1)
    return row


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would take this for markup of its own, unless it is cut up.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *[style] * bool(style))
    elif text:
        sheet.write_string(row, column, text, style)
