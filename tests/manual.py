"""The examples of the README and the manual."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


class Example(NamedTuple):
    """`file` is where the paragraph before it says to save it or, with `is_added`, to add it."""

    language: str
    code: str
    file: str | None
    is_added: bool

    def write(self, folder):
        with (folder / self.file).open("a" if self.is_added else "w", encoding="utf-8") as file:
            file.write("\n" * self.is_added + self.code)


def examples(page):
    """All fenced blocks but those of `text`, which hold output, equations and diagrams."""
    found, text = [], page.read_text(encoding="utf-8")
    for block in re.finditer(r"^ *```(\w*)\n(.*?)^ *```", text, flags=re.DOTALL | re.MULTILINE):
        before = " ".join(text[: block.start()].rstrip().rpartition("\n\n")[2].split())
        place = re.search(r"(?i)(save this as|add this to(?: the end of)?) `(.*?)`", before)
        found.append(
            Example(block[1], block[2], place and place[2], bool(place and place[1].lower().startswith("add")))
        )
    return [example for example in found if example.language != "text"]


def documented(page, start, changes=None):
    """The arguments of a page's command lines that have that start, after `changes` to their text."""
    lines = [line for own in examples(ROOT / "docs" / page) for line in own.code.splitlines() if line.startswith(start)]
    for old, new in (changes or {}).items():
        lines = [line.replace(old, new) for line in lines]
    return list(map(shlex.split, lines))
