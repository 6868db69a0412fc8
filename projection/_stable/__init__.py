"""What a growth operator implies if it is applied for ever, and how to steer it."""

from ._analytic import analytic_solution
from ._classes import NoStablePopulationError
from ._control import control_path
from ._factorizable import factorizable_operator
from ._population import stable_population, stationary_population
from ._sensitivity import growth_sensitivity, projection_sensitivity
from ._tables import stable_tables

__all__ = [
    "NoStablePopulationError",
    "analytic_solution",
    "control_path",
    "factorizable_operator",
    "growth_sensitivity",
    "projection_sensitivity",
    "stable_population",
    "stable_tables",
    "stationary_population",
]
