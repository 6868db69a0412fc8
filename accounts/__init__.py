"""Movement and transition accounts, their reconciliation, and the rates that follow from them."""

from ._age_rates import age_rates
from ._cohort_rates import cohort_rates
from ._observed_rates import observed_rates
from ._reconcile import reconcile
from ._rounding import round_accounts

__all__ = ["age_rates", "cohort_rates", "observed_rates", "reconcile", "round_accounts"]
