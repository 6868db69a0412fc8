"""A labelled flow table as the kernels take it: what it counts, who was at risk, and the share that left."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...schemas import ABROAD, InputError
from ...schemas._cubes import cube_schema
from ...schemas._dimensions import PAIR, match_labels, name_cells, ratio
from ...schemas._errors import listing
from ...schemas._flows import off_diagonal
from ...schemas._notices import warn
from ._forward import MOVES

_LONGEST = 50
_SIZEABLE = 20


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
    stayed = (table - moved).sum("destination")
    has_stayers = (stayed.sum(set(stayed.dims) & {"origin", "age"}) > 0) | (
        total.sum(set(total.dims) & {"origin", "age"}) == 0
    )
    if interval != MOVES and (emptied := has_stayers & (stayed == 0) & (total >= _SIZEABLE)).any():
        warn(f"{name}: has migrants but no stayers at {name_cells(emptied)}, and was read as if everybody had left.")
    if interval != MOVES and has_stayers.all():
        # The population may be that of a register beside this census, with labels of its own.
        with suppress(InputError):
            if (
                population is not None
                and (share := float(ratio(total.sum(), at_origin(population, total).sum()))) < 0.5
            ):
                warn(
                    f"{name}: counts only {share:.0%} of the population. If it is no sample, its diagonal is not "
                    "stayers."
                )
        return Flows(interval, ratio(moved, total), total)
    if population is None:
        raise InputError(
            f"{name}: counts moves, which become rates only beside the people at risk.\nGive the population."
            if interval == MOVES
            else f"{name}: is said to count transitions, but has no stayers on its diagonal in all or part of it. "
            "A register counts moves, which are not migrants.\n"
            "Say that it is of the kind movement, or give its population."
        )
    people = at_origin(population, total)
    if interval != MOVES:
        people = total.where(has_stayers, people)
    elif float(stayed.sum()) > 0.5 * float(people.sum()):
        # A table of moves that was converted has such a diagonal too: the population less its moves.
        fault = (
            f"{name}: is said to count moves, but its diagonal holds most of the population, like a census's stayers."
        )
        if not np.allclose(total, people):
            raise InputError(f"{fault}\nSay that it is of the kind transition, or remove the diagonal.")
        warn(f"{fault} The diagonal was ignored. If the table is a census, its kind is transition.")
    elif (rate := float(ratio(moved.sum(), people.sum()))) > 1:
        warn(f"{name}: has {rate:.3g} moves a year for each person. Check that the population is not in thousands.")
    too_many = moved.sum("destination") > people * (50 if interval == MOVES else 1)
    if too_many.any():
        raise InputError(
            f"{name}: has more migration than its population allows at {name_cells(too_many)}.\nCheck the population."
        )
    return Flows(interval, ratio(moved, people), people)


def at_origin(population: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    people = cube_schema("region").validate(population, "population").rename(region="origin").reset_coords(drop=True)
    if different := set(people.dims) - set(like.dims) or set(like.dims) - set(people.dims) - {"year"}:
        raise InputError(
            f"population: it and the table must have the same dimensions, but only one has {listing(different)}."
        )
    people = match_labels(people, {str(dim): like[dim].values for dim in like.dims}, "population")
    return people.astype(float).broadcast_like(like).assign_coords(like.coords)
