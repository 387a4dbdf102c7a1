import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray

from tbfa_jax.io import read, read_french
from tests.helpers import B, data_file, returns

VALUES = np.round(B[:11, :3, :2], 4)
VALUES[2, 1, 0] = np.nan
ROWS = ["Zürich", "r2", "r10"]
CLEAN = VALUES[:, [1, 2, 0]]  # the keys in natural order
LONG = pd.DataFrame(
    [(n, ROWS[i], "ab"[j], value) for (n, i, j), value in np.ndenumerate(VALUES)],
    columns=["t", "place", "kind", "y"],
)
KEYS = {"obs": "t", "row": "place", "col": "kind", "value": "y"}
TEXT = LONG.to_csv(index=False)


def read_text(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, **options)


def assert_clean(data):
    np.testing.assert_array_equal(data, CLEAN)
    assert data.labels == (tuple(map(str, range(11))), ("r2", "r10", "Zürich"), ("a", "b"))


SAVED = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "decimal commas": LONG.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": LONG.to_csv(index=False, decimal=","),
    "hint": "sep=|\n" + TEXT.replace(",", "|"),
    "empty lines": TEXT.replace("\n", "\n\n"),
    "spelled": LONG.to_csv(index=False, na_rep=" #N/A").replace("-", "−"),
    "shuffled, with the index": LONG.sample(frac=1, random_state=0).to_csv(),
    "absent line": LONG.dropna().to_csv(index=False),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "aligned": LONG.to_string(index=False),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, tmp_path):
    assert_clean(read_text(tmp_path, SAVED[name], **KEYS))


def test_a_title_is_skipped_and_quoted(tmp_path):
    with pytest.warns(RuntimeWarning, match="above the table: line 1, 'Export of 2024 final'"):
        assert_clean(read_text(tmp_path, "Export of 2024, final\n,,,\n\n" + TEXT, **KEYS))


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.warns(RuntimeWarning, match="Line 2 .* Windows-1252"):
        assert_clean(read_text(tmp_path, TEXT.encode("cp1252"), **KEYS))
    assert_clean(read_text(tmp_path, TEXT.encode("cp850"), encoding="cp850", **KEYS))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("label", ["Málaga", "café", "µg", "é", "€"])
@pytest.mark.parametrize("ending", ["", "\n"])  # only an even number of bytes can be UTF-16
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_a_short_file_keeps_its_one_accented_letter(label, encoding, ending, tmp_path):
    data = read_text(tmp_path, f"{label},b\r\n14,7{ending}".encode(encoding))
    assert data.labels[1] == (label, "b")


def test_a_stray_byte_leaves_the_other_letters_whole(tmp_path):
    with pytest.warns(RuntimeWarning, match="such bytes"):
        data = read_text(tmp_path, TEXT.encode().replace("ü".encode(), b"\xfc", 1), **KEYS)
    assert_clean(data)


def test_frames_and_workbooks_in_all_forms(tmp_path):
    panel = LONG.pivot(index=["t", "place"], columns="kind", values="y")
    assert_clean(read(LONG, **KEYS))
    assert_clean(read(panel, obs="t", row="place"))
    panel.reset_index().to_excel(tmp_path / "panel.xlsx", index=False, startrow=2)
    assert_clean(read(tmp_path / "panel.xlsx", obs="t", row="place"))
    names = [f"{row}_{kind}" for row in ("r2", "r10", "Zürich") for kind in "ab"]
    wide = pd.DataFrame(CLEAN.reshape(11, 6), columns=names)
    assert_clean(read(wide, shape=(3, 2)))
    assert_clean(read_text(tmp_path, wide.to_csv(), shape=(3, 2)))
    bare = read_text(tmp_path, wide.to_csv(index=False, header=False), shape=(3, 2))
    np.testing.assert_array_equal(bare, CLEAN)
    with pytest.raises(ValueError, match="another layout"):
        read(wide, shape=(2, 3))


def test_arrays_with_a_choice_of_axis(tmp_path):
    observations_last = np.moveaxis(CLEAN, 0, -1)
    np.save(tmp_path / "a.npy", observations_last)
    np.savez(tmp_path / "a.npz", x=observations_last, years=np.arange(11))
    scipy.io.savemat(tmp_path / "a.mat", {"x": observations_last, "other": np.eye(2)})
    for name, options in [("a.npy", {}), ("a.npz", {}), ("a.mat", {"variable": "x"})]:
        np.testing.assert_array_equal(read(tmp_path / name, obs_axis=-1, **options), CLEAN)
    coords = {"place": ["r2", "r10", "Zürich"], "kind": ["a", "b"], "t": range(11)}
    assert_clean(read(xarray.DataArray(observations_last, coords), obs_axis="t"))
    with pytest.raises(ValueError, match="Choose one"):
        read(tmp_path / "a.mat")


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(name, save, tmp_path):
    save(tmp_path / name, np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(ValueError, match="pickled"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TEXT + "\n0,r2,b,1\n", KEYS, "Duplicate key on line 69, first seen on line 5: t='0'"),
        (TEXT + "11,r2,b,high\n", KEYS, "Line 68, column 'y': 'high' is not a number"),
        (TEXT + "11,r2,b,1e999\n", KEYS, "Line 68, column 'y': the value is infinite"),
        (TEXT + "11,r2\n", KEYS, "Line 68 has 2 fields"),
        (TEXT + "11,,b,1\n", KEYS, "Line 68 has no key in 'place'"),
        (TEXT + '11,"r2,b,1\n', KEYS, "Line 68 .* quotes"),
        (TEXT, {**KEYS, "row": "city"}, "No column is named 'city'"),
        (TEXT, {**KEYS, "max_cells": 50}, "66 cells"),
        ("a;b\n1.234;7\n2.500;8\n", {}, "Line 2, column 'a': '1.234' may have"),
        ("a;b\n1,5;0,7\n2.5;8\n", {}, "Line 3, .* decimal mark here is ','"),
        ("2001,2002,2003\n1.5,2,3\n", {}, "whether the file has a header"),
        ("1.5,2.5,x,0.1\n1,2,3,4\n", {}, "Line 1, column '2': 'x'"),
        ("a,b,c\n1,2,3\n", {"shape": (2, 2)}, "needs 4 values"),
        ("", {}, "no table"),
        (b"\x89PNG\0\0", {}, "binary data"),
    ],
    ids=lambda value: str(value)[-20:],
)
@pytest.mark.filterwarnings("ignore:The key")
def test_errors_name_the_cause(content, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path, content, **options)


@pytest.mark.parametrize(("count", "message"), [(1, "only on line 4"), (9, "taken to differ")])
def test_a_mistyped_key_warns(count, message, tmp_path):
    with pytest.warns(RuntimeWarning, match=message):
        read_text(tmp_path, TEXT.replace("r2", "R2.", count), **KEYS)


def test_keys_that_would_explode_are_refused():
    diagonal = pd.DataFrame({name: np.arange(20000) for name in LONG})
    with pytest.raises(MemoryError, match="8,000,000,000,000 cells"):
        read(diagonal, **KEYS)


def test_missing_value_codes():
    x = B.copy()
    x[[3, 9], 1, 1] = -99.99
    with pytest.warns(RuntimeWarning, match="-99.99 occurs 2 times"):
        read(x)
    assert np.isnan(read(x.astype(np.float32), missing=-99.99).values).sum() == 2
    assert not np.isnan(x).any()


def test_frenchs_files():
    factors = data_file("F-F_Research_Data_Factors.CSV")
    data = read_french(data_file("100_Portfolios_10x10.CSV"), factors, start=1964, end=201512)
    np.testing.assert_array_equal(data, returns(complete=False))
    assert data.dims == ("date", "ME", "BM") and data.labels[2][-1] == "BM10"
    small = data_file("25_Portfolios_5x5.CSV")
    with pytest.warns(RuntimeWarning, match="tables, and only the first"):
        assert read(small).shape == (1111, 5, 5) and read(factors).shape == (1173, 4)
    assert read_french(small, factors, table="Equal Weighted Returns -- Annual").shape == (92, 5, 5)
    with pytest.raises(ValueError, match="matches 2"):
        read_french(small, table="Monthly")


def test_a_code_with_a_thousands_mark_hides_no_other_number(tmp_path):
    data = read_text(tmp_path, 'a,b\n"9,999",9.999\n1.5,2.5\n', missing="9,999")
    np.testing.assert_array_equal(data, [[np.nan, 9.999], [1.5, 2.5]])
