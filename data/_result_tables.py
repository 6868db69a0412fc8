"""The long tables of a result, from its cubes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from ..schemas import Accounts
from ..schemas._dimensions import COHORT, SIGNS
from ..schemas._provenance import Provenance, conversions_table, provenance_table
from ..schemas._stages import Findings
from ..schemas._tables import RESULT_TABLES, verify_table

LARGEST_CSV = 5_000_000

_FORMULA = re.compile(r"[=+\-@]")


def result_tables(findings: Findings) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table by name, checked against its schema. They come one at a time, to spare memory."""
    for name, table in _tables(findings):
        yield name, verify_table(table, RESULT_TABLES[name], name)
    for name, cubes in findings.cubes.items():
        yield name, analysis_table(name, cubes)
    yield from findings.tables.items()


def analysis_table(name: str, cubes: xr.Dataset) -> pd.DataFrame:
    """The columns of its schema, after those of any strata. A row without any figure is left out."""
    columns = list(RESULT_TABLES[name].columns)
    strata = [str(dim) for dim in cubes.dims if dim not in columns]
    values = [column for column in columns if column in cubes.data_vars]
    dims = (*strata, *(column for column in columns if column in cubes.dims))
    table = to_long(cubes[values], dims, zeros=not name.endswith("flows"))
    if table[values[-1]].hasnans:
        table = table.dropna(how="all", subset=values, ignore_index=True)
    verify_table(table[columns], RESULT_TABLES[name], name)
    return table


def _tables(findings: Findings) -> Iterator[tuple[str, pd.DataFrame]]:
    if findings.accounts is not None:
        yield from _account_tables(findings.accounts, findings.provenance)
    if conflicts := findings.provenance.conflicts:
        yield "conflicts", pd.DataFrame(conflicts).astype(dict.fromkeys(("component", "table", "cell"), "category"))
    expectancy = findings.life_table["expectancy"].to_dataset(name="years")
    yield "life_expectancy", to_long(expectancy, ("sex", "age", "origin", "destination"))
    if findings.projection is not None:
        projection = findings.projection.to_dataset(name="count")
        yield "projection", to_long(projection, ("scenario", "year", "region", "sex", "age"))


def _account_tables(accounts: Accounts, provenance: Provenance) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "balance", to_long(accounts.balance[list(SIGNS)], ("year", "region", "sex", "age"))
    yield (
        "flows",
        to_long(accounts.flows.to_dataset(name="count"), (*COHORT, "origin", "destination"), zeros=False),
    )
    if accounts.matrix is not None:
        matrix = _with_unexplained(accounts.matrix, accounts.balance["unexplained"]).to_dataset(name="count")
        yield "accounts", to_long(matrix, (*COHORT, "origin", "outcome", "destination"), zeros=False)
    yield "adjustments", adjustments(accounts)
    yield "provenance", provenance_table(accounts.observed, accounts.balance, provenance)
    if provenance.conversions:
        yield "conversions", conversions_table(accounts.flows, provenance)


def adjustments(accounts: Accounts) -> pd.DataFrame:
    """Each region's components before and after reconciliation. A stock that was not given has no row."""
    both = {"observed": accounts.observed, "reconciled": accounts.balance}
    totals = {name: cubes.sum(["sex", "age"], skipna=False).drop_vars("unexplained") for name, cubes in both.items()}
    table = xr.Dataset({name: cubes.to_dataarray("component") for name, cubes in totals.items()})
    return to_long(table, ("year", "component", "region")).dropna(ignore_index=True)


def to_long(cubes: xr.Dataset, dims: tuple[str, ...], *, zeros: bool = True) -> pd.DataFrame:
    """A row for each cell, or only for those that are not zero."""
    values = {str(name): cube.transpose(*dims).values.ravel() for name, cube in cubes.items()}
    first = next(iter(values.values()))
    cells = np.arange(first.size) if zeros else np.flatnonzero(first)
    columns: dict[str, object] = {}
    for dim, codes in zip(dims, np.unravel_index(cells, [cubes.sizes[dim] for dim in dims]), strict=True):
        labels = cubes[dim].values
        columns[dim] = labels[codes] if labels.dtype.kind == "i" else pd.Categorical.from_codes(codes, pd.Index(labels))
    # Adding zero turns -0.0 into 0.0.
    return pd.DataFrame(columns | {name: column[cells] + 0.0 for name, column in values.items()})


def _with_unexplained(matrix: xr.DataArray, unexplained: xr.DataArray) -> xr.DataArray:
    by_origin = unexplained.rename(region="origin").reindex(origin=matrix["origin"], fill_value=0.0)
    diagonal = by_origin.where(matrix["origin"] == matrix["destination"], 0.0)
    return xr.concat([matrix, diagonal.expand_dims(outcome=["unexplained"])], "outcome")


def looks_like_formula(label: str) -> bool:
    return bool(_FORMULA.match(label))


def write_table(table: pd.DataFrame, path: Path) -> Path:
    """Write UTF-8 CSV with every digit, or Parquet under the same name if the table is very long.

    In CSV, a label that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    if len(table) > LARGEST_CSV:
        pyarrow.parquet.write_table(pa.Table.from_pandas(table, preserve_index=False), path.with_suffix(".parquet"))
        return path.with_suffix(".parquet")
    write_csv(table, path)
    return path


def write_csv(table: pd.DataFrame, out: Path | BinaryIO) -> None:
    columns, plain = {}, True
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = [f"'{label}" if looks_like_formula(label) else label for label in column.cat.categories]
            plain = plain and not any(re.search(r'[",;\n\r]', label) for label in labels)
            columns[name] = pa.DictionaryArray.from_arrays(column.cat.codes.to_numpy(), pa.array(labels, pa.string()))
        else:
            columns[name] = pa.array(column, from_pandas=True)
    headings = [f"'{name}" if looks_like_formula(str(name)) else str(name) for name in columns]
    plain_header = not re.search(r'[",;\n\r]', "".join(headings))
    options = pyarrow.csv.WriteOptions(
        quoting_style="none" if plain else "needed", quoting_header="none" if plain_header else "needed"
    )
    pyarrow.csv.write_csv(pa.table(list(columns.values()), headings), out, options)
