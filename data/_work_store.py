"""The store in which a large run keeps its cubes between stages. Whoever computes a chunk writes it."""

import itertools
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..schemas import InputError
from ..schemas._blocks import keeping_in


class WorkStore:
    """A folder of its own under a path or an fsspec URL, made when it is first needed."""

    def __init__(self, parent: str) -> None:
        self._parent, self._numbers = parent, itertools.count()
        self.url = f"{parent.rstrip('/')}/.popledger-work-{uuid.uuid4().hex[:12]}"
        self._is_made = False

    def make(self) -> None:
        if not self._is_made:
            try:
                system, path = _locate(self.url)
                system.makedirs(path, exist_ok=True)
                system.pipe_file(f"{path}/mark", b"popledger")
            except (OSError, ValueError, ImportError) as error:
                raise InputError(
                    f"{self._parent}: cannot hold the work in progress: {error}.\nChoose another --store."
                ) from None
            self._is_made = True

    def __call__(self, stored: Mapping[Any, Any], computed: Mapping[Any, Any]) -> dict[Any, Any]:
        import dask.array
        from dask.base import compute

        self.make()
        results, writes = {}, []
        for name, (cube, chunks) in stored.items():
            stem = f"{self.url}/{next(self._numbers)}"
            grid = dask.array.empty(cube.shape, chunks=chunks)
            if isinstance(cube, np.ndarray):
                for block, part in zip(
                    np.ndindex(grid.numblocks), dask.array.core.slices_from_chunks(grid.chunks), strict=True
                ):
                    _write(cube[part], stem, block)
            else:
                writes.append(cube.map_blocks(_write, stem, chunks=(1,) * cube.ndim, meta=np.empty((0,) * cube.ndim)))
            meta = np.empty((0,) * cube.ndim, cube.dtype)
            results[name] = dask.array.map_blocks(_read, stem, chunks=grid.chunks, meta=meta, dtype=cube.dtype)
        return results | dict(compute(dict(computed), writes)[0])

    def remove(self) -> None:
        if self._is_made:
            system, path = _locate(self.url)
            with suppress(OSError):
                system.rm(path, recursive=True)


def _write(chunk: Any, stem: str, block_id: tuple[int, ...] = ()) -> Any:
    """A plain .npy file, because flows hardly compress. A task that is run again only writes the same again."""
    with _open(stem, block_id, "wb") as file:
        np.lib.format.write_array(file, np.ascontiguousarray(chunk), allow_pickle=False)
    return np.zeros((1,) * chunk.ndim)


def _read(stem: str, block_id: tuple[int, ...] = ()) -> Any:
    with _open(stem, block_id, "rb") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _open(stem: str, block: tuple[int, ...], mode: str) -> Any:
    system, path = _locate(".".join([stem, *map(str, block), "npy"]))
    # NumPy reads a real file straight into its array.
    return Path(path).open(mode) if "file" in system.protocol else system.open(path, mode)


def _locate(url: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    system, path = url_to_fs(url)
    return system, path


def can_reach(url: str) -> bool:
    """Whether this process sees a store that has been made."""
    try:
        system, path = _locate(url)
        return bool(system.exists(f"{path}/mark"))
    except (OSError, ValueError, ImportError):
        return False


@contextmanager
def work_store(parent: str) -> Iterator[WorkStore]:
    store = WorkStore(parent)
    try:
        with keeping_in(store):
            yield store
    finally:
        store.remove()
