import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from popledger.data import write_simulated_country
from popledger.schemas import InputError


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


@pytest.mark.parametrize("concept", ["movement", "transition"])
def test_true_accounts_close_exactly(country, concept):
    b = read(country, f"truth/{concept}/balance")
    assert_array_equal(
        b.start + b.births - b.deaths + b.in_migration - b.out_migration + b.immigration - b.emigration, b.end
    )
    assert b.deaths.sum() == read(country, "deaths")["count"].sum()
    assert b.births.sum() == read(country, "births")["count"].sum()


def test_returns_and_repeats_separate_moves_from_migrants(country):
    moves, one_year, five_years = (
        read(country, name).query("origin != destination and origin != 'abroad'")["count"].sum()
        for name in ("moves", "census_1", "census_5")
    )
    assert 1.05 < moves / one_year < 1.3
    assert 2.5 < 5 * five_years / one_year < 3.7
    assert not read(country, "truth/transition/accounts").query("outcome == 'die' and origin != destination").empty


def test_seed_decides_the_country(tmp_path):
    tables = [
        (write_simulated_country(tmp_path / name, regions=3, people=3000, seed=seed).parent / "moves.csv").read_bytes()
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    ]
    assert tables[0] == tables[1] != tables[2]


def test_flawed_country_is_rounded_suppressed_and_undercounted(tmp_path):
    folder = write_simulated_country(tmp_path, people=30_000, flawed=True).parent
    assert (read(folder, "population")["count"] % 10 == 0).all() and (read(folder, "deaths")["count"] % 3 == 0).all()
    assert "..C" in set(read(folder, "census_5")["count"])
    assert read(folder, "moves")["count"].sum() < 0.95 * read(folder, "truth/movement/flows")["count"].sum()


def test_folder_with_files_is_refused(tmp_path):
    (tmp_path / "population.csv").write_text("mine")
    with pytest.raises(InputError, match="not an empty folder"):
        write_simulated_country(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
