"""The findings that the report starts with, in sentences."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from ._account_charts import yearly_rates
from ._labels import who
from ._projection_charts import baseline_bounds, projected_change, stable_shares
from ._regional_charts import by_region, national
from ._subject import NoChartError, Subject
from ._templates import show


def findings_in_words(subject: Subject) -> dict[str, str]:
    """By the section that each is from."""
    topics: dict[str, Callable[[Subject], str]] = {
        "accounts": _change,
        "mortality": _mortality,
        "fertility": _fertility,
        "migration": _migration,
        "age structure": _ages,
        "projection": _projection,
        "stability": _stability,
    }
    found = {}
    for name, words in topics.items():
        with suppress(NoChartError):
            found[name] = words(subject)
    return {name: text for name, text in found.items() if text}


def _range(values: "pd.Series[float]", style: str, unit: str = "", start: str = "It runs") -> str:
    values = values.dropna()
    if values.empty or (lowest := show(values.min(), style)) == (highest := show(values.max(), style)):
        return ""
    return f" {start} from {lowest}{unit} in {values.idxmin()} to {highest}{unit} in {values.idxmax()}."


def _regional(subject: Subject, indicator: str) -> "pd.Series[float]":
    return by_region(subject, indicator).mean(axis=1)


def _interval(subject: Subject, indicator: str, sex: object, style: str) -> str:
    if (rows := subject.optional("indicator_intervals")) is None:
        return ""
    row = rows[(rows["indicator"] == indicator) & (rows["sex"] == sex) & (rows["level"] == "country")].iloc[0]
    return f" ({subject.level} interval {row['lower']:{style}} to {row['upper']:{style}})"


def _change(subject: Subject) -> str:
    balance = subject.with_accounts().balance
    sums, stocks = balance.sum(), subject.stocks.sum(["sex", "age", "region"]).values
    natural, abroad = float(sums["births"] - sums["deaths"]), float(sums["immigration"] - sums["emigration"])
    unexplained, rates = float(sums["unexplained"]), yearly_rates(balance, subject.step)
    text = (
        f"From {subject.span(balance['year'].values.tolist())} the population went from {stocks[0]:,.0f} to "
        f"{stocks[-1]:,.0f}. Births less deaths made {show(natural, '+z,.0f')} of that"
    )
    if float(sums["immigration"] + sums["emigration"]):
        text += f", and net migration with abroad {show(abroad, '+z,.0f')}."
    else:
        text += ". The study has no migration with abroad."
    if abs(unexplained) >= 0.01 * max(abs(natural) + abs(abroad), 100):
        text += f" The other {show(unexplained, '+z,.0f')} is unexplained."
    return text + _range((rates["end"] - rates["start"]) / 10, "+z.2f", "%", "Yearly growth ran")


def _mortality(subject: Subject) -> str:
    years = " and ".join(
        f"{value:.1f} years{_interval(subject, 'life_expectancy', sex, '.1f')}"
        + f" for {who(str(sex)).lower()}" * (sex != "total")
        for sex, value in national(subject, "life_expectancy").items()
    )
    start = "By region of birth" + ", as the mean of the sexes," * (subject.stocks.sizes["sex"] > 1) + " it runs"
    text = f"At the rates of {subject.span(subject.rate_periods)}, life expectancy at birth is {years}."
    return text + _range(_regional(subject, "life_expectancy"), ".1f", start=start)


def _fertility(subject: Subject) -> str:
    ((sex, children),) = national(subject, "total_fertility").items()
    unit, interval = subject.births_per[0].lower(), _interval(subject, "total_fertility", sex, ".2f")
    text = f"At the same rates, total fertility is {children:.2f} {unit}{interval}."
    return text + _range(_regional(subject, "total_fertility"), ".2f")


def _migration(subject: Subject) -> str:
    year = subject.period(None)
    rows = subject.migrants(year)
    if not rows["count"].sum() >= 0.5:
        return ""
    largest, retention = rows.iloc[int(rows["count"].argmax())], national(subject, "retention").mean()
    return (
        f"In {subject.span([year])} there were {rows['count'].sum():,.0f} {subject.counted} between regions. The "
        f"largest stream, of {largest['count']:,.0f}, was from {largest['origin']} to {largest['destination']}. At "
        f"the rates of {subject.span(subject.rate_periods)}, a newborn would spend {retention:.0%} of life in the "
        "region of birth."
    )


def _ages(subject: Subject) -> str:
    text = f"The mean age in {subject.last_year} is {national(subject, 'mean_age').iloc[0]:.1f}."
    text += _range(_regional(subject, "mean_age"), ".1f")
    return text + "".join(
        f" Those aged 65 and over are {share:.1%} of all." for share in national(subject, "share_65_over")
    )


def _projection(subject: Subject) -> str:
    totals, bounds = subject.projected.isel(year=-1).sum("region"), baseline_bounds(subject, "country")
    text = f"The baseline leads to {float(totals[0]):,.0f} people in {int(totals['year'])}"
    if bounds is not None:
        text += f" ({subject.level} interval {bounds['lower'].iloc[-1]:,.0f} to {bounds['upper'].iloc[-1]:,.0f})"
    if totals.size > 1:
        text += f", and the scenarios span {float(totals.min()):,.0f} to {float(totals.max()):,.0f}"
    return f"{text}." + _range(projected_change(subject), "+z.0f", "%", "The baseline's change runs")


def _stability(subject: Subject) -> str:
    (present, stable), rate = stable_shares(subject), float(subject.table("stable")["intrinsic_rate"].iloc[0])
    whole = "every region" if len(stable) > 1 else "the population"
    abroad = "any migration with abroad" if subject.study["stable"]["closed"] else "immigration"
    text = (
        f"With constant rates for ever, without {abroad}, {whole} would come to "
        f"{'grow' if rate >= 0 else 'shrink'} by {abs(np.expm1(rate)):.2%} a year."
    )
    if (stable - present).max() < 0.05:
        return text
    gainer = str((stable - present).idxmax())
    return f"{text} {gainer} would gain most, from {present[gainer]:.1f}% of the people to {stable[gainer]:.1f}%."
