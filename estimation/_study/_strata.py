"""Takes a study's tables apart by stratum, and puts the results together again."""

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from ...schemas import InputError, Notice, Study, collect_notices
from ...schemas._dimensions import Labelled, name_label, ratio, text_labels
from ...schemas._errors import Problems, listing
from ...schemas._flows import as_diagonal
from ...schemas._notices import note, warn
from ...schemas._provenance import Converted, Provenance
from ._parts import Part

Parts: TypeAlias = Mapping[str, Sequence[Part]]
Result = TypeVar("Result")


def for_each_stratum(parts: Parts, study: Study, work: Callable[[Parts], Result]) -> list[Result]:
    """The results in the order of the population's labels. A notice that is not true of all names its stratum."""
    if not study.strata:
        return [work(parts)]
    stocks = parts["population"][0].count
    parts = {role: [_with_strata(part, role, stocks, study) for part in tables] for role, tables in parts.items()}
    results, problems, notices = [], Problems(), dict[str, list[Notice]]()
    for labels in itertools.product(*(stocks[dim].values for dim in study.strata)):
        choose = operator.methodcaller("sel", dict(zip(study.strata, labels, strict=True)), drop=True)
        name = "For " + ", ".join(map(name_label, study.strata, labels))
        with collect_notices() as notices[name]:
            try:
                results.append(work({role: [part.map(choose) for part in tables] for role, tables in parts.items()}))
            except InputError as error:
                problems.add_capped(name, (f"{name}: {problem}" for problem in error.problems), len(error.problems))
    times = Counter(notice for given in notices.values() for notice in given)
    for name, given in notices.items():
        for notice in given:
            text = notice.text if times[notice] == len(notices) else f"{name}: {notice.text}"
            (warn if notice.level == "warning" else note)(text)
    problems.raise_any()
    return results


def stacked(cubes: Sequence[Labelled], stocks: xr.DataArray, study: Study) -> Labelled:
    """One cube from those of :func:`for_each_stratum`."""
    for dim in reversed(study.strata):
        labels = xr.DataArray(text_labels(stocks[dim].values), dims=dim, name=dim)
        cubes = [xr.concat(cubes[at : at + labels.size], labels) for at in range(0, len(cubes), labels.size)]
    return cubes[0]


def merged(records: Sequence[Provenance]) -> Provenance:
    totals: dict[tuple[int, str, str], list[Converted]] = {}
    for row in (row for record in records for row in record.conversions):
        totals.setdefault((row.year, row.source, row.kind), []).append(row)
    return Provenance(
        tuple(dict.fromkeys(estimate for record in records for estimate in record.estimates)),
        tuple(conflict for record in records for conflict in record.conflicts),
        tuple(
            Converted(
                *key,
                sum(row.published for row in rows),
                sum(row.converted for row in rows),
                xr.concat([row.by_stream for row in rows], "stratum").sum("stratum"),
            )
            for key, rows in totals.items()
        ),
    )


def _with_strata(part: Part, role: str, stocks: xr.DataArray, study: Study) -> Part:
    """A table that lacks a stratum is shared out as if every stratum had the same rates."""
    lacking = [dim for dim in study.strata if not part.has(dim)]
    for dim in list(lacking) if role == "births" else ():
        if part.has("region") and set(stocks["region"].values) <= set(stocks[dim].values):
            note(f"{part.name}: has no {dim}, so each child's is the region of its birth.")
            born = as_diagonal(xr.ones_like(stocks["region"], float)).rename(origin="region", destination=dim)
            part = part.map(partial(_times, share=born.reindex({dim: stocks[dim].values}, fill_value=0.0)))
            lacking.remove(dim)
        elif not (study.projection and dim in study.projection.inherited):
            raise InputError(
                f"{part.name}: has no {dim}, and a child's need not be its mother's.\nAdd the column, give every child "
                f'one with constant = {{ {dim} = "..." }}, or name it in projection.inherited.'
            )
    if not lacking:
        return part
    warn(
        f"{part.name}: has no {listing(lacking)}, so its counts were shared out like the population. That hides any "
        f"difference between the strata's rates of {role}."
    )
    people = _people_behind(
        part.count,
        stocks.sel(sex="female", drop=True)
        if role == "births" and "female" in stocks.coords.get("sex", ())
        else stocks,
        study,
    )
    everywhere = people.sum([dim for dim in people.dims if dim not in study.strata])
    share = ratio(people, people.sum(lacking), np.nan).fillna(
        ratio(everywhere, everywhere.sum(lacking), 1 / np.prod([stocks.sizes[dim] for dim in lacking]))
    )
    return replace(part.map(partial(_times, share=share), "strata"), bounds=None)


def _times(cube: xr.DataArray, share: xr.DataArray) -> xr.DataArray:
    return cube * share


def _people_behind(count: xr.DataArray, stocks: xr.DataArray, study: Study) -> xr.DataArray:
    """The stocks on a table's own years, ages and places. Abroad has nobody, and so takes the country's shares."""
    place = next((dim for dim in ("region", "origin", "destination") if dim in count.dims), None)
    if place:
        stocks = stocks.reindex(region=count[place].values, fill_value=0.0).rename(region=place)
    stocks = stocks.sum([dim for dim in stocks.dims if dim not in (*count.dims, *study.strata, "year")])
    when = count["year"].values + (0.0 if count.attrs["concept"] == "transition" or study.accounts == "none" else 0.5)
    weights = {"year": np.array([np.interp(when, stocks["year"], unit) for unit in np.eye(stocks.sizes["year"])])}
    if "age" in stocks.dims:
        top = max(stocks["age"].values[-1], count["age"].values[-1]) + 10
        (first, last), (start, end) = (
            (cube["age"].values, cube["age_end"].values.clip(max=top)) for cube in (stocks, count)
        )
        overlap = np.minimum(last[:, None], end) - np.maximum(first[:, None], start)
        weights["age"] = overlap.clip(min=0.0) / (last - first)[:, None]
    stocks = stocks.reset_coords(drop=True)
    for dim, weight in weights.items():
        carried = xr.DataArray(weight, {dim: stocks[dim].values, "new": count[dim].values}, [dim, "new"])
        stocks = xr.dot(stocks, carried, dim=dim).rename(new=dim)
    return stocks
