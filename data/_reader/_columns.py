"""Which column of a file holds which dimension."""

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from ...schemas import InputError
from ...schemas._errors import Problems, did_you_mean, quoted
from ...schemas._settings import Table
from ._grid import cell_numbers, heading_key
from ._request import Request

_USUAL = {
    "year": "year time period time_period yr ref_date census_year",
    "region": "region area geo geography state province county district location region_name",
    "origin": "origin orig old from origin_region region_orig from_region previous_region",
    "destination": "destination dest new to destination_region region_dest to_region",
    "sex": "sex gender",
    "age": "age age_group agegroup age_grp ages age_class age_of_mother mother_age mothers_age",
    "triangle": "triangle lexis lexis_triangle",
    "cohort": "cohort birth_cohort year_of_birth birth_year",
    "count": "count value persons people number n obs_value population pop "
    "births deaths moves migrants flow net weight share",
}


class NoCountError(InputError):
    """No column holds the counts, which is how a wide table looks until it is described."""


def has_count(headings: Sequence[str], table: Table) -> bool:
    wanted = [table.columns["count"]] if "count" in table.columns else _USUAL["count"].split()
    return bool(set(map(heading_key, wanted)) & set(map(heading_key, headings)))


def label_headings(table: Table) -> set[str]:
    return known_headings(table) - set(_USUAL["count"].split())


def known_headings(table: Table) -> set[str]:
    named = (*table.columns.values(), *table.filter, *table.exclude, *table.sum_over)
    return {*" ".join(_USUAL.values()).split(), *map(heading_key, named)}


def find_columns(headings: Sequence[str], table: Table, request: Request) -> dict[str, str]:
    """The heading of the count and of each dimension that the file has: as keyed, or by its usual name."""
    problems, columns = Problems(), dict[str, str]()
    dims, where = (*request.required, *request.optional), request.key("columns")
    dim: str
    for dim, heading in table.columns.items():
        if dim != "count" and dim not in dims:
            problems.add(f"{table._name}: this table cannot have a column of {dim}.\nRemove it from {where}.")
        with problems.gather():
            columns[dim] = find_heading(heading, headings, table._name, where)

    summed = {heading_key(heading) for heading in table.sum_over}
    for dim in (dim for dim in (*dims, "count") if dim not in table.columns):
        free = [
            heading for heading in headings if heading not in columns.values() and heading_key(heading) not in summed
        ]
        found = [heading for heading in free if heading_key(heading) == dim]
        found = found or [heading for heading in free if heading_key(heading) in _USUAL.get(dim, "").split()]
        if len(found) > 1:
            problems.add(
                f"{table._name}: the columns {quoted(found)} could each be the {dim}.\n"
                f'Choose one with {where}, as {dim} = "{found[0]}".'
            )
        if found:
            columns[dim] = found[0]
    problems.raise_any()
    return columns


def require_columns(columns: Collection[str], headings: Sequence[str], name: str, request: Request) -> None:
    if missing := [dim for dim in (*request.required, "count") if dim not in columns]:
        fix = f'Name it with {request.key("columns")}, as {missing[0]} = "its heading".'
        if "count" in missing:
            fix += ' If the counts run across the columns, say what those are, as across = "age".'
        raise (NoCountError if "count" in missing else InputError)(
            f"{name}: no column holds the {' or the '.join(missing)}. Its columns are {quoted(headings, 12)}.\n{fix}"
        )


def other_dimensions(grid: pd.DataFrame, columns: Mapping[str, str], summed: Sequence[str]) -> dict[str, str]:
    """The further columns that tell rows apart. One that the rest determine, such as a region's code, is not one."""
    known = [heading for dim, heading in columns.items() if dim != "count"] + list(summed)
    others = [heading for heading in grid.columns if heading not in (*columns.values(), *summed)]

    def cells(headings: list[str]) -> int:
        return len(pd.unique(cell_numbers((grid[heading] for heading in headings), len(grid))[0]))

    for heading in others[::-1]:
        if cells([*known, *(other for other in others if other != heading)]) == cells([*known, *others]):
            others.remove(heading)
    return {heading_key(heading): heading for heading in others}


def find_heading(wanted: str, headings: Sequence[str], name: str, key: str) -> str:
    for heading in headings:
        if heading_key(heading) == heading_key(wanted):
            return heading
    raise InputError(
        f'{name}: there is no column "{wanted}".{did_you_mean(wanted, headings)}\n'
        f"Its columns are {quoted(headings, 12)}. Correct {key}."
    )
