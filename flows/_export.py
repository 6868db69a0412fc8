"""A result in other forms: a workbook, NetCDF, and accounts in whole people."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import get_args

from ..accounts import round_accounts
from ..data import Result, open_result
from ..data._folders import new_folder
from ..data._long_tables import write_table
from ..data._netcdf import write_netcdf
from ..data._result_tables import account_cubes, table_pieces
from ..data._verification import file_faults
from ..data._workbook import write_workbook
from ..schemas import InputError
from ..schemas._blocks import without_scheduler
from ..schemas._errors import listing, quoted
from ..schemas._study import Export


def export_result(
    result: Result | str | PathLike[str], out: str | PathLike[str], forms: Iterable[Export]
) -> list[Path]:
    """Do what ``popledger export`` does, and return what it wrote.

    Args:
        result: A result, or its folder.
        out: A new or empty folder.
        forms: Any of ``"xlsx"`` for ``tables.xlsx``, ``"netcdf"`` for ``cubes.nc``, and ``"rounded"`` for the folder
            ``rounded``, with the accounts in whole people.
    """
    wanted = checked_forms([forms] if isinstance(forms, str) else forms)
    result = result if isinstance(result, Result) else open_result(result)
    if faults := list(file_faults(result)):
        raise InputError(*faults[:5], "Nothing was exported.\nRestore the result from a copy, or run again.")
    if "rounded" in wanted and "balance" not in result.tables:
        raise InputError(f"{result.folder}: is of a single-year study, which has no accounts to round.")
    with new_folder(Path(out)) as staging:
        return [Path(out) / path.name for path in write_exports(result, staging, wanted)]


def checked_forms(forms: Iterable[str]) -> tuple[str, ...]:
    wanted = tuple(dict.fromkeys(forms))
    if not wanted or (set(wanted) - set(get_args(Export))):
        unknown = quoted([form for form in wanted if form not in get_args(Export)]) or "nothing"
        raise InputError(f"A result cannot be exported as {unknown}.\nChoose among {listing(get_args(Export))}.")
    return wanted


def write_exports(result: Result, folder: Path, forms: Iterable[str]) -> list[Path]:
    writers = {
        "xlsx": (write_workbook, "tables.xlsx"),
        "netcdf": (write_netcdf, "cubes.nc"),
        "rounded": (_write_rounded, "rounded"),
    }
    with without_scheduler():
        return [writers[form][0](result, folder / writers[form][1]) for form in dict.fromkeys(forms)]


def _write_rounded(result: Result, path: Path) -> Path:
    path.mkdir()
    for name, cubes in account_cubes(round_accounts(result.accounts)).items():
        pieces = table_pieces(name, cubes)
        write_table((piece.astype(dict.fromkeys(map(str, cubes), int)) for piece in pieces), path / f"{name}.csv")
    return path
