import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    close,
    dense_log_prob,
    dense_scatter,
    extended,
    fit_of_b,
    largest_gradient,
    make_params,
    returns,
    simulate,
    with_holes,
)

TRUE = extended(TRUTH, 1)
X = simulate(TRUE, 200)


def assert_at_a_maximum(result, x, weights=None):
    assert result.converged and np.diff(result.trace).min() > -1e-8
    densities = dense_log_prob(result.params, x)
    close(
        result.log_likelihood, (densities if weights is None else weights * densities).sum(), 1e-11
    )
    assert largest_gradient(result.params, x, weights=weights) < 2e-3


@pytest.mark.slow
def test_it_ends_at_a_maximum_above_the_truth_in_any_units():
    result = tbfa.fit_extended(X, RANKS, 1)
    assert_at_a_maximum(result, X)
    assert result.log_likelihood > dense_log_prob(TRUE, X).sum()
    units = np.outer(np.logspace(-4, 4, 6), np.logspace(0, 2, 5))
    scaled = tbfa.fit_extended((X + 1e3) * units, RANKS, 1)
    assert scaled.log_likelihood == approx(
        result.log_likelihood - 200 * np.log(units).sum(), abs=1e-3
    )


@pytest.mark.slow
def test_a_constant_cell_is_no_success_and_bad_options_are_named():
    x = X.copy()
    x[:, 2, 3] = 1
    with pytest.warns(RuntimeWarning, match=r"DEGENERATE.*\[2, 3\].*scales=False"):
        tbfa.fit_extended(x, RANKS, 1)
    with pytest.raises(ValueError, match="at most 22 joint factors"):
        tbfa.fit_extended(X, RANKS, 23)


@pytest.mark.slow
def test_it_holds_tbfa_and_tfa():
    close(tbfa.fit_extended(B, RANKS, 0, scales=False).bic, fit_of_b().bic, 1e-8)
    flat, joint_only = tbfa.fit(X.reshape(200, 30), 2), tbfa.fit_extended(X, (0, 0), 2)
    close(joint_only.bic, flat.bic, 1e-7)
    close(dense_scatter(joint_only.params), dense_scatter(flat.params), 1e-3)


@pytest.mark.slow
def test_a_tensor_with_holes_weights_and_covariates():
    truth, z = extended(make_params((3, 2, 4), (1, 0, 1)), 1), np.linspace(5, 7, 300)
    x, weights = with_holes(simulate(truth, 300)) + 2 * z[:, None, None, None], np.arange(300) % 3
    result = tbfa.fit_extended(x, (1, 0, 1), 1, covariates=z, weights=weights)
    assert_at_a_maximum(result, x - np.tensordot(z[:, None], result.coefficients, 1), weights)
    assert result.coefficients.mean() == approx(2, abs=0.3)
    again = tbfa.fit_extended(x, (1, 0, 1), 1, covariates=z, weights=weights, init=result)
    assert again.trace[0] == approx(result.log_likelihood, abs=1e-6)


@pytest.mark.slow
def test_lanes_in_float32_match_their_own_fits():
    samples = np.stack([X, X * np.inf]).astype(np.float32)
    fits = jax.vmap(lambda x: tbfa.fit_extended(x, RANKS, 1))(samples)
    assert fits.status.tolist() == [0, tbfa.Status.INVALID_INPUT]
    assert fits.params.joint.dtype == np.float32
    assert fits.log_likelihood[0] == approx(tbfa.fit_extended(X, RANKS, 1).log_likelihood, abs=0.1)


@pytest.mark.slow
def test_large_modes_form_no_matrix_of_all_cells():
    def program(x):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            return tbfa.fit_extended(x, (2, 2), 3)

    text = str(jax.make_jaxpr(program)(jax.ShapeDtypeStruct((50, 40, 30), np.float32)))
    assert "1200,3]" in text and "1200,1200" not in text


@pytest.mark.slow
def test_the_maxima_of_real_data():
    serology = tbfa.fit_extended(tbfa.datasets.load_serology(), (2, 3), 5)
    assert serology.converged and serology.log_likelihood > -19251.99 - 0.1
    assert tbfa.fit_extended(returns(True), (2, 3), 3).log_likelihood == approx(-115559.67, abs=0.1)
