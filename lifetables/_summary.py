"""The measures that a study gives beside its life table: those of the comparative study's tables."""

from typing import Any, get_args

import numpy as np
import xarray as xr

from ..accounts._age_rates import mothers
from ..schemas._dimensions import bare, declare, ratio, text_labels
from ..schemas._flows import departures, is_diagonal
from . import _levels
from ._columns import single_region_tables, slope_on_single
from ._from_rates import RateMethod
from ._structure import age_structure, regional_disparity


def summarise_table(table: xr.Dataset, rates: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The ``lifetime`` measures as matrices, and the totals that :func:`summarise` takes."""
    bearing = [_bearing(table)]
    lifetime = xr.Dataset(
        {
            "share": _levels.migration_levels(table),
            "gross_migraproduction": _levels.gross_migraproduction(table["migration_rate"]),
            "net_migraproduction": _levels.net_migraproduction(table).rename(region="destination"),
            "net_reproduction": _levels.net_reproduction(
                table.sel(sex=bearing), rates["fertility_rate"].sel(sex=bearing)
            ).reindex(sex=table["sex"]),
        }
    )
    totals = {"years": "expectancy", "leaving_rate": "migration_rate"}
    sums = {name: table[column] for name, column in totals.items()} | {
        "moves": lifetime["net_migraproduction"],
        "births": lifetime["net_reproduction"],
    }
    return declare(lifetime), xr.Dataset(sums).map(departures)


def _bearing(cubes: xr.Dataset) -> str:
    return "female" if "female" in cubes["sex"] else str(cubes["sex"].values[0])


def summarise(
    expectancy: xr.DataArray, totals: xr.Dataset, rates: xr.Dataset, population: xr.DataArray, **options: Any
) -> dict[str, xr.Dataset]:
    """``single_region``, ``indicators`` and ``disparity``. ``options`` are those that made the life table.

    ``expectancy`` is at birth, by origin and destination. ``totals`` has, by region, the ``years`` to come and the
    ``leaving_rate`` at each age, and the ``moves`` and ``births`` of a lifetime.
    """
    if options.get("method") not in get_args(RateMethod):
        options = options | {"method": "exponential"}
    exposure, bearing, years = rates["exposure"], _bearing(rates), totals["years"].isel(age=0, drop=True)
    single = single_region_tables(rates["death_rate"], **options)
    daughters = rates["fertility_rate"].sel(sex=[bearing])
    by_birth = {
        "life_expectancy": years,
        "retention": expectancy.where(is_diagonal(expectancy), 0.0).pipe(departures).compute() / years,
        "net_migraproduction": totals["moves"],
        "net_reproduction": totals["births"].sel(sex=[bearing]),
    }
    regional: dict[Any, xr.DataArray] = {
        **by_birth,
        "gross_migraproduction": _levels.area_under(totals["leaving_rate"]),
        "single_region_life_expectancy": single["expectancy"].isel(age=0, drop=True),
        "gross_reproduction": _levels.gross_reproduction(daughters),
        "total_fertility": _all_sexes(_levels.gross_reproduction(rates["fertility_rate"])),
        **age_structure(_all_sexes(population)).data_vars,
    }

    # What belongs to a region of birth is weighted by births. The rest is worked out for the country as one region.
    births = (rates["fertility_rate"] * mothers(exposure)).sum("age")
    weights = ratio(births, births.sum("region"), 1 / births.sizes["region"])
    national: dict[Any, xr.DataArray] = {
        name: (weights * regional[name]).sum("region", skipna=False) for name in by_birth
    }
    fertility = _as_one_region(rates["fertility_rate"], mothers(exposure))
    deaths = _as_one_region(rates["death_rate"], exposure)
    leaving = _as_one_region(totals["leaving_rate"], exposure)
    national |= {
        "gross_migraproduction": _levels.area_under(leaving),
        "single_region_life_expectancy": single_region_tables(deaths, **options)["expectancy"].isel(age=0, drop=True),
        "gross_reproduction": _levels.gross_reproduction(fertility.sel(sex=[bearing])),
        "total_fertility": _all_sexes(_levels.gross_reproduction(fertility)),
        **age_structure(_all_sexes(population).sum("region")).data_vars,
    }
    national = {
        name: cube.squeeze("region", drop=True) if "region" in cube.dims else cube for name, cube in national.items()
    }
    values = _by_indicator(regional)
    national_values = _by_indicator(
        national | {"regression_to_mean": slope_on_single(totals["years"], single["expectancy"])}
    )
    disparity = regional_disparity(values, national_values.sel(indicator=values["indicator"]))
    return {
        "single_region": single[["death_rate", "survivors", "expectancy"]]
        .rename(expectancy="years")
        .assign(years_with_migration=totals["years"]),
        "indicators": values.to_dataset(name="value"),
        "disparity": xr.merge([national_values.rename("national"), disparity.reindex_like(national_values)]),
    }


def _all_sexes(cube: xr.DataArray) -> xr.DataArray:
    return cube if cube.sizes["sex"] == 1 else cube.sum("sex").expand_dims(sex=text_labels(["total"]))


def _as_one_region(rate: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    pooled = ratio((rate * exposure).sum("region"), exposure.sum("region"), np.nan).fillna(rate.mean("region"))
    return pooled.expand_dims(region=text_labels(["all"]))


def _by_indicator(measures: dict[Any, xr.DataArray]) -> xr.DataArray:
    """One cube, with NaN for a sex that an indicator is not given for."""
    sexes = text_labels(sorted({sex for cube in measures.values() for sex in cube["sex"].values}))
    cubes = [
        bare(cube if list(cube["sex"].values) == list(sexes) else cube.reindex(sex=sexes)) for cube in measures.values()
    ]
    return xr.concat(cubes, "indicator").assign_coords(indicator=text_labels(list(measures)))
