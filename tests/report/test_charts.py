"""Each chart's table is worked out again from the result's own tables."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tiny_study import TinyStudy

from popledger import report
from popledger.data import open_result, write_simulated_country
from popledger.flows import run_study
from popledger.report._ranks import Ranks
from popledger.schemas import InputError

PLOTS = [name for name in report.__all__ if name.startswith("plot_")]


def plot(name, result):
    return getattr(report, name)(result, *["mean_age"] * (name == "plot_indicator"))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("charts")
    write_simulated_country(folder / "country", regions=9, people=60_000, flawed=True)
    return open_result(run_study(folder / "country" / "study-combined.toml", folder / "result", direct=True))


def test_every_chart_is_saved_and_is_the_one_in_the_report(result, tmp_path):
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    for name in PLOTS:
        chart = plot(name, result)
        assert chart.caption and len(chart.table) and chart.figure.axes
        assert name == "plot_indicator" or chart._repr_html_().strip() in page, name
    for suffix, start in ((".png", b"\x89PNG"), (".pdf", b"%PDF"), (".svg", b"<?xml")):
        report.plot_accounts(str(result.folder)).save(tmp_path / f"chart{suffix}")
        assert (tmp_path / f"chart{suffix}").read_bytes().startswith(start)


def test_matrix_sums_to_the_balance_and_merges_small_regions(result):
    matrix, balance = report.plot_accounts(result, year=2010).table, result.tables["balance"].query("year == 2010")
    sums = balance.groupby("region").sum(numeric_only=True)
    largest = list(sums.end.nlargest(6).index)
    assert list(matrix.columns) == [*largest, "The other 3 regions", "Abroad", "Died", "Total"]
    assert_allclose(matrix.loc[largest, "Total"], (sums.start + sums.births)[largest])
    assert_allclose(matrix.iloc[-1, :7], [*sums.end[largest], sums.end.drop(largest).sum()])


def test_matrix_of_moves_by_hand(tmp_path):
    tiny = TinyStudy(tmp_path / "study")
    tiny.use_moves()
    tiny.write("population", tiny.table("population").query("year == 2010"))
    matrix = report.plot_accounts(run_study(tiny.path, tmp_path / "result", direct=True)).table
    # 14,000 people and 2,020 births, less 600 moves and 2,020 deaths.
    assert_allclose(matrix.loc["South"], [600, 13_400, 0, 2_020, 16_020])
    assert_allclose(matrix.loc["Total at the end"][:2], 14_000)


def test_components_flows_and_lifetime_agree_with_the_tables(result):
    sums = result.tables["balance"].groupby("region").sum(numeric_only=True)
    rates = report.plot_components(result).table.loc[sums.index]
    assert_allclose(rates["Births"], 1000 * sums.births / (5 * (sums.start + sums.end) / 2))
    assert_allclose(rates.iloc[:, 2:6].sum(axis=1), rates["Growth"], atol=1e-9)

    flows = result.tables["flows"].query("year == 2015").groupby(["origin", "destination"])["count"].sum().unstack()
    assert_allclose(report.plot_flows(result).table, flows)

    years = result.tables["life_expectancy"].query("age == 0 and sex == 'male'")
    lifetime = report.plot_lifetime(result, sex="male").table.sort_index()
    away = years.query("origin != destination").sort_values("years").groupby("origin").last()
    assert_allclose(lifetime["Years there"], years.query("origin == destination").years)
    assert list(lifetime["Main other region"]) == list(away.destination)


def test_schedules_recover_the_simulated_laws(result):
    births = report.plot_fertility(result).table
    fertility = result.tables["disparity"].set_index("indicator").national["total_fertility"]
    assert_allclose(5 * births.sum() / 1000, fertility, rtol=1e-3)
    moves = report.plot_migration(result).table
    assert moves["Women, fitted"].idxmax() in ("20–24", "25–29")
    assert (moves["Women, fitted"] - moves["Women, observed"]).abs().sum() < 0.08 * moves["Women, fitted"].sum()
    deaths = report.plot_mortality(result).table.loc["65–69":"85–89"]
    assert_allclose(deaths["Men, fitted"], deaths["Men, observed"], rtol=0.25)


def test_pyramid_scenarios_sources_and_stable_shares_agree_with_the_tables(result):
    people = result.tables["projection"]
    own = people.query("scenario == 'baseline' and year == 2045 and region == 'Simulated 2'")
    pyramid = report.plot_pyramid(result, region="Simulated 2").table
    assert_allclose(pyramid["Men, 2045"], 100 * own.query("sex == 'male'")["count"] / own["count"].sum())
    totals = people.groupby(["scenario", "year"])["count"].sum()
    assert_allclose(report.plot_scenarios(result).table["“low fertility”"].dropna(), totals["low fertility"])
    assert_allclose(
        report.plot_stable(result).table["Stable share, %"].sort_index(), 100 * result.tables["stable"].share
    )

    streams, levels = result.tables["converted_flows"], result.tables["conversions"]
    assert_allclose(*(t.groupby(["year", "source"])[c].sum() for t, c in ((streams, "count"), (levels, "converted"))))
    listed = report.plot_sources(result).table
    origin, destination = listed.index[0].split(" → ")
    own = streams[(streams.origin == origin) & (streams.destination == destination)].groupby("source")["count"].sum()
    assert_allclose(listed.iloc[0, :2], own[["moves.csv", "census_5.csv"]])


def test_many_regions_give_both_extremes_and_the_distribution():
    score = pd.Series(np.arange(301.0), [f"R{index}" for index in range(301)])
    ranks = Ranks(score, "Score")
    assert list(ranks.table({"Score": (score, ".0f")})["Score"]) == [
        *range(300, 292, -1),
        *range(7, -1, -1),
        270,
        150,
        30,
    ]
    rows, histogram = ranks.panel("Score").figure.axes
    assert len(rows.get_yticks()) == 16 and histogram.patches[0].get_data().values.sum() == 301


@pytest.mark.parametrize("archive", ["0.1.0-early", "0.1.0-sparse"])
def test_earlier_result_gives_its_charts_or_says_why_not(archive, request, tmp_path):
    shutil.unpack_archive(request.config.rootpath / "tests" / "fixtures" / f"{archive}.zip", tmp_path)
    for name in ("plot_accounts", "plot_flows", "plot_lifetime", "plot_migration", "plot_growth"):
        assert len(plot(name, tmp_path).table)
    with pytest.raises(InputError, match="one kind only"):
        report.plot_sources(tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: report.plot_pyramid(result, region="Nowhere"), 'no region "Nowhere"'),
        (lambda result: report.plot_flows(result, year=2012), "No period starts in 2012"),
        (lambda result: report.plot_lifetime(result, sex="women"), 'no sex "women"'),
        (lambda result: report.plot_indicator(result, "tfr"), "total_fertility"),
        (lambda result: report.plot_flows(result.accounts), "needs a result or its folder"),
    ],
)
def test_mistakes_are_refused(result, call, message):
    with pytest.raises(InputError, match=message):
        call(result)
