"""Tables of text, held as categories so that the work on a column is done once for each of its labels.

The categories of a column are always the labels that it holds, in the order in which they first appear.
"""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...schemas import InputError
from ...schemas._dimensions import Mask, Whole

Column: TypeAlias = "pd.Series[Any]"

FILE, COLUMN = 2**32, 2**42
"""An index is a cell's row, plus these times the number of its file and, in a wide table, of its column."""

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))


@dataclass(frozen=True)
class Grid:
    """A long table under its headings, and how it was read. ``decimal`` is known where numbers are typed.

    A grid of several files keeps the separator and decimal mark of each in ``styles``.
    """

    cells: pd.DataFrame
    form: str
    separator: str = ","
    decimal: str | None = None
    notes: int = 0
    styles: Sequence[tuple[str, str | None]] = ()


@dataclass(frozen=True)
class Places:
    """Words an index for a message."""

    files: Sequence[str]

    def __call__(self, *indexes: Hashable) -> str:
        cells = [
            (self.files[index % COLUMN // FILE], index % FILE, index // COLUMN) for index in map(int, map(str, indexes))
        ]
        if len({(file, column) for file, _, column in cells}) == 1 and len(cells) > 1 and not cells[0][2]:
            return f"{cells[0][0]}, rows {' and '.join(str(row) for _, row, _ in cells)}"
        return " and ".join(f"{file}, row {row}" + f", column {column}" * bool(column) for file, row, column in cells)


def clean(text: str) -> str:
    """Text without the stray spaces and invisible characters that nobody means."""
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)).split())


def fold(text: str) -> str:
    """What two spellings of one label have in common. A raised or circled digit stays apart: it marks a footnote."""
    if not text.isascii():
        text = "".join(
            letter if unicodedata.category(letter) == "No" else unicodedata.normalize("NFKC", letter) for letter in text
        )
    return clean(text).casefold().replace("’", "'").replace("–", "-")


def heading_key(text: str) -> str:
    """A heading without its case, its punctuation and a unit in brackets at its end."""
    return re.sub(r"[\s_\-.]+", "_", re.sub(r"(?<=\w) ?\[[^\]]*\]$", "", fold(text))).strip("_")


def labels_of(column: Column) -> list[Any]:
    return list(column.cat.categories)


def codes_of(column: Column) -> NDArray[np.signedinteger]:
    codes: NDArray[np.signedinteger] = column.array.codes  # type: ignore[attr-defined]
    return codes


def from_codes(codes: NDArray[np.signedinteger], labels: Iterable[object], index: "pd.Index[Any]") -> Column:
    categories = pd.CategoricalDtype(pd.Index(list(labels), dtype=object))
    return pd.Series(pd.Categorical.from_codes(codes, dtype=categories, validate=False), index=index, copy=False)


def categorical(texts: Sequence[str] | NDArray[np.object_], index: "pd.Index[Any]") -> Column:
    codes, labels = pd.factorize(np.asarray(texts, dtype=object))
    return from_codes(codes, labels, index)


def relabel(column: Column, change: Callable[[Any], object]) -> Column:
    """The column with ``change`` applied once to each of its labels. Labels may merge."""
    merged, labels = pd.factorize(np.array([change(label) for label in labels_of(column)], dtype=object))
    codes = codes_of(column)
    return from_codes(codes if len(labels) == len(merged) else merged.astype(codes.dtype)[codes], labels, column.index)


def compact(cells: pd.DataFrame) -> pd.DataFrame:
    """Restore the order of the categories, and drop those that no row holds any more."""
    columns = {}
    for heading, column in cells.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, used = pd.factorize(codes_of(column))
            column = from_codes(codes, column.cat.categories[used], cells.index)
        columns[heading] = column
    return pd.DataFrame(columns, index=cells.index, copy=False)


def keep_rows(cells: pd.DataFrame, rows: Mask) -> pd.DataFrame:
    return cells if rows.all() else compact(cells[rows])


def where(column: Column, test: Callable[[Any], object]) -> Mask:
    """The rows whose label passes ``test``."""
    passes = np.array([bool(test(label)) for label in labels_of(column)], dtype=bool)
    return passes[codes_of(column)] if passes.any() and not passes.all() else np.full(len(column), passes.any())


def cell_numbers(columns: Iterable[Column], rows: int) -> tuple[Whole, int]:
    """A number for each combination of labels, and a bound on those numbers."""
    cells, size = np.zeros(rows, dtype=np.int64), 1
    for column in columns:
        if size > 2**40:
            cells = pd.factorize(cells)[0].astype(np.int64)
            size = rows
        if len(labels := column.cat.categories) > 1:
            cells *= len(labels)
            cells += codes_of(column)
            size *= len(labels)
    return cells, size


def name_columns(columns: Sequence[tuple[str, Column]], place: str) -> pd.DataFrame:
    keys = [heading_key(heading) for heading, _ in columns]
    if twice := [heading for (heading, _), key in zip(columns, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f'{place}: two columns are headed "{twice[0]}".\nRename or remove one.')
    return pd.DataFrame(dict(columns), copy=False)
