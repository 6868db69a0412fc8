"""The store in which a large run keeps its cubes between stages. Whoever computes a chunk writes it."""

import hashlib
import platform
import shutil
import uuid
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..schemas import InputError
from ..schemas._blocks import keeping_in


class WorkStore:
    """A folder of chunks at a path or an fsspec URL, made when it is first needed.

    Attributes:
        cubes: By the start of its files' names, each cube's size in ``bytes``, its ``blocks`` and their checksums.
    """

    def __init__(self, url: str) -> None:
        self.url, self._is_made = url, False
        self.cubes: dict[str, dict[str, Any]] = {}

    def make(self) -> None:
        if not self._is_made:
            try:
                system, path = _locate(self.url)
                system.makedirs(path, exist_ok=True)
                system.pipe_file(f"{path}/mark", b"popledger")
            except (OSError, ValueError, ImportError) as error:
                raise InputError(
                    f"{self.url}: cannot hold the work in progress: {error}.\nChoose another --store."
                ) from None
            self._is_made = True

    def __call__(self, stored: Mapping[Any, Any], computed: Mapping[Any, Any]) -> dict[Any, Any]:
        import dask.array
        from dask.base import compute

        self.make()
        results, sums, sizes = {}, {}, {}
        for name, (cube, chunks) in stored.items():
            stem, grid = f"{self.url}/{uuid.uuid4().hex}", dask.array.empty(cube.shape, chunks=chunks)
            if isinstance(cube, np.ndarray):
                parts = zip(np.ndindex(grid.numblocks), dask.array.core.slices_from_chunks(grid.chunks), strict=True)
                sums[stem] = np.reshape([_write(cube[part], stem, block) for block, part in parts], grid.numblocks)
            else:
                sums[stem] = cube.map_blocks(
                    _write, stem, chunks=(1,) * cube.ndim, meta=np.empty((0,) * cube.ndim, int)
                )
            meta, sizes[stem] = np.empty((0,) * cube.ndim, cube.dtype), int(cube.nbytes)
            results[name] = dask.array.map_blocks(_read, stem, chunks=grid.chunks, meta=meta, dtype=cube.dtype)
        computed, sums = compute(dict(computed), sums)
        self.cubes |= {
            stem: {"bytes": sizes[stem], "blocks": found.shape, "sums": found.ravel().tolist()}
            for stem, found in sums.items()
        }
        return results | dict(computed)

    def adopt(self, cubes: Mapping[str, dict[str, Any]]) -> bool:
        """Take over the cubes of an earlier run, if they are in this store and are as they were written."""
        unknown = {stem: record for stem, record in cubes.items() if stem not in self.cubes}
        if unknown:
            from dask.base import compute
            from dask.delayed import delayed

            found = compute(
                {
                    stem: [delayed(_checksum_of)(stem, block) for block in np.ndindex(*record["blocks"])]
                    for stem, record in unknown.items()
                }
            )[0]
            if any(not stem.startswith(self.url) or found[stem] != record["sums"] for stem, record in unknown.items()):
                return False
        self.cubes |= unknown
        return True

    def put_files(self, write: Callable[[Path], dict[str, str]]) -> tuple[str, dict[str, str]]:
        """Keep the files that ``write`` makes in a folder and names. It gives their stem, and what ``write`` gave."""
        stem = f"{self.url}/{uuid.uuid4().hex}"
        system, path = _locate(stem)
        with TemporaryDirectory(dir=Path(path).parent if _is_local(system) else None) as folder:
            files = write(Path(folder))
            for number, name in enumerate(files):
                (shutil.move if _is_local(system) else system.put_file)(f"{folder}/{name}", f"{path}.{number}")
        return stem, files

    def take_files(self, stem: str, names: Sequence[str], folder: Path) -> None:
        """Bring the files of :meth:`put_files` into ``folder``."""
        system, path = _locate(stem)
        for number, name in enumerate(names):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.move if _is_local(system) else system.get_file)(f"{path}.{number}", str(folder / name))

    def keep_only(self, stems: Collection[str]) -> None:
        names = {stem.rsplit("/", 1)[-1] for stem in stems}
        with suppress(OSError, ValueError, ImportError):
            system, path = _locate(self.url)
            if not names:
                system.rm(path, recursive=True)
            elif spare := [
                file for file in system.ls(path, detail=False) if Path(file).name.split(".")[0] not in names
            ]:
                system.rm(spare, recursive=_is_local(system))  # a worker that was killed may leave a folder


def _write(chunk: Any, stem: str, block_id: tuple[int, ...] = ()) -> Any:
    """A plain .npy file, because flows hardly compress. A task that is run again only writes the same again."""
    chunk = np.ascontiguousarray(chunk)
    with _open(stem, block_id, "wb") as file:
        np.lib.format.write_array(file, chunk, allow_pickle=False)
    return np.full((1,) * chunk.ndim, _checksum(chunk))


def _read(stem: str, block_id: tuple[int, ...] = ()) -> Any:
    with _open(stem, block_id, "rb") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _checksum(chunk: Any) -> int:
    return zlib.crc32(chunk.reshape(-1).view(np.uint8), zlib.crc32(repr((chunk.shape, chunk.dtype.str)).encode()))


def _checksum_of(stem: str, block: tuple[int, ...]) -> int | None:
    try:
        return _checksum(_read(stem, block))
    except Exception:  # NumPy's parser of a damaged header may raise almost anything
        return None


def _open(stem: str, block: tuple[int, ...], mode: str) -> Any:
    system, path = _locate(".".join([stem, *map(str, block), "npy"]))
    # NumPy reads a real file straight into its array.
    return Path(path).open(mode) if _is_local(system) else system.open(path, mode)


def _is_local(system: Any) -> bool:
    from fsspec.implementations.local import LocalFileSystem

    return isinstance(system, LocalFileSystem)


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
def work_store(parent: str | None, state: Path) -> Iterator[WorkStore]:
    """In a result's ``state`` folder, or under ``parent`` in a folder that only this result uses."""
    own = f"popledger-{hashlib.sha256(f'{platform.node()}{state}'.encode(errors='replace')).hexdigest()[:16]}"
    if parent and "://" not in parent:
        parent = Path(parent).expanduser().resolve().as_posix()
    store = WorkStore(f"{parent.rstrip('/')}/{own}" if parent else (state / "work").as_posix())
    with keeping_in(store):
        yield store
