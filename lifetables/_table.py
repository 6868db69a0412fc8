"""A life table's columns, from the probabilities and the years lived of each of its intervals."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from ..schemas import InputError
from ..schemas._blocks import map_blocks
from ..schemas._cubes import CubeSchema, cube_schema, flagged, has_variables, in_range, is_labelled, of_variable
from ..schemas._dimensions import (
    PAIR,
    PLACES,
    REGION,
    Array,
    Matrix,
    Vector,
    bare,
    declare,
    match_labels,
    name_cells,
    place_labels,
)
from ..schemas._errors import did_you_mean, quoted
from ..schemas._notices import note
from ._curves import cubic_years, exponential_years
from ._intervals import linear_years, split_rates

PersonYears: TypeAlias = Literal["linear", "cubic", "exponential"]
Radix: TypeAlias = float | Mapping[str, float] | xr.DataArray

BY_AGE = ("age", *PLACES)
MATRICES, VECTORS = ("age", *PAIR), ("age", *REGION)
INTERVALS = {"probability": MATRICES, "years_lived": MATRICES, "replaced": ("age", "origin")}
"""What a method's kernel returns. ``replaced`` flags the rows in which a simpler method had to stand in."""

_COLUMNS = dict.fromkeys(("survivors", "person_years", "survivorship", "expectancy"), MATRICES)
_RATES = {"death_rate": VECTORS, "migration_rate": MATRICES}
_IN_RANGE = ("probability", "years_lived", "survivors", "person_years", "expectancy", *_RATES)

LIFE_TABLE = CubeSchema(
    layout=(has_variables(_IN_RANGE), is_labelled),
    values=(
        *(rule for name in _IN_RANGE for rule in of_variable(name, in_range())),
        flagged(lambda table: table["probability"].sum("destination") > 1 + 1e-9, "probabilities sum to over 1"),
    ),
)


def checked(table: xr.Dataset) -> xr.Dataset:
    """A caller's life table, with its ages and states in the order that the kernels take for granted."""
    table = LIFE_TABLE.validate(table, "table")
    table = table if table.indexes["age"].is_monotonic_increasing else table.sortby("age")
    return match_labels(table, place_labels(table["origin"].values), "table")


def years_at_risk(table: xr.Dataset) -> xr.DataArray:
    """The years that the table's rates act on. They differ from those lived where another curve was asked for."""
    return table["years_at_risk" if "years_at_risk" in table else "years_lived"]


def check_choice(name: str, value: object, choices: object) -> None:
    if value not in get_args(choices):
        raise InputError(f"{name} cannot be {value!r}. Choose {quoted(get_args(choices), 9)}.")


def check_infant_share(infant_share: float | None) -> None:
    if infant_share is not None and not 0 < infant_share <= 1:
        raise InputError(f"infant_share must be above 0 and at most 1, not {infant_share}.")


def births_of(radix: Radix, states: xr.DataArray) -> xr.DataArray:
    """How many are born into each state, by ``origin``."""
    labels = states.values.tolist()
    if isinstance(radix, xr.DataArray):
        births = radix.rename(region="origin") if "region" in radix.dims else radix
    elif isinstance(radix, Mapping):
        if unknown := [state for state in radix if state not in labels]:
            raise InputError(f"radix: there is no state {quoted(unknown)}.{did_you_mean(str(unknown[0]), labels)}")
        births = xr.DataArray([float(radix.get(state, 0.0)) for state in labels], {"origin": labels}, ["origin"])
    else:
        births = xr.DataArray(np.full(len(labels), float(radix)), {"origin": labels}, ["origin"])
    births = match_labels(cube_schema("origin").validate(births, "radix"), {"origin": labels}, "radix")
    if not births.sum("origin").all():
        raise InputError("radix: nobody is born. Give a number above 0 for some state.")
    return births.reset_coords(drop=True).assign_coords(origin=states.values)


def with_open_group(probability: Array, years: Array, closing: Matrix) -> tuple[Array, Array]:
    return np.concatenate([probability, [0 * closing]]), np.concatenate([years, [closing]])


def with_person_years(intervals: xr.Dataset, person_years: PersonYears) -> xr.Dataset:
    """The same probabilities and open group, with the years lived in closed intervals worked out anew."""
    return map_blocks(
        _person_years,
        intervals["probability"],
        intervals["years_lived"],
        intervals["age"],
        outputs=INTERVALS,
        core=BY_AGE,
        method=person_years,
    )


def _person_years(probability: Array, years: Array, ages: Vector, *, method: PersonYears) -> tuple[Array, ...]:
    years, replaced = years.copy(), np.zeros(probability.shape[:-1])
    if method == "linear":
        years[:-1] = linear_years(probability[:-1], np.diff(ages))
    else:
        years[:-1], replaced[:-1] = (cubic_years if method == "cubic" else exponential_years)(probability[:-1], ages)
    return probability, years, replaced


def refuse_endless_life(exits: xr.DataArray, links: xr.DataArray, name: str) -> None:
    """Both cubes are of the open group: the chance or rate of dying, and of moving."""
    endless = map_blocks(_endless, exits, links, outputs={"flag": REGION})["flag"] > 0
    if endless.any():
        raise InputError(
            f"{name}: nobody dies in the open age group at {name_cells(endless)}, and nobody leaves for a region "
            "where they do, so life has no end. Start the open group at a lower age."
        )


def _endless(death_rate: Vector, migration_rate: Matrix) -> Vector:
    """Flags the regions of any group in which nobody dies and which nobody leaves."""
    if death_rate.all():
        return np.zeros_like(death_rate)
    _, group = connected_components(migration_rate > 0, connection="strong")
    exits = death_rate + np.where(group[:, None] != group, migration_rate, 0.0).sum(axis=1)
    flags: Vector = (np.bincount(group, exits)[group] == 0).astype(float)
    return flags


def complete_table(
    intervals: xr.Dataset,
    births: xr.DataArray,
    rates: xr.Dataset | None = None,
    *,
    method: str,
    person_years: str,
    proper: bool = True,
) -> xr.Dataset:
    """The whole table. Without observed ``rates`` it holds its own. Only an improper one may leave the range."""
    if (replaced := intervals["replaced"] > 0).any():
        note(
            f"No {person_years} curve of survivors is possible at {name_cells(replaced)}, where rates change abruptly "
            f"or are very high. The {'exponential' if method == 'cubic' else 'linear'} method stands in there."
        )
    table = intervals[["probability", "years_lived"]]
    table = table.clip(min=0.0) if proper else table
    matrices = table["probability"], table["years_lived"]
    table.update(map_blocks(_columns, *matrices, outputs=_COLUMNS, core=BY_AGE))
    table.update({name: table[name] * births for name in ("survivors", "person_years")})
    if rates is None:
        states = table["origin"].rename(origin="region").assign_coords(region=table["origin"].values)
        rates = map_blocks(_own_rates, *matrices, xr.zeros_like(states, float), outputs=_RATES, core=BY_AGE)
    table.update(bare(rates))
    table = declare(table, method=method, person_years=person_years, age_at="start")
    for name in _RATES:
        table[name].attrs = {"concept": "movement", "age_at": "event"}
    return LIFE_TABLE.verify(table, "the life table") if proper else table


def _solve(years_lived: Array, right: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(years_lived, right), float)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(years_lived) @ right, float)


def _own_rates(probability: Array, years_lived: Array, _: Vector) -> tuple[Array, Array]:
    """M = Λ⁻¹(I − P). Probabilities that no rates give exactly leave some just below zero."""
    deaths, moves = split_rates(_solve(years_lived, np.eye(probability.shape[-1]) - probability))
    return np.maximum(deaths, 0.0), np.maximum(moves, 0.0)


def ahead(probability: Array, reward: Array) -> Array:
    """What is still to come at each age, of something that each interval gives: R(x) + P(x)·(the same at x+h)."""
    total = reward.copy()
    for age in range(len(probability) - 2, -1, -1):
        total[age] += probability[age] @ total[age + 1]
    return total


def _columns(probability: Array, years_lived: Array) -> tuple[Array, ...]:
    """The recursions over age. None inverts l, which is singular when some states start empty."""
    survivors = np.empty_like(probability)
    survivors[0] = np.eye(probability.shape[-1])
    for age in range(1, len(probability)):
        survivors[age] = survivors[age - 1] @ probability[age - 1]
    survivorship = np.full_like(probability, np.nan)
    survivorship[:-1] = _solve(years_lived[:-1], probability[:-1] @ years_lived[1:])
    return survivors, survivors @ years_lived, survivorship, ahead(probability, years_lived)
