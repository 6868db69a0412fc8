"""A result's folder, which at every moment holds one whole result, and what is kept beside it."""

import ctypes
import filecmp
import json
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..schemas import InputError
from ._reader._fetch import checksum

FORMAT_VERSION = 1
MANIFEST = "manifest.json"

_STAMP = re.compile(r"\d{8}T\d{6}\.\d{6}Z")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest of a result of any version, or ``None`` if the folder is no result."""
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        is_ours = manifest["product"] == "popledger" and isinstance(manifest["outputs"], dict)
        return manifest if is_ours and isinstance(manifest["format_version"], int) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_destination(out: Path) -> None:
    """Refuse a folder that must not be replaced."""
    if Path.cwd().is_relative_to(out.resolve()):
        raise InputError(
            f"{out}: holds the folder that you are working in, and a result replaces its folder.\nChoose another --out."
        )
    parent = next(folder for folder in out.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(
            f"{out}: cannot be made, because {parent} is not a folder that you can write to.\nChoose another --out."
        )
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return
    if (manifest := read_manifest(out)) is None:
        raise InputError(
            f"{out}: is there already and is not a popledger result, so it is left alone.\n"
            "Choose a new or empty folder."
        )
    if (version := manifest["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{out}: holds a result of a later popledger (format {version}).\nUpgrade, or choose another --out."
        )


def swap_in(new: Path, target: Path) -> None:
    """Put ``new`` in the place of ``target``, which then has the name of ``new``, if it was there.

    Linux and macOS do that in one step. Elsewhere the earlier folder is for a moment beside ``new``, as ``old``.
    """
    if not target.exists():
        new.rename(target)
        return
    shutil.copymode(target, new)
    if not _exchange(new, target):
        old = target.rename(new.with_name("old"))
        try:
            new.rename(target)
        finally:
            old.rename(new if target.exists() else target)


def _exchange(first: Path, second: Path) -> bool:
    paths, here, swap = (os.fsencode(first), os.fsencode(second)), -100, 2
    with suppress(AttributeError, OSError):
        if sys.platform == "linux":
            return bool(ctypes.CDLL(None).renameat2(here, paths[0], here, paths[1], swap) == 0)
        if sys.platform == "darwin":
            return bool(ctypes.CDLL(None).renamex_np(*paths, swap) == 0)
    return False


class ResultFolder:
    """Beside ``path`` are the hidden ``state``, which can be deleted, and up to ``keep`` ``earlier`` results."""

    def __init__(self, out: Path, keep: int) -> None:
        self.name, self.path, self.keep = out, out.resolve(), keep
        self.state = self.path.with_name(f".{self.path.name}.popledger")
        self.earlier = self.path.with_name(f"{self.path.name}.earlier")

    @contextmanager
    def locked(self, tell: Callable[[str], None]) -> Iterator[None]:
        """Wait until no other run writes here, and finish whatever a killed one left. A lock ends with its process."""
        check_destination(self.name)
        self.state.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and os.getuid() not in (0, self.state.stat().st_uid):
            raise InputError(f"{self.state}: belongs to another user.\nRun as that user, or delete it.")
        lock = FileLock(self.state / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            tell(f"Another run is writing to {self.name}. Waiting for it to end.")
            lock.acquire()
        try:
            self._tidy_up()
            check_destination(self.name)
            yield
        finally:
            lock.release()

    def holds(self, key: str) -> bool:
        """Whether the result here was made from this key, and is still as it was written."""
        manifest = read_manifest(self.path)
        try:
            return bool(manifest and manifest.get("key") == key) and all(
                checksum(self.path / name) == expected for name, expected in (manifest or {})["outputs"].items()
            )
        except OSError:
            return False

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """A folder to write the next result in, which is published if the block ends well."""
        draft = self.state / "draft"
        try:
            draft.mkdir()
            yield draft
            check_destination(self.name)
            self._keep_additions(draft)
            swap_in(draft.rename(self.state / "whole"), self.path)
        finally:
            with suppress(OSError):
                self._tidy_up()
        with suppress(OSError):
            self._prune()

    def _keep_additions(self, new: Path) -> None:
        for relative in _additions(self.path):
            if not (new / relative).exists():
                (new / relative).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(self.path / relative, new / relative, follow_symlinks=False)
            elif not _are_same(self.path / relative, new / relative):
                raise InputError(
                    f"{self.name / relative}: is not part of the result there, and the new result has a file of that "
                    "name. Nothing was published.\nMove it away, or choose another --out."
                )

    def _tidy_up(self) -> None:
        """``whole`` is a result that was about to be published, or else the one that has just been replaced."""
        shutil.rmtree(self.state / "draft", ignore_errors=True)
        whole, old = self.state / "whole", self.state / "old"
        if old.exists():
            shutil.rmtree(whole, ignore_errors=True)
            old.rename(whole if self.path.exists() else self.path)
        spare, current = read_manifest(whole), read_manifest(self.path)
        if (
            spare
            and current
            and self.keep
            and spare.get("follows", "") != current.get("created")
            and _differs(whole, current)
        ):
            self.earlier.mkdir(exist_ok=True)
            kept = self.earlier / (spare.get("created") or "00000000T000000.000000Z")
            shutil.rmtree(kept, ignore_errors=True)
            whole.rename(kept)
        shutil.rmtree(whole, ignore_errors=True)

    def _prune(self) -> None:
        results = sorted(path for path in self.earlier.glob("*") if _STAMP.fullmatch(path.name) and read_manifest(path))
        for result in results[: max(len(results) - self.keep, 0)]:
            # A file that somebody put there and nowhere else is not ours to delete.
            if all(_are_same(result / relative, self.path / relative) for relative in _additions(result)):
                shutil.rmtree(result.rename(self.state / "draft"), ignore_errors=True)


def _differs(result: Path, manifest: dict[str, Any]) -> bool:
    """Whether a result holds anything that the one of ``manifest`` does not, be it by a revision or by an edit."""
    own = (read_manifest(result) or {}).get("outputs", {})
    return any((result / name).is_file() and checksum(result / name) != manifest["outputs"].get(name) for name in own)


def _additions(result: Path) -> list[Path]:
    """The files that a user put in a result."""
    ours = {MANIFEST, *(read_manifest(result) or {}).get("outputs", ())}
    files = (path.relative_to(result) for path in result.rglob("*") if path.is_symlink() or path.is_file())
    return [path for path in files if path.as_posix() not in ours]


def _are_same(first: Path, second: Path) -> bool:
    if first.is_symlink() or second.is_symlink():
        return first.is_symlink() and second.is_symlink() and first.readlink() == second.readlink()
    return second.is_file() and filecmp.cmp(first, second, shallow=False)
