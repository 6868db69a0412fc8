"""Opens a result that any version up to this one has written."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import xarray as xr

from ..schemas import Accounts, InputError, Notice
from ..schemas._dimensions import text_labels
from ..schemas._streams import STREAM, Streams
from ._result_folder import FORMAT_VERSION, MANIFEST, read_manifest

_WHOLE = ("year", "age", "base_year", "horizon")
_TEXT = (
    "scenario sex region origin destination outcome component status estimated table cell source kind indicator method "
    "model level measure block basis subregion"
)


class _Tables(Mapping[str, pd.DataFrame]):
    """Each table is read when it is asked for."""

    def __init__(self, folder: Path, manifest: Mapping[str, Any]) -> None:
        paths = (Path(name) for name in manifest["outputs"])
        self.files = {path.stem: folder / "tables" / path.name for path in paths if path.parent.name == "tables"}
        self._strata = list(manifest.get("study", {}).get("strata", ()))

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __len__(self) -> int:
        return len(self.files)

    def __contains__(self, name: object) -> bool:
        return name in self.files

    def __repr__(self) -> str:
        return f"Tables({', '.join(self)})"

    def __getitem__(self, name: str) -> pd.DataFrame:
        path = self.files[name]
        try:
            return pd.read_parquet(path) if path.suffix == ".parquet" else self._read_csv(path)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: cannot be read: {error}.\nRun: popledger verify {path.parents[1]}") from None

    def _read_csv(self, path: Path) -> pd.DataFrame:
        """Labels such as 01 and NA stay text, and lose the apostrophe that guards a spreadsheet."""
        with path.open(encoding="utf-8") as file:
            headings = list(pd.read_csv(file, nrows=0).columns)
        # A table of households has the study's own dimensions before the scenario.
        own = headings[: headings.index("scenario")] if "scenario" in headings else []
        texts = [name for name in headings if name in (*_TEXT.split(), *self._strata, *own)]
        types = {
            name: pa.string() if name in texts else pa.int64() if name in _WHOLE else pa.float64() for name in headings
        }
        options = pyarrow.csv.ConvertOptions(column_types=types, strings_can_be_null=False)
        table: pd.DataFrame = pyarrow.csv.read_csv(
            path, None, pyarrow.csv.ParseOptions(newlines_in_values=True), options
        ).to_pandas()
        return table.assign(**{name: table[name].str.replace(r"^'([=+\-@])", r"\1", regex=True) for name in texts})


@dataclass(frozen=True)
class Result:
    """A result folder. Nothing but its manifest is read until it is used.

    Attributes:
        folder: Where it is.
        manifest: The study, the inputs, the versions and the checksums.
    """

    folder: Path
    manifest: Mapping[str, Any] = field(repr=False)

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Each table by its name without the suffix, whether it is CSV or Parquet."""
        return _Tables(self.folder, self.manifest)

    @property
    def notices(self) -> list[Notice]:
        return [Notice(notice["level"], notice["text"]) for notice in self.manifest["notices"]]

    @cached_property
    def cubes(self) -> Mapping[str, xr.Dataset]:
        """Each group of ``cubes.zarr``, lazily. A group of one array calls it ``count``."""
        try:
            groups = xr.open_groups(self.folder / "cubes.zarr", engine="zarr", consolidated=False, chunks={})
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.folder}: its cubes cannot be read: {error}.\nRun: popledger verify {self.folder}"
            ) from None
        return {name.strip("/"): _as_labelled(group) for name, group in groups.items() if name.strip("/")}

    @cached_property
    def accounts(self) -> Accounts:
        """The accounts, summed over any strata, to build further life tables and projections on."""
        if "balance" not in self.cubes:
            raise InputError(f"{self.folder}: is of a single-year study, which has no accounts.")
        names = ("population", "balance", "observed", "flows", "matrix", "events")
        groups = {name: self.cubes[name] for name in names if name in self.cubes}
        cubes: dict[str, Any] = {"matrix": None}
        for name, group in groups.items():
            small = {variable: cube.compute() for variable, cube in group.items() if STREAM not in cube.dims}
            cubes[name] = group.assign(small)["count"].rename(None) if "count" in group else group.assign(small)
        kind = groups["balance"].attrs
        return Accounts(
            concept=kind["concept"],
            step=kind["interval"],
            smooth_rates=bool(self.manifest.get("smooth_rates")),
            **cubes,
        )


def _as_labelled(group: xr.Dataset) -> xr.Dataset:
    if STREAM in group.dims:
        places, origins, destinations = (group[name].values for name in ("place", "origin_index", "destination_index"))
        streams = Streams(places.tolist(), origins * np.int64(len(places)) + destinations)
        group = group.drop_vars(["place", "origin_index", "destination_index"]).assign_coords(streams.coords)
    texts = {dim: text_labels(group[dim].values.tolist()) for dim in group.dims if group[dim].dtype.kind != "i"}
    return group.assign_coords(texts).drop_encoding()


def open_result(folder: str | PathLike[str]) -> Result:
    """The result in ``folder``, with its ``tables``, ``cubes``, ``accounts``, ``notices`` and ``manifest``.

    Raises:
        InputError: If the folder is no result, or is in the format of a later popledger.
    """
    folder = Path(folder)
    if (manifest := read_manifest(folder)) is None:
        raise InputError(
            f"{folder}: is not a popledger result: it has no readable {MANIFEST}.\nName the --out of a run."
        )
    if (version := manifest["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{folder}: is in format {version}, of popledger {manifest.get('version')}. This one reads formats up to "
            f"{FORMAT_VERSION}.\nUpgrade popledger."
        )
    return Result(folder, manifest)
