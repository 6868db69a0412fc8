"""The accounting identities, as pandera schemas."""

import xarray as xr

from ._ages import grow_older
from ._cubes import CubeSchema, Rule, flagged, has_dims, has_variables, in_range, is_labelled, of_variable
from ._dimensions import ABROAD, COHORT, SIGNS, arrivals, closure_gap, departures, off_diagonal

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


def flows_schema(balance: xr.Dataset) -> CubeSchema:
    """Moves, whose margins are the migration columns of the balance."""
    return _agreeing(
        flagged(
            lambda moves: _differ(departures(moves), balance["out_migration"], balance),
            "misses out_migration",
        ),
        flagged(lambda moves: _differ(arrivals(moves), balance["in_migration"], balance), "misses in_migration"),
    )


def matrix_schema(balance: xr.Dataset) -> CubeSchema:
    """The Rees-Wilson matrix, whose rows, columns and blocks are the columns of the balance."""
    regions = balance["region"].values

    def agrees(name: str, cells: dict[str, object], total: xr.DataArray) -> Rule:
        def misses(matrix: xr.DataArray) -> xr.DataArray:
            by = "origin" if cells.get("origin") is regions else "destination"
            part = matrix.sel(cells, drop=True)
            summed = part.sum(
                [dim for dim in part.dims if dim in ("origin", "outcome", "destination") and dim != by], skipna=False
            )
            return _differ(summed.rename({by: "region"}), total, balance)

        return flagged(misses, f"misses {name}")

    def migrants(matrix: xr.DataArray) -> xr.DataArray:
        return off_diagonal(matrix.sel(origin=regions, destination=regions).sum("outcome", skipna=False))

    survivors = balance["end"] - balance["unexplained"]
    return _agreeing(
        agrees("the start stocks and births", {"origin": regions}, balance["start"] + balance["births"]),
        agrees("the deaths", {"outcome": "die", "destination": regions}, balance["deaths"]),
        agrees("the end stocks", {"outcome": "survive", "destination": regions}, survivors),
        agrees("immigration", {"origin": ABROAD, "destination": regions}, balance["immigration"]),
        agrees("emigration", {"origin": regions, "destination": ABROAD}, balance["emigration"]),
        lambda matrix: next(filter(None, (rule(migrants(matrix)) for rule in flows_schema(balance).values)), None),
    )


def _agreeing(*identities: Rule) -> CubeSchema:
    return CubeSchema((has_dims((*COHORT, "origin", "destination")), is_labelled), (*in_range(), *identities))
