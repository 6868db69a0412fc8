"""Shrunk models beside the full one, by error and by size."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...schemas import InputError
from ...schemas._dimensions import Array, Vector, divide, text_labels
from ...schemas._notices import warn
from ...schemas._shrinking_settings import LEVELS, ShrinkingMethod
from .._operator import CELL, GrowthOperator
from .._stable import NoStablePopulationError
from ._groups import Blocks, Groups, region_groups, scheme_of
from ._methods import METHODS, WITHOUT_BLOCKS, alone, shrink
from ._model import ShrunkModel
from ._parts import whole


def compare_shrinking(
    operator: GrowthOperator,
    population: xr.DataArray,
    steps: int,
    *,
    year: int = 0,
    methods: Sequence[ShrinkingMethod] | None = None,
    blocks: Blocks | None = None,
    ages: Sequence[int] | None = None,
) -> xr.Dataset:
    """Score methods of :func:`shrink` against the full model, like tables 13 and 14 of Rogers (1975).

    ``methods`` are by default all that ``blocks`` and ``ages`` allow. The first ``model`` of the result is ``"full"``.

    Returns:
        ``wape`` by ``model``, ``year`` and ``level``, which is Σ|shrunk − full| / Σ full, or NaN where the method
        lacks that detail. The levels are the ``total``, each ``block``, ``region``, ``age_group`` (of ``ages``, by sex
        and region) and ``cell``, the regions' ``share`` of the total, and their ``composition`` by sex and age. For the
        last two, the total and each region are first scaled to the full model's.

        ``total`` by ``model`` and ``year``, and ``count`` by ``region`` too.

        By ``model``, the number of operators (``parts``), the cells of the ``largest``, and the ``coefficients`` in
        them that are not zero.
    """
    models = models_of(operator, population, methods, blocks, ages)
    return compared(models, steps, year, blocks, ages)


def models_of(
    operator: GrowthOperator,
    population: xr.DataArray,
    methods: Sequence[ShrinkingMethod] | None,
    blocks: Blocks | None,
    ages: Sequence[int] | None,
) -> list[ShrunkModel]:
    """The full model, and then the shrunk ones."""
    parts = alone(whole(operator, population))
    models = [ShrunkModel("full", CELL, scheme_of(operator), parts)]
    allowed = [method for method in METHODS if blocks is not None or method in WITHOUT_BLOCKS]
    allowed = [method for method in allowed if ages is not None or method != "consolidated-ages"]
    for method in allowed if methods is None else dict.fromkeys(np.atleast_1d(methods).tolist()):
        try:
            models.append(shrink(operator, population, method, blocks=blocks, ages=ages))
        except NoStablePopulationError as error:
            problem = f"{method} needs the stable population of each block, when it is closed. {error}"
            if methods is not None:
                raise NoStablePopulationError(problem) from None
            warn(f"A method of shrinking is left out: {problem}")
    return models


def compared(
    models: list[ShrunkModel], steps: int, year: int, blocks: Blocks | None, ages: Sequence[int] | None
) -> xr.Dataset:
    operator, paths = models[0].operators[0], [model._path(steps) for model in models]
    if not paths[0].any(axis=(1, 2, 3)).all():
        raise InputError("The full model has nobody left, so errors cannot be shares of it. Take fewer steps.")
    by_block = None if blocks is None else region_groups(operator.regions, blocks)
    by_age = None if ages is None else scheme_of(operator, ages=ages).age
    scores = [_scores(model, path, paths[0], by_block, by_age) for model, path in zip(models, paths, strict=True)]
    unknown, counts = np.full(steps + 1, np.nan), np.full((len(models), steps + 1, len(operator.regions)), np.nan)
    for count, score, path in zip(counts, scores, paths, strict=True):
        if "region" in score:
            count[:] = path.sum(axis=(1, 2))
    return xr.Dataset(
        {
            "wape": (
                ("model", "level", "year"),
                [[score.get(level, unknown) for level in LEVELS] for score in scores],
            ),
            "total": (("model", "year"), [path.sum(axis=(1, 2, 3)) for path in paths]),
            "count": (("model", "year", "region"), counts),
            "parts": ("model", [len(model.operators) for model in models]),
            "largest": ("model", [max(part.immigrants.size for part in model.operators) for model in models]),
            "coefficients": ("model", [sum(map(_coefficients, model.operators)) for model in models]),
        },
        {
            "model": text_labels([model.method for model in models]),
            "year": year + operator.step * np.arange(steps + 1),
            "level": text_labels(LEVELS),
            "region": operator._labels["region"],
        },
    ).transpose("model", "year", ...)


def _scores(
    model: ShrunkModel, path: Array, full: Array, blocks: Groups | None, ages: Groups | None
) -> dict[str, Vector]:
    """The WAPE of each year, at the levels that the model's result can be summed to."""
    total, regions, true_regions = full.sum(axis=(1, 2, 3)), path.sum(axis=(1, 2)), full.sum(axis=(1, 2))
    pairs = {"total": (regions.sum(axis=1), total)}
    by_region = model.method != "consolidated-regions"
    if blocks is not None:
        pairs["block"] = blocks.sum(regions, 1) if by_region else regions, blocks.sum(true_regions, 1)
    if by_region:
        pairs["region"] = regions, true_regions
        pairs["share"] = regions * divide(total, regions.sum(axis=1))[:, None], true_regions
    if model.method == "consolidated-ages" and ages is not None:
        pairs["age_group"] = path, ages.sum(full, 2)
    elif by_region and path.shape == full.shape:
        pairs["cell"] = path, full
        pairs["composition"] = path * divide(true_regions, regions)[:, None, None], full
        if ages is not None:
            pairs["age_group"] = ages.sum(path, 2), ages.sum(full, 2)
    return {
        level: abs(found - true).reshape(len(total), -1).sum(axis=1) / total for level, (found, true) in pairs.items()
    }


def _coefficients(operator: GrowthOperator) -> int:
    cubes = (operator.survival, operator.fertility, operator.staying)
    return sum(int(np.count_nonzero(cube.values)) for cube in cubes if cube is not None)
