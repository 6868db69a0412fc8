"""The stages of a study, in order. Prefect and ``--direct`` both run this.

Each stage has a key of all that it depends on, and is taken from the cache if that key was seen before.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from ..accounts import reconcile
from ..data import read_sources
from ..data._cache import StageCache
from ..data._fingerprint import input_checksums, key_of
from ..data._long_tables import looks_like_formula
from ..data._result_folder import ResultFolder
from ..data._store import write_here, write_result
from ..data._work_store import WorkStore
from ..estimation import harmonise, harmonise_year
from ..report._figures import closure_by_period, component_totals, summary
from ..report._page import render_report
from ..schemas import Accounts, Notice, Sources, Study, collect_notices
from ..schemas._errors import listing, quoted
from ..schemas._notices import give, note
from ..schemas._provenance import Provenance
from ..schemas._stages import Base, Findings
from . import _gates
from ._analyses import Added, Analyses, Stage
from ._beside import in_a_thread, on_workers
from ._checks import check_assumptions
from ._export import write_exports
from ._intervals import find_intervals
from ._memory import check_memory
from ._runner import InputChangedError, Result, Runner
from ._workers import Workers

_OF_ACCOUNTS = {"start", "end", "step", "accounts", "strata", "open_age", "conversion"}


@dataclass(frozen=True)
class Machine:
    """What a run has to work with. ``prepare`` readies it for a study whose flows are sparse."""

    store: WorkStore
    cluster: Workers | None
    local_workers: int
    memory: float | None
    prepare: Callable[[], None]


@dataclass
class Job:
    """One run of a study into a folder that it has locked. ``inputs`` is a folder of tables to keep in the result."""

    study: Study
    folder: ResultFolder
    cache: StageCache
    machine: Machine
    runner: Runner
    accept_revision: bool = False
    inputs: Path | None = None
    _reused: list[str] = field(default_factory=list)

    def run(self) -> None:
        study, runner = self.study, self.runner
        with collect_notices() as notices:
            checksums, sources = runner.stage("read the tables", self._read)
            if sources is None:
                runner.tell("Nothing has changed since the last run, so its result stands.")
                return
            runner.record("data-checks", "What became of the rows of each table", lambda: _readings(sources))
            needed = check_memory(study, sources, self.machine.local_workers, self.machine.memory)
            if (streams := sources._streams) is not None:
                runner.tell(f"{streams.size:,} regions and {len(streams):,} streams will take about {needed:.1f} GB.")
                self.machine.prepare()

            key = self._key_of_accounts(checksums, sources)
            base, provenance = self._accounts(key, sources)
            smooth = streams is not None if study.smooth_rates is None else study.smooth_rates
            analyses = Analyses(study, sources, replace(base, smooth_rates=smooth))
            accounts = analyses.everybody if isinstance(analyses.everybody, Accounts) else None
            if accounts is not None:
                runner.record(
                    "closure",
                    "People by whom the tables and the accounts miss closure",
                    lambda: closure_by_period(accounts),
                )
                runner.record(
                    "adjustments", "Each component before and after reconciliation", lambda: _adjustments(accounts)
                )
                _gates.check_accounts(study, accounts)
            stages = {key_of(key, stage.name, smooth, *stage.needs): stage for stage in analyses.stages(checksums)}
            self._analyse(analyses, stages)
            if not self.accept_revision:
                _gates.check_revision(study, accounts, analyses.cubes["indicators"], self.folder.path)
            if study.intervals:
                needs = (study.intervals, study.life_table, study.projection, checksums.get("projection"))
                work = partial(find_intervals, analyses, self.machine.cluster)
                analyses.add(self._stage("run the replicates", key_of(key, "intervals", smooth, *needs), work))
            if formulas := list(filter(looks_like_formula, base.population["region"].values)):
                note(
                    f"In the CSV tables, an apostrophe stands before {quoted(formulas)}, so that no spreadsheet runs "
                    "it as a formula."
                )

        if self._reused:
            runner.tell(f"Taken from the cache: {listing(self._reused, 20)}.")
        findings = analyses.findings(provenance, notices)
        # Only a sparse study has a store for the workers' files to come through.
        cluster = None if streams is None else self.machine.cluster
        runner.stage("write the result", lambda: self._write(findings, key_of(study, checksums), cluster))

    def _analyse(self, analyses: Analyses, stages: Mapping[str, Stage]) -> None:
        """Run the stages, given by their keys."""
        works: dict[str, Callable[[], Added]] = {key: partial(stage.work, analyses) for key, stage in stages.items()}
        serial = {key: stage for key, stage in stages.items() if stage.is_serial and not self.cache.has(key)}
        with ExitStack() as stack:
            if serial and analyses.sources._streams is not None:
                self.runner.tell(f"Begun beside the life table: {listing(stage.name for stage in serial.values())}.")
                if cluster := self.machine.cluster:
                    begun = on_workers(analyses, list(serial.values()), cluster)
                else:
                    begun = stack.enter_context(in_a_thread(analyses, list(serial.values()), self.machine.store))
                works |= zip(serial, begun, strict=True)
            for key, stage in stages.items():
                analyses.add(self._stage(stage.name, key, works[key]))

    def _stage(self, name: str, key: str, work: Callable[[], Result]) -> Result:
        return self.runner.stage(name, lambda: self._cached(name, key, work))

    def _cached(self, name: str, key: str, work: Callable[[], Result], entry: Any = None) -> Result:
        if (entry := entry or self.cache.get(key)) is not None:
            self._reused.append(name)
        else:
            with collect_notices() as notices:
                entry = work(), notices
            self.cache.put(key, entry)
        value: Result = entry[0]
        for notice in entry[1]:
            self.runner.log(notice.level, notice.text)
            give(notice)
        return value

    def _read(self) -> tuple[dict[str, Any], Sources | None]:
        """The files' checksums, and their tables unless the result is already that of these files and this study."""
        study, checksums = self.study, input_checksums(self.study)
        if self.inputs is None and self.folder.holds(key_of(study, checksums)):
            return checksums, None

        def read() -> Sources:
            try:
                return read_sources(study)
            finally:
                # Neither a result nor an error may come from a file that was only half there.
                if changed := [part for part, files in input_checksums(study).items() if files != checksums[part]]:
                    raise InputChangedError(f"A file of [{changed[0]}] changed while it was read")

        return checksums, self._cached("read the tables", key_of("read", study, checksums), read)

    def _key_of_accounts(self, checksums: dict[str, Any], sources: Sources) -> str:
        study, sections = self.study, set(self.study._sections())
        settings = study.model_dump_json(include=_OF_ACCOUNTS | sections, exclude_unset=True)
        inherited = study.projection.inherited if study.projection and study.strata else ()
        return key_of(settings, inherited, sources._streams is None, [checksums.get(name) for name in sorted(sections)])

    def _accounts(self, key: str, sources: Sources) -> tuple[Base, Provenance]:
        study = self.study
        if study.accounts == "none":
            year = self._stage("harmonise", key, lambda: harmonise_year(sources, study))
            check_assumptions(study, sources, year)
            return year, year.provenance

        def reconciled() -> tuple[Accounts, Provenance]:
            for notice in harmonised:
                give(notice)
            if self.machine.cluster is None or sources._streams is not None:
                return reconcile(observed, study.uncertainty), observed.provenance
            accounts = reconcile(observed.chunk({"sex": 1, "age": 25 // study.step + 5}), study.uncertainty)
            lazy = {name: cube for name, cube in vars(accounts).items() if isinstance(cube, xr.DataArray | xr.Dataset)}
            cubes: dict[str, Any] = {name: cube.compute() for name, cube in lazy.items()}
            return replace(accounts, **cubes), observed.provenance

        name, harmonised = "reconcile the accounts", list[Notice]()
        if (entry := self.cache.get(key)) is None:
            with collect_notices() as harmonised:
                observed = self._stage("harmonise", key_of(key, "harmonise"), lambda: harmonise(sources, study))
        check_assumptions(study, sources, entry[0][0] if entry else observed)
        return self.runner.stage(name, lambda: self._cached(name, key, reconciled, entry))

    def _write(self, findings: Findings, key: str, cluster: Workers | None) -> None:
        about = {"key": key, "summary": summary(findings)}
        write_result(
            findings,
            partial(cluster.write if cluster else write_here, findings, render_report),
            self.folder,
            about,
            exports=lambda draft: write_exports(draft, draft.folder, self.study.results.export),
            inputs=self.inputs,
        )


def _readings(sources: Sources) -> list[dict[str, object]]:
    return [
        {"section": section, "file": name, "rows": rows, "fate": fate}
        for section, name, reading in sources._readings()
        for fate, rows in reading.rows.items()
    ]


def _adjustments(accounts: Accounts) -> list[dict[Any, Any]]:
    return component_totals(accounts).round().reset_index(names="component").to_dict("records")
