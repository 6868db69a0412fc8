"""Multistate life tables and their measures."""

from ._life_table import build_life_table, life_table_from_rates

__all__ = ["build_life_table", "life_table_from_rates"]
