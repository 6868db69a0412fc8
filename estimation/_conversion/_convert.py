"""``convert``: a flow table as another interval or concept would count it."""

from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._blocks import map_blocks
from ...schemas._cubes import CubeSchema, flagged, in_range, is_labelled
from ...schemas._dimensions import PAIR, PLACES, Array, Vector, declare, match_labels, name_cells, ratio
from ...schemas._errors import quoted
from ...schemas._notices import note, warn
from .._age_sums import sum_ages
from ._ages import Groups, fill_empty_ages
from ._forward import MOVES, PARAMETERS, Method, Model
from ._inverse import Link
from ._markov import embeddable
from ._tables import Flows, as_flows, at_origin, kind_attrs, kind_name, parse_kind

_STOCHASTIC = CubeSchema(
    (is_labelled,),
    (*in_range(), flagged(lambda matrix: abs(matrix.sum("destination") - 1) > 1e-9, "does not sum to 1")),
)

_LARGE_RESIDUAL = 0.02


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A method fitted to a pair of tables of the same people. It serves in both directions.

    Attributes:
        method: As in :func:`convert`.
        parameter: The fitted one, if the method has one.
        low_intensity: For ``"movers"``, the other group's migration as a share of the mean.
        kinds: The pair's kinds, the shorter interval first.
        factor: Multiplies the migrants of the longer interval: overall for a method without a parameter, and by
            age or stream if that was asked for.
        wape: Σ|fitted − observed| / Σ observed, over the longer table's migrants.
        largest_error: The largest miss of one of its probabilities, pooled over all other dimensions.
    """

    method: Method
    parameter: float | None
    low_intensity: float
    kinds: tuple[str, str]
    factor: xr.DataArray = field(repr=False)
    wape: float
    largest_error: float


def convert(
    table: xr.DataArray,
    to: str,
    *,
    population: xr.DataArray | None = None,
    method: Method | None = None,
    parameter: float | None = None,
    calibration: Calibration | None = None,
) -> xr.Dataset:
    """A flow table as a register, or a census of another interval, would have counted the same people.

    Cohorts are followed through the ages of the table. Every other dimension, ``year`` included, is converted
    label by label, as if its migration held for the whole interval.

    Args:
        table: Counts by ``origin`` and ``destination``, whose ``concept`` and ``interval`` attributes say what
            it is. A census has its stayers on the diagonal.
        to: ``"movement"``, or ``"transition:5"`` with any whole number of years.
        population: At risk, by ``region``. A register needs it. For a census, it replaces the row totals as
            the people whom the result counts.
        method: ``"return"`` (the default), ``"markov"``, ``"linear"``, ``"ratio"`` or ``"movers"``.
        parameter: The yearly chance of return (0.23), the share of high-intensity movers (0.1), or the longer
            interval's migrants over the shorter one's.
        calibration: From :func:`calibrate`, in place of ``method`` and ``parameter``.

    Returns:
        ``probability``, whose rows sum to 1, and ``count``, stayers included. For moves these are annual, and
        the diagonal is what the moves leave of the population. ``residual`` is the table's own probabilities
        less those that the result implies, which is not zero where no exact inverse exists.

    Examples:
        >>> labels = {"origin": ["A", "B"], "destination": ["A", "B"]}
        >>> census = xr.DataArray([[90, 10], [10, 90]], labels, attrs={"concept": "transition", "interval": 1})
        >>> convert(census, "transition:2", method="markov")["count"].round(6).values.tolist()
        [[82.0, 18.0], [18.0, 82.0]]
    """
    flows, interval = as_flows(table, population, "table"), parse_kind(to)
    model, factor = _settings(flows, interval, method, parameter, calibration)
    model = replace(model, linked=(min(flows.interval, interval), max(flows.interval, interval)))
    if model.method == "markov" and flows.interval > min(interval, 1):
        report_embeddability(flows, "The table")
    if interval < flows.interval:
        flows = replace(flows, leaving=flows.leaving / factor)
    leaving, residual = convert_flows(flows, interval, model)
    _report_residual(flows, residual, interval)
    if interval > flows.interval:
        leaving = leaving * factor

    total = leaving.sum("destination")
    if (over := total > 1 + 1e-9).any():
        done = "the probabilities, but not the counts," if interval == MOVES else "their migrants"
        warn(f"More than everybody would leave at {name_cells(over)}, so {done} were scaled down to all.")
    people = flows.people if population is None else at_origin(population, flows.people)
    if (
        unseen := (flows.people.sum(set(flows.people.dims) & {"age"}) == 0)
        & (people.sum(set(people.dims) & {"age"}) > 0)
    ).any():
        warn(f"The table counts nobody at {name_cells(unseen)}, so all of that population is taken to stay.")
    staying = (1 - total).clip(min=0.0) * (leaving["origin"] == leaving["destination"])
    probability = _STOCHASTIC.verify(leaving / total.clip(min=1.0) + staying, "the converted matrix")
    count = people * (leaving + staying if interval == MOVES else probability)
    cubes = {"count": count, "probability": probability, "residual": residual}
    return xr.Dataset(
        {name: declare(cube, **kind_attrs(interval)) for name, cube in cubes.items()}, attrs=kind_attrs(interval)
    )


def make_model(method: Method | None, parameter: float | None, low_intensity: float = 0.0) -> Model:
    method = method or "return"
    if method not in get_args(Method):
        raise InputError(f"method must be one of {quoted(get_args(Method))}, not {method!r}.")
    if parameter is not None:
        if method not in PARAMETERS:
            raise InputError(f'The method "{method}" has no parameter.\nLeave it out.')
        if not PARAMETERS[method].least <= parameter <= PARAMETERS[method].most:
            least, most, _ = PARAMETERS[method]
            raise InputError(
                f'The parameter of the method "{method}" must lie between {least:g} and {most:g}, not {parameter}.'
            )
    return Model(method, parameter, low_intensity)


def _settings(
    flows: Flows, interval: int, method: Method | None, parameter: float | None, calibration: Calibration | None
) -> tuple[Model, xr.DataArray]:
    if calibration is None:
        return make_model(method, parameter), xr.DataArray(1.0)
    if method not in (None, calibration.method) or parameter is not None:
        raise InputError("A calibration brings its own method and parameter.\nGive it or them, not both.")
    factor, kinds = calibration.factor, tuple(map(kind_name, sorted((flows.interval, interval))))
    if kinds != calibration.kinds and calibration.method not in ("return", "movers"):
        raise InputError(
            f"This calibration links {' and '.join(calibration.kinds)}, and says nothing of {' and '.join(kinds)}.\n"
            'Only one of the method "return" or "movers" serves other intervals.'
        )
    other_regions = "origin" in factor.dims and set(factor["origin"].values) != set(flows.leaving["origin"].values)
    if factor.dims and (kinds != calibration.kinds or other_regions):
        note("The calibration is of other intervals or regions, so only its overall level was used.")
        factor = xr.DataArray(1.0) if calibration.parameter is not None else factor.median()
    if "age" in factor.dims:
        if "age" not in flows.leaving.dims:
            raise InputError("The calibration varies by age, but the table has no ages.\nCalibrate it over all ages.")
        nearest = np.maximum(np.searchsorted(factor["age"].values, flows.leaving["age"].values, side="right") - 1, 0)
        factor = factor.drop_vars("age").isel(age=nearest)
    factor = match_labels(factor, {end: flows.leaving[end].values for end in PAIR}, "the calibration")
    return make_model(calibration.method, calibration.parameter, calibration.low_intensity), factor


def convert_flows(
    flows: Flows, interval: int, model: Model, *, onto: xr.DataArray | None = None, shape: Vector | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The share that leaves in ``interval``, on the ages of ``onto`` or the table's own, and the residual."""
    source, follows = flows.interval, flows.leaving.sizes.get("age", 0) > 1
    base_interval = min(source, interval, 1)
    down, up = Link(model, base_interval, source), Link(model, base_interval, interval)
    own = Groups.of(flows.leaving) if follows else None
    wanted = Groups.of(onto) if follows and onto is not None else own

    def kernel(leaving: Array, people: Array) -> tuple[Array, Array]:
        if own is None or wanted is None:
            base = leaving[None] if source == base_interval else down.invert_steady(leaving[None])
            implied = base if source == base_interval else down.forward(base, None)
            return (base if interval == base_interval else up.forward(base, None))[0], leaving - implied[0]
        if source == base_interval:
            base, implied = own.spread(fill_empty_ages(leaving, people)), leaving
            if source != MOVES and not (own.starts[0] == 0 and people[0].any()):
                base[0] /= 2  # Those born in the year, whom the census did not ask, had half of it.
        else:
            base = down.invert(leaving, people, own, shape)
            implied = down.forward(base, own)
        ages = np.minimum(wanted.ages, own.oldest)
        converted = wanted.mean(base[ages]) if interval == base_interval else up.forward(base, wanted)
        return converted, (leaving - implied) * (people[:, :, None] > 0)

    if source == interval and onto is None:
        return flows.leaving, xr.zeros_like(flows.leaving)
    if not follows:
        found = map_blocks(kernel, flows.leaving, flows.people, outputs={"leaving": PAIR, "residual": PAIR})
        return found["leaving"].clip(min=0.0), found["residual"]
    labels = (flows.leaving if onto is None else onto)["age"]
    outputs = {"leaving": ("converted_age", *PAIR), "residual": ("age", *PAIR)}
    found = map_blocks(kernel, flows.leaving.compute(), flows.people.compute(), outputs=outputs, core=("age", *PLACES))
    return found["leaving"].rename(converted_age="age").assign_coords(labels.coords).clip(min=0.0), found["residual"]


def report_embeddability(flows: Flows, name: str) -> None:
    test = embeddable(flows)
    if not test["embeddable"].all():
        place = f" at {name_cells(~test['embeddable'])}" if test["embeddable"].dims else ""
        lowest = float(test["most_negative"].min())
        cause = f"its logarithm has annual rates down to {lowest:.2g}" if lowest < 0 else "it has no real logarithm"
        warn(
            f"{name} is not embeddable{place}: no constant rates give it, and {cause}. It was repaired by holding "
            "every "
            "rate at 0 or more, and fitting the rest."
        )


def residual_share(flows: Flows, residual: xr.DataArray) -> float:
    """Of the migrants, over cells of five years of age, because single ages differ from a smooth curve by chance."""
    missed = residual * flows.people
    if "age" in missed.dims:
        missed = sum_ages(missed, np.arange(0, int(missed["age"].max()) + 1, 5))
    return float(ratio(abs(missed).sum(), flows.counts.sum()))


def _report_residual(flows: Flows, residual: xr.DataArray, interval: int) -> None:
    if abs(residual).max() > 1e-8:
        share = residual_share(flows, residual)
        (warn if share > _LARGE_RESIDUAL else note)(
            f"The table has no exact inverse as {kind_name(interval)}. Converted back, the result misses it by a "
            f"residual of {share:.2%} of its migrants, and by at most {float(abs(residual).max()):.2g} in a "
            "probability."
        )
