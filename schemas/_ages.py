"""Age labels, age groups, and the link between ages and period-cohorts."""

import math
import re
from typing import NamedTuple

import xarray as xr

OLDEST = 130

INFANT_SHARE = 0.85
"""The share of deaths at ages 0 to 4 that occur at age 0, where mortality is low."""

INFANT_AGE = 0.12
"""The mean age of infants at death, in years. One minus it is their share in the lower Lexis triangle."""


class AgeGroup(NamedTuple):
    """Exact ages from ``start`` up to ``end``. A bare number leaves ``end`` unsaid (``None``)."""

    start: int
    end: float | None


_UNIT = re.compile(r"\b(aged?|ages|years?|yrs?|old|of age)\b|(?<=\d)(years?|yrs?|y)\b|^y_?(?=\d|lt|ge)")
_OPEN = re.compile(r"(\d+) ?(?:\+|plus|(?:and|or|&) (?:over|more|older|above|up))|(?:ge|>=|≥) ?(\d+)")
_UNDER = re.compile(r"(?:under|less than|below|lt|<) ?(\d+)")
_RANGE = re.compile(r"(\d+) ?(?:[-‐‑–—−_]|to) ?(\d+)")
_BARE = re.compile(r"(\d+)(?:[.,]0+)?")
_MADE_DATES = {
    AgeGroup(1, 5): re.compile(r"0?1[-/ ]apr|apr[-/ ]0?1|0?4[-/ ]jan|jan[-/ ]0?4|\d{4}-(04-01|01-04)"),
    AgeGroup(5, 10): re.compile(r"0?5[-/ ]sep|sep[-/ ]0?5|0?9[-/ ]may|may[-/ ]0?9|\d{4}-(09-05|05-09)"),
    AgeGroup(10, 15): re.compile(r"oct[-/ ]14|14[-/ ]oct|\d{4}-10-14|[12][09]14-10-01"),
}


def parse_age(label: str) -> AgeGroup | None:
    """The group that a label stands for, or ``None`` if it is not an age.

    >>> parse_age("00–04"), parse_age("85 and over"), parse_age("7")
    (AgeGroup(start=0, end=5), AgeGroup(start=85, end=inf), AgeGroup(start=7, end=None))
    """
    text = " ".join(_UNIT.sub(" ", label.casefold()).split())
    text = "under 1" if text in ("in 1st", "in first") else text
    if match := _BARE.fullmatch(text):
        group = AgeGroup(int(match[1]), None)
    elif match := _RANGE.fullmatch(text):
        group = AgeGroup(int(match[1]), int(match[2]) + 1)
    elif match := _OPEN.fullmatch(text):
        group = AgeGroup(int(match[1] or match[2]), math.inf)
    elif match := _UNDER.fullmatch(text):
        group = AgeGroup(0, int(match[1]))
    else:
        return age_made_a_date(label)
    sensible = group.start <= OLDEST and (group.end is None or group.end > group.start)
    return group if sensible else None


def age_made_a_date(label: str) -> AgeGroup | None:
    """The group behind a label such as ``05-Sep``, which is what a spreadsheet makes of ``5-9``."""
    return next((group for group, dates in _MADE_DATES.items() if dates.fullmatch(label.casefold())), None)


def age_label(start: int, end: float) -> str:
    if math.isinf(end):
        return f"{start}+"
    return str(start) if end == start + 1 else f"{start}-{int(end) - 1}"


def grow_older(cube: xr.DataArray) -> xr.DataArray:
    """Move counts up one age group, pooling the last two: a start stock becomes its cohorts."""
    last = cube["age"] == cube["age"].values[-1]
    return cube.shift(age=1, fill_value=0.0) + cube.where(last, 0.0)


def to_cohorts(events: xr.DataArray) -> xr.DataArray:
    """Events in Lexis triangles, summed to period-cohorts that are named by their age at the end."""
    return events.sel(triangle="lower", drop=True) + grow_older(events.sel(triangle="upper", drop=True))


def of_older_cohort(cube: xr.DataArray) -> xr.DataArray:
    """For each age group, the value of the cohort in its upper triangle."""
    size = cube.sizes["age"]
    older = [min(index + 1, size - 1) for index in range(size)]
    return cube.isel(age=older).assign_coords(age=cube["age"].values)
