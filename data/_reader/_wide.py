"""From tables with a label across their columns, in one block or in several stacked, to one long table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ...schemas import InputError
from ...schemas._errors import quoted
from ...schemas._study import Table
from ._grid import COLUMN, Grid, categorical, heading_key, name_columns
from ._numbers import looks_like_count

Rows = Sequence[Sequence[str]]

_SEARCHED = 100
_FIELD = re.compile(r"\{([^{}]+)\}")
_YEAR = r"(?:[TQM]\d\d? ?)?\d{4}(?:[-. /]*(?:[TQM]\d\d?|\d\d?(?:/4)?))?"


@dataclass(frozen=True)
class Block:
    """The positions of a block's header and of its rows of data, and the lines that stand above it."""

    header: int
    data: list[int]
    above: Rows


def find_header(rows: Rows) -> int:
    """The first row that is about as full as any. Titles are shorter, and the data come after it."""
    filled = [sum(map(bool, row)) for row in rows[:_SEARCHED]]
    return next(number for number, count in enumerate(filled) if count > max(filled) * 0.6)


def label_columns(rows: Rows, header: int, named: set[str]) -> list[int]:
    """The columns that hold labels: those before the first column of counts, and any of text after it."""
    least = min(2, len(rows[header]) - 2)
    sample = [row for row in rows[header + 1 : header + _SEARCHED] if sum(map(looks_like_count, row)) >= least]
    labels: list[int] = []
    for column, heading in enumerate(rows[header]):
        cells = [row[column] for row in sample if row[column]]
        is_text = sum(map(looks_like_count, cells)) < len(cells) / 2
        if len(labels) == column:
            is_label = is_text or not (heading and cells) or (column == 0 and not re.fullmatch(_YEAR, heading))
        else:
            is_label = is_text and bool(heading)
        if is_label or heading_key(heading) in named:
            labels.append(column)
    return labels


def find_blocks(rows: Rows, header: int, values: Sequence[int], stacked: bool) -> list[Block]:
    def is_data(row: Sequence[str]) -> bool:
        return sum(looks_like_count(row[column]) for column in values) >= (min(2, len(values)) if stacked else 1)

    starts = [number for number in range(header, len(rows)) if number == header or rows[number] == rows[header]]
    blocks, previous = [], 0
    for start, end in pairwise([*(starts if stacked else starts[:1]), len(rows)]):
        numbers = [number for number in range(start + 1, end) if is_data(rows[number]) and number not in starts]
        if numbers:
            data = [
                number for number in range(numbers[0], numbers[-1] + 1) if any(rows[number]) and number not in starts
            ]
            blocks.append(Block(start, data, rows[previous:start]))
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
        labels = list(range(len(table.down))) or label_columns(rows, last, named)
        fields = _read_headings([rows[row] for row in headers], table.across, labels, name)
        if not table.down and (code := min(fields) - 1) > 0 and code - 1 in labels:
            labels = sorted({*labels, code})  # A numeric code may stand between the labels and the counts.
    blocks = find_blocks(rows, last, list(fields) or labels, table.stacked)
    data = [number for block in blocks for number in block.data]
    if not data:
        raise InputError(f"{name}: has no counts below its header in row {last + 1}.\nSet header_row, or down.")
    beyond = max([*labels, *fields]) + 1
    if not any(rows[last][beyond:]) and (stray := [number for number in data if any(rows[number][beyond:])]):
        raise InputError(
            f"{name}, row {stray[0] + 1}: has more cells than the header.\n"
            "Put quotation marks round a number that contains the separator."
        )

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
        matches = [pattern.fullmatch(text) for (pattern, _), text in zip(patterns, spanning, strict=True)]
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
    # A template may pick some columns from many, but a stray one among those that it fits would be lost.
    misfits = [headers[-1][at] for at in candidates if at > min(fields) and at not in fields and headers[-1][at]]
    if 0 < len(misfits) < len(fields) / 2:
        raise InputError(
            f"{name}: the heading {quoted(misfits)} does not fit across = {quoted(across)}, unlike its neighbours.\n"
            "Correct it or, if it is a column of labels, list those with down."
        )
    return fields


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
