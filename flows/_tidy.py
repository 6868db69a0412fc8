"""``popledger tidy``: one file as a plain table, and how it was read."""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..data._lone_tables import COLUMNS, lone_request
from ..data._long_tables import write_csv
from ..data._reader._columns import NoCountError
from ..data._reader._cube import with_numbers
from ..data._reader._fetch import locate
from ..data._reader._guess import guess_layout
from ..data._reader._plain import Plain, read_plain
from ..data._study_file import table_from_keys
from ..schemas import InputError, collect_notices
from ..schemas._ages import age_label
from ..schemas._dimensions import AGE_NOT_STATED, NOT_STATED
from ..schemas._errors import listing
from ._console import print_notices

_PAIRED = ("columns", "constant", "filter", "exclude", "recode", "suppressed", "not_stated")


def _pairs(options: Sequence[str], flag: str) -> list[tuple[str, str]]:
    if wrong := [option for option in options if "=" not in option]:
        raise InputError(f'{flag} {wrong[0]}: needs a name and a value.\nWrite it as {flag} "NAME=VALUE".')
    return [(name, value) for name, _, value in (option.partition("=") for option in options)]


def keys_from_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """A study's keys, from options that are given as they are or as NAME=VALUE."""
    given = {key: value for key, value in options.items() if value not in (None, False, [])}
    keys = {key: value for key, value in given.items() if key not in _PAIRED}
    for key in (key for key in _PAIRED if key in given):
        for name, value in _pairs(given[key], f"--{key.replace('_', '-')}"):
            section = keys.setdefault(key, {})
            if key == "recode":
                dim, _, old = name.partition(":")
                section.setdefault(dim, {})[old] = value
            elif key in ("columns", "constant"):
                section[name] = value
            else:
                section.setdefault(name, []).extend(value.split(",") if key == "suppressed" else [value])
    return keys


def tidy(keys: dict[str, Any]) -> None:
    request = lone_request()
    with collect_notices() as notices:
        try:
            plain = _read(keys)
            plain, ends = with_numbers(plain, request)
        finally:
            print_notices(notices)
    table = _plain_table(plain)
    write_csv(table, sys.stdout.buffer)
    sys.stdout.flush()

    reading, unknown = plain.reading, int(table["count"].isna().sum())
    fates = {
        fate.replace("spread as ", "").replace(", and estimated", " or unknown"): rows
        for fate, rows in reading.rows.items()
    }
    lines = [
        f"{plain.name}: read as {reading.form}",
        "  columns: "
        + ", ".join(dim if dim == heading else f'{dim} from "{heading}"' for dim, heading in reading.columns.items()),
        "  rows: " + "; ".join(f"{rows:,} {fate}" for fate, rows in fates.items()),
        f"  total: {table['count'].sum():,.10g}"
        + f", without {unknown:,} unknown cells, which are empty" * bool(unknown),
    ]
    if ends:
        lines.append(
            f"  ages: {listing((age_label(*group) for group in ends.items()), 3)}, the last being "
            f"{age_label(*[*ends.items()][-1])}"
        )
    if set(keys) != {"path"}:
        lines += ["", "To use it in a study, paste this and name its section:", "", _section(keys)]
    print(*lines, sep="\n", file=sys.stderr)


def _read(keys: dict[str, Any]) -> Plain:
    """Read the file, adding to ``keys`` those that its layout calls for."""
    table = table_from_keys(keys)
    try:
        return read_plain(table, Path(), lone_request())
    except InputError as error:
        said = str(error)
        guessed: dict[str, Any] = {}
        if asked := re.search(r'sum_to_years = "(quarters|months)"', said):
            guessed = {"sum_to_years": asked[1]}
        elif not table.across and (isinstance(error, NoCountError) or "has no heading" in said):
            name, path = locate(table, Path(), download=True, advice="")[0]
            guessed = guess_layout(path, name, table)
        if all(keys.get(key) == value for key, value in guessed.items()):
            raise
        keys.update(guessed)
        return _read(keys)


def _plain_table(plain: Plain) -> pd.DataFrame:
    dims = sorted(plain.dims, key=lambda dim: COLUMNS.index(dim) if dim in COLUMNS else len(COLUMNS))
    rows = plain.rows.assign(all=0).groupby(dims or ["all"], observed=True, sort=False)[["lower", "upper"]].sum()
    table = rows.assign(count=rows["lower"].where(rows["lower"] == rows["upper"])).reset_index()[[*dims, "count"]]
    for dim in dims:
        table[dim] = table[dim].cat.rename_categories(
            lambda label: NOT_STATED if label == AGE_NOT_STATED else str(label)
        )
    return table


def _section(keys: Mapping[str, Any]) -> str:
    def toml(value: Any) -> str:
        if isinstance(value, Mapping):
            return (
                "{ "
                + ", ".join(f"{json.dumps(key, ensure_ascii=False)} = {toml(item)}" for key, item in value.items())
                + " }"
            )
        if isinstance(value, list | tuple):
            return toml(value[0]) if len(value) == 1 else f"[{', '.join(map(toml, value))}]"
        return "inf" if value == float("inf") else json.dumps(value, ensure_ascii=False)

    valid = table_from_keys(keys).model_dump(include=set(keys))
    return "\n".join(["[section]", *(f"{key} = {toml(value)}" for key, value in valid.items())])
