"""The control problem, P(t+1) = P(t)·G + I + Z(t)·H (Keyfitz 1980, equations 19 to 21)."""

from typing import Any

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._cubes import CubeSchema, has_dims, in_range, is_labelled
from ...schemas._dimensions import Array, Matrix, Vector, declare, divide, match_labels, name_cells
from ...schemas._errors import listing
from ...schemas._notices import note
from .._operator import CELL, GrowthOperator
from ._analytic import iterate
from ._population import check_operator
from ._sensitivity import spread

_LARGEST_PROBLEM = 25_000_000
"""Controls times cells: 200 MB for each copy of H."""


def control_path(
    operator: GrowthOperator,
    population: xr.DataArray,
    target: xr.DataArray,
    *,
    year: int = 0,
    effects: xr.DataArray | None = None,
) -> xr.Dataset:
    """The controls that take ``population`` in ``year`` to each target, on top of the operator's own immigrants.

    The controls are constant from one target year to the next. So one distant target is Keyfitz's equation 21, and
    a target in every step is his equation 19, solved step by step.

    Args:
        operator: The rates to hold constant.
        population: The stock at the start.
        target: People by ``year`` and any of ``sex``, ``age`` and ``region``. It is a sum over those that it lacks.
            NaN leaves a cell free.
        year: That of ``population``.
        effects: With a ``control`` dimension it is H: the people that one unit of each control adds to each cell at
            the end of a step. Otherwise each target has its own control, which is a number of migrants, and this is
            their profile over the dimensions that the target lacks. A target by cell needs none.

    Returns:
        By ``year``: the ``level`` of each control in the step that ends then, the people ``added`` by them to each
        cell, and the ``population``.

    Raises:
        InputError: If the controls cannot reach a target, or only by taking more people from a cell than it has.
    """
    check_operator(operator)
    stocks, target = [operator._stock(population)], _checked_target(operator, target, year)
    summed = tuple(axis for axis, dim in enumerate(CELL) if dim not in target.dims)
    controls, labels = _controls(operator, effects, summed)
    levels = [np.zeros(len(controls))]
    for end, goal in zip(target["year"].values, target, strict=True):
        steps = (end - year) // operator.step - len(stocks) + 1
        wanted, fixed = goal.values.ravel(), goal.notnull().values.ravel()
        unaided = iterate(operator, stocks[-1], steps, operator.immigrants.values)[-1].sum(axis=summed).ravel()
        active = np.ones(len(controls), bool) if "control" in labels else fixed
        response = _response(operator, controls[active], steps).sum(axis=tuple(axis + 1 for axis in summed))
        level = np.zeros(len(controls))
        level[active] = _solve(response.reshape(-1, len(wanted))[:, fixed], (wanted - unaided)[fixed], end)
        stocks.extend(iterate(operator, stocks[-1], steps, operator.immigrants.values + _added(level, controls))[1:])
        levels.extend([level] * steps)
        miss = abs(goal - stocks[-1].sum(axis=summed))
        if (missed := miss > 1e-8 * goal + 1e-12 * abs(stocks[-1]).sum()).any():
            raise InputError(
                f"The controls cannot reach the target of {end}: the nearest path misses it by up to "
                f"{miss.max().item():,.6g} people{_at(missed)}. Add controls, widen their profile or drop targets."
            )

    years = year + operator.step * np.arange(len(stocks))
    path = operator._label(np.array(stocks), year=years)
    if (negative := path < -1e-12 * abs(path).sum(CELL)).any():
        raise InputError(
            f"The target needs a negative population{_at(negative)}. Set a nearer target or a later year, "
            "or give the migrants another profile."
        )
    shape = [len(years), *map(len, labels.values())]
    level_cube = xr.DataArray(np.reshape(levels, shape), {"year": years} | labels, ["year", *labels])
    if (removing := level_cube < -1e-12 * stocks[0].sum()).any():
        note(f"The target needs a negative control, such as net out-migration,{_at(removing)}.")
    added = operator._label(_added(np.array(levels), controls), year=years)
    result = xr.Dataset({"level": level_cube, "added": added, "population": path.clip(min=0.0)})
    return declare(result, interval=operator.step)


def _at(flags: xr.DataArray) -> str:
    return f" at {name_cells(flags)}" if flags.ndim else ""


def _added(levels: Array, controls: Array) -> Array:
    return np.tensordot(levels, controls, 1)


def _checked_target(operator: GrowthOperator, target: xr.DataArray, year: int) -> xr.DataArray:
    if isinstance(target, xr.DataArray) and "year" in target.coords and "year" not in target.dims:
        target = target.expand_dims("year")
    dims = ("year", *(dim for dim in CELL if dim in getattr(target, "dims", ())))
    CubeSchema((has_dims(dims, only=True), is_labelled), in_range(unknown=True)).validate(target, "target")
    if wrong := [end for end in target["year"].values if end <= year or (end - year) % operator.step]:
        raise InputError(
            f"target: the year {listing(wrong)} is not a whole number of {operator.step}-year steps after {year}."
        )
    if target.isnull().all():
        raise InputError("target: has no number in it.")
    return match_labels(target.reset_coords(drop=True), operator._labels, "target").sortby("year").transpose(*dims)


def _controls(
    operator: GrowthOperator, effects: xr.DataArray | None, summed: tuple[int, ...]
) -> tuple[Array, dict[str, Any]]:
    """H by control, sex, age and region, and the labels of the controls."""
    shape = operator.immigrants.shape
    if effects is not None and "control" in CubeSchema((is_labelled,), ()).validate(effects, "effects").dims:
        each = [spread(operator, one, "effects", signed=True) for one in effects.transpose("control", ...)]
        return np.reshape(each, (-1, *shape)), {"control": effects["control"].values}
    if effects is None and (open_dims := [CELL[axis] for axis in summed if shape[axis] > 1]):
        raise InputError(f"effects: the target is a sum over {listing(open_dims)}, so give the migrants' profile.")
    groups = [1 if axis in summed else size for axis, size in enumerate(shape)]
    if (count := int(np.prod(groups))) * np.prod(shape) > _LARGEST_PROBLEM:
        raise InputError(f"target: {count:,} controls are too many for this operator. Sum it over age or sex.")
    profile = np.ones(shape) if effects is None else spread(operator, effects, "effects")
    profile = divide(profile, profile.sum(axis=summed, keepdims=True))
    labels = {dim: operator._labels[dim] for axis, dim in enumerate(CELL) if axis not in summed}
    return np.eye(count).reshape(count, *groups) * profile, labels


def _response(operator: GrowthOperator, controls: Array, steps: int) -> Array:
    """H·(1 + G + … + Gᵗ⁻¹). As a sum, it also holds where G has the root 1 and equation 20 has no inverse."""
    response = controls.copy()
    for total, control in zip(response, controls, strict=True):
        total[:] = iterate(operator, control, steps - 1, control)[-1]
    return response


def _solve(response: Matrix, gap: Vector, year: int) -> Vector:
    # Controls may be in any units, and must not look redundant because theirs are small.
    scale = np.linalg.norm(response, axis=1)
    level, _, rank, _ = np.linalg.lstsq(divide(response.T, scale), gap, rcond=1e-12)
    if rank < np.count_nonzero(scale):
        note(f"Several settings of the controls come as near to the target of {year}. The smallest was taken.")
    return divide(np.asarray(level, float), scale)
