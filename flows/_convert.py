"""``popledger convert``: from a flow table in a file to another interval or concept."""

import sys
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from ..data._lone_tables import check_output, read_lone_table, write_lone_table
from ..data._reader._grid import fold
from ..estimation import convert
from ..estimation._age_sums import sum_ages
from ..estimation._conversion._calibrate import calibrate_flows
from ..estimation._conversion._forward import MOVES, Method
from ..estimation._conversion._tables import as_flows, kind_attrs, kind_name, parse_kind
from ..estimation._study._unknowns import fill_suppressed, spread_not_stated
from ..schemas import ABROAD, InputError, collect_notices
from ..schemas._dimensions import PAIR, PLACES, name_cells, not_stated_label, text_labels
from ..schemas._errors import listing
from ..schemas._flows import off_diagonal
from ..schemas._notices import note, warn
from ._console import print_notices


def convert_table(
    path: Path,
    out: Path,
    kinds: tuple[str, str],
    *,
    population: Path | None,
    pair: tuple[Path, Path] | None,
    method: str,
    parameter: float | None,
    by_age: bool,
    by_stream: bool,
) -> None:
    source, target = map(parse_kind, kinds)
    check_output(out, filter(None, [path, population, *(pair or ())]))
    if (pair and parameter is not None) or (not pair and (by_age or not by_stream)):
        raise InputError("--by-age and --overall go with --calibrate, and --parameter goes without it.")
    reader = _Reader()
    with collect_notices() as notices:
        try:
            table = reader.flows(path, source)
            stocks = reader.counts(population) if population else None
            calibration = None
            if pair:
                both = []
                for file, interval in zip(pair, (source, target), strict=True):
                    counts = reader.flows(file, interval)
                    needs_people = interval == MOVES or not (counts - off_diagonal(counts)).any()
                    both.append(
                        as_flows(counts, _population(stocks, counts, population) if needs_people else None, str(file))
                    )
                short, long = sorted(both, key=lambda flows: flows.interval)
                calibration = calibrate_flows(short, long, cast(Method, method), by_age=by_age, by_stream=by_stream)
            result = convert(
                table,
                kind_name(target),
                population=_population(stocks, table, population),
                method=cast(Method, method),
                parameter=parameter,
                calibration=calibration,
            )
        except InputError as error:
            names = {"table:": f"{path}:", "population:": f"{population}:"}
            raise InputError(*(_renamed(problem, names) for problem in error.problems)) from None
        finally:
            print_notices(notices)

    written = write_lone_table(result[["count", "probability"]], out)
    before, after = (float(off_diagonal(cube).sum()) for cube in (table, result["count"]))
    print(
        f"{written}: {before:,.0f} as {kind_name(source)} became {after:,.0f} as {kind_name(target)}, by the method "
        f"{method}"
    )
    if calibration:
        fitted = f"parameter {calibration.parameter:.4g}" if calibration.parameter is not None else "a factor"
        print(
            f"Calibration: {fitted}, WAPE {calibration.wape:.2%}, largest miss of a probability "
            f"{calibration.largest_error:.2g}"
        )


def _renamed(problem: str, names: dict[str, str]) -> str:
    for argument, file in names.items():
        if problem.startswith(argument):
            problem = file + problem.removeprefix(argument)
    return problem.replace("Give the population.", "Give them with --population TABLE.")


class _Reader:
    """Reads tables so that a region is spelt alike in all of them."""

    def __init__(self) -> None:
        self._spellings: dict[str, str] = {}

    def counts(self, path: Path, **kind: object) -> xr.DataArray:
        table = read_lone_table(path)
        print(f"{path}: by {listing(table.dims, 9) or 'nothing'}", file=sys.stderr)
        if (unknown := table["upper"] == np.inf).any():
            raise InputError(f"{path}: the count is unknown at {name_cells(unknown)}.\nGive it, or a bound such as <5.")
        count = fill_suppressed(table["lower"], table["upper"]).assign_attrs(kind)
        if any(not_stated_label(dim) in count.indexes[dim] for dim in count.dims):
            note(f"{path}: counts with a label that is not stated were spread pro rata.")
            count = spread_not_stated(count, str(path))
        for dim in (dim for dim in PLACES if dim in count.dims):
            count[dim] = text_labels([self._spellings.setdefault(fold(text), text) for text in count[dim].values])
        return count

    def flows(self, path: Path, interval: int) -> xr.DataArray:
        count = self.counts(path, **kind_attrs(interval))
        if not set(PAIR) <= set(count.dims):
            raise InputError(
                f"{path}: needs the columns origin and destination.\nComplete it first with: popledger estimate"
            )
        for dim in (str(dim) for dim in count.dims if str(dim).startswith("interval")):
            if str(interval) not in count.indexes[dim]:
                raise InputError(
                    f"{path}: its {dim} is {listing(count[dim].values)}, and never {kind_name(interval)}.\n"
                    "Check the kind."
                )
            note(f"{path}: only the rows whose {dim} is {interval} were used.")
            count = count.sel({dim: str(interval)}, drop=True)
        regions = dict.fromkeys([*count["origin"].values, *count["destination"].values])
        if regions.pop(ABROAD, False) is None:
            note(f'{path}: "{ABROAD}" has no population at risk, and was left out.')
        if interval != MOVES and (
            strays := [region for region in regions if region not in count["destination"].values]
        ):
            warn(
                f'{path}: nobody lives in the origin {listing(strays)}. If it is no region, write "{ABROAD}" or "not '
                'stated".'
            )
        count = count.reindex(dict.fromkeys(PAIR, text_labels(list(regions))), fill_value=0.0)
        return count


def _population(stocks: xr.DataArray | None, table: xr.DataArray, path: Path | None) -> xr.DataArray | None:
    """The stocks of the table's years, summed to its ages and over what it lacks."""
    if stocks is None:
        return None
    if "origin" in stocks.dims and "region" not in stocks.dims:
        stocks = stocks.rename(origin="region")
    if "year" in stocks.dims:
        if "year" in table.dims:
            if lacking := sorted(set(table["year"].values) - set(stocks["year"].values)):
                warn(f"{path}: has no stock for {listing(lacking)}, so that of the nearest year was used.")
            stocks = stocks.sel(year=table["year"].values, method="nearest").assign_coords(year=table["year"].values)
        else:
            if stocks.sizes["year"] > 1:
                note(f"{path}: the table has no years, so the mean of the stocks was used.")
            stocks = stocks.mean("year")
    if stocks.sizes.get("sex") == 1 and "sex" not in table.dims:
        warn(f"{path}: holds only one sex, which was taken for everybody at risk in the table.")
    if "age" in stocks.dims and "age" in table.dims:
        ages = table["age"].values
        if not set(ages) <= set(stocks["age"].values):
            raise InputError(f"{path}: its ages do not sum to those of the table, which start at {listing(ages, 30)}.")
        stocks = sum_ages(stocks.sel(age=slice(ages[0], table["age_end"].values[-1] - 1)), ages)
    return stocks.sum([dim for dim in stocks.dims if dim not in (*table.dims, "region")])
