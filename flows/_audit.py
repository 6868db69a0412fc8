"""The commands ``verify`` and ``diff``."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from ..data._lone_tables import check_output
from ..data._long_tables import write_csv
from ..data._reader._fetch import checksum
from ..data._results import Result, open_result
from ..data._revisions import Revision, causes, layout, revise
from ..data._verification import file_faults, verify
from ..schemas import InputError
from ..schemas._errors import listing

_OWN = ("table", "column", "old", "new", "change")


def _opened(folder: Path) -> Result:
    result = open_result(folder)
    kinds = {"study": dict, "inputs": list, "notices": list}
    if lacking := [key for key, kind in kinds.items() if not isinstance(result.manifest.get(key), kind)]:
        raise InputError(f"{folder}: its manifest lacks {listing(lacking)}.\nRestore it from a copy, or run again.")
    return result


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def verify_result(folder: Path) -> None:
    """Print what was checked, or raise an ``InputError`` with every fault."""
    result = _opened(folder)
    verdict = verify(result)
    if verdict.added:
        print(f"Not in the manifest, and so not checked: {listing(verdict.added, 20)}.")
    if verdict.faults:
        raise InputError(
            *verdict.faults,
            f"{folder}: fails with {_counted(len(verdict.faults), 'fault')}.\nRestore it from a copy, or run again.",
        )
    print(
        f"All {len(result.manifest['outputs']):,} files have the manifest's checksums. No count of people is negative."
    )
    plain = [name for name, claims in verdict.claims.items() if claims == ["can be read"]]
    for name, claims in verdict.claims.items():
        if name not in plain:
            print(f"  {name}: {'; '.join(claim for claim in claims if claim != 'can be read')}")
    if plain:
        print(f"Read, but tied to no other table: {', '.join(plain)}.")
    print(f"{folder}: verified.")


def diff_results(old: Path, new: Path, out: Path | None = None) -> None:
    """Print what changed and what was revised. ``out`` gets every revised figure that belongs to a region."""
    results = _opened(old), _opened(new)
    if out is not None:
        check_output(out, [old / "manifest.json", new / "manifest.json"])
        for result in results:
            if out.resolve() in {(result.folder / name).resolve() for name in result.manifest["outputs"]}:
                raise InputError(f"{out}: is a file of the result {result.folder}.\nChoose another --out.")
    damage = list(dict.fromkeys(fault for result in results for fault in file_faults(result)))
    names = [name for name in dict.fromkeys([*results[1].tables, *results[0].tables]) if not _is_same(results, name)]
    if out is None:
        revisions = {name: revise(*results, name, lambda *_: None) for name in names}
    else:
        revisions = _write_revisions(results, names, out)

    changes = causes(*results)
    changes["Tables"] = [line for name in names for line in _describe(results, name, revisions[name])]
    if damage:
        changes = {"Damage": damage} | changes
    if any(changes.values()):
        for heading, lines in changes.items():
            print("\n  ".join([f"{heading}:", *lines]) if lines else f"{heading}: no change.")
    else:
        print(f"{old} and {new} are identical in their inputs, study, versions, notices and tables.")
    if out is not None:
        print(f"Wrote every revised regional figure to {out}.")


def _is_same(results: tuple[Result, Result], table: str) -> bool:
    """By the files themselves, which may have been edited since their manifests were written."""
    old, new = (result.tables.files.get(table) for result in results)
    return bool(old and new and old.is_file() and new.is_file() and checksum(old) == checksum(new))


def _describe(results: tuple[Result, Result], table: str, revision: Revision) -> Iterator[str]:
    if not all(table in result.tables for result in results):
        rows = sum(count for count, _ in revision.rows.values())
        yield f"{table}: the table was {'added' if table in results[1].tables else 'removed'}, {_counted(rows, 'row')}"
        return
    parts = [f"{_counted(count, 'row')} {what}, such as {cell}" for what, (count, cell) in revision.rows.items()]
    parts += [f"{_counted(revision.figures, 'figure')} revised"] * bool(revision.figures)
    yield f"{table}: {'; '.join(revision.columns + parts) or 'the same figures, but for rounding or layout'}"
    yield from (f"  {words}" for _, words in revision.largest)


def _write_revisions(results: tuple[Result, Result], names: list[str], out: Path) -> dict[str, Revision]:
    layouts = (layout(result, name)[0] for name in names for result in results)
    labels = list(dict.fromkeys(label for own in layouts if _is_regional(own) for label in own))
    with tempfile.TemporaryDirectory(prefix=".popledger-", dir=out.parent) as scratch:
        with (draft := Path(scratch, "draft")).open("wb") as file:
            headings = [f"{label} (label)" if label in _OWN else label for label in labels]
            write_csv(pd.DataFrame(columns=[_OWN[0], *headings, *_OWN[1:]], dtype=float), file)
            revisions = {name: revise(*results, name, partial(_append, file, labels, name)) for name in names}
        draft.replace(out)
    return revisions


def _is_regional(labels: Any) -> bool:
    return "region" in labels or "origin" in labels


def _append(file: BinaryIO, labels: list[str], table: str, rows: pd.DataFrame, column: str, old: Any, new: Any) -> None:
    if not _is_regional(rows.columns):
        return
    numbers = all(pd.api.types.is_numeric_dtype(values) for values in (old, new))
    # Tables of flows leave out their zeros, so there a row that came or went is a change from or to zero.
    if numbers and table.endswith(("flows", "accounts", "propensities")):
        old, new = old.fillna(0.0), new.fillna(0.0)
    cells = [table, *(rows.get(label, float("nan")) for label in labels), column, old, new]
    frame = pd.DataFrame(dict(enumerate([*cells, new - old if numbers else float("nan")])), index=rows.index)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].astype(object).fillna("").astype("category")
    write_csv(frame, file, header=False)
