"""The record of what was estimated on the way from a study's tables to complete observations."""

from dataclasses import dataclass, field

import pandas as pd
import xarray as xr

from ._dimensions import text_labels


@dataclass(frozen=True)
class Estimate:
    """``what`` had to be estimated of a ``component`` in the period that starts in ``year``."""

    component: str
    year: int
    what: str


@dataclass(frozen=True)
class Conflict:
    """How far one table was moved in one year to agree with the others of its component.

    ``changed`` sums the changes to its cells without regard to sign, and ``cell`` names the largest.
    """

    year: int
    component: str
    table: str
    published: float
    used: float
    changed: float
    cell: str
    cell_published: float
    cell_used: float

    @property
    def share(self) -> float:
        return self.changed / max(self.published, self.used)


@dataclass(frozen=True)
class Converted:
    """One source's migration in one period: as it counts it, and as the accounts do.

    ``published`` is that of all its tables that reach into the period, or NaN if none does. ``by_stream`` is
    what was ``converted``, by origin and destination.
    """

    year: int
    source: str
    kind: str
    published: float
    converted: float
    by_stream: xr.DataArray = field(compare=False, repr=False)


@dataclass(frozen=True)
class Provenance:
    estimates: tuple[Estimate, ...] = ()
    conflicts: tuple[Conflict, ...] = ()
    conversions: tuple[Converted, ...] = ()


def provenance_table(observed: xr.Dataset, balance: xr.Dataset, provenance: Provenance) -> pd.DataFrame:
    """Each component of each period as observed, estimated or adjusted. One that is both counts as estimated."""
    rows = []
    step = balance.attrs["interval"]
    for component in ("start", "births", "deaths", "migration", "immigration", "emigration", "end"):
        name, cells = {"migration": "out_migration"}.get(component, component), ["sex", "age", "region"]
        changes, totals = abs(balance[name] - observed[name]).sum(cells), observed[name].sum(cells)
        for year, change, total in zip(balance["year"].values, changes.values, totals.values, strict=True):
            whats = [e.what for e in provenance.estimates if (e.component, e.year) == (component, year)]
            first = year + (step if balance.attrs["concept"] == "transition" and component == "migration" else 0)
            weighed = any(c.component == component and first <= c.year < first + step for c in provenance.conflicts)
            share = change / total if change > 1e-9 * total > 0 else 0.0
            if whats or total:
                status = "estimated" if whats else "adjusted" if share or weighed else "observed"
                rows.append((year, component, status, "; ".join(whats), share))
    table = pd.DataFrame(rows, columns=["year", "component", "status", "estimated", "adjusted"])
    table = table.sort_values("year", kind="stable", ignore_index=True)
    return table.astype(dict.fromkeys(("component", "status", "estimated"), "category"))


def conversions_table(flows: xr.DataArray, provenance: Provenance) -> pd.DataFrame:
    """Each source before and after conversion, beside the ``result`` that the accounts hold."""
    table = pd.DataFrame(map(vars, provenance.conversions)).drop(columns="by_stream")
    table = table.sort_values("year", kind="stable", ignore_index=True)
    result = flows.sum([dim for dim in flows.dims if dim != "year"]).to_series()
    return table.assign(result=table["year"].map(result)).astype(dict.fromkeys(("source", "kind"), "category"))


def converted_flows(provenance: Provenance) -> xr.DataArray:
    """Each ``source``'s migration as the accounts count it, by period, origin and destination."""
    cubes: dict[str, list[xr.DataArray]] = {}
    for row in provenance.conversions:
        cubes.setdefault(row.source, []).append(row.by_stream.expand_dims(year=[row.year]))
    stack = xr.concat([xr.concat(periods, "year") for periods in cubes.values()], "source")
    return stack.assign_coords(source=text_labels(list(cubes)))
