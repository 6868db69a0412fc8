"""Charts of the projection, its back-test, and the stable population."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ._chart import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    RED,
    SKY,
    YELLOW,
    Chart,
    add_key,
    canvas,
    key_height,
    label_axes,
    logarithmic,
    short,
    tabulate,
)
from ._ranks import Ranks, stack_bars
from ._subject import AnyResult, Subject, subject_of


def baseline_bounds(subject: Subject, level: str) -> pd.DataFrame | None:
    """The baseline's intervals, for the country or its regions."""
    if (rows := subject.optional("projection_intervals")) is None:
        return None
    return rows[(rows["scenario"] == str(subject.projected["scenario"].values[0])) & (rows["level"] == level)]


def plot_scenarios(result: AnyResult) -> Chart:
    """The country's population in the accounts, and then under each scenario."""
    subject = subject_of(result)
    totals, past = subject.projected.sum("region"), subject.stocks.sum(["sex", "age", "region"]).to_series()
    future = pd.DataFrame(totals.values.T, totals["year"].values, totals["scenario"].values)
    bounds = baseline_bounds(subject, "country")
    size, unit = (1e6, "Millions of people") if past.max() >= 2e6 else (1e3, "Thousands of people")

    def draw() -> Axes:
        names = ["Stocks", *(f"“{short(str(name))}”" for name in future)]
        axes = canvas(2.5, above=key_height(names))
        marks = axes.plot(past.index, past / size, "o-", color="black", ms=3.5, zorder=3)
        styles = zip(cycle((BLUE, RED, GREEN, PINK, YELLOW, SKY)), cycle(("-", "--", "-.", ":", (0, (6, 1)))))
        for name, (colour, line) in zip(future, styles, strict=False):
            marks += axes.plot(future.index, future[name] / size, color=colour, linestyle=line)
        if bounds is not None:
            axes.fill_between(
                bounds["year"], bounds["lower"] / size, bounds["upper"] / size, color=BLUE, alpha=0.2, lw=0
            )
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        label_axes(axes, "Year", unit)
        add_key(axes, names, marks)
        return axes

    years = past.index.union(future.index)
    columns = {"Stocks": (past.reindex(years), ",.0f")}
    columns |= {f"“{name}”": (future[name].reindex(years), ",.0f") for name in future}
    if bounds is not None:
        for end, bound in (("from", "lower"), ("to", "upper")):
            columns[f"Baseline, {subject.level} interval {end}"] = (
                bounds.set_index("year")[bound].reindex(years),
                ",.0f",
            )
    return Chart(
        title=f"The country's population to {years[-1]}",
        caption="The stocks, and then each scenario. The scale does not start at zero."
        + (
            ""
            if bounds is None
            else f" The band is the baseline's {subject.level} interval, from chance in its base rates alone."
        ),
        table=tabulate("People, by year", years, columns),
        _draw=draw,
        _simulated=subject.simulated,
    )


def projected_change(subject: Subject) -> "pd.Series[float]":
    """Each region's change in the baseline, in percent."""
    last = subject.projected.isel(scenario=0, year=-1).to_series()
    return 100 * (last / subject.people.where(subject.people > 0) - 1)


def plot_growth(result: AnyResult) -> Chart:
    """Each region's change from the last stock to the end of the baseline projection."""
    subject = subject_of(result)
    change, until = projected_change(subject), int(subject.projected["year"].values[-1])
    ranks, bounds = Ranks(change, "Change, %"), baseline_bounds(subject, "region")
    columns = {
        f"People, {subject.last_year}": (subject.people, ",.0f"),
        f"People, {until}": (subject.projected.isel(scenario=0, year=-1).to_series(), ",.0f"),
        "Change, %": (change, "+z.1f"),
    }
    ends = []
    if bounds is not None:
        last = bounds[bounds["year"] == until].set_index("region")
        ends = [100 * (last[bound] / subject.people.where(subject.people > 0) - 1) for bound in ("lower", "upper")]
        columns |= {
            f"{subject.level} interval {word}": (end, "+z.1f") for word, end in zip(("from", "to"), ends, strict=True)
        }

    def draw() -> Axes:
        axes, shown = ranks.panel("Change in population, %"), change[ranks.shown]
        stack_bars(axes, ranks.places, [(shown.clip(lower=0), BLUE), (shown.clip(upper=0), RED)])
        if ends:
            axes.hlines(ranks.places, ends[0][ranks.shown], ends[1][ranks.shown], color="black", linewidth=1)
        return axes

    return Chart(
        title=f"Projected change by region, {subject.last_year} to {until}",
        caption="In the baseline." + (f" The lines are {subject.level} intervals." if ends else "") + ranks.remark,
        table=ranks.table(columns),
        _draw=draw,
        _simulated=subject.simulated,
    )


def plot_backtest(result: AnyResult) -> Chart:
    """How far projections from each period missed the stocks that came later, beside Hamilton-Perry's."""
    subject = subject_of(result)
    rows = subject.table("backtest", "A back-test needs a period with both of its stocks, and a later stock.")
    errors = 100 * rows.groupby(["horizon", "level", "method"])["wape"].mean().unstack(["level", "method"])
    series = {
        f"{name}, {detail}": (errors[level, method], colour, mark + line)
        for method, name, colour, mark in (
            ("popledger", "This model", BLUE, "o"),
            ("hamilton-perry", "Hamilton-Perry", RED, "s"),
        )
        for level, detail, line in (("cell", "cells", "-"), ("region", "regions", ":"))
        if (level, method) in errors
    }

    def draw() -> Axes:
        axes, lines = canvas(2.2, above=key_height(list(series))), []
        for name, (error, colour, style) in series.items():
            face = "white" if name.endswith("regions") else colour
            lines += axes.plot(
                errors.index, error, style, color=colour, mfc=face, ms=6 + ("s" in style), zorder=3 - ("s" in style)
            )
        axes.set(xlim=(0, errors.index[-1] + subject.step / 2), ylim=(0, 1.15 * max(np.nanmax(errors), 0.01)))
        axes.set_xticks(errors.index[:: 1 + len(errors) // 10])
        label_axes(axes, "Years ahead", "Error, % of the stocks")
        add_key(axes, list(series), lines)
        return axes

    bases = sorted(set(rows["base_year"]))
    return Chart(
        title="How the model would have done",
        caption=f"Projections from {bases[0]}{f' to {bases[-1]}' * (len(bases) > 1)} against the stocks that came "
        "later: the absolute errors as a share of the stocks, on average. Cells are by region, sex and age, and "
        "regions are their totals. Hamilton-Perry is the usual simple method, by cohort change ratios. Lower is "
        "better.",
        table=tabulate(
            "Error in %, by years ahead", errors.index, {name: (own[0], ".2f") for name, own in series.items()}
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )


def stable_shares(subject: Subject) -> tuple["pd.Series[float]", "pd.Series[float]"]:
    """Each region's share of the people in percent: at present, and in the stable population."""
    rows = subject.table("stable", "Its rates have no stable population, and its notices say why.")
    return 100 * subject.people / subject.people.sum(), 100 * rows.set_index("region")["share"][subject.people.index]


def plot_stable(result: AnyResult) -> Chart:
    """Each region's present share of the people, and the share that constant rates would lead to."""
    subject = subject_of(result)
    present, stable = stable_shares(subject)
    ranks = Ranks(stable - present, "Stable less present share, percentage points")
    keys, style = [f"In {subject.last_year}", "Stable"], ".3f" if ranks.is_cut else ".1f"
    shares = pd.concat([present[ranks.shown], stable[ranks.shown]])
    is_logarithmic = bool(shares.max() > 10 * shares.min() > 0)

    def draw() -> Axes:
        axes, shown = ranks.panel("% of the country's people", keys), (present[ranks.shown], stable[ranks.shown])
        axes.hlines(ranks.places, *shown, color=GREY, linewidth=1)
        marks = axes.plot(shown[0], ranks.places, "o", color=GREY, mfc="white", ms=5.5)
        marks += axes.plot(shown[1], ranks.places, "D", color=BLUE)
        if is_logarithmic:
            logarithmic(axes, "x")
        else:
            axes.set_xlim(left=0)
        add_key(axes, keys, marks)
        return axes

    return Chart(
        title="Present and stable shares",
        caption="The regions that would gain most come "
        f"first.{' The scale is logarithmic.' * is_logarithmic}{ranks.remark}",
        table=ranks.table(
            {
                f"Share in {subject.last_year}, %": (present, style),
                "Stable share, %": (stable, style),
                "Difference": (ranks.score, f"+z{style}"),
            }
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )
