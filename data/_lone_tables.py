"""Plain tables that belong to no study: read with every dimension that they have, and written back."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from ..schemas import InputError
from ..schemas._dimensions import PAIR
from ..schemas._settings import Table
from ._long_tables import to_long, write_table
from ._reader._cube import to_cube
from ._reader._plain import read_plain
from ._reader._request import Request

COLUMNS = ("year", "region", *PAIR, "sex", "age")


def lone_request(*, signed: bool = False) -> Request:
    return Request(optional=COLUMNS, signed=signed, keeps_others=True)


def read_lone_table(path: Path, *, signed: bool = False) -> xr.Dataset:
    """The ``lower`` and ``upper`` bound of each cell. An absent row is zero, and a mark or a blank is unknown."""
    request = lone_request(signed=signed)
    return to_cube(read_plain(Table(path=(str(path),)), Path(), request), request)[["lower", "upper"]]


def check_output(out: Path, inputs: Iterable[Path]) -> None:
    if out.is_dir() or not out.resolve().parent.is_dir():
        raise InputError(f"{out}: must be a file in a folder that exists.\nChoose another --out.")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out}: is one of the tables to read, and would be lost.\nChoose another --out.")


def write_lone_table(cubes: xr.Dataset, out: Path) -> Path:
    """Write every cell as a row. The file appears whole or not at all."""
    if not cubes.dims:
        raise InputError("The tables hold only totals, so there is no table to write.\nGive one with detail.")
    dims = sorted(map(str, cubes.dims), key=lambda dim: COLUMNS.index(dim) if dim in COLUMNS else len(COLUMNS))
    target = out.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".popledger-") as scratch:
        written = write_table(to_long(cubes, tuple(dims)), Path(scratch) / target.name)
        written.replace(target.with_name(written.name))
    return out if written.name == target.name else target.with_name(written.name)
