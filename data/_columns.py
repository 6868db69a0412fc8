"""Which column of a file holds which dimension."""

from collections.abc import Collection, Sequence

from ..schemas import InputError
from ..schemas._errors import Problems, did_you_mean, quoted
from ..schemas._study import Table
from ._grid import heading_key

_USUAL = {
    "year": "year time period time_period yr ref_date census_year",
    "region": "region area geo geography state province county district location region_name",
    "origin": "origin orig from origin_region region_orig from_region previous_region",
    "destination": "destination dest to destination_region region_dest to_region",
    "sex": "sex gender",
    "age": "age age_group agegroup age_grp ages age_class age_of_mother mother_age mothers_age",
    "triangle": "triangle lexis lexis_triangle",
    "cohort": "cohort birth_cohort year_of_birth birth_year",
    "count": "count value persons people number n obs_value population pop births deaths moves migrants flow",
}


def known_headings(table: Table) -> set[str]:
    named = (*table.columns.values(), *table.filter, *table.exclude, *table.sum_over)
    return {*" ".join(_USUAL.values()).split(), *map(heading_key, named)}


def find_columns(headings: Sequence[str], table: Table, section: str, dims: Collection[str]) -> dict[str, str]:
    """The heading of the count and of each of ``dims`` that the file has: as keyed, or by its usual name."""
    problems, columns = Problems(), dict[str, str]()
    dim: str
    for dim, heading in table.columns.items():
        if dim != "count" and dim not in dims:
            problems.add(
                f"{table.path}: this table cannot have a column of {dim}.\nRemove it from [{section}.columns]."
            )
        with problems.gather():
            columns[dim] = find_heading(heading, headings, table.path, f"[{section}.columns]")

    summed = {heading_key(heading) for heading in table.sum_over}
    for dim in (dim for dim in (*dims, "count") if dim not in table.columns):
        free = [
            heading for heading in headings if heading not in columns.values() and heading_key(heading) not in summed
        ]
        found = [heading for heading in free if heading_key(heading) == dim]
        found = found or [heading for heading in free if heading_key(heading) in _USUAL[dim].split()]
        if len(found) > 1:
            problems.add(
                f"{table.path}: the columns {quoted(found)} could each be the {dim}.\n"
                f'Choose one under [{section}.columns], as {dim} = "{found[0]}".'
            )
        if found:
            columns[dim] = found[0]
    problems.raise_any()
    return columns


def require_columns(
    dims: Collection[str], columns: Collection[str], headings: Sequence[str], name: str, section: str
) -> None:
    if missing := [dim for dim in dims if dim not in columns]:
        raise InputError(
            f"{name}: no column holds the {' or the '.join(missing)}. Its columns are {quoted(headings, 12)}.\n"
            f'Name it under [{section}.columns], as {missing[0]} = "its heading".'
        )


def find_heading(wanted: str, headings: Sequence[str], name: str, key: str) -> str:
    for heading in headings:
        if heading_key(heading) == heading_key(wanted):
            return heading
    raise InputError(
        f'{name}: there is no column "{wanted}".{did_you_mean(wanted, headings)}\n'
        f"Its columns are {quoted(headings, 12)}. Correct {key}."
    )
