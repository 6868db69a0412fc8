"""Prefect flows, the dask client and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._export import export_result
    from ._run import run_study
    from ._study_flow import study_flow

__all__ = ["export_result", "run_study", "study_flow"]

_MODULES = {"export_result": "._export", "run_study": "._run", "study_flow": "._study_flow"}


def __getattr__(name: str) -> object:
    # The command line lives in this package, and --help must not wait for the numerical libraries.
    if name in _MODULES:
        return getattr(import_module(_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
