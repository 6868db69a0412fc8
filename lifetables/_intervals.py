"""One age interval of a life table: its probabilities P, and the years Λ lived in it by starting state."""

import numpy as np
from scipy.linalg import expm, solve
from scipy.special import exprel, hyp1f1

from ..schemas._ages import INFANT_AGE
from ..schemas._dimensions import Matrix, Vector, divide


def rate_matrix(death_rate: Vector, migration_rate: Matrix) -> Matrix:
    """M: minus the migration rates off the diagonal, death plus out-migration rates on it."""
    matrix: Matrix = np.diag(death_rate + migration_rate.sum(axis=1)) - migration_rate
    return matrix


def linear_interval(rates: Matrix, width: float) -> tuple[Matrix, Matrix]:
    """P = (I + hM/2)⁻¹(I − hM/2) and Λ = h(I + P)/2: "option 3" of Willekens and Rogers (1978)."""
    identity = np.eye(len(rates))
    probability = solve(identity + width * rates / 2, identity - width * rates / 2)
    return probability, width * (identity + probability) / 2


def exponential_interval(rates: Matrix, width: float) -> tuple[Matrix, Matrix]:
    """P = exp(−hM) and its integral, from one exponential that needs no inverse of M (Van Loan 1978)."""
    size = len(rates)
    system = np.zeros((2 * size, 2 * size))
    system[:size, :size], system[:size, size:] = -width * rates, np.eye(size)
    flow = np.maximum(expm(system)[:size], 0.0)
    return flow[:, :size], width * flow[:, size:]


def open_interval(rates: Matrix) -> tuple[Matrix, Matrix]:
    return np.zeros_like(rates), np.maximum(np.linalg.inv(rates), 0.0)


def transition_interval(death_rate: Vector, conditional: Matrix, width: float) -> tuple[Matrix, Matrix]:
    """P and Λ from where survivors live at the end of the interval, and the death rates.

    Migrants leave at an even pace, and face the mean of the death rates of their origin and destination.
    """
    hazard = width * (death_rate[:, None] + death_rate) / 2
    late = hyp1f1(2, 3, -hazard) / 2  # the integral of s·exp(−hazard·s) from 0 to 1
    early = exprel(-np.diag(hazard)) - np.diag(late)
    return conditional * np.exp(-hazard), width * (conditional * late + np.diag(early))


def early_deaths(death_rate: Vector, width: float, infant_share: float) -> tuple[Vector, Vector]:
    """A rate and a factor on Λ with which a constant hazard mimics deaths that come soon after birth.

    Those who die live a years, so q = hm / (1 + (h − a)m) (Chiang 1968), and the table's own death rate
    stays the observed one.
    """
    infants = infant_share if width > 1 else 1.0
    mean_age = infants * INFANT_AGE + (1 - infants) * (1 + 0.4 * (width - 1))
    hazard = width * death_rate
    at_constant_rate = width * divide(hyp1f1(2, 3, -hazard) / 2, exprel(-hazard))
    dying = hazard / (1 + (width - mean_age) * death_rate)
    # At extreme rates a constant hazard already kills sooner than that, and is kept.
    sooner = mean_age < at_constant_rate
    equivalent = np.where(sooner, -np.log1p(-np.where(sooner, dying, 0.0)), hazard)
    return equivalent / width, divide(equivalent, hazard, 1.0)
