"""Runs a NumPy kernel on every block of labelled cubes, whether NumPy or dask holds them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Lock
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np
import xarray as xr

from ._dimensions import PAIR, PLACES, Labelled
from ._flows import chunk_sizes
from ._streams import STREAM, StreamMatrix, Streams, streams_of

Keeper: TypeAlias = Callable[[Mapping[Any, Any], Mapping[Any, Any]], dict[Any, Any]]
"""Takes arrays to store, with their chunks, and arrays to compute. It gives all back, the first lazily."""

_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)
_entering, _inside, _setting = Lock(), list[None](), ExitStack()


@contextmanager
def keeping_in(keeper: Keeper | None) -> Iterator[None]:
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


def kept(cubes: Labelled, *, whole: bool = False) -> Labelled:
    """The cubes, worked out once. Sparse flows, or the ``whole`` of them, go to the run's store if it has one."""
    if isinstance(cubes, xr.DataArray):
        return kept(cubes.to_dataset(name="cube"), whole=whole)["cube"].rename(cubes.name)
    stored = {name: cube for name, cube in cubes.items() if whole or STREAM in cube.dims}
    if not stored:
        return cubes.compute()
    if all(cube.sizes.get("year", 1) > 1 and cube.chunks for cube in stored.values()):
        # One year at a time, so that memory does not grow with their number.
        years = [kept(cubes.isel(year=[index]), whole=whole) for index in range(cubes.sizes["year"])]
        return xr.concat(years, "year", data_vars="minimal")
    if (keeper := _keeper.get()) is None:
        loaded = cubes.assign({name: _chunked(cube) for name, cube in stored.items()}).persist()
        return loaded.assign({name: cube.compute() for name, cube in loaded.items() if name not in stored})
    others = {name: cube.data for name, cube in cubes.items() if name not in stored}
    arrays = {name: (_chunked(cube).data if cube.chunks else cube.data, _chunks(cube)) for name, cube in stored.items()}
    return cubes.copy(deep=False, data=keeper(arrays, others))


@contextmanager
def without_scheduler() -> Iterator[None]:
    """Inside the block, each thread works out its own lazy cubes, a chunk at a time.

    dask has one setting for the whole process, so the first thread to enter makes it, and the last to leave undoes it.
    """
    import dask.config

    with _entering:
        if not _inside:
            _setting.enter_context(dask.config.set(scheduler="synchronous"))
        _inside.append(None)
    try:
        yield
    finally:
        with _entering:
            _inside.pop()
            if not _inside:
                _setting.close()


def _chunks(cube: xr.DataArray) -> tuple[int, ...]:
    if STREAM in cube.dims:
        return tuple(chunk_sizes(cube, cube.sizes[STREAM]).values())
    return tuple(map(max, cube.chunks)) if cube.chunks else cube.shape


def _chunked(cube: xr.DataArray) -> xr.DataArray:
    return cube.chunk(dict(zip(cube.dims, _chunks(cube), strict=True)))


def map_blocks(
    kernel: Callable[..., object],
    *cubes: xr.DataArray,
    outputs: Mapping[str, tuple[str, ...]],
    core: tuple[str, ...] = PLACES,
    store: bool = False,
    **options: object,
) -> xr.Dataset:
    """Call ``kernel`` once for each combination of the dimensions outside ``core``.

    The kernel receives each cube's ``core`` dimensions, in that order, and returns a tuple with an array
    for each of ``outputs``. Work on dask cubes is done once and kept, because the checks that follow
    each stage would otherwise repeat it. Sparse flows reach it as matrices, or as sequences of them. With
    ``store``, results that are not sparse flows go to the run's store too.
    """
    streams = next((found for found in map(streams_of, cubes) if found is not None), None)
    inner = [[dim for dim in (*core, STREAM) if dim in cube.dims] for cube in cubes]
    kernel, shapes = partial(kernel, **options), list(outputs.values())
    if streams is not None:
        shapes = [(*dims[:-2], STREAM) if dims[-2:] == PAIR else dims for dims in shapes]
        kernel = partial(
            _on_streams, kernel, streams, [STREAM in dims for dims in inner], [STREAM in dims for dims in shapes]
        )
    whole = [
        cube.chunk(dict.fromkeys(dims, -1)) if cube.chunks else cube for cube, dims in zip(cubes, inner, strict=True)
    ]
    if streams is not None and (lazy := [cube for cube in whole if cube.chunks]):
        # Figures by region are cut here, so that each task is sent only its own.
        outer = {dim: sizes for dim, sizes in lazy[0].chunksizes.items() if dim not in (*core, STREAM)}
        whole = [
            cube if cube.chunks else cube.chunk({dim: outer.get(dim, -1) for dim in cube.dims}, token=uuid4().hex)
            for cube in whole
        ]
    results = xr.apply_ufunc(
        kernel,
        *whole,
        input_core_dims=inner,
        output_core_dims=shapes,
        vectorize=True,
        join="exact",
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[float] * len(outputs),
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    named = xr.Dataset(dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True)))
    return named.persist() if streams is None else kept(named, whole=store)


def _on_streams(
    kernel: Callable[..., Any], streams: Streams, takes: list[bool], gives: list[bool], *blocks: Any
) -> object:
    def matrices(values: Any) -> Any:
        return (
            streams.matrix(values) if values.ndim == 1 or streams.is_complete else [matrices(inner) for inner in values]
        )

    def cells(matrix: Any) -> Any:
        return matrix.values if isinstance(matrix, StreamMatrix) else np.ravel(matrix)

    results = kernel(*(matrices(block) if is_flows else block for block, is_flows in zip(blocks, takes, strict=True)))
    results = results if len(gives) > 1 else [results]
    results = [cells(result) if is_flows else result for result, is_flows in zip(results, gives, strict=True)]
    return tuple(results) if len(gives) > 1 else results[0]
