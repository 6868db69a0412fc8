"""Life tables from probabilities that are given."""

import numpy as np
import xarray as xr

from ..schemas import InputError
from ..schemas._blocks import map_blocks
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import PAIR, Matrix, match_labels, name_cells, place_labels
from ..schemas._flows import off_diagonal
from ..schemas._notices import note
from ._intervals import linear_years
from ._table import PersonYears, Radix, births_of, check_choice, complete_table, refuse_endless_life, with_person_years

_PRINTED = 5e-4
"""How far above 1 a row of printed probabilities may sum."""


def life_table_from_probabilities(
    probability: xr.DataArray,
    open_years: xr.DataArray | None = None,
    *,
    person_years: PersonYears = "linear",
    radix: Radix = 1.0,
) -> xr.Dataset:
    """A multistate life table from the probabilities of each age interval.

    Args:
        probability: That someone in ``origin`` at an exact ``age`` is alive in ``destination`` at the next.
            What a row lacks of 1 is the probability of dying.
        open_years: The years still to be lived in each ``destination``, by ``origin`` at the one ``age`` at
            which the open group starts. Without it, the last probabilities span as many years as those
            before them, and repeat for ever.
        person_years: The curve that survivors follow within an interval.
        radix: How many are born into each state. States that a mapping leaves out get nobody.

    Returns:
        The table of :func:`life_table_from_rates`. Its rates are M = Λ⁻¹(I − P), raised to zero where negative.

    Examples:
        >>> labels = {"origin": ["A"], "destination": ["A"]}
        >>> surviving = xr.DataArray([[[0.8]]], coords={"age": [0], **labels})
        >>> closing = xr.DataArray([[[20.0]]], coords={"age": [60], **labels})
        >>> life_table_from_probabilities(surviving, closing)["expectancy"].values.ravel().tolist()
        [70.0, 20.0]
    """
    check_choice("person_years", person_years, PersonYears)
    probability = proportions(probability, "probability")
    if probability.attrs.get("age_at", "start") != "start":
        raise InputError("probability: must be by exact age at the start of each interval, and not by cohort.")
    closing = _repeated(probability) if open_years is None else _checked(open_years, probability)
    open_age = closing["age"].item()
    if (beyond := probability.sel(age=slice(open_age, None)) > 0).any() and open_years is not None:
        raise InputError(
            f"probability: is above zero at {name_cells(beyond)}, but the open group starts at {open_age}, and "
            "nobody outlives it. Leave those ages out."
        )
    probability, closing = xr.broadcast(probability.sel(age=slice(open_age - 1)), closing, exclude=["age"])
    probability = xr.concat([probability, 0 * closing], "age")
    intervals = xr.Dataset({"probability": probability, "years_lived": closing.reindex(age=probability["age"])})
    intervals = with_person_years(intervals, person_years)
    return complete_table(intervals, births_of(radix, probability["origin"]), method="given", person_years=person_years)


def proportions(cube: xr.DataArray, name: str, **kind: str) -> xr.DataArray:
    """Matrices by age whose rows sum to 1 at most, in order. A row that rounding took over 1 is scaled back."""
    cube = cube_schema("age", *PAIR, unknown=False, only=False, sparse=False, **kind).validate(cube, name).sortby("age")
    cube = match_labels(cube.drop_vars("age_end", errors="ignore"), place_labels(cube["origin"].values), name)
    total = cube.sum("destination")
    if (over := total > 1 + _PRINTED).any():
        raise InputError(f"{name}: sums to over 1 at {name_cells(over)}. Rows must be origins, and not in per cent.")
    return (cube / total.clip(min=1.0)).assign_attrs(cube.attrs)


def dying(probability: xr.DataArray) -> xr.DataArray:
    chance = (1 - probability.sum("destination")).rename(origin="region")
    return chance.where(chance > 1e-12, 0.0)


def _checked(open_years: xr.DataArray, probability: xr.DataArray) -> xr.DataArray:
    if isinstance(open_years, xr.DataArray) and "age" in open_years.coords and "age" not in open_years.dims:
        open_years = open_years.expand_dims("age")
    cube_schema("age", *PAIR).validate(open_years, "open_years")
    if open_years.sizes["age"] != 1 or open_years["age"].item() < probability["age"].values[0]:
        raise InputError("open_years: needs one age, at which the open group starts, after those of probability.")
    labels = {str(dim): probability[dim].values for dim in probability.dims if dim != "age"}
    open_years = match_labels(open_years.drop_vars("age_end", errors="ignore"), labels, "open_years")
    if (empty := (open_years - off_diagonal(open_years)).sum("destination") == 0).any():
        raise InputError(f"open_years: gives no time in the starting state at {name_cells(empty)}. Rows are origins.")
    return open_years


def _repeated(probability: xr.DataArray) -> xr.DataArray:
    last, ages = probability.isel(age=[-1]), probability["age"].values
    if len(ages) < 2 or not last.any():
        raise InputError(
            f"probability: does not say how long people live after age {ages[-1]}. Give the expectancies of the "
            "open group."
        )
    refuse_endless_life(dying(last), last, "probability")
    width = float(ages[-1] - ages[-2])
    note(f"The probabilities at age {ages[-1]} were taken to span {width:g} years, and to repeat for the rest of life.")
    return map_blocks(repeat_for_ever, last, outputs={"years": PAIR}, width=width)["years"]


def repeat_for_ever(probability: Matrix, *, width: float) -> Matrix:
    return np.asarray(np.linalg.solve(np.eye(len(probability)) - probability, linear_years(probability, width)), float)
