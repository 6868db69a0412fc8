import io
import tomllib

import pandas as pd


def test_plain_table_keeps_other_dimensions_and_leaves_unknown_cells_empty(tmp_path, command):
    (file := tmp_path / "in.csv").write_text(
        "Title\n\nCode;Area;Cause;Age group;Gender;Value\n1;=A;x;0-4;F;1 234\n1;=A;y;0-4;F;..\n1;=A;x;5+;F;12,5\n"
    )
    status, out, err = command("tidy", file)
    assert (status, out) == (
        0,
        "region,sex,age,cause,count\n'=A,female,0,x,1234\n'=A,female,0,y,\n'=A,female,5,x,12.5\n",
    )
    assert 'region from "Area"' in err and "the last being 5+" in err and "paste" not in err


def test_layout_that_needs_keys_is_read_and_its_section_printed(tmp_path, command):
    block = "{}\nsex,kind,North,South,Total\nF,a,1,2,3\n,b,3,4,7\nM,a,5,6,11\n\n"
    (file := tmp_path / "in.csv").write_text(block.format("Young") + block.format("Old"))
    status, out, err = command("tidy", file)
    assert status == 0 and pd.read_csv(io.StringIO(out))["count"].sum() == 42
    assert tomllib.loads(err[err.index("[section]") :])["section"] == {
        "path": str(file),
        "across": "column",
        "stacked": True,
        "fill_down": "sex",
    }


def test_options_are_the_studys_keys(tmp_path, command):
    (file := tmp_path / "in.csv").write_text("Kreis,Art,Zahl\nNrod,a,3\nNord,a,4\nSüd,a,#\nSüd,b,9\n", encoding="utf-8")
    options = "--columns region=Kreis --columns count=Zahl --filter Art=a "
    options += "--recode region:Nrod=Nord --suppressed #=0,0 --constant year=2020"
    status, out, err = command("tidy", file, *options.split())
    assert (status, out) == (0, "year,region,count\n2020,Nord,7\n2020,Süd,0\n")
    assert tomllib.loads(err[err.index("[section]") :])["section"]["suppressed"] == {"#": [0, 0]}
    assert command("tidy", file, "--filter", "Art")[0] == 2
