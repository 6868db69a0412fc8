"""Takes migration tables apart into movers, stayers and abroad, and makes the accounts' table of each."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ...schemas import ABROAD, InputError, collect_notices
from ...schemas._dimensions import PAIR, TRIANGLES, declare, ratio, text_labels
from ...schemas._errors import listing
from ...schemas._flows import (
    at_origin,
    bordered,
    off_diagonal,
    on_diagonal,
    on_streams,
    one_end,
    with_diagonal,
    with_place,
    within,
)
from ...schemas._notices import note, warn
from ...schemas._streams import STREAM
from .._age_sums import sum_ages, with_age_ends
from ._census import prepare_census
from ._completion import Donor, complete
from ._grid import Grid
from ._parts import Part


def movers(parts: Sequence[Part], grid: Grid) -> list[Part]:
    """Each table's people who changed region. A table without both ends is taken to count only those."""
    inside = [part.map(partial(_inside, grid=grid)) for part in parts]
    return [part.map(off_diagonal) if part.has(*PAIR) else part for part in inside]


def crossings(parts: Sequence[Part], role: str, grid: Grid) -> list[Part]:
    """What the tables say of ``immigration`` or ``emigration``."""
    far = "origin" if role == "immigration" else "destination"

    def crossing(cube: xr.DataArray) -> xr.DataArray:
        cube = one_end(cube, far, ABROAD)
        return cube.sel(region=grid.regions) if "region" in cube.dims else cube

    return [part.map(crossing) for part in parts if part.reaches(far, ABROAD)]


def stayers(parts: Sequence[Part], grid: Grid) -> list[Part]:
    diagonals = [part.map(lambda cube: on_diagonal(_inside(cube, grid))) for part in parts if part.has(*PAIR)]
    return [part for part in diagonals if part.count.any()]


def _inside(cube: xr.DataArray, grid: Grid) -> xr.DataArray:
    return (
        on_streams(cube, grid.streams)
        if grid.streams is not None and STREAM in cube.dims
        else within(cube, grid.regions)
    )


def full_census(parts: Sequence[Part], years: Sequence[int], grid: Grid, donor: Donor | None = None) -> xr.DataArray:
    """Censuses of one interval inside the country, with zero for stayers that they do not count."""
    if leaving := crossings(parts, "emigration", grid):
        raise InputError(
            f'{leaving[0].name}: a census cannot find people whose destination is "{ABROAD}".\n'
            "Leave those rows out under [migration.exclude], and give emigrants under [emigration]."
        )
    youngest, staying = _youngest(parts), stayers(parts, grid)
    census = complete("migration", movers(parts, grid), years, grid, youngest=youngest, donor=donor)
    if counted := sorted({int(year) for part in staying for year in part.count["year"].values}):
        diagonal = complete("stayers", staying, counted, grid, youngest=youngest)
        ages = np.intersect1d(census["age"], diagonal["age"])
        census, diagonal = sum_ages(census, ages), sum_ages(diagonal, ages).reindex(year=list(years), fill_value=0.0)
        census = with_diagonal(census, diagonal)
    return with_age_ends(census)


def _youngest(parts: Sequence[Part]) -> int:
    """Unless a table shows otherwise, a census did not ask those who were born in its interval."""
    interval = int(parts[0].count.attrs["interval"])
    asks = any(part.has("age") and part.count.where(part.count["age_end"] <= interval, 0.0).any() for part in parts)
    return 0 if asks else interval


def census_tables(
    parts: Sequence[Part], grid: Grid, combined: xr.DataArray | None, names: str
) -> dict[str, xr.DataArray]:
    """The census of every period, or the ``combined`` sources in its place, and immigrants if they are to be used."""
    step = grid.study.step
    years = [int(year) + step for year in grid.periods]
    census = (
        sum_ages(full_census(parts, years, grid), grid.ages) if combined is None else combined.assign_coords(year=years)
    )
    arriving = crossings(parts, "immigration", grid)
    if with_immigrants := _takes_immigrants(arriving, years, grid):
        row = sum_ages(complete("immigration", arriving, years, grid, youngest=_youngest(parts)), grid.ages)
        if combined is not None:
            row = _on_scale_of(row, census, parts, years, grid)
        if STREAM in census.dims:
            census = bordered(census, 0 * row, row, 0 * row.isel(region=0, drop=True))
        else:
            census = with_place(census, row.rename(region="destination"), "origin")

    prepared = [prepare_census(census.sel(year=year, drop=True), year, grid, names) for year in years]
    kind = {"concept": "transition", "interval": step, "age_at": "end"}
    census = declare(xr.concat(prepared, "year").assign_coords(year=grid.periods), **kind)
    cubes = {"migration": _inside(census, grid).assign_attrs(kind)}
    if with_immigrants:
        cubes["census_immigrants"] = one_end(census, "origin", ABROAD).sel(region=grid.regions).assign_attrs(kind)
    return cubes


def _on_scale_of(
    immigrants: xr.DataArray, combined: xr.DataArray, parts: Sequence[Part], years: list[int], grid: Grid
) -> xr.DataArray:
    """A census's immigrants in the same proportion to a combined table as to the census itself."""
    with collect_notices():
        own = sum_ages(full_census(parts, years, grid.unrecorded()), grid.ages)
    counted, scaled = (cube.sum("origin").rename(destination="region") for cube in (own, combined))
    share = (
        ratio(immigrants, counted)
        if (own - off_diagonal(own)).any()
        else ratio(immigrants, scaled - immigrants).clip(min=0.0)
    )
    if not share.isel(age=0).any():
        share = share.where(share["age"] > 0, share.isel(age=1, drop=True) / 2)
    return share * scaled


def _takes_immigrants(arriving: Sequence[Part], years: list[int], grid: Grid) -> bool:
    """A census's immigrants are true transitions, so they are preferred unless the study says otherwise."""
    tables = (*grid.study.immigration, *grid.study.emigration)
    covers = set(years) <= {year for part in arriving for year in part.count["year"].values}
    if arriving and not grid.study.immigration and not grid.study._converts():
        return True
    if covers and not (
        grid.study.immigration and any(table.moves_per_migrant or table.uncertainty == 0 for table in tables)
    ):
        return True
    note_unused(arriving, "immigration")
    return False


def note_unused(parts: Sequence[Part], role: str) -> None:
    if parts:
        note(
            f"{listing(part.name for part in parts)}: the {role} in it was not used. It is taken from [{role}], if "
            "the study has that."
        )


def nobody_moves(stocks: xr.DataArray, grid: Grid) -> xr.DataArray:
    if len(grid.regions) > 1:
        warn("The study has no [[migration]] table, so nobody is taken to move between its regions.")
    if grid.streams is not None:
        return at_origin(xr.zeros_like(stocks), xr.Dataset(coords=grid.streams.coords))
    return xr.zeros_like(stocks).rename(region="origin").expand_dims(destination=text_labels(grid.regions))


def no_migration(grid: Grid) -> xr.DataArray:
    nobody = nobody_moves(grid.rough.sel(year=grid.periods), grid)
    if grid.study.accounts == "transition":
        return declare(nobody, concept="transition", interval=grid.study.step, age_at="end")
    return declare(nobody.expand_dims(triangle=text_labels(TRIANGLES)), concept="movement", age_at="event")
