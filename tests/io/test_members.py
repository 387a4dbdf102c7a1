"""Series and lists as R saved them, MATLAB's containers, dicts, folders and frames with levels."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import tbfa_jax as tbfa
from tbfa_jax.data.labelled import observation_keys
from tbfa_jax.data.pairing import paired
from tbfa_jax.io import read
from tests.io.test_forms import LEVELS, X
from tests.io.test_layouts import FILES, command, told, written

FROM_R = FILES / "series_and_lists.rda"
DAYS = ("2021-03-01", "2021-03-02", "2021-03-03")
MONTHS, QUARTERS = ("2020-12", "2021-01", "2021-02"), ("2020Q4", "2021Q1", "2021Q2")
FRAMES = [pd.DataFrame(matrix, LEVELS[0], list("wxyz")) for matrix in X]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("zoo_days", DAYS),
        ("zoo_months", MONTHS),
        ("zoo_quarters", QUARTERS),
        ("zoo_numbers", ("1", "2.5", "4")),
        ("zoo_regular", ("2001", "2002", "2003")),
        ("zoo_factor", ("x", "y", "z")),
        ("xts_days", DAYS),
        ("xts_months", ("2020-12-01", "2021-01-01", "2021-02-01")),
        ("xts_quarters", ("2020-10-01", "2021-01-01", "2021-04-01")),
        ("xts_hours", tuple(f"2021-03-01 {hour:02}:00:00" for hour in (9, 10, 11))),
    ],
)
def test_series_from_r(name, times):
    data = read(FROM_R, variable=name)
    assert data.labels == (times, ("a", "b"))
    assert data.values.tolist() == [[1.5, 4.5], [2.5, 5.5], [3.5, 6.5]]


def test_lists_of_matrices_from_r():
    expected = np.array([[1, 3, 5], [2, 4, 6]]) + 10 * np.arange(3)[:, None, None]
    np.testing.assert_array_equal(data := read(FILES / "matrices.rds"), expected)
    assert data.dims[1:] == ("site", "item")
    assert data.labels == (("p", "q", "r"), ("u", "v"), ("a", "b", "c"))
    np.testing.assert_array_equal(data := read(FROM_R, variable="plain"), expected)
    assert not observation_keys(data).are_ids
    with pytest.raises(ValueError, match=r"^'1' and '3' cannot be aligned"):
        read(FROM_R, variable="turned")


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_matlab_struct_arrays_and_sparse_arrays(tmp_path):
    people = np.array(
        [(matrix, 30.0 + k) for k, matrix in enumerate(X)], [("x", "O"), ("age", "O")]
    )
    scipy.io.savemat(path := tmp_path / "a.mat", {"people": people})
    for variable in (None, "people", "people.x"):
        np.testing.assert_array_equal(read(path, variable=variable), X)
    scipy.io.savemat(path, {"x": scipy.sparse.csc_array(X[0])})
    np.testing.assert_array_equal(read(path), X[0])
    cell = np.empty(len(X), object)
    cell[:] = [scipy.sparse.csc_array(matrix) for matrix in X]
    scipy.io.savemat(path, {"networks": cell})
    np.testing.assert_array_equal(read(path), X)


def test_dicts(tmp_path):
    FRAMES[2].to_csv(tmp_path / "c.csv")
    data = read({"b": FRAMES[0], 7: FRAMES[1].iloc[::-1, ::-1], "a": tmp_path / "c.csv"}, obs="id")
    np.testing.assert_array_equal(data, X[:3])
    assert (data.dims[0], data.labels[:2]) == ("id", (("b", "7", "a"), LEVELS[0]))
    np.testing.assert_array_equal(read(dict(enumerate(X))), X)
    data, said = told(read, {"a": FRAMES[0].drop("B"), "b": FRAMES[1]})
    np.testing.assert_array_equal(data.values[0], FRAMES[0].drop("B").reindex(LEVELS[0]))
    assert "'a' lacks 'B'" in said
    groups = pd.DataFrame(X.reshape(-1, 4)).groupby(np.arange(48) // 6)
    np.testing.assert_array_equal(read(dict(list(groups))), X)


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ({"a": pd.DataFrame(X[0]), "b": pd.DataFrame(X[1])[::-1]}, "in another order"),
        ({"a": pd.DataFrame(X[0]), "b": pd.DataFrame(X[1, :5])}, "ragged"),
        ({"a": FRAMES[0], "b": FRAMES[1].reset_index(drop=True)}, "cannot be aligned"),
        ({"a": X[0], "b": X[1, :5]}, "cannot be aligned"),
        ({1: X[0], "1": X[1]}, "spelled alike"),
        ({"a": [1, 2], "b": [3, 4]}, r"pandas\.DataFrame"),
    ],
)
def test_dicts_that_are_refused(source, error):
    with pytest.raises(ValueError, match=error):
        read(source)


def test_a_table_about_a_folder(tmp_path):
    (folder := tmp_path / "people").mkdir()
    for name, frame in zip(("s2", "s10", "s1"), FRAMES, strict=False):
        frame.to_csv(folder / f"{name}.csv")
    about = ["--covariate=age", "--about", written(tmp_path, "id,age\ns10,50\ns1,30\ns2,40\n")]
    data, columns = command(folder, "--obs=id", *about)
    np.testing.assert_array_equal(data, X[[2, 0, 1]])
    assert list(paired(columns["covariates"]["age"], observation_keys(data), "age")) == [30, 40, 50]
    for files in ([folder], sorted(folder.iterdir())):
        with pytest.raises(ValueError, match="Give --obs the column"):
            command(*files, *about)
    with pytest.raises(ValueError, match="with --about"):
        command(folder, "--covariate=age")


@pytest.mark.parametrize(
    ("name", "way_round"),
    [
        ("a.XLS", "read_excel"),
        ("a.json", "read_json"),
        ("a.nii.gz", "nibabel"),
        ("a.tar", "Unpack"),
    ],
)
def test_refusals_by_suffix(name, way_round, tmp_path):
    with pytest.raises(ValueError, match=f"files are not read.*{way_round}"):
        read(written(tmp_path, "a,b\n1,2\n3,4\n", name))


def test_a_frame_with_levels_reads_as_its_file(tmp_path):
    columns = pd.MultiIndex.from_product(LEVELS, names=["item", "wave"])
    frame = pd.DataFrame(X.reshape(8, -1), pd.Index(list("abcdefgh"), name="id"), columns)
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.reset_index(), tmp_path / "a.csv", tmp_path / "a.parquet"):
        np.testing.assert_array_equal(data := read(source, obs="id"), X)
        assert (data.dims, data.labels[1:]) == (("id", "item", "wave"), LEVELS)
    np.testing.assert_array_equal(read(frame), X)


@pytest.mark.parametrize("top", [2, 5, 40])
@pytest.mark.parametrize("header", [True, False])
def test_whole_numbers_are_no_header(top, header, tmp_path):
    random = np.random.default_rng(top)
    for width in [6, 8, 12, 24] * 5:
        answers = pd.DataFrame(random.integers(1, top + 1, (12, width))).add_prefix("q")
        answers.rename("s{}".format).to_csv(tmp_path / "a.csv", header=header)
        try:
            np.testing.assert_array_equal(read(tmp_path / "a.csv"), answers)
        except ValueError as error:
            assert not header and "rising" in str(error)


@pytest.mark.parametrize(
    ("top", "end", "count", "warning"),
    [
        ("id,a,b,c,d\n0,3,1,4,2", "", 21, "Line 2 is read as data"),
        ("id,a,b,c,d\nbase,100,100,100,100", "", 21, "Line 2 is read as data"),
        ("id,a,b,c,d", "Total,1,2,3,4", 21, "Line 22 is read as data"),
        ("id,a,a,b,b\ns,1,2,1,2", "", 20, "line 2 are read as labels"),
    ],
)
def test_doubtful_lines(top, end, count, warning, tmp_path):
    lines = [f"{2000 + k},1.5,{k}.25,3.5,0.1" for k in range(20)]
    data, said = told(read, written(tmp_path, "\n".join([top, *lines, end])), obs="id")
    assert len(data) == count and warning in said


@pytest.mark.slow
def test_a_degenerate_fit_points_to_the_last_axis():
    with pytest.warns(RuntimeWarning, match="DEGENERATE.*obs_axis=-1"):
        tbfa.fit(read(FILES / "last_axis.mat", obs_axis=-3), (1, 5))
