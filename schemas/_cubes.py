"""pandera schemas of cubes.

Every check answers with one bool, which is a hundred times faster on a large cube than an element-wise
check. Only a check that failed is asked where, and its answer replaces pandera's long error text.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandera.xarray as pa
import xarray as xr
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaErrors

from ._dimensions import PAIR, PLACES, Labelled, name_cells
from ._errors import InputError, listing
from ._streams import STREAM

Rule: TypeAlias = Callable[[Any], str | None]
"""Says what is wrong with a cube, or returns ``None``."""

_KINDS = {
    ("concept", "movement"): "moves (events)",
    ("concept", "transition"): "transitions (people who live elsewhere than before)",
    ("age_at", "event"): "by age at the event",
    ("age_at", "start"): "by age at the start of the period",
    ("age_at", "end"): "by age at the end of the period",
}


@dataclass(frozen=True)
class CubeSchema:
    """A pandera schema, with the rules behind its checks. ``layout`` must hold before ``values`` can run."""

    layout: tuple[Rule, ...]
    values: tuple[Rule, ...]

    def validate(self, cube: Labelled, name: str) -> Labelled:
        """Refuse a cube that a caller passed in."""
        if faults := self._faults(cube):
            raise InputError(*(f"{name}: {fault}" for fault in faults))
        return cube

    def verify(self, cube: Labelled, name: str) -> Labelled:
        """Stop if a cube that popledger made is wrong, which is no fault of the user's."""
        if faults := self._faults(cube):
            raise RuntimeError(f"popledger made a wrong result, and stops. {name}: {' '.join(faults)}")
        return cube

    def _faults(self, cube: object) -> list[str]:
        if not isinstance(cube, xr.DataArray | xr.Dataset):
            return [f"expected a labelled xarray object, not {type(cube).__name__}."]
        return _broken(self.layout, cube) or _broken(self.values, cube)


def _broken(rules: tuple[Rule, ...], cube: xr.DataArray | xr.Dataset) -> list[str]:
    checks = [pa.Check(_holds(rule), name=str(index), ignore_na=False) for index, rule in enumerate(rules)]
    # Without this depth, pandera skips the checks of dask arrays in silence.
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            if isinstance(cube, xr.Dataset):
                pa.DatasetSchema(checks=checks).validate(cube, lazy=True)
            else:
                pa.DataArraySchema(checks=checks, nullable=True).validate(cube, lazy=True)
        except SchemaErrors as errors:
            return [rules[int(error.check.name)](cube) or str(error)[:300] for error in errors.schema_errors]
    return []


def _holds(rule: Rule) -> Callable[[Any], bool]:
    return lambda cube: rule(cube) is None


def has_dims(dims: Collection[str], *, only: bool = False, sparse: bool = False) -> Rule:
    """With ``sparse``, streams may stand for origins and destinations."""

    def rule(cube: xr.DataArray) -> str | None:
        found = [end for dim in cube.dims for end in (PAIR if sparse and dim == STREAM else [dim])]
        if missing := [dim for dim in dims if dim not in found]:
            hint = " Sparse flows need popledger.schemas.dense_flows here." * (STREAM in found)
            return f"lacks the dimension {listing(missing)}; it has {listing(cube.dims, 9) or 'none'}.{hint}"
        if only and (extra := [dim for dim in found if dim not in dims]):
            return f"has the dimension {listing(extra)}, which is not expected. Select or sum it first."
        return None

    return rule


def has_variables(names: Iterable[str]) -> Rule:
    def rule(cubes: xr.Dataset) -> str | None:
        missing = [name for name in names if name not in getattr(cubes, "data_vars", ())]
        return f"lacks the variable {listing(missing)}." if missing else None

    return rule


def is_labelled(cube: xr.DataArray) -> str | None:
    for dim in cube.dims:
        if dim not in cube.coords:
            return f"the dimension {dim} has no labels. Cubes are joined by label, so assign them."
        index = cube.indexes[dim]
        if not index.is_unique:
            return f"{dim} has the label {listing(index[index.duplicated()].unique())} more than once."
        if dim in PLACES and index.inferred_type not in ("string", "empty"):
            return f"the labels of {dim} must be text. Convert them with astype(str)."
        if dim in ("age", "year") and index.inferred_type != "integer":
            return f"the labels of {dim} must be whole numbers."
    return None


def is_kind(kind: dict[str, object]) -> Rule:
    def rule(cube: xr.DataArray) -> str | None:
        for key, wanted in kind.items():
            found = cube.attrs.get(key)
            if found is None:
                return f"does not say what it counts. Set attrs[{key!r}] = {wanted!r} if that is true of it."
            if found != wanted:
                said, needed = (_KINDS.get((key, str(value)), f"with {key} {value}") for value in (found, wanted))
                return f"counts {said}, but counts {needed} are needed here. The two cannot be mixed."
        return None

    return rule


def flagged(test: Callable[[Any], xr.DataArray], fault: str) -> Rule:
    """A rule that is broken by the cells for which ``test`` is true."""

    def rule(cube: Any) -> str | None:
        flags = test(cube)
        return f"{fault} at {name_cells(flags)}." if flags.any() else None

    return rule


def in_range(*, unknown: bool = False, signed: bool = False) -> tuple[Rule, ...]:
    faults = [flagged(lambda cube: abs(cube) == np.inf, "is infinite")]
    if not unknown:
        faults.append(flagged(lambda cube: cube.isnull(), "is unknown (NaN)"))
    if not signed:
        faults.append(flagged(lambda cube: cube < 0, "is negative"))

    def rule(cube: xr.DataArray) -> str | None:
        # Two reductions clear nearly every cube, without a mask of its size.
        values = cube.data
        if not values.size:
            return None
        total, least = np.asarray(np.stack([values.sum(), values.min()]))
        if np.isfinite(total) and (signed or least >= 0):
            return None
        if unknown and (signed or not (values < 0).any()) and not np.isinf(values).any():
            return None
        return next(filter(None, (fault(cube) for fault in faults)), None)

    return (rule,)


def of_variable(name: str, rules: Iterable[Rule]) -> tuple[Rule, ...]:
    """Rules for one variable of a Dataset."""

    def of(rule: Rule) -> Rule:
        return lambda cubes: (fault := rule(cubes[name])) and f"{name} {fault}"

    return tuple(map(of, rules))


def cube_schema(
    *dims: str, unknown: bool = False, only: bool = False, sparse: bool = False, **kind: object
) -> CubeSchema:
    """The schema of finite counts or rates that are not negative, with the attributes ``kind``."""
    return CubeSchema((has_dims(dims, only=only, sparse=sparse), is_labelled, is_kind(kind)), in_range(unknown=unknown))
