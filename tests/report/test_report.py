import html
import re

import pandas as pd
import pytest

from popledger.flows import run_study
from popledger.report import plot_indicator

OUTLINE = ["Data", "Accounts", "Mortality", "Fertility", "Migration", "Age structure", "Projection", "Stability"]


def report_of(tiny, tmp_path):
    return (run_study(tiny.path, tmp_path / "result", direct=True) / "report.html").read_text(encoding="utf-8")


def headings(page):
    return re.findall(r"<h2[^>]*>(?:\d\. )?(.*?)</h2>", page)


def words(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page)).split())


def test_report_has_the_outline_and_every_picture_a_caption_and_a_table(tiny, tmp_path):
    page = report_of(tiny, tmp_path)
    assert headings(page) == ["Findings", "How far to trust it", *OUTLINE]
    assert page.count("<svg") + 1 == page.count("<figcaption>") == page.count("<details>") + 1 == 16
    assert "imulated" not in page and not re.search(r'(src|href)="(?!#|data:)', page)
    assert set(re.findall('<a href="#(.*?)"', page)) <= set(re.findall('<h2 id="(.*?)"', page))
    text = words(page)
    assert "the population went from 28,000 to 28,000" in text and not re.search(r"\b(nan|inf|None\.)\b", text)
    assert re.search(r"miss closure by \d\.\d\d%", text) and "The largest adjustments" in text
    assert text.index("The open age group starts at 10") < text.index("1. Data")


def test_report_of_a_study_without_end_stock_or_projection(tiny, tmp_path):
    tiny.write("population", tiny.table("population").query("year == 2010"))
    tiny.edit("study.toml", "[projection]\nuntil = 2025", "")
    page = report_of(tiny, tmp_path)
    assert "No period has both of its stocks" in page and "Projection" not in headings(page)
    assert "miss closure" not in page


def test_report_of_one_region_and_one_sex(tiny, tmp_path):
    for name in ("population", "births", "deaths"):
        rows = tiny.table(name).query("region == 'South'").groupby(["year", "region", "age"], as_index=False)["count"]
        tiny.write(name, rows.sum())
    tiny.edit("study.toml", '[[migration]]\npath = "migration.csv"\nconcept = "transition"\ninterval = 5\n', "")
    page = report_of(tiny, tmp_path)
    assert "Migration" not in headings(page) and "youngest region" not in page and "children per person" in page
    assert "per woman" not in page
    assert not re.search(r"\b(nan|inf)\b", words(page))


@pytest.mark.parametrize("concept", ["transition", "movement"])
def test_users_text_stays_text(tiny, tmp_path, concept):
    names = {"Northeast": "<script>$\\x$ 東京, {{7*7}}", "South": "=1+1"}
    if concept == "movement":
        tiny.use_moves()
    for table in ("population", "births", "deaths", "migration"):
        tiny.write(table, tiny.table(table).replace(names))
    tiny.edit("study.toml", '"Tiny"', '"<b>x</b>"\nsimulated = true')
    tiny.edit("study.toml", "until = 2025", 'until = 2025\nscenario = [{ name = "_<i>$^$" }]')
    page = report_of(tiny, tmp_path)
    assert not re.search("<script|<b>|<i>", page) and "&lt;script&gt;$\\x$ 東京, {{7*7}}" in page
    assert page.count("Simulated data") == page.count("<svg") + 1
    assert set(pd.read_csv(tmp_path / "result/tables/balance.csv").region) == {names["Northeast"], "'=1+1"}


def test_backcast_says_what_was_checked_and_a_region_without_women_has_no_fertility(tiny, tmp_path):
    tiny.use_moves()
    tiny.write("population", tiny.table("population").query("year == 2015"))
    for name in ("population", "deaths", "births", "migration"):
        rows = tiny.table(name)
        is_south = rows.filter(["region", "origin", "destination"]).eq("South").any(axis=1)
        nobody = is_south & ((rows.sex == "female") | (name == "births"))
        tiny.write(name, rows.assign(count=rows["count"].mask(nobody, 0)))
    page = report_of(tiny, tmp_path)
    text = words(page)
    assert "For 2010 to 2015 a stock is missing" in text and "Start stocks 0" not in text
    assert plot_indicator(tmp_path / "result", "total_fertility").table.iloc[:, 0].isna().tolist() == [False, True]
