"""Filling gaps: suppressed and not-stated counts, Lexis splits, and one grid for all of a study's tables."""

from ._harmonise import harmonise

__all__ = ["harmonise"]
