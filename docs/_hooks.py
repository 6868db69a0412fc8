"""The repository's root is the package, so mkdocstrings is shown its source under the package's name."""

import shutil
import tempfile
from pathlib import Path

from mkdocs.plugins import event_priority

ROOT = Path(__file__).parents[1]
_source = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config):
    package = Path(_source.name) / "popledger"
    for folder in (marker.parent for marker in ROOT.glob("*/__init__.py")):
        shutil.copytree(folder, package / folder.name, dirs_exist_ok=True)
    shutil.copy(ROOT / "__init__.py", package)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_source.name]
