import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.fixture
def estimate(tmp_path, command, monkeypatch):
    def run(*options, **tables):
        monkeypatch.chdir(tmp_path)
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text.replace(" ", "\n"))
        paths = [f"{name}.csv" for name in tables if f"{name}.csv" not in options]
        status, _, err = command("estimate", *paths, *options, "--out", "full.csv")
        assert (tmp_path / "full.csv").exists() == (status == 0)
        return pd.read_csv("full.csv") if status == 0 else status, err

    return run


def test_prior_is_matched_by_label_whatever_its_order_case_and_year(estimate):
    prior = "year,dest,orig,flow 1990,b,b,7 1990,a,b,1 1990,b,a,2 1990,a,a,5"
    table, _ = estimate(
        "--prior", "prior.csv", rows="origin,count A,18 B,20", columns="to,count B,22 A,16", prior=prior
    )
    assert table.columns.tolist() == ["origin", "destination", "count"]
    assert_allclose(table["count"], [13.250194, 4.749806, 2.749806, 17.250194], atol=1e-5)


def test_diagonal_is_a_warning_unless_it_is_ruled_out(estimate):
    tables = {"rows": "origin,count A,10 B,10 C,10", "columns": "destination,count A,10 B,10 C,10"}
    assert "--no-diagonal" in estimate(**tables)[1]
    assert_allclose(estimate("--no-diagonal", "--quadratic", **tables)[0]["count"], [0, 5, 5, 5, 0, 5, 5, 5, 0])


def test_ages_other_dimensions_unknown_cells_and_absent_rows(estimate):
    fine = "age,name,count 0-4,x,10 5-9,y,.. 10+,z,60"
    broad = "age,birthplace,count 0-9,here,30 0-9,there,10 10+,here,60"
    table, err = estimate(fine=fine, broad=broad)
    assert table.columns.tolist() == ["age", "birthplace", "count"] and "broad.csv: by birthplace, age" in err
    assert_allclose(table["count"], [7.5, 2.5, 22.5, 7.5, 60, 0])


def test_net_migration(estimate):
    tables = {"total": "count 100", "net": "region,net A,-20 B,20", "prior": "origin,destination,count A,B,1 B,A,1"}
    table, _ = estimate("--net", "net.csv", "--prior", "prior.csv", **tables)
    assert_allclose(table["count"], [0, 60, 40, 0])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("destination,count A,5 B,6", "rows.csv sums to 10, but columns.csv to 11"),
        ("destination,count A,-5", "row 2: the count -5 is negative"),
    ],
)
def test_bad_table_exits_2(estimate, columns, message):
    status, err = estimate(rows="origin,count A,3 B,7", columns=columns)
    assert status == 2 and message in err


def test_input_is_never_overwritten(tmp_path, command):
    (rows := tmp_path / "rows.csv").write_text("origin,count\nA,3\n")
    assert command("estimate", rows, "--out", rows)[0] == 2 and rows.read_text() == "origin,count\nA,3\n"


def test_unknown_cell_stays_unknown_beside_counts_that_are_not_stated(estimate):
    table, _ = estimate(rows="origin,count A,100 B,.. C,300 Not\u00a0stated,0", total="count 600")
    assert_allclose(table["count"], [100, 200, 300])
