"""What each stage gave, by a key of all that it depends on. An entry that is not as it was written is only a miss."""

import hashlib
import json
import os
import pickle
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from ._work_store import WorkStore


class StageCache:
    """An entry is a line of JSON and a pickle. The line has its checksum, and the stored cubes that it reads."""

    def __init__(self, folder: Path, store: WorkStore, most_bytes: float) -> None:
        self._folder, self._store, self._most = folder, store, most_bytes

    def has(self, key: str) -> bool:
        """Whether there is an entry, which may yet prove to be damaged."""
        return bool(self._most) and (self._folder / key).is_file()

    def get(self, key: str) -> Any:
        """The value, or ``None``."""
        if not self._most:
            return None
        try:
            with (self._folder / key).open("rb") as file:
                header, payload = json.loads(file.readline()), file.read()
            if _checksum(key, header["cubes"], payload) != header["sha256"] or not self._store.adopt(header["cubes"]):
                return None
            os.utime(self._folder / key)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return pickle.loads(payload)

    def put(self, key: str, value: object) -> None:
        """A cache that cannot be written, as on a full disk, costs only time."""
        if not self._most:
            return
        payload, part = cloudpickle.dumps(value), self._folder / "part"
        stems = set(re.findall(re.escape(self._store.url.encode()) + rb"/[0-9a-f]{32}", payload))
        # Another stage may be adding to the store's cubes.
        cubes = {stem: record for stem, record in self._store.cubes.copy().items() if stem.encode() in stems}
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            try:
                with part.open("wb") as file:
                    file.write(json.dumps({"sha256": _checksum(key, cubes, payload), "cubes": cubes}).encode() + b"\n")
                    file.write(payload)
                part.replace(self._folder / key)
            finally:
                part.unlink(missing_ok=True)

    def trim(self) -> None:
        """Keep the entries that were used last and fit the bound, with their cubes. All else in the store goes."""
        room, cubes = self._most, set[str]()
        for path in sorted(self._folder.glob("*"), key=lambda path: -path.stat().st_mtime_ns):
            try:
                with path.open("rb") as file:
                    own = json.loads(file.readline())["cubes"]
                size = path.stat().st_size + sum(record["bytes"] for stem, record in own.items() if stem not in cubes)
            except (OSError, ValueError, KeyError, TypeError, AttributeError):
                own, size = {}, int(room) + 1
            if size <= room:
                room, cubes = room - size, cubes | set(own)
            else:
                path.unlink(missing_ok=True)
        self._store.keep_only(cubes)


def _checksum(key: str, cubes: object, payload: bytes) -> str:
    digest = hashlib.sha256(json.dumps([key, cubes]).encode())
    digest.update(payload)
    return digest.hexdigest()
