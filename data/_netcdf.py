"""A result's cubes as one NetCDF-4 file, with a group for each."""

from pathlib import Path
from typing import Any

import xarray as xr

from ..schemas._dimensions import SIGNS
from ._results import Result
from ._store import as_stored

_UNITS = dict.fromkeys([*SIGNS, "count"], "people") | {"moves": "moves", "expectancy": "years"}


def write_netcdf(result: Result, path: Path) -> Path:
    study = result.manifest["study"]
    about = {
        "title": study["name"],
        "simulated": int(study.get("simulated", False)),
        "source": f"popledger {result.manifest['version']}",
    }
    xr.Dataset(attrs=about).to_netcdf(path, engine="h5netcdf")
    for name, cubes in result.cubes.items():
        group = as_stored(cubes).drop_encoding()
        group.attrs = _plain(group.attrs)
        for variable, cube in group.items():
            counts_moves = name.endswith("flows") and cube.attrs.get("concept") == "movement"
            units = _UNITS.get("moves" if counts_moves else str(variable))
            cube.attrs = _plain(cube.attrs) | ({"units": units} if units else {})
            cube.encoding = {"zlib": True, "complevel": 1} if cube.ndim else {}
            if cube.chunks:
                cube.encoding["chunksizes"] = tuple(map(max, cube.chunks))
        group.to_netcdf(path, mode="a", group=name, engine="h5netcdf")
    return path


def _plain(attributes: dict[Any, Any]) -> dict[Any, Any]:
    """NetCDF has no truth values, and no empty ones."""
    return {
        key: int(value) if isinstance(value, bool) else value
        for key, value in attributes.items()
        if value is not None and value != []
    }
