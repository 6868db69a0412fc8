"""Studies whose tables are partial, coarse or in conflict."""

import shutil

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from popledger.data import load_study, read_sources
from popledger.estimation import harmonise
from popledger.estimation._age_sums import sum_ages
from popledger.schemas import collect_notices
from popledger.schemas._provenance import provenance_table

FACES = [["origin", "destination"], ["origin", "sex", "age"], ["destination", "sex", "age"]]


def summed(rows, dims):
    return rows.groupby(["year", *dims], as_index=False)["count"].sum()


def in_fives(rows, open_age):
    lower = (rows.age // 5 * 5).clip(upper=open_age)
    labelled = rows.assign(age=[f"{age}-{age + 4}" if age < open_age else f"{age}+" for age in lower])
    return summed(labelled, list(rows.columns[1:-1]))


def add_migration(study, name, rows, keys='concept = "movement"'):
    rows.to_csv(study.parent / f"{name}.csv", index=False)
    study.write_text(f'{study.read_text()}\n[[migration]]\npath = "{name}.csv"\n{keys}\n')


def observe(path):
    study = load_study(path)
    with collect_notices() as notices:
        return harmonise(read_sources(study), study), "\n".join(f"{notice.level}: {notice.text}" for notice in notices)


def wape(estimate, truth):
    return float(abs(estimate - truth).sum() / truth.sum())


def copy_of(country, folder, study):
    """The simulated country's last periods: the study as it is, and one without its migration table."""
    for table in country.glob("*.csv"):
        shutil.copy(table, folder)
    text = (country / study).read_text().replace("start = 2010", f"start = {2015 if study == 'study.toml' else 2018}")
    (folder / "whole.toml").write_text(text)
    (folder / "study.toml").write_text(text[: text.index("[[migration]]")])
    return folder / "study.toml", observe(folder / "whole.toml")[0]


def test_register_of_faces_and_coarse_ages_is_completed(country, tmp_path):
    study, truth = copy_of(country, tmp_path, "study-movement.toml")
    moves = in_fives(pd.read_csv(country / "moves.csv"), 75)
    for number, dims in enumerate(FACES):
        add_migration(study, f"face{number}", summed(moves, dims))
    in_fives(pd.read_csv(country / "deaths.csv"), 85).to_csv(tmp_path / "deaths.csv", index=False)
    summed(pd.read_csv(country / "births.csv"), ["region"]).to_csv(tmp_path / "births.csv", index=False)
    observed, notices = observe(study)

    assert "warning" not in notices and not observed.provenance.conflicts
    fives = list(range(0, 76, 5))
    estimate, true = (cubes.migration.sum("triangle") for cubes in (observed, truth))
    assert_allclose(estimate.sum(["sex", "age"]), true.sum(["sex", "age"]), rtol=1e-8)
    for end in ("origin", "destination"):
        assert_allclose(*(sum_ages(cube.sum(end), xr.DataArray(fives).values) for cube in (estimate, true)), rtol=1e-8)
    # Single ages of the whole country: Poisson noise alone would miss by 2% in moves and 5% in deaths.
    for name, most in (("migration", 0.04), ("deaths", 0.07)):
        assert wape(*(getattr(cubes, name).groupby("age").sum(...) for cubes in (observed, truth))) < most
    fertility = observed.births.groupby("age").sum(...) / observed.population.sel(sex="female").groupby("age").sum(...)
    assert_allclose((fertility * (fertility.age + 0.5)).sum() / fertility.sum(), 30, atol=0.5)
    assert_allclose(observed.births.sum(["sex", "age"]), truth.births.sum(["sex", "age"]))
    assert_allclose(observed.births.sel(sex="male").sum() / observed.births.sel(sex="female").sum(), 1.05)
    estimates = {(estimate.component, estimate.what) for estimate in observed.provenance.estimates}
    assert {("births", "age"), ("births", "sex"), ("deaths", "ages within groups")} <= estimates


@pytest.mark.parametrize(("faces", "most"), [(FACES, 0.1), (FACES[:1], 0.2)], ids=["three faces", "no age or sex"])
def test_partial_census_is_completed(country, tmp_path, faces, most):
    study, truth = copy_of(country, tmp_path, "study.toml")
    census = in_fives(pd.read_csv(country / "census_5.csv").query("origin != 'abroad'"), 95)
    for number, dims in enumerate(faces):
        rows = census.query("origin != destination") if number else census
        add_migration(study, f"face{number}", summed(rows, dims), 'concept = "transition"\ninterval = 5')
    observed, notices = observe(study)
    assert ("says nothing of sex, age" in notices) == (len(faces) == 1)
    estimate, true = (cubes.migration.sel(age=slice(5, None)) for cubes in (observed, truth))
    assert_allclose(estimate.sum(["sex", "age"]), true.sum(["sex", "age"]), rtol=1e-8)
    movers = estimate.origin != estimate.destination
    assert wape(estimate.where(movers), true.where(movers)) < most
    assert observed.migration.sel(age=0).where(movers).sum() > 0


@pytest.mark.parametrize(("doubts", "total"), [((1, 1), 2400), ((0, 1), 1200), ((3, 1), 1200 * 4**0.75)])
def test_tables_in_conflict_are_weighed_and_shown(tiny, doubts, total):
    tiny.use_moves()
    tiny.add_keys("migration", f"uncertainty = {doubts[0]}")
    departures = summed(tiny.table("migration"), ["origin"])
    add_migration(
        tiny.path,
        "departures",
        departures.assign(count=4 * departures["count"]),
        f'concept = "movement"\nuncertainty = {doubts[1]}',
    )
    observed, notices = observe(tiny.path)
    assert_allclose(observed.migration.sum(), total)
    conflict = observed.provenance.conflicts[-1]
    assert (conflict.year, conflict.table, conflict.published) == (2014, "departures.csv", 960)
    assert_allclose([conflict.used, conflict.changed], [total / 5, 960 - total / 5])
    assert "warning: The tables of migration disagree in 2010" in notices


def test_margins_that_leave_no_room_for_each_other_are_still_weighed(tiny):
    # Between two regions, one's departures must be the other's arrivals.
    tiny.use_moves(
        pd.DataFrame(
            [(year, region, 100) for year in range(2010, 2015) for region in ("Northeast", "South")],
            columns=["year", "origin", "count"],
        )
    )
    arrivals = tiny.table("migration").rename(columns={"origin": "destination"})
    add_migration(tiny.path, "arrivals", arrivals.assign(count=[64, 136] * 5))
    observed, notices = observe(tiny.path)
    assert_allclose(observed.migration.sel(origin="South").sum() / 5, 80, rtol=0.02)
    assert "disagree" in notices


def test_reliable_count_overrules_a_zero(tiny):
    tiny.use_moves()
    moves = tiny.table("migration")
    add_migration(tiny.path, "national", summed(moves, ["age"]), 'concept = "movement"\nuncertainty = 0')
    tiny.write("migration", moves.assign(count=moves["count"].where(moves.age != 5, 0)))
    assert_allclose(observe(tiny.path)[0].migration.sel(age=5).sum(), 400)


def test_other_tables_say_what_a_suppressed_cell_holds(tiny):
    tiny.use_moves()
    tiny.edit("migration.csv", "2010,South,Northeast,male,5,20", "2010,South,Northeast,male,5,2")
    add_migration(tiny.path, "departures", summed(tiny.table("migration"), ["origin"]))
    tiny.edit("migration.csv", "male,5,2\n", "male,5,<10\n")
    observed, _ = observe(tiny.path)
    assert_allclose(observed.migration.sel(origin="South", sex="male", age=5).sum(), 82)
    assert not observed.provenance.conflicts


def test_year_with_only_a_total_follows_the_nearest_full_table(tiny):
    tiny.use_moves()
    moves = tiny.table("migration")
    moves = moves.assign(count=moves["count"].mask((moves.origin == "South") & (moves.age == 5), 200))
    tiny.write("migration", moves.query("year == 2010"))
    add_migration(tiny.path, "totals", summed(moves.query("year > 2010"), []))
    observed, notices = observe(tiny.path)
    assert_allclose(observed.migration.sel(origin="South", age=5).sum(), 5 * 400, rtol=0.01)
    assert "from the nearest year that has it" in notices


def test_usual_labels_of_mothers_ages_need_no_key(country, tmp_path):
    study, truth = copy_of(country, tmp_path, "study.toml")
    births = in_fives(pd.read_csv(country / "births.csv"), 45).replace({"10-14": "Under 15"})
    births.to_csv(tmp_path / "births.csv", index=False)
    observed, _ = observe(study)
    assert observed.population.age[-1] == 95
    assert wape(observed.births, truth.births) < 1e-4


def test_each_input_is_marked(tiny):
    tiny.write("births", summed(tiny.table("births"), ["region", "age"]))
    observed, accounts = tiny.observed(), tiny.accounts()
    table = provenance_table(accounts.observed, accounts.balance, observed.provenance).set_index("component")
    assert table.status.to_dict() == {
        "start": "observed",
        "births": "estimated",
        "deaths": "adjusted",
        "migration": "observed",
        "end": "observed",
    }
    assert table.estimated["births"] == "sex"


def test_stream_that_is_wholly_unknown_is_restored_by_the_other_tables(tiny):
    tiny.use_moves()
    moves = tiny.table("migration")
    moves = moves.assign(count=moves["count"].mask(moves.origin == "South", 70))
    add_migration(tiny.path, "departures", summed(moves, ["origin"]))
    tiny.write("migration", moves.assign(count=moves["count"].astype(str).replace("70", "..")))
    tiny.add_keys("migration", 'suppressed = { ".." = [0, inf] }')
    observed, _ = observe(tiny.path)
    assert_allclose(observed.migration.sum(["year", "sex", "age", "triangle", "destination"]), [600, 2100])
    assert not observed.provenance.conflicts
