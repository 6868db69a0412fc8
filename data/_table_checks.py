"""Checks that take a table piece by piece, and so need no more memory for a longer one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..schemas._dimensions import ABROAD, PAIR, SIGNS, Array, Mask, Whole, name_cells
from ..schemas._identities import CLOSURE
from ..schemas._streams import STREAM, streams_of
from ._results import label_columns, name_row

_SHOWN = 3
_HELD = 8_000_000
"""The most cells of a cube that are held whole."""

_SUBREGION_SIGNS = dict.fromkeys(("start", "natural_increase", "net_migration", "net_mobility", "net_international"), 1)


def differ(found: Any, wanted: Any, size: Any = 0.0) -> Any:
    """By more than a millionth of a person and the rounding of a long sum. What is not a number always differs."""
    return ~(abs(found - wanted) <= CLOSURE + 1e-14 * (np.minimum(abs(found), abs(wanted)) + size))


class Check(ABC):
    """``add`` sees each piece of the ``table``, and ``faults`` then tells each kind that was found, with places."""

    def __init__(self, table: str, claim: str) -> None:
        self.table, self.claim = table, claim
        self._found: dict[str, tuple[int, list[str]]] = {}

    @abstractmethod
    def add(self, piece: pd.DataFrame) -> None: ...

    def faults(self) -> Iterator[str]:
        for fault, (count, places) in self._found.items():
            yield f"{fault} at {', '.join(places)}" + f" and {count - len(places):,} more" * (count > len(places))

    def _flag(self, fault: str, piece: pd.DataFrame, wrong: Mask) -> None:
        if len(rows := np.flatnonzero(wrong)):
            (count, places), labels = self._found.get(fault, (0, [])), label_columns(self.table, piece)
            shown = piece.iloc[rows[: _SHOWN - len(places)]].to_dict("records")
            self._found[fault] = count + len(rows), places + [name_row(row, labels) for row in shown]


class Rows(Check):
    """What each row must obey by itself."""

    def add(self, piece: pd.DataFrame) -> None:
        for name in piece.select_dtypes(float):
            if name in (*SIGNS, "count", "years"):
                values = piece[name].to_numpy()
                signed = piece["outcome"].eq("unexplained").to_numpy() if "outcome" in piece else name == "unexplained"
                self._flag(f"{name} is not a number", piece, ~np.isfinite(values))
                self._flag(f"{name} is negative", piece, (values < 0) & np.logical_not(signed))
        if self.table.endswith("balance") or self.table == "subregion_change":
            signs = SIGNS if self.table.endswith("balance") else _SUBREGION_SIGNS | {"end": -1}
            gap = piece[list(signs)].to_numpy() @ np.array(list(signs.values()))
            self._flag("the row does not close", piece, differ(gap, 0.0, (piece["start"] + piece["end"]).to_numpy()))


def _positions(column: "pd.Series[Any]", labels: Any) -> Whole:
    """Of each row's label among ``labels``, or -1."""
    if column.dtype == "category":
        known = np.append(pd.Index(labels).get_indexer(column.cat.categories), -1)
        return np.asarray(known[column.cat.codes.to_numpy()])
    return np.asarray(pd.Index(labels).get_indexer(pd.Index(column)))


def _cells(piece: pd.DataFrame, cube: xr.DataArray, place: str = "region") -> tuple[list[Whole], Mask]:
    """Each row's position along each dimension of the cube, and whether the cube has that cell."""
    cells = []
    for dim in cube.dims:
        if dim == STREAM and (streams := streams_of(cube)) is not None:
            size = np.int64(len(streams.places))
            origins, destinations = (_positions(piece[end], streams.places) for end in PAIR)
            codes = np.where((origins < 0) | (destinations < 0), -1, origins * size + destinations)
            cells.append(pd.Index(streams.origins * size + streams.destinations).get_indexer(pd.Index(codes)))
        else:
            cells.append(_positions(piece[place if dim == "region" else str(dim)], cube[dim].values))
    return cells, np.logical_and.reduce([along >= 0 for along in cells])


class Cells(Check):
    """Each variable of ``wanted`` is the column of that name, and each of its cells has exactly one row.

    ``omitted`` tells the cells that need no row. With ``part``, the table has further rows.
    """

    def __init__(
        self,
        table: str,
        claim: str,
        wanted: xr.Dataset,
        source: str,
        *,
        omitted: Callable[[Any], Any] | None = None,
        part: bool = False,
    ) -> None:
        super().__init__(table, claim)
        self._source, self._omitted, self._part = source, omitted, part
        self._wanted = wanted.transpose(*next(iter(wanted.values())).dims)
        self._seen = np.zeros(next(iter(wanted.values())).shape, bool)
        self._needed = 0

    def add(self, piece: pd.DataFrame) -> None:
        if self._seen.size * len(self._wanted) <= _HELD:
            self._wanted = self._wanted.compute()
        cells, known = _cells(piece, self._first)
        if not known.all():
            self._flag(f"a row has no cell in {self._source}", piece, ~known & (not self._part))
            piece, cells = piece[known], [along[known] for along in cells]
        if piece.empty:
            return
        flat = np.ravel_multi_index(cells, self._seen.shape)
        again = self._seen.ravel()[flat] | pd.Index(flat).duplicated()
        self._flag("a row is repeated", piece, again)
        self._seen.ravel()[flat] = True
        for number, (name, cube) in enumerate(self._wanted.items()):
            values = _values(cube, cells)
            self._flag(f"{name} differs from {self._source}", piece, differ(piece[str(name)].to_numpy(), values))
            if not number:
                self._needed += int((~again & ~self._omitted(values) if self._omitted else ~again).sum())

    @property
    def _first(self) -> xr.DataArray:
        return next(iter(self._wanted.values()))

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        needed = ~self._omitted(self._first) if self._omitted else self._first.copy(data=np.ones_like(self._seen))
        if int(needed.sum()) != self._needed:
            yield f"there is no row for {name_cells(needed.compute() & ~self._seen)} of {self._source}"


def _values(cube: xr.DataArray, cells: list[Whole]) -> Array:
    """Of a lazy cube, only the box round the rows of one year, or of one year and sex of flows, is read at a time."""
    if cube.chunks is None:
        return np.asarray(cube.values[tuple(cells)])
    outer = ("scenario", "year") if "region" in cube.dims else ("year", "sex")
    groups, values = np.zeros_like(cells[0]), np.empty(len(cells[0]))
    for dim, along in zip(cube.dims, cells, strict=True):
        if dim in outer:
            groups = groups * cube.sizes[dim] + along
    for group in pd.unique(groups):
        rows = groups == group
        own = [along[rows] for along in cells]
        box = cube.variable[tuple(slice(along.min(), along.max() + 1) for along in own)].values
        values[rows] = box[tuple(along - along.min() for along in own)]
    return values


class Sums(Check):
    """The counts of the ``chosen`` rows, summed by the region in the column ``place``, are ``wanted``."""

    def __init__(
        self,
        table: str,
        name: str,
        wanted: xr.DataArray,
        place: str,
        chosen: Callable[[pd.DataFrame], Any] | None = None,
    ) -> None:
        super().__init__(table, "sums to the balance")
        self._name, self._wanted, self._place, self._chosen = name, wanted, place, chosen
        self._sums = np.zeros(wanted.shape)

    def add(self, piece: pd.DataFrame) -> None:
        cells, rows = _cells(piece, self._wanted, self._place)
        if self._chosen:
            rows &= np.asarray(self._chosen(piece))
        flat = np.ravel_multi_index([along[rows] for along in cells], self._sums.shape)
        np.add.at(self._sums.ravel(), flat, piece["count"].to_numpy()[rows])

    def faults(self) -> Iterator[str]:
        if (wrong := differ(self._wanted.compute(), self._sums)).any():
            yield f"the sums by {self._place} miss the balance's {self._name} at {name_cells(wrong)}"


def is_zero(values: Any) -> Any:
    return values == 0


def between_regions(piece: pd.DataFrame) -> Any:
    origins, destinations = (piece[end] for end in PAIR)
    moved = _positions(destinations, origins.cat.categories) != origins.cat.codes.to_numpy()
    return moved & origins.ne(ABROAD) & destinations.ne(ABROAD)
