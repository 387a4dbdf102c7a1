"""What users do with a result: new data's cells, one mode's scores, shares, and plots by label."""

import dataclasses
import functools

import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax import plot
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.fitting.robust.cellwise import flag_new_cells
from tbfa_jax.plot.drawing import _coordinates, is_ordered
from tbfa_jax.report.summary import tables_of
from tests.helpers import RANKS, TRUTH, B, approx, close, dense_scatter, simulate

N = len(B)
DAYS = np.datetime64("2020-01-01") + np.timedelta64(2, "D") * np.arange(N)
WIND = np.random.default_rng(0).normal(size=N)
LABELS = tuple(map(str, DAYS)), ("0", "1", "5", "10", "20", "40"), tuple("abcde")
DATA = LabelledArray(np.asarray(B) + 3 * WIND[:, None, None], ("day", "age", "gas"), LABELS)


@functools.cache
def analysis():
    return tbfa.analyze(DATA, RANKS, covariates={"wind": WIND}, n_starts=1)


def residuals():
    return DATA.values - analysis().params.mean - WIND[:, None, None] * analysis().slopes[0]


def test_a_bad_cell_of_new_data_stands_beside_its_conditional_mean():
    values = DATA.values.copy()
    values[7, 2, 3] += 500
    cells = analysis().flagged_cells(values, {"wind": WIND})
    assert cells.labels[0] == ("7", "5", "d") and cells.values[0] == values[7, 2, 3]
    assert len(cells.labels) < 0.005 * values.size and np.count_nonzero(cells.map.values[7]) == 1
    row = np.linalg.inv(dense_scatter(analysis().params))[13]
    assert cells.expected[0] == approx(
        DATA.values[7, 2, 3] - row @ residuals()[7].ravel() / row[13]
    )
    assert len(analysis().flagged_cells(values, {"wind": WIND}, level=0.9999).labels) < len(
        cells.labels
    )
    values[9].flat[:8] += 5.0 ** np.arange(3, 11)
    with pytest.warns(RuntimeWarning, match="Too many cells are bad in '9'"):
        analysis().flagged_cells(values, {"wind": WIND})


def test_joint_factors_flag_the_cells_that_the_same_scatter_flags_as_a_vector():
    rng = np.random.default_rng(1)
    params = tbfa.ExtendedParams(TRUTH, rng.uniform(0.5, 2, (6, 5)), rng.normal(size=(2, 6, 5)))
    x = simulate(params, N) + 20 * (rng.uniform(size=B.shape) < 0.03)
    root = np.linalg.cholesky(dense_scatter(params) - 0.01 * np.eye(30))
    flat = tbfa.Params(TRUTH.mean.ravel(), (tbfa.Mode(root, np.full(30, 0.01)),), TRUTH.nu)
    flagged = flag_new_cells(params, x)[0].reshape(N, -1)
    assert flagged.sum() > 100 and (flagged == flag_new_cells(flat, x.reshape(N, -1))[0]).all()


def test_one_modes_scores_and_the_reconstruction_follow_their_formulas():
    params, scores = analysis().params, analysis().factor_scores(mode="age")
    rows, columns = (np.asarray(mode.scatter()) for mode in params.modes)
    loadings = np.asarray(tbfa.rotate(params, standardize=True).loadings[0])
    expected = np.linalg.solve(rows, loadings).T @ residuals() / np.sqrt(np.diag(columns).mean())
    close(scores.values, expected, 1e-6)
    assert scores.dims == ("day", "age factor", "gas") and scores.labels[2] == LABELS[2]
    close(analysis().factor_scores(mode=0).values, scores.values, 0)
    with pytest.raises(ValueError, match="no mode 'day'"):
        analysis().factor_scores(mode="day")
    left, right = (m.loadings @ np.linalg.solve(m.scatter(), m.loadings).T for m in params.modes)
    common = left @ residuals() @ right.T
    close(analysis().reconstruct().values, DATA.values - residuals() + common, 1e-9)


def test_the_summary_gives_shares_and_sorts_whole_rows():
    plain, ordered = (tables_of(analysis().summary(sort=sort)) for sort in (False, True))
    loadings = analysis().estimates()["loadings 0"].estimate.values
    close(np.array(plain["explained"].columns["share"][:2]), (loadings**2).mean(0), 1e-9)
    rows = ordered["mode 0"].records()[1:]
    assert sorted(rows) == sorted(plain["mode 0"].records()[1:])
    keys = [(np.abs(row[1:3]).argmax(), -np.abs(row[1:3]).max()) for row in rows]
    assert keys == sorted(keys) and ordered["mode 0"].labels != plain["mode 0"].labels


def test_plots_have_dates_curves_maps_and_legends_off_the_data():
    weights = plot.weights(analysis())
    for ax in (weights, plot.factor_scores(analysis()).axes[1]):
        assert (ax.lines[0].get_xdata() == DAYS).all()
    weights.figure.draw_without_rendering()
    assert not weights.get_legend().get_window_extent().overlaps(weights.get_window_extent())
    estimates = analysis().estimates()
    curve = plot.loadings(analysis(), ordered=["age"]).axes[0].lines[-1].get_xydata()
    close(curve, np.c_[[0, 1, 5, 10, 20, 40], estimates["loadings 0"].estimate.values[:, 1]], 1e-6)
    slopes, errors = (part.values[0] for part in estimates["coefficients"][:2])
    for z, expected in ((False, slopes), (True, slopes / errors)):
        close(plot.coefficients(analysis(), z=z).axes[0].images[0].get_array().data, expected, 1e-9)
    with pytest.raises(ValueError, match="has covariates"):
        plot.coefficients(dataclasses.replace(analysis(), design=None))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [(range(0, 50, 5), True), (DAYS[:9], True), (range(1, 21), False), ("abcdefghi", False)],
)
def test_only_labels_that_show_an_order_get_curves(labels, expected):
    assert is_ordered(list(map(str, labels))) == expected


def test_months_in_digits_are_drawn_as_dates_and_other_numbers_are_not():
    assert np.diff(_coordinates(["196412", "196501"])) == np.timedelta64(31, "D")
    assert _coordinates(["196412", "196413"]).tolist() == [196412, 196413]
