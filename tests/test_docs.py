"""Runs the examples of the README and the manual."""

import re
import shlex

import pytest
from test_layout import ROOT

from popledger.data import load_study
from popledger.flows._cli import app
from popledger.schemas import Study

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```(sh|python|toml)\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def command(line):
    assert not app(shlex.split(line)[1:], standalone_mode=False)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    text, names = page.read_text(encoding="utf-8"), {}
    if "--data " in "".join(code for _, code in examples(page)):
        for folder in (request.getfixturevalue("shared") / "data").iterdir():
            (tmp_path / folder.name).symlink_to(folder)
    if "```python" in text or "```toml" in text:
        command("popledger init mystudy")
    if '"result/' in text:
        command("popledger run mystudy/study.toml --out result --direct")

    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            (tmp_path / "mystudy" / "example.toml").write_text(code, encoding="utf-8")
            command("popledger check mystudy/example.toml")
        else:
            # Installing is tested on its own, and so is Prefect, which is slow to start.
            for line in (line for line in code.splitlines() if line.startswith("popledger ")):
                command(line + " --direct" * line.startswith("popledger run"))


def test_links_lead_to_pages_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / target if target else page).read_text(encoding="utf-8")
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
