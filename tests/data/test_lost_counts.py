"""Marks, headings and layouts that could lose a count or change it: each is read, refused or warned of."""

import pytest

from popledger.data._lone_tables import lone_request
from popledger.data._reader._plain import read_plain
from popledger.schemas import InputError, collect_notices
from popledger.schemas._settings import Table

MARK = {"suppressed": {"conf": [4, 4]}}


@pytest.fixture
def read(tmp_path):
    def rows(*texts, **keys):
        names = [f"{number}.csv" for number in range(len(texts))]
        for name, text in zip(names, texts, strict=True):
            (tmp_path / name).write_text(text.replace("|", "\n"), encoding="utf-8")
        return read_plain(Table(path=names, **keys), tmp_path, lone_request()).rows

    return rows


@pytest.mark.parametrize(
    ("text", "keys", "counts"),
    [
        ("region;count|A;1234¹|B;567²⁾|C;\uff11\uff12", {}, [1234, 567, 12]),
        ("region;2019;2020 1);2021 (p)|A;1;2;3", {}, [1, 2, 3]),
        ("region;2017*;2018;2019|A;1;2;3", {}, [1, 2, 3]),
        ("region;2019;2020|A;1;2p|B;3;4p", {}, [1, 2, 3, 4]),
        ("region;2019;2020|A;1 1);2 1)|B;3;4|C;5p;6p", {}, [1, 2, 3, 4, 5, 6]),
        ("region;2019;2020|A;1;2|B;conf;conf", MARK, [1, 2, 4, 4]),
        ("region;0-4;5-9;10+|A;conf;1;2|B;conf;3;5|C;6;7;8", {"across": "age", **MARK}, [4, 1, 2, 4, 3, 5, 6, 7, 8]),
        (
            "Males|region;2019;2020|A;1;2|B;3;|Females|region;2019;2020|A;5;6",
            {"across": "year", "stacked": True, "suppressed": {"": [0, 0]}},
            [1, 2, 3, 0, 5, 6],
        ),
        ("region;sex;age;count|A;F;Under 5;1|;;5 and over;2 p", {"fill_down": ["region", "sex"]}, [1, 2]),
        ("region;2019;2020|A;1;2|Source: the office;2021", {}, [1, 2]),
    ],
)
def test_every_count_is_read(read, text, keys, counts):
    assert read(text, **keys)["lower"].tolist() == counts


@pytest.mark.parametrize(
    ("texts", "keys", "message"),
    [
        (["region;count|A;12 k|B;3"], {}, '"12 k" is not a number'),
        (["region;2018;;2020|A;1;2;3"], {}, "column 3 has counts, but no heading"),
        (["region;2019;2020;later|A;1;2;3"], {}, '"later" does not fit'),
        (["region;2019;2020|A;1;2|B;hid;hid"], {}, '"hid" is not a number'),
        (["region;2018;2019;2020|A;hid;1;2|B;hid;3;4|C;5;6;7"], {}, '"hid" is not a number'),
        (["region;2018;2019|A;1;2||region;2020;2021|B;3;4"], {}, "row 4: is a second header"),
        (["region;2020Q1;2020Q2;2020Q3;2020|A;1;1;1;3"], {"sum_to_years": "quarters"}, "both the whole of 2020"),
        (["region;count|A;2.500|B;987", "region,count|C,12.5"], {}, "0.csv: its numbers have a decimal comma"),
        (['region,count|A,"1,240"', "region;count|B;1.234"], {}, '1.csv: the count "1.234" may be'),
    ],
)
def test_doubt_is_refused(read, texts, keys, message):
    with pytest.raises(InputError, match=message):
        read(*texts, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("region,Under 5,Age 5-9,Age 10+|A,1,2,3", {"across": "Age {age}"}, 'under "Under 5" were not read'),
        ("region,kind,count|A,a,100|A,b,10|A,Insgesamt,110", {"sum_over": "kind"}, '"Insgesamt" holds as many as all'),
    ],
)
def test_what_may_be_meant_is_warned_of(read, text, keys, message):
    with collect_notices() as notices:
        read(text, **keys)
    assert any(message in notice.text for notice in notices)


def test_last_row_of_a_crosswalk_with_empty_further_cells(read, tmp_path):
    (tmp_path / "links.csv").write_text("old,new,old_name,new_name\nA,X,Alpha,Ex\nB,X,,\n")
    assert read("region,count|A,1|B,2", crosswalk="links.csv")["region"].tolist() == ["X", "X"]
