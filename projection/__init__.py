"""Multiregional cohort-component projection."""

from ._project import advance, project

__all__ = ["advance", "project"]
