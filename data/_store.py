"""The result folder, which appears whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dask.config
import xarray as xr
from zarr.codecs import BloscCodec

from .. import __version__
from ..schemas import InputError
from ..schemas._dimensions import text_labels
from ..schemas._flows import in_chunks
from ..schemas._stages import Findings
from ..schemas._streams import STREAM, streams_of
from ._long_tables import write_table
from ._reader._fetch import checksum
from ._result_tables import result_tables

FORMAT_VERSION = 1
_LARGE = 1_000_000


def check_destination(out: Path) -> set[str]:
    """Refuse a folder that must not be replaced, and return the files of the earlier result in it."""
    if Path.cwd().is_relative_to(out.resolve()):
        raise InputError(
            f"{out}: holds the folder that you are working in, and a result replaces its folder.\nChoose another --out."
        )
    parent = next(folder for folder in out.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(
            f"{out}: cannot be made, because {parent} is not a folder that you can write to.\nChoose another --out."
        )
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return set()
    try:
        manifest = json.loads((out / "manifest.json").read_text(encoding="utf-8"))
        version, outputs = int(manifest["format_version"]), set(manifest["outputs"])
        is_result = manifest["product"] == "popledger"
    except (OSError, ValueError, KeyError, TypeError):
        is_result = False
    if not is_result:
        raise InputError(
            f"{out}: is there already and is not a popledger result, so it is left alone.\n"
            "Choose a new or empty folder."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{out}: holds a result of a later popledger (format {version}).\nUpgrade, or choose another --out."
        )
    return outputs | {"manifest.json"}


def write_result(findings: Findings, report: Callable[[], str], out: Path, *, inputs: Path | None = None) -> None:
    """Write the result beside ``out``, then put it in its place. Files that the user added there are kept.

    The ``report`` is drawn while the tables are written. ``inputs`` is a folder of tables to keep in the result.
    """
    check_destination(out)
    target = out.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    new, old = scratch / "new", scratch / "old"
    try:
        (new / "tables").mkdir(parents=True)
        # The chunks of a large cube are read from the run's store one at a time, here and not on a cluster.
        with dask.config.set(scheduler="synchronous"), ThreadPoolExecutor(2) as pool:
            tables = result_tables(findings).items()
            jobs: list[Future[Any]] = [
                pool.submit(write_table, pieces, new / "tables" / f"{name}.csv") for name, pieces in tables
            ]
            jobs.append(pool.submit(_write_cubes, findings, new / "cubes.zarr"))
            (new / "report.html").write_text(report(), encoding="utf-8", newline="\n")
            for job in jobs:
                job.result()
        _write_manifest(findings, new)
        if inputs is not None:
            _refuse_to_replace_edits(inputs, target / "inputs")
            shutil.copytree(inputs, new / "inputs")

        earlier = check_destination(out)
        if target.exists():
            _keep_additions(target, earlier, new)
            shutil.copymode(target, new)
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def _refuse_to_replace_edits(inputs: Path, earlier: Path) -> None:
    for path in inputs.rglob("*"):
        kept = earlier / path.relative_to(inputs)
        if path.is_file() and kept.is_file() and kept.read_bytes() != path.read_bytes():
            raise InputError(
                f"{kept}: differs from the file that would replace it.\nMove it away, or choose another --out."
            )


def _keep_additions(folder: Path, earlier: set[str], new: Path) -> None:
    for path in folder.rglob("*"):
        relative = path.relative_to(folder)
        is_ours = relative.as_posix() in earlier or relative.parts[0] == "cubes.zarr" or (new / relative).exists()
        if not is_ours and (path.is_symlink() or path.is_file()):
            (new / relative).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, new / relative, follow_symlinks=False)


def _write_cubes(findings: Findings, path: Path) -> None:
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
            _as_stored(group).to_zarr(path, group=name, mode="w-", consolidated=False)


def _as_stored(cubes: xr.Dataset) -> xr.Dataset:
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


def _write_manifest(findings: Findings, folder: Path) -> None:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    with ThreadPoolExecutor(2) as pool:
        sums = dict(
            zip((path.relative_to(folder).as_posix() for path in files), pool.map(checksum, files), strict=True)
        )
    manifest = {
        "product": "popledger",
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "study": json.loads(findings.study.model_dump_json(exclude_none=True)),
        "inputs": [
            {"section": section, "path": name} | asdict(reading)
            for section, name, reading in findings.sources._readings()
        ],
        "notices": [asdict(notice) for notice in findings.notices],
        "outputs": sums,
    }
    (folder / "manifest.json").write_text(
        json.dumps(manifest, indent=2, ensure_ascii=False) + "\n", encoding="utf-8", newline="\n"
    )
