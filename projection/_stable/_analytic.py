"""A projection as a sum of dominant, spatial and cyclical components (Liaw 1981, section 2)."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Array, Matrix, Vector, Whole, declare, divide, text_labels
from ...schemas._notices import note
from .._operator import GrowthOperator
from ._population import check_operator, check_steps, dominant, inhabited, pace
from ._renewal import LifeCycle

_TRANSIENT = ("spatial", "cyclical")

_MOST_ROOTS = 4_000
"""The side of a matrix whose eigenvectors take a few minutes."""

_LARGEST_TERM = 10
"""How many times the population a root's term may be, and still be read as people."""


def analytic_solution(operator: GrowthOperator, population: xr.DataArray, steps: int, *, year: int = 0) -> xr.Dataset:
    """K(t) = Σᵢ cᵢ·λᵢᵗ·Qᵢ + residual, from ``population`` in ``year`` to ``steps`` steps later.

    The roots are those of the mothers' operator up to the last age of childbearing. Men and older women follow from
    those cells: there the spatial and cyclical components start at zero and fill as cohorts arrive. Continuing them
    back in time instead would divide by powers of small roots, and give huge terms that only cancel each other.
    Roots whose terms are huge even so, as nearly repeated ones are, count as one sum, with a notice.

    Returns:
        By ``year``, ``sex``, ``age`` and ``region``, five parts that sum to the projection: ``dominant``, ``spatial``,
        ``cyclical``, ``residual``, which dies out with the men and older women of the start, and ``immigrants`` with
        their descendants. By ``root``, from the largest and with one for each conjugate pair: ``kind``,
        ``real_part``, ``imaginary_part``, ``modulus``, ``annual_rate``, ``half_life`` and ``period`` in years, and
        ``amplitude``, the most that its term can add up to at the start, over the cells that decide the roots.

    Raises:
        NoStablePopulationError: If no root is dominant.
        InputError: If the operator is too large.
    """
    check_operator(operator)
    check_steps(steps)
    stock, cycle = inhabited(operator, population), _childbearing(operator)
    if (size := cycle.fertile * cycle.size) > _MOST_ROOTS:
        raise InputError(
            f"The analytic solution would have {size:,} roots, and the limit is {_MOST_ROOTS:,}. "
            "Consolidate the operator first."
        )
    found, renewing = dominant(operator), (operator._mothers, slice(cycle.fertile))
    matrix, start = cycle.renewing_matrix().toarray(), stock[renewing].ravel()
    roots, terms, unlisted = _expand(matrix, start)
    kind = np.append("dominant", _kind(operator, cycle, roots[1:]))

    powers, years = np.arange(steps + 1), year + operator.step * np.arange(steps + 1)
    waves = {name: (roots[kind == name] ** powers[:, None] @ terms[kind == name]).real for name in _TRANSIENT}
    if unlisted.size:
        name, rest = _kind(operator, cycle, unlisted)[0], start - terms.sum(axis=0).real
        for step in powers:
            waves[name][step] += rest
            rest = rest @ matrix
        note(
            f"The analytic solution does not list {unlisted.size:,} roots, of modulus {abs(unlisted[0]):.3g} and less, "
            f"whose terms dwarf the population and cancel each other. Their sum is in the {name} component."
        )
    parts = {"dominant": np.multiply.outer(found.root**powers, np.vdot(stock, found.value) * found.share)}
    for name in _TRANSIENT:
        path = parts[name] = np.zeros_like(parts["dominant"])
        for step in powers:
            if step:
                path[step] = operator._grow(path[step - 1])
            path[step][renewing] = waves[name][step].reshape(cycle.fertile, cycle.size)
    parts["residual"] = iterate(operator, stock, steps, 0.0) - sum(parts.values())
    parts["immigrants"] = iterate(operator, 0 * stock, steps, operator.immigrants.values)

    by_root = {
        "kind": text_labels(kind),
        "real_part": roots.real,
        "imaginary_part": roots.imag,
        "modulus": abs(roots),
        **pace(abs(roots), operator.step),
        "period": _period(roots, operator.step),
        "amplitude": abs(terms).sum(axis=1),
    }
    result = xr.Dataset({name: operator._label(part, year=years) for name, part in parts.items()})
    result = result.assign({name: ("root", values) for name, values in by_root.items()})
    return declare(result.assign_coords(root=1 + np.arange(len(roots))), interval=operator.step)


def iterate(operator: GrowthOperator, stock: Array, steps: int, added: Array | float) -> Array:
    """The stock after each step, negative or not."""
    path = [stock]
    for _ in range(steps):
        path.append(operator._grow(path[-1]) + added)
    return np.array(path)


def _childbearing(operator: GrowthOperator) -> LifeCycle:
    """The mothers' blocks, less the traces of fertility that graduation leaves up to the oldest age."""
    cycle = LifeCycle.of(operator, operator._mothers)
    trace = 1e-9 * max((block.max() for block in cycle.births.values()), default=0.0)
    return replace(cycle, births={age: block for age, block in cycle.births.items() if block.max() > trace})


def _period(roots: Any, step: int) -> Array:
    return divide(np.array(2 * np.pi * step), abs(np.angle(roots)), np.nan)


def _kind(operator: GrowthOperator, cycle: LifeCycle, roots: Any) -> Any:
    """Migration that circles among regions makes spatial roots complex, but their periods span many generations."""
    ages = operator._labels["age"]
    longest_generation = np.append(ages, ages[-1] + operator.step)[cycle.fertile] - ages[0]
    return np.where(_period(roots, operator.step) <= 2 * longest_generation, "cyclical", "spatial")


def _expand(matrix: Matrix, stock: Vector) -> tuple[Any, Any, Any]:
    """The roots that are not zero and their terms cᵢ·Qᵢ, and apart from them the roots whose terms are vast.

    A conjugate pair is one root, with twice the term.
    """
    from scipy.linalg import eig

    # The stubs do not know that left vectors make a third result.
    spectrum: Any = eig(matrix.T, left=True)
    roots, values, shapes = spectrum[0], spectrum[1].conj().T, spectrum[2]

    def terms_of(kept: Whole) -> Any:
        # The vectors of a repeated root are not orthogonal in pairs, so dividing by each pair's product would not do.
        # The trace on the diagonal turns a root that lacks vectors into a vast term, and not a singular matrix.
        products = values[kept] @ shapes[:, kept] + 1e-30 * np.eye(len(kept))
        return (shapes[:, kept] * np.linalg.solve(products, values[kept] @ stock)).T

    kept = np.argsort(-abs(roots), kind="stable")[: np.count_nonzero(abs(roots) > 1e-7 * abs(roots).max())]
    vast = abs(terms_of(kept)).sum(axis=1) > _LARGEST_TERM * stock.sum()
    vast[0] = False
    roots, terms, unlisted = roots[kept[~vast]], terms_of(kept[~vast]), roots[kept[vast]]
    upper = roots.imag >= 0
    return roots[upper], terms[upper] * np.where(roots[upper].imag > 0, 2, 1)[:, None], unlisted
