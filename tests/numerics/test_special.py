import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from tbfa_jax.numerics.special import eta_information, log_minus_digamma, radial_log_density
from tests.helpers import approx, both_floats

mp.mp.dps = 120
NUS = [0.1, 0.7, 3.0, 17.0, 150.0, 1e4, 1e6, 1e9, 1e15]


def exact(delta, eta, p):
    nu = 1 / eta
    gamma = mp.loggamma((nu + p) / 2) - mp.loggamma(nu / 2)
    return gamma - p / 2 * mp.log(mp.pi * nu) - (nu + p) / 2 * mp.log1p(delta / nu)


@both_floats
@pytest.mark.parametrize("p", [1, 30, 4096])
def test_radial_density_and_its_derivatives_match_mpmath(dtype, p):
    function = jax.jit(radial_log_density)
    for nu in NUS:
        for delta in (0.0, 0.6 * p, 40.0 * p):
            eta, delta = dtype(1 / nu), dtype(delta)
            jet = function(delta, eta, dtype(p))
            for order, value in enumerate(jet):
                at = mp.mpf(float(eta))
                truth = mp.diff(lambda e, d=float(delta): exact(d, e, mp.mpf(p)), at, order)
                # The size of the terms that are summed, of which the result may be a small rest.
                size = abs(truth) + 10 * p * min(nu, p + float(delta)) ** order
                assert abs(float(value) - truth) < 300 * np.finfo(dtype).eps * size


def test_the_slope_for_heavy_tails_keeps_its_digits_at_many_cells():
    eta, p = np.float32(1 / 3), 4096
    for delta in (0.3 * p, 1.0 * p, 7.0 * p):
        truth = mp.diff(lambda e, d=delta: exact(d, e, mp.mpf(p)), mp.mpf(float(eta)))
        slope = radial_log_density(np.float32(delta), eta, np.float32(p)).first
        assert slope == approx(float(truth), abs=3e-5)


@both_floats
@pytest.mark.parametrize("p", [1, 30, 4096])
def test_information_keeps_its_relative_accuracy(dtype, p):
    function = jax.jit(eta_information, static_argnums=1)
    for nu in map(mp.mpf, NUS):
        truth = (mp.psi(1, nu / 2) - mp.psi(1, (nu + p) / 2)) / 4
        truth -= p * (nu + p + 4) / (2 * nu * (nu + p) * (nu + p + 2))
        information = function(dtype(1 / nu), p)
        assert information == approx(float(truth * nu**4), rel=200 * np.finfo(dtype).eps)
    assert function(dtype(0), p) == approx(p * (p + 6) / 2, rel=1e-6)


def test_log_minus_digamma_matches_mpmath():
    for nu in NUS:
        x = (mp.mpf(nu) + 5) / 2
        value = jax.jit(log_minus_digamma)(jnp.array(1 / nu), jnp.array(5.0))
        assert value == approx(float(mp.log(x) - mp.digamma(x)), rel=1e-12)
