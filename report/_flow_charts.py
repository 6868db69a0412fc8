"""Charts of migration between regions, and of the sources that it was taken from."""

from string import ascii_lowercase

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ._chart import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    RED,
    YELLOW,
    Chart,
    add_key,
    canvas,
    compact,
    key_height,
    label_axes,
    logarithmic,
    short,
    tabulate,
)
from ._heat import heat_map, lettered
from ._ranks import MOST_REGIONS
from ._subject import AnyResult, NoChartError, subject_of

_NOT_CONVERTED = "Its study has migration of one kind only, and converted none."
_MOST_POINTS, _LISTED = 1500, 15


def plot_flows(result: AnyResult, *, year: int | None = None) -> Chart:
    """Migration by origin and destination in the period that starts in ``year`` (by default the last)."""
    subject = subject_of(result)
    year = subject.period(year)
    rows, unit = subject.migrants(year), subject.counted
    if not (rows["count"] >= 0.5).any():
        raise NoChartError(f"Nobody moves between the result's regions in {subject.span([year])}.")
    gross = pd.concat([rows.groupby(end)["count"].sum() for end in ("origin", "destination")]).groupby(level=0).sum()
    busiest = gross.reindex(subject.people.index, fill_value=0.0).nlargest(MOST_REGIONS).index
    regions = [region for region in subject.people.index if region in busiest]
    among = rows[rows["origin"].isin(regions) & rows["destination"].isin(regions)]
    matrix = among.set_index(["origin", "destination"])["count"].unstack().reindex(index=regions, columns=regions)
    letters = list(ascii_lowercase[: len(regions)])
    counts = np.where(np.eye(len(regions)), np.nan, matrix.fillna(0.0))

    def draw() -> Axes:
        seen = counts[counts >= 0.5] if (counts >= 0.5).any() else np.ones(1)
        low, high = max(seen.min(), seen.max() / 1e4), seen.max()
        low = min(low, high / 2)
        marks = {value: compact(float(f"{value:.2g}")) for value in np.geomspace(low, high, 4)}
        shown, edges = np.where(counts >= 0.5, counts, np.nan), np.arange(len(regions) + 1) + 0.5
        axes = heat_map(shown, lettered(regions), edges, "viridis_r", LogNorm(low, high), (unit.capitalize(), marks))
        axes.set_xticks(range(1, len(regions) + 1), letters)
        axes.set_xlabel("Destination, by its letter")
        return axes

    remark = (
        f" These are the {len(regions)} busiest of {len(subject.people):,} regions, which exchange "
        f"{among['count'].sum() / rows['count'].sum():.1%} of all {unit}."
    )
    return Chart(
        title=f"Migration between regions, {subject.span([year])}",
        caption=f"{unit.capitalize()} from the region of each row to that of each column, on a logarithmic scale. "
        f"White is none, or the region itself.{remark * (len(regions) < len(subject.people))}",
        table=tabulate(
            f"{unit.capitalize()} from ↓ to →",
            [f"{region} ({letter})" for region, letter in zip(regions, letters, strict=True)],
            {letter: (column, ",.0f") for letter, column in zip(letters, counts.T, strict=True)},
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )


def _in_words(kind: str) -> str:
    return "register" if kind == "movement" else f"{kind.split(':')[1]}-year census"


def plot_conversions(result: AnyResult) -> Chart:
    """The level of migration in each period by each source, once converted, and in the accounts."""
    subject = subject_of(result)
    rows = subject.table("conversions", _NOT_CONVERTED)
    years, unit = sorted(set(rows["year"])), subject.counted
    kinds = {
        _in_words(str(kind)): own.set_index("year").reindex(years) for kind, own in rows.groupby("kind", sort=False)
    }
    accounts = rows.groupby("year")["result"].first()

    def draw() -> Axes:
        names = [*map(str.capitalize, kinds), "The accounts"]
        axes, lines = canvas(2.2, above=key_height(names)), []
        styles = zip((RED, BLUE, GREEN, PINK, YELLOW) * 10, "os^vP" * 10, strict=True)
        for own, (colour, mark) in zip(kinds.values(), styles, strict=False):
            lines += axes.plot(years, own["converted"], f"{mark}--", color=colour, markerfacecolor="white", ms=6)
        lines += axes.plot(years, accounts, "D-", color="black")
        axes.set_xlim(years[0] - subject.step / 2, years[-1] + subject.step / 2)
        axes.set_ylim(0, 1.15 * max(rows["converted"].max(), accounts.max(), 1))
        axes.set_xticks(years[:: 1 + len(years) // 7])
        label_axes(axes, "Start of the period", f"{unit.capitalize()} in the period", counts=True)
        add_key(axes, names, lines)
        return axes

    columns = {
        f"{name.capitalize()}, {words}": (own[column], ",.0f")
        for name, own in kinds.items()
        for column, words in (("published", "as published"), ("converted", f"in {unit} of the period"))
    }
    files = "; ".join(f"the {name} is {own['source'].iloc[0]}" for name, own in kinds.items())
    return Chart(
        title="The level of migration by each source",
        caption=f"Each source, converted to the {unit} that the accounts count: {files}. Outside its own years, a "
        "source is updated by the other's indices, or carried over. Its published figure is that of all its tables "
        "that reach into the period.",
        table=tabulate("Period from", years, columns | {"In the accounts": (accounts, ",.0f")}),
        _draw=draw,
        _simulated=subject.simulated,
    )


def plot_sources(result: AnyResult) -> Chart:
    """Each stream by the longest census against the same by the register, once both count the same thing.

    Without a register, the shortest census takes its place.
    """
    subject = subject_of(result)
    totals, unit = subject.table("conversions", _NOT_CONVERTED), subject.counted
    kinds = totals.groupby("kind")["source"].first()
    if len(kinds) < 2:
        raise NoChartError("The result's study has one kind of migration table, so there is none to compare it with.")
    kinds = kinds[sorted(kinds.index, key=lambda kind: int(kind.partition(":")[2] or 0))].iloc[[0, -1]]
    published = totals[totals["kind"].isin(kinds.index)].groupby("year")["published"].count()
    years = list(published.index[published == 2]) or list(published.index)
    rows = subject.table("converted_flows")
    pairs = rows[rows["year"].isin(years)].groupby(["origin", "destination", "source"])["count"].sum().unstack()
    pairs = pairs.reindex(columns=list(kinds)).fillna(0.0).set_axis(["across", "up"], axis=1)
    pairs = pairs.loc[pairs.sum(axis=1).sort_values(ascending=False, kind="stable").index]
    across, up = (_in_words(kind).capitalize() for kind in kinds.index)
    points = pairs[(pairs >= 0.5).all(axis=1)].head(_MOST_POINTS)
    if points.empty:
        raise NoChartError("No stream is in both of the result's sources of migration.")

    def draw() -> Axes:
        axes, limits = canvas(3.2, left=0.9, right=0.7), (points.min().min() / 1.3, points.max().max() * 1.3)
        axes.plot(limits, limits, color=GREY, linewidth=0.8)
        axes.plot(points["across"], points["up"], "o", color=BLUE, alpha=0.6, markeredgewidth=0)
        axes.set(xlim=limits, ylim=limits)
        logarithmic(axes, "x")
        logarithmic(axes, "y")
        label_axes(axes, f"{short(across)}, in {unit}", f"{short(up)}, in {unit}")
        axes.grid(axis="x")
        return axes

    apart = (pairs["up"] - pairs["across"]).abs()
    listed = pairs.loc[apart.nlargest(_LISTED).index]
    return Chart(
        title=f"{up} against {across.lower()}, {subject.span(years)}",
        caption=f"A point is one stream, with both sources converted to {unit}. On the line they agree. Stream by "
        f"stream they differ by {apart.sum() / pairs.mean(axis=1).sum():.1%} of their mean. The table has the largest "
        "differences." + f" Only the {_MOST_POINTS:,} largest streams are drawn." * (len(points) == _MOST_POINTS),
        table=tabulate(
            f"Stream, in {unit}",
            (f"{origin} → {destination}" for origin, destination in listed.index),
            {
                across: (listed["across"], ",.0f"),
                up: (listed["up"], ",.0f"),
                "Difference": (listed["up"] - listed["across"], "+z,.0f"),
            },
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )
