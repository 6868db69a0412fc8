"""One full table of a component, from any mix of partial ones."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from operator import methodcaller
from typing import TypeAlias

import numpy as np
import xarray as xr

from ...schemas import InputError, collect_notices
from ...schemas._blocks import kept
from ...schemas._dimensions import PAIR, REGION, Whole, bare, declare, ratio, text_labels
from ...schemas._errors import listing
from ...schemas._flows import at_origin, departures, margins, summed_to
from ...schemas._notices import warn
from ...schemas._provenance import Conflict
from ...schemas._streams import STREAM
from .._age_sums import age_bounds, cover_ages, sum_ages, with_age_ends
from .._fitting import Margin, fit_margins
from .._fitting._weighing import weigh_margins
from ._gap_notices import explain_gaps, find_conflicts, report_conflicts, sums_like
from ._grid import Grid
from ._parts import Part, without_triangles
from ._priors import PriorModel, blended, carried_over
from ._redraw import redrawn
from ._stream_fit import fit_streams

Faces: TypeAlias = Sequence[tuple[Hashable, ...]]
"""The dimensions of each of some tables."""


@dataclass(frozen=True)
class Donor:
    """Tables of another kind, whose ``faces`` may cross more dimensions. ``prior`` gives some years' by single age."""

    name: str
    faces: Faces
    prior: Callable[[Sequence[int]], xr.DataArray]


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
    model, conflicts = PriorModel(role, parts, grid, ages, youngest), list[Conflict]()
    by_stream = role == "migration" and grid.streams is not None
    component = "migration" if role == "stayers" else role
    done: list[tuple[Faces, xr.DataArray]] = []
    for alike, tables in _alike(parts, years):
        estimated, faces = [what for part in tables for what in part.estimated], [part.dims for part in tables]
        table = tables[0].count
        if not is_full(tables):
            richer = [cube for theirs, cube in done if says_more(theirs, faces)]
            source = "the nearest year that has it" if richer else None
            if by_stream:
                table, sums = _fit_by_stream(tables, model, richer)
            else:
                prior = model.factors(alike, tables)
                if richer:
                    prior = [blended(carried_over(xr.concat(richer, "year"), model, alike), prior)]
                elif donor and says_more(donor.faces, faces):
                    prior, source = [blended(sum_ages(donor.prior(alike), ages) * (prior[0] > 0), prior)], donor.name
                table = _fit(tables, prior)
                sums = [sums_like(part, table) for part in tables]
            conflicts += find_conflicts(component, tables, sums)
            estimated += explain_gaps(role, tables, dims, len(ages), source)
        done.append((faces, table.reset_coords(drop=True)))
        for year in alike:
            grid.record.estimated(component, year - model.is_census, *estimated)

    report_conflicts(conflicts, grid)
    cube = xr.concat([table for _, table in done], "year").sel(year=list(years))
    cube = with_age_ends(declare(cube, **parts[0].count.attrs))
    return cube if parts[0].seed is None else redrawn(cube, parts[0].seed)


def _alike(parts: Sequence[Part], years: Sequence[int]) -> list[tuple[list[int], list[Part]]]:
    """The years that have the same tables, with those tables. The most detailed come first."""
    groups: dict[tuple[bool, ...], list[int]] = {}
    for year in years:
        groups.setdefault(tuple(part.covers(year) for part in parts), []).append(year)
    alike = [
        (together, [part.map(methodcaller("sel", year=together)) for part in compress(parts, covering)])
        for covering, together in groups.items()
    ]
    return sorted(alike, key=lambda group: -sum(len(part.dims) ** 2 for part in group[1]))


def says_more(theirs: Faces, ours: Faces) -> bool:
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
    margins = [Margin(bare(part.count), name=part.name) for part in tables]
    doubts = [part.uncertainty for part in tables]
    # The changes are reported table by table afterwards, so the fit's own notices would repeat them.
    with collect_notices():
        try:
            table = fit_margins(weigh_margins(margins, doubts, prior), prior, max_sweeps=2000).table
        except InputError:
            if len(years := tables[0].count["year"].values.tolist()) > 1:
                return xr.concat([_fit(*_of_year(tables, prior, year)) for year in years], "year")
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


def _fit_by_stream(
    tables: Sequence[Part], model: PriorModel, richer: Sequence[xr.DataArray]
) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """:func:`_fit` for sparse flows, a year at a time, with the sums that it gives each table."""
    model = replace(model, parts=[end for part in model.parts for end in _by_each_end(part)])
    flows, sums, years = [], [], tables[0].count["year"].values.tolist()
    for year in years:
        own = _of_year(tables, [], year)[0]
        leaving, pattern, *arriving = model.factors([year], [end for part in own for end in _by_each_end(part)])
        into = arriving[0] if arriving else xr.ones_like(leaving).rename(origin="destination")
        if richer:
            nearest = xr.concat(richer, "year").sortby("year").sel(year=[year], method="nearest")
            by_age, by_pair = summed_to(nearest, leaving.dims), summed_to(nearest, PAIR).compute()
            leaving = blended(carried_over(by_age, model, [year]), [leaving])
            pattern = blended(ratio(by_pair, at_origin(departures(by_pair), by_pair).compute()), [pattern])
        one_year = methodcaller("squeeze", "year", drop=True)
        table, met = fit_streams([part.map(one_year) for part in own], pattern, one_year(leaving), one_year(into))
        flows.append(kept(table))
        sums.append(met)
    stack = [xr.concat(cubes, "year").assign_coords(year=years) for cubes in (flows, *zip(*sums, strict=True))]
    return stack[0], stack[1:]


def _by_each_end(part: Part) -> list[Part]:
    if STREAM not in part.count.dims:
        return [part]
    return [
        replace(part, count=sums.rename(region=end).assign_attrs(part.count.attrs), bounds=None)
        for end, sums in zip(PAIR, margins(part.count), strict=True)
    ]


def _of_year(tables: Sequence[Part], prior: Sequence[xr.DataArray], year: int) -> tuple[list[Part], list[xr.DataArray]]:
    choose = methodcaller("sel", year=[year])
    return [part.map(choose) for part in tables], [choose(cube) if "year" in cube.dims else cube for cube in prior]


def _bounded(margin: Margin, part: Part) -> Margin:
    """Suppressed cells are free within their bounds, so that the other tables can say what they hold."""
    if part.bounds is None:
        return margin
    return replace(margin, count=margin.count.where(part.bounds[0] == part.bounds[1]), bounds=part.bounds)
