"""E[−Hessian of the log-density] within the family, exactly and at any size.

The log-density is h(δ, ν) − ½ ln det Σ. Write an observation of the true law as a radius times a
uniform direction. Under other parameters δ is quadratic in that direction, so its mean m and its
variance v over all directions are known. At the truth δ is the same in every direction, so to
second order in the parameters the mean of h is h(m) + h″v/2. A Gauss rule averages that over the
radius, and autodiff gives the Hessian of the result.

The expected score is zero, so only the first derivative of the map from θ to the law matters. That
map is linearised, in units in which the true scatter is I. No term is then left that only cancels,
as those of a small uniqueness or a large ν would.

Gauss's rule for the squared distance δ of a t vector, from the Gaussian to the least ν.

The matrix of a linear map, a few columns at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.checks.verdict import Expectation
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import radial_value
from tbfa_jax.numerics.tensor import mode_products
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import CPU, current_path, lane_by_lane

# In the temporaries of the columns that are made together. A CPU is fastest if they stay in cache.
_MOST_ENTRIES, _MOST_ON_CPU = 2**21, 2**16


def images_of_basis(product: Callable[[Array], Array], like: Array, entries: int) -> Array:
    """`product(e_j)` in row j, for the unit vectors in the shape of `like`, (D,).

    `entries` is about the size of one product's temporaries, which sets how many run together.
    """
    size, most = len(like), _MOST_ON_CPU if current_path() == CPU else _MOST_ENTRIES
    count = math.ceil(size / max(1, most // entries))
    numbers = jnp.arange(count * math.ceil(size / count)).reshape(count, -1)

    def images(numbers: Array) -> Array:
        return jax.vmap(product)(loops.varying(jax.nn.one_hot(numbers, size, dtype=like.dtype)))

    if count == 1:
        return images(numbers[0])
    return lax.collapse(lax.map(images, numbers), 0, 2)[:size]


# Two would do for a polynomial of the second degree. The rest serve the logarithm at a large ν.
_NODES = 8


def radial_rule(eta: Array, p: Array) -> tuple[Array, Array]:
    """Values of δ and weights, exact for polynomials in δ/(ν + δ) up to degree 15. η is 1/ν.

    That ratio is Beta(p/2, ν/2). The nodes are the eigenvalues of its Jacobi matrix (Golub and
    Welsch), which is written here in the law's canonical moments c_j, and multiplied by ν.
    """
    k = jnp.arange(_NODES, dtype=eta.dtype)
    mirrored = p * eta > 1  # the ratio is then near 1, and its complement keeps more digits
    nu = 1 / jnp.where(mirrored, eta, 1)
    odd_total, even_total = 1 + (p + 4 * k) * eta, 1 + (p + 4 * k - 2) * eta
    # ν c_j and 1 − c_j, for j = 2k + 1 and for j = 2k.
    odd = jnp.where(mirrored, nu + 2 * k, p + 2 * k) / odd_total
    odd_rest = jnp.where(mirrored, (p + 2 * k) * eta, 1 + 2 * k * eta) / odd_total
    even = 2 * k[1:] / even_total[1:]
    even_rest = 1 - even * eta
    first, second = odd * jnp.pad(even_rest, (1, 0), constant_values=1), even * odd_rest[:-1]
    beside = jnp.diag(jnp.sqrt(first[:-1] * second), 1)
    jacobi = jnp.diag(first + jnp.pad(second, (1, 0))) + beside + beside.T
    nodes, vectors = lane_by_lane(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(jacobi)
    deltas = jnp.where(mirrored, nu * (nu - nodes) / nodes, nodes / (1 - nodes * eta))
    return deltas, vectors[0] ** 2 / (vectors[0] ** 2).sum()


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
