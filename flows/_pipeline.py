"""The stages of a study, in order. Prefect and ``--direct`` both run this."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeVar

from ..accounts import reconcile
from ..data import read_sources
from ..data._result_tables import looks_like_formula
from ..data._store import write_result
from ..estimation import harmonise
from ..lifetables import build_life_table
from ..projection import project
from ..report._page import render_report
from ..schemas import Study, collect_notices
from ..schemas._errors import quoted
from ..schemas._notices import note
from ..schemas._stages import Findings

Result = TypeVar("Result")


class Stage(Protocol):
    """Runs one named piece of work: as it is, under a progress line, or as a Prefect task."""

    def __call__(self, name: str, work: Callable[[], Result]) -> Result: ...


def run_stages(study: Study, out: Path, stage: Stage, *, on_cluster: bool, inputs: Path | None) -> Findings:
    with collect_notices() as notices:
        sources = stage("read the tables", lambda: read_sources(study))
        observed = stage("harmonise", lambda: harmonise(sources, study))
        if on_cluster:
            observed = observed.chunk({"sex": 1, "age": 25 // study.step + 5})
        accounts = stage("reconcile the accounts", lambda: reconcile(observed, study.uncertainty))
        life_table = stage(
            "build the life table",
            lambda: build_life_table(accounts, infant_share=study._stated("deaths", "infant_share")),
        )
        settings = study.projection
        projection = stage("project", lambda: project(accounts, settings)) if settings else None
        if formulas := list(filter(looks_like_formula, accounts.balance["region"].values)):
            note(
                f"In the CSV tables, an apostrophe stands before {quoted(formulas)}, so that no spreadsheet runs it "
                "as a formula."
            )

    findings = Findings(
        study=study,
        sources=sources,
        provenance=observed.provenance,
        accounts=accounts,
        life_table=life_table.compute(),
        projection=projection,
        notices=notices,
    )
    report = stage("draw the report", lambda: render_report(findings))
    stage("write the result", lambda: write_result(findings, report, out, inputs=inputs))
    return findings
