"""The multiregional renewal equation, b = b·Ψ(λ) (Keyfitz 1980, equations 17 and 18), in discrete time.

Ψ is never formed for many regions: it is applied age by age. Blocks may be dense or sparse. They only multiply
vectors, except that a group which keeps some of its people, such as the open one, needs a linear solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeAlias

import numpy as np

from ...schemas._dimensions import Array, Vector, Whole
from .._operator import GrowthOperator

Block: TypeAlias = Any
"""A NumPy or SciPy sparse array by origin and destination."""

Map: TypeAlias = Callable[[Array], Array]
"""A linear map of a vector, or of each row of a matrix."""

_FEW = 32
"""Up to this size, applying a map to every unit vector costs no more than Arnoldi's iteration."""

NEGLIGIBLE = 1e-13
"""An element below this is the rounding error of a zero, and must not count as a link between regions."""


@dataclass(frozen=True)
class LifeCycle:
    """The blocks of one sex, by the position of the age group. A block that is not listed is zero."""

    size: int
    onward: list[Block]
    within: dict[int, Block]
    births: dict[int, Block]

    @classmethod
    def of(cls, operator: GrowthOperator, sex: int) -> Self:
        *onward, last = operator.survival.values[sex]
        within = {} if operator.staying is None else dict(enumerate(operator.staying.values[sex]))
        within[len(onward)] = within.get(len(onward), 0.0) + last
        births = dict(enumerate(operator.fertility.values[sex]))
        if not onward and sex == operator._mothers:
            # Without ages, nothing tells a survivor from a child: each step is a generation.
            within, births = {}, {0: births[0] + within[0]}
        within, births = ({age: block for age, block in blocks.items() if block.any()} for blocks in (within, births))
        return cls(len(last), onward, within, births)

    @property
    def fertile(self) -> int:
        """The number of age groups up to the last that bears children."""
        return max(self.births, default=0) + 1

    def until_last_birth(self) -> "LifeCycle":
        within = {age: block for age, block in self.within.items() if age < self.fertile}
        return LifeCycle(self.size, self.onward[: self.fertile - 1], within, self.births)

    def children(self, mothers: Array) -> Array:
        return np.asarray(sum((mothers[age] @ block for age, block in self.births.items()), np.zeros_like(mothers[0])))

    def renewing_matrix(self) -> Block:
        """The mothers' operator up to the last age of childbearing, sparse. It alone decides the long run."""
        from scipy import sparse

        young, empty = self.until_last_birth(), sparse.csr_array((self.size, self.size))
        rows = [[empty] * self.fertile for _ in range(self.fertile)]
        for age, row in enumerate(rows):
            onward = young.onward[age] if age < len(young.onward) else None
            for column, block in ((0, young.births.get(age)), (age, young.within.get(age)), (age + 1, onward)):
                if block is not None:
                    row[column] = row[column] + sparse.csr_array(block)
        matrix = sparse.vstack([sparse.hstack(row, format="csr") for row in rows], format="csr")
        matrix.data[matrix.data < NEGLIGIBLE] = 0.0
        matrix.eliminate_zeros()
        return matrix


class Renewal:
    """A life cycle in a population that grows by the factor ``root`` in each step.

    Attributes:
        lingering: The age groups that empty no faster than that, even if nobody enters them. With any such group
            the sums of the renewal equation diverge, and the methods mean nothing.
    """

    def __init__(self, cycle: LifeCycle, root: float) -> None:
        self.cycle, self.root = cycle, root
        self._factors = {age: _factorise(block, root) for age, block in cycle.within.items()}
        self.lingering = [age for age, factors in self._factors.items() if factors is None]

    def stock(self, born: Array, arriving: Array | None = None) -> Array:
        """The stock by age that follows from those who enter the first group, and others ``arriving`` at each age."""
        stock: list[Array] = []
        for age in range(len(self.cycle.onward) + 1):
            entering = stock[-1] @ self.cycle.onward[age - 1] if age else born
            stock.append(self._settle(age, entering if arriving is None else entering + arriving[age], "T"))
        return np.array(stock)

    def value(self, of_child: Array) -> Array:
        """The discounted worth of the children still to be born to a person of each age."""
        values: list[Array] = []
        for age in reversed(range(len(self.cycle.onward) + 1)):
            worth = values[-1] @ self.cycle.onward[age].T if values else np.zeros_like(of_child)
            if age in self.cycle.births:
                worth = worth + of_child @ self.cycle.births[age].T
            values.append(self._settle(age, worth, "N"))
        return np.array(values[::-1])

    def next_generation(self, born: Array) -> Array:
        """b·Ψ(λ)."""
        return self.cycle.children(self.stock(born))

    def _settle(self, age: int, vector: Array, transpose: str) -> Array:
        factors = self._factors.get(age)
        return vector / self.root if factors is None else np.asarray(factors.solve(vector.T, transpose).T)


def _factorise(within: Block, root: float) -> Any:
    """The LU factors of λI − T, or ``None`` unless λ is above T's spectral radius."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    try:
        factors = splu(sparse.csc_array(root * sparse.eye_array(within.shape[0]) - within))
    except RuntimeError:
        return None
    return factors if converges(root * factors.solve(np.ones(within.shape[0]))) else None


def converges(series: Vector) -> bool:
    """Whether the solution of x = 1 + x·A is the sum of the powers of A ≥ 0, and not of a root within rounding of 1."""
    return bool(series.min() > 0 and series.max() < 1e10)


def as_operator(apply: Map, size: int) -> Any:
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator((size, size), matvec=apply, dtype=float)


def perron(apply: Map, start: Vector, *, basis: int = 20) -> tuple[float, Vector]:
    """The dominant root of a map that keeps vectors positive, and its vector, which sums to 1."""
    from scipy.sparse.linalg import eigs

    size = len(start)
    if size <= _FEW:
        roots, vectors = np.linalg.eig(apply(np.eye(size)).T)
    else:
        roots, vectors = eigs(as_operator(apply, size), 1, which="LR", v0=start, ncv=min(basis, size), tol=1e-13)
    top = roots.real.argmax()
    vector = (vectors[:, top] / vectors[abs(vectors[:, top]).argmax(), top]).real
    # No other root has a vector of one sign.
    if vector.min() < -1e-6:
        raise RuntimeError("popledger did not find the dominant root of the growth operator, and stops.")
    return float(roots[top].real), vector.clip(min=0.0) / vector.clip(min=0.0).sum()


def renewal_root(cycle: LifeCycle, regions: Whole) -> float:
    """The λ at which Ψ(λ), among these regions of birth, has the root 1. It is 0 if a group lingers at any such λ."""
    from scipy.optimize import brentq

    young, births = cycle.until_last_birth(), np.ones(len(regions))

    @cache
    def excess(log_root: float) -> float:
        nonlocal births
        renewal = Renewal(young, np.exp(log_root))
        if renewal.lingering:
            return np.inf

        def among_regions(born: Array) -> Array:
            everywhere = np.zeros((*born.shape[:-1], cycle.size))
            everywhere[..., regions] = born
            return renewal.next_generation(everywhere)[..., regions]

        root, births = perron(among_regions, births)
        # Rounding keeps the root from being exactly 1, and chasing it would double the work.
        return float(np.log(root)) if abs(root - 1) > 1e-13 else 0.0

    # The excess falls as λ rises, and is nearly straight: its slope is the length of a generation, in steps.
    near = 0.0
    while excess(near) == np.inf:
        near += 0.1
    stride = 2 * excess(near) / cycle.fertile
    while excess(near) != 0:
        if excess(far := near + stride) == np.inf:
            if abs(stride := stride / 2) < 1e-12:
                return 0.0
        elif excess(far) * excess(near) > 0:
            near, stride = far, 2 * stride
        else:
            return float(np.exp(brentq(excess, near, far, xtol=1e-15)))
    return float(np.exp(near))
