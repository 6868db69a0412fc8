"""One full table of a component, from any mix of partial ones."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
import xarray as xr

from ...schemas import InputError, collect_notices
from ...schemas._dimensions import PAIR, REGION, Whole, declare, name_cells, text_labels
from ...schemas._errors import listing
from ...schemas._notices import note, warn
from ...schemas._provenance import Conflict
from .._age_sums import age_bounds, cover_ages, sum_ages, with_age_ends
from .._fitting import Margin, fit_margins
from .._fitting._weighing import weigh_margins
from ._grid import Grid
from ._parts import Part, without_triangles
from ._priors import PriorModel, blended, carried_over

_SERIOUS = 0.01
"""The share by which a table must be changed for its conflict to be a warning."""

_MODEL = "a model and the population"
_MISSING = {"sex": "sex", "age": "age", "region": "regions", "origin": "origins", "destination": "destinations"}


@dataclass(frozen=True)
class Donor:
    """Tables of another kind, whose ``faces`` may cross more dimensions. ``prior`` gives a year's, by single age."""

    name: str
    faces: Sequence[tuple[Hashable, ...]]
    prior: Callable[[int], xr.DataArray]


def complete(
    role: str,
    parts: Sequence[Part],
    years: Sequence[int],
    grid: Grid,
    *,
    youngest: int = 0,
    single_ages: bool = False,
    donor: Donor | None = None,
) -> xr.DataArray:
    """The component by year, sex, age and place, on the finest ages of its tables and of the study.

    A year's one full table is used as it is. Otherwise its tables are brought to agree, by their uncertainty,
    and a prior is fitted to them: the nearest year with more detail, a ``donor`` with more, or else a model.
    """
    bounds = set(grid.ages).union(*(age_bounds(part.count) for part in parts if part.has("age")))
    ages = np.array([age for age in range(grid.ages[-1] + 1) if single_ages or age in bounds])
    parts = [_conform(part, ages, grid) for part in parts]
    dims = ("sex", "age", *(PAIR if role == "migration" else REGION))
    by_year = {year: [part for part in parts if part.covers(year)] for year in years}
    if absent := [year for year, tables in by_year.items() if not tables]:
        raise InputError(
            f"{listing(part.name for part in parts)}: has no {role} for {listing(absent)}, which the study needs.\n"
            "Add those rows, with 0 if need be."
        )

    def is_full(tables: Sequence[Part]) -> bool:
        return len(tables) == 1 and tables[0].has(*dims) and tables[0].count.sizes["age"] == len(ages)

    if not all(is_full(tables) and tables[0].has("triangle") for tables in by_year.values()):
        parts = [without_triangles(part) for part in parts]
    model, done, conflicts = PriorModel(role, parts, grid, ages, youngest), dict[int, xr.DataArray](), list[Conflict]()
    component, lag = "migration" if role == "stayers" else role, int(model.is_census)
    for year in sorted(years, key=lambda year: -sum(len(part.count.dims) ** 2 for part in by_year[year])):
        tables = [part.map(methodcaller("sel", year=year, drop=True)) for part in parts if part.covers(year)]
        estimated = [what for part in tables for what in part.estimated]
        if is_full(tables):
            done[year] = tables[0].count
        else:
            prior = model.factors(year, tables)
            source, faces = None, [part.count.dims for part in by_year[year]]
            richer = [other for other in done if _says_more([part.count.dims for part in by_year[other]], faces)]
            if (nearest := min(richer, key=lambda other: (abs(other - year), other), default=None)) is not None:
                prior = [blended(carried_over(done[nearest], model, nearest, year), prior)]
                source = "the nearest year that has it"
            elif donor and _says_more(donor.faces, faces):
                prior = [blended(sum_ages(donor.prior(year), ages) * (prior[0] > 0), prior)]
                source = donor.name
            done[year] = _fit(tables, prior).transpose(*dims)
            conflicts += _conflicts(component, year, tables, done[year])
            estimated += _explain(role, tables, dims, len(ages), source)
        grid.record.estimated(component, year - lag, *estimated)

    _report(conflicts, grid)
    cube = xr.concat([done[year].reset_coords(drop=True) for year in years], "year").assign_coords(year=list(years))
    return with_age_ends(declare(cube, **parts[0].count.attrs))


def _says_more(theirs: Sequence[tuple[Hashable, ...]], ours: Sequence[tuple[Hashable, ...]]) -> bool:
    """Whether one set of tables crosses dimensions that none of another's does."""
    return not all(any(set(face) <= set(own) for own in ours) for face in theirs)


def _conform(part: Part, ages: Whole, grid: Grid) -> Part:
    if list(grid.population["sex"].values) == ["total"] and part.has("sex"):
        part = part.map(lambda cube: cube.sum("sex"))
    if grid.population.sizes["sex"] == 1 and not part.has("sex"):
        (sex,) = grid.population["sex"].values
        if sex != "total":
            warn(f"{part.name}: has no column of sex, so all of its counts were taken as {sex}, like the population.")
        part = part.map(lambda cube: cube.expand_dims(sex=text_labels([sex])))
    return part.map(lambda cube: cover_ages(cube, ages)) if part.has("age") else part


def _fit(tables: Sequence[Part], prior: Sequence[xr.DataArray]) -> xr.DataArray:
    margins = [Margin(part.count.drop_attrs(), name=part.name) for part in tables]
    doubts = [part.uncertainty for part in tables]
    # The changes are reported table by table afterwards, so the fit's own notices would repeat them.
    with collect_notices():
        try:
            table = fit_margins(weigh_margins(margins, doubts, prior), prior, max_sweeps=2000).table
        except InputError:
            # Tables that agree on every shared sum can still leave no room for each other.
            soft = [
                replace(margin, uncertainty=0.01 * max(doubt, 0.01))
                for margin, doubt in zip(margins, doubts, strict=True)
            ]
            return fit_margins(soft, prior, tolerance=1e-6).table
        if len(tables) > 1 and any(part.bounds for part in tables):
            bounded = [_bounded(margin, part) for margin, part in zip(margins, tables, strict=True)]
            with suppress(InputError):
                return fit_margins(weigh_margins(bounded, doubts, prior), table, max_sweeps=2000).table
    return table


def _bounded(margin: Margin, part: Part) -> Margin:
    """Suppressed cells are free within their bounds, so that the other tables can say what they hold."""
    if part.bounds is None:
        return margin
    return replace(margin, count=margin.count.where(part.bounds[0] == part.bounds[1]), bounds=part.bounds)


def _conflicts(component: str, year: int, tables: Sequence[Part], table: xr.DataArray) -> list[Conflict]:
    conflicts = []
    for part in tables:
        used = table.sum([dim for dim in table.dims if not part.has(str(dim))])
        used = (sum_ages(used, part.count["age"].values) if part.has("age") else used).transpose(*part.count.dims)
        published = part.count if part.bounds is None else used.clip(*part.bounds)
        change = abs(used - published).reset_coords(drop=True)
        if change.sum() >= 0.5:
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


def _report(conflicts: list[Conflict], grid: Grid) -> None:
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


def _explain(role: str, tables: Sequence[Part], dims: tuple[str, ...], groups: int, source: str | None) -> list[str]:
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
            "not an "
            "observation."
        )
    coarse = [part.name for part in tables if part.has("age") and part.count.sizes["age"] < groups]
    if coarse:
        note(f"{listing(coarse)}: the age groups were graduated, keeping each group's total.")
    combined = not lacking and not any(part.has(*dims) for part in tables)
    if combined:
        note(f"The full table of {role} is the closest to its prior that agrees with {names}.")
    return [*lacking, *["ages within groups"] * bool(coarse), *["the full table from its margins"] * combined]
