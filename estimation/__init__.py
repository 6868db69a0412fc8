"""Filling gaps: entropy fitting, graduation, model schedules, interval conversion, and a study's own gaps."""

from ._conversion import Calibration, calibrate, convert, embeddability, moves_behind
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
from ._study import harmonise, harmonise_year

__all__ = [
    "Calibration",
    "DecoupledModel",
    "Fit",
    "Margin",
    "NetMigration",
    "RogersCastro",
    "ScheduleFit",
    "calibrate",
    "convert",
    "decouple",
    "distance_decay",
    "embeddability",
    "fit_distance_decay",
    "fit_margins",
    "fit_schedule",
    "graduate",
    "harmonise",
    "harmonise_year",
    "moves_behind",
    "multiplicative_components",
    "rebuild_flows",
]
