"""What a projection starts from: the rates of a base, and the cohorts that they were measured on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..accounts import cohort_rates
from ..accounts._age_rates import fertility_rates
from ..lifetables import build_life_table
from ..schemas import Accounts, Notice, SingleYear, collect_notices
from ..schemas._ages import grow_older
from ..schemas._dimensions import declare, ratio
from ..schemas._flows import as_diagonal, departures
from ..schemas._notices import give
from ..schemas._projection_settings import OpenGroup, ProjectionSettings
from ..schemas._stages import Base, last_stock
from ._models import life_table_survival


class Basis(NamedTuple):
    """``start`` and ``births`` are the base's cohorts. ``stock`` is the last one, of ``year``."""

    rates: xr.Dataset
    start: xr.DataArray
    births: xr.DataArray
    year: int
    stock: xr.DataArray


class Bases:
    """The basis of each choice of periods, worked out once. A single year's comes from its ``life_table``."""

    def __init__(
        self, base: Base, settings: ProjectionSettings | None = None, life_table: xr.Dataset | None = None
    ) -> None:
        self.base, self._life_table, self._made = base, life_table, dict[tuple[int, ...], tuple[Basis, list[Notice]]]()
        self._inherited = tuple(settings.inherited) if settings else ()
        self._open_group: OpenGroup = "pooled" if settings and settings._changes_mortality() else "rogers"
        self._open_group = (settings and settings.open_group) or self._open_group

    def __call__(self, periods: int | Sequence[int] | None = None) -> Basis:
        years = tuple(self.base._periods(None if periods == () else periods))
        if years not in self._made:
            with collect_notices() as notices:
                self._made[years] = self.make(years), notices
        # Every stage that uses the rates is told of them, whichever of those a run takes from its cache.
        for notice in self._made[years][1]:
            give(notice)
        return self._made[years][0]

    def make(self, years: Sequence[int]) -> Basis:
        if isinstance(base := self.base, Accounts):
            rates = cohort_rates(base, year=years, inherited=self._inherited)
            start, births = (base.balance[name].sel(year=list(years)).mean("year") for name in ("start", "births"))
        else:
            table = build_life_table(base) if self._life_table is None else self._life_table
            rates = _life_table_rates(base, table, self._inherited, self._open_group)
            start = grow_older(base.population)
            births = base.step * base.events["births"].sum("age") * (start["age"] == 0)
        return Basis(rates, start, births, *last_stock(base))


def _life_table_rates(
    year: SingleYear, table: xr.Dataset, inherited: Sequence[str], open_group: OpenGroup
) -> xr.Dataset:
    """A life table's survivorship as the rates of transition accounts. People die where they started."""
    survival, newborn = life_table_survival(table, open_group)
    surviving = survival.shift(age=1).fillna(newborn)
    dying = (1 - departures(surviving)).clip(min=0.0)

    def by_cohort(events: xr.DataArray) -> xr.DataArray:
        """A step's events, of which half of each age group's belong to the next cohort."""
        return year.step * (events + grow_older(events)) / 2

    exposure = by_cohort(year.population) / year.step
    # The newborn are exposed for half of the step.
    hazard = ratio(by_cohort(year.events["emigration"]), exposure) * xr.where(exposure["age"] == 0, 0.5, 1.0)
    staying, arrivals = np.exp(-hazard), by_cohort(year.events["immigration"])
    rates = {
        "survivorship": surviving * staying.rename(region="origin"),
        "death_share": as_diagonal(dying * staying),
        "emigration_share": 1 - staying,
        "immigrants": arrivals * (1 - dying / 2),
        "immigrant_deaths": arrivals * dying / 2,
        "fertility_rate": fertility_rates(year.events["births"], year.population, inherited, year.smooth_rates),
    }
    return declare(
        xr.Dataset(rates),
        concept="transition",
        interval=year.step,
        age_at="end",
        open_group=open_group,
        inherited=tuple(inherited),
    )
