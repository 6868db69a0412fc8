"""Heat maps with a row for each region."""

from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import NullLocator

from ..schemas._dimensions import Array
from ._chart import WIDTH, canvas, length, short

_SCALE = 0.62


def heat_map(
    values: Array, rows: Sequence[str], edges: Any, colours: str, norm: Normalize, scale: tuple[str, dict[float, str]]
) -> Axes:
    """``edges`` bound the columns, and ``scale`` has the unit of the colours and the labels of some values."""
    left, height = min(max(map(length, rows)) + 0.2, 2.5), max(0.2 * len(rows), min(0.4 * len(rows), 2.4), 0.6)
    axes = canvas(height, left=max(left, 0.5), above=_SCALE, right=0.25)
    shades = colormaps[colours].with_extremes(bad="white")
    axes.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, values, cmap=shades, norm=norm)
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)

    whole = height + 0.6 + _SCALE
    bar = axes.figure.add_axes((1.3 / WIDTH, 1 - 0.32 / whole, 3.3 / WIDTH, 0.1 / whole))
    bar.pcolormesh(np.linspace(0, 1, 25), [0, 1], [np.linspace(0, 1, 24)], cmap=shades)
    bar.set_xticks([float(norm(value)) for value in scale[1]], list(scale[1].values()), size=8.5)
    bar.yaxis.set_major_locator(NullLocator())
    bar.tick_params(length=2, pad=1)
    bar.set_frame_on(False)
    bar.text(0.5, 1.5, scale[0], ha="center", transform=bar.transAxes)
    bar.xaxis.set_label_coords(0, 0)
    return axes


def lettered(regions: Sequence[str]) -> list[str]:
    """Row labels, by whose letters the columns of a square map can go."""
    return [f"{short(region, 23)} ({letter})" for letter, region in zip(ascii_lowercase, regions, strict=False)]
