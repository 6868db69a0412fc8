"""The ``[subregions]`` section of a study, its tables as they are read, and the tables of its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import pandera.pandas as pa
import xarray as xr
from pydantic import Field, model_validator

from ._dimensions import ABROAD
from ._errors import Problems, quoted
from ._identities import CLOSURE
from ._settings import Settings, Table
from ._tables import _SEX, _TEXT, _WHOLE, _among, _number, _result

if TYPE_CHECKING:
    from ._stages import Reading

SAME_DWELLING = "same dwelling"
"""The origin of those who did not move at all."""

ELSEWHERE = "elsewhere"
"""The origin of those who came from any other region of the country."""

CHANGES = ("natural_increase", "net_migration", "net_mobility", "net_international")


class _UnreconciledTable(Table):
    @model_validator(mode="after")
    def _has_no_keys_of_events(self) -> Self:
        if self.uncertainty is not None or self.sum_to_years:
            raise ValueError("the table is neither reconciled nor of events. Remove uncertainty and sum_to_years")
        return self


class SubregionStockTable(_UnreconciledTable):
    tolerance: float = Field(default=0.02, ge=0, strict=True, allow_inf_nan=False)


class Tabulation(_UnreconciledTable):
    interval: int = Field(ge=1, le=50, strict=True)


class MobilityTabulation(Tabulation):
    dwellings: bool = True


class SubregionSettings(Settings):
    """The ``[subregions]`` section of a study: the tables of a two-level projection."""

    population: SubregionStockTable
    tabulation_a: Tabulation | None = None
    tabulation_b: MobilityTabulation
    survey: Tabulation | None = None

    @model_validator(mode="after")
    def _keys_fit_the_tables(self) -> Self:
        self.population._check_dimensions(["subregion"])
        for table in filter(None, (self.tabulation_a, self.tabulation_b, self.survey)):
            table._check_dimensions([])
        if self.survey and not self.tabulation_b.dwellings:
            raise ValueError(
                "a survey says where movers go, but with dwellings = false tabulation_b does not say how many move. "
                "Remove the survey, or use a tabulation that tells who is in the same dwelling"
            )
        return self


@dataclass(frozen=True)
class SubregionInputs:
    """The tables of ``[subregions]`` on their own ages and sexes, each by its key in that section.

    Attributes:
        subregions: The subregions of each region that has some.
        cubes: The ``lower`` and ``upper`` bound of every cell. In the stocks, ``region`` is the subregion.
        readings: Each table's name, and how it was read.
    """

    subregions: Mapping[str, Sequence[str]]
    cubes: Mapping[str, xr.Dataset]
    readings: Mapping[str, tuple[str, "Reading"]]


def check_subregions(subregions: Mapping[str, Sequence[str]], regions: Sequence[str], name: str) -> None:
    """Tables name a subregion without its region, so the name must leave no doubt."""
    problems = Problems()
    if unknown := [region for region in subregions if region not in regions]:
        problems.add(f"{name}: the region {quoted(unknown)} is not among {quoted(regions)}.\nCorrect its name.")
    taken = {region.casefold(): f'the region "{region}"' for region in regions}
    taken |= dict.fromkeys((SAME_DWELLING, ELSEWHERE, ABROAD), "an origin with a meaning of its own")
    clashes = []
    for region, parts in subregions.items():
        if isinstance(parts, str) or not len(parts) or not all(isinstance(part, str) for part in parts):
            problems.add(f'{name}: the subregions of "{region}" are {parts!r}.\nGive a list of their names.')
            continue
        for part in parts:
            if (other := taken.get(part.casefold(), own := f'the region "{region}"')) != own:
                clashes.append(f'{name}: the subregion "{part}" of "{region}" has the name of {other}.\nRename it.')
            taken[part.casefold()] = f'a subregion of "{region}"'
    problems.add_capped(name, clashes, len(clashes))
    problems.raise_any()


def _closes(table: pd.DataFrame) -> bool:
    gap = table["start"] + table[list(CHANGES)].sum(axis="columns") - table["end"]
    return bool((abs(gap) <= CLOSURE + 1e-14 * (table["start"] + table["end"])).all())


_BASIS = _among("census", "survey")
_CELL = {"region": _TEXT, "subregion": _TEXT, "sex": _SEX, "age": _WHOLE}

SUBREGION_TABLES = {
    "subregion_projection": _result(None, basis=_BASIS, year=_WHOLE, **_CELL, count=_number()),
    "subregion_change": _result(
        pa.Check(_closes, name="closes"),
        basis=_BASIS,
        year=_WHOLE,
        **_CELL,
        start=_number(),
        **{name: _number(least=-np.inf) for name in CHANGES},
        end=_number(),
    ),
    "subregion_rates": _result(
        None, basis=_BASIS, **_CELL, incidence=_number(), in_migrant_share=_number(), immigrant_share=_number()
    ),
    "subregion_propensities": _result(
        basis=_BASIS, region=_TEXT, origin=_TEXT, destination=_TEXT, sex=_SEX, age=_WHOLE, propensity=_number()
    ),
}
