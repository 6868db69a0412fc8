"""Age intervals of a life table: their probabilities P, and the years Λ lived in them by starting state.

Every kernel takes one interval's matrices, or a stack of them with a width for each.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel

from ..accounts._minor_flows import share_dying
from ..schemas._ages import INFANT_AGE
from ..schemas._dimensions import Array, Matrix, Vector, divide
from ..schemas._streams import identity_like

Width: TypeAlias = float | Vector
Estimator: TypeAlias = Callable[[Matrix, Width], tuple[Matrix, Matrix]]


def diagonal(values: Vector) -> Matrix:
    matrix: Matrix = values[..., None] * np.eye(values.shape[-1])
    return matrix


def per_matrix(width: Width) -> Array:
    return np.asarray(width, float)[..., None, None]


def rate_matrix(death_rate: Vector, migration_rate: Matrix) -> Matrix:
    """M: minus the migration rates off the diagonal, death plus out-migration rates on it."""
    return diagonal(death_rate + migration_rate.sum(axis=-1)) - migration_rate


def split_rates(rates: Matrix) -> tuple[Vector, Matrix]:
    """The death and migration rates in M."""
    return rates.sum(axis=-1), -rates * (1 - np.eye(rates.shape[-1]))


def linear_years(probability: Matrix, width: Width) -> Matrix:
    return per_matrix(width) * (np.eye(probability.shape[-1]) + probability) / 2


def linear_interval(rates: Matrix, width: Width) -> tuple[Matrix, Matrix]:
    """P = (I + hM/2)⁻¹(I − hM/2) and Λ = h(I + P)/2: "option 3" of Willekens and Rogers (1978)."""
    identity, half = np.eye(rates.shape[-1]), per_matrix(width) * rates / 2
    probability = np.asarray(np.linalg.solve(identity + half, identity - half), float)
    return probability, linear_years(probability, width)


def one_move_interval(rates: Matrix, width: Width) -> tuple[Matrix, Matrix]:
    """Option 1 of Rogers (1975): nobody moves twice, or moves and then dies."""
    hazards = per_matrix(width) * rates
    probability = np.eye(rates.shape[-1]) - hazards / (1 + np.diagonal(hazards, 0, -2, -1)[..., None] / 2)
    return probability, linear_years(probability, width)


def move_then_die_interval(rates: Matrix, width: Width) -> tuple[Matrix, Matrix]:
    """Approach A of Ledent (1982): option 1, with movers facing the death rate of their destination."""
    dying = share_dying((per_matrix(width) * rates).sum(axis=-1))[..., None, :]
    probability = one_move_interval(rates, width)[0] * (1 - dying * (1 - np.eye(rates.shape[-1])))
    return probability, linear_years(probability, width)


def exponential_interval(rates: Matrix, width: Width) -> tuple[Matrix, Matrix]:
    """P = exp(−hM) and its integral."""
    probability, mean = exponential_and_mean(-per_matrix(width) * rates)
    return np.maximum(probability, 0.0), per_matrix(width) * np.maximum(mean, 0.0)


def exponential_and_mean(generator: Matrix) -> tuple[Matrix, Matrix]:
    """exp(A) and the mean of exp(tA) from 0 to 1, from one exponential that needs no inverse (Van Loan 1978)."""
    size = generator.shape[-1]
    if size == 1:
        return np.exp(generator), exprel(generator)
    whole, mean, system = np.empty_like(generator), np.empty_like(generator), np.eye(2 * size, k=size)
    for index in np.ndindex(generator.shape[:-2]):
        system[:size, :size] = generator[index]
        whole[index], mean[index] = np.split(expm(system)[:size], 2, axis=1)
    return whole, mean


def open_years(rates: Matrix) -> Matrix:
    years: Matrix = np.maximum(np.linalg.inv(rates), 0.0)
    return years


def transition_interval(death_rate: Vector, conditional: Matrix, width: Width) -> tuple[Matrix, Matrix]:
    """P and Λ from where survivors live at the end of the interval, and the death rates.

    Migrants leave at an even pace, and face the mean of the death rates of their origin and destination.
    """
    width = width if np.ndim(width) == 0 else per_matrix(width)
    hazard = width * (np.zeros_like(conditional) + death_rate[..., :, None] + death_rate[..., None, :]) / 2
    own = width * death_rate[..., None, :]
    late, early = _late(hazard), exprel(-own) - _late(own)
    return conditional * np.exp(-hazard), width * (conditional * late + identity_like(conditional) * early)


def _late(hazard: Array) -> Array:
    """The integral of s·exp(−hazard·s) from 0 to 1. Its closed form cancels where the hazard is small."""
    large = np.maximum(hazard, 1e-3)
    series = 1 / 2 - hazard * (1 / 3 - hazard * (1 / 8 - hazard / 30))
    return np.where(hazard < 1e-3, series, (-np.expm1(-large) - large * np.exp(-large)) / large**2)


def early_deaths(death_rate: Array, ages: Vector, infant_share: float | None) -> tuple[Array, Array]:
    """Rates by age and factors on Λ, with which a constant hazard mimics deaths that come soon after birth.

    Those who die live a years, so q = hm / (1 + (h − a)m) (Chiang 1968), and the table's own death rate
    stays the observed one. Only a first interval from age 0, of five years at most, changes.
    """
    rates, factors = death_rate.copy(), np.ones_like(death_rate)
    if infant_share is not None and ages[0] == 0 and len(ages) > 1 and ages[1] <= 5:
        width = ages[1]
        infants = infant_share if width > 1 else 1.0
        mean_age = infants * INFANT_AGE + (1 - infants) * (1 + 0.4 * (width - 1))
        hazard = width * death_rate[0]
        at_constant_rate = width * divide(_late(hazard), exprel(-hazard))
        dying = hazard / (1 + (width - mean_age) * death_rate[0])
        # At extreme rates a constant hazard already kills sooner than that, and is kept.
        sooner = mean_age < at_constant_rate
        equivalent = np.where(sooner, -np.log1p(-np.where(sooner, dying, 0.0)), hazard)
        rates[0], factors[0] = equivalent / width, divide(equivalent, hazard, 1.0)
    return rates, factors[..., None, :]
