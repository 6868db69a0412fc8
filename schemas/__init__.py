"""The vocabulary: dimensions, ages, the study file, schemas of tables and cubes, errors and notices."""

from ._dimensions import ABROAD
from ._errors import InputError
from ._notices import Notice, PopledgerWarning, collect_notices
from ._stages import Accounts, Observed, Sources
from ._study import ProjectionSettings, Study, Uncertainty

__all__ = [
    "ABROAD",
    "Accounts",
    "InputError",
    "Notice",
    "Observed",
    "PopledgerWarning",
    "ProjectionSettings",
    "Sources",
    "Study",
    "Uncertainty",
    "collect_notices",
]
