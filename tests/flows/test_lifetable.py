import json
import math
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

# From 60 on, the single marry at 0.1 and die at 0.1, and the married die at 0.05.
RATES = """age,origin,destination,rate
50,single,married,0.02
50,single,dead,0
50,married,dead,0
60,single,married,0.1
60,single,dead,0.1
60,married,dead,0.05
"""
STILL_SINGLE = math.exp(-0.2)
YEARS_SINGLE = (1 - STILL_SINGLE) / 0.02
BY_RATES = [
    YEARS_SINGLE + 5 * STILL_SINGLE,
    10 - YEARS_SINGLE + 10 * STILL_SINGLE + 20 * (1 - STILL_SINGLE),
]
WIDE_RATES = (
    "age,status,death,single,married\n50,single,0,,0.02\n50,married,0,0,\n60,single,0.1,,0.1\n60,married,0.05,0,\n"
)
PROBABILITIES = """age,status,death,single,married
50,single,0.1,0.5,0.4
50,married,0.2,0,0.8
60,single,1,0,0
60,married,1,0,0
"""
CLOSING = "age,status,total,single,married\n60,single,15,5,10\n60,married,20,0,20\n"
BY_PROBABILITIES = [10 * (1 + 0.5) / 2 + 0.5 * 5, 10 * 0.4 / 2 + 0.5 * 10 + 0.4 * 20]
# 10 years single with one marriage, and 30 years married.
HISTORIES = """ID,Sex,Date of birth,Status,Start,End,Outcome
01,F,1900-03-01,Single,1960-03-01,1964-03-01,married
01,F,1900-03-01,Married,1964-03-01,1994-03-01,Died
02,M,1910-07-15,single,1970-07-15,1976-07-15,
"""
RETROSPECTIVE = HISTORIES.replace("Died", "censored")
FILES = {
    "closing.csv": CLOSING,
    "overall.csv": "age,rate\n60+,0.05\n",
    "standard.csv": "age,single,married\n60,0.04,0.02\n",
    "by_sex.csv": "sex,age,rate\nfemale,60,0.05\nmale,60,0.1\ntotal,60,0.07\n",
    "closed.csv": "age,rate\n60-64,0.05\n",
    "finer.csv": "age,rate\n60,0.05\n70,0.1\n",
}


@pytest.fixture
def lifetable(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(table, flags="", encoding="utf-8"):
        Path("table.csv").write_text(table, encoding=encoding)
        return command("lifetable", "table.csv", "--out", "out", *flags.split())

    return run


def result(name, **labels):
    rows = pd.read_csv(f"out/{name}.csv")
    return rows[(rows[list(labels)] == pd.Series(labels)).all(axis="columns")]


def years_of_the_single(**labels):
    rows = result("expectancy", origin="single", **labels)
    return rows["years"][rows["age"] == rows["age"].min()]


@pytest.mark.parametrize(
    ("table", "flags", "encoding"),
    [
        (RATES, "", "utf-8"),
        (RATES.replace(",", ";").replace(".", ",").replace("dead", "Death"), "", "utf-16"),
        ("Made-up rates\n\n" + RATES.replace("50,", "50-59,").replace("60,", "60+,") + "Source: none\n", "", "utf-8"),
        (RATES.replace("rate", "m").replace("dead", "tot"), "--column rate=m --dead tot", "utf-8"),
        (RATES.replace("rate", "value"), "--kind rates", "utf-8"),
        (WIDE_RATES, "--kind rates", "utf-8"),
    ],
)
def test_rates_by_hand(lifetable, table, flags, encoding):
    status, said, _ = lifetable(table, flags + " --born Single --radix 1000", encoding)
    assert status == 0
    assert_allclose(years_of_the_single(), BY_RATES)
    assert_allclose(result("survivors", age=60)["survivors"], [1000 * STILL_SINGLE, 1000 * (1 - STILL_SINGLE)])
    assert_allclose(result("lifetime_by_pair", origin="single")["moves"], 1 - STILL_SINGLE / 2)
    assert f"single at age 50: {sum(BY_RATES):.2f} years" in said


def test_the_method_is_the_one_asked_for(lifetable):
    lifetable(RATES, "--method linear")
    assert_allclose(
        result("probabilities", age=50, origin="single")["probability"], [0.9 / 1.1, 0.2 / 1.1, 0], 0, 1e-12
    )


def test_further_columns_are_dimensions(lifetable):
    header, *rows = RATES.splitlines()
    rows = [f"{n},{area},{row}" for n, (area, row) in enumerate((area, row) for area in "NS" for row in rows)]
    assert lifetable("\n".join([f"line,region,{header}", *rows]).removesuffix("0.05") + "0.1")[0] == 0
    assert_allclose(years_of_the_single(region_group="N"), BY_RATES)
    assert_allclose(result("expectancy", region_group="S", age=60, origin="married")["years"], [0, 10])


@pytest.mark.parametrize("table", [PROBABILITIES, PROBABILITIES.partition("60,")[0]])
def test_probabilities_by_hand(lifetable, table):
    assert lifetable(table, "--open-years closing.csv")[0] == 0
    assert_allclose(years_of_the_single(), BY_PROBABILITIES)


def test_results_can_be_read_again(lifetable):
    lifetable(PROBABILITIES, "--open-years closing.csv")
    rates, probabilities = Path("out/rates.csv").read_text(), Path("out/probabilities.csv").read_text()
    Path("out/expectancy.csv").rename("closing.csv")
    for table, flags in [(rates, "--method linear"), (probabilities, "--open-years closing.csv")]:
        assert lifetable(table, flags)[0] == 0
        assert_allclose(years_of_the_single(), BY_PROBABILITIES)


def years_by(marriage, dying_single, dying_married):
    return [1 / (marriage + dying_single), marriage / (marriage + dying_single) / dying_married]


@pytest.mark.parametrize(
    ("table", "flags", "expected"),
    [
        (HISTORIES, "", years_by(0.1, 0, 1 / 30)),
        (re.sub(r"(\d{4})-(..)-(..)", r"\3/\2/\1", HISTORIES), "--period 1962-03 2000", years_by(1 / 8, 0, 1 / 30)),
        (re.sub(r"(\d{4})-(..)-(..)", r"\2/\3/\1", HISTORIES), "--period 1962-03 2000", years_by(1 / 8, 0, 1 / 30)),
        (HISTORIES, "--period 1962-03 2000", years_by(1 / 8, 0, 1 / 30)),
        (HISTORIES, "--standard standard.csv", years_by(0.1, 0.04, 0.02)),
        (RETROSPECTIVE, "--death-rates standard.csv", years_by(0.1, 0.04, 0.02)),
        (RETROSPECTIVE, "--death-rates overall.csv", years_by(0.1, 0.05, 0.05)),
        # The standard expects 1 death in the 40 years, and the overall rate 2.
        (RETROSPECTIVE, "--death-rates overall.csv --standard standard.csv", years_by(0.1, 0.08, 0.04)),
    ],
)
def test_histories_by_hand(lifetable, table, flags, expected):
    assert lifetable(table, f"--ages 60 --state single --state married {flags}")[0] == 0
    assert_allclose(years_of_the_single(), expected)


def test_histories_by_sex_warn_of_a_state_that_nobody_was_seen_in(lifetable):
    status, _, messages = lifetable(RETROSPECTIVE.lower(), "--ages 60 --by sex --death-rates by_sex.csv")
    assert status == 0
    assert_allclose(years_of_the_single(sex="female"), years_by(1 / 4, 0.05, 0.05))
    assert_allclose(years_of_the_single(sex="male"), [10, 0])
    assert "Warning: table.csv: up to 10.00 years of a life are lived where nobody was observed" in messages
    assert result("occurrences", sex="female", destination="married")[["events", "exposure"]].values.tolist() == [
        [1, 4]
    ]


def test_weighted_events_with_decimal_commas(lifetable):
    rows = ["1;1900,5;1960,5;single;2,5", "1;1900,5;1964,5;married;2,5", "1;1900,5;1994,5;dead;2,5"]
    rows += ["2;1910,25;1970,25;single;1", "2;1910,25;1976,25;censored;1"]
    assert lifetable("\n".join(["person;birth;date;state;weight", *rows]), "--ages 60")[0] == 0
    assert_allclose(years_of_the_single(), years_by(2.5 / 16, 0, 1 / 30))


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (WIDE_RATES, "", "does not show whether it holds rates or probabilities"),
        (PROBABILITIES, "--kind rates", "these are probabilities and not rates"),
        (
            PROBABILITIES.replace("0.5", "0.49"),
            "",
            'row 2: at (age 50, origin "single"), the probabilities sum to 0.99',
        ),
        (PROBABILITIES.replace("0.2,0,", "0.2,,"), "", "row 3: at (age 50"),
        (PROBABILITIES.replace("death", "gone"), "", 'the column "gone" holds numbers'),
        (PROBABILITIES.replace("50,married", "50,maried"), "", "row 3: there is no column"),
        (PROBABILITIES, "", "with --open-years"),
        (PROBABILITIES.replace("60,", "65,"), "--open-years closing.csv", "closing.csv: has no rows at age 65"),
        (PROBABILITIES, "--method linear", "no use for --method"),
        (RATES.replace("0.02", "-0.02"), "", 'row 2: in the column "rate", -0.02 is negative'),
        (RATES.replace("0.05", "50"), "", "row 7: at (age 60"),
        (RATES.replace("rate", "rate [per 1000]"), "", "seems to be scaled"),
        (RATES.replace("50,married,dead,0\n", ""), "", 'at (age 50, origin "married"), there is no death rate'),
        (RATES + "60,Single,married,0.2\n", "", "rows 5 and 8: both are the cell"),
        (RATES.replace(",married,0.1", ",maried,0.1"), "", 'row 5: "maried" is not one of'),
        (RATES.replace("50,", "50-54,"), "", 'row 2: the ages "50-54" are followed by a group that starts at 60'),
        (RATES.replace("60,", "60-64,"), "", "is closed"),
        (RATES, "--death-rates overall.csv", "Give only one"),
        (RATES, "--born singel", 'Did you mean "single"'),
        (RATES, "--method quick", "--method cannot be"),
        (HISTORIES, "", "need age groups"),
        (HISTORIES, "--ages 60,65,...,72", "--ages cannot be"),
        (HISTORIES, "--ages 50,60", "nobody is observed at (age 50)"),
        (HISTORIES.replace("Married,1964", "Married,1963"), "--ages 60", 'table.csv, row 3, person "01": starts at'),
        (RETROSPECTIVE, "--ages 60", "holds no deaths"),
        (RETROSPECTIVE, "--ages 60 --death-rates by_sex.csv", "add --by sex"),
        (RETROSPECTIVE, "--ages 60 --death-rates closed.csv", "is closed"),
        (RETROSPECTIVE, "--ages 60 --death-rates finer.csv", "finer.csv: has groups that start at 70"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(lifetable, table, flags, message):
    status, said, messages = lifetable(table, flags)
    assert (status, said) == (2, "")
    assert message in messages
    assert not Path("out").exists()


def test_only_an_untouched_earlier_result_is_replaced(lifetable):
    lifetable(HISTORIES, "--ages 60")
    assert lifetable(RATES)[0] == 0
    manifest = json.loads(Path("out/lifetable.json").read_text())
    assert {path.name for path in Path("out").iterdir()} == {*manifest["outputs"], "lifetable.json"}
    assert "occurrences.csv" not in manifest["outputs"]
    for name in ("notes.txt", "rates.csv", "lifetable.json"):
        Path("out", name).write_text("mine")
        assert lifetable(RATES)[0] == 2
        assert Path("out", name).read_text() == "mine"
        Path("out", name).unlink()


def test_a_failure_to_write_leaves_the_earlier_result(lifetable, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    lifetable(RATES)
    monkeypatch.setattr("popledger.data._life_table_folder.write_table", full_disk)
    assert "No space left" in lifetable(RATES, "--method linear")[0]
    assert_allclose(years_of_the_single(), BY_RATES)
    assert not list(Path().glob(".out*"))


def test_espenshades_tables_from_his_probabilities(lifetable, shared):
    reference = shared / "reference"
    Path("closing.csv").write_bytes((reference / "espenshade_3_status_based.csv").read_bytes())
    table = (reference / "espenshade_a1_probabilities.csv").read_text()
    assert lifetable(table, "--open-years closing.csv --born single")[0] == 0
    for printed, name, index, column, value, tolerance in [
        ("1_survivors", "survivors", ["age"], "state", "survivors", 1),
        ("2_population_based", "expectancy_by_birth", ["age"], "state", "years", 0.001),
        ("3_status_based", "expectancy", ["age", "origin"], "destination", "years", 0.012),
    ]:
        expected = pd.read_csv(reference / f"espenshade_{printed}.csv").rename(columns={"status": "origin"})
        expected = expected.set_index(index).drop(columns="total")
        found = pd.read_csv(f"out/{name}.csv").pivot(index=index, columns=column, values=value)
        assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=0, atol=tolerance)
