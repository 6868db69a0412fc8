"""In and out: the study file, readers, the result folder and the simulated country."""

from ._results import Result, open_result
from ._simulation import write_simulated_country
from ._sources import read_sources
from ._study_file import load_study

__all__ = ["Result", "load_study", "open_result", "read_sources", "write_simulated_country"]
