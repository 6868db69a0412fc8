"""Controlled rounding, as a flow in a network.

Counts that are conserved at every node can always be rounded, each up or down, so that they still are. Each is first
rounded on its own, and maximum flows then mend the nodes, through the counts that were closest to going the other way.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from ..schemas._dimensions import Mask, Vector, Whole

OUTSIDE = 0
"""The node of all that is not in the accounts: birth, death, abroad, and the time before and after them."""

_WHOLE = 1e-6
"""A count so near to a whole number is taken to be one."""

_REGRETS = (0.1, 0.25, 0.4, 0.49, 0.75, np.inf, np.inf, np.inf, np.inf)
_PATIENCE = 60.0
"""The seconds that an integer programme may take."""


@dataclass
class Network:
    """No two edges may join the same nodes.

    Attributes:
        owed: By the key of some edges, what rounding took from them in earlier networks. It is paid back here, so
            that many small counts keep their sum, and is brought up to date.
    """

    owed: dict[Hashable, Vector]
    _nodes: int = 1
    _edges: list[tuple[Whole, Whole, Vector]] = field(default_factory=list)
    _keys: list[tuple[Hashable, slice]] = field(default_factory=list)
    _pairs: list[tuple[slice, slice]] = field(default_factory=list)

    def nodes(self, count: int) -> Whole:
        self._nodes += count
        return np.arange(self._nodes - count, self._nodes)

    def add(self, key: Hashable, tails: Whole | int, heads: Whole | int, counts: Vector) -> slice:
        """Edges, and where they will be among the rounded counts."""
        start = self._keys[-1][1].stop if self._keys else 0
        self._edges.append((np.broadcast_to(tails, counts.shape), np.broadcast_to(heads, counts.shape), counts))
        self._keys.append((key, slice(start, start + len(counts))))
        return self._keys[-1][1]

    def total(self, key: Hashable, count: float, *, entering: bool) -> int:
        """A node that gathers edges from or to the outside, so that their sum is rounded like one count."""
        node = int(self.nodes(1)[0])
        self.add((key, "total"), *((OUTSIDE, node) if entering else (node, OUTSIDE)), np.array([count]))
        return node

    def pair(self, first: slice, second: slice) -> None:
        """Ask that the sums of two runs of edges, which no node gathers, be rounded up or down too."""
        self._pairs.append((first, second))

    def rounded(self) -> tuple[Vector, bool]:
        """Every edge's count, and whether all pairs could be honoured."""
        tails, heads, counts = map(np.concatenate, zip(*self._edges, strict=True))
        low = np.floor(counts + _WHOLE)
        part = np.where(counts - low > _WHOLE, counts - low, 0.0)
        wish = part.copy()
        for key, edges in dict(self._keys).items():
            if key not in self.owed:
                # From equal starts, all thin streams would be empty at the youngest ages, and then fill at once.
                self.owed[key] = np.random.default_rng(len(self.owed)).uniform(-0.5, 0.5, len(wish[edges]))
            wish[edges] += self.owed[key]
        free, position = np.flatnonzero(part), np.cumsum(part > 0) - 1
        pairs = np.concatenate([np.zeros((0, 2), int), *(np.c_[first, second] for first, second in self._pairs)])
        pairs = position[pairs[(part[pairs] > 0).all(axis=1)]]
        sums = part[free][pairs].sum(axis=1)
        surplus = (np.bincount(heads, low, self._nodes) - np.bincount(tails, low, self._nodes)).astype(np.int64)
        choice = _Choice(
            tails[free], heads[free], wish[free], surplus, pairs, np.floor(sums + _WHOLE), np.ceil(sums - _WHOLE)
        )
        up, honoured = choice.made()
        low[free] += up
        for key, edges in self._keys:
            self.owed[key] += counts[edges] - low[edges]
        return low + 0.0, honoured


@dataclass(frozen=True)
class _Choice:
    """Which edges go up. ``surplus`` is each node's if none does. Of each of ``pairs``, ``least`` to ``most`` may."""

    tails: Whole
    heads: Whole
    wish: Vector
    surplus: Whole
    pairs: Whole
    least: Vector
    most: Vector

    def made(self) -> tuple[Mask, bool]:
        up, regret = self.wish >= 0.5, abs(self.wish - 0.5)
        wrong = self.pairs[~self._allows(up[self.pairs].sum(axis=1))]
        up[wrong[np.arange(len(wrong)), regret[wrong].argmin(axis=1)]] ^= True
        for turn, limit in enumerate(_REGRETS):
            if not self._left(up).any():
                return up, True
            self._mend(up, (regret <= limit) & self._may_turn(up, turn % 2))
        if not self._left(up).any():
            return up, True
        if (exact := self._programmed(up, regret)) is not None:
            return exact, True
        self._mend(up, np.ones_like(up))
        return up, False

    def _allows(self, ups: Whole) -> Mask:
        return (self.least <= ups) & (ups <= self.most)

    def _left(self, up: Mask) -> Whole:
        size = len(self.surplus)
        gained = np.bincount(self.heads[up], minlength=size) - np.bincount(self.tails[up], minlength=size)
        return np.asarray(self.surplus + gained)

    def _may_turn(self, up: Mask, favoured: int) -> Mask:
        """The edges that break no pair, however many of them turn at once."""
        ups, change = up[self.pairs].sum(axis=1), 1 - 2 * up[self.pairs]
        alone = np.array([self._allows(ups + own) for own in change.T]).T
        alone[alone.all(axis=1) & ~self._allows(ups + change.sum(axis=1)), 1 - favoured] = False
        allowed = np.ones_like(up)
        allowed[self.pairs] = alone
        return allowed

    def _mend(self, up: Mask, allowed: Mask) -> None:
        """Carry surpluses to shortfalls: along an edge by rounding it up, and against it by rounding it down."""
        edges, left = np.flatnonzero(allowed), self._left(up)
        if not edges.size:
            return
        starts = np.where(up[edges], self.heads[edges], self.tails[edges])
        ends = np.where(up[edges], self.tails[edges], self.heads[edges])
        (over,), (under,), source, sink = np.nonzero(left > 0), np.nonzero(left < 0), len(left), len(left) + 1
        rows = np.concatenate([starts, np.full(len(over), source), under]).astype(np.int32)
        columns = np.concatenate([ends, over, np.full(len(under), sink)]).astype(np.int32)
        room = np.concatenate([np.ones(len(edges)), left[over], -left[under]]).astype(np.int32)
        flow = maximum_flow(sparse.csr_array((room, (rows, columns)), shape=(sink + 1,) * 2), source, sink).flow
        up[edges[np.ravel(flow[starts, ends]) > 0]] ^= True

    def _programmed(self, up: Mask, regret: Vector) -> Mask | None:
        """The same with the pairs as constraints, for when turning one of each at a time leads nowhere."""
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

        def touching(rows: Whole, edges: Whole, count: int) -> "sparse.csr_array[np.float64]":
            return sparse.csr_array((np.ones(len(rows)), (rows, edges)), shape=(count, len(up)))

        edges, nodes, pairs = np.arange(len(up)), len(self.surplus), len(self.pairs)
        gains = touching(self.heads, edges, nodes) - touching(self.tails, edges, nodes)
        found = milp(
            np.where(up, -regret, regret),
            integrality=np.ones(len(up), int),
            bounds=Bounds(0, 1),
            constraints=[
                LinearConstraint(gains, -self.surplus, -self.surplus),
                LinearConstraint(
                    touching(np.arange(pairs).repeat(2), self.pairs.ravel(), pairs), self.least, self.most
                ),
            ],
            options={"time_limit": _PATIENCE, "mip_rel_gap": 0.1},
        )
        return None if found.x is None else found.x > 0.5
