"""Opens a result that any version up to this one has written."""

import csv
import itertools
import re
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
import pyarrow.parquet
import xarray as xr

from ..schemas import Accounts, InputError, Notice
from ..schemas._dimensions import name_label, text_labels
from ..schemas._errors import listing
from ..schemas._shrinking_settings import SHRINKING_TABLES
from ..schemas._stable_settings import STABLE_TABLES
from ..schemas._streams import STREAM, Streams
from ..schemas._subregion_settings import SUBREGION_TABLES
from ..schemas._tables import RESULT_TABLES
from ._result_folder import FORMAT_VERSION, MANIFEST, read_manifest

_SCHEMAS = RESULT_TABLES | STABLE_TABLES | SUBREGION_TABLES | SHRINKING_TABLES
_TEXT = pa.dictionary(pa.int32(), pa.string())
_GUARD = re.compile(r"^'(?='*[=+\-@])")
_PIECE = 1_000_000


class Tables(Mapping[str, pd.DataFrame]):
    """Each table is read when it is asked for. Labels such as 01 and NA stay text, and lose a guarding apostrophe."""

    def __init__(self, folder: Path, manifest: Mapping[str, Any]) -> None:
        paths = (Path(name) for name in manifest["outputs"])
        self.files = {path.stem: folder / path for path in paths if path.parent == Path("tables")}

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __len__(self) -> int:
        return len(self.files)

    def __contains__(self, name: object) -> bool:
        return name in self.files

    def __repr__(self) -> str:
        return f"Tables({', '.join(self)})"

    def __getitem__(self, name: str) -> pd.DataFrame:
        pieces = list(self.pieces(name))
        texts = pieces[0].select_dtypes("category").columns
        return pd.concat([piece.astype(dict.fromkeys(texts, str)) for piece in pieces], ignore_index=True)

    def pieces(self, name: str) -> Iterator[pd.DataFrame]:
        """The table in one or more runs of rows, with its labels as categories."""
        path = self.files[name]
        try:
            yield from _parquet_pieces(path) if path.suffix == ".parquet" else _csv_pieces(path)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise InputError(f"{path}: cannot be read: {error}.\nRestore it from a copy, or run again.") from None


def _parquet_pieces(path: Path) -> Iterator[pd.DataFrame]:
    texts = [column.name for column in pyarrow.parquet.read_schema(path) if pa.types.is_string(column.type)]
    with pyarrow.parquet.ParquetFile(path, read_dictionary=texts, pre_buffer=False) as file:
        batches = file.iter_batches(_PIECE) if file.metadata.num_rows else [file.schema_arrow.empty_table()]
        yield from (batch.to_pandas() for batch in batches)


def _csv_pieces(path: Path) -> Iterator[pd.DataFrame]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        headings = next(csv.reader(file), [])
    options = (
        pyarrow.csv.ReadOptions(block_size=8 * _PIECE),
        pyarrow.csv.ParseOptions(newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=_types(path.stem, headings), strings_can_be_null=False),
    )
    with pyarrow.csv.open_csv(path, *options) as reader:
        for batch in itertools.chain([next(reader, reader.schema.empty_table())], reader):
            piece = batch.to_pandas()
            for name in piece.select_dtypes("category"):
                piece[name] = piece[name].cat.rename_categories(_unguarded)
            yield piece.rename(columns=_unguarded)


def _unguarded(label: str) -> str:
    return _GUARD.sub("", label)


def _types(table: str, headings: list[str]) -> dict[str, pa.DataType]:
    """Those of the schema. Strata come before its columns, and what a later version adds is left to pyarrow."""
    schemas = [_SCHEMAS[table]] if table in _SCHEMAS else _SCHEMAS.values()
    numbers = {"int64": pa.int64(), "float64": pa.float64()}
    known = {
        name: numbers.get(str(column.dtype), _TEXT) for schema in schemas for name, column in schema.columns.items()
    }
    return known | dict.fromkeys(itertools.takewhile(lambda name: name not in known, headings), _TEXT)


def label_columns(table: str, piece: pd.DataFrame) -> list[str]:
    """The columns that tell one row from another."""
    figures = {"provenance": ("status", "estimated"), "conflicts": ("cell",), "shrinking_blocks": ("block",)}
    whole = ("year", "age", "base_year", "horizon", "root")
    labels = [name for name in piece.columns if name in whole or piece[name].dtype == "category"]
    return [name for name in labels if name not in figures.get(table, ())]


def name_row(row: Mapping[Any, object], labels: list[str]) -> str:
    return "(" + ", ".join(name_label(label, row[label]) for label in labels) + ")"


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
    def tables(self) -> Tables:
        """Each table by its name without the suffix, whether it is CSV or Parquet."""
        return Tables(self.folder, self.manifest)

    @property
    def notices(self) -> list[Notice]:
        return [Notice(notice["level"], notice["text"]) for notice in self.manifest["notices"]]

    @cached_property
    def cubes(self) -> Mapping[str, xr.Dataset]:
        """Each group of ``cubes.zarr``, lazily. A group of one array calls it ``count``."""
        path = self.folder / "cubes.zarr"
        # zarr takes a chunk that is not there for one without figures, and says nothing.
        files = (name for name in self.manifest["outputs"] if name.startswith("cubes.zarr/"))
        if lost := [name for name in files if not (self.folder / name).is_file()]:
            raise InputError(f"{self.folder}: lacks {listing(lost)}.\nRestore it from a copy, or run again.")
        try:
            groups = xr.open_groups(path, engine="zarr", consolidated=False, chunks={})
            return {name.strip("/"): _as_labelled(group) for name, group in groups.items() if name.strip("/")}
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{path}: cannot be read: {error}.\nRestore it from a copy, or run again.") from None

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
