"""The report in headless Chromium: the one at $POPLEDGER_BROWSER, or else on the path."""

import os
import shutil

import pytest
from large_studies import write_study
from tiny_study import TinyStudy

from popledger.flows import run_study

pytestmark = pytest.mark.slow

NAME = "<script>console.error(1)</script>"
ESCAPED = """[...document.querySelectorAll("svg text")].filter(text => {
    const own = text.getBoundingClientRect(), frame = text.ownerSVGElement.getBoundingClientRect();
    return own.left < frame.left - 1 || own.right > frame.right + 1
        || own.top < frame.top - 2 || own.bottom > frame.bottom + 2;
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("POPLEDGER_BROWSER", "chromium"), "chromium-browser", "google-chrome")
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        (pytest.fail if "POPLEDGER_BROWSER" in os.environ else pytest.skip)("needs Chromium on the path")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic", "--no-first-run"])


def visit(browser, result, width):
    """The page, which has asked for nothing but itself, has logged nothing, and fits the screen."""
    page, requests, messages = browser.new_page(viewport={"width": width, "height": 800}, offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: messages.append(message.text))
    page.on("pageerror", messages.append)
    page.goto(address := (result / "report.html").as_uri())
    for summary in page.locator("summary").all():
        summary.click()
    assert requests == [address] and messages == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(ESCAPED) == []
    return page


def test_page_loads_alone_and_a_script_in_a_name_stays_text(browser, tmp_path):
    tiny = TinyStudy(tmp_path / "study")
    for table in ("population", "births", "deaths", "migration"):
        tiny.write(table, tiny.table(table).replace({"Northeast": NAME, "South": "<script>"}))
    result = run_study(tiny.path, tmp_path / "result", direct=True)
    for width in (1200, 340):
        page = visit(browser, result, width)
        assert page.locator("script").count() == 0 and NAME in page.locator("th").all_inner_texts()
        assert "<script>" in page.locator("svg text").all_text_contents()


def test_printed_page_shows_its_tables_within_the_margins(browser, tmp_path, command):
    assert command("demo", "--direct", "--out", tmp_path / "demo")[0] == 0
    visit(browser, tmp_path / "demo", 375)
    page = browser.new_page(viewport={"width": 688, "height": 1000})  # A4 within its margins
    page.emulate_media(media="print")
    page.goto((tmp_path / "demo" / "report.html").as_uri())
    assert page.evaluate("[...document.querySelectorAll('details table')].every(table => table.checkVisibility())")
    assert page.evaluate("document.documentElement.scrollWidth") <= 688


def test_report_of_341_regions_is_small_and_shows_extremes(browser, shared, tmp_path):
    result = run_study(write_study("uk-districts", tmp_path / "study"), tmp_path / "result", direct=True)
    assert (result / "report.html").stat().st_size < 5_000_000
    text = visit(browser, result, 375).inner_text("body")
    assert "counts all 341 regions" in text and "The other 335 regions" in text
