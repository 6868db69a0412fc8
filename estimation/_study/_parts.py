"""One table of a study, made ready to be combined with others: known in every cell, on the study's years."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from ...schemas._dimensions import NOT_STATED, PAIR
from ...schemas._flows import regions_of, summed_to, within
from ...schemas._notices import note, warn
from ...schemas._settings import EventTable
from ...schemas._stages import Source
from ...schemas._streams import STREAM, streams_of
from ._unknowns import fill_suppressed, spread_not_stated


@dataclass(frozen=True)
class Part:
    """``bounds`` are those of the suppressed cells, and ``estimated`` says what of ``count`` was not published."""

    name: str
    count: xr.DataArray
    uncertainty: float
    bounds: tuple[xr.DataArray, xr.DataArray] | None = None
    estimated: tuple[str, ...] = ()
    seed: tuple[int, ...] | None = None

    def map(self, change: Callable[[xr.DataArray], xr.DataArray], *estimated: str) -> Self:
        """The part after a change that sums, scales or selects cells."""
        bounds = self.bounds and (change(self.bounds[0]), change(self.bounds[1]))
        count = change(self.count).assign_attrs(self.count.attrs)
        return replace(self, count=count, bounds=bounds, estimated=(*self.estimated, *estimated))

    def covers(self, year: int) -> bool:
        return year in self.count.indexes["year"]

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(end for dim in self.count.dims for end in (PAIR if dim == STREAM else [dim]))

    def has(self, *dims: str) -> bool:
        return set(dims) <= set(self.dims)

    def reaches(self, end: str, place: str) -> bool:
        """Whether the table has ``place`` as a label of that end of its flows."""
        if (streams := streams_of(self.count)) is None:
            return self.has(end) and place in self.count.indexes[end]
        return (
            place
            in streams.places[(streams.origins if end == "origin" else streams.destinations)[~streams.is_diagonal]]
        )


def make_part(source: Source, name: str, uncertainty: float) -> Part:
    part = Part(name, source.count, uncertainty, source.bounds, seed=source.seed)
    if source.bounds is not None:
        hidden, count = source.count.isnull(), fill_suppressed(*source.bounds).assign_attrs(source.count.attrs)
        (warn if np.isinf(source.bounds[1]).any() else note)(
            f"{name}: {int(hidden.sum()):,} suppressed or unknown cells were estimated within their bounds, "
            f"at {float(count.where(hidden).sum()):,.0f} in all."
        )
        part = replace(part, count=count, estimated=("suppressed cells",))
    part = _spread(_without_unasked_children(part), source.role)
    return _on_study_years(part, source) if isinstance(source.table, EventTable) else part


def _without_unasked_children(part: Part) -> Part:
    """A census may list all who were born in its interval as of unknown origin, because it did not ask them."""
    count = part.count
    if count.attrs.get("concept") != "transition" or not part.has("age") or not part.reaches("origin", NOT_STATED):
        return part
    young = count["age_end"] <= count.attrs["interval"]
    if summed_to(count.where(young, 0.0), ["origin"]).drop_sel(origin=NOT_STATED).any():
        return part
    return part.map(lambda cube: cube.where(~young, 0.0))


def _spread(part: Part, role: str) -> Part:
    count = part.count
    stated = spread_not_stated(count, part.name).assign_attrs(count.attrs)
    if stated.size == count.size and (STREAM not in count.dims or NOT_STATED not in regions_of(count)):
        return part

    def as_stated(cube: xr.DataArray) -> xr.DataArray:
        cube = cube.sel({dim: stated[dim].values for dim in stated.dims if dim != STREAM})
        return within(cube, list(regions_of(stated))) if STREAM in cube.dims else cube

    spread = float(count.sum() - as_stated(count).sum())
    if spread < 1e-9 * float(count.sum()) or not spread:
        return part.map(as_stated)
    note(
        f"{part.name}: {spread:,.0f} of the {float(count.sum()):,.0f} counted for {role} had a label that was not "
        "stated, and were spread pro rata."
    )
    return replace(part, count=stated, bounds=None, estimated=(*part.estimated, "labels not stated"))


def _on_study_years(part: Part, source: Source) -> Part:
    assert isinstance(source.table, EventTable)
    weights, years = source.table._weights(), np.array(source.years_covered(), dtype=int)

    def shifted(cube: xr.DataArray) -> xr.DataArray:
        if len(weights) == 1:
            return cube.sel(year=years + next(iter(weights))).assign_coords(year=years)
        terms = [weight * cube.sel(year=years + shift).assign_coords(year=years) for shift, weight in weights.items()]
        return sum(terms[1:], terms[0])

    if len(weights) == 1:
        return part.map(shifted)
    note(
        f"{part.name}: its years do not start at the stocks' date, so each was shared between two, in proportion to "
        "time."
    )
    return without_triangles(part).map(shifted, "timing")


def without_triangles(part: Part) -> Part:
    if not part.has("triangle"):
        return part
    note(f"{part.name}: its Lexis triangles were summed and split anew, because the table had to be completed.")
    return part.map(lambda cube: cube.sum("triangle"))
