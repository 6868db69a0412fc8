"""How well each period's rates would have projected the stocks that came after it."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..accounts._age_rates import mothers
from ..estimation._age_sums import sum_ages
from ..schemas import Accounts, InputError, collect_notices
from ..schemas._ages import grow_older
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import declare, match_labels, ratio, strata_of, text_labels
from ..schemas._errors import listing
from ._basis import Bases
from ._operator import CELL
from ._step import take_step

_CHILDBEARING = slice(15, 44)


def backtest(accounts: Accounts, later: xr.DataArray | None = None) -> xr.DataArray:
    """Project from the end of each period, and score the result against every stock that was given after it.

    The model ``"popledger"`` holds that period's rates and immigrants constant. ``"hamilton-perry"`` is the usual
    baseline, :func:`hamilton_perry`. Strata are summed first.

    Args:
        accounts: Periods whose stocks were both given serve as bases.
        later: Stocks after the accounts' last, by ``year``, ``sex``, ``age`` and ``region``. Finer ages are summed.

    Returns:
        Σ|projected − stock| / Σ stock by ``model``, ``base_year`` (the period's end), ``horizon`` in years, and
        ``level``: ``"cell"`` by region, sex and age, or ``"region"`` alone. NaN has no stock to score against.
    """
    return score_bases(Bases(accounts.total()), later)


def score_bases(rates_of: Bases, later: xr.DataArray | None) -> xr.DataArray:
    accounts, step = rates_of.base, rates_of.base.step
    assert isinstance(accounts, Accounts)
    given = accounts.observed["end"].dropna("year")
    stocks = given.assign_coords(year=given["year"] + step)
    if later is not None:
        stocks = xr.concat([stocks, _conformed(later, accounts)], "year")
    last = int(stocks["year"].values.max(initial=0))
    has_start = accounts.observed["start"].notnull().all(CELL)
    bases = [int(year) + step for year in given["year"].values if has_start.sel(year=year) and year + step < last]
    horizons = list(range(step, last - min(bases, default=last) + 1, step))
    labels = {
        "model": text_labels(["popledger", "hamilton-perry"]),
        "base_year": np.array(bases, int),
        "horizon": np.array(horizons, int),
        "level": text_labels(["cell", "region"]),
    }
    scores = xr.DataArray(np.nan, labels, list(labels), name="wape")
    for base in bases:
        before, launch = (accounts.population.sel(year=year, drop=True) for year in (base - step, base))
        # The study's own projection says where rates were borrowed.
        with collect_notices():
            rates = rates_of.make([base - step]).rates.compute()
        paths = {"popledger": _at_rates(launch, rates), "hamilton-perry": _by_ratios(before, launch)}
        for model, path in paths.items():
            for year, projected in zip(range(base + step, last + 1, step), path, strict=False):
                if year in stocks["year"]:
                    truth = stocks.sel(year=year, drop=True)
                    misses = abs(projected - truth).sum(), abs((projected - truth).sum(["sex", "age"])).sum()
                    scores.loc[model, base, year - base] = [float(ratio(miss, truth.sum())) for miss in misses]
    return scores


def _conformed(later: xr.DataArray, accounts: Accounts) -> xr.DataArray:
    later = cube_schema("year", "age", "region").validate(later, "later").sum(strata_of(later))
    own = accounts.population
    if "sex" not in later.dims or list(own["sex"].values) == ["total"]:
        later = later.sum([dim for dim in later.dims if dim == "sex"]).expand_dims(sex=text_labels(["total"]))
    if lacking := sorted(set(own["age"].values) - set(later["age"].values)):
        raise InputError(f"later: has no age group that starts at {listing(lacking)}, as the accounts have.")
    later = sum_ages(later.sortby(["year", "age"]), own["age"].values).sel(year=slice(own["year"].values[-1] + 1, None))
    return match_labels(later, {dim: own[dim].values for dim in CELL}, "later")


def _at_rates(stock: xr.DataArray, rates: xr.Dataset) -> Iterator[xr.DataArray]:
    while True:
        yield (stock := take_step(stock, rates)["end"])


def _by_ratios(before: xr.DataArray, stock: xr.DataArray) -> Iterator[xr.DataArray]:
    def parents(people: xr.DataArray) -> xr.DataArray:
        women = mothers(people)
        return (women.sel(age=_CHILDBEARING) if women["age"].values[-1] >= 45 else women.isel(age=slice(1, None))).sum(
            "age"
        )

    change, children = ratio(stock, grow_older(before), 1.0), ratio(stock.isel(age=0, drop=True), parents(stock))
    while True:
        survivors = grow_older(stock) * change
        yield (stock := survivors.where(stock["age"] > 0, children * parents(survivors)))


def hamilton_perry(population: xr.DataArray, steps: int) -> xr.DataArray:
    """A projection by cohort change ratios, which needs only two stocks (Hamilton and Perry 1962).

    Each cohort grows as the one before it did between the last two years of ``population``, and an empty one had a
    ratio of 1. The first age group keeps its ratio to the women aged 15 to 44.

    >>> labels = {"year": [2000, 2005], "sex": ["total"], "age": [0, 5], "region": ["A"]}
    >>> stocks = xr.DataArray(np.reshape([10.0, 30, 12, 48], (2, 1, 2, 1)), coords=labels)
    >>> hamilton_perry(stocks, 1).sel(year=2010).values.ravel().tolist()
    [18.0, 72.0]
    """
    population = cube_schema("year", *CELL).validate(population, "population").sortby(["year", "age"])
    years, ages = population["year"].values[-2:], population["age"].values
    if len(years) < 2 or len(ages) < 2 or ages[0] != 0 or len({*np.diff(years), *np.diff(ages)}) != 1:
        raise InputError("population: needs two stocks that are as far apart as its ages, which start at 0.")
    before, launch = (population.sel(year=year, drop=True) for year in years)
    stocks = [launch, *itertools.islice(_by_ratios(before, launch), max(steps, 0))]
    return declare(xr.concat(stocks, "year").assign_coords(year=years[1] + ages[1] * np.arange(len(stocks))))
