"""What ``popledger lifetable`` writes and prints."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, product
from math import prod

import pandas as pd
import xarray as xr

from ..data._long_tables import to_long
from ..data._state_files import DEAD
from ..lifetables import expectancy_by_birth, lifetime_measures
from ..schemas._dimensions import PAIR, PLACES, name_label, text_labels
from ..schemas._errors import listing

_COLUMNS = ("age", "born", "state", *PAIR)
_BY_BIRTH = {"origin": "born", "destination": "state"}
_PRINTED = 12


def result_tables(
    table: xr.Dataset, born: Sequence[str], counts: xr.Dataset | None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table by name. ``counts`` are the events and the exposure of histories."""
    dying = (1 - table["probability"].sum("destination")).clip(min=0.0).round(15).rename(origin="region")
    yield "probabilities", _long(probability=_with_death(table["probability"], dying))
    yield "rates", _moves_only(_long(rate=_with_death(table["migration_rate"], table["death_rate"])))
    for name in ("survivors", "person_years"):
        yield name, _long(**{name: table[name].sel(origin=list(born)).rename(_BY_BIRTH)})
    yield "expectancy", _long(years=table["expectancy"])
    yield "expectancy_by_birth", _long(years=expectancy_by_birth(table).sel(origin=list(born)).rename(_BY_BIRTH))

    measures = xr.concat([lifetime_measures(table, state) for state in born], "born").rename(region="state")
    measures = measures.assign_coords(born=text_labels(born))
    by_state = {str(name): cube for name, cube in measures.items() if "state" in cube.dims}
    by_pair = {str(name): cube for name, cube in measures.items() if name not in by_state}
    yield "lifetime_by_state", _long(**by_state)
    yield "lifetime_by_pair", _moves_only(_long(**by_pair))
    if counts is not None:
        events = _with_death(counts["moves"], counts["deaths"])
        exposure = counts["exposure"].rename(region="origin").broadcast_like(events)
        yield "occurrences", _moves_only(_long(events=events, exposure=exposure))


def _with_death(moves: xr.DataArray, deaths: xr.DataArray) -> xr.DataArray:
    last = deaths.rename(region="origin").expand_dims(destination=text_labels([DEAD]))
    return xr.concat([moves, last], "destination", join="exact")


def _long(**columns: xr.DataArray) -> pd.DataFrame:
    cubes = xr.Dataset(columns)
    groups = [str(dim) for dim in cubes.dims if dim not in _COLUMNS]
    return to_long(cubes, (*groups, *(dim for dim in _COLUMNS if dim in cubes.dims)))


def _moves_only(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.loc[rows["origin"].astype(object) != rows["destination"].astype(object)]


def summary(table: xr.Dataset, born: Sequence[str]) -> list[str]:
    """The ages, and the years to be lived in each state from the first of them."""
    ages = table["age"].values
    years = table["expectancy"].isel(age=0).sel(origin=list(born))
    groups = [dim for dim in years.dims if dim not in PLACES]
    lines = [f"  ages {_age_list(ages.tolist())}"]
    cohorts = product(*(years[dim].values.tolist() for dim in (*groups, "origin")))
    for _, (*labels, state) in zip(range(_PRINTED), cohorts, strict=False):
        row = years.sel(dict(zip(groups, labels, strict=True)) | {"origin": state}).to_series()
        who = ", ".join([*map(name_label, groups, labels), f"{state} at age {ages[0]}"])
        parts = listing((f"{value:.2f} {name}" for name, value in row.items()), 6)
        lines.append(f"  {who}: {row.sum():.2f} years ({parts})")
    if (more := prod(years.sizes[dim] for dim in (*groups, "origin")) - _PRINTED) > 0:
        lines.append(f"  and {more:,} more")
    return lines


def _age_list(ages: list[int]) -> str:
    """Where the groups start, with dots for an even run.

    >>> _age_list([0, 1, 5, 10, 15, 20, 25, 30])
    '0, 1, 5, 10, ..., 30+'
    """
    parts = [str(ages[0])]
    for _, steps in groupby(pairwise(ages), key=lambda step: step[1] - step[0]):
        run = [str(end) for _, end in steps]
        parts += [run[0], "...", run[-1]] if len(run) > 3 else run
    return ", ".join(parts) + "+"
