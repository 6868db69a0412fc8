import pandas as pd
import pytest
from numpy.testing import assert_allclose

CENSUS = "origin,destination,count A,A,900 A,B,100 B,A,200 B,B,1800"
MOVES = "year,origin,destination,count 2020,A,B,100 2020,B,A,200"


@pytest.fixture
def convert(tmp_path, command, monkeypatch):
    def run(line, **tables):
        monkeypatch.chdir(tmp_path)
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text.replace(" ", "\n"))
        status, out, err = command("convert", *line.split(), "--out", "out.csv")
        return pd.read_csv("out.csv") if status == 0 else status, out + err

    return run


def test_census_gives_count_and_probability_with_stayers(convert):
    table, _ = convert("one.csv --from transition:1 --to transition:2 --method markov", one=CENSUS + " abroad,A,70")
    assert table.columns.tolist() == ["origin", "destination", "count", "probability"]
    assert_allclose(table[["count", "probability"]].T, [[820, 180, 360, 1640], [0.82, 0.18, 0.18, 0.82]])


def test_register_needs_its_population_which_is_summed_to_fit(convert):
    status, message = convert("moves.csv --from movement --to transition:1", moves=MOVES)
    assert (
        status == 2
        and message.endswith("Give them with --population TABLE.\n")
        and "moves.csv: counts moves" in message
    )
    people = "year,region,sex,count 2020,a,F,400 2020,a,M,600 2020,b,F,900 2020,b,M,1100 2021,a,F,1 2021,b,F,1"
    table, _ = convert(
        "moves.csv --from movement --to transition:5 --method linear --population people.csv", people=people
    )
    assert_allclose(table["probability"], [2 / 3, 1 / 3, 1 / 3, 2 / 3])


def test_calibration_is_reported_and_serves_both_ways(convert):
    five = "origin,destination,count A,A,750 A,B,250 B,A,500 B,B,1500"
    table, message = convert(
        "one.csv --from transition:1 --to transition:5 --calibrate one.csv five.csv", one=CENSUS, five=five
    )
    assert_allclose(table["count"], [750, 250, 500, 1500], rtol=1e-5)
    assert "Calibration: parameter 0." in message and "WAPE 0.00%" in message
    table, _ = convert("five.csv --from transition:5 --to transition:1 --calibrate five.csv one.csv")
    assert_allclose(table["count"], [900, 100, 200, 1800], rtol=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "moves.csv --from transition:1 --to transition:5",
            "moves.csv: is said to count transitions, but has no stayers",
        ),
        (
            "one.csv --from movement --to transition:5 --population people.csv",
            "one.csv: is said to count moves, but its diagonal",
        ),
        ("one.csv --from transition --to movement", "Write movement, or transition:N"),
        ("one.csv --from transition:1 --to movement --method magic", "method must be one of"),
    ],
)
def test_mistake_exits_2(convert, line, message):
    status, said = convert(line, one=CENSUS, moves=MOVES, people="region,count A,1100 B,2100")
    assert status == 2 and message in said


def test_column_of_intervals_selects_the_rows_of_the_kind(convert):
    header, *rows = CENSUS.split()
    both = " ".join([f"{header},interval", *(f"{row},{years}" for row in rows for years in (1, 5))])
    table, _ = convert("both.csv --from transition:1 --to transition:2 --method markov", both=both)
    assert_allclose(table["count"], [820, 180, 360, 1640])
