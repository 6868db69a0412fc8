"""Conversion among moves and transitions of any interval."""

from ._calibrate import calibrate
from ._convert import Calibration, convert
from ._markov import embeddability, moves_behind

__all__ = ["Calibration", "calibrate", "convert", "embeddability", "moves_behind"]
