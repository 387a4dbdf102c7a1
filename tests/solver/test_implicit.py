"""The derivative of a fit, against finite differences of whole fits."""

import re

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.model.density import weighted_log_density
from tbfa_jax.runtime.interpreter.evaluate import interpret
from tests.helpers import (
    RANKS,
    TRUTH,
    B,
    approx,
    close,
    fit_of_b,
    heywood_sample,
    make_params,
    simulate,
)

RNG = np.random.default_rng(0)
DIRECTION = RNG.normal(size=B.shape), RNG.normal(size=200), 1.0


def estimates(x, weights, nu=None, **options):
    result = tbfa.fit(x, RANKS, weights=weights, nu=nu, tol=0.0, **options)
    return result.params, result.log_likelihood, result.bic


def differences(function, *point, h=1e-4):
    """Return the central difference of a function along DIRECTION."""

    def moved_by(step):
        return function(*(a + step * v for a, v in zip(point, DIRECTION, strict=False)))

    return jax.tree.map(lambda up, down: (up - down) / (2 * h), moved_by(h), moved_by(-h))


def derivative(function, *point):
    return jax.jvp(function, point, DIRECTION[: len(point)])[1]


@pytest.mark.slow
def test_forward_derivatives_equal_finite_differences():
    close(derivative(estimates, B, np.ones(200)), differences(estimates, B, np.ones(200)), 1e-6)


def test_derivative_with_respect_to_a_fixed_nu():
    point = B, np.ones(200), 5.0
    close(derivative(estimates, *point), differences(estimates, *point), 1e-6)


def test_a_uniqueness_at_its_floor_is_held():
    point = heywood_sample()[:, [2, 0, 1, 3, 4, 5]], np.ones(200)  # it also sets the scale
    close(derivative(estimates, *point), differences(estimates, *point), 1e-4)


def test_rounding_at_the_floor_does_not_end_a_fit_early():
    x, steps = heywood_sample()[:, [2, 0, 1, 3, 4, 5]], np.linspace(-2e-4, 2e-4, 21)
    means = [estimates(x + h * DIRECTION[0], np.ones(200))[0].mean for h in steps]
    assert np.abs(np.diff(means, 3, axis=0)).max() < 1e-9


def test_nu_at_its_bound_is_held():
    point = simulate(TRUTH._replace(nu=np.inf), 200).clip(-3, 3), np.ones(200)
    change, expected = derivative(estimates, *point)[0], differences(estimates, *point)[0]
    assert change.nu == 0
    close(change[:2], expected[:2], 1e-5)


@pytest.mark.slow
def test_influence_under_vmap_and_no_number_for_a_failed_fit():
    def nu(x, weights):
        return estimates(x, weights)[0].nu

    samples = np.stack([B, simulate(TRUTH, 200, seed=5), np.where(B > 9, np.inf, B)])
    by_x, influence = jax.vmap(jax.grad(nu, (0, 1)), (0, None))(samples, np.ones(200))
    for lane in range(2):
        slope = (by_x[lane] * DIRECTION[0]).sum() + influence[lane] @ DIRECTION[1]
        assert slope == approx(differences(nu, samples[lane], np.ones(200)), rel=1e-5)
    assert np.isnan(influence[2]).all()
    sandwich = tbfa.standard_errors(fit_of_b().params, 200, "sandwich", B)
    assert np.linalg.norm(influence[0]) == approx(sandwich.nu, rel=1e-5)


@pytest.mark.slow
def test_hessian():
    x = simulate(make_params((6,), (1,)), 300)
    shift = RNG.normal(size=x.shape)

    def loading(t):
        return tbfa.fit(x + t * shift, 1, tol=0.0).params.modes[0].loadings[1, 0]

    values = np.array([loading(t) for t in 0.01 * np.arange(-2, 3)])
    expected = values @ np.array([-1, 16, -30, 16, -1]) / 12e-4
    assert jax.jit(jax.hessian(loading))(0.0) == approx(expected, rel=1e-4)


def test_only_a_differentiated_call_holds_the_linear_solve():
    def value(x):
        return estimates(x, np.ones(200), max_iter=777)[0].nu

    assert "custom_linear_solve" not in str(jax.make_jaxpr(value)(B))
    program = str(jax.make_jaxpr(jax.grad(value))(B))
    assert "custom_linear_solve" in program
    # Nothing is stored per iteration (777), and no matrix spans the 59 entries.
    assert not re.search(r"\[77[78],|\[5[79],5[79]\]", program)


@pytest.mark.slow
def test_what_a_bare_vjp_or_linearize_returns_can_be_compiled_and_batched():
    def nu(weights):
        return tbfa.fit(B, RANKS, weights=weights, tol=0.0).params.nu

    weights, directions = np.ones(200), np.eye(200)[:2]
    influence = jax.grad(nu)(weights)
    _, linear = jax.linearize(nu, weights)
    close(jax.jit(jax.vmap(linear))(directions), influence[:2], 1e-8)
    assert jax.eval_shape(jax.jit(jax.vjp(nu, weights)[1]), 1.0)[0].shape == (200,)


@pytest.mark.parametrize("nu, isotropic", [(4.0, False), (np.inf, True)])
def test_the_gradient_and_hessian_products_equal_those_of_the_plain_density(nu, isotropic):
    params = make_params((4, 3, 2), (2, 1, 0), nu=nu)
    if isotropic:
        params = params._replace(modes=tuple(tbfa.Mode(a, psi[0]) for a, psi in params.modes))
    rng, params = np.random.default_rng(1), jax.tree.map(jax.numpy.asarray, params)
    x, weights = rng.normal(size=(9, 4, 3, 2)), rng.uniform(size=9)
    change = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), params)

    def as_in_the_derivative_of_a_fit(params):
        both = jax.value_and_grad(lambda params: weighted_log_density(params, x, weights, ()))
        (value, gradient), linear = jax.linearize(both, params)
        return value, gradient, linear(change)[1]

    def plain(params):
        both = jax.value_and_grad(lambda params: weights @ tbfa.log_prob(params, x))
        (value, gradient), (_, product) = jax.jvp(both, (params,), (change,))
        return value, gradient, product

    close(interpret(as_in_the_derivative_of_a_fit, params), interpret(plain, params), 1e-9)
