"""What a result depends on: the code, the libraries, and the content of the input files."""

import hashlib
import platform
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path

from pydantic import BaseModel

from ..schemas import InputError, Study, collect_notices
from ..schemas._settings import Table
from ._reader._fetch import checksum, locate

_LIBRARIES = (
    "cloudpickle dask jinja2 matplotlib numpy pandas pandera pyarrow pydantic python-calamine scipy xarray zarr"
)
_SOURCE = ("schemas", "data", "estimation", "accounts", "lifetables", "projection", "report", "flows")


@cache
def library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES.split()}


@cache
def code_checksum() -> str:
    """Of popledger's own source, which changes between versions too."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(path for folder in _SOURCE for path in (root / folder).rglob("*")):
        if path.suffix in (".py", ".html", ".css"):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def key_of(*parts: object) -> str:
    """Parts are keys, checksums, plain values or settings. What was left to its default counts as unset."""
    texts = [part.model_dump_json(exclude_unset=True) if isinstance(part, BaseModel) else repr(part) for part in parts]
    return hashlib.sha256(repr([code_checksum(), library_versions(), texts]).encode()).hexdigest()


def input_checksums(study: Study) -> dict[str, list[tuple[str, str]]]:
    """The name and SHA-256 of every file, by the section that reads it. A missing one is left to the reader."""
    found: dict[str, list[tuple[str, str]]] = {}
    for section, settings in study:
        for table in _tables(settings):
            for own in (table, *([Table(path=(table.crosswalk,))] if table.crosswalk else [])):
                try:
                    with collect_notices():
                        files = locate(own, study.folder, download=study.download, advice="")
                    found.setdefault(section, []).extend((name, checksum(path)) for name, path in files)
                except (InputError, OSError):
                    found.setdefault(section, []).append((own._name, "unreadable"))
    return found


def _tables(settings: object) -> Iterator[Table]:
    if isinstance(settings, Table):
        yield settings
    elif isinstance(settings, BaseModel | tuple):
        for part in settings if isinstance(settings, tuple) else vars(settings).values():
            yield from _tables(part)
