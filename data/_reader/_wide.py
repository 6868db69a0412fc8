"""From tables with a label across their columns, in one block or in several stacked, to one long table."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._ages import parse_age
from ...schemas._errors import quoted
from ...schemas._notices import note, warn
from ...schemas._settings import Table
from ._grid import COLUMN, Grid, categorical, fold, heading_key, name_columns
from ._numbers import is_number, looks_like_count, without_flag

Rows = Sequence[Sequence[str]]

_SEARCHED = 100
_FIELD = re.compile(r"\{([^{}]+)\}")
_FOOTNOTE = re.compile(r"(?:sources?|notes?|footnotes?) ?:|©", re.IGNORECASE)
_YEAR = r"(?:[TQM]\d\d? ?)?\d{4}(?:[-. /]*(?:[TQM]\d\d?|\d\d?(?:/4)?))?"


@dataclass(frozen=True)
class Block:
    """The positions of a block's rows of data, and the lines that stand above it."""

    data: list[int]
    above: Rows


def find_header(rows: Rows) -> int:
    """The first row that is about as full as any. Titles are shorter, and the data come after it."""
    filled = [sum(map(bool, row)) for row in rows[:_SEARCHED]]
    return next(number for number, count in enumerate(filled) if count > max(filled) * 0.6)


def _is_count(cell: str, marks: Collection[str]) -> bool:
    return looks_like_count(cell) or (bool(cell) and fold(cell) in map(fold, marks))


def label_columns(rows: Rows, header: int, named: set[str], marks: Collection[str]) -> list[int]:
    """The columns that hold labels: those before the first column of counts, and any of text after it."""
    least = min(2, len(rows[header]) - 2)
    sample = [row for row in rows[header + 1 : header + _SEARCHED] if sum(map(looks_like_count, row)) >= least]
    labels: list[int] = []
    for column, heading in enumerate(rows[header]):
        cells = [row[column] for row in sample if row[column]]
        is_text = sum(_is_count(cell, marks) for cell in cells) < len(cells) / 2
        if column and (re.fullmatch(_YEAR, without_flag(heading)) or parse_age(heading)):
            is_text = False
        if len(labels) == column:
            is_label = is_text or not (heading and cells) or (column == 0 and not re.fullmatch(_YEAR, heading))
        else:
            is_label = is_text and bool(heading) and not any(map(is_number, cells))
        if is_label or heading_key(heading) in named:
            labels.append(column)
    return labels


def find_blocks(
    rows: Rows, header: int, values: Sequence[int], marks: Collection[str], *, stacked: bool
) -> list[Block]:
    def opening(row: Sequence[str]) -> str:
        return next(filter(None, row), "")

    titles = set(map(opening, rows[:header]))

    def is_data(number: int, follows_data: bool) -> bool:
        row = rows[number]
        counts = sum(_is_count(row[column], marks) for column in values)
        if counts >= min(2, len(values)):
            return True
        # One count may as well be a footnote's, or the value in a line above the next block.
        if _FOOTNOTE.match(opening(row)) or (stacked and opening(row) in titles):
            return False
        if counts:
            return not stacked or follows_data or number - 1 in starts
        return follows_data and len(values) > 1 and all(row[column] for column in values)

    starts = [number for number in range(header, len(rows)) if number == header or rows[number] == rows[header]]
    blocks, previous = [], 0
    for start, end in pairwise([*(starts if stacked else starts[:1]), len(rows)]):
        numbers: list[int] = []
        for number in range(start + 1, end):
            if number not in starts and is_data(number, numbers[-1:] == [number - 1]):
                numbers.append(number)
        if numbers:
            data = [
                number for number in range(numbers[0], numbers[-1] + 1) if any(rows[number]) and number not in starts
            ]
            blocks.append(Block(data, rows[previous:start]))
            previous = numbers[-1] + 1
    return blocks


def to_long(rows: Rows, table: Table, named: set[str], name: str) -> Grid:
    """Each cell under the ``across`` headings becomes a row, beside its label columns and its block's labels."""
    headers = [row - 1 for row in table.header_row] or [find_header(rows)]
    if max(headers) >= len(rows) or len(table.across) not in (0, len(headers)):
        raise InputError(f"{name}: header_row must be rows of the file, and across must have an entry for each.")
    last = headers[-1]
    labels, fields = [column for column, heading in enumerate(rows[last]) if heading], {}
    if table.across:
        labels = list(range(len(table.down))) or label_columns(rows, last, named, table.suppressed)
        fields = _read_headings([rows[row] for row in headers], table.across, labels, name)
    blocks = find_blocks(rows, last, list(fields) or labels, table.suppressed, stacked=table.stacked)
    data = [number for block in blocks for number in block.data]
    if not data:
        raise InputError(f"{name}: has no counts below its header in row {last + 1}.\nSet header_row, or down.")
    _refuse_what_would_be_misread(rows, last, data, labels, list(fields), name)

    cells, width = np.array([rows[number] for number in data], dtype=object), max(len(fields), 1)
    index = pd.Index((np.array(data)[:, None] + 1 + COLUMN * (np.array(list(fields) or [-1]) + 1)).ravel())
    headings = table.down or label_headings(rows, last, data[0], labels)
    by_row = [(heading, cells[:, column]) for column, heading in zip(labels, headings, strict=True) if heading]
    sizes = [len(block.data) for block in blocks]
    for key, texts in _block_labels(blocks).items() if table.stacked else ():
        by_row.append((key, np.repeat(np.array(texts, dtype=object), sizes)))
    columns = [(heading, categorical(np.repeat(texts, width), index)) for heading, texts in by_row]
    for dim in next(iter(fields.values()), {}):
        by_column = np.array([found[dim] for found in fields.values()], dtype=object)
        columns.append((dim, categorical(np.tile(by_column, len(data)), index)))
    if fields:
        columns.append(("count", categorical(cells[:, list(fields)].ravel(), index)))
    notes = sum(map(any, rows[last + 1 :])) - len(data)
    return Grid(name_columns(columns, f"{name}, row {last + 1}"), "", notes=notes)


def _read_headings(headers: Rows, across: Sequence[str], labels: Sequence[int], name: str) -> dict[int, dict[str, str]]:
    """The labels in the heading of each column of counts. A heading above several columns serves them all."""
    patterns = [_pattern(template) for template in across]
    fields, spanning = {}, [""] * len(headers)
    candidates = [column for column in range(len(headers[-1])) if column not in labels]
    for column in candidates:
        spanning = [
            row[column] or (text if row is not headers[-1] else "") for row, text in zip(headers, spanning, strict=True)
        ]
        matches = [
            pattern.fullmatch(text) or ("year" in dims and pattern.fullmatch(without_flag(text)))
            for (pattern, dims), text in zip(patterns, spanning, strict=True)
        ]
        if all(matches):
            fields[column] = {
                dim: text.strip()
                for (_, dims), match in zip(patterns, matches, strict=True)
                if match
                for dim, text in zip(dims, match.groups(), strict=True)
            }
    if not fields:
        raise InputError(
            f"{name}: no heading fits across = {quoted(across)}. They are {quoted(filter(None, headers[-1]))}.\n"
            "Correct across, or header_row."
        )
    return fields


def _refuse_what_would_be_misread(
    rows: Rows, header: int, data: Sequence[int], labels: Sequence[int], values: Sequence[int], name: str
) -> None:
    """A header that changes further down, and numbers in a column that is not read."""
    headings = rows[header]
    corner = [fold(headings[at]) for at in labels]
    for number in data if values and any(corner) else ():
        if [fold(rows[number][at]) for at in labels] == corner:
            raise InputError(
                f"{name}, row {number + 1}: is a second header, which differs from that in row {header + 1}.\n"
                "Save each block as a file of its own, and give them all as path."
            )
    read = {*labels, *values}
    if not any(headings[max(read) + 1 :]) and (stray := [n for n in data if any(rows[n][max(read) + 1 :])]):
        raise InputError(
            f"{name}, row {stray[0] + 1}: has more cells than the header.\n"
            "Put quotation marks round a number that contains the separator."
        )
    unread = [at for at in range(len(headings)) if at not in read and any(is_number(rows[n][at]) for n in data)]
    among = [at for at in unread if at > min(values or labels)]
    if bare := [at for at in among if not headings[at]]:
        raise InputError(f"{name}, row {header + 1}: column {bare[0] + 1} has counts, but no heading.\nFill it in.")
    # A template may pick some columns from many, but a stray one among those that it fits would be lost.
    if 0 < len(among) <= len(values) / 2 and len(among) == len(unread):
        raise InputError(
            f"{name}: the heading {quoted(headings[at] for at in among)} does not fit across, unlike its neighbours.\n"
            "Correct it or, if it is a column of labels, list those with down."
        )
    if unread:
        (note if len(unread) >= len(values) > 1 else warn)(
            f"{name}: the numbers under {quoted([headings[at] for at in unread], 3)} were not read, because the "
            "heading does not fit across. Correct it or, if they are labels, list those columns with down."
        )


def _pattern(template: str) -> tuple[re.Pattern[str], list[str]]:
    if not template:
        return re.compile(".*"), []
    parts = _FIELD.split(template if "{" in template else f"{{{template}}}")
    texts = [
        re.escape(part) if at % 2 == 0 else f"({_YEAR}|total)" if part == "year" else "(.+?)"
        for at, part in enumerate(parts)
    ]
    return re.compile("".join(texts), re.IGNORECASE), parts[1::2]


def label_headings(rows: Rows, header: int, first_data: int, labels: Sequence[int]) -> list[str]:
    """The label columns' headings. A row between the header and the data may hold them instead."""
    lower = [
        row for row in rows[header + 1 : first_data] if 0 < sum(map(bool, row)) == sum(bool(row[at]) for at in labels)
    ]
    return [(lower or [rows[header]])[-1][column] or f"label {column + 1}" for column in labels]


def _block_labels(blocks: Sequence[Block]) -> dict[str, list[str]]:
    """What stands above every block: lines of a name and a value, and as ``block`` the nearest line of one cell."""
    found = []
    for block in blocks:
        lines = [cells for row in block.above if (cells := [cell for cell in row if cell])]
        found.append({line[0] if len(line) == 2 else "block": line[-1] for line in lines if len(line) <= 2})
    return {key: [labels[key] for labels in found] for key in found[0] if all(key in labels for labels in found)}
