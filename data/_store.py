"""Writes a result: its tables, cubes, report and manifest."""

import json
import shutil
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr
from dask.system import CPU_COUNT
from zarr.codecs import BloscCodec

from .. import __version__
from ..schemas import InputError, collect_notices
from ..schemas._blocks import without_scheduler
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

Report: TypeAlias = Callable[[Findings], str]
Part: TypeAlias = Callable[[Path], dict[str, str]]
"""Writes some of a result's files in a folder, and gives their checksums by name."""

_LARGE = 1_000_000
_WRITERS = 4
_REPORT, _CUBES = "report.html", "cubes.zarr"
_LONGEST = (_REPORT, "projected_balance", "accounts", _CUBES, "flows")
"""The parts that are begun first, so that none is left to finish alone."""


def result_parts(findings: Findings, report: Report) -> dict[str, Part]:
    """The report, the cubes and each table, which can be written in any order and at the same time."""
    writers: dict[str, Callable[[Path], Path]] = {
        _REPORT: partial(_write_report, findings, report),
        _CUBES: partial(_write_cubes, findings),
        **{name: partial(_write_table, name, pieces) for name, pieces in result_tables(findings).items()},
    }
    order = dict.fromkeys([*(name for name in _LONGEST if name in writers), *writers])
    return {name: partial(_written, writers[name]) for name in order}


def write_here(findings: Findings, report: Report, draft: Path) -> dict[str, str]:
    """Write the parts in this process, with a thread for each core. More would starve the one that draws the report."""
    with without_scheduler(), ThreadPoolExecutor(min(CPU_COUNT, _WRITERS)) as pool:
        written = pool.map(lambda part: part(draft), result_parts(findings, report).values())
        return {name: own for sums in written for name, own in sums.items()}


def write_result(
    findings: Findings,
    write: Callable[[Path], dict[str, str]],
    folder: ResultFolder,
    about: Mapping[str, object],
    *,
    exports: Callable[[Result], list[Path]],
    inputs: Path | None = None,
) -> None:
    """Have ``write`` put every part in a draft, and publish that with its manifest.

    ``about`` adds to the manifest, ``exports`` adds files to the draft, and ``inputs`` is a folder of tables to keep.
    """
    with folder.staging() as new:
        sums = write(new)
        about = {**about, "follows": (read_manifest(folder.path) or {}).get("created")}
        manifest = _manifest(findings, about) | {"outputs": dict(sums)}
        with collect_notices() as notices:
            for path in exports(Result(new, manifest)):
                sums |= _checksums(path, new)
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


def _written(write: Callable[[Path], Path], folder: Path) -> dict[str, str]:
    return _checksums(write(folder), folder)


def _checksums(path: Path, folder: Path) -> dict[str, str]:
    files = filter(Path.is_file, [path, *path.rglob("*")])
    return {file.relative_to(folder).as_posix(): checksum(file) for file in files}


def _write_report(findings: Findings, report: Report, folder: Path) -> Path:
    (folder / _REPORT).write_text(report(findings), encoding="utf-8", newline="\n")
    return folder / _REPORT


def _write_table(name: str, pieces: Iterable[pd.DataFrame], folder: Path) -> Path:
    (folder / "tables").mkdir(exist_ok=True)
    return write_table(pieces, folder / "tables" / f"{name}.csv")


def _write_cubes(findings: Findings, folder: Path) -> Path:
    path = folder / _CUBES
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
            {"section": section, "path": name} | asdict(reading) for section, name, reading in findings.readings
        ],
        "notices": [asdict(notice) for notice in findings.notices],
    }
