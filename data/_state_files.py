"""The files of a life table: their cells, and which column holds what."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..schemas import InputError
from ..schemas._dimensions import Mask, Vector
from ..schemas._errors import Problems, quoted
from ..schemas._notices import note
from ._reader._columns import find_heading
from ._reader._grid import Places, codes_of, fold, heading_key, labels_of
from ._reader._load import load_grid
from ._reader._numbers import decimal_mark, parse_count
from ._reader._plain import _parse_each
from ._reader._request import Request
from ._study_file import table_from_keys

Parsed = TypeVar("Parsed")

DEAD = "dead"
DEATHS = ("dead", "death", "deaths", "died", "deceased")

ROLES = {
    "age": "age age_group agegroup age_grp ages age_class",
    "origin": "origin orig from from_state",
    "destination": "destination dest to to_state",
    "state": "state status marital_status",
    "rate": "rate rates death_rate mx",
    "probability": "probability probabilities prob",
    "years": "years expectancy",
    "value": "value obs_value",
    "person": "person id person_id pid respondent",
    "birth": "birth born birth_date birthdate date_of_birth dob",
    "date": "date event_date",
    "start": "start start_date begin entry",
    "end": "end end_date stop exit interview interview_date",
    "outcome": "outcome next_state",
    "weight": "weight weights",
}
"""The usual headings of each kind of column."""


@dataclass(frozen=True)
class StateFile:
    """A file's cells as text, indexed by their row.

    Attributes:
        keyed: The heading of each role that the user named.
        deaths: The folded labels that mean death.
    """

    name: str
    cells: pd.DataFrame
    sha256: str
    separator: str
    decimal: str | None
    typed_decimal: str | None
    keyed: Mapping[str, str]
    deaths: Sequence[str]

    @property
    def headings(self) -> list[str]:
        return list(self.cells.columns)

    def row(self, rows: Mask) -> int:
        """The number in the file of the first of these rows."""
        return int(self.cells.index[int(rows.argmax())])

    def column(self, role: str) -> str | None:
        if role in self.keyed:
            return self.keyed[role]
        free = [heading for heading in self.headings if heading not in self.keyed.values()]
        found = [heading for heading in free if heading_key(heading) in ROLES[role].split()]
        # "state" is also a part of a country, so beside "status" it has no precedence.
        if role != "state":
            found = [heading for heading in found if heading_key(heading) == role] or found
        if len(found) > 1:
            raise InputError(
                f"{self.name}: the columns {quoted(found)} could each be the {role}.\n"
                f'Choose one, as --column "{role}={found[0]}".'
            )
        return found[0] if found else None

    def lacks(self, *roles: str) -> InputError:
        return InputError(
            f"{self.name}: no column holds the {' or the '.join(roles)}. Its columns are {quoted(self.cells, 12)}.\n"
            f'Head one "{roles[0]}" or, in the main table, name it with --column {roles[0]}=HEADING.'
        )

    def require(self, role: str) -> str:
        if (heading := self.column(role)) is None:
            raise self.lacks(role)
        return heading

    def is_death(self, label: str) -> bool:
        return fold(label) in self.deaths

    def parse(self, heading: str, read: Callable[[str], Parsed]) -> dict[str, Parsed]:
        """What each text of a column stands for. ``read`` raises ValueError with the cause and the fix."""
        problems = Problems()
        parsed = _parse_each(self.cells[heading], read, name=self.name, place=Places([self.name]), problems=problems)
        problems.raise_any()
        return parsed

    def numbers(self, headings: Sequence[str]) -> list[Vector]:
        """The columns' numbers, which share one decimal mark. An empty or suppressed cell is NaN."""
        texts = [text for heading in headings for text in labels_of(self.cells[heading])]
        mark = self.decimal or decimal_mark(texts, self.separator, self.name, self.typed_decimal)

        def read(heading: str, text: str) -> float:
            try:
                least, most = parse_count(text, mark, {}, Request())
            except ValueError as error:
                raise ValueError(f'in the column "{heading}", {str(error).removeprefix("the count ")}') from None
            return least if least == most else math.nan

        return [
            np.array([*self.parse(heading, partial(read, heading)).values()])[codes_of(self.cells[heading])]
            for heading in headings
        ]


def open_state_file(
    path: Path, keys: Mapping[str, Any], *, columns: Mapping[str, str] | None = None, dead: str | None = None
) -> StateFile:
    """``keys`` are those of a study's table, ``columns`` a heading for each role, and ``dead`` a label of death."""
    name, columns = str(path), columns or {}
    if unknown := [role for role in columns if role not in ROLES]:
        raise InputError(f'--column: "{unknown[0]}" is no kind of column.\nChoose from {quoted(ROLES, 20)}.')
    # The reader finds the header by the headings that a table's keys mention. Nothing is summed here.
    expected = [*" ".join(ROLES.values()).split(), *columns.values()]
    table = table_from_keys({"path": name, "sum_over": expected, **keys})
    grid, digests = load_grid([(name, path)], table)
    if grid.cells.empty:
        raise InputError(f"{name}: has no rows below its header.\nExport it again.")
    if grid.notes:
        note(f"{name}: rows at its end were taken for footnotes: {grid.notes}.")
    keyed = {
        role: find_heading(heading, list(grid.cells.columns), name, "--column") for role, heading in columns.items()
    }
    deaths = DEATHS if dead is None else (*DEATHS, fold(dead))
    return StateFile(name, grid.cells, digests[0], grid.separator, table.decimal, grid.decimal, keyed, deaths)
