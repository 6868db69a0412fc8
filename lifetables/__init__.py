"""Multistate life tables and their measures."""

from ._columns import expectancy_by_birth, probabilities_between, regression_to_mean, single_region_tables
from ._from_probabilities import life_table_from_probabilities
from ._from_rates import life_table_from_rates
from ._from_survivorship import life_table_from_survivorship
from ._histories import rates_from_histories, standardise_death_rates
from ._levels import (
    expected_moves,
    gross_migraproduction,
    gross_reproduction,
    migration_levels,
    net_migraproduction,
    net_reproduction,
    retention_levels,
)
from ._life_table import build_life_table, life_expectancy
from ._lifetime import lifetime_measures
from ._structure import age_structure, regional_disparity

__all__ = [
    "age_structure",
    "build_life_table",
    "expectancy_by_birth",
    "expected_moves",
    "gross_migraproduction",
    "gross_reproduction",
    "life_expectancy",
    "life_table_from_probabilities",
    "life_table_from_rates",
    "life_table_from_survivorship",
    "lifetime_measures",
    "migration_levels",
    "net_migraproduction",
    "net_reproduction",
    "probabilities_between",
    "rates_from_histories",
    "regional_disparity",
    "regression_to_mean",
    "retention_levels",
    "single_region_tables",
    "standardise_death_rates",
]
