"""Masks, nulls, codes and labels mean the same at every entry."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import tbfa_jax as tbfa
from tbfa_jax import plot
from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.design import as_design
from tbfa_jax.data.keys import counted
from tbfa_jax.sklearn import TBFA
from tests.helpers import RANKS, B, approx

HIDDEN = np.random.default_rng(1).uniform(size=B.shape) < 0.02
HOLES = np.where(HIDDEN, np.nan, B)
MASKED = np.ma.masked_array(np.where(HIDDEN, 1e4, B), HIDDEN)
LABELS = {"day": [f"d{k}" for k in range(200)], "site": list("ABCDEF"), "gas": list("vwxyz")}
COLUMNS = {name: B[:, k, 0].round(3).tolist() for k, name in enumerate("abcdef")}
COLUMNS["b"][3] = None
FLAT = np.array(list(COLUMNS.values()), float).T
ENTRIES = {
    "fit": lambda x: tbfa.fit(x, RANKS).params,
    "analyze": lambda x: tbfa.analyze(x, RANKS, n_starts=1).params,
    "read": lambda x: tbfa.fit(tbfa.io.read(x), RANKS).params,
    "scikit-learn": lambda x: TBFA(RANKS).fit(x).params_,
}


def with_labels(x):
    return xr.DataArray(x, LABELS)


def test_every_form_of_mask_is_missing():
    filled = xr.DataArray(MASKED.data, attrs={"_FillValue": 1e4})
    cell_by_cell = [[list(row) for row in matrix] for matrix in MASKED]
    for x in (MASKED, list(MASKED), [tuple(m) for m in MASKED], cell_by_cell, filled):
        np.testing.assert_array_equal(host_array(x, "x"), HOLES)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_list_of_masked_matrices_is_fitted_without_the_hidden_values(entry):
    assert ENTRIES[entry](list(MASKED)).nu == approx(tbfa.fit(HOLES, RANKS).params.nu, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_of_any_library_keep_their_nulls_and_names(library):
    exact = [None if v is None else decimal.Decimal(f"{v:.3f}") for v in COLUMNS["b"]]
    np.testing.assert_array_equal(host_array(library(COLUMNS | {"b": exact}), "x"), FLAT)
    frame = library(COLUMNS)
    result = tbfa.fit(frame, 1)
    assert list(tbfa.summary(result, frame).to_frames()["mode 0"].index) == list(COLUMNS)
    assert [t.get_text() for t in plot.overview(result, frame).axes[0].get_yticklabels()][1] == "b"
    estimator, backwards = TBFA(1).fit(frame), library(dict(reversed(COLUMNS.items())))
    assert estimator.score(backwards) == approx(result.log_likelihood / 200, rel=1e-6)
    with pytest.raises(ValueError, match="column 'day' has times"):
        tbfa.fit(library(COLUMNS | {"day": np.arange(200).astype("datetime64[ms]")}), 1)
    with pytest.raises(ValueError, match=r"has 'x' at \(0, 'c'\)"):
        tbfa.fit(library(COLUMNS | {"c": ["x"] * 200}), 1)


def test_nullable_types_of_pandas():
    frame = pd.DataFrame({"a": [1, None, 3], "b": [True, False, None]}).convert_dtypes()
    np.testing.assert_array_equal(host_array(frame, "x"), [[1, 1], [np.nan, 0], [3, np.nan]])


def test_categorical_covariates_of_any_library():
    groups = ["low", "high", "low", "high"]
    frames = (
        pd.DataFrame({"g": pd.Categorical(groups, ["low", "high"])}),
        pl.DataFrame({"g": pl.Series(groups, dtype=pl.Enum(["low", "high"]))}),
        pl.DataFrame({"g": pl.Series(groups, dtype=pl.Categorical)}),
        pa.table({"g": pa.array([7, 3, 7, 3]).dictionary_encode()}),
    )
    names = [as_design(frame, counted(4)).names for frame in frames]
    assert names == [("g: high",), ("g: high",), ("g: low",), ("g: 7",)]


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_code_is_warned_of_beside_one_real_value_beyond_it(entry):
    x = B.copy()
    x[:20, 1, 2], x[50, 1, 2] = -99.99, -100
    with pytest.warns(RuntimeWarning, match="-99.99 occurs 20 times"):
        ENTRIES[entry](x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fill", [1e20, -1e30, 9.969209968386869e36, -32768])
def test_the_advice_for_a_fill_value_removes_it(fill, dtype):
    x = np.where(HIDDEN, fill, B).astype(dtype)
    with pytest.warns(RuntimeWarning, match="missing-value code") as caught:
        tbfa.io.read(x)
    advised = str(caught[0].message).split("--missing=")[1].removesuffix(").")
    np.testing.assert_array_equal(np.isnan(tbfa.io.read(x, missing=advised).values), HIDDEN)


def test_real_values_are_not_taken_for_codes():
    rng = np.random.default_rng(0)
    counts, scale = rng.geometric(0.03, (5000, 4)), rng.integers(0, 11, (500, 4))
    assert (counts == 99).sum() > 1 and (scale == 9).sum() > 1
    for x in (counts, scale, B * 1e22):
        warn_of_codes(x.astype(float))  # a warning is an error here


@pytest.mark.parametrize("name", ["country_code", "stationID", "group"])
def test_a_column_of_keys_is_named(name):
    keys = pd.Categorical(np.arange(200) % 3) if name == "group" else np.arange(200) % 7
    with pytest.warns(RuntimeWarning, match=f"column '{name}' is taken as a variable"):
        host_array(pd.DataFrame({"acid": np.arange(200), name: keys}), "x")


@pytest.mark.parametrize("entry", ["fit", "analyze", "scikit-learn"])
@pytest.mark.parametrize(
    "place, value, message",
    [
        (np.s_[:, 1, 2], np.nan, r"Cell \('B', 'x'\) is never observed"),
        (np.s_[:, :, 3], 1.0, "Column 'y' .* is constant"),
        (np.s_[7, 0, 4], 1e200, r"\('d7', 'A', 'z'\) overflows"),
    ],
)
def test_messages_name_the_label(entry, place, value, message):
    x = B.copy()
    x[place] = value
    with pytest.raises(ValueError, match=message):
        ENTRIES[entry](with_labels(x))
