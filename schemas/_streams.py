"""Sparse flows: the pairs of places that anybody moves between, as one dimension of a cube.

A cube with the dimension ``stream`` stands for one with ``origin`` and ``destination`` that is zero elsewhere.
Kernels get each of its blocks as a :class:`StreamMatrix`, which computes as the dense matrix would.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

STREAM = "stream"


class Streams(xr.Index):
    """The index of that dimension. Its pairs are in order, and include each place with itself.

    Attributes:
        places: The labels of both ends.
        origins: The position in ``places`` of each stream's origin.
        destinations: The same of its destination.
    """

    def __init__(self, places: Sequence[str], codes: NDArray[np.int64]) -> None:
        """A pair's code is its position in the flattened dense matrix."""
        self.places, self.size = np.array(places, dtype=object), len(places)
        # Sorting runs that are in order is many times quicker than np.union1d, which hashes.
        both = np.sort(np.concatenate([codes, np.arange(self.size) * (self.size + 1)]), kind="stable")
        self.codes = both[np.diff(both, prepend=-1) > 0]
        self.origins, self.destinations = (part.astype(np.int32) for part in np.divmod(self.codes, self.size))
        self.starts = np.searchsorted(self.origins, np.arange(self.size + 1)).astype(np.int32)
        self.is_complete = len(self.codes) == self.size**2
        self.is_diagonal = self.origins == self.destinations

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        return f"Streams({len(self):,} pairs of {self.size:,} places)"

    def __dask_tokenize__(self) -> tuple[int, int]:
        return self._token

    @cached_property
    def _token(self) -> tuple[int, int]:
        return hash(tuple(self.places)), hash(self.codes.tobytes())

    @cached_property
    def coords(self) -> xr.Coordinates:
        return xr.Coordinates.from_xindex(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Every task that a cluster is sent holds the index, so it travels small and is rebuilt once."""
        return _restore, (tuple(self.places), self._packed)

    @cached_property
    def _packed(self) -> bytes:
        return zlib.compress(np.diff(self.codes, prepend=0).astype(np.int32).tobytes(), 1)

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> dict[Any, xr.Variable]:
        return {STREAM: xr.Variable(STREAM, self.codes)}

    def to_pandas_index(self) -> pd.Index:
        return pd.RangeIndex(len(self))

    def equals(self, other: xr.Index, *, exclude: frozenset[Any] | None = None) -> bool:
        return self is other or (
            isinstance(other, Streams)
            and np.array_equal(self.codes, other.codes)
            and np.array_equal(self.places, other.places)
        )

    def _copy(self, deep: bool = True, memo: dict[int, Any] | None = None) -> Self:
        return self

    def codes_among(self, places: Sequence[str]) -> NDArray[np.int64]:
        """The code of each stream if ``places`` were the labels, or −1 if an end is not among them."""
        position = pd.Index(places).get_indexer(pd.Index(self.places))
        origins, destinations = position[self.origins], position[self.destinations]
        return np.where((origins >= 0) & (destinations >= 0), origins * len(places) + destinations, -1)

    def matrix(self, values: NDArray[Any]) -> Any:
        """One block for a kernel."""
        return (
            values.reshape(*values.shape[:-1], self.size, self.size) if self.is_complete else StreamMatrix(values, self)
        )


@lru_cache(maxsize=8)
def _restore(places: tuple[str, ...], packed: bytes) -> Streams:
    return Streams(places, np.cumsum(np.frombuffer(zlib.decompress(packed), np.int32), dtype=np.int64))


class StreamMatrix(NDArrayOperatorsMixin):
    """A square matrix whose elementwise operations touch only its streams. Rows and columns broadcast as usual."""

    ndim = 2

    def __init__(self, values: NDArray[Any], streams: Streams) -> None:
        self.values, self.streams, self.shape = values, streams, (streams.size, streams.size)

    def __len__(self) -> int:
        return self.streams.size

    def _cells(self, other: Any) -> Any:
        if isinstance(other, StreamMatrix):
            return other.values
        if np.ndim(other) == 0:
            return other
        if other.shape == (len(self), 1):
            return other[:, 0].take(self.streams.origins)
        return other.reshape(len(self)).take(self.streams.destinations)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul:
            return self.rows @ inputs[1] if inputs[0] is self else (self._columns @ inputs[0].T).T
        if method != "__call__" or options:
            return NotImplemented
        return StreamMatrix(ufunc(*map(self._cells, inputs)), self.streams)

    def __array_function__(self, function: Callable[..., Any], types: Any, inputs: Any, options: Any) -> Any:
        if function not in (np.where, np.zeros_like, np.vdot):
            return NotImplemented
        result = function(*map(self._cells, inputs), **options)
        return result if function is np.vdot else StreamMatrix(result, self.streams)

    @cached_property
    def rows(self) -> Any:
        """The same as a SciPy array."""
        return csr_array((self.values, self.streams.destinations, self.streams.starts), self.shape)

    @cached_property
    def _columns(self) -> Any:
        return csc_array((self.values, self.streams.destinations, self.streams.starts), self.shape)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Any:
        if axis is None:
            return self.values.sum()
        if axis == 0:
            return np.bincount(self.streams.destinations, self.values, len(self))
        sums = np.add.reduceat(self.values, self.streams.starts[:-1])
        return sums[:, None] if keepdims else sums

    def any(self) -> bool:
        return bool(self.values.any())

    def diagonal(self, *_: int) -> NDArray[Any]:
        return np.asarray(self.values[self.streams.is_diagonal])


def identity_like(matrix: Any) -> Any:
    """True on the diagonal, in the matrix's own form."""
    if isinstance(matrix, StreamMatrix):
        return StreamMatrix(matrix.streams.is_diagonal, matrix.streams)
    return np.eye(matrix.shape[-1], dtype=bool)


def plain(matrix: Any) -> Any:
    """The matrix as a NumPy or a SciPy array, which can be sliced and factorised."""
    return matrix.rows if isinstance(matrix, StreamMatrix) else matrix


def codes_in(cubes: Iterable[xr.DataArray], places: Sequence[str]) -> NDArray[np.int64]:
    """The codes of the pairs of ``places`` that some sparse cube has."""
    codes = (streams.codes_among(places) for cube in cubes if (streams := streams_of(cube)) is not None)
    return np.unique(np.concatenate([[-1], *codes]))[1:]


def streams_of(cube: xr.DataArray | xr.Dataset) -> Streams | None:
    if STREAM not in cube.dims:
        return None
    streams = cube.xindexes[STREAM]
    assert isinstance(streams, Streams)
    return streams
