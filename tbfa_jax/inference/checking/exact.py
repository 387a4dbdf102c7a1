"""E[−Hessian of the log-density] within the family, exactly and at any size.

The log-density is h(δ, ν) − ½ ln det Σ. Write an observation of the true law as a radius times a
uniform direction. Under other parameters δ is quadratic in that direction, so its mean m and its
variance v over all directions are known. At the truth δ is the same in every direction, so to
second order in the parameters the mean of h is h(m) + h″v/2. A Gauss rule averages that over the
radius, and autodiff gives the Hessian of the result.

The expected score is zero, so only the first derivative of the map from θ to the law matters. That
map is linearised, in units in which the true scatter is I. No term is then left that only cancels,
as those of a small uniqueness or a large ν would.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.checking.radial import radial_rule
from tbfa_jax.inference.checking.verdict import Expectation
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.columns import images_of_basis
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import radial_value
from tbfa_jax.numerics.tensor import mode_products
from tbfa_jax.runtime import loops


class _Plain(NamedTuple):
    """A t law whose scatter is a Kronecker product of dense matrices, or a change in one."""

    mean: Array
    scatters: list[Array]
    eta: Array  # 1/ν


def _plain(params: Params, seen: Array | None) -> _Plain:
    """With holes the scatter is one matrix, in which each hole is a fixed cell of its own."""
    scatters = [mode.scatter() for mode in params.modes]
    if seen is None:
        return _Plain(params.mean, scatters, 1 / params.nu)
    whole = functools.reduce(jnp.kron, scatters)
    whole = jnp.where(seen[:, None] & seen[None, :], whole, jnp.eye(len(seen), dtype=whole.dtype))
    return _Plain(jnp.where(seen, params.mean.ravel(), 0), [whole], 1 / params.nu)


def _expected_log_density(eta: Array, size: Array) -> Callable[[_Plain], Array]:
    """E ln f, to second order in a change from the law with mean 0, scatter I and `size` cells."""
    deltas, weights = radial_rule(eta, size)

    def h(deltas: Array, eta: Array) -> Array:
        return radial_value(deltas, eta, size)

    slopes = jax.grad(lambda own: h(own, eta).sum())
    curvatures = jax.grad(lambda own: slopes(own).sum())(deltas)
    # The rule is exact for the second derivative in ν, which adds 2ν ∂h/∂η to that in η. The term's
    # mean is zero. At a large ν it only magnifies rounding, and the rule is exact without it.
    is_small = eta > (1e-3 if eta.dtype == jnp.float64 else 2e-2)
    score = jax.grad(lambda own: weights @ h(deltas, own))(eta)
    bend = jnp.where(is_small, score / jnp.where(is_small, eta, 1), 0)

    def expected(change: _Plain) -> Array:
        p = change.mean.size
        roots = [inverse_root(jnp.eye(len(a), dtype=a.dtype) + a) for a in change.scatters]
        log_det = sum(-2 * (p // len(a)) * jnp.log(jnp.diagonal(a)).sum() for a in roots)
        shift = (mode_products(roots, change.mean[..., None]) ** 2).sum()
        # The mean eigenvalue of the precision, and the mean of their squares. Each hole adds a 1.
        first = (math.prod((a**2).sum() for a in roots) - (p - size)) / size
        second = (math.prod(((a.T @ a) ** 2).sum() for a in roots) - (p - size)) / size
        mean = deltas * first + shift
        variance = 2 * deltas**2 * (second - first**2) / (size + 2) + 4 * deltas * shift / size
        radial = h(mean, eta + change.eta) + curvatures * variance / 2
        return weights @ radial + bend * change.eta**2 - log_det / 2

    return expected


def _gross_size(roots: list[Array], change: Params) -> Array:
    """About the information in a change, if none of its parts undid another and no cell hid it."""
    total = (mode_products(roots, change.mean[..., None]) ** 2).sum()
    for root, (loadings, psi) in zip(roots, change.modes, strict=True):
        own = ((root @ loadings) ** 2).sum() + ((psi * (root**2).sum(0)) ** 2).sum()
        total += change.mean.size // len(root) * own
    return total


def _of_one(build: Callable[[Array], Params], theta: Array, seen: Array | None) -> Any:
    """One observation's information, each coordinate's gross size, and a condition number."""
    params, to_params = jax.linearize(build, theta)
    law, to_plain = jax.linearize(lambda own: _plain(own, seen), params)
    roots = [inverse_root(scatter) for scatter in law.scatters]
    of_modes = roots if seen is None else [inverse_root(mode.scatter()) for mode in params.modes]
    size = jnp.asarray(law.mean.size if seen is None else jnp.maximum(seen.sum(), 1), theta.dtype)
    expected = _expected_log_density(law.eta, size)

    def loss(step: Array) -> Array:
        mean, scatters, eta = to_plain(to_params(step))
        white = [root @ own @ root.T for root, own in zip(roots, scatters, strict=True)]
        return -expected(_Plain(mode_products(roots, mean[..., None])[..., 0], white, eta))

    _, product = jax.linearize(jax.grad(loss), loops.varying(jnp.zeros_like(theta)))
    rows = images_of_basis(
        lambda step: jnp.append(product(step), _gross_size(of_modes, to_params(step))),
        theta,
        len(theta) + sum(leaf.size for leaf in jax.tree.leaves(law)),
    )
    # The trace of the inverse correlations; and at a small ν the least node loses digits.
    pairs = zip(roots, law.scatters, strict=True)
    condition = sum((root**2).sum(0) @ jnp.diagonal(own) for root, own in pairs) + 50 * law.eta
    return rows[:, :-1], rows[:, -1], condition


def _distinct(sample: Observed) -> tuple[Array, Any, Array | None]:
    """The weights, inputs and masks of the observations. Equal complete ones are merged."""
    x, weights, holes, inputs = sample
    values, places = (None, None) if inputs is None else (inputs.values, inputs.places)
    if holes:
        values = values if places is None else jax.tree.map(lambda leaf: leaf[places], values)
        return weights, values, ~jnp.isnan(x).reshape(len(x), -1)
    if inputs is None:
        return weights.sum(keepdims=True), None, None
    if places is not None:
        weights = jax.ops.segment_sum(weights, places, len(jax.tree.leaves(values)[0]))
    return weights, values, None


def exact_expectation(law: Family, theta: Array, sample: Observed) -> Expectation:
    """That of the whole sample, of which only the weights, inputs and holes are read."""

    def add(sums: Any, observation: Any) -> tuple[Any, None]:
        weight, inputs, seen = observation
        matrix, gross, condition = _of_one(lambda own: law.build(own, inputs), theta, seen)
        worst = jnp.maximum(sums[2], condition)
        return (sums[0] + weight * matrix, sums[1] + weight * gross, worst), None

    zeros, observations = jnp.zeros(theta.shape * 2, theta.dtype), _distinct(sample)
    (matrix, gross, condition), _ = loops.scan(add, (zeros, zeros[0], zeros[0, 0]), observations)
    growth = condition + len(observations[0]) ** 0.5  # a sum's rounding is a random walk
    return Expectation((matrix + matrix.T) / 2, zeros, gross, growth)
