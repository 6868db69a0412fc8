"""The classical growth operators: from a life table, from Leslie matrices and transitions, and without ages."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..accounts._age_rates import mothers
from ..lifetables._from_rates import event_rates
from ..lifetables._table import check_choice, checked
from ..schemas import InputError
from ..schemas._ages import of_older_cohort
from ..schemas._blocks import map_blocks
from ..schemas._cubes import CubeSchema, cube_schema, has_variables, is_labelled
from ..schemas._dimensions import (
    PAIR,
    REGION,
    Array,
    Matrix,
    match_labels,
    name_cells,
    place_labels,
    ratio,
    text_labels,
)
from ..schemas._errors import listing
from ..schemas._flows import as_diagonal, off_diagonal, on_diagonal
from ..schemas._projection_settings import OpenGroup
from ._operator import BLOCKS, GrowthOperator


def operator_from_life_table(
    table: xr.Dataset, fertility_rate: xr.DataArray, *, open_group: OpenGroup = "rogers"
) -> GrowthOperator:
    """The multiregional operator of Rogers (1975), for ages of one width from 0.

    Survival is the table's S(x). Mothers bear children at the rates of their regions at both ends of the step, and
    those survive and move as the table's first group does: B(x) = ½(F(x) + S(x)·F(x+h))·Λ(0).

    Args:
        table: A life table, by ``sex`` or not.
        fertility_rate: By ``age`` and ``region``, and by the child's ``sex`` if the table has sexes.
        open_group: With ``"rogers"``, the open group is replaced in each step by L(open)/L(last closed) of the group
            below it. With ``"pooled"``, both survive by T(open)/T(last closed), so that its own size counts.
    """
    survival, newborn = life_table_survival(table, open_group)
    return with_births(survival, newborn, _fertility(fertility_rate, survival), step_of(table))


def step_of(table: xr.Dataset) -> int:
    ages = table["age"].values
    if len(ages) < 2 or ages[0] != 0 or len(set(np.diff(ages))) > 1:
        raise InputError(f"table: a projection needs age groups of one width from 0, and it has {listing(ages)}.")
    return int(ages[1])


def life_table_survival(table: xr.Dataset, open_group: OpenGroup) -> tuple[xr.DataArray, xr.DataArray]:
    """The survival of each age group over one step, and that of the step's births to its end."""
    check_choice("open_group", open_group, OpenGroup)
    step = step_of(table := checked(table))
    survival = table["survivorship"].fillna(0.0)
    if open_group == "pooled":
        last = table.isel(age=-2, drop=True)
        pooled = map_blocks(_pooled, last["years_lived"], last["expectancy"], outputs={"pooled": PAIR})["pooled"]
        survival = survival.where(survival["age"] < table["age"].values[-2], pooled)
    # Where a stream starts abruptly, S has a negative trace, which its row's other cells make up for.
    positive = survival.clip(min=0.0)
    survival = positive * ratio(survival.sum("destination").clip(min=0.0), positive.sum("destination"))
    return _by_sex(survival), _by_sex(table["years_lived"].isel(age=0, drop=True) / step)


def _pooled(years_lived: Matrix, expectancy: Matrix) -> Array:
    return np.asarray(np.linalg.lstsq(expectancy, expectancy - years_lived)[0], float)


def _by_sex(cube: xr.DataArray) -> xr.DataArray:
    return cube if "sex" in cube.dims else cube.reset_coords(drop=True).expand_dims(sex=text_labels(["total"]))


def _fertility(fertility_rate: xr.DataArray, survival: xr.DataArray) -> xr.DataArray:
    rates = event_rates(fertility_rate, "fertility_rate", REGION)
    if "sex" not in rates.dims and survival.sizes["sex"] > 1:
        raise InputError("fertility_rate: needs the child's sex, because the table has several.")
    labels = {dim: survival[dim].values for dim in ("sex", "age")} | place_labels(survival["origin"].values)
    rates = rates.reset_coords(drop=True)
    return match_labels(
        rates if "sex" in rates.dims else rates.expand_dims(sex=labels["sex"]), labels, "fertility_rate"
    )


def with_births(survival: xr.DataArray, newborn: xr.DataArray, rates: xr.DataArray, step: int) -> GrowthOperator:
    """The operator in which births are ``rates`` on the mothers' mean stock, and then survive by ``newborn``."""
    at_end = mothers(survival) * of_older_cohort(rates).rename(region="destination")
    births = (step / 2 * (as_diagonal(rates) + at_end)).transpose(*BLOCKS)
    children = births.values @ newborn.transpose("sex", *PAIR).values[:, None]
    return GrowthOperator(step=step, survival=survival, fertility=births.copy(data=children))


def leslie_operator(single: xr.Dataset, fertility_rate: xr.DataArray) -> GrowthOperator:
    """Each region's Leslie matrix, with no migration (Leslie 1945; Li's equations 1 to 5).

    ``single`` is from :func:`popledger.lifetables.single_region_tables`. The last two age groups are pooled.
    """
    CubeSchema((has_variables(("survivorship", "years_lived", "expectancy")), is_labelled), ()).validate(
        single, "single"
    )
    step, last = step_of(single), single.isel(age=-2, drop=True)
    pooled = 1 - last["years_lived"] / last["expectancy"]
    survival = _by_sex(as_diagonal(single["survivorship"].where(single["age"] < single["age"].values[-2], pooled)))
    newborn = _by_sex(as_diagonal(single["years_lived"].isel(age=0, drop=True) / step))
    return with_births(survival, newborn, _fertility(fertility_rate, survival), step)


def _shares(transitions: xr.DataArray) -> xr.DataArray:
    """Where each origin's survivors live, from a census's counts or probabilities."""
    cube_schema(*PAIR, concept="transition").validate(transitions, "transitions")
    if not isinstance(transitions.attrs.get("interval"), int | np.integer):
        raise InputError("transitions: does not say how many years it spans. Set attrs['interval'].")
    counts = match_labels(transitions, place_labels(transitions["origin"].values), "transitions")
    if (no_stayers := on_diagonal(counts) == 0).any():
        raise InputError(f"transitions: has no stayers at {name_cells(no_stayers)}. Put them on its diagonal.")
    return counts / counts.sum("destination")


def markov_operator(transitions: xr.DataArray) -> GrowthOperator:
    """Migration alone, which keeps the total as it is (Tarver and Gurley 1965).

    ``transitions`` are a census's counts or probabilities by ``origin`` and ``destination``, stayers included.
    """
    if "age" in getattr(transitions, "dims", ()):
        raise InputError("transitions: a Markov chain has no births, so its ages would empty. Sum over age first.")
    return GrowthOperator(survival=_shares(transitions), step=transitions.attrs["interval"])


def _shares_by_age(leslie: GrowthOperator, transitions: xr.DataArray) -> xr.DataArray:
    shares = _shares(transitions)
    if transitions.attrs["interval"] != leslie.step:
        raise InputError(
            f"transitions: span {transitions.attrs['interval']} years, and the operator {leslie.step}. Convert them."
        )
    if off_diagonal(leslie.survival).any():
        raise InputError("leslie: has migration already. Make it with leslie_operator.")
    shares = match_labels(shares.reset_coords(drop=True), leslie._labels, "transitions")
    if "age" in shares.dims and transitions.attrs.get("age_at") not in ("start", "end"):
        raise InputError('transitions: does not say when its ages are taken. Set attrs["age_at"] to "start" or "end".')
    return of_older_cohort(shares) if "age" in shares.dims and transitions.attrs["age_at"] == "end" else shares


def additive_operator(leslie: GrowthOperator, transitions: xr.DataArray) -> GrowthOperator:
    """Survival plus migration, G = S + M (Rogers 1968; Li's equations 7 to 10).

    Migrants are added to their destination and taken from their origin. None of them dies, and children do not move.
    ``transitions`` are as for :func:`markov_operator`, and may be by ``sex`` and ``age``.
    """
    moving = off_diagonal(_shares_by_age(leslie, transitions))
    survival = leslie.survival + moving - as_diagonal(moving.sum("destination").rename(origin="region"))
    if (negative := on_diagonal(survival) < 0).any():
        raise InputError(
            f"The additive model takes more migrants than survive at {name_cells(negative)}. Use the multiplicative."
        )
    return replace(leslie, survival=survival)


def multiplicative_operator(leslie: GrowthOperator, transitions: xr.DataArray) -> GrowthOperator:
    """Survival times migration (Li's equations 11 to 14).

    People survive and bear children at their origin's rates, and then move. Children go with their mothers.
    ``transitions`` are as for :func:`additive_operator`.
    """
    shares = _shares_by_age(leslie, transitions)
    following = mothers(shares) if "sex" in shares.dims else shares
    return replace(
        leslie,
        survival=leslie.survival.sum("destination") * shares,
        fertility=leslie.fertility.sum("destination") * following,
    )


def components_operator(
    birth_rate: xr.DataArray, death_rate: xr.DataArray, migration: xr.DataArray, *, step: int = 1
) -> GrowthOperator:
    """The components-of-change model, which has no ages: gᵢᵢ = 1 + bᵢ − dᵢ − Σⱼ mᵢⱼ and gᵢⱼ = mᵢⱼ (Rogers 1968).

    Each cube gives the events or migrants of one ``step`` for each person at its start: ``birth_rate`` and
    ``death_rate`` by ``region``, and ``migration`` by ``origin`` and ``destination``.

    >>> rate = xr.DataArray([0.02], coords={"region": ["A"]})
    >>> nobody = xr.DataArray([[0.0]], coords={"origin": ["A"], "destination": ["A"]})
    >>> components_operator(rate, rate / 2, nobody).matrix().tolist()
    [[1.01]]
    """
    labels = place_labels(cube_schema(*REGION, only=True).validate(birth_rate, "birth_rate")["region"].values)
    deaths = match_labels(cube_schema(*REGION, only=True).validate(death_rate, "death_rate"), labels, "death_rate")
    moving = off_diagonal(
        match_labels(cube_schema(*PAIR, only=True).validate(migration, "migration"), labels, "migration")
    )
    staying = 1 - deaths - moving.sum("destination").rename(origin="region")
    if (negative := staying < 0).any():
        raise InputError(
            f"More die and leave than there are at {name_cells(negative)}. Use a shorter step, or migrants."
        )
    return GrowthOperator(step=step, survival=moving + as_diagonal(staying), fertility=as_diagonal(birth_rate))
