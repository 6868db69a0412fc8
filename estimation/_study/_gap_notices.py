"""Tells the user what completing a component estimated, and how far its tables were moved."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...schemas._dimensions import PAIR, name_cells
from ...schemas._errors import listing
from ...schemas._flows import summed_to
from ...schemas._notices import note, warn
from ...schemas._provenance import Conflict
from .._age_sums import sum_ages
from ._grid import Grid
from ._parts import Part

_SERIOUS = 0.01
"""The share by which a table must be changed for its conflict to be a warning."""

_MODEL = "a model and the population"
_MISSING = {"sex": "sex", "age": "age", "region": "regions", "origin": "origins", "destination": "destinations"}


def sums_like(part: Part, table: xr.DataArray) -> xr.DataArray:
    sums = summed_to(table, part.dims)
    return sum_ages(sums, part.count["age"].values) if part.has("age") else sums


def find_conflicts(component: str, tables: Sequence[Part], sums: Sequence[xr.DataArray]) -> list[Conflict]:
    """``sums`` are those of the completed table, in the shape of each of ``tables``."""
    conflicts = []
    for part, fitted in zip(tables, sums, strict=True):
        fitted = fitted.transpose(*part.count.dims)
        given = part.count if part.bounds is None else fitted.clip(*part.bounds)
        changes = abs(fitted - given).reset_coords(drop=True).compute()
        for year in changes["year"].values[changes.sum(set(changes.dims) - {"year"}).values >= 0.5]:
            published, used, change = (cube.sel(year=year, drop=True) for cube in (given, fitted, changes))
            largest = change.copy(data=np.arange(change.size).reshape(change.shape) == change.values.argmax())
            conflicts.append(
                Conflict(
                    year=int(year),
                    component=component,
                    table=part.name,
                    published=float(published.sum()),
                    used=float(used.sum()),
                    changed=float(change.sum()),
                    cell=name_cells(largest).strip("()") or "the total",
                    cell_published=float(published.where(largest).sum()),
                    cell_used=float(used.where(largest).sum()),
                )
            )
    return conflicts


def report_conflicts(conflicts: list[Conflict], grid: Grid) -> None:
    grid.record.conflicts += sorted(conflicts, key=lambda conflict: conflict.year)
    for year in sorted(
        {conflict.year for conflict in conflicts if conflict.share > _SERIOUS and conflict.changed > 10}
    ):
        of_year = [conflict for conflict in conflicts if conflict.year == year]
        changes = listing(f"{conflict.table} by {conflict.share:.1%}" for conflict in of_year)
        warn(
            f"The tables of {of_year[0].component} disagree in {year}. Weighing them by their uncertainty changed "
            f"{changes}."
        )
    if any(conflict.share <= _SERIOUS or conflict.changed <= 10 for conflict in conflicts):
        note(
            f"The tables of {conflicts[0].component} differ a little where they overlap, and were weighed by their "
            "uncertainty."
        )


def explain_gaps(
    role: str, tables: Sequence[Part], dims: tuple[str, ...], groups: int, source: str | None
) -> list[str]:
    """What the tables left open, which the user is told too."""
    names = listing(part.name for part in tables)
    lacking = [_MISSING[dim] for dim in dims if not any(part.has(dim) for part in tables)]
    if (
        role == "migration"
        and not any(part.has(*PAIR) for part in tables)
        and not {"origins", "destinations"} & set(lacking)
    ):
        lacking.append("which origin sends to which destination")
    if lacking and role != "stayers":
        # A model serves births and the sexes of migrants well. Anything else shapes the findings themselves.
        is_routine = (
            source is not None
            or (set(lacking) <= {"sex", "age"} and role == "births")
            or (lacking == ["sex"] and role != "deaths")
        )
        (note if is_routine else warn)(
            f"{names}: says nothing of {listing(lacking)} for {role}. That detail is from {source or _MODEL}, and is "
            "not an observation."
        )
    coarse = [part.name for part in tables if part.has("age") and part.count.sizes["age"] < groups]
    if coarse:
        note(f"{listing(coarse)}: the age groups were graduated, keeping each group's total.")
    combined = not lacking and not any(part.has(*dims) for part in tables)
    if combined:
        note(f"The full table of {role} is the closest to its prior that agrees with {names}.")
    return [*lacking, *["ages within groups"] * bool(coarse), *["the full table from its margins"] * combined]
