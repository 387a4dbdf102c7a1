import dataclasses
import functools
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import tbfa_jax as tbfa
from tbfa_jax.cli.main import main
from tbfa_jax.model.outliers import flag_cells
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    close,
    data_file,
    dense_log_prob,
    dense_scatter,
    fit_of_b,
    with_holes,
)

BAD = np.random.default_rng(0).uniform(size=B.shape) < 0.05
DEVIATIONS = np.sqrt(np.diag(dense_scatter(TRUTH))).reshape(6, 5)
DIRTY = B + 10 * DEVIATIONS * BAD
DIRTY[0] += 1e3 * DEVIATIONS * (np.arange(30).reshape(6, 5) % 4 == 0)  # eight bad cells


@functools.cache
def analysis():
    return tbfa.analyze(DIRTY, RANKS, estimator="cellwise", labels=[list("uvwxyz"), list("abcde")])


@pytest.mark.slow
def test_bad_cells_are_found_and_the_rest_is_fitted_exactly(tmp_path):
    result = tbfa.fit_cellwise(DIRTY, RANKS)
    flagged = np.asarray(result.flagged)
    assert flagged[BAD].mean() > 0.95 and flagged[1:][~BAD[1:]].mean() < 0.005
    assert np.flatnonzero(~result.inliers).tolist() == [0] and flagged[0].all()
    clean = tbfa.scatter_error(fit_of_b().params, TRUTH)
    assert (
        tbfa.scatter_error(result.params, TRUTH)
        < 1.5 * clean
        < tbfa.scatter_error(tbfa.fit(DIRTY, RANKS).params, TRUTH)
    )
    rest = np.where(flagged, np.nan, DIRTY)
    assert result.fit.log_likelihood == approx(dense_log_prob(result.params, rest).sum(), rel=1e-10)
    assert np.abs(tbfa.score(result.params, rest)).max() < 0.5
    tbfa.save(tmp_path / "fit.npz", result)
    assert (tbfa.load(tmp_path / "fit.npz").flagged == flagged).all()


def test_a_cell_is_flagged_by_its_conditional_t_distribution():
    x, scatter = with_holes((B[:1] + np.asarray(TRUTH.mean)) / 2, 0.1).ravel(), dense_scatter(TRUTH)
    others, residual = ~np.isnan(x) & (np.arange(30) != 7), x - np.ravel(TRUTH.mean)
    solved = np.linalg.solve(
        scatter[np.ix_(others, others)], np.c_[scatter[others, 7], residual[others]]
    )
    df, delta = 4 + others.sum(), residual[others] @ solved[:, 1]
    variance = (scatter[7, 7] - scatter[7, others] @ solved[:, 0]) * (4 + delta) / df
    limit = stats.t.isf(0.0005, df) * variance**0.5
    samples = np.tile(x, (3, 1))
    samples[:, 7] = (
        TRUTH.mean.ravel()[7]
        + residual[others] @ solved[:, 0]
        + np.array([0.995, -1.005, 1e30]) * limit
    )
    flags = jax.jit(flag_cells, static_argnums=(3, 4))(
        TRUTH, samples.reshape(3, 6, 5), stats.chi2.isf(0.001, 1), 7, 6
    )
    assert np.argwhere(flags.reshape(3, 30)).tolist() == [[1, 7], [2, 7]]


@pytest.mark.slow
def test_lanes_of_vectors_with_holes_in_float32():
    x = with_holes(DIRTY[1:, :, 0], 0.02).astype(np.float32)
    overfull = x.copy()
    overfull[5, :3] = np.nan
    results = jax.vmap(lambda x: tbfa.fit_cellwise(x, 2, max_missing=2, max_flagged=2))(
        np.stack([x, overfull])
    )
    assert results.status.tolist() == [0, tbfa.Status.INVALID_INPUT]
    assert results.flagged[0][BAD[1:, :, 0] & ~np.isnan(x)].mean() > 0.8
    assert not results.flagged[0][np.isnan(x)].any() and results.params.nu.dtype == np.float32


def test_an_analysis_lists_and_maps_the_cells_by_label(tmp_path):
    cells = analysis().flagged_cells()
    n, row, column = cells.labels[0]
    place = int(n), "uvwxyz".index(row), "abcde".index(column)
    assert (
        BAD[place]
        and cells.values[0] == DIRTY[place]
        and cells.map.values[place] == cells.residuals[0]
    )
    rest = (
        np.where(analysis().flagged, np.nan, DIRTY)[place[0]].ravel()
        - analysis().params.mean.ravel()
    )
    seen, scatter, j = ~np.isnan(rest), dense_scatter(analysis().params), place[1] * 5 + place[2]
    expected = scatter[j, seen] @ np.linalg.solve(scatter[np.ix_(seen, seen)], rest[seen])
    assert cells.expected[0] == approx(analysis().params.mean[place[1:]] + expected, abs=1e-9)
    text = str(analysis().summary())
    assert f"{n}, {row}, {column}" in text and "sets aside 1 observation and" in text
    close(
        np.nanmax(tbfa.plot.flagged_cells(analysis()).images[0].get_array()),
        cells.residuals.max(),
        1e-12,
    )
    plt.close("all")
    tbfa.save(tmp_path / "analysis.npz", analysis())
    assert tbfa.load(tmp_path / "analysis.npz").flagged_cells().labels == cells.labels


@pytest.mark.parametrize(("fraction", "size"), [(0, 0), (0.0002, 30), (0.01, 10), (0.1, 50)])
def test_an_ordinary_analysis_points_to_it(fraction, size):
    bad = np.random.default_rng(1).permutation(B.size).reshape(B.shape) < fraction * B.size
    notes = " ".join(tbfa.analyze(B + size * DEVIATIONS * bad, RANKS).summary().notes)
    assert ("fit_cellwise" in notes) == bool(fraction)


@pytest.mark.slow
def test_the_command_finds_the_typing_errors_in_the_track_records(capsys):
    file = str(data_file("track_men_1984_with_typos.csv"))
    assert (
        main(["fit", file, "--obs", "country", "--ranks", "2", "--estimator", "cellwise", "--json"])
        == 0
    )
    cells = json.loads(capsys.readouterr().out)["flagged_cells"]
    assert cells["labels"][:2] == [["Netherlands", "m200_s"], ["Mauritius", "m200_s"]]
    assert cells["expected"][:2] == pytest.approx([20.95, 22.45], abs=0.6)  # the true records


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_flagged": 16}, "half of the 30"), ({"level": 0.5}, "level"), ({"init": TRUTH}, "init")],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tbfa.fit_cellwise(B, RANKS, **options)


def test_the_scores_of_a_cellwise_analysis_ignore_the_bad_cells():
    clean = analysis().factor_scores(np.asarray(B)).values[1:]
    robust, dirty = (analysis().factor_scores(x).values[1:] for x in (None, DIRTY))
    assert np.abs(robust - clean).mean() < np.abs(dirty - clean).mean() / 3


def test_the_exported_scores_ignore_the_bad_cells():
    exported = analysis().to_frames()["scores"].iloc[:, 1:].to_numpy()
    np.testing.assert_allclose(exported, analysis().factor_scores().values.reshape(len(B), -1))


def test_the_residual_correlations_of_a_cellwise_fit_ignore_the_bad_cells():
    figure = tbfa.plot.residual_correlations(tbfa.fit_cellwise(DIRTY, RANKS), DIRTY)
    drawn = figure.axes[0].images[0].get_array()
    plt.close(figure)
    expected = analysis().goodness_of_fit().residual_correlations[0][np.tril_indices(6, -1)]
    np.testing.assert_allclose(drawn.compressed(), expected, atol=1e-6)


def test_a_cellwise_analysis_fills_a_hole_from_the_good_cells():
    n = 1 + BAD[1:, 0, 1].argmax()
    values = DIRTY.copy()
    values[n, 0, 0] = np.nan
    data = dataclasses.replace(analysis().data, values=values)
    filled, std = dataclasses.replace(analysis(), data=data).impute(return_std=True)
    good = (~analysis().flagged[n] & ~np.isnan(values[n])).ravel()
    scatter, mean = dense_scatter(analysis().params), analysis().params.mean.ravel()
    slopes = np.linalg.solve(scatter[np.ix_(good, good)], scatter[good, 0])
    assert filled.values[n, 0, 0] == approx(mean[0] + slopes @ (values[n].ravel() - mean)[good])
    assert (filled.values != DIRTY).sum() == np.count_nonzero(std.values) == 1
