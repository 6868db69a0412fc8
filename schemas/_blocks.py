"""Runs a NumPy kernel on every block of labelled cubes, whether NumPy or dask holds them."""

from collections.abc import Callable, Mapping
from functools import partial

import xarray as xr

from ._dimensions import PLACES


def map_blocks(
    kernel: Callable[..., object],
    *cubes: xr.DataArray,
    outputs: Mapping[str, tuple[str, ...]],
    core: tuple[str, ...] = PLACES,
    **options: object,
) -> xr.Dataset:
    """Call ``kernel`` once for each combination of the dimensions outside ``core``.

    The kernel receives each cube's ``core`` dimensions, in that order, and returns a tuple with an array
    for each of ``outputs``. Work on dask cubes is done once and kept, because the checks that follow
    each stage would otherwise repeat it.
    """
    inner = [[dim for dim in core if dim in cube.dims] for cube in cubes]
    whole = [
        cube.chunk(dict.fromkeys(dims, -1)) if cube.chunks else cube for cube, dims in zip(cubes, inner, strict=True)
    ]
    results = xr.apply_ufunc(
        partial(kernel, **options),
        *whole,
        input_core_dims=inner,
        output_core_dims=list(outputs.values()),
        vectorize=True,
        join="exact",
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[float] * len(outputs),
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    named = dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))
    return xr.Dataset(named).persist()
