"""The stable population of an operator, and the stationary one that constant immigration leads to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...lifetables._table import check_choice
from ...schemas import InputError
from ...schemas._dimensions import Array, Vector, declare, divide, name_cells, name_label, ratio
from ...schemas._errors import quoted
from ...schemas._notices import note, warn
from ...schemas._stable_settings import StableMethod
from .._operator import GrowthOperator
from ._classes import dominant_class, refusal
from ._renewal import LifeCycle, Renewal, as_operator, converges, perron


@dataclass(frozen=True)
class Dominant:
    """λ with its vectors by sex, age and region: w·G = λw and G·v = λv, where Σw = w·v = 1."""

    root: float
    share: Array
    value: Array


def stable_population(
    operator: GrowthOperator, population: xr.DataArray | None = None, *, method: StableMethod = "renewal"
) -> xr.Dataset:
    """The growth and composition that the operator's rates lead to (Keyfitz 1980; Liaw 1981, section 2).

    Immigrants are not part of G, so they are left out, while emigration counts. See :func:`stationary_population`.

    Args:
        operator: The rates to hold constant.
        population: A stock to compare with the stable one.
        method: ``"renewal"`` solves the renewal equation for λ, and ``"eigenvalue"`` runs Arnoldi's iteration on G.
            They agree, the first is faster, and neither forms the dense operator.

    Returns:
        ``growth_factor`` (λ, for one step), ``intrinsic_rate`` (ln λ / step), ``annual_rate`` and ``half_life``;
        ``share`` of the whole and ``reproductive_value`` by ``sex``, ``age`` and ``region``; ``region_share``; and
        ``age_share`` within each region. With a population, also ``stable_equivalent``, ``momentum``,
        ``dissimilarity``, ``age_dissimilarity`` and ``region_dissimilarity``.

    Raises:
        NoStablePopulationError: If there is none or there are several. It says why.

    Examples:
        >>> ends = {"origin": ["A", "B"], "destination": ["A", "B"]}
        >>> operator = GrowthOperator(step=1, survival=xr.DataArray([[0.7, 0.3], [0.1, 0.9]], coords=ends))
        >>> stable_population(operator)["region_share"].values.round(6).tolist()
        [0.25, 0.75]
    """
    check_operator(operator)
    stock = None if population is None else inhabited(operator, population)
    found = dominant(operator, method)
    if operator.immigrants.any():
        note("The stable population leaves out immigrants, who are a count and not a rate. Emigration is part of it.")
    share, newborn = operator._label(found.share), (operator._mothers, 0)
    by_region = share.sum(("sex", "age"))
    if (empty := by_region["region"].values[by_region.values == 0]).size:
        warn(f"Nobody lives in {quoted(empty)} in the stable population, because no lasting flow leads there.")
    of_newborn = np.average(found.value[newborn], weights=found.share[newborn])
    result: dict[str, Any] = {
        "growth_factor": found.root,
        "intrinsic_rate": np.log(found.root) / operator.step,
        **pace(np.array(found.root), operator.step),
        "share": share,
        "region_share": by_region,
        "age_share": ratio(share, by_region, np.nan),
        "reproductive_value": operator._label(found.value / of_newborn),
    }
    if stock is not None:
        equivalent, gap = np.vdot(stock, found.value), stock / stock.sum() - found.share
        if not equivalent:
            warn("Nobody in the population has reproductive value, so it never approaches the stable population.")
        result |= {
            "stable_equivalent": equivalent,
            "momentum": equivalent / stock.sum() - 1,
            "dissimilarity": abs(gap).sum() / 2,
            "age_dissimilarity": abs(gap.sum(axis=(0, 2))).sum() / 2,
            "region_dissimilarity": abs(gap.sum(axis=(0, 1))).sum() / 2,
        }
    return declare(xr.Dataset(result), interval=operator.step)


def stationary_population(operator: GrowthOperator) -> xr.DataArray:
    """The stock I·(1 − G)⁻¹ at which constant immigration makes up for decline, whatever the stock at the start.

    Raises:
        InputError: If the population would not die out without immigrants, or net emigration makes it negative.
    """
    check_operator(operator)
    immigrants, mothers = operator.immigrants.values, operator._mothers
    sexes = _renewals(operator, 1.0)
    young, nobody = Renewal(sexes[mothers].cycle.until_last_birth(), 1.0), np.zeros(len(operator.regions))
    if any(sex.lingering for sex in sexes) or not converges(_all_generations(young, nobody + 1)):
        raise InputError(
            "There is no stationary population: without immigrants the population does not decline everywhere."
        )
    born = _all_generations(young, young.cycle.children(young.stock(nobody, immigrants[mothers])))
    women = sexes[mothers].stock(born, immigrants[mothers])
    stock = np.array([sex.stock(sex.cycle.children(women), new) for sex, new in zip(sexes, immigrants, strict=True)])
    if (negative := operator._label(stock) < -1e-9 * abs(stock).max()).any():
        raise InputError(f"There is no stationary population: net emigration empties {name_cells(negative)}.")
    _verify(operator._grow(stock) + immigrants, stock, "stationary")
    return declare(operator._label(stock.clip(min=0.0)))


def dominant(operator: GrowthOperator, method: StableMethod = "renewal") -> Dominant:
    check_choice("method", method, StableMethod)
    cycle = LifeCycle.of(operator, operator._mothers).until_last_birth()
    found = dominant_class(cycle, operator.regions, method)
    sexes = _renewals(operator, found.root)
    for label, sex in zip(operator._labels["sex"], sexes, strict=True):
        if sex.lingering:
            raise refusal(
                f"the group ({label}, {name_label('age', operator._labels['age'][sex.lingering[0]])}) lasts as "
                f"long as the births do, which change by a factor of {found.root:.4g} in a step, or longer. "
                "Check its mortality, and the births."
            )
    young, start = Renewal(cycle, found.root), np.ones(cycle.size)
    women = sexes[operator._mothers].stock(perron(young.next_generation, start)[1] * found.descendants)
    share = np.array([sex.stock(sex.cycle.children(women)) for sex in sexes])
    share /= share.sum()
    of_child = perron(lambda worth: young.value(worth)[0], start)[1] * found.ancestors
    value = np.zeros_like(share)
    value[operator._mothers, : cycle.fertile] = young.value(of_child)
    _verify(operator._grow(share), found.root * share, "stable")
    return Dominant(found.root, share, value / np.vdot(share, value))


def pace(modulus: Array, step: int) -> dict[str, Array]:
    """Liaw's annual rate of change, and the half-life in years, which is NaN for what does not shrink."""
    shrinking = np.where(modulus < 1 - 1e-12, np.log(modulus), 0.0)
    half_life = divide(np.array(step * np.log(0.5)), shrinking, np.nan)
    return {"annual_rate": modulus ** (1 / step) - 1, "half_life": half_life}


def check_operator(operator: object) -> None:
    if not isinstance(operator, GrowthOperator):
        raise InputError(f"operator: expected a GrowthOperator, not {type(operator).__name__}.")


def check_steps(steps: object) -> None:
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise InputError(f"steps must be a whole number from 0 up, not {steps!r}.")


def inhabited(operator: GrowthOperator, population: xr.DataArray) -> Array:
    if not (stock := operator._stock(population)).any():
        raise InputError("population: has nobody in it.")
    return stock


def _renewals(operator: GrowthOperator, root: float) -> list[Renewal]:
    return [Renewal(LifeCycle.of(operator, sex), root) for sex in range(operator.survival.sizes["sex"])]


def _all_generations(renewal: Renewal, first: Vector) -> Vector:
    """The b that solves b = first + b·Ψ, or NaN if none is found."""
    from scipy.sparse.linalg import gmres

    system = as_operator(lambda born: born - renewal.next_generation(born), len(first))
    born, failed = gmres(system, first, rtol=1e-10, restart=200, maxiter=10)
    return np.full_like(first, np.nan) if failed else np.asarray(born)


def _verify(found: Array, expected: Array, name: str) -> None:
    if not abs(found - expected).sum() <= 1e-8 * abs(expected).sum():
        raise RuntimeError(f"popledger made a {name} population that its operator does not keep, and stops.")
