import pytest

from popledger.data import load_study
from popledger.schemas import InputError, Uncertainty


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step = 5", "step = 5\nstpe = 5", 'unknown key "stpe" at the top. Did you mean "step"?'),
        ("[deaths]", "[deaths]\nuncertanty = 1", 'unknown key "uncertanty" in [deaths]. Did you mean "uncertainty"?'),
        ("interval = 5", "interval = 5\nfilters = 1", 'in [[migration]] number 1. Did you mean "filter"?'),
        (
            "[deaths]",
            "[deaths]\ncolumns = { regoin = 'x' }",
            'columns of deaths.csv cannot name "regoin". Did you mean "region"',
        ),
        ("step = 5", "step = 2", "step cannot be 2"),
        ("step = 5", "step = true", "step cannot be 'True'"),
        ("end = 2015", "end = 2014", "not a whole number of 5-year periods"),
        ("until = 2025", "until = 2016", "less than one step after"),
        ("interval = 5", "", "needs its interval"),
        ('concept = "transition"', 'concept = "last residence"', "have no interval"),
        ("interval = 5", 'interval = "5"', "without quotation marks"),
        ('[births]\npath = "births.csv"', "", "the section [births] is missing"),
        ('path = "births.csv"', "", 'the key "path" is missing in [births]'),
        ("[deaths]", "[deaths]\nuncertainty = -1", "deaths.uncertainty cannot be -1"),
        ("[deaths]", "[deaths]\nsuppressed = { x = [5, 1] }", "must be [least, most]"),
        ('"Tiny"', "“Tiny”", "line 1"),
    ],
)
def test_mistake_is_explained(tiny, old, new, message):
    tiny.edit("study.toml", old, new)
    with pytest.raises(InputError) as error:
        load_study(tiny.path)
    assert str(error.value).startswith(str(tiny.path)) and message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_as_windows_saves_it(tiny, encoding):
    text = tiny.path.read_text().replace("Tiny", "Zürich")
    tiny.path.write_text(text, encoding=encoding, newline="\r\n")
    assert load_study(tiny.path).name == "Zürich"


def test_uncertainty_has_defaults_and_zero_counts(tiny):
    tiny.add_keys("deaths", "uncertainty = 0")
    assert load_study(tiny.path).uncertainty == Uncertainty(
        population=0, births=0, deaths=0, migration=1, immigration=3
    )


def test_data_folder_replaces_the_studys_own(tiny, tmp_path):
    assert load_study(tiny.path).folder == tiny.folder
    assert load_study(tiny.path, data=tmp_path).folder == tmp_path
    with pytest.raises(InputError, match="no such folder"):
        load_study(tiny.path, data=tmp_path / "absent")
