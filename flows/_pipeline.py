"""The stages of a study, in order. Prefect and ``--direct`` both run this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, TypeVar

from ..accounts import reconcile
from ..data import read_sources
from ..data._long_tables import looks_like_formula
from ..data._store import write_result
from ..estimation import harmonise, harmonise_year
from ..report._page import render_report
from ..schemas import Study, collect_notices
from ..schemas._errors import quoted
from ..schemas._notices import note
from ..schemas._stages import Base, Findings
from ._analyses import Analyses
from ._checks import check_assumptions
from ._memory import check_memory

Result = TypeVar("Result")


class Stage(Protocol):
    """Runs one named piece of work: as it is, under a progress line, or as a Prefect task."""

    def __call__(self, name: str, work: Callable[[], Result]) -> Result: ...


@dataclass(frozen=True)
class Machine:
    """What a run has to work with. ``prepare`` readies it for a study whose flows are sparse."""

    on_cluster: bool
    local_workers: int
    memory: float | None
    prepare: Callable[[], None]
    tell: Callable[[str], None]


def run_stages(study: Study, out: Path, stage: Stage, *, machine: Machine, inputs: Path | None) -> Findings:
    with collect_notices() as notices:
        sources = stage("read the tables", lambda: read_sources(study))
        needed = check_memory(study, sources, machine.local_workers, machine.memory)
        if (streams := sources._streams) is not None:
            machine.tell(f"{streams.size:,} regions and {len(streams):,} streams will take about {needed:.1f} GB.")
            machine.prepare()
        base: Base
        if study.accounts == "none":
            base = stage("harmonise", lambda: harmonise_year(sources, study))
            provenance = base.provenance
            check_assumptions(study, sources, base)
        else:
            observed = stage("harmonise", lambda: harmonise(sources, study))
            check_assumptions(study, sources, observed)
            if machine.on_cluster and streams is None:
                observed = observed.chunk({"sex": 1, "age": 25 // study.step + 5})
            base = stage("reconcile the accounts", lambda: reconcile(observed, study.uncertainty))
            provenance = observed.provenance

        smooth = streams is not None if study.smooth_rates is None else study.smooth_rates
        analyses = Analyses(study, sources, replace(base, smooth_rates=smooth))
        for name, work in analyses.stages():
            stage(name, work)
        if formulas := list(filter(looks_like_formula, base.population["region"].values)):
            note(
                f"In the CSV tables, an apostrophe stands before {quoted(formulas)}, so that no spreadsheet runs it "
                "as a formula."
            )

    findings = Findings(
        study=study,
        sources=sources,
        provenance=provenance,
        base=analyses.everybody,
        life_table=analyses.life_table,
        projection=analyses.projection,
        tables=analyses.tables,
        cubes=analyses.cubes,
        notices=notices,
    )
    stage("write the result", lambda: write_result(findings, lambda: render_report(findings), out, inputs=inputs))
    return findings
