"""The table closest to a prior that meets known margins (Willekens, Pór and Raquillet 1981)."""

from ._fit import fit_margins
from ._result import Fit
from ._targets import Margin, NetMigration

__all__ = ["Fit", "Margin", "NetMigration", "fit_margins"]
