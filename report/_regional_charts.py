"""Charts of the life table's measures, region by region."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..accounts._age_rates import mothers
from ..schemas import InputError
from ..schemas._errors import listing
from ._chart import BLUE, GREY, SEXES, SKY, YELLOW, Chart, Columns, add_key
from ._labels import who
from ._ranks import Ranks, stack_bars
from ._subject import AnyResult, NoChartError, Subject, subject_of

_INDICATORS = {
    "life_expectancy": ("Life expectancy by region of birth", "Years", ".1f"),
    "single_region_life_expectancy": ("Life expectancy without migration", "Years", ".1f"),
    "retention": ("Share of life in the region of birth", "%", ".1f"),
    "net_migraproduction": ("Moves in a lifetime, by region of birth", "Moves", ".2f"),
    "gross_migraproduction": ("Gross migraproduction", "Moves", ".2f"),
    "total_fertility": ("Total fertility", "children", ".2f"),
    "gross_reproduction": ("Gross reproduction", "daughters", ".2f"),
    "net_reproduction": ("Net reproduction, by region of birth", "daughters", ".2f"),
    "mean_age": ("Mean age", "Years", ".1f"),
    "share_0_14": ("Aged 0 to 14", "%", ".1f"),
    "share_15_64": ("Aged 15 to 64", "%", ".1f"),
    "share_65_over": ("Aged 65 and over", "%", ".1f"),
    "share_75_over": ("Aged 75 and over", "%", ".1f"),
    "child_dependency": ("Children to those aged 15 to 64", "%", ".1f"),
    "elderly_dependency": ("The old to those aged 15 to 64", "%", ".1f"),
    "total_dependency": ("Children and the old to those aged 15 to 64", "%", ".1f"),
}


_CAPTIONS = {
    "total_fertility": "The births in a lifetime at each region's own rates.",
    "mean_age": "The mean age of each region's last stock.",
    "net_migraproduction": "The moves between regions that a newborn can expect to make.",
}


def described(subject: Subject, indicator: str) -> tuple[str, str, str]:
    """An indicator's name, unit and format."""
    name, unit, style = _INDICATORS[indicator]
    return name, dict(zip(("children", "daughters"), subject.births_per, strict=True)).get(unit, unit), style


def by_region(subject: Subject, indicator: str, table: str = "indicators", value: str = "value") -> pd.DataFrame:
    """An indicator in its unit, with a column for each sex. It is unknown where a region has nobody to have it."""
    rows, people = subject.table(table), subject.stocks.isel(year=-1).sum("age").transpose("region", "sex")
    own = rows[(rows["indicator"] == indicator) & (rows.get("level", "region") == "region")]
    values, unit = own.set_index(["region", "sex"])[value].unstack(), _INDICATORS[indicator][1]
    for sex in values:
        at_risk = (
            mothers(people) if unit == "children" else people.sum("sex") if sex == "total" else people.sel(sex=sex)
        )
        values[sex] = values[sex].where(at_risk.to_series() > 0)
    return values * (100 if unit == "%" else 1)


def national(subject: Subject, indicator: str) -> "pd.Series[float]":
    """The country's figure for each sex that has one, as the table holds it."""
    rows = subject.table("disparity")
    return rows[rows["indicator"] == indicator].set_index("sex")["national"].dropna()


def _bounds(subject: Subject, indicator: str) -> list[pd.DataFrame] | None:
    if subject.optional(table := "indicator_intervals") is None:
        return None
    return [by_region(subject, indicator, table, end) for end in ("lower", "upper")]


def _dots(subject: Subject, axes: Axes, ranks: Ranks, indicator: str, values: pd.DataFrame) -> list[Line2D]:
    """Each sex's dots, with their intervals if there are any."""
    marks, bounds = [], _bounds(subject, indicator)
    for number, sex in enumerate(map(str, values)):
        colour, mark = SEXES[sex]
        places = ranks.places + (0.24 * number - 0.12) * (bounds is not None and values.shape[1] > 1)
        if bounds is not None:
            axes.hlines(places, bounds[0][sex][ranks.shown], bounds[1][sex][ranks.shown], color=colour, linewidth=1)
        marks += axes.plot(values[sex][ranks.shown], places, mark, color=colour)
    axes.grid(axis="y", linestyle=":")
    return marks


def _columns(subject: Subject, indicator: str, values: pd.DataFrame) -> Columns:
    (_, unit, style), bounds, columns = described(subject, indicator), _bounds(subject, indicator), {}
    for sex in map(str, values):
        columns[f"{who(sex)}, {unit.lower()}" if values.shape[1] > 1 else unit] = values[sex], style
        for end, bound in zip(("from", "to"), bounds or (), strict=False):
            columns[f"{who(sex) + ', ' if values.shape[1] > 1 else ''}{subject.level} interval {end}"] = (
                bound[sex],
                style,
            )
    return columns


def _remark(subject: Subject) -> str:
    return "" if subject.optional("indicator_intervals") is None else f" The lines are {subject.level} intervals."


def plot_indicator(result: AnyResult, indicator: str) -> Chart:
    """One of the table ``indicators`` by region, such as ``"total_fertility"`` or ``"mean_age"``."""
    subject = subject_of(result)
    if indicator not in _INDICATORS:
        raise InputError(f'There is no indicator "{indicator}".\nChoose among {listing(_INDICATORS, 20)}.')
    (name, unit, _), values = described(subject, indicator), by_region(subject, indicator)
    if values.empty:
        raise NoChartError(f"The result's ages do not give the indicator {indicator}.")
    ranks, keys = Ranks(values.mean(axis=1), unit), [who(str(sex)) for sex in values] * (values.shape[1] > 1)

    def draw() -> Axes:
        axes = ranks.panel(unit, keys)
        marks = _dots(subject, axes, ranks, indicator, values)
        if keys:
            add_key(axes, keys, marks)
        return axes

    is_of_stock = indicator.startswith(("mean", "share")) or indicator.endswith("dependency")
    return Chart(
        title=f"{name}, {subject.last_year if is_of_stock else subject.span(subject.rate_periods)}",
        caption=_CAPTIONS.get(indicator, f"{name}, in each region.")
        + _remark(subject) * (not is_of_stock)
        + ranks.remark,
        table=ranks.table(dict(list(_columns(subject, indicator, values).items())[: 1 if is_of_stock else None])),
        _draw=draw,
        _simulated=subject.simulated,
    )


def plot_life_expectancy(result: AnyResult) -> Chart:
    """Life expectancy at birth by region of birth, beside what it would be if nobody ever moved."""
    subject = subject_of(result)
    years, alone = (by_region(subject, name) for name in list(_INDICATORS)[:2])
    ranks = Ranks(years.mean(axis=1), "Years, the mean of the sexes" if years.shape[1] > 1 else "Years")

    def draw() -> Axes:
        keys = [*(who(str(sex)) for sex in years), "If nobody moved"]
        axes = ranks.panel("Life expectancy at birth, in years", keys)
        for sex in map(str, alone):
            axes.plot(alone[sex][ranks.shown], ranks.places, SEXES[sex][1], color=SEXES[sex][0], mfc="white", mew=0.8)
        marks = _dots(subject, axes, ranks, "life_expectancy", years)
        add_key(axes, keys, marks + axes.plot([], [], "o", color=GREY, mfc="white", mew=0.8))
        return axes

    staying = {f"{who(str(sex))}, if nobody moved": (alone[sex], ".1f") for sex in alone}
    return Chart(
        title=f"Life expectancy by region of birth, {subject.span(subject.rate_periods)}",
        caption="A filled mark is the years that a newborn would live, moving between regions and taking on the "
        f"mortality of each. A hollow one is at the region's own death rates alone.{_remark(subject)}{ranks.remark}",
        table=ranks.table({**_columns(subject, "life_expectancy", years), **staying}, "Region of birth"),
        _draw=draw,
        _simulated=subject.simulated,
    )


def plot_lifetime(result: AnyResult, *, sex: str | None = None) -> Chart:
    """Where a life is lived, by region of birth, for one ``sex`` or by default the mean of the sexes."""
    subject = subject_of(result)
    at_birth, regions = subject.expectancy.sel(age=0), subject.people.index
    if sex is not None and sex not in at_birth["sex"]:
        raise InputError(f'The result has no sex "{sex}". It has {listing(at_birth["sex"].values)}.')
    if len(regions) < 2:
        raise NoChartError("The result has one region, in which every life is lived.")
    chosen = at_birth.mean("sex", skipna=False) if sex is None else at_birth.sel(sex=sex)
    years = np.array(chosen.transpose("origin", "destination").values)
    home, total = pd.Series(years.diagonal().copy(), regions), pd.Series(years.sum(axis=1), regions)
    np.fill_diagonal(years, 0.0)
    years[subject.people == 0], home[subject.people == 0] = np.nan, np.nan
    second = pd.Series(years.max(axis=1), regions)
    parts = {
        "Region of birth": (home, BLUE),
        "Main other region": (second, YELLOW),
        "Elsewhere": ((total - home - second).clip(lower=0.0), SKY),
    }
    ranks = Ranks(100 * home / total, "% of life in the region of birth")

    def draw() -> Axes:
        axes = ranks.panel("Years of life", list(parts))
        bars = stack_bars(axes, ranks.places, [(part[ranks.shown], colour) for part, colour in parts.values()])
        axes.set_xlim(left=0)
        add_key(axes, list(parts), bars)
        return axes

    whose = f", for {who(sex).lower()}" if sex else ", as the mean of the sexes" * (at_birth.sizes["sex"] > 1)
    return Chart(
        title=f"Where a life is lived, at the rates of {subject.span(subject.rate_periods)}",
        caption="The years that a newborn would live in the region of birth, in the other region that takes most, and "
        f"in the rest{whose}. "
        f"Emigration is left out. The table names that other region.{ranks.remark}",
        table=ranks.table(
            {
                "Years there": (home, ".1f"),
                "% of life": (ranks.score, ".0f"),
                "Main other region": (pd.Series(regions[years.argmax(axis=1)], regions).where(second > 0, ""), ""),
                "Years in it": (second, ".1f"),
                "Years elsewhere": (parts["Elsewhere"][0], ".1f"),
            },
            "Region of birth",
        ),
        _draw=draw,
        _simulated=subject.simulated,
    )
