"""Survivors and rates as curves that run through several age intervals.

Stacks here hold the closed intervals, and ``ages`` their bounds, so it is one longer.
"""

import warnings

import numpy as np
from scipy.linalg import logm

from ..schemas._dimensions import Array, Mask, Matrix, Vector, divide
from ._intervals import Estimator, exponential_and_mean, linear_years, rate_matrix, split_rates

_ROUNDS = 200
_ROUNDING = 1e-12


def _is_improper(*matrices: Array) -> Mask:
    """The rows that hold a negative or an unknown value."""
    flags: Mask = ~np.all([(matrix >= -_ROUNDING).all(axis=-1) for matrix in matrices], axis=0)
    return flags


def _cubic_terms(probability: Array, ages: Vector, index: int) -> tuple[Matrix, Matrix]:
    """A and B in Λ = A + P·B, the integral of the polynomial through the survivors at four exact ages.

    With equal widths that is 13h/24·(l(x) + l(x+h)) − h/24·(l(x−h) + l(x+2h)) (Keyfitz 1980, equation 9).
    An age beyond the table is left out, and so is birth, because infant deaths lie on no smooth curve.
    """
    used = [index > 0 and ages[index - 1] > 0, True, True, index + 1 < len(probability)]
    width, powers = ages[index + 1] - ages[index], np.arange(sum(used))
    nodes = (ages[np.arange(index - 1, index + 3)[used]] - ages[index]) / width
    weights = np.zeros(4)
    weights[used] = width * np.linalg.solve(nodes ** powers[:, None], 1 / (powers + 1))
    identity = np.eye(probability.shape[-1])
    before = _inverse(probability[index - 1]) if used[0] else identity
    after = probability[index + 1] if used[3] else identity
    return weights[0] * before + weights[1] * identity, weights[2] * identity + weights[3] * after


def _inverse(matrix: Matrix) -> Matrix:
    return np.asarray(np.linalg.inv(matrix) if np.linalg.cond(matrix) < 1e10 else matrix * np.nan, float)


def _repaired(years: Matrix, simpler: Matrix, replaced: Mask, width: float) -> Matrix:
    """The ``replaced`` rows from a simpler method, at their own total if that is possible.

    Keeping the total keeps the length of life from depending on moves between states of equal mortality.
    """
    total = years.sum(axis=1, keepdims=True)
    scale = np.where((total > 0) & (total <= width + _ROUNDING), total / simpler.sum(axis=1, keepdims=True), 1.0)
    return np.where(replaced[:, None], scale * simpler, years)


def cubic_years(probability: Array, ages: Vector) -> tuple[Array, Mask]:
    """Λ under a cubic, and the rows in which that is impossible and Λ is linear. From birth it always is."""
    years, replaced = linear_years(probability, np.diff(ages)), np.zeros(probability.shape[:-1], dtype=bool)
    for index in map(int, np.flatnonzero(ages[:-1] > 0)):
        fixed, factor = _cubic_terms(probability, ages, index)
        cubic = fixed + probability[index] @ factor
        replaced[index] = _is_improper(cubic, ages[index + 1] - ages[index] - cubic.sum(axis=1, keepdims=True))
        years[index] = _repaired(cubic, years[index], replaced[index], ages[index + 1] - ages[index])
    return years, replaced


def exponential_years(probability: Array, ages: Vector) -> tuple[Array, Mask]:
    """Λ under the constant rates that give P, and the rows in which none do and Λ is linear."""
    years, replaced = linear_years(probability, np.diff(ages)), np.ones(probability.shape[:-1], dtype=bool)
    for index, matrix in enumerate(probability):
        roots = np.linalg.eigvals(matrix)
        if ((abs(roots.imag) < 1e-9) & (roots.real < 1e-12)).any():
            continue
        with warnings.catch_warnings(action="ignore"):
            lived = (ages[index + 1] - ages[index]) * exponential_and_mean(np.real(logm(matrix)))[1]
        replaced[index] = _is_improper(lived)
        years[index] = _repaired(lived, years[index], replaced[index], ages[index + 1] - ages[index])
    return years, replaced


def iterate_cubic(rates: Array, start: tuple[Array, Array], ages: Vector) -> tuple[Array, Array, Mask]:
    """P and a cubic Λ for which the table's rates are the observed ones: P = I − ΛM (Schoen and Land 1978).

    The interval from birth keeps its ``start``. A row that would be improper follows it, and is flagged.
    """
    probability, years = start[0].copy(), start[1].copy()
    identity, (replaced, extreme) = np.eye(rates.shape[-1]), np.zeros((2, *rates.shape[:-1]), dtype=bool)
    for _ in range(_ROUNDS):
        previous = probability.copy()
        for index in map(int, np.flatnonzero(ages[:-1] > 0)):
            (fixed, factor), width = _cubic_terms(probability, ages, index), ages[index + 1] - ages[index]
            moved = (identity - fixed @ rates[index]) @ _inverse(identity + factor @ rates[index])
            lived = fixed + moved @ factor
            replaced[index] |= _is_improper(moved, lived, width - lived.sum(axis=1, keepdims=True))
            lived = _repaired(lived, start[1][index], replaced[index], width)
            moved = identity - lived @ rates[index]
            extreme[index] |= _is_improper(moved)
            probability[index] = np.where(extreme[index, :, None], start[0][index], moved)
            years[index] = np.where(extreme[index, :, None], start[1][index], lived)
        if abs(probability - previous).max(initial=0.0) < 1e-13:
            return probability, years, replaced | extreme
    return *start, np.ones_like(replaced)


def in_substeps(rates: Array, ages: Vector, cohort: Vector, estimator: Estimator, substeps: int) -> tuple[Array, Array]:
    """P and Λ where rates vary within each interval (after Oechsli 1975).

    A monotone spline through the cumulated rates gives each sub-step its own. They are then scaled until
    ``cohort``, as it passes through the interval, has the observed rates.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    deaths, moves = split_rates(rates)
    observed, widths = np.concatenate([moves, deaths[..., None]], axis=-1), np.diff(ages)
    cumulated = np.cumsum(np.concatenate([0 * observed[:1], widths[:, None, None] * observed]), axis=0)
    curve = PchipInterpolator(ages, cumulated)
    probability, years = np.empty_like(rates), np.empty_like(rates)
    for index, width in enumerate(widths):
        edges = np.linspace(ages[index], ages[index + 1], substeps + 1)
        shape = np.maximum(np.diff(curve(edges), axis=0), 0.0) * substeps / width + 1e-9 * observed[index]
        # A trace in every state lets one that the cohort has not reached keep its rates too.
        cohort = divide(cohort, cohort.sum()) + 1e-9
        for _ in range(_ROUNDS):
            steps, lived = estimator(rate_matrix(shape[..., -1], shape[..., :-1]), width / substeps)
            reached = np.eye(len(cohort))
            for step in range(substeps):
                lived[step], reached = reached @ lived[step], reached @ steps[step]
            exposure = np.maximum(cohort @ lived, 1e-300)[..., None]
            scale = divide(observed[index] * exposure.sum(axis=0), (exposure * shape).sum(axis=0), 1.0)
            if abs(scale - 1).max() < 1e-10:
                break
            shape = shape * scale.clip(0.1, 10.0)
        probability[index], years[index], cohort = reached, lived.sum(axis=0), np.maximum(cohort @ reached, 0.0)
    return probability, years
