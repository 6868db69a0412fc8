"""Smaller models that stand in for a large one, by aggregation and decomposition (Rogers 1975)."""

from ._blocks import find_blocks
from ._compare import compare_shrinking
from ._consolidate import Consolidation, consolidate
from ._methods import shrink
from ._model import ShrunkModel
from ._tables import shrinking_tables
from ._tear import tear

__all__ = [
    "Consolidation",
    "ShrunkModel",
    "compare_shrinking",
    "consolidate",
    "find_blocks",
    "shrink",
    "shrinking_tables",
    "tear",
]
