"""Other formats and layouts of the tiny study's deaths give the same cube."""

import datetime
import gzip
import itertools
import json
import zipfile

import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlwt
from numpy.testing import assert_allclose

from popledger.data._reader import _limits

DIMS = ["year", "region", "sex", "age"]


@pytest.fixture
def deaths(tiny):
    """Counts that differ in every cell, so that no misplaced one goes unseen."""
    rows = tiny.table("deaths").assign(count=lambda table: 1000.5 + table.index)
    tiny.write("deaths", rows)
    clean = tiny.counts("deaths")

    def check(path, keys=""):
        tiny.edit("study.toml", 'path = "deaths.csv"', f"path = {json.dumps(path)}\n{keys}")
        xr.testing.assert_identical(tiny.counts("deaths"), clean)

    return rows, check


def to_xls(rows, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for number, row in enumerate([rows.columns, *rows.itertuples(index=False)]):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell)
    book.save(path)


def to_pc_axis(rows, path):
    values = "".join(
        f'VALUES("{dim}")=' + ",\n".join(f'"{label}"' for label in rows[dim].unique()) + ";\n" for dim in DIMS
    )
    text = f'CHARSET="ANSI";\nTITLE="a;b"\n"c";\nSTUB="year","region";\nSTUB[sv]="år";\nHEADING="sex","age";\n{values}'
    path.write_text(
        text.replace('"Northeast"', '"North"\n"east"') + f"DATA=\n{' '.join(map(str, rows['count']))};", "cp1252"
    )


def to_json_stat(rows, path):
    dimension = {
        dim: {"category": {"index": {str(label): at for at, label in reversed([*enumerate(rows[dim].unique())])}}}
        for dim in DIMS
    }
    path.write_text(
        json.dumps({"version": "2.0", "id": DIMS, "dimension": dimension, "value": rows["count"].to_dict()})
    )


def as_cube(rows):
    return (
        rows.set_index(DIMS)
        .to_xarray()
        .pipe(lambda cubes: cubes.assign_coords({dim: cubes[dim].values.astype(object) for dim in DIMS[1:3]}))
    )


WRITERS = {
    "xlsx": lambda rows, path: rows.to_excel(path, index=False, startrow=3, startcol=1),
    "ods": lambda rows, path: rows.to_excel(path, index=False),
    "xls": to_xls,
    "parquet": lambda rows, path: rows.set_index("year").to_parquet(path),
    "nc": lambda rows, path: as_cube(rows).to_netcdf(path, engine="h5netcdf"),
    "cdf": lambda rows, path: as_cube(rows).to_netcdf(path, engine="scipy"),
    "zarr": lambda rows, path: as_cube(rows).to_zarr(path, consolidated=False),
    "px": to_pc_axis,
    "json": to_json_stat,
    "csv": lambda rows, path: rows.pivot(index=DIMS[1:], columns="year", values="count").to_csv(
        path, sep=";", decimal=","
    ),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_format_needs_no_key(tiny, deaths, ending):
    rows, check = deaths
    WRITERS[ending](rows, tiny.folder / f"other.{ending}")
    check(f"other.{ending}")


@pytest.mark.parametrize("ending", sorted(WRITERS.keys() - {"zarr", "csv"}))
def test_file_that_is_cut_short_is_refused(tiny, deaths, ending):
    WRITERS[ending](deaths[0], path := tiny.folder / f"other.{ending}")
    (tiny.folder / "deaths.csv").write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert tiny.error().startswith("deaths.csv")


def test_workbook_of_several_sheets_with_ages_that_became_dates(tiny, deaths):
    rows, check = deaths
    with pd.ExcelWriter(tiny.folder / "deaths.csv.xlsx") as book:
        rows.head().to_excel(book, sheet_name="Notes")
        rows.replace({"age": {0: "0-4", 5: datetime.datetime(2024, 9, 5), 10: "10+"}}).to_excel(
            book, sheet_name="Table 2", index=False
        )
    (tiny.folder / "deaths.csv.xlsx").replace(tiny.folder / "deaths.csv")
    assert 'has the sheets "Notes", "Table 2"' in tiny.error()
    check("deaths.csv", 'sheet = "table 2"')
    assert "which a spreadsheet made a date" in tiny.notices()


def test_two_header_rows_with_merged_cells_and_labels_to_fill_down(tiny, deaths):
    rows, check = deaths
    rows.pivot(index=["year", "region"], columns=["sex", "age"], values="count").to_excel(tiny.folder / "wide.xlsx")
    check("wide.xlsx", 'header_row = [1, 2]\nacross = ["sex", "age"]\nfill_down = "year"')


def test_fused_headings_and_a_wrong_cell_in_them(tiny, deaths):
    rows, check = deaths
    rows.assign(heading=rows.sex + " aged " + rows.age.astype(str)).pivot(
        index=["year", "region"], columns="heading", values="count"
    ).to_csv(tiny.folder / "wide.csv")
    check("wide.csv", 'across = "{sex} aged {age}"')
    tiny.edit("wide.csv", ",1007.5", ",-7")
    assert "wide.csv, row 3, column 5: the count -7 is negative" in tiny.error()
    tiny.edit("wide.csv", "female aged 5", "female 5")
    assert 'the heading "female 5" does not fit' in tiny.error()


def test_years_may_stand_before_the_labels(tiny, deaths):
    rows, check = deaths
    tiny.write("wide", rows.pivot(index=DIMS[1:], columns="year", values="count").reset_index().iloc[:, ::-1])
    check("wide.csv")


def test_text_in_a_sheet_may_have_thousands_points_and_a_typed_number_never_has(tiny):
    rows = tiny.table("deaths")
    for counts, total in ((["1.230", "987"], 30 * 2217), ([1.234, 987], 30 * 988.234)):
        rows.assign(count=pd.Series(counts * 30, dtype=object)).to_excel(tiny.folder / "book.xlsx", index=False)
        (tiny.folder / "book.xlsx").replace(tiny.folder / "deaths.csv")
        assert_allclose(tiny.counts("deaths").sum(), total)


def test_code_page_that_garbles_labels_is_a_warning(tiny):
    tiny.write("deaths", tiny.table("deaths").assign(note="사망자"), encoding="cp949")
    assert "looks garbled. Set encoding" in tiny.notices()


def test_stacked_blocks_take_their_labels_from_the_lines_above(tiny, deaths):
    rows, check = deaths
    blocks = [
        f"Deaths\nyear,{year}\n\n{sex}\n{block.pivot(index='region', columns='age', values='count').to_csv()}\n"
        "Source: the office\n"
        for (year, sex), block in rows.groupby(["year", "sex"])
    ]
    (tiny.folder / "blocks.csv").write_text("\n".join(blocks))
    check("blocks.csv", 'across = "age"\nstacked = true\ncolumns.sex = "block"')


def test_several_files_by_list_or_pattern_and_a_row_that_two_hold(tiny, deaths):
    rows, check = deaths
    for year, part in rows.groupby("year"):
        tiny.write(f"d{year}", part if year % 2 else part.rename(columns=str.upper).iloc[:, ::-1])
    check(["d2010.csv", "d201[1]*.csv", "d2012.csv", "d2013.csv", "d2014.csv"])
    tiny.edit("d2012.csv", ",2012", ",2010")
    assert "d2010.csv, row 2 and d2012.csv, row 2: both are the cell" in tiny.error()


def test_quarters_are_summed_and_an_incomplete_year_is_left_out(tiny, deaths):
    rows, check = deaths
    quarters = [rows.assign(year=rows.year.astype(str) + f"-Q{part}", count=rows["count"] / 4) for part in (1, 2, 3, 4)]
    tiny.write("deaths", pd.concat([*quarters, rows.head(1).assign(year="2015-Q1")]))
    assert 'Add sum_to_years = "quarters"' in tiny.error()
    check("deaths.csv", 'sum_to_years = "quarters"')
    assert "2015 lacks some of its quarters" in tiny.notices()


def test_square_matrix_either_way_with_a_year_for_the_whole_file(tiny):
    (tiny.folder / "migration.csv").write_text(",Northeast,South\nNortheast,11000,300\nSouth,900,11500\n")
    tiny.add_keys("migration", 'across = "origin"\ndown = "destination"\nconstant.year = 2015')
    assert tiny.counts("migration").sel(origin="Northeast", destination="South").item() == 900


@pytest.mark.parametrize(
    "links", ["old,new\nSouth,Northeast", "from,to,population\nSouth,Hill,300\nSouth,Northeast,100\nNortheast,Coast,1"]
)
def test_crosswalk_keeps_totals_and_makes_no_migrants(tiny, links):
    before = {role: tiny.counts(role) for role in ("population", "deaths", "migration")}
    (tiny.folder / "links.csv").write_text(links)
    for role in ("population", "births", "deaths", "migration"):
        tiny.add_keys(role, 'crosswalk = "links.csv"')
    for role, cube in before.items():
        assert_allclose(tiny.counts(role).sum(), cube.sum())
    if "Hill" in links:
        census = tiny.counts("migration").sel(age=5, sex="male", origin="Hill").squeeze()
        assert census.to_series().to_dict() == {"Coast": 37.5, "Hill": 675, "Northeast": 0}
    assert tiny.accounts().balance.sizes["region"] == (3 if "Hill" in links else 1)


def test_limits_are_refused_before_the_memory_is_taken(tiny, monkeypatch):
    def error_of(write):
        write(tiny.folder / "deaths.csv")
        return tiny.error()

    def far_corner(path):
        book = openpyxl.Workbook()
        book.active["A1"], book.active["XFD1048576"] = "year", 1
        book.save(path)

    def zipped(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", b"0" * 10**7)

    assert "more than the limit of 50,000,000 cells" in error_of(far_corner)
    monkeypatch.setattr(_limits, "SMALL", 2**20)
    assert "which is the limit" in error_of(zipped)
    assert "which is the limit" in error_of(lambda path: path.write_bytes(gzip.compress(b"0" * 10**7)))

    (tiny.folder / "population.csv").unlink()
    pairs = zip(range(19_000), itertools.cycle(range(90)))
    tiny.write(
        "migration",
        pd.DataFrame(
            [(2015, f"o{n}", f"d{n}", age, 1) for n, age in pairs],
            columns=["year", "origin", "destination", "age", "count"],
        ),
    )
    tiny.edit("study.toml", "step = 5", "step = 5\nsparse = false")
    assert "19,000 origin × 19,000 destination is more than the limit" in tiny.error()
