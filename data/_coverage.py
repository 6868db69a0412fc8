"""Checks that a study's tables cover it, and warns of rows that seem to be missing."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from ..schemas import ABROAD, Study
from ..schemas._ages import age_label
from ..schemas._dimensions import AGE_NOT_STATED, NOT_STATED, PLACES, name_cells, strata_of
from ..schemas._errors import Problems, did_you_mean, listing, quoted
from ..schemas._flows import departures, margins
from ..schemas._notices import warn
from ..schemas._settings import Table
from ..schemas._stages import Reading, Source
from ..schemas._streams import STREAM

_MANY = 30
"""A yearly count so large that no year would lack it by chance."""


def stated(cube: xr.DataArray | xr.Dataset, dim: str) -> list[str]:
    special = (NOT_STATED, AGE_NOT_STATED, *[ABROAD] * (dim in PLACES))
    return [label for label in cube[dim].values.tolist() if label not in special]


def check_stocks(cube: xr.Dataset, reading: Reading, study: Study, problems: Problems) -> None:
    name, cube = study.population._name, cube.sel({dim: stated(cube, str(dim)) for dim in cube.dims})
    years = cube["year"].values
    if absent := sorted(set(range(years[0], years[-1], study.step)) - set(years)):
        problems.add(
            f"{name}: has no stock for {listing(absent)}, which lies between two others.\n"
            "Add it, or split the study there."
        )
    earlier = [year for year in reading.years if year < years[0] and years[0] > study.start]
    later = [year for year in reading.years if year > years[-1] and years[-1] < study.end]
    if unused := earlier + later:
        warn(
            f"{name}: lacks the stock of {study.end if later else study.start}, which was built from "
            f"the events, while its stock of {listing(unused)} was not used. Check start and end."
        )
    if (holes := ~cube["has_row"]).any():
        problems.add(f"{name}: has no row for {name_cells(holes)}.\n{_advice_on_holes(holes)}")
    first, last, end = int(cube["age"][0]), int(cube["age"][-1]), float(cube["age_end"][-1])
    if first != 0:
        problems.add(
            f"{name}: its ages start at {first}, but accounts follow people from birth.\nAdd the younger ages."
        )
    if np.isfinite(end):
        problems.add(
            f'{name}: its last age, "{age_label(last, end)}", is closed, but accounts need an open group.\n'
            f'Add the older people or, if they are in it, recode it to "{last}+" under [population.recode.age].'
        )
    for dim in ("region", *study.strata):
        _check_for_totals(cube["lower"], dim, name, problems)


def _advice_on_holes(holes: xr.DataArray) -> str:
    share = holes.mean([dim for dim in holes.dims if dim != "region"]).to_series()
    rarest = str(share.idxmax())
    if share.max() >= 0.5 and (nearest := did_you_mean(rarest, share.drop(rarest).index)):
        return f'The region "{rarest}" has few rows.{nearest} If so, correct or recode it.'
    return "A stock is never taken for zero. Add the rows, with 0 if need be."


def _check_for_totals(stocks: xr.DataArray, dim: str, name: str, problems: Problems) -> None:
    """A region or a stratum that is the sum of the others in every cell is everybody under another name."""
    cells = [other for other in stocks.dims if other != dim]
    others = stocks.sum(dim) - stocks
    is_sum = abs(stocks - others).sum(cells) < 0.001 * stocks.sum(cells)
    if stocks.sizes[dim] > 2 and int(is_sum.sum()) == 1:
        label = stocks[dim].values[is_sum.values][0]
        # Among a few it may be chance.
        (problems.add if stocks.sizes[dim] > 4 else warn)(
            f'{name}: {dim} "{label}" is the sum of all the others, as if everybody were counted twice.\n'
            f'Add {dim} = "{label}" under [population.exclude], and under the other tables that have it.'
        )


def check_strata(cube: xr.Dataset, role: str, table: Table, problems: Problems) -> None:
    for dim in (dim for dim in strata_of(cube) if dim not in table.constant):
        has_rows = cube["has_row"].any(set(cube.dims) - {dim}).to_series()
        if absent := quoted(has_rows.index[~has_rows]):
            # Nobody is born here into a stratum such as the foreign-born.
            (warn if role == "births" else problems.add)(
                f"{table._name}: has no row for the {dim} {absent}, as if it had no {role}.\n"
                "Add its rows. One with a count of 0 will do."
            )


def warn_of_immortals(deaths: xr.Dataset, name: str, population: Source) -> None:
    """A large group without a death at any age in any year has lost its rows."""
    groups = [dim for dim in deaths.dims if dim in population.count.dims and dim not in ("year", "age")]
    people = population.count.isel(year=0).sum([dim for dim in population.count.dims if dim not in (*groups, "year")])
    if (immortal := ~deaths["has_row"].any(set(deaths.dims) - set(groups)) & (people > 50 * _MANY)).any():
        warn(f"{name}: has no row at any age for {name_cells(immortal.reset_coords(drop=True))}. It was taken as zero.")


def check_events(cube: xr.Dataset, name: str, population: Source, problems: Problems) -> None:
    regions = stated(population.count, "region")
    if STREAM in cube.dims:
        # Among many regions a small one may have no flow worth a row. The rest is checked as if by origin.
        leaving, arriving = (rows.sel(region=regions) for rows in margins(cube["has_row"] * 1.0))
        cube = xr.Dataset({"has_row": leaving > 0, "lower": departures(cube["lower"]).sel(region=regions)})
        cube, rows = cube.rename(region="origin"), []
        if (apart := (leaving + arriving).sum(set(leaving.dims) - {"region"}) == 0).any():
            warn(f"{name}: has no row for {name_cells(apart)}. Nobody is taken to enter or leave there.")
    else:
        ends = [dim for dim in PLACES if dim in cube.dims]
        rows = [cube["has_row"].any(set(cube.dims) - {dim}).sel({dim: regions}).values for dim in ends]
    if rows and (absent := [region for region, count in zip(regions, np.sum(rows, axis=0), strict=True) if not count]):
        problems.add(
            f"{name}: has no row for the region {quoted(absent)}, which is in {population.name}.\n"
            "Add its rows (one row with a count of 0 will do), or leave it out under [population.exclude]."
        )
    elif (
        "sex" in cube.dims and "sex" in population.count.dims and stated(cube, "sex") != stated(population.count, "sex")
    ):
        problems.add(
            f"{name}: has the sexes {quoted(stated(cube, 'sex'))}, but {population.name} has "
            f"{quoted(stated(population.count, 'sex'))}.\n"
            "Add the missing rows, or choose the same sex in every table with filter."
        )
    else:
        _warn_of_missing_blocks(
            cube[["has_row", "lower"]].isel({dim: slice(len(stated(cube, str(dim)))) for dim in cube.dims}), name
        )


def _warn_of_missing_blocks(cube: xr.Dataset, name: str) -> None:
    """An absent row is zero, but a block that other years fill is more likely lost. The widest one is named."""
    if cube.sizes["year"] == 1 and "triangle" not in cube.dims:
        return
    dims = [str(dim) for dim in cube.dims if dim != "year"]
    for kept in (kept for size in sorted({1, 2, len(dims)}) for kept in combinations(dims, size)):
        blocks = cube.sum([dim for dim in dims if dim not in kept])
        present = blocks["has_row"] > 0
        among = ["year", "triangle"] if kept == ("triangle",) else ["year"]
        missing = ~present & (blocks["lower"].sum(among) >= _MANY * present.sum(among).clip(min=1))
        if missing.any():
            warn(f"{name}: has no row at all for {name_cells(missing)}, unlike the rest. It was taken as zero.")
            return


def check_years(sources: Sequence[Source], needed: range, problems: Problems) -> None:
    """The tables of one section must cover ``needed`` between them, in the years that the study calls them."""
    covered = {year for source in sources for year in source.years_covered()}
    if absent := sorted(set(needed) - covered):
        shown = sorted(
            {year for source in sources for year in source.published_years(absent) if year not in source.reading.years}
        )
        is_events = sources[0].count.attrs["concept"] == "movement"
        labelled_by_end = is_events and absent == [needed[0]] and needed.stop in sources[0].reading.years
        hint = ' If its years are labelled by their end, add year_is = "end".' * labelled_by_end
        problems.add(
            f"{listing(source.name for source in sources)}: has no row for {listing(shown or absent)}, which the study "
            f"needs.\nAdd the rows, or change start or end.{hint}"
        )


def warn_of_twins(sources: Sequence[Source]) -> None:
    for first, second in combinations(sources, 2):
        if (
            first.reading.sha256 == second.reading.sha256
            and first.count.shape == second.count.shape
            and np.array_equal(first.count, second.count, equal_nan=True)
        ):
            warn(
                f"{second.name}: [{first.role}] and [{second.role}] read the same counts. Check their path and filter."
            )
