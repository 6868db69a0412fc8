"""Checks a study's later sections against its labels, so that a mistake in them shows before the work."""

import xarray as xr

from ..lifetables._life_table import checked_ages
from ..projection import households
from ..projection._changes import check_change
from ..projection._shrinking._groups import region_groups
from ..projection._totals import targets_by_year
from ..schemas import Accounts, Observed, SingleYear, Sources, Study
from ..schemas._errors import Problems, did_you_mean, listing


def check_assumptions(study: Study, sources: Sources, grid: Observed | Accounts | SingleYear) -> None:
    population = grid.population
    stock = xr.ones_like(population.isel(year=0, drop=True) if "year" in population.dims else population)
    problems, regions = Problems(), list(stock["region"].values)
    for key, ages in (("life_table", study.life_table.ages), ("shrinking", study.shrinking and study.shrinking.ages)):
        with problems.gather(f"[{key}] "):
            checked_ages(ages or [0], stock)
    if projection := study.projection:
        for section in (projection, *projection.scenario):
            for change in section.change:
                with problems.gather():
                    check_change(change, stock, study.end)
        for totals in (totals for tables in sources.totals().values() for totals in tables):
            with problems.gather():
                targets_by_year(totals, stock, range(study.end, projection.until + 1, study.step))
        for source in sources._of("headship"):
            with problems.gather():
                households(stock.expand_dims(year=[study.end]), source.count.rename(source.name))
    if study.shrinking and study.shrinking.groups:
        with problems.gather("[shrinking] "):
            region_groups(regions, study.shrinking.groups, "groups")

    targets = study.stable.control.targets if study.stable.control else ()
    years = {study.stable.components_until or study.end, *(target.year for target in targets)}
    if wrong := sorted(year for year in years if year < study.end or (year - study.end) % study.step):
        problems.add(f"[stable] {listing(wrong)} is not a whole number of {study.step}-year steps after {study.end}.")
    for region in {target.region for target in targets if target.region and target.region not in regions}:
        problems.add(f'[stable] control.targets: there is no region "{region}".{did_you_mean(region, regions)}')
    problems.raise_any()
