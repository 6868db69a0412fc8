"""A file as people save it gives the clean file's cube."""

import gzip
import zipfile
from math import inf

import pandas as pd
import pytest
import xarray as xr

from popledger.data._reader._age_groups import age_groups
from popledger.data._reader._numbers import decimal_mark, parse_count
from popledger.data._reader._request import Request
from popledger.schemas import InputError, collect_notices

RESAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "semicolons": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "spaces and capitals": lambda text: text.upper().replace(",", " , ").encode(),
    "title and footnotes": lambda text: f"Deaths, by age\n\n{text}\nSource: the office, Wellington\n© 2020\n".encode(
        "cp1252"
    ),
    "empty rows and columns": lambda text: text.replace("\n", ",,\n,,,,,,\n").encode(),
    "usual names": lambda text: text.replace("year,region,sex,age,count", "Time,Area,Gender,Age group,Value").encode(),
    "sex as letters": lambda text: text.replace("female", "F").replace("male", "M").encode(),
    "age ranges": lambda text: (
        text.replace(",0,", ",00–04,").replace(",5,", ",05-Sep,").replace(",10,", ",10+,").encode()
    ),
    "header twice": lambda text: (text + text.splitlines()[0]).encode(),
    "rows reversed": lambda text: "\n".join([text.splitlines()[0], *text.splitlines()[:0:-1]]).encode(),
    "row numbers": lambda text: "".join(f"{row or ''},{line}\n" for row, line in enumerate(text.splitlines())).encode(),
    "a total at the foot": lambda text: (text + "Total,,,,4040\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_resaved_file_reads_like_the_clean_one(tiny, resave):
    clean, path = tiny.counts("deaths"), tiny.folder / "deaths.csv"
    path.write_bytes(resave(path.read_text()))
    xr.testing.assert_identical(tiny.counts("deaths"), clean)


def test_published_layout_reads_through_keys(tiny):
    clean, rows = tiny.counts("deaths"), tiny.table("deaths")
    rows = rows.assign(year=rows.year + 1, region=rows.region.replace("South", "Süd"), measure="deaths")
    parts = [
        rows.assign(cause=cause, count=rows["count"] * share)
        for cause, share in (("a", 0.25), ("b", 0.75), ("Total", 1))
    ]
    published = pd.concat([*parts, rows.assign(measure="rate", cause="a"), rows.assign(region="Offshore", cause="a")])
    with zipfile.ZipFile(tiny.folder / "deaths.csv", "w") as archive:
        archive.writestr("notes.txt", "about")
        archive.writestr("d.csv", published.rename(columns={"region": "Gebiet"}).to_csv(index=False).encode("cp850"))
    assert 'the archive holds "notes.txt", "d.csv"' in tiny.error()
    tiny.add_keys(
        "deaths",
        'member = "d.csv"\nencoding = "cp850"\nyear_is = "end"\ncolumns.region = "Gebiet"\nsum_over = "cause"\n'
        'filter.measure = "deaths"\nexclude.region = ["Offshore"]\nrecode.region = { "Süd" = "South" }',
    )
    xr.testing.assert_allclose(tiny.counts("deaths"), clean.assign_coords(year=clean.year + 1))
    assert tiny.sources()._of("deaths")[0].reading.rows == {"used": 120, "filtered out": 120, "totals": 60}


def test_totals_are_not_counted_twice_and_a_gap_is_a_warning(tiny):
    clean, rows = tiny.counts("deaths"), tiny.table("deaths")
    totals = rows.groupby(["year", "region", "age"], as_index=False)["count"].sum().assign(sex="Persons")
    tiny.write("deaths", pd.concat([rows, totals]))
    xr.testing.assert_identical(tiny.counts("deaths"), clean)
    assert "warning" not in tiny.notices()
    tiny.edit("deaths.csv", "Persons,10,400", "Persons,10,500")
    assert "warning: deaths.csv, row 64: the total is 500, but its detail sums to 400" in tiny.notices()


@pytest.mark.parametrize("names", [("NA", "ZA"), ("01001", "01002"), ("=1+1", "<b>x</b>"), ("1e3", "None")])
def test_regions_stay_text(tiny, names):
    for table in ("population", "births", "deaths", "migration"):
        tiny.write(table, tiny.table(table).replace(dict(zip(("Northeast", "South"), names, strict=True))))
    assert tuple(tiny.observed().deaths.region.values) == names


def test_codes_match_without_their_leading_zeros(tiny):
    for table in ("population", "births", "deaths", "migration"):
        zero = "0" * (table != "deaths")
        tiny.write(table, tiny.table(table).replace({"Northeast": f"{zero}1001", "South": f"{zero}1002"}))
    assert "deaths.csv: region codes were matched" in tiny.notices()


def test_recodes_that_merge_regions_sum_them(tiny):
    for table in ("population", "births", "deaths", "migration"):
        tiny.add_keys(table, 'recode.region = { South = "Northeast" }')
    assert tiny.counts("population").sel(year=2010, sex="male").values.tolist() == [[2000], [2000], [10000]]


@pytest.mark.parametrize(("key", "count"), [("sum", 2), ("drop", 1)])
def test_duplicates_by_key(tiny, key, count):
    rows = tiny.table("deaths")
    tiny.write("deaths", pd.concat([rows, rows[:1]]))
    assert (
        "deaths.csv, rows 2 and 62: both are the cell (year 2010, region Northeast, sex female, age 0)" in tiny.error()
    )
    tiny.add_keys("deaths", f'duplicates = "{key}"')
    assert tiny.counts("deaths").values.flat[0] == count


def test_absent_event_rows_are_zero(tiny):
    rows = tiny.table("deaths")
    tiny.write("deaths", rows[rows.age != 5])
    assert tiny.counts("deaths").sum(["year", "sex", "region"]).values.tolist() == [20, 0, 4000]


@pytest.mark.parametrize(
    ("texts", "separator", "numbers"),
    [
        (["1,234", "1 234", "00471", "990 p", "1\u00a0234"], ",", [1234, 1234, 471, 990, 1234]),
        (["12,5", "1.234", "1,234"], ";", [12.5, 1234, 1.234]),
        (["1.234", "0.5", "1e3", "1'200"], ",", [1.234, 0.5, 1000, 1200]),
        (["1.230", "2.345", "987"], ";", [1230, 2345, 987]),
        (["1.234", "1.234.567"], ",", [1234, 1234567]),
    ],
)
def test_numbers(texts, separator, numbers):
    decimal = decimal_mark(texts, separator, "f")
    assert [parse_count(text, decimal, {}, Request())[0] for text in texts] == numbers


@pytest.mark.parametrize(("texts", "separator"), [(["1.234", "987"], ";"), (["1,234"], ";"), (["1.234", "7"], ",")])
def test_number_that_reads_two_ways_is_refused(texts, separator):
    with pytest.raises(InputError, match="Add decimal ="):
        decimal_mark(texts, separator, "f")


@pytest.mark.parametrize(
    ("counts", "ends", "notice"),
    [
        ({1: 500, 5: 500, 10: 500, 15: 500, 20: 5}, [5, 10, 15, 20, inf], 'last age, 20, was read as "20+"'),
        ({0: 500, 15: 500, 45: 500, 65: 500}, [15, 45, 65, inf], 'the age 0 was read as the group "0-14"'),
        ({20: 50, 30: 2}, [25, 30, 35], 'the age 20 was read as "20-24", with nobody just above it'),
        ({20: 3, 22: 50}, [21, 22, 23], 'last age, 22, was read as "22". If it is "22+"'),
    ],
)
def test_bare_ages_that_read_in_two_ways_are_said_aloud(counts, ends, notice):
    labels = {str(age): count for age, count in counts.items()}
    with collect_notices() as notices:
        assert list(age_groups(labels, "file", Request(section="emigration", open_age=90), max).values()) == ends
    assert any(notice in given.text for given in notices)
