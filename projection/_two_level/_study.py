"""The two-level projection of a study, from the tables that were read to those of the result."""

import pandas as pd
import xarray as xr

from ...data._long_tables import to_long
from ...estimation._study._unknowns import fill_suppressed, spread_not_stated
from ...schemas import InputError
from ...schemas._dimensions import name_cells, text_labels
from ...schemas._errors import Problems
from ...schemas._identities import CLOSURE
from ...schemas._notices import note, warn
from ...schemas._subregion_settings import SUBREGION_TABLES, SubregionInputs, SubregionSettings
from ...schemas._tables import verify_table
from .._operator import GrowthOperator
from ._exchange import operator_with_migration
from ._groups import age_links, linked, sex_links, shares, within
from ._mobility import mobility_rates, update_mobility
from ._model import areas_of, two_level_change

_DOUBTFUL = 0.01
"""The share of a region's people beyond which scaling its subregions is a warning."""


def subregion_tables(
    operator: GrowthOperator,
    population: xr.DataArray,
    year: int,
    steps: int,
    inputs: SubregionInputs,
    settings: SubregionSettings,
) -> dict[str, pd.DataFrame]:
    """Each table of the two-level projection by its name, checked against its schema.

    ``population`` is the regions' stock in ``year``. The subregions' own stocks only say how it is shared.
    """
    population = operator._label(operator._stock(population))
    counts = {role: _counts(cube) for role, cube in inputs.cubes.items()}
    problems, bases = Problems(), dict[str, xr.Dataset]()
    with problems.gather():
        parts = _shared_out(population, counts["population"], inputs, year, settings.population.tolerance)
    if "tabulation_a" in counts:
        with problems.gather():
            operator = operator_with_migration(operator, counts["tabulation_a"])
            note(
                f"Subregions are projected with the migration of {counts['tabulation_a'].attrs['source']}, so their "
                "sums differ from the projection of the regions."
            )
    with problems.gather():
        dwellings = settings.tabulation_b.dwellings
        bases["census"] = mobility_rates(operator, counts["tabulation_b"], inputs.subregions, dwellings=dwellings)
        if "survey" in counts:
            bases["survey"] = update_mobility(operator, bases["census"], counts["survey"])
    problems.raise_any()

    areas = areas_of(operator, bases["census"])
    start = _of_parent(population, areas).copy()
    start.loc[{"region": parts["region"].values}] = parts
    by_basis = xr.DataArray(text_labels(list(bases)), dims="basis", name="basis")
    changes = [two_level_change(operator, rates, start, steps, year=year) for rates in bases.values()]
    change = xr.concat(changes, by_basis).drop_vars("parent")
    later = change["end"].assign_coords(year=change["year"] + operator.step)
    stocks = xr.concat([start.expand_dims(basis=by_basis.values, year=[year]), later], "year")
    gap = abs(within(stocks, areas) - _of_parent(operator.project(population, steps, year=year), areas))
    if (wrong := gap > CLOSURE + 1e-10 * within(stocks, areas)).any():
        raise RuntimeError(f"popledger made subregions that miss their region's sum at {name_cells(wrong)}, and stops.")
    return _tables(stocks, change, xr.concat(list(bases.values()), by_basis), areas)


def _counts(bounds: xr.Dataset) -> xr.DataArray:
    """One number for each cell, without the labels that are not stated."""
    counts, name = bounds["lower"], bounds.attrs["source"]
    if hidden := int((counts < bounds["upper"]).sum()):
        note(f"{name}: {hidden:,} suppressed cells were estimated within their bounds.")
        counts = fill_suppressed(counts, bounds["upper"])
    stated = spread_not_stated(counts.assign_attrs(bounds.attrs), name)
    if stated.size < counts.size:
        note(f"{name}: counts with a label that is not stated were spread over the others, pro rata.")
    kept = {key: coord for key, coord in bounds.sel(stated.indexes).coords.items() if key not in stated.coords}
    return stated.assign_coords(kept).assign_attrs(bounds.attrs)


def _of_parent(cube: xr.DataArray, parents: xr.DataArray) -> xr.DataArray:
    return cube.sel(region=parents.values).assign_coords(region=parents["region"].values)


def _shared_out(
    population: xr.DataArray, stocks: xr.DataArray, inputs: SubregionInputs, year: int, tolerance: float
) -> xr.DataArray:
    """The stock of each divided region, shared as its subregions' own stocks are in each sex and age."""
    name = stocks.attrs["source"]
    if "year" in stocks.coords and int(stocks["year"]) != year:
        raise InputError(
            f"{name}: is of {int(stocks['year'])}, but the projection starts in {year}.\n"
            "Give that year's stocks, or recode the year if their shares still hold."
        )
    owners = {part: region for region, parts in inputs.subregions.items() for part in parts}
    parents = xr.DataArray(text_labels(list(owners.values())), {"region": text_labels(list(owners))})
    links = sex_links(stocks, population["sex"].values, name), age_links(stocks, population["age"].values, name)
    counts = linked(stocks.sel(region=list(owners)), *links)
    wanted, found = _of_parent(population, parents), within(counts, parents)

    # Both are compared in the wider of their groups, which is counted once however often it was repeated.
    merged = [_same_group(link) for link in links]
    repeats = linked(xr.ones_like(wanted), *merged)
    gap = (found - linked(wanted, *merged)) / repeats
    problems = Problems()
    for region, (part, *_) in inputs.subregions.items():
        cells, total = gap.sel(region=part), float(wanted.sel(region=part).sum())
        surplus, changed = float(cells.sum()), float(abs(cells).sum())
        sums = f'{name}: the subregions of "{region}" hold {total + surplus:,.0f} people, and the region {total:,.0f}.'
        if abs(surplus) > tolerance * total + CLOSURE or (total and not found.sel(region=part).any()):
            problems.add(
                f"{sums}\nAdd any subregion that is missing, or raise tolerance under [subregions.population] from "
                f"{tolerance:g}, to scale them."
            )
        elif changed > CLOSURE:
            (warn if changed > _DOUBTFUL * total else note)(
                f"{sums} They were scaled to it in every sex and age, which added or removed {changed:,.1f} people."
            )
    problems.raise_any()
    return (wanted * shares(counts, found, name, "people", wanted > 0).fillna(0.0)).transpose(*population.dims)


def _same_group(link: xr.DataArray) -> xr.DataArray:
    """Which of the projection's groups draw on one group of the table."""
    return xr.DataArray(link.values @ link.values.T, link.coords, link.dims)


def _tables(
    stocks: xr.DataArray, change: xr.Dataset, rates: xr.Dataset, areas: xr.DataArray
) -> dict[str, pd.DataFrame]:
    owner = areas.to_series()

    def long(cubes: xr.Dataset, *dims: str, place: str = "subregion", zeros: bool = True) -> pd.DataFrame:
        cubes = cubes.rename(region="subregion") if "region" in cubes.dims else cubes
        table = to_long(cubes, ("basis", *dims, "sex", "age"), zeros=zeros)
        codes, regions = pd.factorize(owner[table[place].cat.categories])
        region = pd.Categorical.from_codes(codes[table[place].cat.codes], pd.Index(regions))
        table.insert(list(table.columns).index(place), "region", pd.Series(region))
        return table

    divided = list(owner.index[owner.duplicated(keep=False)])
    rates = rates.sel(region=divided, origin=divided, destination=divided)
    tables = {
        "subregion_projection": long(stocks.to_dataset(name="count"), "year", "subregion"),
        "subregion_change": long(change, "year", "subregion"),
        "subregion_rates": long(rates.drop_vars("propensity"), "subregion"),
        "subregion_propensities": long(rates[["propensity"]], "origin", "destination", place="origin", zeros=False),
    }
    return {name: verify_table(table, SUBREGION_TABLES[name], name) for name, table in tables.items()}
