"""Growth operators, scenarios, stable populations, two-level projection and shrinking."""

from ._backtest import backtest, hamilton_perry
from ._from_accounts import operator_from_accounts
from ._households import households
from ._models import (
    additive_operator,
    components_operator,
    leslie_operator,
    markov_operator,
    multiplicative_operator,
    operator_from_life_table,
)
from ._operator import GrowthOperator
from ._project import advance, project, project_components
from ._shrinking import Consolidation, ShrunkModel, compare_shrinking, consolidate, find_blocks, shrink, tear
from ._stable import (
    NoStablePopulationError,
    analytic_solution,
    control_path,
    factorizable_operator,
    growth_sensitivity,
    projection_sensitivity,
    stable_population,
    stationary_population,
)
from ._two_level import mobility_rates, operator_with_migration, two_level_change, two_level_operator, update_mobility

__all__ = [
    "Consolidation",
    "GrowthOperator",
    "NoStablePopulationError",
    "ShrunkModel",
    "additive_operator",
    "advance",
    "analytic_solution",
    "backtest",
    "compare_shrinking",
    "components_operator",
    "consolidate",
    "control_path",
    "factorizable_operator",
    "find_blocks",
    "growth_sensitivity",
    "hamilton_perry",
    "households",
    "leslie_operator",
    "markov_operator",
    "mobility_rates",
    "multiplicative_operator",
    "operator_from_accounts",
    "operator_from_life_table",
    "operator_with_migration",
    "project",
    "project_components",
    "projection_sensitivity",
    "shrink",
    "stable_population",
    "stationary_population",
    "tear",
    "two_level_change",
    "two_level_operator",
    "update_mobility",
]
