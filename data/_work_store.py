"""The store in which a large run keeps its cubes between stages. Whoever computes a chunk writes it."""

import itertools
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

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
        import zarr
        from dask.base import compute, is_dask_collection
        from zarr.codecs import BloscCodec

        self.make()
        results, writes = {}, []
        for name, (cube, chunks) in stored.items():
            target: Any = zarr.create_array(
                f"{self.url}/{next(self._numbers)}",
                shape=cube.shape,
                chunks=chunks,
                dtype=cube.dtype,
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"),
                config={"write_empty_chunks": True},
            )
            if is_dask_collection(cube):
                writes.append(dask.array.store(cube, target, lock=False, compute=False))
            else:
                target[...] = cube
            results[name] = dask.array.from_zarr(target, name=f"kept-{uuid.uuid4().hex}")
        return results | dict(compute(dict(computed), writes)[0])

    def remove(self) -> None:
        if self._is_made:
            system, path = _locate(self.url)
            with suppress(OSError):
                system.rm(path, recursive=True)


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
