"""A sheet of an xlsx, xls or ods workbook, as comma-separated text with the same row numbers."""

import csv
import datetime
import io
import re
import zipfile

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from ...schemas import InputError
from ...schemas._errors import did_you_mean, quoted
from . import _limits
from ._grid import clean, fold
from ._text import is_workbook

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_spreadsheet(content: bytes) -> bool:
    return content.startswith(_OLD_EXCEL) or is_workbook(content)


def sheet_as_text(content: bytes, name: str, sheet: str | int | None) -> tuple[str, str]:
    """The text, and the sheet's name. Without ``sheet``, only one may hold a table."""
    _check_extent(content, name)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        chosen = _choose(book, name, sheet)
        rows = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(
            f"{name}: the workbook cannot be opened: {error}.\nSave it again without a password, or as CSV."
        ) from None
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_unmistakable(cell) for cell in row] for row in rows)
    return text.getvalue(), chosen


def as_text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else repr(float(cell))
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return "" if cell is None else clean(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))


def _unmistakable(cell: object) -> str:
    """A typed 1.234 gets a fourth decimal, because the same text in a cell may be 1234."""
    text = as_text(cell)
    return text + "0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text


def _choose(book: CalamineWorkbook, name: str, sheet: str | int | None) -> str:
    names = book.sheet_names
    if sheet is None:
        visible = [about.name for about in book.sheets_metadata if about.visible == SheetVisibleEnum.Visible]
        tables = [title for title in visible if min((page := book.get_sheet_by_name(title)).height, page.width) > 1]
        if len(tables) > 1:
            raise InputError(f'{name}: has the sheets {quoted(tables, 12)}.\nChoose one with sheet = "{tables[0]}".')
        return (tables or names)[0]
    if matches := [title for title in names if fold(title) == fold(str(sheet))]:
        return matches[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f'{name}: has no sheet "{sheet}".{did_you_mean(str(sheet), names)}\nIts sheets are {quoted(names, 12)}.'
    )


def _check_extent(content: bytes, name: str) -> None:
    """A sheet is read as a full rectangle, so one stray cell in a far corner could take all memory."""
    if content.startswith(_OLD_EXCEL):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _limits.check_size(
            sum(entry.file_size for entry in archive.infolist()), _limits.most_unpacked(len(content)), name
        )
        for entry in (entry for entry in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", entry)):
            columns, rows = 0, 0
            for cell in re.finditer(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', archive.read(entry)):
                columns, rows = max(columns, 26 ** (len(cell[1]) - 1) * (cell[1][0] - 64)), max(rows, int(cell[2]))
            _limits.check_cells({"rows": rows, "columns": columns}, name, _limits.SHEET_CELLS)
