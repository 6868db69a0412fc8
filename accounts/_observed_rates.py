"""Migration rates straight from counts and stocks, as the national case studies measured them."""

import numpy as np
import xarray as xr

from ..estimation._age_sums import by_age_at_move
from ..schemas import InputError
from ..schemas._cubes import cube_schema
from ..schemas._dimensions import PAIR, REGION, declare, match_labels, name_cells, place_labels, ratio
from ..schemas._errors import listing
from ..schemas._flows import off_diagonal


def observed_rates(flows: xr.DataArray, population: xr.DataArray, *, regroup: bool = True) -> xr.DataArray:
    """Annual migration rates by age, for :func:`popledger.lifetables.life_table_from_rates`.

    They are the counts of T years over T times the mean stock. The equations are those of Rogers, Willekens and
    Ledent (1984). Moves give equation 1. Migrants are taken for moves, which leaves out the moves that were undone
    within the T years. They are first regrouped by age at the move (equation 4), or are left by the age that the
    table gives, which shifts the schedule by T/2 years (equation 2).

    Args:
        flows: By ``age``, ``origin`` and ``destination``, with the attributes ``concept``, ``interval`` (T) and
            ``age_at``. The diagonal is ignored.
        population: By ``age`` and ``region``: the stock in the middle of the T years, or by ``year`` at both ends.
        regroup: For migrants, equation 4 and not equation 2. It needs ages of one width, from 0.

    Examples:
        >>> ends = {"origin": ["A", "B"], "destination": ["A", "B"]}
        >>> kind = {"concept": "movement", "interval": 5, "age_at": "event"}
        >>> moves = xr.DataArray([[[0, 50.0], [0, 0]]], coords={"age": [0], **ends}, attrs=kind)
        >>> people = xr.DataArray([[1000.0, 500.0]], coords={"age": [0], "region": ["A", "B"]})
        >>> observed_rates(moves, people).sel(origin="A", destination="B").item()
        0.01
    """
    cube_schema("age", *PAIR).validate(flows, "flows")
    population = cube_schema("age", *REGION).validate(population, "population").sortby("age")
    concept, interval, age_at = (flows.attrs.get(key) for key in ("concept", "interval", "age_at"))
    is_known = (concept, age_at) in {("movement", "event"), ("transition", "start"), ("transition", "end")}
    if not is_known or not isinstance(interval, int | float | np.number) or not 0 < interval < np.inf:
        raise InputError(
            'flows: does not say what it counts. Set the attribute interval, and either concept = "movement" and '
            'age_at = "event", or concept = "transition" and age_at = "start" or "end".'
        )
    if "year" in population.dims and "year" not in flows.dims:
        if np.ptp(years := population["year"].values) != interval and len(years) > 1:
            raise InputError(f"population: its years, {listing(years)}, do not span the {interval} of the flows.")
        population = population.mean("year")
    if lacking := [dim for dim in population.dims if dim not in (*flows.dims, "region")]:
        raise InputError(f"population: is by {listing(lacking)}, and the flows are not. Sum it over that first.")
    if lacking := [dim for dim in flows.dims if dim not in (*population.dims, *PAIR)]:
        raise InputError(f"flows: are by {listing(lacking)}, and the population is not. Sum them over that first.")
    labels = {str(dim): population[dim].values for dim in population.dims} | place_labels(population["region"].values)
    moves = off_diagonal(match_labels(flows.reset_coords(drop=True), labels, "flows"))
    people = population.reset_coords(drop=True).rename(region="origin")
    if concept == "transition" and regroup:
        moves = by_age_at_move(moves, people, float(interval), str(age_at))
    if (unexposed := (moves.sum("destination") > 0) & (people == 0)).any():
        raise InputError(f"population: has nobody at {name_cells(unexposed)}, but some moved. Use wider age groups.")
    return declare(ratio(moves, interval * people), concept="movement", age_at="event")
