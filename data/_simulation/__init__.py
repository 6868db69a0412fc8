"""A simulated country whose true accounts are known. It shares no code with the methods that it tests."""

from ._write import write_simulated_country

__all__ = ["write_simulated_country"]
