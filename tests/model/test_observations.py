import numpy as np
import pytest
from scipy import stats
from statsmodels.multivariate.factor import Factor

import tbfa_jax as tbfa
from tests.helpers import (
    TRUTH,
    B,
    both_floats,
    cast,
    close,
    dense_scatter,
    make_params,
    reference,
    with_holes,
)

FUNCTIONS = [tbfa.squared_distances, tbfa.robust_weights, tbfa.factor_scores, tbfa.reconstruct]


@both_floats
def test_against_dense_algebra(dtype):
    residual = (B - np.asarray(TRUTH.mean)).reshape(200, 30)
    solved = np.linalg.solve(dense_scatter(TRUTH), residual.T).T
    loadings = np.kron(*(np.asarray(mode.loadings) for mode in TRUTH.modes))
    delta, scores = (residual * solved).sum(1), solved @ loadings
    common = (scores @ loadings.T).reshape(B.shape) + TRUTH.mean
    expected = [delta, 34 / (4 + delta), scores.reshape(200, 2, 1), common]
    for function, value in zip(FUNCTIONS, expected, strict=True):
        result = function(cast(TRUTH, dtype), B.astype(dtype))
        assert result.dtype == dtype
        close(result, value, 300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_one_observation_alone_is_as_in_a_batch(function):
    close(function(TRUTH, B[7]), function(TRUTH, B)[7], 1e-13)


def test_rank_zero_reconstructs_the_mean():
    params = make_params((6, 5), (0, 1))
    assert tbfa.factor_scores(params, B).shape == (200, 0, 1)
    close(tbfa.reconstruct(params, B)[5], params.mean, 1e-15)


def test_bartlett_scores_equal_those_of_statsmodels():
    x = stats.zscore(np.array(reference("factanal_attitude")["data"], float), ddof=1)
    fit = Factor(x, 2, method="ml").fit()
    params = tbfa.Params(np.zeros(7), (tbfa.Mode(np.real(fit.loadings), fit.uniqueness),), np.inf)
    # statsmodels takes the uniquenesses from the loadings, so both agree as far as it converged.
    close(
        tbfa.factor_scores(params, x, method="bartlett"),
        np.real(fit.factor_scoring(method="bartlett")),
        1e-4,
    )


def test_bartlett_scores_with_missing_cells_are_generalised_least_squares():
    x, scatter = with_holes(B[:4], 0.1), dense_scatter(TRUTH)
    x[3, 1:] = np.nan  # one row cannot tell two factors apart
    loadings = np.kron(*(mode.loadings for mode in TRUTH.modes))
    scores = tbfa.factor_scores(TRUTH, x, method="bartlett")
    for residual, score in zip((x - TRUTH.mean).reshape(4, 30)[:3], scores, strict=False):
        seen = ~np.isnan(np.asarray(residual))
        solved = np.linalg.solve(scatter[np.ix_(seen, seen)], loadings[seen])
        close(
            score.ravel(),
            np.linalg.solve(solved.T @ loadings[seen], solved.T @ residual[seen]),
            1e-9,
        )
    assert np.isnan(scores[3]).all()


def test_bartlett_scores_are_withheld_when_only_stray_loadings_show_a_factor():
    loadings = 0.8 * np.repeat(np.eye(2), 3, 0) + np.random.default_rng(0).normal(0, 0.05, (6, 2))
    x = np.ones((2, 6))
    x[0, :3] = x[1, :2] = np.nan  # all of the first factor's variables, and all but one
    for turn in (np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])):
        params = tbfa.Params(np.zeros(6), (tbfa.Mode(loadings @ turn, np.full(6, 0.36)),), np.inf)
        scores = tbfa.factor_scores(params, x, method="bartlett")
        assert np.isnan(scores[0]).all() and np.isfinite(scores[1]).all()
