"""From a study's tables, as published, to complete observations on one grid."""

from ._harmonise import harmonise
from ._single_year import harmonise_year

__all__ = ["harmonise", "harmonise_year"]
