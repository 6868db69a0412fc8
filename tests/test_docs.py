"""Runs the examples of the README and the manual, each page in an empty folder.

A page that names `mystudy/` gets that starter study, and one that names `"result/` gets its result too. A block is
saved if the paragraph before it says "Save this as `FILE`" or "Add this to `FILE`". Any other TOML is a whole study.
"""

import re
import shlex
import subprocess
import sys

import pytest
from manual import PAGES, ROOT, examples

import popledger
from popledger.data import load_study
from popledger.flows._cli import app
from popledger.schemas import Study

ELSEWHERE = {
    r"\./install": ".ci/run",
    r"popledger serve |prefect |0 6 ": "tests/flows/test_serve.py",
    r"dask |popledger run .*--scheduler": "tests/flows/test_cluster.py",
}
"""Lines that install, or need a server, and what runs them."""

SMALLER = {
    "fitting.py": ["--quick"],
    "intervals.py": ["1"],
    "large.py": ["uk"],
    "large_studies.py": ["uk-districts", "uk"],
}
BENCHMARKS = sorted(
    {name for page in PAGES for name in re.findall(r"python benchmarks/(\w+\.py)", page.read_text("utf-8"))}
)


def command(line):
    assert not app(shlex.split(line)[1:], standalone_mode=False)


def runs_elsewhere(line):
    return any(re.match(start, line) for start in ELSEWHERE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    text, names, is_changed = page.read_text(encoding="utf-8"), {}, False
    code = "".join(example.code for example in examples(page))
    if "--data " in code:
        for folder in (request.getfixturevalue("shared") / "data").iterdir():
            (tmp_path / folder.name).symlink_to(folder)
    if re.search('mystudy/|"result/|```toml', text) and not re.search("popledger init|simulate country", code):
        command("popledger init mystudy")
    if '"result/' in text:
        command("popledger run mystudy/study.toml --out result --direct")

    for example in examples(page):
        if example.file:
            example.write(tmp_path)
            is_changed |= example.is_added
        elif example.language == "python":
            exec(example.code, names)
        elif example.language == "toml":
            example._replace(file="mystudy/example.toml").write(tmp_path)
            command("popledger check mystudy/example.toml")
        else:
            for line in (line for line in example.code.splitlines() if not runs_elsewhere(line)):
                # Prefect is slow to start, and is tested on its own.
                command(line + " --direct" * line.startswith("popledger run"))
                is_changed &= not line.startswith("popledger run")
    if is_changed:
        command("popledger run mystudy/study.toml --out changed --direct")


def test_no_example_escapes_the_tests():
    ci = (ROOT / ".ci" / "run").read_text(encoding="utf-8").splitlines()
    for page in PAGES:
        for example in examples(page):
            assert example.file or example.language in ("sh", "cron", "python", "toml"), page
            for line in example.code.splitlines() if example.language in ("sh", "cron") else ():
                assert line.startswith("popledger ") or runs_elsewhere(line), line
                assert f"{line} || exit" in ci or not line.startswith("./install"), line


@pytest.mark.slow
@pytest.mark.parametrize("name", BENCHMARKS)
def test_benchmark_runs(name, shared, tmp_path):
    if name == "fitting.py":
        pytest.importorskip("pyipf", reason="needs ./install benchmark")
    arguments = [sys.executable, ROOT / "benchmarks" / name, *SMALLER.get(name, ())]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and done.stdout.strip() and "Traceback" not in done.stderr, done.stderr


def test_citation_has_this_version():
    assert f"\nversion: {popledger.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_links_lead_to_pages_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / target if target else page).read_text(encoding="utf-8", errors="replace")
            assert not anchor or anchor in [
                title.lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.M)
            ]


def test_every_study_key_is_documented():
    schema, page = (
        Study.model_json_schema(),
        "".join(page.read_text(encoding="utf-8") for page in PAGES),
    )
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]} - {
        "folder",
        "download",
    }
    assert [key for key in keys if not re.search(rf"[`\[.]{key}[`\]]", page)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "data" / "studies").glob("*.toml")), ids=lambda path: path.name)
def test_bundled_study_loads_and_is_documented(path):
    assert not load_study(path).simulated
    assert path.name in (ROOT / "docs" / "real-studies.md").read_text(encoding="utf-8")
