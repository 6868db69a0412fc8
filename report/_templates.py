"""The templates of the report, in which every value is escaped."""

from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined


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
    environment.filters["show"] = show
    return environment
