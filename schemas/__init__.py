"""The vocabulary: dimensions, ages, the study file, schemas of tables and cubes, errors and notices."""

from ._dimensions import ABROAD
from ._errors import InputError
from ._flows import dense_flows
from ._notices import Notice, PopledgerWarning, collect_notices
from ._projection_settings import Change, ProjectionSettings, Scenario
from ._settings import Uncertainty
from ._stages import Accounts, Observed, SingleYear, Sources
from ._study import Study

__all__ = [
    "ABROAD",
    "Accounts",
    "Change",
    "InputError",
    "Notice",
    "Observed",
    "PopledgerWarning",
    "ProjectionSettings",
    "Scenario",
    "SingleYear",
    "Sources",
    "Study",
    "Uncertainty",
    "collect_notices",
    "dense_flows",
]
