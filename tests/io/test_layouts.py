"""Tables as they are published: notes, flags, joined keys, and keys across the columns."""

import decimal
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tbfa_jax.cli.columns import read_with_columns
from tbfa_jax.cli.flags import parser
from tbfa_jax.data.labelled import observation_keys
from tbfa_jax.data.pairing import paired
from tbfa_jax.io import read, read_french
from tests.helpers import data_file

FILES = Path(__file__).parents[1] / "files"
FRAME = pd.read_csv(FILES / "clean.csv")
CLEAN = FRAME[["ozone", "wind"]].to_numpy().reshape(4, 3, 2)
TEXT = (FILES / "clean.csv").read_text()
PANEL = {"obs": "day", "row": "site"}
# The made-up exports all hold years × countries × series.
EXPORT = np.array([[[1.5, 20], [3.5, np.nan]], [[1.6, 21], [3.6, 41]], [[1.7, 22], [3.7, 42]]])


def told(function, *arguments, **options):
    """The result, and the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), "\n".join(str(w.message) for w in caught)


def written(folder, text, name="data.csv"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def command(*words):
    return read_with_columns(parser().parse_args(["fit", *map(str, words)]))


@pytest.mark.parametrize(
    ("name", "options", "warning"),
    [
        ("clean.csv", PANEL, ""),
        ("day_first.csv", PANEL, ""),
        ("month_name.csv", PANEL, ""),
        ("hard_space.csv", PANEL, ""),
        ("date_in_three.csv", {"obs": ["day", "month", "year"], "row": "site"}, ""),
        ("days_across.csv", {"across": "day", "row": "site", "col": "measure"}, ""),
        ("footer.csv", PANEL, "line 16, 'Source: regional monitoring network'; line 17"),
        ("remarks.csv", PANEL, "Left out the column 'remarks'"),
        ("flags.tsv", PANEL, "after 6 of the values: 2 × 'p'"),
    ],
)
def test_forms_of_one_table(name, options, warning):
    data, said = told(read, FILES / name, **options)
    np.testing.assert_array_equal(data, CLEAN)
    assert data.labels[1:] == (("Lake City", "North Bay", "Old Town"), ("ozone", "wind"))
    assert warning in said if warning else not said


EXPORTS = {
    "databank.csv": ({"row": "Country Name", "col": "Series Name"}, "Last Updated"),
    "indicator.csv": ({"row": "Country Name", "col": "Indicator Name"}, "Data Source"),
    "eurostat.tsv": ({"row": "geo", "col": "unit"}, "'freq'"),
    "sdmx.csv": ({"obs": "TIME_PERIOD", "row": "geo", "col": "unit"}, "'OBS_FLAG'"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_and_the_call_proposed_for_them(name):
    options, skipped = EXPORTS[name]
    data, said = told(read, FILES / name, across=None if "obs" in options else "year", **options)
    np.testing.assert_array_equal(data, EXPORT)
    assert data.labels[0] == ("1990", "1991", "1992") and skipped in said
    with pytest.raises(ValueError, match=r"The columns are .* Try: tbfa fit") as error:
        told(command, FILES / name)
    proposed = told(command, *shlex.split(str(error.value).partition("Try: tbfa fit")[2]))[0][0]
    np.testing.assert_array_equal(proposed.values, np.transpose(EXPORT, _axes(proposed)))


def _axes(data):
    return (0, 2, 1) if data.dims[1] == "unit" else (0, 1, 2)


@pytest.mark.parametrize(
    "words", [[], ["--obs", "date"], ["--obs", "site"], ["--row", "site"], ["--shape", "3,2"]]
)
@pytest.mark.parametrize("name", ["clean.csv", "date_in_three.csv", "flags.tsv", "remarks.csv"])
def test_a_wrong_layout_gets_a_call_that_works(name, words):
    if name == "flags.tsv" and not words:
        assert "joins several keys" in told(command, FILES / name)[1]
        return
    with pytest.raises(ValueError, match="Try: tbfa fit") as error:
        told(command, FILES / name, *words)
    (data, _), _ = told(command, *shlex.split(str(error.value).partition("Try: tbfa fit")[2]))
    np.testing.assert_array_equal(data, CLEAN)


def test_the_key_across_may_be_a_mode():
    options = {"across": "day", "obs": "site", "row": "day", "col": "measure"}
    data = read(FILES / "days_across.csv", **options)
    np.testing.assert_array_equal(data, CLEAN.transpose(1, 0, 2))
    assert data.dims == ("site", "day", "measure")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            TEXT.replace("42.1", "high"),
            "'high' is not a number.*day='2021-01-25', site='North Bay'",
        ),
        (TEXT.replace("42.1", "42.1 m"), "'42.1 m' is not a number"),
        (FRAME.assign(wind=FRAME.wind.astype(str) + "%").to_csv(index=False), "'4.9%' is not"),
        (TEXT + "\n2021-11-02,Old Town\n", "Line 15 has 2 fields"),
        (TEXT + "2021-12-02,Old Town by the sea\n", "Line 14 has 2 fields"),
        (TEXT + "Source: us,,,\n2021-12-02,Old Town,1,2\n", "Line 14 has no key"),
        (TEXT + "\nTotal,,400,100\n", "Line 15 has no key"),
    ],
    ids=range(7),
)
def test_faulty_data_are_no_notes_or_remarks(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        told(read, written(tmp_path, text), **PANEL)


def test_an_empty_last_observation_stays(tmp_path):
    path = written(tmp_path, "name,a,b\nChad,1,2\nSaint Kitts and Nevis,,\n")
    assert read(path).shape == (2, 2)


def test_the_commands_columns_follow_joined_keys_and_notes(tmp_path):
    frame = pd.read_csv(FILES / "date_in_three.csv")[::-1]
    text = frame.assign(heat=frame.day * 2).to_csv(index=False) + "\nSource: us\n"
    keys = ["--obs", "year", "--obs", "month", "--obs", "day", "--row", "site"]
    (data, about), _ = told(command, written(tmp_path, text), *keys, "--covariate", "heat")
    assert paired(about["covariates"]["heat"], data.labels[0], "heat").tolist() == [50, 28, 6, 4]
    other = written(
        tmp_path, "day,w\n" + "".join(f"{d},{d[-1]}\n" for d in data.labels[0]), "w.csv"
    )
    keys = ["--across", "day", "--row", "site", "--col", "measure", "--weights", "w"]
    data, about = command(FILES / "days_across.csv", *keys, "--about", other)
    assert paired(about["weights"], observation_keys(data), "w").tolist() == [5, 4, 3, 2]
    with pytest.raises(ValueError, match="--about"):
        command(FILES / "days_across.csv", *keys)


def test_order():
    sites = ["Old Town", "Lake City", "North Bay"]
    data = read(FRAME, **PANEL, order={"site": sites, "variable": ["wind", "ozone"]})
    np.testing.assert_array_equal(data, CLEAN[:, [2, 0, 1], ::-1])
    np.testing.assert_array_equal(
        read(FRAME[::-1], **PANEL, order={"site": "file"}), CLEAN[:, ::-1]
    )
    words = ["--obs", "day", "--row", "site", "--order", "site=" + ",".join(sites)]
    assert command(FILES / "clean.csv", *words)[0].labels[1] == tuple(sites)
    for order, message in [
        ({"site": sites[1:]}, "lacks 'Old Town'"),
        ({"site": "time"}, "not all dates"),
        ({"city": "file"}, "the axes are"),
        ("file", "maps the name"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(FRAME, **PANEL, order=order)


def test_rows_named_for_months_keep_the_alphabet_and_say_so():
    frame = FRAME.assign(site=["Jan", "Feb", "Mar"] * 4)
    with pytest.warns(RuntimeWarning, match="order={'site': 'time'}"):
        assert read(frame, **PANEL).labels[1] == ("Feb", "Jan", "Mar")
    np.testing.assert_array_equal(read(frame, **PANEL, order={"site": "time"}), CLEAN)


def test_decimals_and_codes():
    exact = FRAME.assign(wind=[decimal.Decimal(str(v)) for v in FRAME.wind])
    np.testing.assert_array_equal(read(exact, **PANEL, decimal=","), CLEAN)
    coded = FRAME.assign(site_id=7, kind=pd.Categorical([1, 2] * 6))
    for frame, options in ((coded, PANEL), (coded.iloc[:, 2:], {})):
        said = told(read, frame, **options)[1]
        assert "'site_id' is taken as a variable" in said and "is categorical" in said


def test_reading_one_of_frenchs_stacked_tables_says_which(tmp_path):
    text = "Preamble\n\nMonthly\n,Mkt-RF,RF\n196401,2.5,0.3\n\nAnnual\n,Mkt-RF,RF\n1964,12.5,3.5\n"
    with pytest.warns(RuntimeWarning, match="2 tables, and only the first, 'Monthly', is read"):
        assert read(written(tmp_path, text)).values.tolist() == [[2.5, 0.3]]
    assert read_french(written(tmp_path, text), table="Annual").values.tolist() == [[12.5, 3.5]]


def test_a_french_file_headed_date(tmp_path):
    path = written(tmp_path, "Date,Mkt-RF,RF\n196401,2.24,0.3\n196402,-99.99,0.2\n")
    for data in (read(path), read_french(path)):
        assert data.labels == (("196401", "196402"), ("Mkt-RF", "RF"))
        np.testing.assert_array_equal(data, [[2.24, 0.3], [np.nan, 0.2]])
    with pytest.raises(ValueError, match="Line 4 does not begin with a date"):
        read_french(written(tmp_path, path.read_text() + "19640,1,2\n"))


def test_the_manuals_call_for_death_rates():
    path = data_file("un_wpp2019_mx.csv")
    data = read(path, obs="name", row=["period", "sex"], drop="country_code")
    assert data.shape == (201, 14, 2, 22)
