"""The log-likelihood to second order around some parameters, for the derivative of a fit."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import residuals, weighted_log_density
from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Mode, Params, log_determinant, whiteners_of
from tbfa_jax.numerics.special import (
    expected_weight,
    radial_log_density,
    radial_slope,
    radial_value,
)
from tbfa_jax.numerics.tensor import along, fibre_sum, mode_gram, mode_product, mode_products

_LONGEST_DENSE = 128  # variables in a mode, beyond which its d × d matrices cost more than autodiff


class Expansion(NamedTuple):
    value: Array
    gradient: Params
    hessian_times: Callable[[Params], Params]


def expand(params: Params, x: Array, weights: Array, holes: tuple[Holes, ...]) -> Expansion:
    if not holes and max(params.mean.shape) <= _LONGEST_DENSE:
        return _in_closed_form(params, x, weights)
    both = jax.value_and_grad(lambda params: weighted_log_density(params, x, weights, holes))

    def hessian_times(change: Params) -> Params:
        return jax.jvp(lambda params: both(params)[1], (params,), (change,))[1]

    return Expansion(*both(params), hessian_times)


def _in_closed_form(params: Params, x: Array, weights: Array) -> Expansion:
    """By eq. 10.3, on white residuals z. Autodiff would compile far more, and pass more often."""
    whiteners, eta, p = whiteners_of(params.modes), 1 / params.nu, params.mean.size
    roots, last = [whitener.matrix() for whitener in whiteners], params.mean.ndim  # A of each mode
    z = mode_products(roots, residuals(params.mean, x))
    delta = fibre_sum(z * z, last)
    point = delta, eta, jnp.asarray(p, x.dtype)
    w_tau, shrink = weights * expected_weight(delta, eta, p), 1 / (1 + delta * eta)
    weighted = z * along(w_tau, last, z.ndim)
    first = weighted.sum(-1, keepdims=True)
    # n p/d times I, which a mode's white scatter would equal if the mode were unstructured.
    levels = [
        weights.sum() * (p // len(root)) * jnp.eye(len(root), dtype=x.dtype) for root in roots
    ]
    excesses = [mode_gram(weighted, z, axis) - level for axis, level in enumerate(levels)]
    white_loadings = [a @ mode.loadings for a, mode in zip(roots, params.modes, strict=True)]
    total_tau, by_eta = w_tau.sum(), weights @ radial_slope(*point)
    by_delta_twice = w_tau * eta * shrink / 2
    by_delta_and_eta = weights * (delta - p) * shrink**2 / 2
    by_eta_twice = weights @ radial_log_density(*point).second

    def from_white(of_mean: Array, of_scatters: list[Array], of_eta: Array) -> Params:
        """The slopes in the parameters, from those in m, in each symmetric E and in η."""
        modes = []
        for mode, root, loadings, slope in zip(
            params.modes, roots, white_loadings, of_scatters, strict=True
        ):
            half = root.T @ slope
            of_psi = (half * root.T).sum(1 if mode.uniquenesses.ndim else None)
            modes.append(Mode(2 * half @ loadings, of_psi))
        of_mean = mode_products([root.T for root in roots], of_mean[..., None])[..., 0]
        return Params(of_mean, tuple(modes), -of_eta * eta**2)

    def hessian_times(change: Params) -> Params:
        m, of_eta = mode_products(roots, change.mean[..., None]), -change.nu * eta**2
        moves = [root @ mode.loadings for root, mode in zip(roots, change.modes, strict=True)]
        changes = [  # E of each mode
            move @ loadings.T
            + loadings @ move.T
            + (root * mode.uniquenesses.reshape(1, -1)) @ root.T
            for root, loadings, move, mode in zip(
                roots, white_loadings, moves, change.modes, strict=True
            )
        ]
        y = functools.reduce(jnp.add, (mode_product(e, z, k) for k, e in enumerate(changes)))
        of_delta = -fibre_sum(z * (2 * m + y), last)
        of_w_tau = -2 * (by_delta_twice * of_delta + by_delta_and_eta * of_eta)
        on_z = z * along(of_w_tau, last, z.ndim) - y * along(w_tau, last, z.ndim)
        of_scatters = []
        for axis, (e, excess) in enumerate(zip(changes, excesses, strict=True)):
            own = mode_gram(on_z, z, axis) - 2 * mode_gram(m, first, axis) - e @ excess
            of_scatters.append((own + own.T) / 4)
        of_mean = on_z.sum(-1) - total_tau * m[..., 0]
        result = from_white(
            of_mean, of_scatters, by_delta_and_eta @ of_delta + by_eta_twice * of_eta
        )
        # Σ is itself quadratic in the loadings, and η curved in ν.
        modes = tuple(
            mode._replace(loadings=mode.loadings + root.T @ (excess @ move))
            for mode, root, excess, move in zip(result.modes, roots, excesses, moves, strict=True)
        )
        return Params(result.mean, modes, result.nu + 2 * by_eta * eta**3 * change.nu)

    value = weights @ (radial_value(*point) - log_determinant(whiteners) / 2)
    gradient = from_white(first[..., 0], [excess / 2 for excess in excesses], by_eta)
    return Expansion(value, gradient, hessian_times)
