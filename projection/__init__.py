"""Multiregional cohort-component projection."""

from ._from_accounts import operator_from_accounts
from ._models import (
    additive_operator,
    components_operator,
    leslie_operator,
    markov_operator,
    multiplicative_operator,
    operator_from_life_table,
)
from ._operator import GrowthOperator
from ._project import advance, project

__all__ = [
    "GrowthOperator",
    "additive_operator",
    "advance",
    "components_operator",
    "leslie_operator",
    "markov_operator",
    "multiplicative_operator",
    "operator_from_accounts",
    "operator_from_life_table",
    "project",
]
