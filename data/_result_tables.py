"""The long tables of a result, from its cubes."""

from collections.abc import Iterable, Iterator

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
    tables = {}
    if findings.projection is not None:
        cubes["projection"] = findings.projection.to_dataset(name="count")
    if (accounts := findings.accounts) is not None:
        cubes |= account_cubes(accounts)
        if findings.provenance.conversions:
            cubes["converted_flows"] = converted_flows(findings.provenance).to_dataset(name="count")
        tables = _records(accounts, findings.provenance)
    if conflicts := findings.provenance.conflicts:
        tables["conflicts"] = pd.DataFrame(conflicts).astype(dict.fromkeys(("component", "table", "cell"), "category"))
    tables = {name: verify_table(table, RESULT_TABLES[name], name) for name, table in tables.items()}
    return {name: table_pieces(name, cube) for name, cube in cubes.items()} | {
        name: [table] for name, table in (tables | dict(findings.tables)).items()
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


def _records(accounts: Accounts, provenance: Provenance) -> dict[str, pd.DataFrame]:
    tables = {
        "adjustments": adjustments(accounts),
        "provenance": provenance_table(accounts.observed, accounts.balance, provenance),
    }
    return tables | ({"conversions": conversions_table(accounts.flows, provenance)} if provenance.conversions else {})


def adjustments(accounts: Accounts) -> pd.DataFrame:
    """Each region's components before and after reconciliation. A stock that was not given has no row."""
    both = {"observed": accounts.observed, "reconciled": accounts.balance}
    totals = {name: cubes.sum(["sex", "age"], skipna=False).drop_vars("unexplained") for name, cubes in both.items()}
    table = xr.Dataset({name: cubes.to_dataarray("component") for name, cubes in totals.items()})
    return to_long(table, ("year", "component", "region")).dropna(ignore_index=True)


def _with_unexplained(matrix: xr.DataArray, unexplained: xr.DataArray) -> xr.DataArray:
    diagonal = as_diagonal(with_place(unexplained, xr.DataArray(0.0)), matrix)
    return xr.concat([matrix, diagonal.expand_dims(outcome=["unexplained"])], "outcome")
