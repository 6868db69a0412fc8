"""Occurrence/exposure rates from individual event histories."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..schemas import InputError
from ..schemas._ages import OLDEST
from ..schemas._dimensions import PAIR, PLACES, Vector, Whole, declare, name_cells, ratio, text_labels
from ..schemas._errors import listing, quoted
from ..schemas._flows import departures
from ..schemas._notices import note, warn
from ._dates import FORMS, as_years
from ._spells import DIED, Spells, factorised, to_spells
from ._standardise import standardise_death_rates

__all__ = ["rates_from_histories", "standardise_death_rates"]

_MOST_CELLS = 200_000_000
_AGE_DECIMALS = 9
"""Ages are rounded, because 2048.1 − 2028.1 is not 20 in binary."""


def rates_from_histories(
    histories: pd.DataFrame,
    *,
    ages: Sequence[int],
    period: tuple[object, object] | None = None,
    by: str | Sequence[str] = (),
    dead: str = "dead",
    states: Sequence[str] | None = None,
    stand_in: bool = False,
) -> xr.Dataset:
    """Annual rates: the events at an age over the years lived at that age in the state left (Espenshade 1983).

    People count only while they are observed, so they may enter late and leave alive. An event on a birthday
    belongs to the new age. Dates are years with a fraction (1975.42) or calendar dates (1975-06-01), and a
    month (1975-06) stands for its middle.

    Args:
        histories: Each person's rows in order of time, in one of two layouts, with an optional ``weight``.
            A row for each spell has ``person``, ``birth``, ``state``, ``start``, ``end`` and ``outcome``,
            which is the next state, ``dead``, or empty or "censored" if observation ended.
            A row for each event has ``person``, ``birth``, ``date`` and the ``state`` from that date on. A
            person's first row starts the observation. A row ``dead`` or "censored" ends it, or else the date in
            a column ``end``. Messages name rows by their index.
        ages: Where each age group starts. The last is open, and life before the first is left out.
        period: Count only what happens from the first date up to, but not at, the second. Here a year or a
            month stands for its first day.
        by: Columns that become dimensions, such as sex.
        dead: The label of death.
        states: The living states in the order wanted. Any other label is then an error.
        stand_in: Where no time was lived in a state at an age, its rates are unknown (NaN). With ``stand_in``
            nobody moves out of it, and it has the death rate of all states at that age. Both give a notice.

    Returns:
        ``moves`` and ``migration_rate`` by ``age``, ``origin`` and ``destination``; ``deaths``, ``exposure``
        (in years) and ``death_rate`` by ``age`` and ``region``. The states are the regions. If the histories
        hold no death at all, as retrospective ones do not, the death rate is unknown: see
        :func:`standardise_death_rates`.

    Examples:
        >>> events = {"date": [1950.5, 1975.5, 2030.5], "state": ["single", "married", "dead"]}
        >>> rates = rates_from_histories(pd.DataFrame({"person": "Ann", "birth": 1950.5, **events}), ages=[20])
        >>> rates["migration_rate"].sel(origin="single", destination="married").item()
        0.2
    """
    by = [by] if isinstance(by, str) else list(by)
    if len(set(by) - {"age", *PLACES}) < len(by):
        raise InputError(f"by: {quoted(by)} must differ from each other and from age, {listing(PLACES)}. Rename it.")
    bounds, window = _age_bounds(ages), _window(period)
    spells = to_spells(histories, by=by, dead=str(dead), states=states)
    group, labels = _groups(histories, by)
    counts = _count(spells, group[spells.row], labels, bounds, window)
    if not counts["exposure"].any():
        raise InputError(
            f"histories: nobody is observed at these ages{' in this period' * bool(period)}. The spells run from "
            f"{spells.start.min():.2f} to {spells.end.max():.2f}.\nCorrect the ages, the period or the dates."
        )

    migration_rate, death_rate = _rates(counts, stand_in)
    if not (spells.outcome == DIED).any():
        note(f'histories: nobody is "{dead}" in them, so they give no death rates.')
        death_rate = xr.full_like(death_rate, np.nan)
    cubes = {**counts, "migration_rate": migration_rate, "death_rate": death_rate}
    return xr.Dataset(
        {
            name: declare(cube) if name == "exposure" else declare(cube, concept="movement", age_at="event")
            for name, cube in cubes.items()
        }
    )


def _age_bounds(ages: Sequence[int]) -> Whole:
    bounds = np.asarray(ages)
    is_numbers = bounds.ndim == 1 and bounds.size and bounds.dtype.kind in "iuf"
    if not is_numbers or not np.isin(bounds, range(OLDEST + 1)).all() or (bounds[1:] <= bounds[:-1]).any():
        raise InputError(f"ages: must be rising whole numbers from 0 to {OLDEST}, not {listing(bounds.ravel(), 30)}.")
    return bounds.astype(np.int64)


def _window(period: tuple[object, object] | None) -> tuple[float, float]:
    if period is None:
        return -math.inf, math.inf
    years = as_years(pd.Series(period, dtype=object), "start")[0]
    if len(years) != 2 or not years[0] < years[1]:
        raise InputError(f"period: must be two dates such as {FORMS}, the earlier first, not {period}.")
    return years[0], years[1]


def _groups(histories: pd.DataFrame, by: Sequence[str]) -> tuple[Whole, dict[str, object]]:
    """A number for each row's group, and the sorted labels of each column."""
    group, labels = np.zeros(len(histories), dtype=np.int64), dict[str, object]()
    for column in by:
        codes, texts = factorised(histories[column])
        if column == "year" and not all(map(str.isdecimal, texts)):
            raise InputError(f"histories: the column year must hold whole numbers, not {quoted(texts)}.")
        values = np.array(texts, dtype=int) if column == "year" else text_labels(texts)
        labels[column], ranks = np.unique(values, return_inverse=True)
        group = group * (ranks.max() + 1) + ranks[codes]
    return group, labels


def _count(
    spells: Spells, group: Whole, labels: dict[str, object], ages: Whole, window: tuple[float, float]
) -> xr.Dataset:
    """The weighted moves, deaths and years lived."""
    sizes, size = [np.size(np.asarray(values)) for values in labels.values()], len(spells.states)
    cell, cells = group * size + spells.state, math.prod(sizes) * size
    if cells * size * len(ages) > _MOST_CELLS:
        raise InputError(
            f"histories: {size:,} states, {math.prod(sizes):,} groups and {len(ages)} ages make too large a table.\n"
            "Check which columns hold the state and the groups."
        )

    def age_at(date: Vector) -> Vector:
        return np.round(date - spells.birth, _AGE_DECIMALS)

    entry, leaving = (age_at(np.clip(date, *window)) for date in (spells.start, spells.end))
    exposure = [
        np.bincount(cell, spells.weight * (np.clip(leaving, lower, upper) - np.clip(entry, lower, upper)), cells)
        for lower, upper in zip(ages, [*ages[1:], math.inf], strict=True)
    ]
    age = np.searchsorted(ages, age_at(spells.end), side="right") - 1
    seen = (age >= 0) & (spells.end >= window[0]) & (spells.end < window[1])
    cell, died, moved = age * cells + cell, seen & (spells.outcome == DIED), seen & (spells.outcome >= 0)
    deaths = np.bincount(cell[died], spells.weight[died], len(ages) * cells)
    moves = np.bincount((cell * size + spells.outcome)[moved], spells.weight[moved], len(ages) * cells * size)

    dims, shape = ("age", *labels), (len(ages), *sizes, size)
    return xr.Dataset(
        {
            "moves": ((*dims, *PAIR), moves.astype(float).reshape(*shape, size)),
            "deaths": ((*dims, "region"), deaths.astype(float).reshape(shape)),
            "exposure": ((*dims, "region"), np.reshape(exposure, shape)),
        },
        {"age": ages, **labels, **dict.fromkeys(PLACES, text_labels(spells.states))},
    )


def _rates(counts: xr.Dataset, stand_in: bool) -> tuple[xr.DataArray, xr.DataArray]:
    moves, deaths, exposure = counts["moves"], counts["deaths"], counts["exposure"]
    migration_rate = ratio(moves, exposure.rename(region="origin"), 0.0 if stand_in else np.nan)
    death_rate, empty = ratio(deaths, exposure, np.nan), exposure == 0
    if (lost := empty & (deaths + departures(moves) > 0)).any():
        warn(
            f"histories: there are events but no time at risk at {name_cells(lost)}, so they enter no rate. "
            "Use wider age groups or more exact dates."
        )
    if not empty.any():
        return migration_rate, death_rate
    where = f"histories: no time was lived at {name_cells(empty)}"
    if not stand_in:
        warn(f"{where}, so the rates there are unknown (NaN). Use wider age groups, or stand_in=True.")
        return migration_rate, death_rate
    note(f"{where}. Nobody moves out there, and any death rate is that of all states at the age.")
    return migration_rate, death_rate.fillna(ratio(deaths.sum("region"), exposure.sum("region"), np.nan))
