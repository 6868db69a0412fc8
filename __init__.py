"""Multiregional demographic accounts that balance, with their life tables and projections.

The public interface is what each subpackage lists in ``__all__``. Modules whose names start with an
underscore may change in any release.
"""

__version__ = "0.1.0"
