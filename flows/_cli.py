"""The command line. Each command imports what it needs, so that ``--help`` is quick."""

import atexit
import gc
import io
import os
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer.models import OptionInfo

from .. import __version__

app = typer.Typer(
    help="Multiregional demographic accounts that balance, with their life tables and projections.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_DEMO_PEOPLE = 80_000

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
NewFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The result folder: new, empty or an earlier result.")]
Data = Annotated[Path | None, typer.Option(metavar="DIR", help="Where the tables are, if not beside the study.")]
Direct = Annotated[bool, typer.Option("--direct", help="Call the same stages without Prefect.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start a dask cluster on this machine.")]
Scheduler = Annotated[str | None, typer.Option(metavar="URL", help="Use a running dask cluster.")]
Store = Annotated[
    str | None, typer.Option(metavar="PATH", help="A folder or URL for a large study's work in progress.")
]
Memory = Annotated[float | None, typer.Option(metavar="GB", help="Refuse a study that would need more.")]
Replicates = Annotated[int | None, typer.Option(metavar="N", help="Give intervals, from so many redrawn counts.")]
Exports = Annotated[list[str] | None, typer.Option(metavar="FORM", help="Also write xlsx, netcdf or rounded.")]


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        print(f"popledger {__version__}")
        raise typer.Exit


@app.command()
def demo(
    out: Out = Path("popledger-demo"),
    direct: Direct = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    replicates: Replicates = None,
    export: Exports = None,
) -> None:
    """Run a study of a simulated country, from flawed raw files to the report."""
    from ..data import load_study, write_simulated_country
    from ..data._result_folder import check_destination
    from . import _console, _run

    check_destination(out)
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Path(scratch) / "inputs"
        path = _console.show_progress(
            "simulate a country", lambda: write_simulated_country(inputs, people=_DEMO_PEOPLE, flawed=True)
        )
        _run.run(
            _run.with_flags(load_study(path.with_name("study-combined.toml")), replicates, export),
            out,
            _console.ConsoleRunner(),
            direct=direct,
            workers=workers,
            scheduler=scheduler,
            inputs=inputs,
        )
    _console.print_summary(out)


@app.command()
def run(
    study: StudyFile,
    out: Out,
    data: Data = None,
    direct: Direct = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    store: Store = None,
    memory: Memory = None,
    accept_revision: Annotated[bool, typer.Option("--accept-revision", help="Pass the gate on revisions.")] = False,
    replicates: Replicates = None,
    export: Exports = None,
) -> None:
    """Build a study's accounts, life table, projection and report, as a Prefect flow."""
    from ..data import load_study
    from . import _console, _run

    _run.run(
        _run.with_flags(load_study(study, data=data), replicates, export),
        out,
        _console.ConsoleRunner(),
        direct=direct,
        workers=workers,
        scheduler=scheduler,
        store=store,
        memory=memory,
        accept_revision=accept_revision,
    )
    _console.print_summary(out)


@app.command()
def serve(
    study: StudyFile,
    out: Out,
    cron: Annotated[str | None, typer.Option(metavar="EXPR", help="When to run, such as '0 6 * * 1'.")] = None,
    every: Annotated[float | None, typer.Option(metavar="SECONDS", help="How often to run.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="NAME", help="Of --cron, such as Pacific/Auckland.")] = None,
    port: Annotated[int | None, typer.Option(metavar="N", help="Of the Prefect server, if one is started.")] = None,
    data: Data = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    store: Store = None,
    memory: Memory = None,
) -> None:
    """Run a study on a schedule, until stopped."""
    from ._serve import serve_study

    options = {"data": data, "workers": workers, "scheduler": scheduler, "store": store, "memory": memory}
    serve_study(study, out, options, cron=cron, every=every, timezone=timezone, port=port)


@app.command()
def verify(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result.")]) -> None:
    """Check a result against its manifest and its own identities."""
    from ._audit import verify_result

    verify_result(folder)


@app.command()
def diff(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="An earlier result.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="A later result.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Every revised regional figure, as CSV.")] = None,
) -> None:
    """Say what was revised between two results, and why."""
    from ._audit import diff_results

    diff_results(old, new, out)


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result.")],
    to: Annotated[list[str], typer.Option(metavar="FORM", help="xlsx, netcdf or rounded. Repeat it for several.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Write a result as a workbook, as NetCDF, or as accounts in whole people."""
    from ..schemas import collect_notices
    from . import _console, _export

    with collect_notices() as notices:
        paths = _console.show_progress("export", lambda: _export.export_result(folder, out, cast(Any, to)))
    _console.print_notices(notices)
    print(*(f"Wrote {path}" for path in paths), sep="\n")


@app.command()
def check(study: StudyFile, data: Data = None) -> None:
    """Read and validate a study's tables, and list every problem at once."""
    from ..data import load_study, read_sources
    from ..estimation import harmonise, harmonise_year
    from ..schemas import collect_notices
    from . import _console
    from ._checks import check_assumptions

    settings = load_study(study, data=data)
    with collect_notices() as notices:
        try:
            sources = read_sources(settings)
            grid = harmonise_year(sources, settings) if settings.accounts == "none" else harmonise(sources, settings)
            check_assumptions(settings, sources, grid)
        finally:
            _console.print_notices(notices)
    _console.print_readings(sources)
    print(f"{study}: ready to run.")


@app.command()
def init(folder: NewFolder) -> None:
    """Write a commented study with small simulated tables to edit."""
    from ..data._starter import write_starter

    _suggest_run("a study with small simulated tables", write_starter(folder))


@app.command()
def simulate(
    folder: NewFolder,
    regions: Annotated[int, typer.Option(metavar="N", help="How many regions.")] = 6,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same country.")] = 0,
    people: Annotated[int | None, typer.Option(metavar="N", help="How many people at first.")] = None,
    flawed: Annotated[bool, typer.Option("--flawed", help="Add undercount, rounding and suppression.")] = False,
    independent: Annotated[bool, typer.Option("--independent", help="Let births and deaths vary by chance.")] = False,
) -> None:
    """Write a simulated country's tables, its studies and its true accounts."""
    from ..data import write_simulated_country
    from ._console import show_progress

    study = show_progress(
        "simulate a country",
        lambda: write_simulated_country(
            folder, regions=regions, people=people, seed=seed, flawed=flawed, independent=independent
        ),
    )
    _suggest_run("a simulated country and its true accounts", study)


@app.command()
def estimate(
    tables: Annotated[list[Path], typer.Argument(metavar="TABLE...", help="Partial tables of the same flows.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The full table, as CSV.")],
    prior: Annotated[Path | None, typer.Option(metavar="TABLE", help="A table whose pattern to follow.")] = None,
    net: Annotated[Path | None, typer.Option(metavar="TABLE", help="Net migration by region.")] = None,
    no_diagonal: Annotated[bool, typer.Option("--no-diagonal", help="Nobody's origin is their destination.")] = False,
    quadratic: Annotated[bool, typer.Option("--quadratic", help="Minimise chi-square, not cross-entropy.")] = False,
) -> None:
    """Fit a full flow table to partial ones."""
    from ._estimate import estimate_table

    estimate_table(tables, out, prior=prior, net=net, no_diagonal=no_diagonal, quadratic=quadratic)


@app.command()
def convert(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A plain table by origin and destination.")],
    source: Annotated[str, typer.Option("--from", metavar="KIND", help="What it counts: movement or transition:N.")],
    target: Annotated[str, typer.Option("--to", metavar="KIND", help="What the result is to count.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The converted table, as CSV.")],
    population: Annotated[Path | None, typer.Option(metavar="TABLE", help="The people at risk. Moves need it.")] = None,
    calibrate: Annotated[
        tuple[Path, Path] | None, typer.Option(metavar="FROM TO", help="A table of each kind to fit on.")
    ] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="return, markov, linear, ratio or movers.")] = "return",
    parameter: Annotated[
        float | None, typer.Option(metavar="X", help="The method's parameter, if it is known.")
    ] = None,
    by_age: Annotated[bool, typer.Option("--by-age", help="Let the calibration vary by age.")] = False,
    overall: Annotated[bool, typer.Option("--overall", help="Do not let it vary by stream.")] = False,
) -> None:
    """Change a flow table's interval, or turn moves into migrants and back."""
    from ._convert import convert_table

    convert_table(
        table,
        out,
        (source, target),
        population=population,
        pair=calibrate,
        method=method,
        parameter=parameter,
        by_age=by_age,
        by_stream=not overall,
    )


def _key(metavar: str, text: str) -> OptionInfo:
    return cast(OptionInfo, typer.Option(metavar=metavar, help=text, show_default=False))


@app.command()
def tidy(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="A file, or several of one table.")],
    sheet: Annotated[str | None, _key("NAME", "The sheet of a workbook.")] = None,
    member: Annotated[str | None, _key("NAME", "The file in a zip, or the group of a cube.")] = None,
    encoding: Annotated[str | None, _key("NAME", "Such as cp949.")] = None,
    separator: Annotated[str | None, _key("MARK", "Between cells.")] = None,
    decimal: Annotated[str | None, _key("MARK", "A point or a comma.")] = None,
    header_row: Annotated[list[int] | None, _key("N", "The header's row. Repeat it for several.")] = None,
    across: Annotated[list[str] | None, _key("DIM", "What the columns are, or a template of their headings.")] = None,
    down: Annotated[list[str] | None, _key("DIM", "What each label column of a wide table is.")] = None,
    stacked: Annotated[bool, typer.Option("--stacked", help="The table repeats in blocks.")] = False,
    fill_down: Annotated[list[str] | None, _key("COLUMN", "Its empty cells repeat the label above.")] = None,
    columns: Annotated[list[str] | None, _key("DIM=HEADING", "The column of a dimension, or of the count.")] = None,
    constant: Annotated[list[str] | None, _key("DIM=LABEL", "A label of the whole file.")] = None,
    keep: Annotated[list[str] | None, typer.Option("--filter", metavar="COLUMN=VALUE", help="Keep such rows.")] = None,
    exclude: Annotated[list[str] | None, _key("COLUMN=VALUE", "Leave such rows out.")] = None,
    recode: Annotated[list[str] | None, _key("DIM:OLD=NEW", "Rename a label.")] = None,
    sum_over: Annotated[list[str] | None, _key("COLUMN", "Add up over it.")] = None,
    sum_to_years: Annotated[str | None, _key("PARTS", "quarters or months.")] = None,
    duplicates: Annotated[str | None, _key("WHAT", "sum or drop.")] = None,
    suppressed: Annotated[list[str] | None, _key("MARK=LEAST,MOST", "A mark and its bounds.")] = None,
    not_stated: Annotated[list[str] | None, _key("DIM=LABEL", "A label that means not stated.")] = None,
    crosswalk: Annotated[str | None, _key("TABLE", "Old and new regions, with weights.")] = None,
    sha256: Annotated[list[str] | None, _key("SUM", "The checksum of a file at an address.")] = None,
) -> None:
    """Print a file as a plain table, as it was understood. The options are a study's keys."""
    options = locals() | {"path": files, "filter": keep}
    from . import _tidy

    _tidy.tidy(_tidy.keys_from_options({key: value for key, value in options.items() if key not in ("files", "keep")}))


@app.command()
def lifetable(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="Rates, probabilities or event histories.")],
    out: Out,
    kind: Annotated[
        str | None, _key("KIND", "rates, probabilities or histories, if the table does not show it.")
    ] = None,
    born: Annotated[str | None, _key("STATE", "The state at the first age. By default, each in turn.")] = None,
    radix: Annotated[float, typer.Option(metavar="N", help="How many are born into such a state.")] = 100_000,
    method: Annotated[str | None, _key("NAME", "exponential (default), linear, cubic, option-1 or approach-a.")] = None,
    person_years: Annotated[str | None, _key("NAME", "linear, cubic or exponential, if not the method's.")] = None,
    substeps: Annotated[int | None, _key("N", "Cut each age group into this many.")] = None,
    infant_share: Annotated[str | None, _key("SHARE", "Infants' share of the first group's deaths, or none.")] = None,
    open_years: Annotated[Path | None, _key("TABLE", "The expectancies that close a table of probabilities.")] = None,
    death_rates: Annotated[Path | None, _key("TABLE", "Death rates by age, and perhaps by state.")] = None,
    standard: Annotated[Path | None, _key("TABLE", "Histories: death rates by state, to be scaled.")] = None,
    ages: Annotated[str | None, _key("LIST", "Histories: where age groups start, as 0,15,20,...,85.")] = None,
    period: Annotated[tuple[str, str] | None, _key("FROM TO", "Histories: count from one date up to another.")] = None,
    by: Annotated[list[str] | None, _key("COLUMN", "Histories: make a table for each of its labels.")] = None,
    states: Annotated[list[str] | None, typer.Option("--state", metavar="STATE", help="Histories: list each.")] = None,
    dead: Annotated[str | None, _key("LABEL", "A further label of death.")] = None,
    column: Annotated[list[str] | None, _key("ROLE=HEADING", "What a column of TABLE holds.")] = None,
    sheet: Annotated[str | None, _key("NAME", "The sheet of TABLE, if it is a workbook.")] = None,
    encoding: Annotated[str | None, _key("NAME", "Of every file, such as cp949.")] = None,
    decimal: Annotated[str | None, _key("MARK", "Of every file: a point or a comma.")] = None,
) -> None:
    """Build a multistate life table, of marital statuses, regions or any other states."""
    options = locals().copy()
    from . import _lifetable

    _lifetable.write_life_table(_lifetable.Options(**options))


def _suggest_run(what: str, study: Path) -> None:
    print(f"Wrote {what} to {study.parent}. Next:\n  popledger run {shlex.quote(str(study))} --out result --direct")


def main() -> None:
    """Exit with 0 when done, 2 when the input or the study is wrong, and 1 for anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The libraries make millions of lasting objects. Sweeping them for garbage costs a second a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        # Prefect's own log would show a traceback for a user's mistake. It still reaches the server.
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    try:
        app(prog_name="popledger")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # whoever read the output has had enough
    except OSError as error:
        sys.exit(f"popledger stopped: {error}")
    except ValueError as error:
        from ..schemas import InputError

        if not isinstance(error, InputError):
            raise
        print(error, file=sys.stderr)
        sys.exit(2)
