"""Frey's (1983) two-level projection: migration between regions, and then mobility between their subregions."""

from ._exchange import operator_with_migration
from ._mobility import mobility_rates, update_mobility
from ._model import two_level_change, two_level_operator
from ._study import subregion_tables

__all__ = [
    "mobility_rates",
    "operator_with_migration",
    "subregion_tables",
    "two_level_change",
    "two_level_operator",
    "update_mobility",
]
