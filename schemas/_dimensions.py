"""The registry of dimensions, labels and components, and small operations on them."""

from collections.abc import Hashable, Mapping
from typing import Literal, TypeAlias, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ._errors import InputError, listing, quoted
from ._streams import STREAM, StreamMatrix, streams_of

Array: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = Array
Matrix: TypeAlias = Array
Whole: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Concept: TypeAlias = Literal["movement", "transition"]
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

ABROAD = "abroad"
"""The label of the rest of the world, as an origin or a destination."""

NOT_STATED = "not stated"
AGE_NOT_STATED = -1
SEXES = ("female", "male", "total")
TRIANGLES = ("lower", "upper")
OUTCOMES = ("survive", "die")

REGION = ("region",)
PAIR = ("origin", "destination")
PLACES = REGION + PAIR
COHORT = ("year", "sex", "age")
ORDER = ("scenario", *COHORT, "triangle", "region", "origin", "outcome", "destination", STREAM)

SIGNS = {
    "start": 1,
    "births": 1,
    "deaths": -1,
    "in_migration": 1,
    "out_migration": -1,
    "immigration": 1,
    "emigration": -1,
    "unexplained": 1,
    "end": -1,
}
"""The components of the balance. With these signs they sum to zero."""


def closure_gap(balance: xr.Dataset) -> xr.DataArray:
    """The end stock less what the start stock and the other components imply."""
    return -sum((sign * balance[name] for name, sign in SIGNS.items()), xr.DataArray(0.0))


def not_stated_label(dim: Hashable) -> str | int:
    return AGE_NOT_STATED if dim == "age" else NOT_STATED


def text_labels(labels: object) -> NDArray[np.object_]:
    """Labels as Python strings, which neither truncate nor trouble zarr."""
    return np.array(labels, dtype=object)


def declare(cube: Labelled, **kind: object) -> Labelled:
    """The cube with exactly these attributes, and its dimensions in the usual order."""
    cube = bare(cube.transpose(*ORDER[:1], ..., *ORDER[1:], missing_dims="ignore"))
    cube.attrs = dict(kind)
    return cube


def bare(cube: Labelled) -> Labelled:
    """The cube without attributes. ``drop_attrs`` rebuilds every index, which takes longer than most kernels."""
    cube = cube.copy(deep=False)
    for variable in (cube.variables if isinstance(cube, xr.Dataset) else cube.coords.variables).values():
        variable.attrs = {}
    cube.attrs = {}
    return cube


def match_labels(cube: Labelled, labels: Mapping[str, object], name: str) -> Labelled:
    """The cube in the order of ``labels``, which it must have exactly: no more and no fewer."""
    for dim, order in labels.items():
        if dim not in cube.dims:
            continue
        wanted, found = np.asarray(order).tolist(), cube[dim].values.tolist()
        if wanted == found:
            continue
        lacks, extra = set(wanted) - set(found), set(found) - set(wanted)
        if lacks or extra:
            faults = [f"lacks {quoted(sorted(lacks))}"] * bool(lacks)
            faults += [f"has the unknown {quoted(sorted(extra))}"] * bool(extra)
            raise InputError(f"{name}: {dim} {' and '.join(faults)}. Give every cube the same labels.")
        cube = cube.sel({dim: wanted})
    return cube


def place_labels(regions: object) -> dict[str, object]:
    return dict.fromkeys(PLACES, regions)


def strata_of(cube: xr.DataArray | xr.Dataset) -> list[str]:
    """The dimensions that are not popledger's own, such as birthplace."""
    return [str(dim) for dim in cube.dims if dim not in ORDER]


def ratio(numerator: xr.DataArray, denominator: xr.DataArray, empty: float = 0.0) -> xr.DataArray:
    """A quotient that is ``empty`` where the denominator is zero."""
    return (numerator / denominator.where(denominator != 0, 1.0)).where(denominator != 0, empty)


def divide(numerator: Array, denominator: Array | float, empty: float = 0.0) -> Array:
    """:func:`ratio` for kernels."""
    if isinstance(numerator, StreamMatrix):
        return np.where(denominator != 0, numerator / np.where(denominator != 0, denominator, 1.0), empty)
    result = np.full(np.broadcast(numerator, denominator).shape, empty)
    np.divide(numerator, denominator, out=result, where=np.not_equal(denominator, 0))
    return result


def name_cells(flags: xr.DataArray, limit: int = 3) -> str:
    """The first flagged cells in words, for a message."""
    flags = declare(flags)
    found = np.argwhere(np.atleast_1d(flags.values))

    def name(dim: Hashable, index: int) -> str:
        if dim == STREAM and (streams := streams_of(flags)) is not None:
            ends = streams.places[[streams.origins[index], streams.destinations[index]]]
            return ", ".join(map(name_label, PAIR, ends))
        return name_label(dim, flags[dim].values[index])

    def cell(position: NDArray[np.intp]) -> str:
        return "(" + ", ".join(map(name, flags.dims, position)) + ")"

    more = f" and {len(found) - limit:,} more" if len(found) > limit else ""
    return listing(map(cell, found[:limit]), limit) + more


def name_label(dim: Hashable, label: object) -> str:
    if dim == "sex":
        return str(label)
    return f'{dim} "{label}"' if isinstance(label, str) else f"{dim} {label}"
