"""Fits a conversion method to two tables that count the same people in different ways."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import kl_div

from ...schemas import InputError
from ...schemas._dimensions import PAIR, match_labels, ratio
from ...schemas._notices import warn
from ._ages import Groups
from ._convert import Calibration, convert_flows, make_model
from ._forward import PARAMETERS, Method, Model
from ._tables import Flows, as_flows, kind_name

_LOW_INTENSITIES = (0.0, 0.2, 0.4, 0.6)


def calibrate(
    first: xr.DataArray,
    second: xr.DataArray,
    *,
    population: xr.DataArray | None = None,
    method: Method = "return",
    by_age: bool = False,
    by_stream: bool = True,
) -> Calibration:
    """The parameter under which the table of the longer interval is most likely, given the other.

    Years are pooled, and so is any dimension that only one table has. What the parameter leaves can be taken
    up by factors for each age or stream. Each is (observed + k) / (fitted + k), where k is the reciprocal of
    the variance that the ratios show beyond Poisson noise, so a small count stays near the whole. A stream's
    factor is then halved in logarithms: the two tables cover different years, and about half of what sets a
    stream apart in one pair does not last.

    Args:
        first: A table as for :func:`convert`.
        second: One of another kind. Their order does not matter.
        population: At risk in the one that is a register.
        method: As in :func:`convert`.
        by_age: Let the calibration vary by the longer table's ages.
        by_stream: Let it vary by origin and destination. ``False`` leaves one number for the whole.
    """
    pair = as_flows(first, population, "the first table"), as_flows(second, population, "the second table")
    short, long = sorted(pair, key=lambda flows: flows.interval)
    return calibrate_flows(short, long, method, by_age=by_age, by_stream=by_stream)


def calibrate_flows(
    short: Flows, long: Flows, method: Method, *, by_age: bool = False, by_stream: bool = False
) -> Calibration:
    short, long = _comparable(short, long)
    if by_age and "age" not in long.leaving.dims:
        raise InputError("A calibration by age needs ages in both tables.")
    people = _within_ages_of(short, long)
    observed, linked = long.leaving * people, (short.interval, long.interval)

    def fitted(model: Model) -> xr.DataArray:
        model = replace(model, linked=linked)
        leaving, _ = convert_flows(
            short, long.interval, model, onto=long.leaving if "age" in long.leaving.dims else None
        )
        return leaving

    def deviance(model: Model) -> float:
        expected = (fitted(model) * people).transpose(*observed.dims).values
        return float(kl_div(observed.values, expected + 1e-9 * float(observed.mean())).sum())

    model, factor = make_model(method, None), xr.DataArray(1.0)
    if method in PARAMETERS:
        model = min(
            (_best(method, low, deviance) for low in (_LOW_INTENSITIES if method == "movers" else (0.0,))), key=deviance
        )
    leaving = fitted(model)
    expected = leaving * people
    if method not in PARAMETERS:
        factor = observed.sum() / expected.sum()
    elif abs(float(expected.sum() / observed.sum()) - 1) > 0.05:
        warn(
            f'The method "{method}" cannot link the two tables: at its best it gives {float(expected.sum()):,.0f} '
            f"migrants where there are {float(observed.sum()):,.0f}. Check what each table counts."
        )
    _warn_if_implausible(
        model, float(ratio(observed.sum(), people.sum()) / ratio(short.counts.sum(), short.people.sum())), linked
    )
    if by_age:
        # Every age gets its factor, which also takes up what the shorter table's ages leave out.
        others = [dim for dim in observed.dims if dim != "age"]
        factor = factor * _shrunk(long.counts.sum(others), (leaving * long.people * factor).sum(others))
    if by_stream:
        others = [dim for dim in observed.dims if dim not in PAIR]
        factor = factor * _shrunk(observed.sum(others), (expected * factor).sum(others)) ** 0.5

    miss, others = expected * factor - observed, [dim for dim in observed.dims if dim not in PAIR]
    return Calibration(
        method=model.method,
        parameter=model.parameter,
        low_intensity=model.low_intensity,
        kinds=(kind_name(short.interval), kind_name(long.interval)),
        factor=factor.reset_coords(drop=True).drop_attrs(),
        wape=float(abs(miss).sum() / observed.sum()),
        largest_error=float(abs(ratio(miss.sum(others), people.sum(others))).max()),
    )


def _comparable(short: Flows, long: Flows) -> tuple[Flows, Flows]:
    if short.interval == long.interval:
        raise InputError(f"Both tables are of the kind {kind_name(long.interval)}, so there is nothing to calibrate.")
    if not (short.counts.any() and long.counts.any()):
        raise InputError("One of the tables has no migration, so there is nothing to calibrate on.")
    shared = {dim for dim in short.leaving.dims if dim in long.leaving.dims and dim != "year"}
    if min(flows.leaving.sizes.get("age", 0) for flows in (short, long)) < 2:
        shared.discard("age")
        for flows in (flows for flows in (short, long) if flows.leaving.sizes.get("age", 0) > 1):
            first, end = _ages_counted(flows)
            if first > max(flows.interval, 5) or end < 65:
                warn(
                    f"One table has no ages, and the other only some, from {first}. They may not count the same people."
                )
    short, long = (
        flows.pooled({str(dim) for dim in flows.leaving.dims if dim not in shared}) for flows in (short, long)
    )
    labels = {str(dim): short.leaving[dim].values for dim in shared - {"age"}}
    leaving, people = (
        match_labels(cube, labels, "the table of the longer interval") for cube in (long.leaving, long.people)
    )
    return short, Flows(long.interval, leaving, people)


def _within_ages_of(short: Flows, long: Flows) -> xr.DataArray:
    """The longer table's people who spent its whole interval at ages of the shorter one, if there are any."""
    if "age" not in long.people.dims:
        return long.people
    (first, end), ages = _ages_counted(short), long.people["age"]
    within = long.people * ((ages >= (first + long.interval - 1 if first > 1 else 0)) & (ages < end))
    return within if within.any() else long.people


def _ages_counted(flows: Flows) -> tuple[int, float]:
    groups, counted = Groups.of(flows.leaving), flows.people.any(set(flows.people.dims) - {"age"}).values
    return int(groups.starts[counted][0]), float(groups.ends[counted][-1])


def _warn_if_implausible(model: Model, growth: float, linked: tuple[int, int]) -> None:
    """``growth`` is the longer table's share of migrants over the shorter one's."""
    usual = Model("ratio").migrants(linked[1]) / Model("ratio").migrants(linked[0])
    if not 0.45 < growth / usual < 2.2:
        warn(
            f"The longer interval has {growth:.2g} times the migration of the shorter, where about {usual:.2g} is "
            "usual. "
            "Check each table's kind, and their order."
        )
    if model.method == "movers" and model.parameter and model.parameter < 1.01 * PARAMETERS["movers"].least:
        warn("The share of high-intensity movers is at its lower bound, so that method suits these tables badly.")


def _best(method: Method, low_intensity: float, deviance: Callable[[Model], float]) -> Model:
    from scipy.optimize import minimize_scalar  # slow to import, and most studies do not need it

    least, most, _ = PARAMETERS[method]

    def at(point: float) -> Model:
        return Model(method, float(point if method == "return" else np.exp(point)), low_intensity)

    def cost(point: float) -> float:
        return deviance(at(point))

    bounds = (least, most) if method == "return" else (float(np.log(least)), float(np.log(most)))
    return at(float(minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 2e-5}).x))


def _shrunk(observed: xr.DataArray, expected: xr.DataArray) -> xr.DataArray:
    spread = float((((observed - expected) ** 2 - expected) / expected.where(expected > 0)).sum() / expected.sum())
    weight = 1 / max(spread, 1e-12)
    return (observed + weight) / (expected + weight)
