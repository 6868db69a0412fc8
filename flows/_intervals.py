"""Intervals, from replicates of the counts that each go through the whole pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ..accounts._reconcile import raw_gaps_of, reconcile_replicate
from ..data._long_tables import to_long
from ..estimation import harmonise, harmonise_year
from ..estimation._study._redraw import redraw
from ..schemas import Accounts, InputError, Sources, Study, collect_notices
from ..schemas._blocks import keeping_in
from ..schemas._dimensions import PAIR, Array
from ..schemas._flows import on_streams, summed_to
from ..schemas._notices import warn
from ..schemas._stages import Base
from ..schemas._streams import Streams, streams_of
from ..schemas._tables import RESULT_TABLES, verify_table
from ._analyses import Added, Analyses
from ._workers import Workers

_MOST_REFUSED = 0.1


@dataclass(frozen=True)
class _Template:
    """What every replicate shares with the run itself. ``gaps`` is ``None`` in a single-year study."""

    study: Study
    sources: Sources
    stocks: xr.DataArray
    gaps: xr.DataArray | None
    smooth_rates: bool
    streams: Streams | None


def find_intervals(analyses: Analyses, workers: Workers | None) -> Added:
    """The tables of intervals, round the estimates of ``analyses``."""
    study, base, settings = analyses.study, analyses.base, analyses.study.intervals
    assert settings is not None
    estimates = _measures(analyses)
    template = _Template(
        study.model_copy(
            update={"projection": study.projection and study.projection.model_copy(update={"compare": ()})}
        ),
        analyses.sources,
        base.population,
        raw_gaps_of(base) if isinstance(base, Accounts) else None,
        base.smooth_rates,
        streams_of(estimates["flows"]),
    )
    works = [partial(_replicate, (settings.seed, number)) for number in range(settings.replicates)]
    # Without a cluster, threads would only queue for the interpreter.
    replicates = [wait() for wait in workers.start(template, works)] if workers else [work(template) for work in works]

    drawn, tail = _accepted(replicates), (1 - settings.level) / 2
    bounded = {}
    for name, estimate in estimates.items():
        # At these positions, a further replicate falls between the two bounds with just the chance that is asked for.
        lower, upper = np.quantile([own[name] for own in drawn], [tail, 1 - tail], axis=0, method="weibull")
        cubes = {"estimate": estimate, "lower": estimate.copy(data=lower), "upper": estimate.copy(data=upper)}
        bounded[name] = xr.Dataset(cubes)
    tables = {
        "flow_intervals": to_long(bounded["flows"], ("year", *PAIR), zeros=False),
        "indicator_intervals": _by_level(bounded, "indicators", ("indicator", "sex")),
    }
    if study.projection:
        tables["projection_intervals"] = _by_level(bounded, "projection", ("scenario", "year"))
    return {name: verify_table(table, RESULT_TABLES[name], name) for name, table in tables.items()}


def _replicate(seed: tuple[int, int], template: _Template) -> dict[str, Array] | str:
    """The measures of one replicate, or why it was refused."""
    study = template.study
    try:
        # Its cubes stay out of the store, so that they are let go at once.
        with keeping_in(None), collect_notices():
            analyses = Analyses(study, template.sources, _base(template, seed))
            analyses.add(analyses.life_tables())
            if study.projection:
                analyses.add(analyses.project())
            measures = _measures(analyses)
    except InputError as error:
        return str(error)
    if template.streams is not None:
        measures["flows"] = on_streams(measures["flows"], template.streams)
    return {name: cube.values for name, cube in measures.items()}


def _base(template: _Template, seed: tuple[int, int]) -> Base:
    study = template.study
    sources = redraw(template.sources, seed)
    if template.gaps is None:
        return replace(harmonise_year(sources, study), smooth_rates=template.smooth_rates)
    accounts = reconcile_replicate(harmonise(sources, study), study.uncertainty, template.gaps)
    # The people at risk, and those from whom the projection starts, are the real ones.
    return replace(accounts, population=template.stocks, smooth_rates=template.smooth_rates)


def _measures(analyses: Analyses) -> dict[str, xr.DataArray]:
    base, cubes = analyses.everybody, analyses.cubes
    flows = base.flows if isinstance(base, Accounts) else base.events["moves"].expand_dims(year=[base.year])
    indicators = cubes["indicators"]["value"]
    measures = {
        "flows": summed_to(flows, ("year", *PAIR)).compute(),
        "indicators": indicators,
        "national indicators": cubes["disparity"]["national"].sel(indicator=indicators["indicator"]),
    }
    if "projection" in cubes:
        people = cubes["projection"]["count"].sum(["sex", "age"]).compute()
        measures |= {"projection": people, "national projection": people.sum("region")}
    return measures


def _accepted(replicates: Sequence[dict[str, Array] | str]) -> list[dict[str, Array]]:
    if refusals := [own for own in replicates if isinstance(own, str)]:
        cause = f"{len(refusals)} of {len(replicates)} replicates could not be run, because their counts were too few"
        if len(refusals) > _MOST_REFUSED * len(replicates):
            raise InputError(f"{cause}. Remove [intervals], or merge regions or ages. The first said:\n{refusals[0]}")
        warn(f"{cause}. The intervals are of the others, and so too narrow.")
    return [own for own in replicates if not isinstance(own, str)]


def _by_level(bounded: dict[str, xr.Dataset], name: str, dims: tuple[str, ...]) -> pd.DataFrame:
    """The country's rows, whose region is empty, and then the regions'."""
    country = to_long(bounded[f"national {name}"], dims).assign(level="country", region="")
    regions = to_long(bounded[name], (*dims, "region")).assign(level="region")
    table = pd.concat([country, regions])[[*dims, "level", "region", "estimate", "lower", "upper"]]
    texts = [column for column in (*dims, "level", "region") if column != "year"]
    return table.dropna(subset="estimate", ignore_index=True).astype(dict.fromkeys(texts, "category"))
