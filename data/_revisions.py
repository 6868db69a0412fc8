"""What differs between two results: in how they were made, and in their tables."""

import json
import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._results import Result, label_columns, name_row

ROUNDING = 1e-9
"""A figure is revised if it moved by more than this. Above a thousand, the limit grows with the figure."""

_SHOWN = 3
_PART = {".parquet": 12_000_000, ".csv": 100_000_000}
"""The bytes of a file that are compared at one time."""


def _flat(value: object, key: str = "") -> dict[str, str]:
    if isinstance(value, Mapping):
        parts = [(f"{key}.{name}".lstrip("."), part) for name, part in value.items()]
    elif isinstance(value, list) and all(isinstance(part, Mapping) for part in value):
        parts = [(f"{key}[{number}]", part) for number, part in enumerate(value, 1)]
    else:
        return {key: json.dumps(value, ensure_ascii=False)}
    return {name: text for place, part in parts for name, text in _flat(part, place).items()}


def _changed_keys(old: object, new: object) -> list[str]:
    before, after = _flat(old), _flat(new)
    keys = (key for key in before | after if before.get(key) != after.get(key))
    return [f"{key}: was {before.get(key, 'not recorded')}, is {after.get(key, 'not recorded')}" for key in keys]


def causes(old: Result, new: Result) -> dict[str, list[str]]:
    """The changes in the inputs, the study, the versions and the notices."""
    manifests = old.manifest, new.manifest
    sums: tuple[dict[str, list[str]], ...] = ({}, {})
    for found, manifest in zip(sums, manifests, strict=True):
        for entry in manifest["inputs"]:
            found.setdefault(f"{entry['path']} ({entry['section']})", []).append(str(entry["sha256"]))
    inputs = [
        f"{name}: {'added' if name not in sums[0] else 'removed' if name not in sums[1] else 'its content changed'}"
        for name in sums[0] | sums[1]
        if set(sums[0].get(name, ())) != set(sums[1].get(name, ()))
    ]
    keys = ("version", "format_version", "code", "libraries", "seeds")
    before, after = ([f"{notice.level}: {notice.text}" for notice in result.notices] for result in (old, new))
    return {
        "Inputs": inputs,
        "Study": _changed_keys(*(manifest["study"] for manifest in manifests)),
        "Versions": _changed_keys(*({key: own[key] for key in keys if key in own} for own in manifests)),
        "Notices": [f"gone, {text}" for text in before if text not in after]
        + [f"new, {text}" for text in after if text not in before],
    }


@dataclass
class Revision:
    """How one table changed. ``largest`` holds the size and the words of the largest changes."""

    columns: list[str] = field(default_factory=list)
    rows: dict[str, tuple[int, str]] = field(default_factory=dict)
    figures: int = 0
    largest: list[tuple[float, str]] = field(default_factory=list)


def layout(result: Result, table: str) -> tuple[list[str], list[str]]:
    """The labels and the figures of a table, which has none if the result lacks it."""
    if table not in result.tables:
        return [], []
    piece = next(result.tables.pieces(table))
    labels = label_columns(table, piece)
    return labels, [name for name in piece.columns if name not in labels]


def revise(old: Result, new: Result, table: str, record: Callable[[pd.DataFrame, str, Any, Any], None]) -> Revision:
    """Compare a table. ``record`` gets the labels, the column and both values of all that differs, part by part."""
    (labels, figures), (new_labels, new_figures) = layout(old, table), layout(new, table)
    revision, before, after = Revision(), labels + figures, new_labels + new_figures
    if before and after:
        revision.columns += [f"the column {name} was added" for name in after if name not in before]
        revision.columns += [f"the column {name} was removed" for name in before if name not in after]
    sides = [(old, new)] if set(labels) == set(new_labels) else [(old, None), (None, new)]
    for pair in sides:
        if keys := new_labels if pair[0] is None else labels:
            for rows in _matched(pair, table, keys):
                _compare(rows, keys, list(dict.fromkeys(figures + new_figures)), revision, record)
    return revision


def _matched(pair: tuple[Result | None, Result | None], table: str, keys: list[str]) -> Iterator[pd.DataFrame]:
    """The rows of both side by side. Long tables are first dealt into files by their labels."""
    files = [result.tables.files[table] for result in pair if result]
    count = 1 + max(path.stat().st_size // _PART[path.suffix] for path in files)
    with tempfile.TemporaryDirectory() as scratch:
        for side, result in enumerate(pair):
            for number, piece in enumerate(result.tables.pieces(table) if result else ()):
                hands = pd.util.hash_pandas_object(piece[keys], index=False).to_numpy() % count
                for hand in range(count):
                    Path(scratch, f"{hand}-{side}-{number:06}").write_bytes(pickle.dumps(piece[hands == hand]))
        for hand in range(count):
            paths = (sorted(Path(scratch).glob(f"{hand}-{side}-*")) for side in (0, 1))
            old, new = ([pickle.loads(path.read_bytes()) for path in own] for own in paths)
            before, after = (pd.concat(own or [(old or new)[0][keys].iloc[:0]]) for own in (old, new))
            # Numbering the rows of one label keeps a repeated row from matching twice.
            before, after = (
                rows.rename(columns=lambda name, mark=mark: name if name in keys else f"{name}:{mark}").assign(
                    _repeat=rows.groupby(keys, observed=True, sort=False, dropna=False).cumcount().to_numpy()
                )
                for rows, mark in ((before, "old"), (after, "new"))
            )
            yield before.merge(after, "outer", [*keys, "_repeat"], indicator=True)


def _compare(
    rows: pd.DataFrame, keys: list[str], figures: list[str], revision: Revision, record: Callable[..., None]
) -> None:
    for what, side in (("added", "right_only"), ("removed", "left_only")):
        if len(own := rows[rows["_merge"] == side]):
            count, first = revision.rows.get(what, (0, name_row(own[keys].iloc[0].to_dict(), keys)))
            revision.rows[what] = count + len(own), first
    for name in figures:
        old, new = (rows.get(f"{name}:{side}", pd.Series(np.nan, rows.index)) for side in ("old", "new"))
        if pd.api.types.is_numeric_dtype(old) and pd.api.types.is_numeric_dtype(new):
            size = (new - old).abs()
            same = size <= ROUNDING * np.maximum(1, np.minimum(old.abs(), new.abs()) / 1000)
        else:
            size, same = pd.Series(0.0, rows.index), old.astype(object) == new.astype(object)
        changed = ~same & ~(old.isna() & new.isna())
        if changed.any():
            record(rows.loc[changed, keys], name, old[changed], new[changed])
        if f"{name}:old" in rows and f"{name}:new" in rows:
            revised = size[changed & (rows["_merge"] == "both")].fillna(np.inf)
            revision.figures += len(revised)
            for row in revised.nlargest(_SHOWN).index:
                cell = name_row({key: rows[key][row] for key in keys}, keys)
                revision.largest.append((revised[row], f"{name} at {cell} {_change(old[row], new[row])}"))
    revision.largest = sorted(revision.largest, key=lambda change: -change[0])[:_SHOWN]


def _change(old: Any, new: Any) -> str:
    if isinstance(old, str) or isinstance(new, str):
        return f'was "{old}" and is "{new}"'
    if np.isnan(old) or np.isnan(new):
        return f"was empty and is {new:,.8g}" if np.isnan(old) else f"was {old:,.8g} and is empty"
    return f"{'rose' if new > old else 'fell'} by {abs(new - old):,.6g}, from {old:,.8g} to {new:,.8g}"
