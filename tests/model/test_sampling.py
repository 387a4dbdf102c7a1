import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import polygamma

import tbfa_jax as tbfa
from tbfa_jax.model.sampling import log_gamma_draws
from tests.helpers import approx, cast, close, dense_scatter, make_params

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "inflation"), [(10.0, 10 / 8), (np.inf, 1.0)])
def test_moments_with_dense_scatters_of_unequal_size(nu, inflation):
    params = make_params((5, 3), (2, 1), nu)
    x = np.asarray(tbfa.sample(KEY, params, 200_000)).reshape(-1, 15)
    scale = np.sqrt(inflation * np.diag(dense_scatter(params)))
    assert np.abs((x.mean(0) - params.mean.ravel()) / scale).max() < 0.01
    error = (np.cov(x.T) - inflation * dense_scatter(params)) / np.outer(scale, scale)
    assert np.abs(error).max() < 0.02


def test_very_heavy_tails_in_float32():
    params = make_params((5, 3), (2, 1), 0.1)
    x = tbfa.sample(KEY, cast(params, np.float32), 20_000)
    assert x.dtype == np.float32 and not np.isnan(x).any()
    finite = np.asarray(x, float)[np.isfinite(x).all((1, 2))]
    ratios = tbfa.squared_distances(params, finite) / 15
    assert len(finite) > 19_980
    # As its reciprocal, because SciPy 1.14's F distribution function rounds to 1 above 1e14.
    assert stats.kstest(1 / ratios, stats.f(0.1, 15).cdf).pvalue > 0.01


def test_sampling_under_vmap():
    params, keys = make_params((5, 3), (2, 0)), jax.random.split(KEY, 2)
    close(
        jax.vmap(lambda k: tbfa.sample(k, params, 4))(keys)[1],
        tbfa.sample(keys[1], params, 4),
        1e-12,
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.05, 1.5, 2000.0])
def test_gamma_draws_and_their_derivative(shape):
    def draws(shape):
        return log_gamma_draws(jax.random.key(0), shape, 50_000)

    logs, slopes = jax.jvp(jax.jit(draws), (jnp.array(shape),), (jnp.array(1.0),))
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 0.001
    assert slopes.mean() == approx(polygamma(1, shape), rel=0.02)  # E ln G is the digamma function
