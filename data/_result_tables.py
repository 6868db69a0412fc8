"""The long tables of a result, from its cubes."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pandas as pd
import xarray as xr

from ..schemas import Accounts
from ..schemas._dimensions import PAIR, SIGNS
from ..schemas._flows import as_diagonal, with_place
from ..schemas._provenance import Provenance, conversions_table, converted_flows, provenance_table
from ..schemas._stages import Findings
from ..schemas._streams import STREAM
from ..schemas._tables import RESULT_TABLES, verify_table
from ._long_tables import long_pieces, to_long

_WITH_GAPS = ("indicators", "disparity", "backtest")
"""The tables whose cubes have cells that do not apply. Those have no row."""


def result_tables(findings: Findings) -> dict[str, Iterable[pd.DataFrame]]:
    """The pieces of each table, by its name. They are made and checked against its schema as they are taken."""
    cubes = dict(findings.cubes)
    records: dict[str, Callable[[], pd.DataFrame]] = {}
    provenance = findings.provenance
    if findings.projection is not None:
        cubes["projection"] = findings.projection.to_dataset(name="count")
    if (accounts := findings.accounts) is not None:
        cubes |= account_cubes(accounts)
        records["adjustments"] = partial(adjustments, accounts)
        records["provenance"] = partial(provenance_table, accounts.observed, accounts.balance, provenance)
        if provenance.conversions:
            cubes["converted_flows"] = converted_flows(provenance).to_dataset(name="count")
            records["conversions"] = partial(conversions_table, accounts.flows, provenance)
    if provenance.conflicts:
        records["conflicts"] = partial(_conflicts, provenance)
    return {
        **{name: table_pieces(name, cube) for name, cube in cubes.items()},
        **{name: _one_piece(name, make) for name, make in records.items()},
        **{name: [table] for name, table in findings.tables.items()},
    }


def account_cubes(accounts: Accounts) -> dict[str, xr.Dataset]:
    """The cubes behind the tables of accounts, by their names."""
    cubes = {"balance": accounts.balance[list(SIGNS)], "flows": accounts.flows.to_dataset(name="count")}
    if accounts.matrix is not None:
        matrix = _with_unexplained(accounts.matrix, accounts.balance["unexplained"])
        cubes["accounts"] = matrix.to_dataset(name="count")
    return cubes


def table_pieces(name: str, cubes: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The columns of its schema, after those of any strata."""
    columns = list(RESULT_TABLES[name].columns)
    strata = [str(dim) for dim in cubes.dims if dim not in (*columns, STREAM)]
    values = [column for column in columns if column in cubes.data_vars]
    dims = (*strata, *(column for column in columns if column in (*cubes.dims, *PAIR)))
    for table in long_pieces(cubes[values], dims, zeros=not name.endswith(("flows", "accounts"))):
        if name in _WITH_GAPS:
            table = table.dropna(how="all", subset=values, ignore_index=True)
        verify_table(table[columns], RESULT_TABLES[name], name)
        yield table


def _one_piece(name: str, make: Callable[[], pd.DataFrame]) -> Iterator[pd.DataFrame]:
    yield verify_table(make(), RESULT_TABLES[name], name)


def _conflicts(provenance: Provenance) -> pd.DataFrame:
    return pd.DataFrame(provenance.conflicts).astype(dict.fromkeys(("component", "table", "cell"), "category"))


def adjustments(accounts: Accounts) -> pd.DataFrame:
    """Each region's components before and after reconciliation. A stock that was not given has no row."""
    both = {"observed": accounts.observed, "reconciled": accounts.balance}
    totals = {name: cubes.sum(["sex", "age"], skipna=False).drop_vars("unexplained") for name, cubes in both.items()}
    table = xr.Dataset({name: cubes.to_dataarray("component") for name, cubes in totals.items()})
    return to_long(table, ("year", "component", "region")).dropna(ignore_index=True)


def _with_unexplained(matrix: xr.DataArray, unexplained: xr.DataArray) -> xr.DataArray:
    diagonal = as_diagonal(with_place(unexplained, xr.DataArray(0.0)), matrix)
    return xr.concat([matrix, diagonal.expand_dims(outcome=["unexplained"])], "outcome")
