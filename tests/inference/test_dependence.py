"""Sandwiches for clusters, time series, sampling weights and covariates, against dense formulas."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import tbfa_jax as tbfa
from tbfa_jax.inference.dependence import as_dependence
from tbfa_jax.inference.intervals import t_quantile
from tbfa_jax.inference.leverages import support_of
from tbfa_jax.inference.uncertainty import uncertainty
from tests.helpers import RANKS, TRUTH, B, approx, close, fit_of_b, simulate, with_holes

RNG = np.random.default_rng(0)


@functools.cache
def influences():
    """Return each observation's influence H⁻¹ s_n, (200, 57)."""
    params = fit_of_b().params
    scores = [tbfa.score(params, B, weights=indicator) for indicator in np.eye(200)]
    return np.array(scores) @ np.linalg.inv(-tbfa.hessian(params, B))


def errors(**design):
    return tbfa.to_vector(tbfa.standard_errors(fit_of_b().params, 200, x=B, **design))


def test_clusters_of_any_label_in_any_order():
    labels = RNG.permutation(np.repeat([f"school {k}" for k in range(40)], 5))
    sums = np.array([influences()[labels == label].sum(0) for label in set(labels)])
    close(errors(clusters=labels), np.sqrt((sums**2).sum(0) * 40 / 39), 1e-7)


def test_newey_and_west():
    gaps = np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    kernel = np.maximum(1 - gaps / 5, 0)
    variances = np.einsum("ni,nm,mi->i", influences(), kernel, influences())
    close(errors(lags=4), np.sqrt(variances / (1 - 5 / 200 + (5 / 200) ** 2 / 3)), 1e-7)
    close(errors(lags="auto"), errors(lags=4), 1e-12)  # the rule of thumb, for independent data


def test_automatic_lags_see_a_persistent_series():
    x = np.cumsum(B - B.mean(0), 0)
    params = tbfa.fit(x, RANKS).params
    assert uncertainty(params, x, lags="auto").lags > 20


@pytest.mark.filterwarnings("ignore:Some standard errors are NaN")  # a Heywood case among them
def test_sampling_weights_have_no_unit_and_match_the_spread():
    weights = RNG.lognormal(sigma=0.8, size=(100, 200))
    samples = [simulate(TRUTH, 200, seed) for seed in range(100)]
    fits = [tbfa.fit(x, RANKS, weights=w).params for x, w in zip(samples, weights, strict=True)]

    def errors_of(k, unit=1.0):
        return tbfa.standard_errors(fits[k], 200, x=samples[k], sampling_weights=unit * weights[k])

    close(errors_of(0, 1e4), errors_of(0), 1e-9)
    spread = np.std([params.mean for params in fits], 0, ddof=1)
    mean_errors = np.mean([errors_of(k).mean for k in range(30)], 0)
    assert np.median(mean_errors / spread) == approx(1, abs=0.12)


@pytest.mark.slow
def test_weights_that_are_no_counts_point_to_sampling_weights():
    weights = RNG.lognormal(sigma=0.5, size=200)
    weights /= weights.sum()
    with pytest.warns(RuntimeWarning, match="sampling_weights"):
        tbfa.select(B, weights=weights)
    with pytest.warns(RuntimeWarning, match="sampling_weights"):
        tbfa.standard_errors(TRUTH, weights.sum())
    assert tbfa.select(B, sampling_weights=weights).ranks == RANKS


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"clusters": np.zeros(200)}, "at least two clusters"),
        ({"clusters": [None, *range(199)]}, "Observation 0 has no cluster"),
        ({"clusters": np.arange(9)}, r"shape \(200,\)"),
        ({"clusters": np.arange(200), "lags": 1}, "not both"),
        ({"lags": 200}, "below the number"),
        ({"lags": 1.5}, "integer"),
        ({"lags": 1, "kind": "observed"}, "are a sandwich"),
        ({"sampling_weights": np.zeros(200)}, "Every sampling weight is zero"),
    ],
)
def test_bad_designs(design, message):
    with pytest.raises(ValueError, match=message):
        errors(**design)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "share"), [(200, 0.03), (50, 0)], ids=["missing cells", "Woodbury"])
def test_the_errors_of_a_regression_equal_those_by_autodiff(n, share):
    z = RNG.normal(size=(n, 1)) + 2
    x = with_holes(B[:n] + z[:, :, None], share)
    params, coefficients, _, _ = tbfa.fit_regression(x, z, RANKS, tol=1e-12)

    def values(theta):
        residuals = x - z[:, :, None] * theta[:30].reshape(6, 5)
        return tbfa.log_prob(
            tbfa.from_vector(theta[30:], params), residuals, max_missing=5 * (share > 0)
        )

    theta = np.concatenate([coefficients.ravel(), tbfa.to_vector(params)])
    gradient = jax.jit(jax.grad(lambda theta, weights: weights @ values(theta)))
    assert np.abs(gradient(theta, np.ones(n))).max() < 1e-3
    steps = 1e-5 * np.eye(len(theta))
    hessian = (
        np.array([gradient(theta + h, np.ones(n)) - gradient(theta - h, np.ones(n)) for h in steps])
        / 2e-5
    )
    tau = tbfa.robust_weights(params, x - z[:, :, None] * coefficients)
    design = np.column_stack([np.ones(n), z]) * np.sqrt(tau)[:, None]
    leverage = np.diag(design @ np.linalg.pinv(design))
    scores = np.array([gradient(theta, indicator) for indicator in np.eye(n)])
    scores /= np.sqrt(1 - leverage)[:, None]
    expected = np.linalg.norm(scores @ np.linalg.inv(hessian), axis=0)
    dependence = as_dependence(np.ones(n), None, None, None)
    support = support_of(z, np.asarray(tau), ~np.isnan(x).reshape(n, -1), dependence)
    actual = uncertainty(params, x - z[:, :, None] * coefficients, support=support)
    close(actual.coefficient_errors.ravel(), expected[:30], 1e-5)
    close((actual.mean_errors.ravel(), actual.nu_error), (expected[30:60], expected[-1]), 1e-5)
    close(actual.uniqueness_errors[1], expected[-6:-1], 1e-5)


@pytest.mark.parametrize("nu", [4.0, np.inf])
def test_the_limits_of_nu_are_those_of_the_profile_likelihood(nu):
    x = simulate(TRUTH._replace(nu=nu), 200, seed=2)
    result = tbfa.fit(x, RANKS)
    low, high = uncertainty(result.params, x, kind="observed").nu_limits

    def excess(nu):
        return 2 * (result.log_likelihood - tbfa.fit(x, RANKS, nu=nu).log_likelihood) - 3.841459

    assert low == approx(optimize.brentq(excess, 1, float(result.params.nu)), rel=0.03)
    assert excess(high) == approx(0, abs=0.1) if nu < np.inf else high == np.inf


@pytest.mark.parametrize("df", [1, 2.5, 39, 1e4, np.inf])
def test_t_quantile(df):
    assert t_quantile(0.95, df) == approx(stats.t.ppf(0.975, df), rel=1e-5)
