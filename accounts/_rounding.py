"""Accounts in whole people that still close."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from ..schemas import Accounts, InputError
from ..schemas._dimensions import SIGNS, Array, Vector, Whole, declare, name_cells, strata_of
from ..schemas._flows import pair_dims, pair_ends, surviving_migrants
from ..schemas._identities import BALANCE, flows_schema, matrix_schema, stocks_schema
from ..schemas._notices import warn
from ._network import Network


def round_accounts(accounts: Accounts) -> Accounts:
    """The accounts in whole people. Every identity holds exactly, and every cell is rounded up or down.

    That is true of the stocks, the balance, the flows and the Rees-Wilson matrix, so a whole number stays as it is.
    What rounding takes from one cohort is paid back in the next, so that a thin stream keeps its sum, within one or so.
    ``observed`` and ``events`` are not rounded. The flows are held in memory.
    """
    if not isinstance(accounts, Accounts):
        raise InputError(f"accounts: expected the result of reconcile, not {type(accounts).__name__}.")
    flows = accounts.flows if accounts.matrix is None else accounts.matrix
    outer = ("sex", *strata_of(accounts.population))
    cubes = {name: accounts.balance[name] for name in SIGNS} | {"stocks": accounts.population}
    cubes = {name: cube.transpose(*outer, "year", "age", "region") for name, cube in cubes.items()}
    cubes["flows"] = flows.transpose(*outer, "year", "age", ..., *pair_dims(flows))
    ends = pair_ends(flows)

    whole, honoured = {name: np.zeros(cube.shape) for name, cube in cubes.items()}, True
    owed: dict[Hashable, Vector] = {}
    for index in np.ndindex(cubes["stocks"].shape[: len(outer)]):
        counts = {name: cube[index].values for name, cube in cubes.items()}
        honoured &= _People(counts, {name: cube[index] for name, cube in whole.items()}, *ends, Network(owed)).round()

    found = {name: declare(cube.copy(data=whole[name]), **cube.attrs) for name, cube in cubes.items()}
    balance = declare(xr.Dataset({name: found[name] for name in SIGNS}), **accounts.balance.attrs)
    BALANCE.verify(balance, "the rounded balance")
    stocks_schema(balance).verify(found["stocks"], "the rounded stocks")
    if not honoured and (far := abs(balance["in_migration"] - accounts.balance["in_migration"]) >= 1).any():
        warn(f"No rounding was found that keeps in-migration within one person at {name_cells(far)}. It is within two.")
    rounded = replace(accounts, population=found["stocks"], balance=balance)
    if accounts.matrix is None:
        return replace(rounded, flows=flows_schema(balance).verify(found["flows"], "the rounded moves"))
    matrix = matrix_schema(balance).verify(found["flows"], "the rounded matrix")
    migrants = surviving_migrants(matrix, list(balance["region"].values))
    return replace(rounded, matrix=matrix, flows=declare(migrants, **accounts.flows.attrs))


@dataclass
class _People:
    """One sex and stratum: its ``counts`` by year and age, and the arrays that take them as ``whole`` numbers."""

    counts: dict[str, Array]
    whole: dict[str, Array]
    origins: Whole
    destinations: Whole
    _network: Network
    _targets: list[tuple[Vector, slice]] = field(default_factory=list)

    def round(self) -> bool:
        """A stock joins two periods, so all cohorts that have one age in the end are rounded together."""
        periods, ages, _ = self.counts["end"].shape
        groups: dict[int, list[tuple[int, int]]] = {}
        for year, age in np.ndindex(periods, ages):
            groups.setdefault(min(age + periods - 1 - year, ages - 1), []).append((year, age))
        honoured = True
        for _, cohorts in sorted(groups.items()):
            self._network, self._targets = Network(self._network.owed), []
            self._chain({cohort: self._add_cohort(cohort) for cohort in cohorts})
            rounded, kept_pairs = self._network.rounded()
            honoured &= kept_pairs
            for target, edges in self._targets:
                target += rounded[edges]
        self.whole["end"][...] = self.whole["stocks"][1:]
        return honoured

    def _add(self, name: str, cohort: tuple[int, int], tails: Whole | int, heads: Whole | int) -> None:
        counts = self.counts[name][cohort]
        edges = self._network.add((name, cohort[0]), tails, heads, counts.ravel())
        self._targets.append((self.whole[name][cohort].reshape(-1, copy=False), edges))

    def _total(self, name: str, cohort: tuple[int, int], *, entering: bool) -> int:
        return self._network.total((name, cohort[0]), self.counts[name][cohort].sum(), entering=entering)

    def _chain(self, nodes: dict[tuple[int, int], tuple[Whole, Whole]]) -> None:
        """Each stock runs from the end of one cohort's period to the start of its next."""
        years, ages, _ = self.counts["stocks"].shape
        for year, age in np.ndindex(years, ages):
            before, after = nodes.get((year - 1, age)), nodes.get((year, min(age + 1, ages - 1)))
            if before or after:
                tails = before[1] if before else self._total("stocks", (year, age), entering=True)
                heads = after[0] if after else self._total("stocks", (year, age), entering=False)
                self._add("stocks", (year, age), tails, heads)

    def _add_cohort(self, cohort: tuple[int, int]) -> tuple[Whole, Whole]:
        """Its edges, and the nodes at which it starts and ends in each region."""
        size = self.counts["end"].shape[-1]
        start, present, leaving = (self._network.nodes(size) for _ in range(3))
        self._add("start", cohort, start, present)
        self._add("births", cohort, self._total("births", cohort, entering=True), present)
        self._add("out_migration", cohort, present, leaving)
        is_matrix = self.origins[-1] == size
        surviving, dying = (self._add_fates if is_matrix else self._add_moves)(cohort, present, leaving)
        self._add("deaths", cohort, dying, self._total("deaths", cohort, entering=False))
        self._add("unexplained", cohort, self._total("unexplained", cohort, entering=True), surviving)
        return start, surviving

    def _add_moves(self, cohort: tuple[int, int], present: Whole, leaving: Whole) -> tuple[Whole, Whole]:
        arriving = self._network.nodes(len(present))
        self._add("flows", cohort, leaving[self.origins], arriving[self.destinations])
        self._add("in_migration", cohort, arriving, present)
        self._add("immigration", cohort, self._total("immigration", cohort, entering=True), present)
        self._add("emigration", cohort, present, self._total("emigration", cohort, entering=False))
        return present, present

    def _add_fates(self, cohort: tuple[int, int], present: Whole, leaving: Whole) -> tuple[Whole, Whole]:
        """The Rees-Wilson matrix, whose last place is abroad. It gives the nodes of the survivors and the dead."""
        network, size, origins, destinations = self._network, len(present), self.origins, self.destinations
        emigrating, immigrating = network.nodes(size), network.nodes(size)
        self._add("emigration", cohort, present, emigrating)
        self._add("immigration", cohort, self._total("immigration", cohort, entering=True), immigrating)
        abroad = self._total("emigration", cohort, entering=False)

        origin, destination = origins.clip(max=size - 1), destinations.clip(max=size - 1)
        kinds = [origins == size, destinations == size, origins == destinations]
        is_internal = ~np.any(kinds, axis=0)
        tails = np.select(kinds, [immigrating[destination], emigrating[origin], present[origin]], leaving[origin])
        heads, columns, arrivals = [], [], []
        for fate, cells in enumerate(self.counts["flows"][cohort].reshape(2, -1)):
            column, arriving, (gone,) = network.nodes(size), network.nodes(size), network.nodes(1)
            heads.append(np.select(kinds, [column[destination], gone, column[destination]], arriving[destination]))
            key: Hashable = (fate, cohort[0])
            network.add(("emigrants", key), gone, abroad, cells[kinds[1]].sum(keepdims=True))
            migrants = np.bincount(destination[is_internal], cells[is_internal], size).astype(float)
            arrivals.append(network.add(("arrivals", key), arriving, column, migrants))
            self._targets.append((self.whole["in_migration"][cohort], arrivals[-1]))
            columns.append(column)
        self._add("flows", cohort, np.tile(tails, 2), np.concatenate(heads))
        network.pair(*arrivals)
        return columns[0], columns[1]
