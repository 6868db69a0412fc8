"""The country's age schedules of mortality, fertility and migration, observed and fitted."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import betainc

from ..accounts._age_rates import mothers
from ..estimation import fit_schedule
from ..estimation._age_sums import by_age_at_move, sum_ages
from ..schemas import collect_notices
from ..schemas._dimensions import Vector, divide
from ..schemas._errors import listing
from ._chart import SEXES, Chart, add_key, canvas, key_height, label_axes, logarithmic, tabulate
from ._labels import age_labels, in_five_years, who
from ._subject import AnyResult, NoChartError, Subject, subject_of
from ._templates import estimates_in_words

_ADULT, _OLDEST_FITTED = 40, 85


class _Schedule(NamedTuple):
    """Rates per 1,000 person-years in each age group. ``fitted`` is NaN where no curve was fitted."""

    sex: str
    observed: Vector
    fitted: Vector


def _schedule_chart(
    subject: Subject,
    component: str,
    title: str,
    caption: str,
    schedules: Mapping[str, _Schedule],
    shown: slice = slice(None),
) -> Chart:
    """Rates of death are drawn on a logarithmic scale."""
    unit = subject.counted.capitalize() if component == "migration" else component.capitalize()
    if estimates := subject.estimated(component, subject.rate_periods):
        caption += f" Not published, and so estimated: {estimates_in_words(estimates)}."
    points = "assumed" if "age" in estimates else "observed"
    middles = (subject.exposure["age"].values + subject.step / 2)[shown]
    series = {
        f"{name}, {kind}": (schedule.sex, kind, rates[shown])
        for name, schedule in schedules.items()
        for kind, rates in ((points, schedule.observed), ("fitted", schedule.fitted))
        if np.isfinite(rates[shown]).any()
    }

    def draw() -> Axes:
        axes, lines, is_logarithmic = canvas(2.5, above=key_height(list(series))), [], unit == "Deaths"
        for sex, kind, rates in series.values():
            colour, mark = SEXES[sex]
            rates = np.where(rates > 0, rates, np.nan) if is_logarithmic else rates
            style = mark if kind == points else "--" if sex == "male" else "-"
            lines += axes.plot(middles, rates, style, color=colour, linewidth=1.3, ms=4.5 if subject.step > 1 else 2.8)
        if is_logarithmic:
            logarithmic(axes, "y")
        else:
            axes.set_ylim(bottom=0)
        label_axes(axes, "Age", f"{unit} per 1,000 a year", counts=True)
        add_key(axes, list(series), lines)
        return axes

    def in_groups(sex: str, rates: Vector) -> Vector:
        people = subject.exposure.sel(sex=sex, drop=True)[shown]
        events = in_five_years(people * np.where(people > 0, rates, 0.0))
        return divide(events.values, in_five_years(people).values, np.nan)

    first = int(subject.exposure["age"].values[shown][0]) // 5
    columns = {name: (in_groups(sex, rates), ",.2f") for name, (sex, _, rates) in series.items()}
    groups = age_labels(subject.exposure)[first : int(subject.exposure["age"].values[shown][-1]) // 5 + 1]
    return Chart(
        title=f"{title}, {subject.span(subject.rate_periods)}",
        caption=caption + " The table is in five-year groups." * (subject.step < 5),
        table=tabulate(f"{unit} per 1,000 a year, by age", groups, columns),
        _draw=draw,
        _simulated=subject.simulated,
    )


def plot_mortality(result: AnyResult) -> Chart:
    """The country's death rates by sex and age, with a Gompertz curve from the age of 40."""
    subject = subject_of(result)
    deaths, ages = subject.national(subject.events["deaths"]), subject.exposure["age"].values
    schedules, doubling = {}, []
    for sex in deaths["sex"].values:
        counts = deaths.sel(sex=sex).values
        rates, fitted = 1000 * divide(counts, subject.exposure.sel(sex=sex).values, np.nan), np.full(len(ages), np.nan)
        adult = (ages >= _ADULT) & (ages < ages[-1])
        if (used := adult & (rates > 1e-6)).sum() >= 3:
            slope, level = np.polyfit(ages[used], np.log(rates[used]), 1, w=counts[used] ** 0.5)
            fitted[adult] = np.exp(level + slope * ages[adult])
            doubling += [f"{np.log(2) / slope:.1f} years for {who(sex).lower()}"] if slope > 0.01 else []
        schedules[who(sex)] = _Schedule(sex, rates, fitted)
    caption = "The country's deaths over its person-years, on a logarithmic scale. The last age is the open group."
    if doubling:
        times = " and ".join(doubling)
        caption += f" The lines are Gompertz's law, by which the rate from age {_ADULT} doubles every {times}."
    return _schedule_chart(subject, "deaths", "Death rates by age", caption, schedules)


def plot_fertility(result: AnyResult) -> Chart:
    """The country's birth rates by the mother's age, with the beta curve of the same level, mean and spread."""
    subject = subject_of(result)
    women, step = mothers(subject.exposure), subject.step
    births, ages = subject.national(subject.events["births"]).sum("sex").values, women["age"].values
    rates, fitted = 1000 * divide(births, women.values), np.full(len(ages), np.nan)
    if not rates.any():
        raise NoChartError("The result has no births.")
    fertile = np.flatnonzero(rates > 1e-4 * rates.max())
    group = 5 // step
    middles, edges = ages + step / 2, np.append(ages, ages[-1] + step)
    mean = np.average(middles, weights=rates)
    # Sheppard's correction takes the groups' own width out of the variance.
    variance = np.average((middles - mean) ** 2, weights=rates) - step**2 / 12
    youngest, oldest = edges[fertile[0]], edges[fertile[-1] + 1]
    sex = "female" if "female" in subject.exposure["sex"] else str(subject.exposure["sex"].values[0])
    caption = (
        f"The country's births over the person-years of {who(sex).lower()}. The schedule's mean age is {mean:.1f}."
    )
    if len(fertile) >= 4 and 0 < variance < (most := (mean - youngest) * (oldest - mean)):
        shapes = np.array([mean - youngest, oldest - mean]) / (oldest - youngest) * (most / variance - 1)
        fitted = rates.sum() * np.diff(
            betainc(shapes[0], shapes[1], ((edges - youngest) / (oldest - youngest)).clip(0, 1))
        )
        caption += " The line is the beta curve with the same total, mean and spread."
    return _schedule_chart(
        subject,
        "births",
        "Birth rates by the mother's age",
        caption,
        {who(sex): _Schedule(sex, rates, fitted)},
        slice(fertile[0] // group * group, (fertile[-1] // group + 1) * group),
    )


def plot_migration(result: AnyResult) -> Chart:
    """The country's rates of migration between regions by sex and age, with a Rogers-Castro schedule."""
    subject = subject_of(result)
    exposure, unit = subject.exposure, subject.counted
    if "moves" in subject.events:
        moves = subject.national(subject.events["moves"])
    else:
        moves = by_age_at_move(subject.national(subject.with_accounts().flows), exposure, subject.step, "end")
    if not moves.sum() >= 0.5:
        raise NoChartError("Nobody moves between the result's regions.")
    schedules, shapes = {}, []
    for sex in exposure["sex"].values:
        counts, people = moves.sel(sex=sex, drop=True), exposure.sel(sex=sex, drop=True)
        fitted, shape = _rogers_castro(counts, people)
        schedules[who(sex)] = _Schedule(sex, 1000 * divide(counts.values, people.values, np.nan), fitted)
        shapes += [f"{shape} for {who(sex).lower()}"] * bool(shape)
    caption = f"{unit.capitalize()} between regions over the country's person-years, by age at the move."
    if shapes:
        caption += f" The lines are Rogers-Castro schedules: {listing(shapes)}."
    return _schedule_chart(subject, "migration", "Migration rates by age", caption, schedules)


def _rogers_castro(counts: xr.DataArray, people: xr.DataArray) -> tuple[Vector, str]:
    """Fitted rates and their description. A retirement peak is added only if it mends much of the misfit."""
    ages, rates = counts["age"].values, np.full(counts.size, np.nan)
    used = np.flatnonzero((ages < min(_OLDEST_FITTED, ages[-1])) & (np.cumprod(people.values > 0) > 0))
    if len(used) < 10 or ages[used[-1]] < _ADULT or counts[used].sum() < 100:
        return rates, ""
    with collect_notices():
        fit, parameters = fit_schedule(counts[used], people[used]), 7
        if len(used) >= 15 and fit.deviance > 3 * len(used):
            richer = fit_schedule(counts[used], people[used], parameters=11)
            fit, parameters = (richer, 11) if richer.converged and richer.deviance < 0.6 * fit.deviance else (fit, 7)
    if not fit.converged:
        return rates, ""
    rates[used] = 1000 * sum_ages(fit.expected, ages[used]).values / people.values[used]
    peak = fit.schedule.measures()["high_peak"] + 0.5
    return rates, f"{parameters} parameters" + f" and a peak at age {peak:.0f}" * bool(np.isfinite(peak))
