"""Takes migration tables apart into movers, stayers and abroad, and makes the accounts' table of each."""

from collections.abc import Sequence
from functools import partial

import xarray as xr

from ...schemas import ABROAD, InputError
from ...schemas._dimensions import PAIR, TRIANGLES, declare, off_diagonal, text_labels
from ...schemas._errors import listing
from ...schemas._notices import note, warn
from .._age_sums import sum_ages
from ._census import prepare_census
from ._completion import complete
from ._grid import Grid
from ._parts import Part


def refuse_other_kinds(parts: Sequence[Part], grid: Grid) -> None:
    study = grid.study
    for part in parts:
        concept, interval = part.count.attrs["concept"], part.count.attrs["interval"]
        if concept != study.accounts:
            raise InputError(
                f'{part.name}: has concept = "{concept}", but the study asks for {study.accounts} accounts. A register '
                "counts moves and a census counts people, so one cannot stand for the other.\n"
                f'Set accounts = "{concept}", or use a table of the other kind.'
            )
        if concept == "transition" and interval != study.step:
            raise InputError(
                f"{part.name}: has interval = {interval}, but the periods have step = {study.step}.\n"
                "Use a census whose interval is the step."
            )


def movers(parts: Sequence[Part], grid: Grid) -> list[Part]:
    """Each table's people who changed region. A table without both ends is taken to count only those."""
    inside = [part.map(partial(_inside, regions=grid.regions)) for part in parts]
    return [part.map(off_diagonal) if part.has(*PAIR) else part for part in inside]


def crossings(parts: Sequence[Part], role: str, grid: Grid) -> list[Part]:
    """What the tables say of ``immigration`` or ``emigration``."""
    far, near = PAIR if role == "immigration" else PAIR[::-1]

    def crossing(cube: xr.DataArray) -> xr.DataArray:
        cube = _inside(cube.sel({far: ABROAD}, drop=True), grid.regions)
        return cube.rename({near: "region"}) if near in cube.dims else cube

    return [part.map(crossing) for part in parts if part.has(far) and ABROAD in part.count.indexes[far]]


def stayers(parts: Sequence[Part], grid: Grid) -> list[Part]:
    def diagonal(cube: xr.DataArray) -> xr.DataArray:
        regions = xr.DataArray(text_labels(grid.regions), dims="region")
        return cube.sel(origin=regions, destination=regions).drop_vars(PAIR).assign_coords(region=regions)

    diagonals = [part.map(diagonal) for part in parts if part.has(*PAIR)]
    return [part for part in diagonals if part.count.any()]


def _inside(cube: xr.DataArray, regions: list[str]) -> xr.DataArray:
    return cube.sel({end: regions for end in PAIR if end in cube.dims})


def census_tables(parts: Sequence[Part], grid: Grid) -> dict[str, xr.DataArray]:
    """The census of every period, and its immigrants if they are to be used."""
    step, names = grid.study.step, listing(part.name for part in parts)
    years = [int(year) + step for year in grid.periods]
    if leaving := crossings(parts, "emigration", grid):
        raise InputError(
            f'{leaving[0].name}: a census cannot find people whose destination is "{ABROAD}".\n'
            "Leave those rows out under [migration.exclude], and give emigrants under [emigration]."
        )
    # Unless a table shows otherwise, a census did not ask those who were born in its interval.
    asks_children = any(part.has("age") and part.count.sel(age=slice(step - 1)).any() for part in parts)

    def full(role: str, tables: Sequence[Part], years: list[int]) -> xr.DataArray:
        return sum_ages(complete(role, tables, years, grid, youngest=0 if asks_children else step), grid.ages)

    census, staying = full("migration", movers(parts, grid), years), stayers(parts, grid)
    if counted := sorted({int(year) for part in staying for year in part.count["year"].values}):
        diagonal = full("stayers", staying, counted).reindex(year=years, fill_value=0.0).rename(region="origin")
        census = census.where(census["origin"] != census["destination"], diagonal)
    arriving = crossings(parts, "immigration", grid)
    if with_immigrants := _takes_immigrants(arriving, years, grid):
        row = full("immigration", arriving, years).rename(region="destination")
        census = xr.concat([census, row.expand_dims(origin=text_labels([ABROAD]))], "origin")

    prepared = [prepare_census(census.sel(year=year, drop=True), year, grid, names) for year in years]
    kind = {"concept": "transition", "interval": step, "age_at": "end"}
    census = declare(xr.concat(prepared, "year").assign_coords(year=grid.periods), **kind)
    cubes = {"migration": _inside(census, grid.regions)}
    if with_immigrants:
        cubes["census_immigrants"] = census.sel(origin=ABROAD, drop=True).rename(destination="region")
    return cubes


def _takes_immigrants(arriving: Sequence[Part], years: list[int], grid: Grid) -> bool:
    """A census's immigrants are true transitions, so they are preferred unless the study says otherwise."""
    if not (arriving and grid.study.immigration):
        return bool(arriving)
    tables = (*grid.study.immigration, *grid.study.emigration)
    covers = set(years) <= {year for part in arriving for year in part.count["year"].values}
    if covers and not any(table.moves_per_migrant or table.uncertainty == 0 for table in tables):
        return True
    note_unused(arriving, "immigration")
    return False


def note_unused(parts: Sequence[Part], role: str) -> None:
    if parts:
        note(f"{listing(part.name for part in parts)}: the {role} in it was not used, because the study has [{role}].")


def no_migration(grid: Grid) -> xr.DataArray:
    if len(grid.regions) > 1:
        warn("The study has no [[migration]] table, so nobody is taken to move between its regions.")
    nobody = (
        xr.zeros_like(grid.rough.sel(year=grid.periods)).rename(region="origin").expand_dims(destination=grid.regions)
    )
    if grid.study.accounts == "transition":
        return declare(nobody, concept="transition", interval=grid.study.step, age_at="end")
    return declare(nobody.expand_dims(triangle=text_labels(TRIANGLES)), concept="movement", age_at="event")
