"""pandera schemas of long tables: those that are read, and those that are written."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pandera.pandas as pa
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaErrors

from ._dimensions import NOT_STATED, OUTCOMES, PLACES, SEXES, SIGNS, TRIANGLES
from ._identities import CLOSURE


def _among(*labels: str) -> pa.Column:
    return pa.Column(checks=pa.Check(lambda column: set(column.unique()) <= set(labels), name="known labels"))


def _number(*, least: float = 0.0, unknown: bool = False) -> pa.Column:
    def within(column: "pd.Series[float]") -> bool:
        return not (np.isinf(column).any() or (column < least).any())

    return pa.Column(float, pa.Check(within, name="finite and in range"), nullable=unknown)


def _closes(table: pd.DataFrame) -> bool:
    gap = table[list(SIGNS)].to_numpy() @ np.array(list(SIGNS.values()))
    return bool((abs(gap) <= CLOSURE + 1e-15 * (table["start"] + table["end"])).all())


_WHOLE, _TEXT, _SEX = pa.Column(int), pa.Column(), _among(*SEXES)


def _result(checks: pa.Check | None = None, /, **columns: pa.Column) -> pa.DataFrameSchema:
    return pa.DataFrameSchema(columns, checks=checks, strict=True, ordered=True)


def plain_schema(*, signed: bool) -> pa.DataFrameSchema:
    """A table as it is read. Its labels are categories, so each is checked once."""

    def labels(test: Callable[[object], bool]) -> pa.Column:
        check = pa.Check(lambda column: all(map(test, column.cat.categories)), name="known labels", ignore_na=False)
        return pa.Column(checks=check, required=False, nullable=True)

    def counts_are_sound(table: pd.DataFrame) -> bool:
        lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
        return bool(np.isfinite(lower.sum()) and (signed or lower.min(initial=0) >= 0) and (lower <= upper).all())

    columns = {dim: labels(lambda label: isinstance(label, int)) for dim in ("year", "age")}
    columns |= {dim: labels(lambda label: isinstance(label, str)) for dim in PLACES}
    columns |= {"sex": labels((*SEXES, NOT_STATED).__contains__), "triangle": labels(TRIANGLES.__contains__)}
    return pa.DataFrameSchema(columns, checks=pa.Check(counts_are_sound, name="counts in range", ignore_na=False))


_BOUNDED = {"estimate": _number(), "lower": _number(unknown=True), "upper": _number(unknown=True)}
_LEVELS = {"level": _among("country", "region"), "region": _TEXT}

RESULT_TABLES = {
    "balance": _result(
        pa.Check(_closes, name="closes"),
        year=_WHOLE,
        region=_TEXT,
        sex=_SEX,
        age=_WHOLE,
        **{name: _number(least=-np.inf if name == "unexplained" else 0) for name in SIGNS},
    ),
    "flows": _result(year=_WHOLE, sex=_SEX, age=_WHOLE, origin=_TEXT, destination=_TEXT, count=_number()),
    "accounts": _result(
        pa.Check(
            lambda table: bool(((table["count"] >= 0) | (table["outcome"] == "unexplained")).all()),
            name="only unexplained change is negative",
        ),
        year=_WHOLE,
        sex=_SEX,
        age=_WHOLE,
        origin=_TEXT,
        outcome=_among(*OUTCOMES, "unexplained"),
        destination=_TEXT,
        count=_number(least=-np.inf),
    ),
    "adjustments": _result(
        year=_WHOLE, component=_among(*SIGNS), region=_TEXT, observed=_number(), reconciled=_number()
    ),
    "provenance": _result(
        year=_WHOLE,
        component=_TEXT,
        status=_among("observed", "estimated", "adjusted"),
        estimated=_TEXT,
        adjusted=_number(),
    ),
    "conflicts": _result(
        year=_WHOLE,
        component=_TEXT,
        table=_TEXT,
        published=_number(),
        used=_number(),
        changed=_number(),
        cell=_TEXT,
        cell_published=_number(),
        cell_used=_number(),
    ),
    "conversions": _result(
        year=_WHOLE, source=_TEXT, kind=_TEXT, published=_number(unknown=True), converted=_number(), result=_number()
    ),
    "converted_flows": _result(source=_TEXT, year=_WHOLE, origin=_TEXT, destination=_TEXT, count=_number()),
    "flow_intervals": _result(None, year=_WHOLE, origin=_TEXT, destination=_TEXT, **_BOUNDED),
    "indicator_intervals": _result(None, indicator=_TEXT, sex=_SEX, **_LEVELS, **_BOUNDED),
    "projection_intervals": _result(None, scenario=_TEXT, year=_WHOLE, **_LEVELS, **_BOUNDED),
    "life_expectancy": _result(sex=_SEX, age=_WHOLE, origin=_TEXT, destination=_TEXT, years=_number()),
    "projection": _result(scenario=_TEXT, year=_WHOLE, region=_TEXT, sex=_SEX, age=_WHOLE, count=_number()),
    "life_table_columns": _result(
        sex=_SEX,
        age=_WHOLE,
        origin=_TEXT,
        destination=_TEXT,
        **dict.fromkeys(("probability", "survivors", "person_years", "years_by_birth"), _number()),
    ),
    "single_region": _result(
        region=_TEXT,
        sex=_SEX,
        age=_WHOLE,
        death_rate=_number(),
        survivors=_number(),
        years=_number(),
        years_with_migration=_number(),
    ),
    "lifetime": _result(
        sex=_SEX,
        origin=_TEXT,
        destination=_TEXT,
        share=_number(),
        gross_migraproduction=_number(),
        net_migraproduction=_number(),
        net_reproduction=_number(unknown=True),
    ),
    "indicators": _result(indicator=_TEXT, sex=_SEX, region=_TEXT, value=_number()),
    "disparity": _result(
        indicator=_TEXT,
        sex=_SEX,
        national=_number(least=-np.inf, unknown=True),
        **dict.fromkeys(("lowest", "median", "highest", "range", "relative_range"), _number(unknown=True)),
    ),
    "households": _result(scenario=_TEXT, year=_WHOLE, region=_TEXT, count=_number()),
    "models": _result(model=_TEXT, year=_WHOLE, region=_TEXT, count=_number()),
    "backtest": _result(method=_TEXT, base_year=_WHOLE, horizon=_WHOLE, level=_among("cell", "region"), wape=_number()),
}
RESULT_TABLES["projected_balance"] = _result(
    pa.Check(_closes, name="closes"), scenario=_TEXT, **RESULT_TABLES["balance"].columns
)
RESULT_TABLES |= {
    f"strata_{name}": RESULT_TABLES[name] for name in ("balance", "flows", "life_expectancy", "projection")
}


def verify_table(table: pd.DataFrame, schema: pa.DataFrameSchema, name: str) -> pd.DataFrame:
    """Stop if a table that popledger made breaks its schema."""
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            schema.validate(table, lazy=True, inplace=True)
        except SchemaErrors as errors:
            faults = "; ".join(str(error)[:200] for error in errors.schema_errors[:5])
            raise RuntimeError(f"popledger made a wrong table, and stops. {name}: {faults}") from None
    return table
