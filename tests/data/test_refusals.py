"""Bad input gets a message that names the file, the place, the cause and the fix."""

import pandas as pd
import pytest

from popledger.schemas import collect_notices

ROW = "2010,Northeast,female,5,1\n"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2010,Northeast,female,5,-3", "deaths.csv, row 3: the count -3 is negative.\nCorrect the file"),
        ("2010,Northeast,female,5,inf", 'row 3: the count "inf" is not a number'),
        ("2010,Northeast,female,5,many", 'row 3: the count "many" is not a number'),
        ("2010,Northeast,female,5,1e99", "row 3: the count 1e99 is more than any population"),
        ("2010,Northeast,female,5,..", "never taken for zero.\nGive its bounds under [deaths.suppressed]"),
        ("2010,Northeast,female,5,", "row 3: the count is empty"),
        ("2010,Northeast,female,5,1,234", 'row 3: the cell "234" has no heading'),
        ("2010,Northeast,female,5,1,2,3,4,5,6,7", 'row 3: the cell "2" has no heading'),
        ('2010,"Northeast,female,5,1', "row 3: a quotation mark is opened and never closed"),
        ("2010,,female,5,1", "row 3: the region is empty"),
        ("201O,Northeast,female,5,1", 'row 3: year "201O" is not a year'),
        ("2010,Northeast,2,5,1", "Add it under [deaths.recode.sex]"),
        ("2010,Northeast,female,five,1", 'row 3: age "five" is not an age'),
        (
            "2010,Norrheast,female,5,1",
            'deaths.csv, row 3: region "Norrheast" is not in population.csv. Did you mean "Northeast"?\n'
            "Add it under [deaths.recode.region], or correct the file.",
        ),
    ],
)
def test_bad_row(tiny, row, message):
    tiny.edit("deaths.csv", ROW, row + "\n")
    assert message in tiny.error()


@pytest.mark.parametrize(
    ("table", "keep", "message"),
    [
        ("deaths", "region != 'South'", 'deaths.csv: has no row for the region "South", which is in population.csv'),
        ("migration", "origin != 'South' and destination != 'South'", 'has no row for the region "South"'),
        ("deaths", "year != 2012", "deaths.csv: has no row for 2012"),
        ("births", "sex == 'male'", 'births.csv: has the sexes "male"'),
        ("population", "index != 1", 'has no row for (year 2010, female, age 5, region "Northeast")'),
        ("population", "age > 0", "its ages start at 5"),
        ("migration", "origin != 'South' or destination != 'South'", "as if everybody had left"),
        ("migration", "origin != destination or age != 5 or sex != 'male'", "no stayers at (male, age 5"),
        ("deaths", "year < 0", "has no rows below its header"),
    ],
)
def test_missing_rows(tiny, table, keep, message):
    tiny.write(table, tiny.table(table).query(keep))
    assert message in tiny.error()


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        ({0: "00-05", 5: "05-09", 10: "10+"}, 'rows 2 and 3: the ages "0-5" and "5-9" overlap'),
        ({0: "0-4", 5: "6-9", 10: "10+"}, 'the ages "0-4" and "6-9" leave a gap'),
        ({0: "0-4", 5: "5-9", 10: "10-14"}, 'its last age, "10-14", is closed'),
    ],
)
def test_bad_ages(tiny, ages, message):
    tiny.write("population", tiny.table("population").replace({"age": ages}))
    assert message in tiny.error()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('filter.sex = "femal"', 'no row has "femal" in the column "sex". Did you mean "female"?'),
        ('exclude.regoin = "South"', 'there is no column "regoin". Did you mean "region"?'),
        ('encoding = "klingon"', "is not an encoding"),
        ('columns.origin = "region"', "cannot have a column of origin"),
    ],
)
def test_key_that_does_not_fit_the_file(tiny, keys, message):
    tiny.add_keys("deaths", keys)
    assert message in tiny.error()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\x1f\x8bbroken", "cannot be unpacked"),
        (b"a,b\n1,2\n", "no column holds the year"),
        (b"\x7fELF\0x" * 9, "not a text table"),
    ],
)
def test_file_that_is_no_table(tiny, content, message):
    (tiny.folder / "deaths.csv").write_bytes(content)
    assert message in tiny.error()


def test_problems_of_all_files_come_at_once(tiny):
    (tiny.folder / "births.csv").rename(tiny.folder / "Births.csv")
    tiny.edit("deaths.csv", ROW, "2010,Norrheast,female,5,-1\n")
    message = tiny.error()
    assert all(part in message for part in ('Did you mean "Births.csv"?', "Norrheast", "is negative"))


def test_hidden_dimension_is_not_summed_in_silence(tiny):
    rows = tiny.table("deaths")
    tiny.write("deaths", pd.concat([rows.assign(cause="a"), rows.assign(cause="b")]))
    assert 'sum_over = ["cause"]' in tiny.error()


def test_whole_country_among_the_regions_is_refused_or_among_a_few_a_warning(tiny):
    def add_nation(rows):
        nation = rows.groupby(["year", "sex", "age"], as_index=False)["count"].sum().assign(region="Ruritania")
        return pd.concat([rows, nation])

    rows = tiny.table("population")
    tiny.write("population", add_nation(pd.concat([rows, rows.assign(region=rows.region + " coast")])))
    assert 'region "Ruritania" is the sum of all the others' in tiny.error()
    tiny.write("population", add_nation(rows))
    with collect_notices() as notices:
        tiny.error()
    assert notices[0].level == "warning" and "is the sum of all the others" in notices[0].text


@pytest.mark.parametrize(
    ("keep", "block"),
    [
        ("year != 2012 or region != 'South'", 'year 2012, region "South"'),
        ("year != 2012 or sex != 'male'", "year 2012, male"),
        ("year != 2012 or age != 10", "year 2012, age 10"),
        ("index < 59", 'year 2014, male, age 10, region "South"'),
    ],
)
def test_block_that_other_years_have_is_a_warning(tiny, keep, block):
    tiny.write("deaths", tiny.table("deaths").query(keep))
    assert f"warning: deaths.csv: has no row at all for ({block})" in tiny.notices()


def test_triangle_that_never_occurs_is_a_warning(tiny):
    tiny.write("deaths", tiny.table("deaths").assign(triangle="lower"))
    assert 'has no row at all for (year 2010, triangle "upper")' in tiny.notices()


def test_stock_that_misses_the_end_year_is_a_warning(tiny):
    tiny.edit("population.csv", "2015", "2016", -1)
    assert "warning: population.csv: lacks the stock of 2015" in tiny.notices()


def test_one_table_read_for_both_directions_is_a_warning(tiny):
    tiny.edit("study.toml", "[projection]", '[immigration]\npath = "births.csv"\n[projection]')
    assert "[births] and [immigration] read the same counts" in tiny.notices()


def test_region_left_out_of_the_population_only_is_not_taken_for_a_misspelling(tiny):
    tiny.add_keys("population", 'exclude.region = "South"')
    assert 'region "South" was left out of the population' in tiny.error()


def test_misspelt_region_in_the_population_is_named(tiny):
    tiny.edit("population.csv", "Northeast", "Norrheast")
    assert 'The region "Norrheast" has few rows. Did you mean "Northeast"?' in tiny.error()
