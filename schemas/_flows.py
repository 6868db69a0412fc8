"""Operations on cubes of flows, dense or by stream.

A sparse cube may be lazy. What is summed to regions is small, and is computed at once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ._dimensions import ABROAD, PAIR, Array, Labelled, Whole, match_labels, text_labels
from ._streams import STREAM, Streams, streams_of

_CHUNK = 1_500_000
"""The cells of a lazy cube that one task takes."""


def pair_dims(flows: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    return (STREAM,) if STREAM in flows.dims else PAIR


def regions_of(flows: xr.DataArray) -> Any:
    streams = streams_of(flows)
    return flows["origin"].values if streams is None else streams.places


def pair_ends(flows: xr.DataArray) -> tuple[Whole, Whole]:
    """For each pair, by stream or row after row, the positions of its origin and destination among the regions."""
    size, streams = len(regions_of(flows)), streams_of(flows)
    return np.divmod(np.arange(size**2) if streams is None else streams.codes, size)


def chunk_cells(ages: int, streams: int) -> int:
    pieces = max(-(-ages * streams // _CHUNK), min(ages // 16, 4), 1)
    return -(-ages // pieces) * streams


def chunk_sizes(cube: xr.DataArray | xr.Dataset, streams: int) -> dict[Any, int]:
    """How every cube with so many streams is cut: by year, sex and runs of ages."""
    sizes = {"age": chunk_cells(cube.sizes.get("age", 1), streams) // streams}
    whole = ("region", STREAM)
    return {dim: size if dim in whole else sizes.get(str(dim), 1) for dim, size in cube.sizes.items()}


def in_chunks(cube: Labelled, streams: int) -> Labelled:
    return cube.chunk(chunk_sizes(cube, streams))


def _along(work: Callable[[Array], Array], cube: xr.DataArray, into: Streams | int) -> xr.DataArray:
    """Apply ``work`` along the last axis, of streams or regions. It gives ``into``'s streams, or so many values."""
    size, core = into if isinstance(into, int) else len(into), STREAM if STREAM in cube.dims else "region"

    def apply(values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return work(values)
        # dask="parallelized" would copy every chunk before the work.
        values = values.rechunk({values.ndim - 1: -1})
        return values.map_blocks(work, chunks=(*values.chunks[:-1], (size,)), meta=np.empty(0, values.dtype))

    result: xr.DataArray = xr.apply_ufunc(
        apply,
        cube.drop_vars(core),
        input_core_dims=[[core]],
        output_core_dims=[["new"]],
        exclude_dims={core},
        keep_attrs=False,
        dask="allowed",
    )
    return result if isinstance(into, int) else result.rename(new=STREAM).assign_coords(into.coords)


def _by_region(work: Callable[[Array], Array], flows: xr.DataArray, count: int = 1) -> list[xr.DataArray]:
    regions = regions_of(flows)
    sums = _along(work, flows, count * len(regions)).compute().rename(new="region")
    parts = (sums.isel(region=slice(at, at + len(regions))) for at in range(0, sums.sizes["region"], len(regions)))
    return [part.assign_coords(region=regions) for part in parts]


def margins(flows: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The sums by origin and by destination, each by ``region``."""
    if (streams := streams_of(flows)) is None:
        return departures(flows), arrivals(flows)

    def sums(values: Array) -> Array:
        blocks = map(streams.matrix, values.reshape(-1, len(streams)))
        both = [np.concatenate([block.sum(axis=1), block.sum(axis=0)]) for block in blocks]
        return np.reshape(both, (*values.shape[:-1], 2 * streams.size))

    leaving, arriving = _by_region(sums, flows, 2)
    return leaving, arriving


def departures(flows: xr.DataArray) -> xr.DataArray:
    if STREAM in flows.dims:
        return margins(flows)[0]
    return flows.sum("destination", skipna=False).rename(origin="region")


def arrivals(flows: xr.DataArray) -> xr.DataArray:
    if STREAM in flows.dims:
        return margins(flows)[1]
    return flows.sum("origin", skipna=False).rename(destination="region")


def summed_to(flows: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """The cube summed over all but ``dims``, which may name one end of its streams."""
    ends = [end for end in PAIR if end in dims]
    if STREAM in flows.dims and len(ends) == 1:
        flows = margins(flows.sum([dim for dim in flows.dims if dim not in (*dims, STREAM)]))[PAIR.index(ends[0])]
        return flows.rename(region=ends[0])
    return flows.sum([dim for dim in flows.dims if dim not in (*dims, *[STREAM] * (len(ends) == 2))])


def summed_years(cube: Labelled) -> Labelled:
    """The sum over ``year``, which for one year costs no copy."""
    return cube.isel(year=0, drop=True) if cube.sizes["year"] == 1 else cube.sum("year", skipna=False, keep_attrs=True)


def is_diagonal(flows: xr.DataArray | xr.Dataset) -> xr.DataArray:
    if (streams := streams_of(flows)) is None:
        return flows["origin"] == flows["destination"]
    return xr.DataArray(streams.is_diagonal, streams.coords, STREAM)


def off_diagonal(flows: xr.DataArray) -> xr.DataArray:
    """The flows between different regions, with zero on the diagonal."""
    return flows.where(~is_diagonal(flows), 0.0)


def on_diagonal(flows: xr.DataArray) -> xr.DataArray:
    """The cells whose origin is their destination, by ``region``."""
    if (streams := streams_of(flows)) is not None:
        diagonal = np.flatnonzero(streams.is_diagonal)
        return _by_region(lambda values: values.take(diagonal, axis=-1), flows)[0]
    regions = xr.DataArray(flows["origin"].values, dims="region")
    return flows.sel(origin=regions, destination=regions).drop_vars(PAIR).assign_coords(region=regions.values)


def at_origin(values: xr.DataArray, flows: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """A figure of each ``region``, for each of the flows that leave it."""
    return _at_end(values, flows, "origin")


def at_destination(values: xr.DataArray, flows: xr.DataArray | xr.Dataset) -> xr.DataArray:
    return _at_end(values, flows, "destination")


def _at_end(values: xr.DataArray, flows: xr.DataArray | xr.Dataset, end: str) -> xr.DataArray:
    if "region" not in values.dims:
        return values
    if (streams := streams_of(flows)) is None:
        return values.rename(region=end)
    positions = streams.origins if end == "origin" else streams.destinations
    values = in_chunks(values.sel(region=streams.places), len(streams))
    return _along(lambda regional: regional.take(positions, axis=-1, mode="clip"), values, streams)


def as_diagonal(values: xr.DataArray, like: xr.DataArray | xr.Dataset | None = None) -> xr.DataArray:
    """Matrices with a figure of each ``region`` on their diagonal: dense, or on the streams of ``like``."""
    if like is not None and STREAM in like.dims:
        return at_origin(values, like).where(is_diagonal(like), 0.0)
    regions = values["region"].values
    return values.rename(region="origin") * xr.DataArray(np.eye(len(regions)), dict.fromkeys(PAIR, regions), PAIR)


def with_diagonal(flows: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """The flows with a figure of each ``region`` in the place of their diagonal."""
    if (streams := streams_of(flows)) is None:
        return flows.where(~is_diagonal(flows), at_origin(values, flows))
    return _placed(flows, values.sel(region=streams.places), np.flatnonzero(streams.is_diagonal))


def _placed(flows: xr.DataArray, values: xr.DataArray, positions: Whole) -> xr.DataArray:
    """Sparse flows whose streams at ``positions`` hold ``values``, which run along ``region``."""
    flows = flows.transpose(..., STREAM)
    outer = {dim: size for dim, size in flows.sizes.items() if dim != STREAM}
    values = match_labels(values, {str(dim): flows[dim].values for dim in outer}, "the flows")
    few = values.variable.set_dims(outer | {"region": len(positions)}).values

    def place(cells: Array, own: Array) -> Array:
        result = cells.astype(float, order="C")
        result[..., positions] = own
        return result

    if not flows.chunks:
        return flows.copy(deep=False, data=place(flows.values, few))
    import dask.array

    cells = flows.chunk({STREAM: -1}).data
    own = dask.array.from_array(few, (*cells.chunks[:-1], -1), name=False)
    return flows.copy(deep=False, data=dask.array.map_blocks(place, cells, own, chunks=cells.chunks, meta=np.empty(0)))


def on_streams(flows: xr.DataArray, wanted: Streams) -> xr.DataArray:
    """A sparse cube on other streams. Those that it lacks are zero, and those that are not wanted are dropped."""
    own = streams_of(flows)
    assert own is not None
    if own.equals(wanted):
        return flows.drop_vars(STREAM).assign_coords(wanted.coords)
    codes = own.codes_among(list(wanted.places))
    known = np.isin(codes, wanted.codes)
    source = np.full(len(wanted), -1)
    source[np.searchsorted(wanted.codes, codes[known])] = np.flatnonzero(known)
    lacking = np.flatnonzero(source < 0)

    def moved(values: Array) -> Array:
        result = values.take(source, axis=-1, mode="wrap")
        result[..., lacking] = 0
        return result

    return _along(moved, flows, wanted).assign_attrs(flows.attrs)


def within(flows: xr.DataArray, regions: Sequence[str]) -> xr.DataArray:
    """The flows whose ends, as far as the cube has them, are among ``regions``."""
    if (streams := streams_of(flows)) is None:
        return flows.sel({end: list(regions) for end in PAIR if end in flows.dims})
    codes = streams.codes_among(regions)
    return on_streams(flows, Streams(regions, codes[codes >= 0]))


def surviving_migrants(matrix: xr.DataArray, regions: Sequence[str]) -> xr.DataArray:
    """Of a Rees-Wilson matrix, those who survive in another of ``regions``."""
    return off_diagonal(within(matrix.sel(outcome="survive", drop=True), regions))


def one_end(flows: xr.DataArray, end: str, place: str) -> xr.DataArray:
    """The flows whose ``end`` is ``place``, by the ``region`` at their other end."""
    if (streams := streams_of(flows)) is None:
        others = {dim: "region" for dim in PAIR if dim != end and dim in flows.dims}
        return flows.sel({end: place}, drop=True).rename(others)
    own, other = (streams.origins, streams.destinations)[:: 1 if end == "origin" else -1]
    chosen = np.flatnonzero(own == list(streams.places).index(place))

    def gathered(values: Array) -> Array:
        result = np.zeros((*values.shape[:-1], streams.size))
        result[..., other[chosen]] = values[..., chosen]
        return result

    return _by_region(gathered, flows)[0]


def with_place(cube: xr.DataArray, added: xr.DataArray, dim: str = "region") -> xr.DataArray:
    """The cube with ``abroad`` as one more label."""
    cube, added = xr.broadcast(cube, added.expand_dims({dim: text_labels([ABROAD])}), exclude=[dim])
    return xr.concat([cube, added], dim)


def bordered(inside: xr.DataArray, leaving: xr.DataArray, entering: xr.DataArray, corner: xr.DataArray) -> xr.DataArray:
    """Flows with ``abroad`` as one more origin and destination. ``corner`` is from abroad to abroad."""
    if (streams := streams_of(inside)) is None:
        rows = with_place(inside, leaving.rename(region="origin"), "destination")
        return with_place(rows, with_place(entering.rename(region="destination"), corner, "destination"), "origin")
    size, places = streams.size, [*streams.places, ABROAD]
    border = np.concatenate([np.arange(size) * (size + 1) + size, size * (size + 1) + np.arange(size)])
    flows = on_streams(inside, Streams(places, np.concatenate([streams.codes_among(places), border])))
    edges = [edge.sel(region=streams.places).drop_vars("region") for edge in (leaving, entering)]
    values = xr.concat(xr.broadcast(*edges, corner.expand_dims("region"), exclude=["region"]), "region")
    return _placed(flows, values, np.searchsorted(flows[STREAM].values, np.append(border, (size + 1) ** 2 - 1)))


def dense_flows(flows: xr.DataArray) -> xr.DataArray:
    """A cube by ``stream`` as one by ``origin`` and ``destination``. Select first: it may be a hundred times larger."""
    if (streams := streams_of(flows)) is None:
        return flows
    cube = on_streams(flows, Streams(list(streams.places), np.arange(streams.size**2))).drop_vars(STREAM).compute()
    coords: dict[Any, Any] = {**cube.coords, **dict.fromkeys(PAIR, streams.places)}
    return xr.DataArray(
        cube.values.reshape(*cube.shape[:-1], streams.size, -1), coords, [*cube.dims[:-1], *PAIR], attrs=flows.attrs
    )
