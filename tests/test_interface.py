"""The public interface, against its listing in ``interface.json``.

``python tests/test_interface.py`` lists new names, and refuses to list a break. To make one on purpose, delete its
entry from the listing first.
"""

import importlib
import inspect
import json
import re
import sys
from functools import cached_property
from pathlib import Path

import pytest
import typer
from pydantic import BaseModel
from test_layout import LAYERS

from popledger.flows._cli import app
from popledger.schemas import Study

LISTING = Path(__file__).with_name("interface.json")
REQUIRED = "required"


def arguments(function):
    """Each argument's default and, if it can be given by position, that position."""
    found = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            found["**" if argument.kind == argument.VAR_KEYWORD else "*"] = "any"
            continue
        default = re.sub(r" at 0x\w+", "", repr(argument.default))
        found[name] = REQUIRED if argument.default is argument.empty else f"default {default}"
        if argument.kind != argument.KEYWORD_ONLY:
            found[f"{name} position"] = position
    return found


def python_names():
    for layer in LAYERS:
        package = importlib.import_module(f"popledger.{layer}")
        for name in getattr(package, "__all__", ()):
            value, path = getattr(package, name), f"{layer}.{name}"
            if not inspect.isclass(value):
                function = getattr(value, "fn", value)
                yield path, arguments(function) if inspect.isfunction(function) else {}
                continue
            if issubclass(value, BaseModel):
                yield path, keys(value.model_json_schema())
            else:
                yield path, arguments(value.__init__) if inspect.isfunction(value.__init__) else {}
            own = (base for base in reversed(value.__mro__) if base.__module__.startswith("popledger"))
            for member, kind in {member: kind for base in own for member, kind in vars(base).items()}.items():
                if member.startswith(("_", "model_")):
                    continue
                if isinstance(kind, property | cached_property):
                    yield f"{path}.{member}", {}
                elif inspect.isroutine(kind):
                    yield f"{path}.{member}", arguments(getattr(value, member))


def keys(schema, root=None, prefix="", within=()):
    """Each key by its dotted path, with its default, and each word that it may be."""
    root, found = root or schema, {}
    if (reference := schema.get("$ref")) and reference not in within:
        found |= keys(root["$defs"][reference.split("/")[-1]], root, prefix, (*within, reference))
    for part in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(part, dict):
            found |= keys(part, root, prefix, within)
    found |= {f"{prefix} = {word}": "allowed" for word in schema.get("enum", ())}
    for name, part in schema.get("properties", {}).items():
        path, default = f"{prefix}.{name}".lstrip("."), part.get("default")
        needed = name in schema.get("required", ())
        found[path] = REQUIRED if needed else f"default {json.dumps({} if isinstance(default, dict) else default)}"
        found |= keys(part, root, path, within)
    return found


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        found = {}
        for position, flag in enumerate(command.params):
            names = flag.opts if flag.param_type_name == "option" else [f"argument {position + 1}"]
            found |= dict.fromkeys(names, REQUIRED if flag.required else f"default {flag.default}")
        yield f"popledger {name}".strip(), found


def interface():
    """The keys of the study file are those of ``schemas.Study``."""
    return dict(sorted([*python_names(), *commands()]))


def breaks(listed, found):
    for name, parts in listed.items():
        if name not in found:
            yield f"{name} is gone"
            continue
        for part, was in parts.items():
            now = found[name].get(part, "gone")
            if now != was and (was != REQUIRED or now == "gone"):
                yield f"{name}: {part} was {was}, and is {now}"
        for part, now in found[name].items():
            section = part.rpartition(".")[0]
            if now == REQUIRED and part not in parts and (not section or section in parts):
                yield f"{name}: {part} is new and required"


def test_nothing_listed_is_broken_and_everything_is_listed():
    listed, found = json.loads(LISTING.read_text(encoding="utf-8")), interface()
    assert list(breaks(listed, found)) == []
    unlisted = [name for name, parts in found.items() if listed.get(name) != parts]
    assert unlisted == [], "List what is new: python tests/test_interface.py"


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, False),
        (lambda a=0, b=1: 0, False),
        (lambda a: 0, True),
        (lambda z, b=1: 0, True),
        (lambda a, b=2: 0, True),
        (lambda a, b: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_break_is_told_from_an_addition(later, is_break):
    assert any(breaks({"f": arguments(lambda a, b=1: 0)}, {"f": arguments(later)})) == is_break


def test_study_keys_are_listed_with_their_words():
    assert {"projection.until", "population.path", "accounts = movement"} <= set(keys(Study.model_json_schema()))


if __name__ == "__main__":
    if LISTING.exists() and (broken := list(breaks(json.loads(LISTING.read_text(encoding="utf-8")), interface()))):
        sys.exit("\n".join(broken))
    LISTING.write_text(json.dumps(interface(), indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
