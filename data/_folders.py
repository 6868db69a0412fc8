"""New folders for a user to start from, which never overwrite anything."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from ..schemas import InputError


def study_template(name: str) -> str:
    return (files(__package__) / "templates" / f"{name}.toml").read_text(encoding="utf-8")


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """A staging folder whose entries move into ``folder``, which must be new or empty, once all are written."""
    if folder.exists() and (not folder.is_dir() or any(not entry.name.startswith(".") for entry in folder.iterdir())):
        raise InputError(f"{folder}: is there already, and is not an empty folder.\nChoose a new or empty one.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".popledger-", dir=folder))
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}.\nChoose another folder.") from None
    try:
        yield staging
        for entry in list(staging.iterdir()):
            entry.rename(folder / entry.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
