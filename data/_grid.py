"""From text to a grid of cells under their headings."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..schemas import InputError
from ..schemas._errors import Problems

Column: TypeAlias = "pd.Series[Any]"
"""A categorical column of text."""

_SEPARATORS = ",;\t|"
_TITLE_ROWS = 100
_SPARE_COLUMNS = 3
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))


def clean(text: str) -> str:
    """Text without the stray spaces and invisible characters that nobody means."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    """What two spellings of one label have in common."""
    return clean(text).casefold().replace("’", "'").replace("–", "-")


def heading_key(text: str) -> str:
    return re.sub(r"[\s_\-.]+", "_", fold(text)).strip("_")


def relabel(column: Column, change: Callable[[str], str]) -> Column:
    """A categorical column with ``change`` applied once to each of its labels. Labels may merge."""
    column = column.cat.remove_unused_categories()
    codes, labels = pd.factorize(np.array([change(label) for label in column.cat.categories], dtype=object))
    merged = pd.Categorical.from_codes(codes[column.cat.codes.to_numpy()], pd.Index(labels, dtype=object))
    return pd.Series(merged, index=column.index)


def read_grid(text: str, name: str, separator: str | None, headings: Collection[str]) -> tuple[pd.DataFrame, str, int]:
    """The cells below the header as categorical text, the separator, and the number of footnotes.

    The header is the first row with the most of the known ``headings``. The index is the row in the file.
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{name}: the file is empty.\nExport it again.")
    separator, above, header = _find_header(text[:200_000], separator, headings)
    body = text.split("\n", above)[above] if text.count("\n") >= above else ""
    cells = _parse(body, name, separator, len(header) + _SPARE_COLUMNS, above)
    cells = pd.DataFrame({column: relabel(cells[column], clean) for column in cells}, index=cells.index)

    filled = (cells != "").sum(axis="columns")
    repeats_header = np.all([cells[index] == title for index, title in enumerate(header)], axis=0)
    cells = cells[(filled > 0) & ~repeats_header]
    notes = _count_footnotes(cells)
    cells = cells.iloc[: len(cells) - notes]

    # pandas and R write their row numbers in a first column without a heading.
    numbered = int(header[0] == "" and cells[0].is_unique and cells[0].astype(str).str.isdecimal().all())
    titles = dict(enumerate(header[numbered:], start=numbered))
    _refuse_cells_without_heading(cells, [i for i in cells.columns[numbered:] if not titles.get(int(i))], name)
    titles = {index: title for index, title in titles.items() if title}
    keys = [heading_key(title) for title in titles.values()]
    if twice := [title for title, key in zip(titles.values(), keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f'{name}, row {above}: two columns are headed "{twice[0]}".\nRename or remove one.')
    return cells[list(titles)].rename(columns=titles), separator, notes


def _find_header(sample: str, separator: str | None, headings: Collection[str]) -> tuple[str, int, list[str]]:
    def candidates() -> Iterator[tuple[tuple[int, int, int], str, int, list[str]]]:
        for mark in separator or _SEPARATORS:
            for number, line in enumerate(islice(io.StringIO(sample), _TITLE_ROWS), start=1):
                cells = next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), [])
                if any(header := [clean(cell) for cell in cells]):
                    known = sum(heading_key(cell) in headings for cell in header)
                    yield (known, min(sum(map(bool, header)), 2), -number), mark, number, header

    best = max(candidates(), key=lambda candidate: candidate[0], default=((0, 0, 0), separator or ",", 1, [""]))
    return best[1:]


def _parse(body: str, name: str, separator: str, width: int, above: int) -> pd.DataFrame:
    try:
        # A first row of full width keeps pandas from taking the surplus cells of a row for an index.
        cells = pd.read_csv(
            io.BytesIO((separator * (width - 1) + "\n" + body).encode()),
            sep=separator,
            header=None,
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != " ",
            low_memory=False,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if wider := re.search(r"saw (\d+)", str(error)):
            return _parse(body, name, separator, max(int(wider[1]), 2 * width), above)
        opened = re.search(r"row (\d+)", str(error))
        place = f", row {above + int(opened[1])}" if opened else ""
        raise InputError(f"{name}{place}: a quotation mark is opened and never closed.\nClose or remove it.") from None
    return cells.set_axis(cells.index + above)


def _count_footnotes(cells: pd.DataFrame) -> int:
    """Rows at the end that hold prose: they have few cells, and none is a number."""
    notes = 0
    for row in cells.iloc[::-1].head(_TITLE_ROWS).itertuples(index=False):
        texts = [cell for cell in row if cell]
        if any(re.fullmatch(r"[\d.,+\- ]+", text) for text in texts) or (
            len(texts) >= cells.shape[1] - _SPARE_COLUMNS - 1 and len(texts) > 2
        ):
            break
        notes += 1
    return notes


def _refuse_cells_without_heading(cells: pd.DataFrame, columns: list[str], name: str) -> None:
    stray = cells[(cells[columns] != "").any(axis="columns")]
    problems = Problems()
    problems.add_capped(
        name,
        (
            f'{name}, row {row}: the cell "{next(filter(None, values))}" has no heading.\n'
            "Put quotation marks round a label or number that contains the separator, or give the column a heading."
            for row, *values in stray[columns].itertuples()
        ),
        len(stray),
    )
    problems.raise_any()
