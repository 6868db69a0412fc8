"""The rules of the architecture, and the examples in docstrings."""

import ast
import doctest
import importlib
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["schemas", "data", "estimation", "accounts", "lifetables", "projection", "report", "flows"]
SOURCES = [path for layer in LAYERS for path in sorted((ROOT / layer).rglob("*.py"))]


def parts(path):
    return path.relative_to(ROOT).with_suffix("").parts


def imports(path):
    package = ".".join(["popledger", *parts(path)[:-1]])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_folders_import_only_from_those_above():
    for path in SOURCES:
        layer = parts(path)[0]
        allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - ({"data"} if layer == "estimation" else set())
        used = {name.split(".")[1] for name in imports(path) if name.startswith("popledger.")} & set(LAYERS)
        assert used <= allowed, path


def test_only_flows_knows_prefect_and_only_three_folders_touch_files():
    for path in SOURCES:
        layer, libraries = parts(path)[0], {name.split(".")[0] for name in imports(path)}
        assert layer == "flows" or not libraries & {"prefect", "distributed"}, path
        if layer not in ("data", "report", "flows"):
            assert not libraries & {"os", "io", "shutil", "tempfile", "zarr", "pyarrow"}, path


def test_simulation_shares_no_code_with_the_methods():
    used = {name for path in (ROOT / "data" / "_simulation").glob("*.py") for name in imports(path)}
    outside = {name for name in used if name.startswith("popledger.") and "._simulation" not in name}
    assert {name for name in outside if "._folders." not in name} == {"popledger.schemas.InputError"}


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")], ids=lambda path: path.name
)
def test_docstring_examples(path):
    results = doctest.testmod(importlib.import_module(".".join(["popledger", *parts(path)])))
    assert results.attempted and not results.failed
