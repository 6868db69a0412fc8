"""A picture with its caption and its table, and the canvas that all are drawn on.

A chart is one narrow panel, so that its text can be read on a phone. Its margins are worked out from its labels,
because matplotlib's own layout would take most of a small study's run.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any, Literal, TypeAlias, cast
from unicodedata import east_asian_width

import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ._templates import templates

# The colours of Okabe and Ito, which are safe for the colour-blind. Series differ in their marks or lines too.
BLUE, RED, GREEN, YELLOW, SKY, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#56b4e9", "#cc79a7", "#595959"
SEXES = {"female": (RED, "o"), "male": (BLUE, "s"), "total": (GREEN, "o")}

WIDTH = 5.0
"""In inches, like every other length here."""

_LETTER, _LONGEST_LABEL, _KEY_LINE = 0.073, 26, 0.22
_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.titley": 1.0,
    "grid.color": "#e3e3e3",
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "savefig.dpi": 200,
}

Columns: TypeAlias = Mapping[str, tuple[Any, str]]
"""Each heading's values, and the format to show them in."""


@dataclass(frozen=True, kw_only=True)
class Chart:
    """A chart of the report. A notebook shows it whole.

    Attributes:
        title: What it shows.
        caption: How to read it.
        table: Its figures, unrounded, with their units in the headings.
    """

    title: str
    caption: str
    table: pd.DataFrame = field(repr=False)
    _draw: Callable[[], Axes] = field(repr=False)
    _simulated: bool = field(repr=False)

    @cached_property
    def figure(self) -> Figure:
        """The picture, as a matplotlib figure that can be changed before it is saved."""
        with _styled(self.title):
            figure = cast(Figure, self._draw().figure)
            if self._simulated:
                figure.text(0.005, 0.02 / figure.get_figheight(), "Simulated data", color=GREY, size=8, va="bottom")
        return figure

    def save(self, path: str | PathLike[str]) -> None:
        """Write the picture, in the format that the name's ending asks for: PNG, SVG or PDF, among others."""
        with _styled(self.title):
            self.figure.savefig(path)

    def _svg(self) -> Markup:
        """The same figures always give the same text. matplotlib escapes the labels."""
        text = io.StringIO()
        with _styled(self.title), warnings.catch_warnings():
            # The browser draws the text, with fonts of its own.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            self.figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        svg = text.getvalue()[text.getvalue().index("<svg") :]
        return Markup(re.sub(r'(?<=<g) id="[^"]*"|(?<=>)\s+(?=<)', "", svg))

    def _repr_html_(self) -> str:
        return str(templates().get_template("parts.html").module.figure(self))  # type: ignore[attr-defined]


@contextmanager
def _styled(salt: str) -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE | {"svg.hashsalt": salt}]):
        yield


def tabulate(label: str, rows: Any, columns: Columns) -> pd.DataFrame:
    """A table that knows how to show its numbers."""
    table = pd.DataFrame(
        {name: list(values) for name, (values, _) in columns.items()}, pd.Index(list(rows), name=label)
    )
    table.attrs["formats"] = [style for _, style in columns.values()]
    return table


def compact(number: float, _: object = None) -> str:
    """A count in three digits or so.

    >>> compact(12_345), compact(-4_200_000), compact(0.25)
    ('12.3k', '−4.2M', '0.25')
    """
    size, unit = next(
        (pair for pair in ((1e9, "bn"), (1e6, "M"), (1e3, "k")) if abs(number) >= 0.9995 * pair[0]), (1, "")
    )
    return f"{number / size:z.3g}{unit}".replace("-", "−")


def short(label: str, most: int = _LONGEST_LABEL) -> str:
    """A label on one line. Names that start alike keep their different ends."""
    label = " ".join(label.split())
    return label if len(label) <= most else f"{label[: most - 7]}…{label[-6:]}"


def length(label: str) -> float:
    return _LETTER * sum(
        1.8 if east_asian_width(letter) in "WF" else 1.2 if letter.isupper() else 1 for letter in label
    )


def canvas(
    height: float,
    *,
    left: float = 0.7,
    below: float = 0.6,
    above: float = 0.12,
    right: float = 0.22,
    width: float = WIDTH,
) -> Axes:
    """A figure with one panel of that height, and those margins."""
    whole = height + below + above
    figure = Figure(figsize=(width, whole))
    axes = figure.add_axes((left / width, below / whole, 1 - (left + right) / width, height / whole))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    axes.xaxis.set_label_coords((width / 2 + left / 4 - left) / (width - left - right), -0.26 / height)
    axes.yaxis.set_label_coords(-(left - 0.17) / (width - left - right), 0.5)
    return axes


def key_height(labels: Sequence[str]) -> float:
    """The margin above a panel that :func:`add_key` needs."""
    return 0.12 + _KEY_LINE * -(-len(labels) // _key_columns(labels))


def _key_columns(labels: Sequence[str]) -> int:
    """As few as fill the fewest lines that fit. A legend runs down its columns."""
    for lines in range(1, len(labels)):
        columns = np.array_split([length(label) + 0.4 for label in labels], -(-len(labels) // lines))
        if sum(map(max, columns)) <= WIDTH:
            return len(columns)
    return 1


def add_key(axes: Axes, labels: Sequence[str], marks: Sequence[Artist]) -> None:
    """A legend over the whole figure."""
    axes.figure.legend(
        marks,
        labels,
        loc="upper left",
        ncols=_key_columns(labels),
        borderpad=0,
        borderaxespad=0.3,
        columnspacing=1.0,
        handletextpad=0.4,
    )


def label_axes(axes: Axes, across: str, up: str, *, counts: bool = False) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.grid(axis="y")
    if counts:
        axes.yaxis.set_major_formatter(FuncFormatter(compact))


def logarithmic(axes: Axes, name: Literal["x", "y"]) -> None:
    """Give an axis that scale, with plain numbers, once all is drawn."""
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    steps = [1] if high > 100 * low else [1, 2, 5]
    axis.set_major_locator(MaxNLocator(5) if high < 4 * low else LogLocator(subs=steps, numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(compact))
