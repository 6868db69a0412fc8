"""The accounting identities, as pandera schemas."""

from collections.abc import Mapping

import xarray as xr

from ._ages import grow_older
from ._cubes import CubeSchema, Rule, flagged, has_dims, has_variables, in_range, is_labelled, of_variable
from ._dimensions import ABROAD, COHORT, PAIR, SIGNS, closure_gap, name_cells
from ._flows import margins, off_diagonal, one_end, within

CLOSURE = 1e-6
"""How many people an identity may miss by. Above a billion people, a float's own rounding adds to it."""


def tolerance(size: xr.DataArray) -> xr.DataArray:
    return CLOSURE + 1e-15 * size


def _differ(left: xr.DataArray, right: xr.DataArray, balance: xr.Dataset) -> xr.DataArray:
    return ~(abs(left - right) <= tolerance(balance["start"] + balance["end"]))


BALANCE = CubeSchema(
    layout=(has_variables(SIGNS), has_dims((*COHORT, "region")), is_labelled),
    values=(
        *(rule for name in SIGNS for rule in of_variable(name, in_range(signed=name == "unexplained"))),
        flagged(lambda balance: _differ(closure_gap(balance), xr.DataArray(0), balance), "does not close"),
    ),
)


def stocks_schema(balance: xr.Dataset) -> CubeSchema:
    """The stocks, which are each period's start and end."""

    def misses(stocks: xr.DataArray) -> xr.DataArray:
        start, end = (
            stocks.isel(year=years).assign_coords(year=balance["year"]) for years in (slice(-1), slice(1, None))
        )
        return _differ(grow_older(start), balance["start"], balance) | _differ(end, balance["end"], balance)

    return CubeSchema(
        (has_dims((*COHORT, "region")), is_labelled), (*in_range(), flagged(misses, "misses the balance"))
    )


def _misses(sums: Mapping[str, tuple[xr.DataArray, xr.DataArray]], balance: xr.Dataset) -> str | None:
    faults = [
        f"misses {name} at {name_cells(misses)}."
        for name, (found, wanted) in sums.items()
        if (misses := _differ(found.sel(region=balance["region"].values), wanted, balance)).any()
    ]
    return " It ".join(faults) or None


def _migration_sums(moves: xr.DataArray, balance: xr.Dataset) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    names = ("out_migration", "in_migration")
    return {name: (found, balance[name]) for name, found in zip(names, margins(moves), strict=True)}


def flows_schema(balance: xr.Dataset) -> CubeSchema:
    """Moves, whose margins are the migration columns of the balance."""
    return _agreeing(lambda moves: _misses(_migration_sums(moves, balance), balance))


def matrix_schema(balance: xr.Dataset) -> CubeSchema:
    """The Rees-Wilson matrix, whose rows, columns and blocks are the columns of the balance."""

    def misses(matrix: xr.DataArray) -> str | None:
        (rows, columns), people = margins(matrix), matrix.sum("outcome", skipna=False)
        sums = {
            "the start stocks and births": (rows.sum("outcome", skipna=False), balance["start"] + balance["births"]),
            "the deaths": (columns.sel(outcome="die", drop=True), balance["deaths"]),
            "the end stocks": (columns.sel(outcome="survive", drop=True), balance["end"] - balance["unexplained"]),
            "immigration": (one_end(people, "origin", ABROAD), balance["immigration"]),
            "emigration": (one_end(people, "destination", ABROAD), balance["emigration"]),
        }
        migrants = off_diagonal(within(people, list(balance["region"].values)))
        return _misses(sums | _migration_sums(migrants, balance), balance)

    return _agreeing(misses)


def _agreeing(identities: Rule) -> CubeSchema:
    return CubeSchema((has_dims((*COHORT, *PAIR), sparse=True), is_labelled), (*in_range(), identities))
