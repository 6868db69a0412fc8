"""From a study's tables, as published, to complete observations on one grid."""

from ._harmonise import harmonise

__all__ = ["harmonise"]
