import re

import pandas as pd

from popledger.flows import run_study


def report_of(tiny, tmp_path):
    return (run_study(tiny.path, tmp_path / "result", direct=True) / "report.html").read_text(encoding="utf-8")


def test_report_is_one_page_with_its_charts_inline(tiny, tmp_path):
    page = report_of(tiny, tmp_path)
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Warnings",
        "What was read",
        "What was adjusted",
        "Life expectancy",
        "How far the regions differ",
        "Projection",
        "Stable population",
    ]
    assert page.count("<svg") == 4 and "28,000" in page and "imulated" not in page
    assert not re.search(r'(src|href)="(?!#|data:)', page)


def test_report_of_a_study_without_end_stock_or_projection(tiny, tmp_path):
    tiny.write("population", tiny.table("population").query("year == 2010"))
    tiny.edit("study.toml", "[projection]\nuntil = 2025", "")
    page = report_of(tiny, tmp_path)
    assert "No period has both of its stocks" in page and "built forward" in page and "<h2>Projection" not in page


def test_users_text_stays_text(tiny, tmp_path):
    names = {"Northeast": "<script>$\\x$ 東京, {{7*7}}", "South": "=1+1"}
    for table in ("population", "births", "deaths", "migration"):
        tiny.write(table, tiny.table(table).replace(names))
    tiny.edit("study.toml", '"Tiny"', '"<b>x</b>"\nsimulated = true')
    page = report_of(tiny, tmp_path)
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;$\\x$ 東京, {{7*7}}" in page
    assert page.count("Simulated data") == 5
    assert set(pd.read_csv(tmp_path / "result/tables/balance.csv").region) == {names["Northeast"], "'=1+1"}
