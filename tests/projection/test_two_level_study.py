"""The two-level projection from files to result tables, on figures that can be followed by hand."""

import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError
from systems import cube

from popledger.data._subregions import read_subregions
from popledger.projection import GrowthOperator
from popledger.projection._two_level import subregion_tables
from popledger.schemas import InputError, collect_notices
from popledger.schemas._subregion_settings import SUBREGION_TABLES, SubregionSettings

REGIONS = ["North", "South"]
CELLS = {"sex": ["female", "male"], "age": [0, 5, 10]}
OPERATOR = GrowthOperator(
    step=5, survival=cube([[0.8, 0.1], [0.05, 0.85]], **CELLS, origin=REGIONS, destination=REGIONS)
)
POPULATION = cube([400, 800], **CELLS, region=REGIONS)

STOCKS = """\
year,region,subregion,age,count
2020,North,City,0-4,200
2020,North,Suburbs,0-4,600
2020,North,City,5+,800
2020,North,Suburbs,5+,800
"""
B = """\
origin,destination,count
same dwelling,City,60
same dwelling,Suburbs,80
City,City,30
City,Suburbs,10
Suburbs,City,5
Suburbs,Suburbs,15
South,City,20
South,Suburbs,60
"""
SURVEY = "origin,destination,count\nCity,City,1\nCity,Suburbs,1\n"
A = "origin,destination,count\nNorth,North,5\nNorth,South,5\nSouth,South,9\n"


@pytest.fixture
def run(tmp_path):
    def tables(keys=None, **files):
        section = {}
        for role, text in ({"population": STOCKS, "tabulation_b": B} | files).items():
            (tmp_path / f"{role}.csv").write_text(text)
            section[role] = {"path": f"{role}.csv", **({} if role == "population" else {"interval": 5})}
            section[role] |= (keys or {}).get(role, {})
        settings = SubregionSettings.model_validate(section)
        with collect_notices() as notices:
            inputs = read_subregions(settings, tmp_path, download=False, regions=REGIONS)
            assert {name for name, _ in inputs.readings.values()} == {f"{role}.csv" for role in section}
            found = subregion_tables(OPERATOR, POPULATION, 2020, 2, inputs, settings)
        return found, "\n".join(f"{notice.level}: {notice.text}" for notice in notices)

    return tables


def girls(tables, year, age, basis="census"):
    rows = tables["subregion_projection"].query("year == @year and age == @age and basis == @basis and sex == 'female'")
    return rows.set_index("subregion")["count"][["City", "Suburbs", "South"]]


def test_tables_match_a_hand_calculation(run):
    """Of 100 and 300 girls, 80 and 240 stay in the North. A tenth and a twentieth of those cross, and 40 arrive."""
    tables, notices = run(survey=SURVEY)
    assert list(tables) == list(SUBREGION_TABLES)
    assert_allclose(girls(tables, 2020, 0), [100, 300, 800])
    assert_allclose(girls(tables, 2020, 10), [200, 200, 800])
    assert_allclose(girls(tables, 2025, 5), [80 - 8 + 12 + 10, 240 + 8 - 12 + 30, 720])
    assert_allclose(girls(tables, 2025, 5, "survey"), [80 - 16 + 12 + 10, 240 + 16 - 12 + 30, 720])
    assert tables["subregion_change"].iloc[1].tolist() == pytest.approx(
        ["census", 2020, "North", "City", "female", 5, 100, -10, 0, 4, 0, 94]
    )
    assert tables["subregion_rates"].iloc[0].tolist() == ["census", "North", "City", "female", 0, 0.4, 0.25, 0.25]
    assert "is not by sex" in notices and '"5+" serve each' in notices and "scaled" not in notices
    for table in tables.values():
        assert {str(kind) for kind in table.dtypes} == {"category", "int64", "float64"}


def test_tabulation_a_replaces_the_migration_and_says_so(run):
    tables, notices = run(tabulation_a=A)
    assert_allclose(girls(tables, 2025, 5), [45 - 4.5 + 6.75, 135 + 4.5 - 6.75, 720 + 180])
    assert "sums differ from the projection of the regions" in notices


@pytest.mark.parametrize(("city", "level"), [(208, "note"), (240, "warning")])
def test_stocks_that_miss_the_region_are_scaled_with_a_notice(run, city, level):
    tables, notices = run(population=STOCKS.replace("200", str(city)))
    assert_allclose(girls(tables, 2020, 0), [400 * city / (city + 600), 400 * 600 / (city + 600), 800])
    assert f'{level}: population.csv: the subregions of "North" hold {2200 + city:,} people' in notices
    assert f"added or removed {city - 200}.0 people" in notices


def test_published_layouts_give_the_same_result(run):
    stocks = "Area;District;Under 5;5 and over\nnorth;Town;200;800\nnorth;Suburbs;600;800\nnorth;Total;800;1600\n"
    matrix = "Five years ago,City,Suburbs\nSame house,60,80\nCity,30,10\nSuburbs,..C,15\nElsewhere,20,60\n"
    keys = {
        "population": {
            "across": "age",
            "columns": {"subregion": "District"},
            "recode": {"subregion": {"Town": "City"}},
        },
        "tabulation_b": {"across": "destination", "down": "origin", "suppressed": {"..C": [5, 5]}}
        | {"recode": {"origin": {"Same house": "same dwelling"}}},
    }
    published, _ = run(keys, population=stocks, tabulation_b=matrix)
    assert_allclose(girls(published, 2025, 5), [94, 266, 720])


def test_suppressed_and_unstated_counts_are_estimated_with_a_notice(run):
    stocks = STOCKS.replace("City,0-4,200", "City,0-4,180").replace("City,5+,800", "City,5+,720")
    stocks += "2020,North,City,unknown,100\n2020,North,not stated,5+,0\n"
    tables, notices = run(population=stocks, tabulation_b=B.replace("City,5", "City,<5") + "not stated,City,0\n")
    assert_allclose(girls(tables, 2020, 0), [100, 300, 800])
    moving = tables["subregion_propensities"].query("origin == 'Suburbs' and destination == 'City'")["propensity"]
    assert len(moving) == 6 and moving.between(1e-9, 4 / 19).all()
    assert all(said in notices for said in ("suppressed cells were estimated", "pro rata", "have no subregion"))


def test_region_with_one_subregion_needs_no_tabulation(run):
    tables, _ = run(population=STOCKS + "2020,South,South,0-4,1600\n2020,South,South,5+,3200\n")
    assert_allclose(girls(tables, 2025, 5), [94, 266, 720])
    assert set(tables["subregion_rates"]["region"]) == {"North"}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"population": STOCKS.replace("600", "100")}, "hold 1,900 people, and the region 2,400.*\n.*tolerance"),
        ({"population": STOCKS.replace("2020", "2015")}, "is of 2015, but the projection starts in 2020"),
        ({"population": STOCKS + "2015,North,City,0-4,1\n"}, "has the years 2020, 2015"),
        ({"population": STOCKS.replace("North", "Norht")}, 'population.csv, row 2.*Did you mean "North"'),
        ({"population": STOCKS.replace("2020,North,City,5+,800\n", "")}, 'no row for .*subregion "City"'),
        ({"population": STOCKS.replace("North,City,5", "South,City,5")}, 'has the name of a subregion of "North"'),
        ({"population": STOCKS.replace("5+", "5-9")}, 'does not cover the ages "10\\+"'),
        ({"population": STOCKS.replace("subregion", "part")}, r"\[subregions.population.columns\]"),
        ({"tabulation_b": B.replace("Suburbs,City", "Subrubs,City")}, 'tabulation_b.csv, row 6.*mean "Suburbs"'),
        ({"tabulation_b": SURVEY}, 'tabulation_b.csv: has nobody whose origin is "same dwelling"'),
        ({"population": "", "survey": ""}, "(?s)population.csv.*survey.csv"),
    ],
)
def test_faults_are_named(run, files, message):
    with pytest.raises(InputError, match=message):
        run(**files)


@pytest.mark.parametrize("keys", [{"dwellings": False}, {"uncertainty": 1.0}, {"recode": {"subregion": {}}}])
def test_keys_that_cannot_apply_are_refused(run, keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        run({"tabulation_b": keys}, survey=SURVEY)
