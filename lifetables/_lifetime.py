"""What a cohort goes through in its life: its spells in each state, and the moves between them."""

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._blocks import map_blocks
from ..schemas._dimensions import PAIR, REGION, Array, Vector, declare, divide
from ..schemas._errors import did_you_mean
from ..schemas._notices import warn
from ._intervals import exponential_interval, linear_interval, open_years, rate_matrix
from ._table import BY_AGE, checked, with_open_group, years_at_risk

_BY_STATE = ("years", "ever_entered", "age_at_first_entry", "spells", "spells_per_entrant", "spell_length", "deaths")
_BY_MOVE = ("moves", "share_of_spells", "age_at_move")


def lifetime_measures(table: xr.Dataset, start: str) -> xr.Dataset:
    """The lifetime experience of one person who is in the state ``start`` at the table's first age.

    These are the measures of Espenshade (1983, table 4), for any states. Being in ``start`` counts as entering
    it. A mean over nobody is NaN. With linear person-years, events fall in the middle of their interval,
    and two thirds of the life expectancy into the open group.

    Returns:
        By ``region``: the ``years`` lived there; the proportion that ``ever_entered`` it and their mean
        ``age_at_first_entry``; the number of ``spells``, ``spells_per_entrant`` and the mean ``spell_length``; and
        the ``deaths`` in it. By ``origin`` and ``destination``: the number of ``moves``, the ``share_of_spells`` in
        the origin that they end, and the mean ``age_at_move``.
    """
    states = (table := checked(table))["region"].values.tolist()
    if start not in states:
        raise InputError(f'start: there is no state "{start}".{did_you_mean(str(start), states)}')
    measures = map_blocks(
        _measures,
        years_at_risk(table),
        *(table[name] for name in ("probability", "years_lived", "death_rate", "migration_rate", "age")),
        outputs=dict.fromkeys(_BY_STATE, REGION) | dict.fromkeys(_BY_MOVE, PAIR),
        core=BY_AGE,
        start=states.index(start),
        linear=table.attrs.get("method" if "years_at_risk" in table else "person_years")
        in ("linear", "option-1", "approach-a"),
    )
    if (miss := float(abs(measures["deaths"].sum("region") - 1).max())) > 0.005:
        warn(
            f"The table's rates and probabilities disagree, so its events may be {miss:.0%} out. Use narrower age "
            "groups."
        )
    return declare(measures, start=start)


def _exposure(probability: Array, years_lived: Array, ages: Vector, start: int, linear: bool) -> tuple[Array, Array]:
    """The years that the cohort lives in each age group and state, and those years times the age at them."""
    survivors = np.zeros(probability.shape[:-1])
    survivors[0, start] = 1.0
    for age in range(1, len(ages)):
        survivors[age] = survivors[age - 1] @ probability[age - 1]
    years, widths = np.einsum("ai,aij->aj", survivors, years_lived), np.diff(ages)[:, None]
    within = widths * years[:-1] / 2
    if linear:
        # Survivors who fall in a straight line live their e years at a mean age of 2e/3.
        beyond = years[-1] * 2 / 3 * divide(years[-1].sum(), survivors[-1].sum())
    else:
        # The first moment of the parabola with both ends and the mean of the survivors.
        within = np.clip(within + widths**2 * np.diff(survivors, axis=0) / 12, 0.0, 2 * within)
        beyond = years[-1] @ years_lived[-1]
    return years, ages[:, None] * years + np.concatenate([within, [beyond]])


def _first_entries(rates: Array, ages: Vector, start: int, state: int, linear: bool) -> tuple[float, float]:
    """How many ever enter a state, and the sum of their ages then, from a table in which they never come back."""
    if state == start:
        return 1.0, float(ages[0])
    others = np.flatnonzero(np.arange(rates.shape[-1]) != state)
    kept, entering = rates[:, others[:, None], others], -rates[:, others, state]
    closed = (linear_interval if linear else exponential_interval)(kept[:-1], np.diff(ages))
    intervals = with_open_group(*closed, open_years(kept[-1]))
    years, aged = _exposure(*intervals, ages, start - (start > state), linear)
    return float((years * entering).sum()), float((aged * entering).sum())


def _measures(
    at_risk: Array,
    probability: Array,
    years_lived: Array,
    death_rate: Array,
    migration_rate: Array,
    ages: Vector,
    *,
    start: int,
    linear: bool,
) -> tuple[Array, ...]:
    years, aged = _exposure(probability, at_risk, ages, start, linear)
    lived = _exposure(probability, years_lived, ages, start, linear)[0].sum(axis=0)
    moves, aged_moves = (np.einsum("ai,aij->ij", exposure, migration_rate) for exposure in (years, aged))
    states, rates = np.arange(len(moves)), rate_matrix(death_rate, migration_rate)
    spells = moves.sum(axis=0) + (states == start)
    entered, aged_entries = np.array([_first_entries(rates, ages, start, state, linear) for state in states.tolist()]).T
    # That table follows the rates a little differently from some methods, which must not give entrants without spells.
    entrants = np.minimum(entered, np.minimum(spells, 1.0))
    return (
        lived,
        entrants,
        divide(aged_entries, entered, np.nan),
        spells,
        divide(spells, entrants, np.nan),
        divide(lived, spells, np.nan),
        (years * death_rate).sum(axis=0),
        moves,
        divide(moves, spells[:, None], np.nan),
        divide(aged_moves, moves, np.nan),
    )
