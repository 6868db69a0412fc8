"""Files as offices export them, which live in ../shared/data. Totals are printed in them, or summed here by pandas."""

import csv
import gzip
import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from popledger.data._lone_tables import lone_request
from popledger.data._reader._cube import to_cube
from popledger.data._reader._plain import read_plain
from popledger.schemas import collect_notices
from popledger.schemas._settings import Table


@pytest.fixture
def read(shared):
    def cube(path, totals_agree=True, **keys):
        with collect_notices() as notices:
            table = to_cube(read_plain(Table(path=path, **keys), shared / "data", lone_request()), lone_request())
        assert any("the total is" in notice.text for notice in notices) != totals_agree
        return table.lower

    return cube


@pytest.mark.parametrize("name", ["BE0101D9.csv", "BE0101E2.csv"])
def test_statistics_sweden_with_years_across(read, shared, name):
    published = pd.read_csv(shared / "data/formats" / name, skiprows=2, encoding="latin-1").select_dtypes("number")
    assert read(f"formats/{name}").groupby("year").sum(...).values.tolist() == published.sum().tolist()


def test_eurostat_with_thousands_marks_and_an_open_class(read, shared):
    published = pd.read_csv(shared / "data/formats/demo_pjan_1_Data.csv", thousands=",", na_values=":")
    cube = read("formats/demo_pjan_1_Data.csv")
    assert cube.sum() == published.Value.sum() and cube.age[-1] == 100 and np.isinf(cube.age_end[-1])


def test_eurostat_bulk_file(read):
    cube = read("formats/estat_bulk_sample.tsv").squeeze()
    assert cube.sel(year=2019).values.tolist() == [1010, 1025, 48000, 0] and cube.sel(year=2019).sum() == 50035


def test_statcan_quarters_in_french(read, shared):
    rows = [
        line.split(";") for line in (shared / "data/formats/interprovince-raw.csv").read_text("latin-1").splitlines()
    ]
    ends = {"origin": "Géographie, province d'origine", "destination": "Géographie, province de destination"}
    cube = read("formats/interprovince-raw.csv", columns=ends, sum_to_years="quarters")
    assert cube.shape == (1, 13, 13) and cube.sum() == sum(
        int(n) for row in rows if row[2:] and row[2][0] == "v" for n in row[4:]
    )


def test_kosis_quarters_in_korean(read, shared):
    path = "formats/101_DT_1B26003_A01_20210719123202.csv.gz"
    published = pd.read_csv(shared / "data" / path, encoding="cp949", index_col=False)
    ends = {"origin": "By district to move-out", "destination": "By district to move-in"}
    cube = read(path, encoding="cp949", columns=ends, sum_to_years="quarters")
    assert cube.year[-1] == 2020 and cube.sum() == published[published.PERIOD < "2021"].iloc[:, 5].sum()


def test_tablebuilder_with_labels_to_fill_down(read, shared):
    cube = read("formats/mini_testfile.csv", across="region", fill_down="sex", columns={"sex": "SEXP Sex"})
    assert cube.shape == (3, 2, 9) and cube.sel(sex="female", region="Victoria").values.tolist() == [
        11688,
        9441,
        3014087,
    ]
    # The ABS perturbs each cell, so its totals are not quite the sums of their parts.
    printed = [
        int(row[-2]) for row in csv.reader((shared / "data/formats/mini_testfile.csv").read_text().splitlines()[17:20])
    ]
    assert cube.sum(["sex", "region"]).values.tolist() == pytest.approx(printed, abs=30)


def test_tablebuilder_wafers(shared):
    table = Table(
        path="formats/sa2_pow_vs_sa2_ur_bne_bc_worker_total_wafer.csv",
        across="origin",
        down="destination",
        stacked=True,
    )
    cube = to_cube(read_plain(table, shared / "data", lone_request()), lone_request()).lower
    text = (shared / "data" / table.path[0]).read_text().splitlines()
    for block, first in enumerate((12, 155, 298)):
        published = pd.read_csv(io.StringIO("\n".join(text[first : first + 137])), header=None, index_col=0).iloc[
            :, :-2
        ]
        assert cube[block].sum() == published.to_numpy().sum()


def test_nomis_workbook_of_stacked_matrices(read):
    keys = {"across": "origin", "down": "destination", "stacked": True, "columns": {"year": "date"}}
    everybody = read(
        "formats/nomis_2019_10_04_160309.xlsx", **keys, filter={"age": "Aged 1 and over", "sex": "All persons"}
    )
    cube = read("formats/nomis_2019_10_04_160309.xlsx", **keys, exclude={"age": "Aged 1 and over"})
    assert everybody.sel(origin="North West", destination="North East").item() == 6276
    assert cube.sizes["sex"] == 2 and (cube.sum(["sex", "age"]) == everybody.sum("age")).all()


def test_pc_axis(read, shared):
    printed = re.search(r"DATA=\s*(\d+) \d+ \d+ \d+ (\d+)", (shared / "data/formats/14001.px").read_text("latin-1"))
    assert read("formats/14001.px").sum() == int(printed[1]) + int(printed[2])


def test_json_stat_2_whose_totals_miss_their_detail(read, shared):
    published = json.loads((shared / "data/formats/galicia-2.0.json").read_text("utf-8"))
    detail = np.array(published["value"], dtype=float).reshape(published["size"])[1:, 1:, 1:, :, 1:]
    cube = read("formats/galicia-2.0.json", totals_agree=False)
    assert cube.groupby("year").sum(...).values.tolist() == np.nansum(detail, axis=(0, 1, 2, 4, 5)).tolist()


def test_json_stat_1(read, shared):
    values = json.loads((shared / "data/formats/statswe.json").read_text("utf-8-sig"))["dataset"]["value"]
    assert read("formats/statswe.json").sum() == sum(value or 0 for value in values)


def test_icelands_five_files_become_one_cube(read, shared):
    names = {
        "capital area": "Capital region",
        **{name: name for name in ("Southwest", "West", "Westfjords", "Northwest", "Northeast", "East", "South")},
    }
    cube = read(
        "iceland/MAN01001*.csv",
        across="{age} To {destination}",
        columns={"origin": "Region migrated from"},
        recode={
            "origin": {f"From {old}": new for old, new in names.items()},
            "destination": {"capital area": "Capital region", "Norrheast": "Northeast"},
        },
        not_stated={"region": ["From within country unknown", "within country unknown"]},
    )
    files = [pd.read_csv(path, skiprows=2, encoding="latin-1") for path in (shared / "data/iceland").glob("MAN01001*")]
    assert cube.dims == ("year", "sex", "age", "origin", "destination") and cube.shape[1:] == (2, 81, 9, 9)
    assert set(cube.origin.values) == set(cube.destination.values)
    assert cube.sum() == sum(table.iloc[:, 3:].to_numpy().sum() for table in files)
    assert cube.sel(year=1998, sex="male", age=0, origin="Capital region", destination="South") == 11


def test_icelands_population_with_year_and_sex_in_one_heading(read, shared):
    cube = read("iceland/MAN02005.csv", across="{year} {sex}", columns={"region": "Municipality"})
    assert (
        cube.sum()
        == pd.read_csv(shared / "data/iceland/MAN02005.csv", skiprows=2, encoding="latin-1")
        .iloc[:, 2:]
        .to_numpy()
        .sum()
    )
    assert cube.sel(year=1998, sex="female", age=0, region="Capital region") == 1230


def test_uk_matrix_has_origins_as_origins(read, shared):
    path = "uk-districts/laandregionalsquarematrices2018newboundaries.xlsx"
    matrix = read(
        path, sheet="IM2018-T7a", header_row=11, across="origin", down=["", "destination"], suppressed={"-": [0, 0]}
    )
    published = pd.read_excel(
        shared / "data" / path, "IM2018-T7a", engine="calamine", skiprows=12, header=None, na_values="-"
    )
    assert matrix.shape == (341, 341) and matrix.sum() == published.iloc[:, 2:].sum().sum()

    components = "uk-districts/MYEB3_summary_components_of_change_series_UK_(2019_geog20).csv"
    departures = read(components, across="internal_out_{year}", down="region").sel(year=2018)
    assert departures.sum() == pd.read_csv(shared / "data" / components).internal_out_2018.sum()
    # Birmingham loses 13,000 a year to the rest of the country, so a transposed matrix would be far off.
    assert matrix.sel(origin="E08000025").sum().item() == pytest.approx(
        departures.sel(region="E08000025").item(), rel=0.001
    )


def test_us_counties_with_exact_duplicates(read, shared):
    with gzip.open(shared / "data/us-counties/irsMigration.csv.gz") as file:
        published = pd.read_csv(file, dtype=str).drop_duplicates().query("flow == 'out'")
    columns = {"origin": "fips_origin", "destination": "fips_target", "count": "exempts"}
    cube = read("us-counties/irsMigration.csv.gz", columns=columns, filter={"flow": "out"}, duplicates="drop")
    assert cube.dims == ("origin", "destination") and cube.sum() == published.exempts.astype(int).sum()
    assert cube.sel(origin="01001", destination="01051") == 825
