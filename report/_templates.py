"""The templates of the report, in which every value is escaped."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

_ESTIMATES = {
    "age": "all ages, from a model",
    "timing": "the share of each year's events that falls in the next",
    "labels not stated": "where those with a label not stated belong",
    "conversion from movement": "migrants, from a register's moves",
}


def estimates_in_words(estimates: Iterable[str]) -> str:
    words = (_ESTIMATES.get(what, what) for what in estimates)
    return "; ".join(re.sub(r"transition:(\d+)", r"a \1-year census", text) for text in words)


def show(value: Any, style: str) -> str:
    """A number with a true minus sign, or nothing if it is unknown. Without a style it is text."""
    if not style:
        return str(value)
    return "" if pd.isna(value) else format(value, style).replace("-", "−")


@cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"show": show, "in_words": estimates_in_words}
    return environment
