"""Writes a result: its tables, cubes, report and manifest."""

import json
import shutil
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import dask.config
import xarray as xr
from zarr.codecs import BloscCodec

from .. import __version__
from ..schemas import InputError, collect_notices
from ..schemas._dimensions import text_labels
from ..schemas._flows import in_chunks
from ..schemas._stages import Findings
from ..schemas._streams import STREAM, streams_of
from ._fingerprint import code_checksum, library_versions
from ._long_tables import write_table
from ._reader._fetch import checksum
from ._result_folder import FORMAT_VERSION, MANIFEST, ResultFolder, read_manifest
from ._result_tables import result_tables
from ._results import Result

_LARGE = 1_000_000
_WRITERS = 3
_LONGEST = ("projected_balance", "accounts", "flows")
"""The tables that are begun first, so that none is left to finish alone."""


def write_result(
    findings: Findings,
    report: Callable[[], str],
    folder: ResultFolder,
    about: Mapping[str, object],
    *,
    exports: Callable[[Result], list[Path]],
    inputs: Path | None = None,
) -> None:
    """Write and publish the result. The ``report`` is drawn while the tables are written.

    ``about`` adds to the manifest, ``exports`` adds files to the draft, and ``inputs`` is a folder of tables to keep.
    """
    with folder.staging() as new:
        (new / "tables").mkdir()
        sums: dict[str, str] = {}

        def record(path: Path) -> None:
            for file in filter(Path.is_file, [path, *path.rglob("*")]):
                sums[file.relative_to(new).as_posix()] = checksum(file)

        def keep(write: Callable[..., Path], *arguments: Any) -> None:
            record(write(*arguments))

        # The chunks of a large cube are read from the run's store one at a time, here and not on a cluster.
        with dask.config.set(scheduler="synchronous"), ThreadPoolExecutor(_WRITERS) as pool:
            tables = sorted(result_tables(findings).items(), key=lambda table: table[0] not in _LONGEST)
            jobs = [pool.submit(keep, write_table, pieces, new / "tables" / f"{name}.csv") for name, pieces in tables]
            jobs.append(pool.submit(keep, _write_cubes, findings, new / "cubes.zarr"))
            (new / "report.html").write_text(report(), encoding="utf-8", newline="\n")
            record(new / "report.html")
            for job in jobs:
                job.result()
        about = {**about, "follows": (read_manifest(folder.path) or {}).get("created")}
        manifest = _manifest(findings, about) | {"outputs": dict(sums)}
        with collect_notices() as notices:
            for path in exports(Result(new, manifest)):
                record(path)
        manifest |= {"notices": [*manifest["notices"], *map(asdict, notices)], "outputs": dict(sorted(sums.items()))}
        text = json.dumps(manifest, indent=2, ensure_ascii=False) + "\n"
        (new / MANIFEST).write_text(text, encoding="utf-8", newline="\n")
        if inputs is not None:
            _refuse_to_replace_edits(inputs, folder.path / "inputs")
            shutil.copytree(inputs, new / "inputs")


def _refuse_to_replace_edits(inputs: Path, earlier: Path) -> None:
    for path in inputs.rglob("*"):
        kept = earlier / path.relative_to(inputs)
        if path.is_file() and kept.is_file() and kept.read_bytes() != path.read_bytes():
            raise InputError(
                f"{kept}: differs from the file that would replace it.\nMove it away, or choose another --out."
            )


def _write_cubes(findings: Findings, path: Path) -> Path:
    groups = {name: cube for name, cube in vars(findings.base).items() if isinstance(cube, xr.DataArray | xr.Dataset)}
    groups |= {"life_table": findings.life_table, "projection": findings.projection}  # type: ignore[dict-item]
    groups |= {name: cubes for name, cubes in findings.cubes.items() if name.startswith("strata_")}
    about = {
        "name": findings.study.name,
        "simulated": findings.study.simulated,
        "format_version": FORMAT_VERSION,
    }
    xr.Dataset(attrs=about).to_zarr(path, mode="w-", consolidated=False)
    for name, cubes in groups.items():
        if cubes is not None:
            group = cubes.to_dataset(name="count") if isinstance(cubes, xr.DataArray) else cubes
            as_stored(group).to_zarr(path, group=name, mode="w-", consolidated=False)
    return path


def as_stored(cubes: xr.Dataset) -> xr.Dataset:
    """Labels as text, and streams as the position of each end among the ``place`` labels."""
    cubes = cubes.assign_coords(
        {dim: text_labels(cubes[dim].values) for dim in cubes.dims if cubes[dim].dtype.kind != "i"}
    )
    if (streams := streams_of(cubes)) is not None:
        ends = {"origin_index": (STREAM, streams.origins), "destination_index": (STREAM, streams.destinations)}
        cubes = in_chunks(cubes, len(streams)).drop_vars(STREAM).assign_coords(ends | {"place": streams.places})
    elif all(cube.size < _LARGE for cube in cubes.values()):
        return cubes.compute()
    cubes = cubes.copy()
    for cube in cubes.values():
        # Flows hardly compress, and the default takes longer trying than the rest of a run's writing.
        cube.encoding = {"compressors": BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle")}
    return cubes


def _manifest(findings: Findings, about: Mapping[str, object]) -> dict[str, Any]:
    return {
        "product": "popledger",
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "created": f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}",
        **about,
        "code": code_checksum(),
        "libraries": library_versions(),
        "seeds": {"intervals": findings.study.intervals.seed} if findings.study.intervals else {},
        "smooth_rates": findings.base.smooth_rates,
        "study": json.loads(findings.study.model_dump_json(exclude_none=True)),
        "inputs": [
            {"section": section, "path": name} | asdict(reading)
            for section, name, reading in findings.sources._readings()
        ],
        "notices": [asdict(notice) for notice in findings.notices],
    }
