"""Brings a study's tables to one grid of periods, ages, sexes and regions."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..schemas import ABROAD, InputError, Observed, Sources, Study
from ..schemas._ages import age_label, grow_older, of_older_cohort
from ..schemas._dimensions import PAIR, TRIANGLES, Whole, declare, off_diagonal, ratio, text_labels
from ..schemas._errors import Problems, listing
from ..schemas._notices import note, warn
from ..schemas._stages import Source
from ..schemas._study import InternationalTable
from ._census import prepare_census
from ._lexis import split_triangles, sum_ages
from ._resplit import resplit
from ._unknowns import fill_suppressed, spread_not_stated


@dataclass(frozen=True)
class _Grid:
    """The study's stocks, with NaN in years that have none, and rough ones that stand in for those."""

    study: Study
    population: xr.DataArray
    rough: xr.DataArray
    split_variances: dict[str, xr.DataArray] = field(default_factory=dict)

    @property
    def ages(self) -> Whole:
        return self.population["age"].values

    @property
    def periods(self) -> Whole:
        return self.population["year"].values[:-1]

    @property
    def regions(self) -> list[str]:
        return list(self.population["region"].values)


def harmonise(sources: Sources, study: Study) -> Observed:
    """Complete each table and bring it to the study's periods and ages, without changing its totals.

    Suppressed cells are estimated within their bounds, not-stated counts are spread pro rata, and events are
    split into Lexis triangles.

    Raises:
        InputError: With the problems of all tables at once.
    """
    counts = {id(source): _complete(source) for source in sources._tables}
    (stocks,) = sources._of("population")
    grid = _make_grid(
        counts[id(stocks)], stocks.name, study, [counts[id(s)] for s in sources._tables if s.role != "births"]
    )

    problems, cubes = Problems(), dict[str, xr.DataArray]()
    for source in sources._tables:
        with problems.gather():
            if source.role not in ("population", "migration"):
                cubes[source.role] = _events(_conform(counts[id(source)], source, grid), source, grid)
    with problems.gather():
        tables = [(source, _conform(counts[id(source)], source, grid)) for source in sources._of("migration")]
        cubes = _migration(tables, grid, set(cubes)) | cubes
    problems.raise_any()
    observed = Observed(population=grid.population, **cubes)
    return resplit(observed, grid.split_variances, study.uncertainty) if study.accounts == "movement" else observed


def _complete(source: Source) -> xr.DataArray:
    count = source.count
    if source.bounds is not None:
        hidden = count.isnull()
        count = fill_suppressed(*source.bounds).assign_attrs(count.attrs)
        give = warn if np.isinf(source.bounds[1]).any() else note
        give(
            f"{source.name}: {int(hidden.sum()):,} suppressed or unknown cells were estimated within their bounds, "
            f"at {float(count.where(hidden).sum()):,.0f} in all."
        )
    stated = spread_not_stated(count, source.name)
    if stated.shape != count.shape:
        spread = float(count.sum() - count.sel({dim: stated[dim].values for dim in stated.dims}).sum())
        note(
            f"{source.name}: {spread:,.0f} of the {float(count.sum()):,.0f} counted for {source.role} had a label "
            "that was not stated, and were spread pro rata."
        )
    return stated.assign_attrs(source.count.attrs)


def _make_grid(stocks: xr.DataArray, name: str, study: Study, tables: list[xr.DataArray]) -> _Grid:
    highest = min(int(table["age"][-1]) for table in tables if np.isinf(table["age_end"][-1]))
    open_age = study.open_age or highest // study.step * study.step
    if open_age < study.step:
        raise InputError(
            f"{name}: accounts need at least two age groups, but a table's open group starts at {highest}."
        )
    if study.open_age is None and open_age + study.step <= int(stocks["age"][-1]):
        note(f"The open age group is {open_age}+, because one of the tables has no detail above {highest}.")
    ages = np.arange(0, open_age + 1, study.step)
    _require_nested_ages(stocks, name, ages)
    if "sex" not in stocks.dims:
        stocks = stocks.expand_dims(sex=text_labels(["total"]))
    years = np.arange(study.start, study.end + 1, study.step)
    population = declare(sum_ages(stocks, ages)).reindex(year=years)
    return _Grid(study, population, _rough_stocks(population))


def _rough_stocks(population: xr.DataArray) -> xr.DataArray:
    """Unknown stocks, guessed by moving the cohorts of the nearest known one along, as the country's ages thin out."""
    stocks = [population.isel(year=index, drop=True) for index in range(population.sizes["year"])]
    known = [index for index, stock in enumerate(stocks) if stock.notnull().all()]
    for index in range(known[-1] + 1, len(stocks)):
        stock = stocks[index - 1]
        cohorts = grow_older(stock).where(stock["age"] > 0, stock)
        stocks[index] = cohorts * ratio(stock.sum("region"), cohorts.sum("region"), 1.0)
    for index in range(known[0] - 1, -1, -1):
        stock = stocks[index + 1]
        cohorts = of_older_cohort(stock)
        stocks[index] = cohorts * ratio(stock.sum("region"), cohorts.sum("region"), 1.0)
    return xr.concat(stocks, population["year"])


def _require_nested_ages(count: xr.DataArray, name: str, ages: Whole) -> None:
    for start, end in zip(count["age"].values, count["age_end"].values, strict=True):
        if ((ages > start) & (ages < end)).any():
            fix = (
                f"Set open_age to {start} or less" if np.isinf(end) else "Use a table with finer ages, or a larger step"
            )
            raise InputError(f'{name}: the age group "{age_label(start, end)}" is wider than the study\'s.\n{fix}.')


def _conform(count: xr.DataArray, source: Source, grid: _Grid) -> xr.DataArray:
    """A table with the study's sexes, on ages that nest in the study's."""
    _require_nested_ages(count, source.name, grid.ages)
    sexes = grid.population["sex"].values
    if list(sexes) == ["total"]:
        return (count.sum("sex") if "sex" in count.dims else count).expand_dims(sex=sexes)
    if "sex" not in count.dims:
        raise InputError(
            f"{source.name}: has no detail by sex, but the population has.\n"
            'Use a table that has, or add sum_over = ["sex"] under [population].'
        )
    return count


def _events(count: xr.DataArray, source: Source, grid: _Grid) -> xr.DataArray:
    study = grid.study
    if source.role == "births":
        annual = sum_ages(count.sum("triangle") if "triangle" in count.dims else count, grid.ages)
        if annual.isel(age=0).any():
            raise InputError(
                f"{source.name}: has births at age 0, but age must be the mother's.\nUse a table by her age."
            )
        births = annual.coarsen(year=study.step, coord_func="min").reduce(np.sum)
        return declare(births, age_at="event")
    if isinstance(source.table, InternationalTable):
        count = _as_migrants(count, source.table, study)
    return _triangles(count, source.role, source.name, grid)


def _triangles(count: xr.DataArray, role: str, name: str, grid: _Grid) -> xr.DataArray:
    at_risk = {"immigration": None, "migration": "origin"}.get(role, "region")
    infant_share = grid.study.deaths.infant_share if role == "deaths" else None
    triangles, grid.split_variances[role] = split_triangles(
        count, grid.rough, name, at_risk=at_risk, infant_share=infant_share
    )
    return declare(triangles, concept="movement", age_at="event")


def _as_migrants(moves: xr.DataArray, table: InternationalTable, study: Study) -> xr.DataArray:
    if study.accounts == "movement":
        if table.moves_per_migrant is not None:
            note(f"{table.path}: moves_per_migrant is not used, because movement accounts count moves.")
        return moves
    return moves / (table.moves_per_migrant or 1.0)


def _migration(tables: list[tuple[Source, xr.DataArray]], grid: _Grid, given: set[str]) -> dict[str, xr.DataArray]:
    """The internal migration, and what the same tables say of abroad."""
    study = grid.study
    for source, count in tables:
        if count.attrs["concept"] != study.accounts:
            raise InputError(
                f'{source.name}: has concept = "{count.attrs["concept"]}", but the study asks for {study.accounts} '
                "accounts. "
                "A register counts moves and a census counts people, so one cannot stand for the other.\n"
                f'Set accounts = "{count.attrs["concept"]}", or use a table of the other kind.'
            )
        if study.accounts == "transition" and count.attrs["interval"] != study.step:
            raise InputError(
                f"{source.name}: has interval = {count.attrs['interval']}, but the periods have step = {study.step}.\n"
                "Use a census whose interval is the step."
            )
    if not tables:
        return {"migration": _no_migration(grid)}
    flows = _join_years(tables, grid)
    names = listing(source.name for source, _ in tables)
    inside = dict.fromkeys(PAIR, grid.regions)
    cubes = {}
    if study.accounts == "transition":
        census = sum_ages(flows, grid.ages)
        prepared = [
            prepare_census(census.sel(year=year, drop=True), grid.rough.sel(year=year, drop=True), names)
            for year in census["year"].values
        ]
        kind = {"concept": "transition", "interval": study.step, "age_at": "end"}
        census = declare(xr.concat(prepared, "year").assign_coords(year=grid.periods), **kind)
        cubes["migration"] = census.sel(inside)
        if _takes_census_immigrants(study, ABROAD in census.indexes["origin"], names):
            cubes["census_immigrants"] = census.sel(origin=ABROAD, drop=True).rename(destination="region")
        return cubes

    moves = off_diagonal(flows.sel(inside))
    if (within := float(flows.sel(inside).sum() - moves.sum())) > 1e-6:
        note(f"{names}: {within:,.0f} moves within a region were left out.")
    cubes["migration"] = _triangles(moves, "migration", names, grid)
    for role, (far, near) in (("immigration", PAIR), ("emigration", PAIR[::-1])):
        if ABROAD in flows.indexes[far] and _abroad_is_needed(role, given, names):
            crossing = flows.sel({far: ABROAD, near: grid.regions}, drop=True).rename({near: "region"})
            cubes[role] = _triangles(crossing, role, names, grid)
    return cubes


def _takes_census_immigrants(study: Study, has_abroad: bool, names: str) -> bool:
    """A census's immigrants are true transitions, and are preferred unless the study says otherwise."""
    tables = [table for table in (study.immigration, study.emigration) if table]
    overruled = any(table.moves_per_migrant or table.uncertainty == 0 for table in tables)
    if has_abroad and not (overruled and study.immigration):
        if study.immigration:
            note(
                f"Immigrants were taken from {names}. The arrivals beyond them were put down to round trips, and "
                "taken off the departures too, so that the country's net migration is as published."
            )
        return True
    if has_abroad:
        _abroad_is_needed("immigration", {"immigration"}, names)
    if any(table.moves_per_migrant is None for table in tables):
        note(
            "International moves were taken as migrants. People who came and left within a period overstate "
            "immigration and emigration alike, and the net stays right. Set moves_per_migrant to allow for them."
        )
    return False


def _abroad_is_needed(role: str, given: set[str], names: str) -> bool:
    if role in given:
        note(f"{names}: the {role} in it was not used, because the study has a table of [{role}].")
    return role not in given


def _join_years(tables: list[tuple[Source, xr.DataArray]], grid: _Grid) -> xr.DataArray:
    study = grid.study
    needed = grid.periods + study.step if study.accounts == "transition" else np.arange(study.start, study.end)
    names = listing(source.name for source, _ in tables)
    years = np.concatenate([count["year"].values for _, count in tables])
    if absent := sorted(set(needed) - set(years)):
        raise InputError(
            f"{names}: has no migration for {listing(absent)}, which the study needs.\nAdd it, or change start or end."
        )
    if len(years) > len(needed):
        raise InputError(f"{names}: more than one table covers a year.\nGive each its own years with filter.")
    if len({(tuple(count["age"].values), "triangle" in count.dims) for _, count in tables}) > 1:
        raise InputError(
            f"{names}: the tables have different ages.\nBring them to the same groups under [migration.recode.age]."
        )
    return xr.concat([count for _, count in tables], "year", join="outer", fill_value=0.0).sortby("year")


def _no_migration(grid: _Grid) -> xr.DataArray:
    if len(grid.regions) > 1:
        warn("The study has no [[migration]] table, so nobody is taken to move between its regions.")
    nobody = (
        xr.zeros_like(grid.rough.sel(year=grid.periods)).rename(region="origin").expand_dims(destination=grid.regions)
    )
    if grid.study.accounts == "transition":
        return declare(nobody, concept="transition", interval=grid.study.step, age_at="end")
    return declare(nobody.expand_dims(triangle=text_labels(TRIANGLES)), concept="movement", age_at="event")
