"""``popledger estimate``: from partial tables in files to the full table."""

import sys
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..data._lone_tables import check_output, read_lone_table, write_lone_table
from ..data._reader._grid import fold
from ..estimation import Margin, NetMigration, fit_margins
from ..estimation._age_sums import age_bounds, cover_ages
from ..estimation._study._unknowns import fill_suppressed, spread_not_stated
from ..schemas import InputError, collect_notices
from ..schemas._dimensions import PAIR, PLACES, not_stated_label, text_labels
from ..schemas._errors import listing, quoted
from ..schemas._flows import off_diagonal
from ..schemas._notices import note, warn
from ._console import print_notices


def estimate_table(
    paths: Sequence[Path], out: Path, *, prior: Path | None, net: Path | None, no_diagonal: bool, quadratic: bool
) -> None:
    check_output(out, filter(None, [*paths, prior, net]))
    with collect_notices() as notices:
        try:
            named = [(str(path), _read(path, signed=path is net)) for path in filter(None, [*paths, net, prior])]
            if prior:
                named[-1] = str(prior), _prior_for(named[-1][1], [table for _, table in named[:-1]], str(prior))
            tables = _on_common_labels(named, len(named) - bool(prior))
            margins: list[Margin | NetMigration] = [
                Margin(_known(table), bounds=(table["lower"], table["upper"]), name=str(path))
                for path, table in zip(paths, tables, strict=False)
            ]
            if net:
                margins.append(NetMigration(_known(tables[len(paths)]), name=str(net)))
            fit = fit_margins(
                margins,
                tables[-1]["lower"] if prior else None,
                diagonal=0 if no_diagonal else None,
                objective="quadratic" if quadratic else "entropy",
            )
            _comment_on_places(fit.table, any(set(PAIR) <= set(table.dims) for table in tables))
        finally:
            print_notices(notices)
    written = write_lone_table(fit.table.to_dataset(), out)
    shape = " × ".join(f"{size:,} {dim}" for dim, size in fit.table.sizes.items())
    print(f"{written}: {shape}, {float(fit.table.sum()):,.10g} in all")
    print(f"Every margin is met to {max(fit.error, 1e-16):.0e} of its cells, after {fit.sweeps:,} sweeps.")


def _read(path: Path, *, signed: bool) -> xr.Dataset:
    table = read_lone_table(path, signed=signed)
    if not signed and "region" in table.dims:
        raise InputError(f'{path}: a flow has two ends, so "region" could be either.\nHead it origin or destination.')
    print(f"{path}: by {listing(table.dims, 9) or 'nothing, as a total'}", file=sys.stderr)
    if any(not_stated_label(dim) in table.indexes[dim] for dim in table.dims):
        stated = table.drop_sel(
            {dim: not_stated_label(dim) for dim in table.dims if not_stated_label(dim) in table.indexes[dim]}
        )
        if stated["lower"].sum() == table["lower"].sum():
            return stated
        note(f"{path}: counts with a label that is not stated were spread pro rata.")
        filled = fill_suppressed(table["lower"], table["upper"]).assign_attrs(concept="transition")
        spread = spread_not_stated(filled, str(path)).drop_attrs()
        return (
            stated + (spread - filled.sel({dim: spread[dim].values for dim in spread.dims})).clip(min=0.0).drop_attrs()
        )
    return table


def _known(table: xr.Dataset) -> xr.DataArray:
    return table["lower"].where(table["lower"] == table["upper"])


def _prior_for(prior: xr.Dataset, margins: Sequence[xr.Dataset], name: str) -> xr.Dataset:
    """A prior of one year serves any year, and its unknown cells are estimated from its own pattern."""
    years = {year for margin in margins if "year" in margin.dims for year in margin["year"].values}
    if prior.sizes.get("year") == 1:
        prior = prior.isel(year=0, drop=True)
    elif "year" in prior.dims:
        if not years or not years <= set(prior["year"].values):
            raise InputError(f"{name}: has several years, and not those of the tables.\nKeep only the year to follow.")
        prior = prior.sel(year=sorted(years))
    filled = fill_suppressed(prior["lower"], prior["upper"])
    return xr.Dataset({"lower": filled, "upper": filled})


def _on_common_labels(named: Sequence[tuple[str, xr.Dataset]], margins: int) -> list[xr.Dataset]:
    """Give all tables the labels of all. An absent row is zero, but a table says nothing of a year that it lacks."""
    spellings: dict[Hashable, dict[str, str]] = {}

    def respelt(table: xr.Dataset) -> xr.Dataset:
        for dim in (dim for dim in table.dims if dim not in ("year", "age")):
            known = spellings.setdefault("region" if dim in PLACES else dim, {})
            table = table.assign_coords(
                {dim: text_labels([known.setdefault(fold(text), text) for text in table[dim].values])}
            )
        return table

    tables = [respelt(table) for _, table in named]
    labels: dict[Hashable, dict[Any, None]] = {}
    for table in tables:
        for dim in (dim for dim in table.dims if dim != "age"):
            labels.setdefault(dim, {}).update(dict.fromkeys(table[dim].values.tolist()))
    if set(PAIR) <= set(labels) and ("region" in labels or labels["origin"].keys() & labels["destination"].keys()):
        regions = labels["origin"] | labels["destination"] | labels.get("region", {})
        if odd := [
            region for region in regions if region not in labels["origin"] or region not in labels["destination"]
        ]:
            warn(
                f"{quoted(odd)} is not both an origin and a destination, so it has no flows at one end. Check its "
                "spelling."
            )
        labels |= dict.fromkeys(PLACES, regions)
    ages = np.array(sorted({age for table in tables if "age" in table.dims for age in age_bounds(table["lower"])}))
    if ages.size and all(np.isfinite(table["age_end"][-1]) for table in tables if "age" in table.dims):
        ages = ages[:-1]

    common = []
    for number, table in enumerate(tables):
        if "age" in table.dims:
            table = table.map(cover_ages, ages=ages)
        table = table.reindex(
            {dim: list(labels[dim]) for dim in table.dims if dim not in ("year", "age")}, fill_value=0.0
        )
        if "year" in table.dims and number < margins:
            table = table.reindex(year=sorted(labels["year"]), fill_value={"lower": 0.0, "upper": np.inf})
        common.append(table)
    return common


def _comment_on_places(table: xr.DataArray, diagonal_is_given: bool) -> None:
    if set(PAIR) <= set(table.dims) and not (table["origin"] == table["destination"]).any():
        warn("No origin is also a destination. If they are the same regions, spell them alike.")
    if set(PAIR) <= set(table.dims) and not diagonal_is_given:
        staying = float(table.sum() - off_diagonal(table).sum())
        if staying > 1e-9 * float(table.sum()):
            warn(
                f"{staying:,.0f} were put on the diagonal, as if they stayed. If the tables count only movers, add "
                "--no-diagonal."
            )
