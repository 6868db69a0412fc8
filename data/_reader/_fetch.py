"""Finds a table's files: beside the study, by a pattern, or at a pinned address."""

import gzip
import hashlib
import http.client
import os
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

from ...schemas import InputError
from ...schemas._errors import did_you_mean
from ...schemas._notices import warn
from ...schemas._settings import Table, file_name, is_address
from . import _limits

_WAITS = (0.5, 2.0, 8.0)
"""The seconds before each further try of a download."""


def locate(table: Table, folder: Path, *, download: bool, advice: str) -> list[tuple[str, Path]]:
    """Each file's name for messages, and where it is on this machine."""
    found = []
    for path, pinned in zip(table.path, table.sha256 or [""] * len(table.path), strict=True):
        if "*" in path and not is_address(path) and not (folder / path).exists():
            pattern = folder / path
            matches = sorted(Path(pattern.anchor).glob(str(pattern.relative_to(pattern.anchor))))
            if not matches:
                raise InputError(f"{path}: no file in {folder.absolute()} matches it.\n{advice}")
            found += [(os.path.relpath(match, folder), match) for match in matches]
            continue
        name = file_name(path)
        local = next((at for at in (folder / name, folder / f"{name}.gz") if at.exists()), folder / name)
        if is_address(path) and download and not (local.is_file() and _matches(local, pinned)):
            local = _download(path, pinned)
        elif not local.exists():
            beside = [entry.name for entry in local.parent.iterdir()] if local.parent.is_dir() else []
            raise InputError(
                f"{name}: there is no such file in {local.parent.absolute()}.{did_you_mean(local.name, beside)}\n"
                f"{advice}"
            )
        elif pinned and local.is_file() and not _matches(local, pinned):
            warn(
                f"{name}: is not the file whose sha256 the study pins, so the results may differ from the study's own."
            )
        found.append((name, local))
    return found


def checksum(path: Path) -> str:
    """Of a file, or of the names and contents of the files in a folder."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        return hashlib.sha256(
            "".join(f"{file.relative_to(path).as_posix()} {checksum(file)}\n" for file in files).encode()
        ).hexdigest()
    with path.open("rb") as file:
        digest = hashlib.sha256()
        # file_digest's small blocks make a thread queue for the interpreter thousands of times.
        while block := file.read(2**22):
            digest.update(block)
    return digest.hexdigest()


def _matches(path: Path, pinned: str) -> bool:
    """A copy that was gzipped afterwards is still the pinned file."""
    if path.suffix == ".gz":
        with suppress(OSError, EOFError), gzip.open(path) as file:
            if hashlib.sha256(file.read(_limits.most_unpacked(path.stat().st_size))).hexdigest() == pinned:
                return True
    return checksum(path) == pinned


def _download(address: str, pinned: str) -> Path:
    """The cache names a file by its checksum, so no part of an address becomes a path."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "popledger"
    cached = Path(os.environ.get("POPLEDGER_CACHE") or home) / pinned
    if cached.is_file() and checksum(cached) == pinned:
        return cached
    cached.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cached.parent) as scratch:
        part = Path(scratch) / "part"
        for wait in (*_WAITS, None):
            try:
                _transfer(address, part)
                break
            except (OSError, http.client.HTTPException) as error:
                is_final = (
                    isinstance(error, urllib.error.HTTPError) and error.code < 500 and error.code not in (408, 429)
                )
                if is_final or wait is None:
                    raise InputError(
                        f"{address}: cannot be downloaded: {error}.\n"
                        "Check the address, or put the file in a folder and give it with --data."
                    ) from None
                time.sleep(wait)
        if (found := checksum(part)) != pinned:
            raise InputError(
                f"{address}: has the sha256 {found}, and not {pinned}.\n"
                "If the new file is the right one, pin its checksum."
            )
        part.replace(cached)
    return cached


def _transfer(address: str, part: Path) -> None:
    with urllib.request.urlopen(address, timeout=30) as response, part.open("wb") as file:
        promised = int(response.headers.get("Content-Length") or 0)
        _limits.check_size(promised, _limits.BYTES, address)
        while chunk := response.read(2**20):
            _limits.check_size(file.tell() + len(chunk), _limits.BYTES, address)
            file.write(chunk)
        if file.tell() < promised:
            raise http.client.IncompleteRead(b"", promised - file.tell())
