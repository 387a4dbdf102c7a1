"""`shrink` and its folds, against a loop over dense matrices."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import tbfa_jax as tbfa
from tbfa_jax.fitting.folds import make_folds
from tbfa_jax.fitting.options import make_problem
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    close,
    dense_log_prob,
    dense_scatter,
    extended,
    fit_of_b,
    simulate,
    with_holes,
)

NOT_SEPARABLE = extended(TRUTH, 2)
X = simulate(NOT_SEPARABLE, 200)


def dense_moment(params, x, weights):
    """Σ w E[τ rr']/Σ wτ, by the conditional t of each observation's missing cells."""
    scatter, nu, total, moment = dense_scatter(params), float(params.nu), 0, 0
    for r, weight in zip((x - np.asarray(params.mean)).reshape(len(x), -1), weights, strict=True):
        seen = ~np.isnan(r)
        inverse = np.linalg.inv(scatter[np.ix_(seen, seen)])
        tau = (nu + seen.sum()) / (nu + r[seen] @ inverse @ r[seen])
        slopes = scatter[:, seen] @ inverse
        filled = slopes @ r[seen]
        moment += weight * (tau * np.outer(filled, filled) + scatter - slopes @ scatter[seen])
        total += weight * tau
    return moment / total


def mixture_of(shrunk, params, x, weights):
    """w and c, after a check that the scatter is such a mixture."""
    both = np.stack([dense_scatter(params).ravel(), dense_moment(params, x, weights).ravel()], 1)
    parts = np.linalg.lstsq(both, dense_scatter(shrunk).ravel(), rcond=None)[0]
    close(both @ parts, dense_scatter(shrunk).ravel(), 1e-5)
    return parts[0] / parts.sum(), parts.sum()


def test_folds_keep_clusters_whole_and_time_in_blocks():
    weights = np.arange(200) % 3.0
    _, problem = make_problem(B, RANKS, weights=weights)
    clusters = np.array([f"site {n % 7}" for n in range(200)])
    held = make_folds(problem, 5, clusters, ordered=False)
    assert held.shape == (5, 200) and (held.sum(0) == weights).all() and held.any(1).all()
    assert all(held[:, clusters == cluster].any(1).sum() == 1 for cluster in clusters)
    assert len(make_folds(problem, 10, clusters, ordered=False)) == 7
    blocks = make_folds(problem, 4, None, ordered=True)[:, weights > 0].argmax(0)
    assert (np.diff(blocks) >= 0).all() and np.ptp(np.bincount(blocks)) <= 1


@pytest.mark.slow
def test_the_weight_the_scale_and_nu_maximise_the_held_out_likelihood():
    params, parts = tbfa.fit(X, RANKS).params, []
    for held in np.arange(200) // 50 == np.arange(4)[:, None]:
        training = tbfa.fit(X, RANKS, weights=1.0 * ~held).params
        residuals = (X[held] - np.asarray(training.mean)).reshape(50, -1)
        parts.append((dense_scatter(training), dense_moment(training, X, ~held), residuals))

    def loss(vector):
        w, (c, nu) = special.expit(vector[0]), np.exp(vector[1:])
        return -sum(
            stats.multivariate_t(shape=c * (w * t + (1 - w) * s), df=nu).logpdf(r).sum()
            for t, s, r in parts
        )

    best = optimize.minimize(loss, [0, 0, 1]).x
    shrunk = tbfa.shrink(params, X, folds=4, ordered=True)
    chosen = [*mixture_of(shrunk, params, X, np.ones(200)), shrunk.nu]
    np.testing.assert_allclose(chosen, [special.expit(best[0]), *np.exp(best[1:])], rtol=0.02)
    new = simulate(NOT_SEPARABLE, 500, seed=5)
    assert dense_log_prob(shrunk, new).mean() > dense_log_prob(params, new).mean() + 1


def test_a_true_model_is_hardly_shrunk():
    params = fit_of_b().params
    assert mixture_of(tbfa.shrink(params, B), params, B, np.ones(200))[0] > 0.9


@pytest.mark.slow
def test_holes_weights_covariates_and_more_cells_than_observations():
    rng = np.random.default_rng(0)
    z, weights = rng.normal(3, 1, (25, 1)), rng.integers(1, 3, 25)
    x = with_holes(X[:25]) + 4 * z[:, :, None]
    options = {"weights": weights, "nu": 5.0}
    fit = tbfa.fit_extended(x, RANKS, 1, covariates=z, **options)
    shrunk = tbfa.shrink(
        fit.params, x, covariates=z, coefficients=fit.coefficients, weight=0.7, **options
    )
    rest = x - np.tensordot(z, fit.coefficients, 1)
    assert mixture_of(shrunk, fit.params, rest, weights)[0] == pytest.approx(0.7, abs=1e-4)
    assert shrunk.nu == 5


def test_bad_input_is_named():
    params = fit_of_b().params
    for options, message in [
        ({"weight": 0}, "weight must be above 0"),
        ({"folds": 1}, "folds"),
        ({"clusters": np.zeros(200)}, "two clusters"),
        ({"clusters": np.arange(9)}, "clusters needs a value for each"),
        ({"covariates": np.arange(200.0)[:, None]}, "both the covariates and"),
    ]:
        with pytest.raises(ValueError, match=message):
            tbfa.shrink(params, B, **options)
    with pytest.raises(ValueError, match="observations of shape"):
        tbfa.shrink(params, B[:, :5])
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(tbfa.shrink)(params, B)
