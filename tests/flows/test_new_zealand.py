"""The main job on the files of Stats NZ, which live in ../shared/data/new-zealand."""

import re
import sqlite3
from contextlib import closing
from importlib.resources import files

import pandas as pd
import pytest
from closure import closure_gap
from commands import popledger

from popledger.data import load_study
from popledger.flows import run_study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(shared, tmp_path_factory, prefect_home):
    folder, study = tmp_path_factory.mktemp("nz"), files("popledger.data") / "studies" / "new-zealand.toml"
    data = shared / "data" / "new-zealand"
    done = popledger("run", study, "--data", data, "--out", "result", cwd=folder, PREFECT_HOME=str(prefect_home))
    assert done.returncode == 0, done.stderr
    return done, folder / "result"


def published(shared, name):
    table = pd.read_csv(shared / "data" / "new-zealand" / name, encoding="cp1252").query("rc13 != 99")
    return table.assign(region=table.rc13desc, sex=table.sex.str.lower(), period=(table.year - 1997) // 5 * 5 + 1996)


def test_output_is_clean_and_prefect_recorded_every_stage(run, prefect_home):
    assert all(re.fullmatch(r"[A-Za-z ]+ \.\.\. [\d.]+ s", line) for line in run[0].stderr.splitlines())
    with closing(sqlite3.connect(prefect_home / "prefect.db")) as database:
        query = "select t.state_type from task_run t join flow_run f on f.id = t.flow_run_id where f.parameters like ?"
        assert database.execute(query, ["%New Zealand%"]).fetchall() == [("COMPLETED",)] * 8


def test_accounts_close_on_the_published_stocks_and_births(run, shared):
    b = pd.read_csv(run[1] / "tables" / "balance.csv")
    assert len(b) == 2 * 16 * 2 * 19
    assert closure_gap(b).abs().max() < 1e-6
    assert b.unexplained.abs().sum() < 1e-4 * b.end.sum()

    stocks = published(shared, "rc13_pop9616_rnd.csv").query("year in (2001, 2006)")
    stocks = stocks.assign(age=stocks.age_grp.str[:2].astype(int)).set_index(["period", "region", "sex", "age"])
    assert b.set_index(["year", "region", "sex", "age"]).end.to_dict() == stocks["count"].to_dict()
    births = (
        published(shared, "rc13_bths9716_rr3.csv").query("year <= 2006").groupby(["period", "region", "sex"])["count"]
    )
    assert b.groupby(["year", "region", "sex"]).births.sum().to_dict() == births.sum().to_dict()
    deaths = published(shared, "rc13_dths9716_rr3.csv").query("year <= 2006").groupby("period")["count"].sum()
    assert (b.groupby("year").deaths.sum() / deaths - 1).abs().max() < 0.02


def test_no_cell_is_negative(run):
    for path in (run[1] / "tables").iterdir():
        if path.stem == "stable_summary":
            continue  # it holds rates of growth, and no counts
        table = pd.read_csv(path).drop(columns=["unexplained", "intrinsic_rate"], errors="ignore")
        table = table[table.outcome != "unexplained"] if "outcome" in table else table
        assert table.select_dtypes("number").min().min() >= 0


def test_projection_beats_hamilton_perry_on_later_stocks(run):
    scores = pd.read_csv(run[1] / "tables" / "backtest.csv").query("level == 'cell' and horizon <= 10")
    means = scores.groupby(["method", "horizon"]).wape.mean()
    assert set(scores.base_year) == {2001, 2006} and means["hamilton-perry"].round(3).tolist() == [0.043, 0.065]
    assert (means["popledger"] < means["hamilton-perry"]).all()


def test_report_shows_where_the_raw_data_miss_closure(run):
    page = (run[1] / "report.html").read_text(encoding="utf-8")
    assert 1.5 < float(re.search(r"miss closure by</dt><dd>([\d.]+)%", page)[1]) < 2.5
    assert "The largest gaps in the raw tables" in page and "Auckland Region" in page


def test_combined_study_closes_with_the_registers_years_and_the_censuss_ages(shared, tmp_path):
    data = shared / "data" / "new-zealand"
    study = load_study(files("popledger.data") / "studies" / "new-zealand-combined.toml", data=data)
    result = run_study(study, tmp_path / "result", direct=True)
    b = pd.read_csv(result / "tables" / "balance.csv")
    assert len(b) == 9 * 16 * 2 * 91 and b.drop(columns="unexplained").select_dtypes("number").min().min() >= 0
    assert closure_gap(b).abs().max() < 1e-6
    assert b.unexplained.abs().sum() < 1e-4 * b.end.sum()

    register = (
        pd.read_csv(data / "rc_movements_07_17_v2.csv").query("2008 <= year <= 2016").groupby("year")["count"].sum()
    )
    assert (b.groupby("year").out_migration.sum() / register.to_numpy() - 1).abs().max() < 0.05
    by_age = b.groupby("age").sum(numeric_only=True)
    assert 18 <= (by_age.out_migration / by_age.end).idxmax() <= 27
    assert "Census and register" in (result / "report.html").read_text(encoding="utf-8")
