"""Charts with a row for each region. Of many regions they show both extremes, under the distribution of all."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator, NullLocator

from ._chart import GREY, WIDTH, Columns, canvas, key_height, length, short, tabulate

MOST_REGIONS = 20
_EACH_END, _ROW, _HISTOGRAM = 8, 0.21, 1.55
_PERCENTILES = {"90th percentile of all": 0.9, "Median of all": 0.5, "10th percentile of all": 0.1}


@dataclass(frozen=True)
class Ranks:
    """Regions from the highest ``score`` to the lowest. ``measure`` is what that is, with its unit."""

    score: "pd.Series[float]"
    measure: str

    @property
    def is_cut(self) -> bool:
        return len(self.score) > MOST_REGIONS

    @cached_property
    def shown(self) -> list[str]:
        ranked = list(self.score.sort_values(ascending=False, kind="stable").index)
        known = list(self.score[ranked].dropna().index)
        return (known[:_EACH_END] + known[_EACH_END:][-_EACH_END:]) if self.is_cut else ranked

    @property
    def places(self) -> np.ndarray:
        """Each shown region's height in the panel. A gap stands for those between the extremes."""
        rows = np.arange(len(self.shown))
        return np.asarray(rows + self.is_cut * (rows >= _EACH_END))

    @property
    def remark(self) -> str:
        """For the caption."""
        if not self.is_cut:
            return ""
        return (
            f" The upper panel counts all {len(self.score):,} regions, and the lower has the {_EACH_END} highest and "
            f"the {_EACH_END} lowest."
        )

    def panel(self, across: str, keys: Sequence[str] = ()) -> Axes:
        """A panel with the rows labelled, and room for a legend of ``keys``."""
        labels, rows = [short(region) for region in self.shown], max(len(self.shown) + self.is_cut, 3)
        left, height, key = min(max(map(length, labels), default=0) + 0.2, 2.4), _ROW * rows + 0.1, key_height(keys)
        axes = canvas(height, left=max(left, 0.7), above=key + _HISTOGRAM * self.is_cut)
        axes.set_yticks(self.places, labels)
        axes.set_ylim(self.places.max(initial=0) + 0.7, -0.7)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x")
        axes.set_xlabel(across)
        if self.is_cut:
            axes.axhline(_EACH_END, color=GREY, linewidth=0.8, linestyle=":")
            self._distribution(axes, 0.6 + height + 0.6, 0.6 + height + key + _HISTOGRAM)
        return axes

    def _distribution(self, rows: Axes, bottom: float, whole: float) -> None:
        axes = rows.figure.add_axes((0.7 / WIDTH, bottom / whole, 1 - 0.92 / WIDTH, (_HISTOGRAM - 0.62) / whole))
        values = self.score.dropna().to_numpy()
        middle = float(np.mean(values)) if values.size else 0.0
        spread = None if values.size and np.ptp(values) > 1e-9 * (1 + abs(middle)) else (middle - 1, middle + 1)
        axes.stairs(*np.histogram(values, 30, spread), fill=True, color="#a6a6a6")
        for axis, count in ((axes.xaxis, 5), (axes.yaxis, 2)):
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=axis is axes.yaxis))
            axis.set_minor_locator(NullLocator())
        axes.set(xlabel=self.measure, ylabel="Regions")
        axes.xaxis.set_label_coords(0.5, -0.27)
        axes.yaxis.set_label_coords(-0.125, 0.5)

    def table(self, columns: Columns, label: str = "Region") -> pd.DataFrame:
        """``columns`` hold a Series of all regions each."""
        extra = _PERCENTILES if self.is_cut else {}

        def cells(values: "pd.Series[float]", style: str) -> list[object]:
            return [*values.reindex(self.shown), *(values.quantile(share) if style else "" for share in extra.values())]

        return tabulate(label, [*self.shown, *extra], {name: (cells(*pair), pair[1]) for name, pair in columns.items()})


def stack_bars(axes: Axes, places: np.ndarray, parts: Sequence[tuple["pd.Series[float]", str]]) -> list[PolyCollection]:
    """Each part's bars in its colour, to the right of zero or to the left."""
    right, left, bars = np.zeros(len(places)), np.zeros(len(places)), []
    for part, colour in parts:
        values = part.fillna(0.0).to_numpy()
        start = np.where(values >= 0, right, left)
        corners = [
            (start, places - 0.38),
            (start + values, places - 0.38),
            (start + values, places + 0.38),
            (start, places + 0.38),
        ]
        bars.append(
            PolyCollection(list(np.transpose(corners, (2, 0, 1))), facecolor=colour, edgecolor="white", linewidth=0.5)
        )
        axes.add_collection(bars[-1])
        right, left = right + values.clip(min=0), left + values.clip(max=0)
    axes.autoscale_view(scaley=False)
    axes.axvline(0, color=GREY, linewidth=0.8)
    return bars
