"""The classical models, fitted to a study's base and projected side by side."""

from collections.abc import Sequence

import xarray as xr

from ..accounts._age_rates import mothers
from ..lifetables import single_region_tables
from ..schemas import InputError
from ..schemas._dimensions import declare, ratio, text_labels
from ..schemas._flows import as_diagonal, departures
from ..schemas._notices import warn
from ..schemas._projection_settings import Model
from . import _models
from ._basis import Basis
from ._from_accounts import operator_of
from ._operator import GrowthOperator


def compare_models(
    basis: Basis, table: xr.Dataset, rates: xr.Dataset, models: Sequence[Model], steps: int
) -> xr.DataArray:
    """Regional totals by ``model`` and ``year``. All are closed to abroad, and ``"full"`` is the study's own model.

    ``rates`` are the rates by age behind the life ``table``.
    """
    step, stock = basis.rates.attrs["interval"], basis.stock
    full = operator_of(basis, "closed", None)
    people = stock.rename(region="origin")
    survivors = full.survival * people
    census = {"concept": "transition", "interval": step, "age_at": "start"}
    # A group without survivors stays where it is.
    transitions = (full.survival + as_diagonal(xr.full_like(stock, 1e-300))).assign_attrs(census)
    leslie = _models.leslie_operator(single_region_tables(rates["death_rate"]), rates["fertility_rate"])

    def components() -> GrowthOperator:
        flows, size = survivors.sum(["sex", "age"]), stock.sum(["sex", "age"])
        births = departures((full.fertility * mothers(people)).sum(["sex", "age"]))
        deaths = (size - departures(flows)).clip(min=0.0)
        return _models.components_operator(
            ratio(births, size), ratio(deaths, size), ratio(flows, size.rename(region="origin")), step=step
        )

    makers = {
        "full": lambda: full,
        "life-table": lambda: _models.operator_from_life_table(table, rates["fertility_rate"]),
        "leslie": lambda: leslie,
        "additive": lambda: _models.additive_operator(leslie, transitions),
        "multiplicative": lambda: _models.multiplicative_operator(leslie, transitions),
        "markov": lambda: _models.markov_operator(
            (transitions * (people + 1e-9)).sum(["sex", "age"]).assign_attrs(census)
        ),
        "components": components,
    }
    totals = {}
    for name in dict.fromkeys(["full", *models]):
        try:
            operator = makers[name]()
        except InputError as error:
            warn(f'The model "{name}" is left out of the comparison. {error}')
            continue
        start = stock if operator.survival.sizes["age"] > 1 else stock.sum(["sex", "age"])
        projected = operator.project(start, steps, year=basis.year)
        totals[name] = projected.sum([dim for dim in ("sex", "age") if dim in projected.dims])
    return declare(xr.concat(list(totals.values()), "model").assign_coords(model=text_labels(list(totals))))
