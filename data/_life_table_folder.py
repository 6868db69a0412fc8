"""The folder of ``popledger lifetable``, which appears whole or not at all."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from .. import __version__
from ..schemas import InputError
from ..schemas._errors import quoted
from ._long_tables import write_table
from ._reader._fetch import checksum
from ._result_folder import check_destination, swap_in

MANIFEST = "lifetable.json"
FORMAT_VERSION = 1


def check_folder(out: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder unless it is new, empty, or an earlier life table just as that was written."""
    if inside := [path for path in inputs if path.resolve().is_relative_to(out.resolve())]:
        raise InputError(f"{out}: holds {inside[0]}, which is to be read, and would be lost.\nChoose another --out.")
    try:
        manifest = json.loads((out / MANIFEST).read_text(encoding="utf-8"))
        written, version = dict(manifest["outputs"]), int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(
                f"{out}: is there already and is not an earlier life table, so it is left alone.\n"
                "Choose a new or empty folder."
            ) from None
    else:
        others = [
            path.name
            for path in sorted(out.iterdir())
            if path.name != MANIFEST and not (path.name in written and checksum(path) == written[path.name])
        ]
        if others or version > FORMAT_VERSION:
            raise InputError(
                f"{out}: holds {quoted(others or [MANIFEST])}, which this popledger did not write so, and is left "
                "alone.\nMove that away, or choose another --out."
            )
        if not Path.cwd().is_relative_to(out.resolve()):
            return
    check_destination(out)


def write_folder(tables: Iterable[tuple[str, pd.DataFrame]], about: Mapping[str, object], out: Path) -> list[str]:
    """Write the tables and their manifest beside ``out``, put them in its place, and return the tables' names."""
    target = out.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    new = scratch / "new"
    try:
        new.mkdir()
        files = [write_table(table, new / f"{name}.csv") for name, table in tables]
        outputs = {path.name: checksum(path) for path in files}
        manifest = {"product": "popledger", "format_version": FORMAT_VERSION, "version": __version__, **about}
        text = json.dumps(manifest | {"outputs": outputs}, indent=2, ensure_ascii=False, default=str)
        (new / MANIFEST).write_text(text + "\n", encoding="utf-8", errors="backslashreplace", newline="\n")
        check_folder(out)
        swap_in(new, target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return list(outputs)
