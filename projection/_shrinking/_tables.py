"""The comparison that a study's ``[shrinking]`` section asks for, as result tables."""

import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import ratio
from ...schemas._notices import note
from ...schemas._shrinking_settings import SHRINKING_TABLES, ShrinkingSettings
from ...schemas._tables import verify_table
from .._operator import GrowthOperator
from ._blocks import find_blocks
from ._compare import compared, models_of
from ._groups import Blocks, region_groups
from ._methods import WITHOUT_BLOCKS


def shrinking_tables(
    operator: GrowthOperator, population: xr.DataArray, year: int, steps: int, settings: ShrinkingSettings
) -> dict[str, pd.DataFrame]:
    """Each table by its name, for projections from ``population`` in ``year`` over ``steps`` steps."""
    try:
        blocks = _blocks(operator, population, settings)
        models = models_of(operator, population, settings.methods, blocks, settings.ages)
        scores = compared(models, steps, year, blocks, settings.ages).rename(model="method")
    except InputError as error:
        raise InputError(*(f"[shrinking] {problem}" for problem in error.problems)) from None
    regional = scores[["count"]].assign(share=ratio(scores["count"], scores["total"]))
    stable = {model.method: model.stable().to_dataframe() for model in models if model.method != "consolidated-regions"}
    tables = {
        "shrinking_errors": scores["wape"].isel(year=slice(1, None)).to_dataframe().dropna().reset_index(),
        "shrinking_costs": scores[["parts", "largest", "coefficients"]].to_dataframe().reset_index(),
        "shrinking_projection": regional.to_dataframe(["method", "year", "region"]).dropna().reset_index(),
        "shrinking_stable": pd.concat(stable, names=["method"]).reset_index(),
        "shrinking_blocks": pd.DataFrame(
            [(block, region) for block, regions in (blocks or {}).items() for region in regions],
            columns=["block", "region"],
        ),
    }
    return {name: verify_table(_categorised(table), SHRINKING_TABLES[name], name) for name, table in tables.items()}


def _blocks(operator: GrowthOperator, population: xr.DataArray, settings: ShrinkingSettings) -> Blocks | None:
    if settings.groups:
        region_groups(operator.regions, settings.groups, "groups")
        return settings.groups
    if settings.blocks:
        return find_blocks(operator, population, settings.blocks)
    if settings.methods and set(settings.methods) <= set(WITHOUT_BLOCKS):
        return None
    size = len(operator.regions)
    count = min(size, max(2, round(size**0.5)))
    note(f"[shrinking] has neither groups nor blocks, so {count} blocks were sought.")
    return find_blocks(operator, population, count)


def _categorised(table: pd.DataFrame) -> pd.DataFrame:
    text = [name for name in ("method", "level", "block", "region") if name in table]
    return table.assign(**{name: pd.Categorical(table[name], table[name].unique()) for name in text})
