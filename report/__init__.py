"""The charts of the report, as functions of a result."""

from ._account_charts import plot_accounts, plot_components, plot_gaps
from ._age_charts import plot_fertility, plot_migration, plot_mortality
from ._chart import Chart
from ._flow_charts import plot_conversions, plot_flows, plot_sources
from ._projection_charts import plot_backtest, plot_growth, plot_scenarios, plot_stable
from ._pyramid import plot_pyramid
from ._regional_charts import plot_indicator, plot_life_expectancy, plot_lifetime

__all__ = [
    "Chart",
    "plot_accounts",
    "plot_backtest",
    "plot_components",
    "plot_conversions",
    "plot_fertility",
    "plot_flows",
    "plot_gaps",
    "plot_growth",
    "plot_indicator",
    "plot_life_expectancy",
    "plot_lifetime",
    "plot_migration",
    "plot_mortality",
    "plot_pyramid",
    "plot_scenarios",
    "plot_sources",
    "plot_stable",
]
