"""Filling gaps: entropy fitting, graduation, model schedules, and one grid for all of a study's tables."""

from ._fitting import Fit, Margin, NetMigration, fit_margins
from ._graduation import graduate
from ._schedule_fit import ScheduleFit, fit_schedule
from ._schedules import RogersCastro
from ._structure import (
    DecoupledModel,
    decouple,
    distance_decay,
    fit_distance_decay,
    multiplicative_components,
    rebuild_flows,
)
from ._study import harmonise

__all__ = [
    "DecoupledModel",
    "Fit",
    "Margin",
    "NetMigration",
    "RogersCastro",
    "ScheduleFit",
    "decouple",
    "distance_decay",
    "fit_distance_decay",
    "fit_margins",
    "fit_schedule",
    "graduate",
    "harmonise",
    "multiplicative_components",
    "rebuild_flows",
]
