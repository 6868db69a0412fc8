"""The dates of event histories, as years with a fraction."""

from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..schemas._dimensions import Mask, Vector

MonthAt: TypeAlias = Literal["start", "middle"]

FORMS = "1975.42, 1975-06-01 or 1975-06"

_DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%B %d, %Y", "%b %d, %Y")
_MONTHS = ("%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%YM%m", "%b %Y", "%B %Y", "%b-%Y")
_TIME = r"[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?$"
# Every year is given the days of a leap year, so that a birthday falls at a whole age.
_DAYS_IN = np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE = np.cumsum(_DAYS_IN) - _DAYS_IN


def as_years(dates: "pd.Series[Any]", month_at: MonthAt = "middle") -> tuple[Vector, Mask]:
    """The years, which are NaN where a date cannot be read, and which of them were given as numbers.

    A form such as 01/02/1975 is not read, because either part may be the month.

    >>> as_years(pd.Series(["1975.25", "1975-07-02", "1975-01", "01/02/1975"]), "start")[0].tolist()
    [1975.25, 1975.5, 1975.0, nan]
    """
    if pd.api.types.is_numeric_dtype(dates) and not pd.api.types.is_bool_dtype(dates):
        numbers = dates.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isfinite(numbers), numbers, np.nan), np.isfinite(numbers)
    codes, distinct = pd.factorize(dates, use_na_sentinel=False)
    texts = pd.Series(np.asarray(distinct, dtype=object)).astype(str).fillna("").str.strip()
    years = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    is_number = np.isfinite(years)
    years[~is_number] = np.nan
    left = texts[~is_number].str.replace(_TIME, "", regex=True)
    left = left[left.str.contains(r"\d{4}")]
    for form in (*_DAYS, *_MONTHS):
        read = pd.to_datetime(left, format=form, errors="coerce").dropna()
        if len(read):
            month = read.dt.month.to_numpy() - 1
            day = read.dt.day.to_numpy() - 1 if form in _DAYS else _DAYS_IN[month] / 2 * (month_at == "middle")
            years[read.index] = read.dt.year.to_numpy() + (_DAYS_BEFORE[month] + day) / _DAYS_IN.sum()
            left = left.drop(read.index)
    return years[codes], is_number[codes]
