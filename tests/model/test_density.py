import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

import tbfa_jax as tbfa
from tests.helpers import (
    TRUTH,
    B,
    approx,
    both_floats,
    cast,
    close,
    dense_log_prob,
    dense_scatter,
    make_params,
    simulate,
)


@pytest.mark.parametrize(
    ("shape", "ranks", "nu", "isotropic"),
    [
        ((7,), (3,), 2.5, ()),
        ((6, 5), (2, 1), 0.4, ()),
        ((6, 5), (2, 1), np.inf, ()),
        ((1, 4), (0, 1), 9.0, ()),
        ((14, 2), (9, 0), 9.0, (0,)),
        ((4, 2, 3), (1, 1, 1), 6.0, (1,)),
    ],
)
def test_density_equals_scipy(shape, ranks, nu, isotropic):
    params = make_params(shape, ranks, nu, isotropic=isotropic)
    x = simulate(params, 200)
    np.testing.assert_allclose(tbfa.log_prob(params, x), dense_log_prob(params, x), rtol=1e-10)


def test_leading_axes_and_weights():
    values = tbfa.log_prob(TRUTH, B)
    close(tbfa.log_prob(TRUTH, B.reshape(10, 20, 6, 5)), values.reshape(10, 20), 1e-14)
    close(tbfa.log_prob(TRUTH, B[3]), values[3], 1e-14)
    weights = np.arange(200.0)
    close(tbfa.log_likelihood(TRUTH, B, weights), weights @ dense_log_prob(TRUTH, B), 1e-12)


@pytest.mark.slow
@both_floats
def test_density_and_gradient_over_the_whole_range_of_nu(dtype):
    residual = (B[0] - np.asarray(TRUTH.mean)).ravel()
    delta = mp.mpf(residual @ np.linalg.solve(dense_scatter(TRUTH), residual))
    log_det = np.linalg.slogdet(dense_scatter(TRUTH))[1]

    def exact(nu):
        gamma = mp.loggamma(nu / 2 + 15) - mp.loggamma(nu / 2) - 15 * mp.log(mp.pi * nu)
        return gamma - (nu / 2 + 15) * mp.log1p(delta / nu) - log_det / 2

    function = jax.jit(jax.value_and_grad(tbfa.log_prob))
    tol = 1e-11 if dtype == np.float64 else 1e-4
    for nu in [0.1, 1.0, 30.0, 1e3, 1e6, 1e10, 1e15, np.inf]:
        value, gradient = function(cast(TRUTH._replace(nu=nu), dtype), B[0].astype(dtype))
        assert value.dtype == dtype
        assert np.isfinite(ravel_pytree(gradient)[0]).all()
        with mp.workdps(200):
            at = mp.mpf(min(nu, 1e50))
            assert value == approx(float(exact(at)), rel=tol / 30)
            assert gradient.nu == approx(float(mp.diff(exact, at)), rel=tol, abs=1e-37)


@pytest.mark.slow
@both_floats
@pytest.mark.parametrize("length", [0.0, 2.0])
def test_derivatives_at_repeated_eigenvalues(dtype, length):
    col = tbfa.Mode(length * jnp.eye(3, 2), jnp.ones(3))
    params = tbfa.Params(jnp.zeros((3, 2)), (col, tbfa.Mode(jnp.zeros((2, 1)), jnp.ones(2))), 4.0)
    x = B[:9, :3, :2].astype(dtype)
    theta, _ = ravel_pytree(cast(params, dtype))
    for derivative, dense in zip(*(f(theta, x) for f in _DERIVATIVES), strict=True):
        close(derivative, dense, 1e-11 if dtype == np.float64 else 1e-4)


def _unpack(t):
    modes = (tbfa.Mode(t[6:12].reshape(3, 2), t[12:15]), tbfa.Mode(t[15:17, None], t[17:19]))
    return tbfa.Params(t[:6].reshape(3, 2), modes, t[19])


def _dense(params, x):
    scatter, nu = jnp.kron(*(mode.scatter() for mode in params.modes)), params.nu
    r = (x - params.mean).reshape(-1, 6)
    delta = (r * jnp.linalg.solve(scatter, r.T).T).sum(1)
    constant = gammaln(nu / 2 + 3) - gammaln(nu / 2) - 3 * jnp.log(nu)
    return (
        constant - jnp.linalg.slogdet(scatter)[1] / 2 - (nu / 2 + 3) * jnp.log1p(delta / nu)
    ).sum()


def _derivatives(function):
    gradient = jax.grad(lambda t, x: function(_unpack(t), x))
    return jax.jit(lambda t, x: (gradient(t, x), jax.jacfwd(gradient)(t, x)))


_DERIVATIVES = [_derivatives(tbfa.log_likelihood), _derivatives(_dense)]


def test_a_tiny_uniqueness_costs_the_density_few_digits():
    col, row = TRUTH.modes
    params = TRUTH._replace(
        modes=(col._replace(uniquenesses=col.uniquenesses.at[1].set(1e-12)), row)
    )
    np.testing.assert_allclose(tbfa.log_prob(params, B), dense_log_prob(params, B), rtol=1e-8)


def test_no_square_matrix_is_formed():
    params = make_params((700, 300), (2, 2))
    program = jax.jit(jax.grad(tbfa.log_likelihood)).lower(params, jnp.ones((2, 700, 300)))
    assert "700x700" not in program.as_text() and "300x300" not in program.as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tbfa.log_prob(TRUTH, B[:, :5]), r"end in the shape of the mean, \(6, 5\)"),
        (lambda: tbfa.log_prob(TRUTH._replace(nu=-1.0), B), "params.nu must be above 0"),
        (lambda: tbfa.log_prob(TRUTH._replace(modes=TRUTH.modes[::-1]), B), "Mode 0 needs"),
        (lambda: tbfa.log_prob(jax.tree.map(jnp.negative, TRUTH), B), "uniquenesses must be pos"),
        (lambda: tbfa.log_likelihood(TRUTH, B, np.ones(3)), r"weights must have shape \(200,\)"),
        (lambda: tbfa.log_prob(tuple(TRUTH), B), "must be a Params"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
