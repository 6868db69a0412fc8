"""The least change, in cross-entropy, that makes one cohort's components balance.

The dual problem has one multiplier λ for each region's balance. Transition accounts also forbid negative
stayers, which takes a second multiplier μ ≥ 0 in each region whose leavers would outnumber its start stock.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import lambertw

from ..schemas import Uncertainty
from ..schemas._dimensions import Array, Matrix, Vector
from ..schemas._streams import StreamMatrix

SLACK = 1e-4
"""The uncertainty of unexplained change, as a share of the stock."""

_STEPS = 300
_LARGEST_EXPONENT = 500.0


class Components(NamedTuple):
    """One cohort in one period. The newborn cohort's ``start`` is its births."""

    start: Vector
    deaths: Vector
    migration: Matrix
    immigration: Vector
    emigration: Vector
    end: Vector

    def growth(self) -> Vector:
        net_migration = self.migration.sum(axis=0) - self.migration.sum(axis=1)
        growth: Vector = net_migration + self.immigration - self.emigration - self.deaths
        return growth

    def non_leavers(self) -> Vector:
        """In transition accounts, those who survive or die in the region where they started."""
        remainder: Vector = self.start - self.migration.sum(axis=1) - self.emigration
        return remainder


class _Point(NamedTuple):
    components: Components
    objective: float
    gradient: Vector


@dataclass(frozen=True)
class _Dual:
    observed: Components
    start_uncertainty: float
    uncertainty: Uncertainty
    transitions: bool

    @cached_property
    def slack(self) -> Vector:
        return SLACK * np.maximum((self.observed.start + self.observed.end) / 2, 1.0)

    @cached_property
    def ceiling(self) -> Vector:
        """The λ at which unexplained change is the whole end stock. Beyond it, survivors would be negative."""
        if not self.transitions:
            return np.full_like(self.slack, np.inf)
        u, reach = self.uncertainty.population, self.observed.end / self.slack
        return np.real(lambertw(u * reach, np.zeros(len(reach), int))) / u if u else reach

    def at(self, multipliers: Vector) -> _Point:
        balance, leavers = np.split(multipliers, 2)
        row, capped = balance + leavers, np.minimum(balance, self.ceiling)
        u = self.uncertainty
        tilts = (
            (self.start_uncertainty, row),
            (u.deaths, -balance),
            (u.immigration, balance),
            (u.emigration, -row),
            (u.population, -capped),
        )
        counts = (*self.observed[:2], *self.observed[3:])
        tilted = [_tilt(count, *tilt) for count, tilt in zip(counts, tilts, strict=True)]
        tilted.insert(2, _tilt_flows(self.observed.migration, u.migration, -row, balance))
        components = Components(*(count for count, _ in tilted))
        objective = sum(term for _, term in tilted) + 0.5 * float(self.slack @ capped**2)
        gap = components.start + components.growth() + self.slack * capped - components.end
        return _Point(components, objective, np.concatenate([gap, components.non_leavers()]))

    def newton_step(self, multipliers: Vector, point: _Point, free: Array) -> Vector:
        size, u, x = len(self.slack), self.uncertainty, point.components
        links = u.migration * x.migration
        rows = self.start_uncertainty * x.start + links.sum(axis=1) + u.emigration * x.emigration
        rows += 1e-12 * self.slack
        stocks = np.where(multipliers[:size] <= self.ceiling, u.population * x.end + self.slack, 0.0)
        columns = links.sum(axis=0) + u.immigration * x.immigration + u.deaths * x.deaths + stocks
        if isinstance(links, StreamMatrix):
            return _sparse_step(links, rows, columns, point.gradient, free)
        hessian = -(links + links.T)
        hessian[np.diag_indices(size)] += rows + columns
        if (bound := np.flatnonzero(free[size:])).size:
            cross = (np.diag(rows) - links)[bound]
            hessian = np.block([[hessian, cross.T], [cross, np.diag(rows[bound])]])
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-13
        step = np.zeros(2 * size)
        step[free > 0] = _solve_symmetric(hessian, -point.gradient[free > 0])
        return step


def _solve_symmetric(hessian: Matrix, right: Vector) -> Vector:
    """Cholesky's method is half the work, and NumPy lets other threads run during it, which it does not in a solve."""
    try:
        return np.asarray(cho_solve((np.linalg.cholesky(hessian).T, False), right, check_finite=False))
    except np.linalg.LinAlgError:  # rounding can take a Hessian that is all but singular just past that
        return np.asarray(np.linalg.solve(hessian, right), float)


def _sparse_step(links: StreamMatrix, rows: Vector, columns: Vector, gradient: Vector, free: Array) -> Vector:
    """The same Newton step by conjugate gradients, which only multiply by the flows."""
    used = free > 0
    scale = np.concatenate([rows + columns, rows])[used] ** -0.5

    def unscaled(vector: Vector) -> Vector:
        step = np.zeros(len(free))
        step[used] = vector * scale
        return step

    def hessian(vector: Vector) -> Vector:
        balance, leavers = unscaled(vector).reshape(2, -1)
        row = balance + leavers
        of_rows = rows * row - links @ balance
        product: Vector = np.concatenate([of_rows + columns * balance - row @ links, of_rows])[used] * scale
        return product + 1e-13 * vector

    system = LinearOperator((len(scale),) * 2, hessian, dtype=float)
    return unscaled(cg(system, -gradient[used] * scale, rtol=1e-5, maxiter=2000)[0])


def _tilt(count: Array, uncertainty: float, exponent: Array) -> tuple[Array, float]:
    """A component under its multipliers, and its term in the dual objective."""
    if uncertainty == 0:
        return count, float(np.vdot(count, exponent))
    power = np.minimum(uncertainty * exponent, _LARGEST_EXPONENT)
    return count * np.exp(power), float(np.vdot(count, np.expm1(power))) / uncertainty


def _tilt_flows(flows: Matrix, uncertainty: float, of_origin: Vector, of_destination: Vector) -> tuple[Array, float]:
    """:func:`_tilt` for an exponent that is a sum. While both terms are small, two vectors of exponentials do."""
    leaving, arriving = uncertainty * of_origin, uncertainty * of_destination
    if not uncertainty or max(abs(leaving).max(), abs(arriving).max()) > 3:
        return _tilt(flows, uncertainty, np.zeros_like(flows) + of_destination + of_origin[:, None])
    change = np.exp(leaving) @ (flows @ np.expm1(arriving)) + (np.expm1(leaving) @ flows).sum()
    return flows * np.exp(arriving) * np.exp(leaving)[:, None], float(change) / uncertainty


def balance_cohort(
    observed: Components, start_uncertainty: float, uncertainty: Uncertainty, *, transitions: bool
) -> tuple[Components, Vector]:
    """The reconciled components by damped, projected Newton, and each region's unmet condition in people.

    The second is zero unless components that are fixed leave no solution.
    """
    dual = _Dual(observed, start_uncertainty, uncertainty, transitions)
    size = len(observed.start)
    scale = 1 + observed.start + observed.end + observed.deaths + observed.immigration + observed.emigration
    scale = np.tile(scale + observed.migration.sum(axis=0) + observed.migration.sum(axis=1), 2)
    floor = np.concatenate([np.full(size, -np.inf), np.zeros(size)])

    def free(multipliers: Vector, point: _Point) -> Array:
        binding = (multipliers[size:] > 0) | (point.gradient[size:] < 0)
        return np.concatenate([np.ones(size), binding & transitions])

    def error(multipliers: Vector, point: _Point) -> float:
        return float(np.max(abs(point.gradient) * free(multipliers, point) / scale))

    multipliers = np.zeros(2 * size)
    point = dual.at(multipliers)
    for _ in range(_STEPS):
        if (missed := error(multipliers, point)) < 1e-15:
            break
        step = dual.newton_step(multipliers, point, free(multipliers, point))
        for damping in 0.5 ** np.arange(100 if missed > 1e-13 else 1):
            trial = np.maximum(multipliers + damping * step, floor)
            tried = dual.at(trial)
            # Near the solution the objective's change is lost in rounding, so the residual decides.
            noise = 1e-14 * float(scale @ abs(multipliers))
            fall = point.objective - tried.objective
            if fall > noise or (fall >= -noise and error(trial, tried) < missed):
                multipliers, point = trial, tried
                break
        else:
            break
    unmet = abs(point.gradient) * free(multipliers, point)
    unmet = np.where(unmet > 1e-9 * scale, unmet, 0.0)
    return point.components, np.maximum(unmet[:size], unmet[size:])
