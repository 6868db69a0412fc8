"""One cohort's transition accounts, after Rees and Wilson (1977).

The minor flows are people who migrated and then died. No source counts them, so they are estimated from
death rates, which in turn depend on them. Rates here are per period. Halving every weight for the newborn
cohort doubles its rate and leaves the flows as they are, so that cohort needs no case of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..schemas._dimensions import Matrix, Vector, divide
from ..schemas._streams import identity_like
from ._entropy import Components

_ROUNDS = 200

_MOST_ROUND_TRIPS = 0.9
"""The largest share of departures put down to round trips. Reconciliation cannot raise a count from zero."""


class Mortality(NamedTuple):
    """Deaths over the population at risk, in each region and in the country, whose rate serves abroad."""

    regional: Vector
    national: float

    def agrees_with(self, other: "Mortality") -> bool:
        return bool(np.abs(self.regional - other.regional).max() < 1e-13)


class Fates(NamedTuple):
    """What became of a cohort, and the death rates that this implies."""

    arrivals_dying: Vector
    emigrants_dying: float
    stayers: Vector
    stayer_deaths: Vector
    mortality: Mortality


@dataclass(frozen=True)
class _Scaled:
    """A matrix whose rows and columns have factors. Its sums and products are found without forming it."""

    rows: Vector
    matrix: Matrix
    columns: Vector

    def __matmul__(self, vector: Vector) -> Vector:
        return self.rows * (self.matrix @ (self.columns * vector))

    def sum(self, axis: int) -> Vector:
        return self @ np.ones_like(self.columns) if axis else self.rows @ self.matrix * self.columns

    def formed(self) -> Matrix:
        return self.matrix * self.columns * self.rows[:, None]


def migrant_deaths(survivors: Matrix, death_rate: Vector) -> Matrix:
    """People who migrated and then died, by origin and destination.

    A surviving migrant spends half the period at the destination, one who dies a quarter.
    """
    return survivors * 0.5 * death_rate / (1 - 0.25 * death_rate)


def share_dying(death_rate: Vector) -> Vector:
    """:func:`migrant_deaths` as a share of all migrants, dead or alive."""
    return np.minimum(0.5 * death_rate / (1 + 0.25 * death_rate), 1.0)


def _fates(cohort: Components, mortality: Mortality) -> Fates:
    arrivals = cohort.migration.sum(axis=0) + cohort.immigration
    leavers = cohort.migration.sum(axis=1) + cohort.emigration
    non_leavers = np.maximum(cohort.start - leavers, 0.0)
    # Deaths that the region's own people cannot supply must be those of arrivals.
    arrival_deaths = np.maximum(arrivals * share_dying(mortality.regional), cohort.deaths - non_leavers)
    arrival_deaths = np.minimum(arrival_deaths, np.minimum(arrivals, cohort.deaths))
    dying = divide(arrival_deaths, arrivals)
    dying_abroad = float(share_dying(np.array(mortality.national)))
    stayer_deaths = cohort.deaths - arrival_deaths
    stayers = np.maximum(non_leavers - stayer_deaths, 0.0)

    leaver_deaths = cohort.migration @ dying + cohort.emigration * dying_abroad
    at_risk = stayers + 0.5 * (stayer_deaths + arrivals + leavers) - 0.25 * (arrival_deaths + leaver_deaths)
    implied = Mortality(divide(cohort.deaths, at_risk), float(divide(cohort.deaths.sum(), at_risk.sum())))
    return Fates(dying, dying_abroad, stayers, stayer_deaths, implied)


def follow_cohort(cohort: Components) -> Fates:
    """Split migrants into survivors and deaths, by iterating until the death rates are steady."""
    mortality = Mortality(np.minimum(divide(cohort.deaths, cohort.start), 2.0), 0.0)
    fates = _fates(cohort, mortality)
    for _ in range(_ROUNDS):
        mortality = fates.mortality
        fates = _fates(cohort, mortality)
        if fates.mortality.agrees_with(mortality):
            break
    return fates


def gross_up_census(cohort: Components, census_immigrants: Vector) -> Components:
    """Replace a census table in ``cohort.migration`` with all migrants, those who died included.

    A census undercounts, so only its shares are used. Destination shares apply to each origin's survivors
    in the country. Where the start stock is unknown, origin shares apply to each destination's end stock.
    A table without stayers has no shares, and its counts stand. ``census_immigrants`` is NaN if the census
    does not give them, and ``cohort.immigration`` if there is no count of moves.
    """
    census, backcast = cohort.migration, bool(np.isnan(cohort.start).any())
    has_stayers, from_census = not np.isnan(census).any(), not np.isnan(census_immigrants).any()
    migrants, ones = np.where(identity_like(census), 0.0, census), np.ones(len(census))
    by_origin, by_destination = census.sum(axis=1), census.sum(axis=0)
    in_country = np.maximum(cohort.start - cohort.emigration - cohort.deaths, 0.0)
    mortality = Mortality(np.zeros(len(census)), 0.0)
    for _ in range(_ROUNDS):
        # At a rate of 2 nobody survives, so a census that found survivors rules out anything higher.
        rate = np.minimum(mortality.regional, 2.0)
        if not from_census:
            surviving_immigrants = cohort.immigration * (1 - share_dying(rate))
        elif not has_stayers:
            surviving_immigrants = census_immigrants
        elif np.isnan(cohort.end).any():
            surviving_immigrants = census_immigrants * divide(in_country.sum(), by_origin.sum(), 1.0)
        else:
            surviving_immigrants = census_immigrants * divide(cohort.end, by_destination + census_immigrants)

        rows = columns = ones
        if has_stayers and backcast:
            columns = divide(np.maximum(cohort.end - surviving_immigrants, 0.0), by_destination)
        elif has_stayers:
            rows = divide(in_country, by_origin)

        dead = _Scaled(rows, migrants, migrant_deaths(columns, rate))
        everybody = _Scaled(rows, migrants, columns + dead.columns)
        estimate = cohort._replace(migration=cast(Matrix, everybody))
        if from_census:
            estimate = _with_immigrants(estimate, surviving_immigrants + migrant_deaths(surviving_immigrants, rate))
        started = estimate._replace(start=np.maximum(cohort.end - estimate.growth(), 0.0)) if backcast else estimate
        fates = _fates(started, mortality)
        steady = True
        if not backcast:
            dying_on_the_way = divide(dead.sum(axis=1), in_country)
            remaining = np.maximum(cohort.start - estimate.emigration - fates.stayer_deaths, 0.0)
            in_country, previous = remaining / (1 + dying_on_the_way), in_country
            steady = bool((abs(in_country - previous) <= 1e-13 * (1 + previous)).all())
        if steady and fates.mortality.agrees_with(mortality):
            break
        mortality = fates.mortality
    return estimate._replace(migration=everybody.formed())


def _with_immigrants(cohort: Components, immigrants: Vector) -> Components:
    """Use the census's immigrants, and keep the country's net international moves.

    Arrivals beyond the census's immigrants are people who came and left, or left and came back. Each such
    trip is one departure too many as well.
    """
    arrivals, departures = cohort.immigration.sum(), cohort.emigration.sum()
    if np.isnan(arrivals):
        return cohort._replace(immigration=immigrants)
    if not immigrants.any():
        return cohort
    round_trips = np.clip(arrivals - immigrants.sum(), 0.0, _MOST_ROUND_TRIPS * departures)
    return cohort._replace(
        immigration=immigrants * (arrivals - round_trips) / immigrants.sum(),
        emigration=cohort.emigration * (1 - divide(round_trips, departures)),
    )
