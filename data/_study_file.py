"""Reads a study file, and words what is wrong with it."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ..schemas import InputError, Study
from ..schemas._errors import did_you_mean, listing
from ..schemas._settings import Table
from ._reader._text import decode, read_file


def load_study(path: str | PathLike[str], *, data: str | PathLike[str] | None = None) -> Study:
    """The study in a TOML file. Its tables are sought in the folder ``data``, by default the file's own.

    With ``data``, nothing is downloaded.
    """
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Name the study file in it, such as {path / 'study.toml'}.")
    text, _ = decode(read_file(path, str(path), "Check the path, or start a study with: popledger init DIR"), str(path))
    if data is not None and not Path(data).is_dir():
        raise InputError(f"{data}: there is no such folder. Give the folder that holds the study's tables.")
    try:
        keys = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}.\n"
            "Mend that line. Text needs straight quotes, and a path needs / between folders."
        ) from None
    if stray := [key for key in ("folder", "download") if key in keys]:
        raise InputError(
            f'{path}: unknown key "{stray[0]}".\nRemove it, and give the folder of the tables with --data.'
        )
    folder = {"folder": path.parent if data is None else Path(data), "download": data is None}
    try:
        return Study.model_validate(keys | folder)
    except ValidationError as error:
        raise InputError(*(f"{path}: {_explain(fault, keys)}" for fault in error.errors())) from None


def table_from_keys(keys: Mapping[str, Any]) -> Table:
    """A table's keys outside a study."""
    try:
        return Table.model_validate(keys)
    except ValidationError as error:
        raise InputError(*(_explain(fault, keys) for fault in error.errors())) from None


def _explain(fault: Mapping[str, Any], keys: Mapping[str, Any]) -> str:
    place = [part for part in fault["loc"] if part != "[key]"]
    if place[1:2] == [0] and not isinstance(keys[place[0]], list):
        del place[1]
    if place[-1:] == [0] and fault["type"] not in ("value_error", "model_type"):
        del place[-1]
    if fault["type"] == "value_error":
        return f"{'in ' + _section(place) + ', ' if place else ''}{fault['ctx']['error']}."
    *section, key = place
    where = f"in {_section(section)}" if section else "at the top"
    if fault["type"] == "extra_forbidden":
        known = _known_keys(section)
        return f'unknown key "{key}" {where}.{did_you_mean(key, known)}\nThe keys there are {listing(known, 40)}.'
    if fault["type"] == "missing" and isinstance(key, str):
        if not section and key in ("population", "births", "deaths"):
            return f'the section [{key}] is missing.\nAdd it, with path = "{key}.csv".'
        return f'the key "{key}" is missing {where}.\nAdd it.'
    if fault["type"] == "model_type":
        return f'"{key}" {where} must be a section.\nWrite [{key}] on a line of its own, with its keys below.'
    wanted = fault["msg"].replace("Input should", "It should")
    if isinstance(fault["input"], str) and fault["input"].replace(".", "", 1).isdecimal():
        wanted += ". Write a number without quotation marks"
    name = ".".join(f"{part + 1}" if isinstance(part, int) else part for part in place)
    return f"{name} cannot be {fault['input']!r}.\n{wanted}."


def _section(place: list[Any]) -> str:
    if len(place) > 1 and isinstance(place[1], int):
        return f"[[{place[0]}]] number {place[1] + 1}" + "".join(f", {part}" for part in place[2:])
    return f"[{'.'.join(map(str, place))}]"


def _known_keys(section: list[Any]) -> list[str]:
    model: type[BaseModel] = Study
    for name in (part for part in section if isinstance(part, str)):
        annotation = model.model_fields[name].annotation
        options = (annotation, *get_args(annotation))
        model = next(option for option in options if isinstance(option, type) and issubclass(option, BaseModel))
    return [name for name in model.model_fields if name not in ("folder", "download")]
