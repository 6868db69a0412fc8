import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from systems import MOVES, cube

from popledger.estimation._study._unknowns import fill_suppressed, spread_not_stated


def test_suppressed_cells_stay_in_bounds_and_beat_the_midpoint():
    random = np.random.default_rng(1)
    truth = cube(
        random.poisson(np.outer(random.lognormal(0, 1, 60), random.lognormal(0, 1, 19))),
        region=range(60),
        age=range(19),
    )
    hidden = (truth >= 1) & (truth <= 5)
    filled = fill_suppressed(truth.where(~hidden, 1), truth.where(~hidden, 5))
    assert (filled == truth).where(~hidden, True).all()
    assert 1 <= filled.where(hidden).min() <= filled.where(hidden).max() <= 5
    assert abs(filled.sum() - truth.sum()) < 0.2 * abs(truth.where(~hidden, 3).sum() - truth.sum())


def test_unknown_cell_without_an_upper_bound_is_estimated_with_a_warning(tiny):
    tiny.edit("deaths.csv", "2012,South,male,10,200", "2012,South,male,10,:")
    tiny.add_keys("deaths", 'suppressed = { ":" = [0, inf] }')
    assert np.isnan(tiny.counts("deaths").sel(year=2012, region="South", sex="male", age=10))
    assert_allclose(tiny.observed().deaths.sum(), 4040, atol=1)
    assert "warning: deaths.csv: 1 suppressed or unknown" in tiny.notices()


def test_not_stated_is_spread_pro_rata_and_falls_back_on_wider_groups():
    counts = cube([[30, 10, 8], [0, 0, 4]], sex=["female", "male"], region=["A", "B", "not stated"])
    assert_allclose(spread_not_stated(counts, "file"), [[36, 12], [3, 1]])


def test_move_of_unknown_origin_never_lands_on_the_diagonal():
    moves = cube([[7, 5], [0, 0], [6, 0]], MOVES, origin=["A", "B", "not stated"], destination=["A", "B"])
    moves.loc["B", "B"], moves.loc["B", "A"] = 9, 1
    assert_allclose(spread_not_stated(moves, "file"), [[7, 5], [7, 9]])


def test_not_stated_age_and_sex_keep_the_total(tiny):
    tiny.edit(
        "deaths.csv", "count\n", "count\n2010,South,?,10,40\n2011,South,male,Not stated,7\n2011,South,?,not stated,1\n"
    )
    tiny.add_keys("deaths", 'not_stated.sex = "?"')
    assert_allclose(tiny.observed().deaths.sum(), 4040 + 48)


def test_census_without_children_gives_them_half_the_next_cohorts_share(tiny):
    tiny.write("migration", tiny.table("migration").query("age > 0"))
    assert_allclose(tiny.observed().migration.sel(age=0, sex="male").squeeze(), [[925, 25], [25, 925]])
    assert "half the exposure" in tiny.notices()


def test_census_whose_diagonal_is_not_stayers_is_a_warning(tiny):
    tiny.write("migration", tiny.table("migration").replace({"count": {900: 90, 4500: 450}}))
    assert "warning: migration.csv, 2015: counts 14% of the population" in tiny.notices()


def test_ratio_turns_international_moves_into_migrants(tiny):
    tiny.edit("study.toml", "[projection]", '[emigration]\npath = "deaths.csv"\nmoves_per_migrant = 1.25\n[projection]')
    assert_allclose(tiny.observed().emigration.sum(), 4040 / 1.25)


def test_register_may_hold_abroad_and_moves_within_a_region(tiny):
    tiny.use_moves()
    moves = tiny.table("migration")
    extra = [
        moves.assign(origin="abroad", count=2),
        moves.assign(destination="Abroad", count=3),
        moves.assign(origin=moves.destination),
    ]
    tiny.write("migration", pd.concat([moves, *extra]))
    observed = tiny.observed()
    assert_allclose(
        [cube.sum() for cube in (observed.migration, observed.immigration, observed.emigration)], [1200, 120, 180]
    )
    assert "1,200 moves within a region were left out" in tiny.notices()


def test_population_without_sex_makes_a_study_of_one_sex(tiny):
    tiny.add_keys("population", 'sum_over = ["sex"]')
    balance = tiny.accounts().balance
    assert balance.sex.values.tolist() == ["total"] and balance.births.sum() == 101 * 40


def test_open_age_pools_the_oldest(tiny):
    tiny.edit("study.toml", "step = 5", "step = 5\nopen_age = 5")
    assert tiny.observed().population.sel(year=2010, sex="male", region="South").values.tolist() == [1000, 6000]


def test_missing_stocks_are_built_forward_and_backward(tiny):
    stocks = tiny.table("population")
    tiny.write("population", stocks[stocks.year == 2010])
    assert_allclose(tiny.accounts().population.sel(year=2015).sum(), 28_000)
    tiny.write("population", stocks[stocks.year == 2015])
    tiny.add_keys("deaths", "uncertainty = 0")
    accounts = tiny.accounts()
    # Births and deaths cancel, but the newborn have both a start and an end, which disagree.
    assert_allclose(accounts.population.sel(year=2010).sum() + accounts.balance.unexplained.sum(), 28_000)
    assert_allclose(accounts.balance.unexplained.sel(age=[5, 10]), 0, atol=1e-9)


def test_children_listed_with_unknown_origin_were_not_asked(tiny):
    census = tiny.table("migration")
    children = census.query("age == 0 and origin == destination").assign(origin="not stated")
    tiny.write("migration", pd.concat([census.query("age > 0"), children]))
    assert_allclose(tiny.observed().migration.sel(age=0, sex="male").squeeze(), [[925, 25], [25, 925]])


def test_unknown_origins_make_no_stayers_in_a_census_of_movers(tiny):
    census = tiny.table("migration").query("origin != destination")
    tiny.write("migration", census.assign(origin=census.origin.mask(census.destination == "South", "not stated")))
    observed = tiny.observed().migration
    assert observed.sum() == 1400 and observed.sel(origin="South", destination="South").isnull().all()


def test_ages_that_a_census_leaves_out_borrow_shares_with_a_warning(tiny):
    tiny.write("migration", tiny.table("migration").query("age < 10").replace({"age": {0: "0-4", 5: "5-9"}}))
    assert_allclose(tiny.observed().migration.sel(age=10, sex="male").squeeze(), [[900, 50], [50, 900]])
    assert "warning: migration.csv: counts nobody aged 10" in tiny.notices()


def test_abroad_in_only_some_years_of_the_registers_is_refused(tiny):
    tiny.use_moves()
    moves = tiny.table("migration")
    tiny.write("migration", pd.concat([moves, moves.assign(origin="abroad")]).query("year < 2012"))
    tiny.write("later", moves.query("year >= 2012"))
    tiny.edit("study.toml", "[projection]", '[[migration]]\npath = "later.csv"\nconcept = "movement"\n[projection]')
    assert "has no immigration for 2012, 2013, 2014" in tiny.error()


def test_calendar_years_are_shared_between_the_studys(tiny):
    births = tiny.table("births")
    tiny.add_keys("births", "year_offset = -0.25")
    assert "births.csv: has no row for 2015" in tiny.error()
    tiny.write("births", pd.concat([births, births.query("year == 2010").assign(year=2015, count=501)]))
    # The study's last year is three quarters of the table's 2014 and a quarter of its 2015.
    assert_allclose(tiny.observed().births.sel(age=5, sex="male", region="South"), 5 * 101 + 400 / 4)
