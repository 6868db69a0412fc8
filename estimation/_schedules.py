"""Model migration schedules (Rogers and Castro 1981), and their derived measures."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._dimensions import Vector

_FINE = np.linspace(0, 100, 10_001)


def peak(age: Vector, descent: float, position: float, ascent: float) -> Vector:
    """The double exponential that rises at the rate ``ascent`` and falls at the rate ``descent``."""
    shape: Vector = np.exp(-descent * (age - position) - np.exp(np.minimum(-ascent * (age - position), 500)))
    return shape


@dataclass(frozen=True, kw_only=True)
class RogersCastro:
    """m(x) = a₁e^(−α₁x) + a₂·exp(−α₂(x − μ₂) − e^(−λ₂(x − μ₂))) + c, and up to three more terms.

    The seven parameters of childhood, working life and the constant default to Rogers and Castro's fundamental
    schedule. A retirement peak (``a3``, ``alpha3``, ``mu3``, ``lambda3``) and a student peak (``a5`` …) have
    the form of the second term, and an old-age slope is a₄e^(λ₄x). A term whose level is 0 is absent.
    """

    a1: float = 0.02
    alpha1: float = 0.1
    a2: float = 0.06
    alpha2: float = 0.1
    mu2: float = 20.0
    lambda2: float = 0.4
    c: float = 0.003
    a3: float = 0.0
    alpha3: float = 0.0
    mu3: float = 0.0
    lambda3: float = 0.0
    a4: float = 0.0
    lambda4: float = 0.0
    a5: float = 0.0
    alpha5: float = 0.0
    mu5: float = 0.0
    lambda5: float = 0.0

    def __post_init__(self) -> None:
        if not all(np.isfinite(value) and (value >= 0 or name.startswith("mu")) for name, value in vars(self).items()):
            raise InputError(f"A schedule's parameters must be finite, and its levels and rates 0 or more: {self}.")
        shapes = {
            3: (self.a3, self.lambda3, self.mu3),
            4: (self.a4, self.lambda4),
            5: (self.a5, self.lambda5, self.mu5),
        }
        for term, (level, *shape) in shapes.items():
            if level and not all(shape):
                raise InputError(f"a{term} is given, so the other parameters of its term are needed too.")

    def rates(self, ages: Iterable[float]) -> xr.DataArray:
        """m(x) at each of ``ages``. A fitted schedule takes x as the age in completed years.

        >>> RogersCastro().rates([0, 20]).round(4).values.tolist()
        [0.023, 0.0278]
        """
        age = np.asarray(ages if hasattr(ages, "__len__") else list(ages))
        return xr.DataArray(self._at(age.astype(float)), {"age": age}, ["age"], name="rate")

    def _at(self, age: Vector) -> Vector:
        rate: Vector = (
            self.a1 * np.exp(-self.alpha1 * age)
            + self.a2 * peak(age, self.alpha2, self.mu2, self.lambda2)
            + self.a3 * peak(age, self.alpha3, self.mu3, self.lambda3)
            + self.a4 * np.exp(self.lambda4 * age)
            + self.a5 * peak(age, self.alpha5, self.mu5, self.lambda5)
            + self.c
        )
        return rate

    def measures(self, last_age: int = 84) -> dict[str, float]:
        """The measures of Rogers, Willekens and Ledent's table 7. One that the schedule lacks is NaN.

        ``gross_migraproduction`` sums the rates from 0 to ``last_age``, and ``mean_age`` and the three shares are
        of that sum. The ratios are ``child_dependency`` a₁/a₂, ``child_to_constant`` a₁/c, ``regularity`` α₁/α₂
        and ``labor_asymmetry`` λ₂/α₂. From the curve's ``low_point`` to its ``high_peak`` is the
        ``labor_force_shift`` in years and the ``jump`` in the rate. The ``parental_shift`` is the mean gap
        between a child's age and the age after the peak that has the same rate.
        """
        age = np.arange(last_age + 1.0)
        rates, curve = self._at(age), self._at(_FINE)
        rising = np.diff(curve) > 0
        peaks, troughs = (np.flatnonzero(turn) + 1 for turn in (rising[:-1] & ~rising[1:], ~rising[:-1] & rising[1:]))
        working, late = peaks[_FINE[peaks] < 50], peaks[_FINE[peaks] >= 50]
        low_point = high_peak = jump = parental_shift = np.nan
        if working.size:
            high = working[curve[working].argmax()]
            low = curve[:high].argmin()
            falling = slice(high, next(iter(troughs[troughs > high]), len(curve)))
            children = np.arange(int(_FINE[low]) + 1.0)
            parents = np.interp(self._at(children), curve[falling][::-1], _FINE[falling][::-1], np.nan, np.nan)
            gaps = (parents - children)[~np.isnan(parents)]
            low_point, high_peak, jump = _FINE[low], _FINE[high], curve[high] - curve[low]
            parental_shift = gaps.mean() if gaps.size else np.nan
        measures = {
            "gross_migraproduction": rates.sum(),
            "mean_age": _over(float((age + 0.5) @ rates), rates.sum()),
            "share_0_14": _over(rates[:15].sum(), rates.sum()),
            "share_15_64": _over(rates[15:65].sum(), rates.sum()),
            "share_65_plus": _over(rates[65:].sum(), rates.sum()),
            "child_dependency": _over(self.a1, self.a2),
            "child_to_constant": _over(self.a1, self.c),
            "regularity": _over(self.alpha1, self.alpha2),
            "labor_asymmetry": _over(self.lambda2, self.alpha2),
            "low_point": low_point,
            "high_peak": high_peak,
            "retirement_peak": _FINE[late[curve[late].argmax()]] if late.size else np.nan,
            "labor_force_shift": high_peak - low_point,
            "jump": jump,
            "parental_shift": parental_shift,
        }
        return {name: float(value) for name, value in measures.items()}

    def families(self) -> tuple[str, ...]:
        """The families that the schedule belongs to. A normal one, near the average profile, has none.

        The limits are those of the comparative study: early peaking μ₂ < 19; child dependent a₁/a₂ > 0.4 and labor
        dependent < 0.2; labor asymmetric λ₂/α₂ > 5; irregular α₁/α₂ outside 0.8 to 1.2.
        """
        belongs = {
            "early peaking": self.mu2 < 19,
            "child dependent": self.a1 > 0.4 * self.a2,
            "labor dependent": self.a1 < 0.2 * self.a2,
            "labor asymmetric": self.lambda2 > 5 * self.alpha2,
            "irregular": not 0.8 * self.alpha2 <= self.alpha1 <= 1.2 * self.alpha2,
        }
        return tuple(family for family, holds in belongs.items() if holds)


def _over(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else np.nan
