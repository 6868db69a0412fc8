"""report.html: one file that needs no network. Its outline is that of the IIASA national case studies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd

from .. import __version__
from ..schemas._stages import Findings
from . import _figures
from ._account_charts import plot_accounts, plot_components, plot_gaps
from ._age_charts import plot_fertility, plot_migration, plot_mortality
from ._chart import Chart, tabulate
from ._flow_charts import plot_conversions, plot_flows, plot_sources
from ._labels import who
from ._projection_charts import plot_backtest, plot_growth, plot_scenarios, plot_stable
from ._prose import findings_in_words
from ._pyramid import plot_pyramid
from ._regional_charts import by_region, described, national, plot_indicator, plot_life_expectancy, plot_lifetime
from ._subject import NoChartError, Subject, subject_of_findings
from ._templates import templates

_CHARTS: dict[str, Callable[[Subject], Chart]] = {
    "conversions": plot_conversions,
    "sources": plot_sources,
    "gaps": plot_gaps,
    "accounts": plot_accounts,
    "components": plot_components,
    "mortality": plot_mortality,
    "life expectancy": plot_life_expectancy,
    "fertility": plot_fertility,
    "total fertility": partial(plot_indicator, indicator="total_fertility"),
    "flows": plot_flows,
    "migration": plot_migration,
    "lifetime": plot_lifetime,
    "pyramid": plot_pyramid,
    "youngest": lambda subject: _extreme_pyramid(subject, 0, "youngest"),
    "oldest": lambda subject: _extreme_pyramid(subject, -1, "oldest"),
    "scenarios": plot_scenarios,
    "growth": plot_growth,
    "backtest": plot_backtest,
    "stable": lambda subject: plot_stable(_of_several(subject)),
}
_STREAMS = 10


def render_report(findings: Findings) -> str:
    subject, accounts = subject_of_findings(findings), findings.accounts
    trust = None
    if accounts is not None:
        trust = {
            "estimated": _figures.estimated_share(accounts, subject.table("provenance")),
            "status": _figures.status_by_component(subject.table("provenance")),
            "adjustments": _figures.largest_adjustments(subject.table("adjustments")),
            "components": _figures.component_totals(accounts),
            "unchecked": _figures.unchecked_periods(accounts),
            "gaps": _figures.largest_gaps(accounts),
        }
    return (
        templates()
        .get_template("report.html")
        .render(
            version=__version__,
            study=findings.study,
            subject=subject,
            open_age=int(subject.stocks["age"].values[-1]),
            headlines=_figures.headlines(findings),
            findings=findings_in_words(subject),
            who=who,
            is_built=_figures.is_built_forward(accounts),
            trust=trust,
            warnings=[notice.text for notice in findings.notices if notice.level == "warning"],
            notes=[notice.text for notice in findings.notices if notice.level == "note"],
            sources=findings.readings,
            estimated=list(dict.fromkeys(own.component for own in findings.provenance.estimates)),
            conflicts=sorted(findings.provenance.conflicts, key=lambda conflict: -conflict.changed),
            charts={name: _if_any(plot, subject) for name, plot in _CHARTS.items()},
            disparity=partial(_disparity, subject),
            streams=_largest_streams(subject),
        )
    )


def _if_any(plot: Callable[[Subject], Chart], subject: Subject) -> Chart | None:
    try:
        return plot(subject)
    except NoChartError:
        return None


def _of_several(subject: Subject) -> Subject:
    if (subject.people > 0).sum() < 2:
        raise NoChartError("One region is the country.")
    return subject


def _extreme_pyramid(subject: Subject, rank: int, word: str) -> Chart:
    ages = by_region(_of_several(subject), "mean_age").mean(axis=1).dropna().sort_values(kind="stable")
    chart = plot_pyramid(subject, region=ages.index[rank])
    return replace(
        chart,
        title=f"The {word} region: {ages.index[rank]}",
        caption=f"Its mean age is {ages.iloc[rank]:.1f}. {chart.caption}",
    )


def _disparity(subject: Subject, *indicators: str) -> pd.DataFrame:
    """The country's figure and the regions' range, for each of the indicators that the study has."""
    rows = {}
    for indicator in indicators:
        (name, unit, _), values = described(subject, indicator), by_region(subject, indicator)
        country = national(subject, indicator) * (100 if unit == "%" else 1)
        for sex in map(str, country.index):
            label = name + f", {who(sex).lower()}" * (len(country) > 1) + f" ({unit.lower()})" * (unit not in name)
            rows[label] = country[sex], values[sex].min(), values[sex].max()
    headings = ("Country", "Lowest region", "Highest")[: 1 if len(subject.people) == 1 else None]
    columns = {name: ([row[at] for row in rows.values()], ",.2f") for at, name in enumerate(headings)}
    return tabulate("Measure", rows, columns)


def _largest_streams(subject: Subject) -> pd.DataFrame | None:
    year, ends = subject.period(None), ["origin", "destination"]
    counts = subject.migrants(year).set_index(ends)["count"]
    largest = counts[counts >= 0.5].nlargest(2 * _STREAMS)
    if largest.empty:
        return None
    largest = largest[~pd.Index(list(map(frozenset, largest.index))).duplicated()].head(_STREAMS)
    columns = {subject.counted.capitalize(): (largest, ",.0f")}
    if (bounds := subject.optional("flow_intervals")) is not None:
        bounds = bounds[bounds["year"] == year].set_index(ends).reindex(largest.index)
        columns |= {f"{subject.level} interval from": (bounds["lower"], ",.0f"), "to": (bounds["upper"], ",.0f")}
    back = counts.reindex([(destination, origin) for origin, destination in largest.index], fill_value=0.0)
    labels = (f"{origin} → {destination}" for origin, destination in largest.index)
    return tabulate("Stream", labels, columns | {"The other way": (back, ",.0f")})
