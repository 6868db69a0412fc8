"""Fits a Rogers-Castro schedule to counts, by Poisson likelihood."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import kl_div

from ..schemas import InputError
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import Array, Vector, name_cells
from ..schemas._notices import note, warn
from ._schedules import RogersCastro, peak

_LEVEL = (1e-9, 20.0)
"""The bounds of a term's height, as a multiple of the crude rate."""

# Each term's parameters: their bounds, and the values to start from. The first is the term's height: a peak is
# fitted by its height and its age at the top, which are far less correlated than its a and μ.
_TERMS: dict[int, list[tuple[tuple[float, float], tuple[float, ...]]]] = {
    0: [(_LEVEL, (0.3,))],
    1: [(_LEVEL, (1.0,)), ((0.005, 1.0), (0.1,))],
    2: [(_LEVEL, (2.0,)), ((0.01, 1.0), (0.1,)), ((14.0, 42.0), (20.0, 24.0, 30.0)), ((0.03, 3.0), (0.25, 0.8))],
    3: [(_LEVEL, (0.2,)), ((0.05, 1.0), (0.3,)), ((50.0, 80.0), (58.0, 67.0)), ((0.05, 3.0), (0.3,))],
    4: [(_LEVEL, (0.2,)), ((0.005, 0.3), (0.08,))],
    5: [(_LEVEL, (1.0,)), ((0.2, 3.0), (1.0,)), ((15.0, 23.0), (18.0, 20.0)), ((0.3, 5.0), (2.0,))],
}
_MODELS = {7: (), 9: (4,), 11: (3,), 13: (3, 4)}
_OLD_AGE = 85.0
"""The age at which the old-age slope's height is taken."""


@dataclass(frozen=True, kw_only=True)
class ScheduleFit:
    """A fitted ``schedule``, the counts ``expected`` from it at each single age, and its Poisson ``deviance``."""

    schedule: RogersCastro
    expected: xr.DataArray = field(repr=False)
    deviance: float
    converged: bool


def fit_schedule(
    counts: xr.DataArray, exposure: xr.DataArray, *, parameters: Literal[7, 9, 11, 13] = 7, student_peak: bool = False
) -> ScheduleFit:
    """The Rogers-Castro schedule under which the counts are most likely, within bounds and from several starts.

    Args:
        counts: Moves or migrants by ``age`` alone, in single years or groups. Groups are fitted as sums. The last
            is open, unless the coordinate ``age_end`` closes it.
        exposure: The population at risk, on the same or finer ages. A wide group's is spread evenly over its
            years, and the last group is taken to be as wide as the one before it.
        parameters: 7 for childhood, working life and a constant. 9 adds an old-age slope, 11 a retirement
            peak, and 13 both.
        student_peak: Add a narrow peak between the ages of 15 and 23, with four more parameters.
    """
    if parameters not in _MODELS:
        raise InputError(f"parameters must be 7, 9, 11 or 13, not {parameters!r}.")
    counts = cube_schema("age", only=True).validate(counts, "counts").sortby("age")
    exposure = cube_schema("age", only=True).validate(exposure, "exposure").sortby("age")
    if (
        counts.size < parameters + 4 * student_peak
        or not counts.any()
        or not set(counts["age"].values) <= set(exposure["age"].values)
    ):
        raise InputError(
            f"A schedule of {parameters + 4 * student_peak} parameters needs as many age groups, some migrants, and "
            "exposure on the same or finer ages."
        )
    starts = exposure["age"].values
    widths = np.diff(starts, append=2 * starts[-1] - starts[-2])
    ages, people = np.arange(starts[0], starts[-1] + widths[-1]), np.repeat(exposure.values / widths, widths)
    end = float(counts["age_end"][-1]) if "age_end" in counts.coords else np.inf
    inside = (ages >= counts["age"].values[0]) & (ages < end)
    ages, people = ages[inside], people[inside]
    weights = (
        np.searchsorted(counts["age"].values, ages, side="right") - 1 == np.arange(counts.size)[:, None]
    ) * people
    if np.isinf(end) and counts["age"][-1] < starts[-1]:
        note(
            f"The last count was read as that of everybody aged {int(counts['age'][-1])} and over. Close it with "
            "age_end if not."
        )
    exposed = weights.any(axis=1)
    if (unexposed := (counts > 0) & ~exposed).any():
        raise InputError(f"counts: has migrants at {name_cells(unexposed)}, where exposure is zero.")

    crude = float(counts.sum() / people.sum())
    likelihood = _Likelihood(counts.values[exposed].astype(float), crude * weights[exposed], ages.astype(float))
    terms, best = [0, 1, 2], likelihood.best([0, 1, 2], _starts(0, 1, 2))
    for term in (*(5,) * student_peak, *_MODELS[parameters]):
        # The simpler fit with a trace of the new term is a start too, so more parameters never fit worse.
        additions = [*_starts(term), np.append(np.log(1e-8), _starts(term)[0][1:])]
        terms = [*terms, term]
        nested = [np.concatenate([best[1], addition]) for addition in additions]
        best = likelihood.best(terms, [*nested, *_starts(*terms)[:: 1 + len(_starts(*terms)) // 4]])

    deviance, point, converged = best
    if not converged:
        warn("The migration schedule's fit did not converge. Try fewer parameters.")
    schedule = _schedule(terms, np.exp(point), crude)
    return ScheduleFit(
        schedule=schedule,
        expected=(schedule.rates(ages) * people).rename("count"),
        deviance=deviance,
        converged=converged,
    )


def _starts(*terms: int) -> list[Vector]:
    return [np.log(start) for start in product(*(values for term in terms for _, values in _TERMS[term]))]


def _split(terms: list[int], values: Vector) -> list[tuple[int, Vector]]:
    return list(zip(terms, np.split(values, np.cumsum([len(_TERMS[term]) for term in terms])[:-1]), strict=True))


def _term(term: int, values: Vector, age: Vector) -> tuple[Vector, list[Vector]]:
    """A term at each age, and the derivatives of its logarithm by the logarithms of its shape's parameters."""
    height, *shape = values
    if term == 0:
        return np.full_like(age, height), []
    if term in (1, 4):
        exponent = shape[0] * (-age if term == 1 else age - _OLD_AGE)
        return height * np.exp(exponent), [exponent]
    descent, top, ascent = shape
    past = age - top
    rise = np.exp(np.minimum(-ascent * past, 200))
    exponent = -descent * past + descent / ascent * (1 - rise)
    return height * np.exp(exponent), [
        exponent,
        top * descent * (1 - rise),
        descent * (past * rise - (1 - rise) / ascent),
    ]


@dataclass(frozen=True)
class _Likelihood:
    counts: Vector
    weights: Array
    ages: Vector

    def residuals(self, point: Vector, terms: list[int]) -> tuple[Vector, Array]:
        """Deviance residuals, whose squares sum to the deviance, and their Jacobian."""
        parts = [_term(term, values, self.ages) for term, values in _split(terms, np.exp(point))]
        expected = self.weights @ np.sum([rate for rate, _ in parts], axis=0)
        slopes = self.weights @ np.array([rate * slope for rate, shape in parts for slope in (np.ones(1), *shape)]).T
        residual = np.sign(expected - self.counts) * np.sqrt(np.maximum(2 * kl_div(self.counts, expected), 0.0))
        near = abs(expected - self.counts) < 1e-4 * expected
        residual = np.where(near, (expected - self.counts) / np.sqrt(expected), residual)
        scale = np.where(near, expected**-0.5, (1 - self.counts / expected) / np.where(near, 1.0, residual))
        return residual, slopes * scale[:, None]

    def best(self, terms: list[int], starts: list[Vector]) -> tuple[float, Vector, bool]:
        from scipy.optimize import least_squares  # slow to import, and most studies do not need it

        low, high = np.log([bounds for term in terms for bounds, _ in _TERMS[term]]).T

        # The optimiser asks for the residuals and then for their Jacobian, which share their work.
        both = lru_cache(1)(lambda point: self.residuals(np.frombuffer(point), terms))

        def residuals(point: Vector) -> Vector:
            return both(point.tobytes())[0]

        def jacobian(point: Vector) -> Array:
            return both(point.tobytes())[1]

        def descend(start: Vector, steps: int, tolerance: float) -> tuple[float, Vector, bool]:
            fit = least_squares(
                residuals,
                np.clip(start, low, high),
                jacobian,
                bounds=(low, high),
                ftol=tolerance,
                max_nfev=steps,
            )
            return 2 * float(fit.cost), fit.x, bool(fit.success)

        return descend(min((descend(start, 40, 1e-3) for start in starts), key=lambda fit: fit[0])[1], 5000, 1e-9)


def _schedule(terms: list[int], values: Vector, crude: float) -> RogersCastro:
    named: dict[str, float] = {}
    for term, (height, *shape) in _split(terms, values):
        level = height * crude
        if term == 0:
            named["c"] = level
        elif term == 1:
            named |= {"a1": level, "alpha1": shape[0]}
        elif term == 4:
            named |= {"a4": level * np.exp(-shape[0] * _OLD_AGE), "lambda4": shape[0]}
        else:
            descent, top, ascent = shape
            position = top + np.log(descent / ascent) / ascent
            level /= peak(np.array([top]), descent, position, ascent)[0]
            named |= {f"a{term}": level, f"alpha{term}": descent, f"mu{term}": position, f"lambda{term}": ascent}
    return RogersCastro(**{name: float(value) for name, value in named.items()})
