"""Checks a result against its manifest, and against its own identities whatever the manifest says."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import grow_older
from ..schemas._blocks import without_scheduler
from ..schemas._dimensions import ABROAD, SIGNS
from ..schemas._flows import surviving_migrants
from ._reader._fetch import checksum
from ._result_folder import MANIFEST
from ._result_tables import _with_unexplained
from ._results import Result
from ._table_checks import Cells, Check, Rows, Sums, between_regions, is_zero

_DAMAGE = (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RuntimeError)
"""What numpy, xarray and zarr raise on a file that was damaged or reshaped."""


@dataclass
class Verdict:
    """``claims`` holds what each table was checked for, and ``added`` the files that no run wrote."""

    faults: list[str] = field(default_factory=list)
    claims: dict[str, list[str]] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)


def verify(result: Result) -> Verdict:
    verdict = Verdict(list(file_faults(result)))
    files = (path.relative_to(result.folder) for path in sorted(result.folder.rglob("*")) if path.is_file())
    for path in (path for path in files if path.as_posix() not in result.manifest["outputs"]):
        if path.parts[0] == "cubes.zarr" and path.name.isdigit():
            verdict.faults.append(f"{result.folder / path}: is a chunk of a cube that the manifest does not list.")
        elif path != Path(MANIFEST):
            verdict.added.append(path.as_posix())

    checks: list[Check] = [Rows(name, _row_claim(name)) for name in result.tables]
    with without_scheduler(), np.errstate(invalid="ignore"):
        try:
            checks.extend(_identities(result))
        except _DAMAGE as error:
            verdict.faults.append(_unchecked(result.folder / "cubes.zarr", error))
        for name in dict.fromkeys(check.table for check in checks):
            if name not in result.tables:
                verdict.faults.append(f"{result.folder / MANIFEST}: does not list the table {name}.")
            elif (path := result.tables.files[name]).is_file():
                own = [check for check in checks if check.table == name]
                verdict.faults += _table_faults(result, path, own)
                verdict.claims[path.name] = list(dict.fromkeys(check.claim for check in own))
    return verdict


def file_faults(result: Result) -> Iterator[str]:
    for name, expected in result.manifest["outputs"].items():
        path = result.folder / name
        if Path(name).is_absolute() or ".." in Path(name).parts:
            yield f"{result.folder / MANIFEST}: lists {name}, which is outside the result."
        elif not path.is_file():
            yield f"{path}: is missing."
        elif checksum(path) != expected:
            yield f"{path}: has changed since it was written: its checksum is not the manifest's."


def _row_claim(table: str) -> str:
    return "every row closes" if table.endswith("balance") or table == "subregion_change" else "can be read"


def _unchecked(path: Path, error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{path}: could not be checked in full: {error!r}."


def _table_faults(result: Result, path: Path, checks: list[Check]) -> list[str]:
    """A check that cannot go on is a fault, and does not stop the others."""
    faults = []
    try:
        for piece in result.tables.pieces(path.stem):
            for check in list(checks):
                try:
                    check.add(piece)
                except _DAMAGE as error:
                    faults.append(_unchecked(path, error))
                    checks.remove(check)
        for check in checks:
            faults += [f"{path}: {fault}." for fault in check.faults()]
    except _DAMAGE as error:
        faults.append(_unchecked(path, error))
    return list(dict.fromkeys(faults))


def _identities(result: Result) -> Iterator[Check]:
    cubes, study = result.cubes, result.manifest["study"]
    strata = list(study.get("strata", ()))
    if study["accounts"] != "none":
        yield from _of_accounts(cubes, study["accounts"] == "movement", strata)
    years, ages = cubes["life_table"]["expectancy"], study.get("life_table", {}).get("ages")
    yield _as_stored("life_expectancy", (years.sel(age=ages) if ages else years).to_dataset(name="years"))
    if "life_table_columns" in result.tables:
        yield _as_stored("life_table_columns", cubes["life_table"][["probability", "survivors", "person_years"]])
    if strata:
        yield _as_stored("strata_life_expectancy", cubes["strata_life_expectancy"])
    if "projection" in study or "projection" in result.tables:
        yield from _of_projection(result, strata)


def _as_stored(table: str, cubes: xr.Dataset) -> Check:
    omitted = is_zero if table.endswith(("flows", "accounts")) else None
    return Cells(table, "agrees with the cubes", cubes, "the cubes", omitted=omitted)


def _summed(table: str, cubes: xr.Dataset, strata: list[str]) -> Check:
    sums, omitted = cubes.sum(strata, skipna=False), is_zero if table == "flows" else None
    return Cells(table, "is the sum of its strata", sums, "the sum of the strata", omitted=omitted)


def _between(table: str, stocks: xr.DataArray) -> Check:
    """Each period starts from one stock and ends in the next, from which the next period starts."""
    start = stocks.isel(year=slice(-1))
    end = stocks.isel(year=slice(1, None)).assign_coords(year=start["year"])
    wanted = xr.Dataset({"start": grow_older(start), "end": end})
    return Cells(table, "each period starts where the last ended", wanted, "the stocks between the periods")


def _of_accounts(cubes: Mapping[str, xr.Dataset], moves: bool, strata: list[str]) -> Iterator[Check]:
    yield _between("balance", cubes["population"]["count"])
    for prefix in ("", "strata_") if strata else ("",):
        balance = cubes[f"{prefix}balance"][list(SIGNS)]
        yield _as_stored(f"{prefix}balance", balance)
        yield _as_stored(f"{prefix}flows", cubes[f"{prefix}flows"])
        if moves:
            yield Sums(f"{prefix}flows", "out_migration", balance["out_migration"], "origin")
            yield Sums(f"{prefix}flows", "in_migration", balance["in_migration"], "destination")
    if strata:
        yield _summed("balance", balance, strata)
        yield _summed("flows", cubes["strata_flows"], strata)
        start = grow_older(balance["end"]).isel(year=slice(-1)).assign_coords(year=balance["year"].values[1:])
        claim, source = "each period starts where the last ended", "the end of the period before"
        yield Cells("strata_balance", claim, start.to_dataset(name="start"), source, part=True)
    totals = {
        column: cubes[group].compute().to_dataarray("component").drop_sel(component="unexplained")
        for column, group in (("observed", "observed"), ("reconciled", "balance"))
    }
    wanted = xr.Dataset(totals).sum(["sex", "age"], skipna=False)
    yield Cells("adjustments", "agrees with the cubes", wanted, "the cubes", omitted=np.isnan)
    if not moves:
        yield from _of_matrix(cubes["matrix"]["count"], cubes["balance"].compute())


def _of_matrix(matrix: xr.DataArray, balance: xr.Dataset) -> Iterator[Check]:
    yield _as_stored("accounts", _with_unexplained(matrix, balance["unexplained"]).to_dataset(name="count"))
    migrants = surviving_migrants(matrix, list(balance["region"].values))
    source = "the matrix's surviving migrants"
    yield Cells("flows", f"holds {source}", migrants.to_dataset(name="count"), source, omitted=is_zero)
    starts = balance["start"] + balance["births"]
    yield Sums("accounts", "start and births", starts, "origin", lambda rows: rows["outcome"] != "unexplained")
    for name, place, chosen in (
        ("deaths", "destination", lambda rows: rows["outcome"] == "die"),
        ("end", "destination", lambda rows: rows["outcome"] != "die"),
        ("immigration", "destination", lambda rows: rows["origin"] == ABROAD),
        ("emigration", "origin", lambda rows: rows["destination"] == ABROAD),
        ("in_migration", "destination", between_regions),
        ("out_migration", "origin", between_regions),
    ):
        yield Sums("accounts", name, balance[name], place, chosen)


def _of_projection(result: Result, strata: list[str]) -> Iterator[Check]:
    cubes = result.cubes
    stocks, population = cubes["projection"]["count"], cubes["population"]["count"]
    lasts = {"projection": population.isel(year=-1, drop=True) if "year" in population.dims else population}
    yield _as_stored("projection", cubes["projection"])
    if strata:
        yield _as_stored("strata_projection", cubes["strata_projection"])
        yield _summed("projection", cubes["strata_projection"], strata)
        if "strata_balance" in cubes:
            lasts["strata_projection"] = cubes["strata_balance"]["end"].isel(year=-1, drop=True)
    year = population["year"].values[-1] if "year" in population.dims else stocks["year"].values[0]
    for table, last in lasts.items():
        first = last.drop_vars("year", errors="ignore").expand_dims(scenario=stocks["scenario"].values, year=[year])
        yield Cells(table, "starts from the last stock", first.to_dataset(name="count"), "the last stock", part=True)
    # The earliest results have no projected balance.
    if "projected_balance" in result.tables or "created" in result.manifest:
        yield _between("projected_balance", stocks)
