"""The stable analysis of a study, as its result tables."""

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._errors import Problems, did_you_mean, listing
from ...schemas._flows import off_diagonal
from ...schemas._notices import note
from ...schemas._stable_settings import COMPONENTS, STABLE_TABLES, ControlSettings, StableSettings
from ...schemas._tables import verify_table
from .._operator import BLOCKS, CELL, GrowthOperator
from ._analytic import analytic_solution
from ._classes import NoStablePopulationError
from ._control import control_path
from ._factorizable import factorizable_operator
from ._population import stable_population, stationary_population
from ._sensitivity import growth_sensitivity


def stable_tables(
    operator: GrowthOperator, population: xr.DataArray, year: int, settings: StableSettings
) -> dict[str, pd.DataFrame]:
    """Each table by the name of its file, for the ``population`` of ``year``, but for :func:`control_table`.

    Raises:
        NoStablePopulationError: If the operator has no unique stable population.
        InputError: If the settings ask for what cannot be done.
    """
    stable = stable_population(operator, population, method=settings.method)
    population = operator._label(operator._stock(population))
    measures = stable[[name for name in stable.data_vars if not stable[name].ndim]].to_dataarray("measure")
    cubes = {
        "stable": _by_region(stable),
        "stable_summary": measures.dropna("measure").to_dataset(name="value"),
        "stable_ages": stable.assign(stable_equivalent=stable["share"] * stable["stable_equivalent"]),
    }
    if operator.immigrants.any() and stable["growth_factor"] < 1:
        try:
            cubes["stationary"] = stationary_population(operator).to_dataset(name="count")
        except InputError as error:
            note(str(error))
    if settings.factorizable:
        try:
            simpler = stable_population(factorizable_operator(operator, population), method=settings.method)
            cubes["stable_factorizable"] = _by_region(simpler)
        except NoStablePopulationError as error:
            note(f"The factorizable model is left out. {error}")
    if (until := settings.components_until) is not None:
        if until < year or (until - year) % operator.step:
            raise InputError(
                f"stable.components_until: {until} is not a whole number of {operator.step}-year steps after {year}."
            )
        solution = analytic_solution(operator, population, (until - year) // operator.step, year=year)
        cubes |= {"stable_roots": solution, "stable_components": solution[list(COMPONENTS)]}
    tables = {name: _long(cube, name) for name, cube in cubes.items()}
    if settings.sensitivity:
        tables["stable_sensitivity"] = _sensitivity(operator, stable["growth_factor"].item())
    return {name: verify_table(table, STABLE_TABLES[name], name) for name, table in tables.items()}


def _by_region(stable: xr.Dataset) -> xr.Dataset:
    return xr.Dataset({"share": stable["region_share"], "intrinsic_rate": stable["intrinsic_rate"]})


def _long(cubes: xr.Dataset, name: str) -> pd.DataFrame:
    columns = list(STABLE_TABLES[name].columns)
    cubes = cubes[[column for column in columns if column in cubes.data_vars]]
    table = cubes.to_dataframe([column for column in columns if column in cubes.dims]).reset_index()[columns]
    text = [column for column in columns if not pd.api.types.is_numeric_dtype(table[column])]
    return table.astype({column: pd.CategoricalDtype(table[column].unique()) for column in text})


def _sensitivity(operator: GrowthOperator, root: float) -> pd.DataFrame:
    """The elements that bear on growth. Most do not, and would make the table several times as long."""
    sensitivity, parts = growth_sensitivity(operator), []
    names = list(map(str, sensitivity.data_vars))
    for code, name in enumerate(names):
        slope, element = sensitivity[name].values, getattr(operator, name).values
        cells = np.nonzero(slope * element)
        columns = {"block": pd.Categorical.from_codes(np.full(len(cells[0]), code), pd.Index(names))}
        for dim, codes in zip(BLOCKS, cells, strict=True):
            labels = operator._labels[dim]
            columns[dim] = labels[codes] if dim == "age" else pd.Categorical.from_codes(codes, pd.Index(labels))
        elasticity = slope[cells] * element[cells] / root
        parts.append(pd.DataFrame(columns).assign(sensitivity=slope[cells], elasticity=elasticity))
    return pd.concat(parts, ignore_index=True)


def control_table(
    operator: GrowthOperator, population: xr.DataArray, year: int, settings: ControlSettings
) -> pd.DataFrame:
    """The path that meets a study's targets. It stands apart because it needs no stable population."""
    population = operator._label(operator._stock(population))
    rows = [target.model_dump(exclude_none=True) for target in settings.targets]
    labels = {dim: operator._labels[dim].tolist() for dim in CELL if dim in rows[0]}
    named = [("targets", dim, row[dim]) for row in rows for dim in labels]
    named += [("profile", "age", age) for age in settings.profile] if isinstance(settings.profile, dict) else []
    problems = Problems()
    for key, dim, label in dict.fromkeys(named):
        if label not in (known := operator._labels[dim].tolist()):
            hint = did_you_mean(label, known) if dim == "region" else ""
            problems.add(f'stable.control.{key}: {dim} "{label}" is not among {listing(known)}.{hint}')
    problems.raise_any()

    labels = {"year": sorted({row["year"] for row in rows})} | labels
    target = xr.DataArray(np.full([len(known) for known in labels.values()], np.nan), labels, list(labels))
    for row in rows:
        target.loc[{dim: row[dim] for dim in labels}] = row["count"]
    by_cell = all(dim in labels or population.sizes[dim] == 1 for dim in ("sex", "age"))
    profile = xr.DataArray(1.0) if by_cell else _profile(operator, population, settings)
    if "region" not in labels:
        profile = profile * population.sum(("sex", "age"))
    path = control_path(operator, population, target, year=year, effects=profile).rename(population="count")
    return verify_table(_long(path, "control"), STABLE_TABLES["control"], "control")


def _profile(operator: GrowthOperator, population: xr.DataArray, settings: ControlSettings) -> xr.DataArray:
    """The nation's profile, by sex and age at the end of a step, of the people whom the controls move."""
    if isinstance(settings.profile, dict):
        return population["age"].copy(data=[settings.profile.get(age, 0.0) for age in population["age"].values])
    people = population if settings.profile == "population" else operator.immigrants.clip(min=0.0)
    if settings.profile == "migrants":
        moving = GrowthOperator(
            step=operator.step,
            survival=off_diagonal(operator.survival),
            fertility=off_diagonal(operator.fertility),
            staying=None if operator.staying is None else off_diagonal(operator.staying),
        )
        people = moving.apply(population)
    if not people.any():
        raise InputError(f'stable.control.profile: there are no {settings.profile}. Use "population", or give ages.')
    return people.sum("region")
