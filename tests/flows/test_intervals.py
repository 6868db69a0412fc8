"""Their coverage is measured in benchmarks/intervals.py."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sparse_study import write_study
from systems import cohort, one_cohort, random_system
from tiny_study import table

from popledger.accounts import reconcile
from popledger.accounts._reconcile import raw_gaps_of, reconcile_replicate
from popledger.data import load_study, open_result
from popledger.estimation import harmonise
from popledger.estimation._study._redraw import redraw
from popledger.flows import _intervals, run_study
from popledger.schemas import InputError, Uncertainty, collect_notices

FEW = "\n[intervals]\nreplicates = 3\nlevel = 0.5\n"
TABLES = ["flow_intervals", "indicator_intervals", "projection_intervals"]


@pytest.mark.parametrize("concept", ["movement", "transition"])
@pytest.mark.parametrize("known", [[0, 1, 2, 3], [0], [3], [1, 2]], ids=["all", "forecast", "backcast", "middle"])
def test_replicate_without_noise_is_the_run_itself(concept, known):
    observed, uncertainty = random_system(1, concept, periods=3), Uncertainty(population=0.1)
    stocks, flows = observed.population, observed.migration
    if concept == "transition":
        events = {
            "census_immigrants": (flows.sum("origin").rename(destination="region") / 30).assign_attrs(flows.attrs)
        }
    else:
        events = {"migration": (flows / 30).assign_attrs(flows.attrs)}
    events["deaths"] = (observed.deaths / 10).assign_attrs(observed.deaths.attrs)
    observed = replace(observed, population=stocks.where(stocks.year.isin(stocks.year[known])), **events)
    accounts = reconcile(observed, uncertainty)
    again = reconcile_replicate(observed, uncertainty, raw_gaps_of(accounts))
    xr.testing.assert_allclose(again.balance, accounts.balance, rtol=1e-7, atol=1e-5)


def test_reconciliation_does_not_undo_the_noise():
    real, redrawn = (one_cohort([1000], [900], [deaths], [[0]]) for deaths in (100, 110))
    accounts = reconcile(real)
    again = reconcile_replicate(redrawn, Uncertainty(), raw_gaps_of(accounts))
    assert_allclose([cohort(again.balance).deaths, cohort(again.balance).end], [[110], [890]])
    assert cohort(reconcile(redrawn).balance).deaths < 101


def test_counts_are_poisson_and_stocks_and_suppressed_cells_stay(tiny):
    tiny.edit("migration.csv", ",50\n", ",..C\n")
    tiny.add_keys("migration", 'suppressed = { "..C" = [1, 5] }')
    sources = tiny.sources()
    drawn = [redraw(sources, (0, number)) for number in range(200)]
    oldest = np.array([own.counts("deaths")[0].sel(age=10).values for own in drawn])
    assert_allclose([oldest.mean(), oldest.var()], 200, rtol=0.07)
    assert drawn[0].counts("population")[0].equals(sources.counts("population")[0])
    census = drawn[0]._of("migration")[0]
    assert [bound.values[census.count.isnull()].tolist() for bound in census.bounds] == [[1], [5]]
    assert drawn[0].counts("deaths")[0].equals(redraw(sources, (0, 0)).counts("deaths")[0])


@pytest.mark.slow
def test_redundant_table_changes_no_variance_even_before_conversion(tiny):
    tiny.edit("study.toml", "interval = 5", "interval = 1")
    census = tiny.table("migration")
    tiny.write("pairs", census.groupby(["year", "origin", "destination"], as_index=False)["count"].sum())
    pairs = '[[migration]]\npath = "pairs.csv"\nconcept = "transition"\ninterval = 1\n'
    tiny.edit("study.toml", "[projection]", f"{pairs}[projection]")
    study, sources = load_study(tiny.path), tiny.sources()
    assert redraw(sources, (0, 0)).counts("migration")[0].equals(sources.counts("migration")[0])
    drawn = [harmonise(redraw(sources, (0, number)), study).provenance.conversions[0] for number in range(25)]
    # The census has 1,400 migrants, and all that is converted from it is about as uncertain as they are.
    for counts in ([row.published for row in drawn], [row.converted for row in drawn]):
        assert_allclose(np.std(counts) / np.mean(counts), 1400**-0.5, rtol=0.4)


@pytest.mark.slow
def test_interval_of_a_stream_is_as_wide_as_its_count_implies(tiny, tmp_path):
    # A stream has 30 cells of 20 moves, and so a standard deviation of √600.
    tiny.use_moves()
    tiny.write("population", tiny.table("population").query("year == 2010"))
    tiny.edit("study.toml", "[projection]\nuntil = 2025", "[intervals]\nreplicates = 39\nlevel = 0.8")
    rows = open_result(run_study(tiny.path, tmp_path / "result", direct=True)).tables["flow_intervals"]
    assert_allclose(rows.estimate, 600)
    assert_allclose((rows.upper - rows.lower).mean(), 2 * 1.2816 * 600**0.5, rtol=0.3)


def test_run_writes_intervals_round_its_own_estimates(tiny, tmp_path, command):
    tiny.path.write_text(tiny.path.read_text() + FEW + "seed = 7\n")
    result = open_result(run_study(tiny.path, tmp_path / "result", direct=True))
    flows, indicators, projection = (result.tables[name] for name in TABLES)
    assert_allclose(flows.estimate, result.tables["flows"].groupby(["origin", "destination"])["count"].sum())
    assert_allclose(indicators.query("level == 'region'").estimate, result.tables["indicators"].value)
    country = projection.query("level == 'country'").set_index("year")
    assert_allclose(country.estimate, result.tables["projection"].groupby("year")["count"].sum())
    assert country.upper[2015] == country.lower[2015] == 28_000 and country.upper[2025] > country.lower[2025]
    assert (flows.upper > flows.lower).all() and result.manifest["seeds"] == {"intervals": 7}
    assert "50% interval" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert command("verify", result.folder)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("sparse", ["false", "true"])
def test_cluster_draws_the_same_replicates_and_another_seed_others(sparse, tmp_path):
    path = write_study(tmp_path, "margins")
    path.write_text(f"sparse = {sparse}\n{path.read_text()}{FEW}")
    alone, shared = (
        open_result(run_study(path, tmp_path / str(workers), direct=True, workers=workers)).tables
        for workers in (None, 2)
    )
    for name in TABLES:
        pd.testing.assert_frame_equal(alone[name], shared[name], rtol=1e-9)
    path.write_text(path.read_text() + "seed = 1")
    other = open_result(run_study(path, tmp_path / "None", direct=True)).tables["flow_intervals"]
    assert other.estimate.equals(alone["flow_intervals"].estimate) and not other.lower.equals(
        shared["flow_intervals"].lower
    )


@pytest.mark.slow
def test_single_year_with_partial_tables_has_intervals(tiny, tmp_path):
    tiny.use_moves()
    tiny.write("totals", table(lambda row: 240, year=[2010]))
    tiny.edit("study.toml", 'end = 2015\nstep = 5\naccounts = "movement"', 'end = 2010\nstep = 5\naccounts = "none"')
    tiny.edit(
        "study.toml", "[projection]\nuntil = 2025", f'[[migration]]\npath = "totals.csv"\nconcept = "movement"{FEW}'
    )
    tables = open_result(run_study(tiny.path, tmp_path / "result", direct=True)).tables
    for rows in (tables["flow_intervals"], tables["indicator_intervals"].query("indicator == 'life_expectancy'")):
        assert (rows.upper > rows.lower).all()


def test_refused_replicates_are_warned_of_and_many_are_an_error():
    with collect_notices() as notices:
        assert len(_intervals._accepted([{}] * 19 + ["no deaths"])) == 19
    assert "1 of 20 replicates" in notices[0].text
    with pytest.raises(InputError, match=r"(?s)3 of 20 replicates.*no deaths"):
        _intervals._accepted([{}] * 17 + ["no deaths"] * 3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--replicates", 18], "need at least 19"),
        (["--replicates", 0], "--replicates 0"),
        (["--export", "doc"], "xlsx"),
    ],
)
def test_wrong_flags_are_refused(tiny, command, tmp_path, flags, message):
    status, _, error = command("run", tiny.path, "--out", tmp_path / "result", "--direct", *flags)
    assert status == 2 and message in error
