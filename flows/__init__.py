"""Prefect flows, the dask client and the command line."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._run import run_study

__all__ = ["run_study"]


def __getattr__(name: str) -> object:
    # The command line lives in this package, and --help must not wait for the numerical libraries.
    if name == "run_study":
        from ._run import run_study

        return run_study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
