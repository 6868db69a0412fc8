import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import coo_array, csgraph

from popledger.data import load_study, write_simulated_country
from popledger.schemas import InputError


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


@pytest.fixture(scope="module")
def large_country(tmp_path_factory):
    return write_simulated_country(tmp_path_factory.mktemp("large"), regions=150).parent


@pytest.mark.parametrize("size", ["country", "large_country"])
@pytest.mark.parametrize("concept", ["movement", "transition"])
def test_true_accounts_close_exactly(request, size, concept):
    country = request.getfixturevalue(size)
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


def test_large_country_moves_along_few_routes_that_join_all_regions(large_country):
    routes = read(large_country, "moves")[["origin", "destination"]].drop_duplicates()
    origin, destination = (routes[end].str.removeprefix("Simulated ").astype(int) - 1 for end in routes)
    # Each region picks 16 neighbours and 6 cities, and a route runs both ways.
    assert 10 * 150 < len(routes) <= 2 * (16 + 6) * 150
    assert not (origin == destination).any()
    graph = coo_array(([1] * len(routes), (origin, destination)), shape=(150, 150))
    assert csgraph.connected_components(graph, connection="strong")[0] == 1


def test_large_country_has_five_years_and_two_studies(large_country):
    stocks = read(large_country, "population").groupby("year")["count"].sum()
    assert list(stocks.index) == list(range(2010, 2016))
    assert stocks[2010] == pytest.approx(150_000, rel=0.05)
    studies = {path.name: load_study(path).end for path in large_country.glob("*.toml")}
    assert studies == {"study.toml": 2015, "study-movement.toml": 2015}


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
