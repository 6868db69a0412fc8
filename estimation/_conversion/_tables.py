"""A labelled flow table as the kernels take it: what it counts, who was at risk, and the share that left."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...schemas import ABROAD, InputError
from ...schemas._cubes import cube_schema
from ...schemas._dimensions import PAIR, match_labels, name_cells, off_diagonal, ratio
from ...schemas._errors import listing
from ._forward import MOVES

_LONGEST = 50


def parse_kind(kind: str) -> int:
    """The interval in ``"transition:5"``, or ``MOVES`` for ``"movement"``."""
    text = str(kind).strip().casefold()
    if text in ("movement", "movement:1"):
        return MOVES
    if (match := re.fullmatch(r"transition:(\d+)", text)) and 1 <= int(match[1]) <= _LONGEST:
        return int(match[1])
    reason = " Data on the last place of residence have no interval, and cannot be converted." * ("last" in text)
    raise InputError(
        f'"{kind}" is no kind of table.{reason}\nWrite movement, or transition:N with N from 1 to {_LONGEST} years.'
    )


def kind_name(interval: int) -> str:
    return "movement" if interval == MOVES else f"transition:{interval}"


def kind_attrs(interval: int) -> dict[str, object]:
    if interval == MOVES:
        return {"concept": "movement", "interval": 1, "age_at": "event"}
    return {"concept": "transition", "interval": interval, "age_at": "end"}


def interval_of(table: xr.DataArray, name: str) -> int:
    concept, interval = table.attrs.get("concept"), table.attrs.get("interval")
    if concept not in ("movement", "transition") or (concept == "transition" and interval is None):
        raise InputError(
            f'{name}: does not say what it counts. Set attrs["concept"] to "movement", or to "transition" with '
            'attrs["interval"] in years.'
        )
    found = parse_kind(concept if interval is None else f"{concept}:{interval}")
    if table.attrs.get("age_at", kind_attrs(found)["age_at"]) != kind_attrs(found)["age_at"]:
        raise InputError(
            f"{name}: moves must be by age at the move, and transitions by age at the end of their interval."
        )
    return found


@dataclass(frozen=True)
class Flows:
    """``leaving`` is off the diagonal: annual rates for moves, and probabilities for transitions."""

    interval: int
    leaving: xr.DataArray
    people: xr.DataArray

    @property
    def counts(self) -> xr.DataArray:
        return self.leaving * self.people

    def pooled(self, dims: set[str]) -> "Flows":
        people = self.people.sum(dims)
        return Flows(self.interval, ratio(self.counts.sum(dims), people), people)


def as_flows(table: xr.DataArray, population: xr.DataArray | None, name: str) -> Flows:
    """A census's people are its row totals. ``population`` serves a register, or a census without stayers."""
    interval = interval_of(cube_schema(*PAIR).validate(table, name), name)
    if ABROAD in table.indexes["origin"] or ABROAD in table.indexes["destination"]:
        raise InputError(f'{name}: "{ABROAD}" has no population at risk, so it cannot be converted. Leave it out.')
    table = match_labels(table, {"destination": table["origin"].values}, name).astype(float)
    table = table.sortby("age") if "age" in table.dims else table
    moved, total = off_diagonal(table), table.sum("destination")
    has_stayers = bool((table - moved).any()) or not table.any()
    if interval != MOVES and has_stayers:
        return Flows(interval, ratio(moved, total), total)
    if population is None:
        raise InputError(
            f"{name}: counts moves, which become rates only beside the people at risk.\nGive the population."
            if interval == MOVES
            else f"{name}: is said to count transitions, but has no stayers on its diagonal, as a census has. "
            "A register counts moves, which are not migrants.\n"
            "Say that it is of the kind movement, or give its population."
        )
    people = at_origin(population, total)
    staying = float((table - moved).sum())
    if interval == MOVES and staying > 0.5 * float(people.sum()) and not np.allclose(total, people):
        raise InputError(
            f"{name}: is said to count moves, but its diagonal holds most of the population, like a census's stayers.\n"
            "Say that it is of the kind transition, or remove the diagonal."
        )
    too_many = moved.sum("destination") > people * (50 if interval == MOVES else 1)
    if too_many.any():
        raise InputError(
            f"{name}: has more migration than its population allows at {name_cells(too_many)}.\nCheck the population."
        )
    return Flows(interval, ratio(moved, people), people)


def at_origin(population: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    people = cube_schema("region").validate(population, "population").rename(region="origin").reset_coords(drop=True)
    if different := set(people.dims) - set(like.dims) or set(like.dims) - set(people.dims) - {"year"}:
        raise InputError(f"population: must have the table's dimensions, but one of them lacks {listing(different)}.")
    people = match_labels(people, {str(dim): like[dim].values for dim in like.dims}, "population")
    return people.astype(float).broadcast_like(like).assign_coords(like.coords)
