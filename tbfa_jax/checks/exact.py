"""E[−Hessian of the log-density] of the package's t distribution, exactly and at any size.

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
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.checks.verdict import Expectation
from tbfa_jax.model.laws import Family, ModelSample, count_laws
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import radial_value
from tbfa_jax.numerics.tensor import mode_products
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import CPU, current_path, lane_by_lane
from tbfa_jax.runtime.trees import PyTree, take

# The most entries in the temporaries of the columns that are made together. A CPU is fastest if
# they stay in cache.
_MOST_ENTRIES, _MOST_ON_CPU = 2**21, 2**16
# Of the Gauss rule. Two would do for a polynomial of the second degree, and the rest serve the
# logarithm at a large ν.
_NODES = 8


def _images_of_basis(linear_map: Callable[[Array], Array], like: Array, entries: int) -> Array:
    """Return a matrix with `linear_map(e_j)` in row j, for the unit vectors like `like`, (D,).

    `entries` is about the size of one call's temporaries, which sets how many run together.
    """
    size = len(like)
    most_entries = _MOST_ON_CPU if current_path() == CPU else _MOST_ENTRIES
    n_rounds = math.ceil(size / max(1, most_entries // entries))
    numbers = jnp.arange(n_rounds * math.ceil(size / n_rounds)).reshape(n_rounds, -1)

    def images(numbers: Array) -> Array:
        return jax.vmap(linear_map)(loops.varying(jax.nn.one_hot(numbers, size, dtype=like.dtype)))

    if n_rounds == 1:
        return images(numbers[0])
    return lax.collapse(lax.map(images, numbers), 0, 2)[:size]


def radial_rule(eta: Array, p: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss's rule for the squared distance δ of a t vector.

    The vector has p cells and ν = 1/η. The rule is exact for polynomials in δ/(ν + δ) up to degree
    15, from the Gaussian to the least ν. That ratio is Beta(p/2, ν/2). The nodes are the
    eigenvalues of its Jacobi matrix (Golub and Welsch), which is written here in the law's
    canonical moments c_j, and multiplied by ν.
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
    # The matrix is made of ζ_j = ν c_j (1 − c_{j−1}).
    odd_zeta = odd * jnp.pad(even_rest, (1, 0), constant_values=1)
    even_zeta = even * odd_rest[:-1]
    off_diagonal = jnp.diag(jnp.sqrt(odd_zeta[:-1] * even_zeta), 1)
    jacobi = jnp.diag(odd_zeta + jnp.pad(even_zeta, (1, 0))) + off_diagonal + off_diagonal.T
    nodes, vectors = lane_by_lane(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(jacobi)
    deltas = jnp.where(mirrored, nu * (nu - nodes) / nodes, nodes / (1 - nodes * eta))
    return deltas, vectors[0] ** 2 / (vectors[0] ** 2).sum()


class _DenseLaw(NamedTuple):
    """A t distribution whose scatter is a Kronecker product of dense matrices, or its change."""

    mean: Array
    scatters: list[Array]
    eta: Array  # 1/ν


def _dense_law(params: Params, observed: Array | None) -> _DenseLaw:
    """Return the distribution of the cells that are `observed`, (p,), or with None of all cells.

    With a mask, the scatter is one p × p matrix. To keep that shape, each missing cell stays in it
    with a mean of 0 and a scatter of 1, independent of the others and of the parameters.
    """
    scatters = [mode.scatter() for mode in params.modes]
    if observed is None:
        return _DenseLaw(params.mean, scatters, 1 / params.nu)
    whole = functools.reduce(jnp.kron, scatters)
    both_observed = observed[:, None] & observed[None, :]
    whole = jnp.where(both_observed, whole, jnp.eye(len(observed), dtype=whole.dtype))
    return _DenseLaw(jnp.where(observed, params.mean.ravel(), 0), [whole], 1 / params.nu)


def _expected_log_density(eta: Array, size: Array) -> Callable[[_DenseLaw], Array]:
    """Return E ln f as a function of a change in f, correct to second order.

    The truth, from which f changes, has mean 0, scatter I, ν = 1/η and `size` observed cells.
    """
    deltas, weights = radial_rule(eta, size)

    def h(deltas: Array, eta: Array) -> Array:
        return radial_value(deltas, eta, size)

    slopes = jax.grad(lambda deltas: h(deltas, eta).sum())
    curvatures = jax.grad(lambda deltas: slopes(deltas).sum())(deltas)  # h″ at each node
    # The rule is exact for the second derivative in ν, which adds 2ν ∂h/∂η to that in η. The term's
    # mean is zero. At a large ν it only magnifies rounding, and the rule is exact without it.
    nu_is_small = eta > (1e-3 if eta.dtype == jnp.float64 else 2e-2)
    score = jax.grad(lambda eta: weights @ h(deltas, eta))(eta)
    correction = jnp.where(nu_is_small, score / jnp.where(nu_is_small, eta, 1), 0)

    def expected(change: _DenseLaw) -> Array:
        p = change.mean.size
        roots = [
            inverse_root(jnp.eye(len(scatter), dtype=scatter.dtype) + scatter)
            for scatter in change.scatters
        ]
        log_det = sum(-2 * (p // len(root)) * jnp.log(jnp.diagonal(root)).sum() for root in roots)
        shift = (mode_products(roots, change.mean[..., None]) ** 2).sum()
        # The mean of the precision's eigenvalues, and of their squares. Each missing cell adds a 1.
        mean_eigenvalue = (math.prod((root**2).sum() for root in roots) - (p - size)) / size
        mean_square = (
            math.prod(((root.T @ root) ** 2).sum() for root in roots) - (p - size)
        ) / size
        # The mean m and the variance v of δ over all directions, at each node.
        mean = deltas * mean_eigenvalue + shift
        variance = (
            2 * deltas**2 * (mean_square - mean_eigenvalue**2) / (size + 2)
            + 4 * deltas * shift / size
        )
        radial = h(mean, eta + change.eta) + curvatures * variance / 2
        return weights @ radial + correction * change.eta**2 - log_det / 2

    return expected


def _gross_size(roots: list[Array], change: Params) -> Array:
    """Return about the information that a change would have, if none of its parts cancelled.

    It counts every cell as observed. `roots` are the inverse roots of the modes' scatters.
    """
    total = (mode_products(roots, change.mean[..., None]) ** 2).sum()
    for root, (loadings, psi) in zip(roots, change.modes, strict=True):
        of_mode = ((root @ loadings) ** 2).sum() + ((psi * (root**2).sum(0)) ** 2).sum()
        total += change.mean.size // len(root) * of_mode
    return total


class _Information(NamedTuple):
    """The information in one observation or in several, with what bounds its rounding."""

    matrix: Array  # (D, D)
    gross: Array  # each coordinate's `_gross_size`, (D,)
    condition: Array  # a condition number


def _information_in_one(
    build: Callable[[Array], Params], theta: Array, observed: Array | None
) -> _Information:
    """Return the information about θ in one observation, of which these cells are `observed`."""
    params, change_of_params = jax.linearize(build, theta)
    law, change_of_law = jax.linearize(lambda params: _dense_law(params, observed), params)
    roots = [inverse_root(scatter) for scatter in law.scatters]
    if observed is None:
        mode_roots = roots
        size = jnp.asarray(law.mean.size, theta.dtype)
    else:
        mode_roots = [inverse_root(mode.scatter()) for mode in params.modes]
        size = jnp.asarray(jnp.maximum(observed.sum(), 1), theta.dtype)
    expected = _expected_log_density(law.eta, size)

    def loss(step: Array) -> Array:
        """Return −E ln f after a step in θ, in units in which the true scatter is I."""
        mean, scatters, eta = change_of_law(change_of_params(step))
        white = [root @ scatter @ root.T for root, scatter in zip(roots, scatters, strict=True)]
        return -expected(_DenseLaw(mode_products(roots, mean[..., None])[..., 0], white, eta))

    _, times_hessian = jax.linearize(jax.grad(loss), loops.varying(jnp.zeros_like(theta)))

    def row_and_gross_size(step: Array) -> Array:
        return jnp.append(times_hessian(step), _gross_size(mode_roots, change_of_params(step)))

    entries = len(theta) + sum(leaf.size for leaf in jax.tree.leaves(law))
    rows = _images_of_basis(row_and_gross_size, theta, entries)
    # The trace of the inverse correlations; and at a small ν the least node loses digits.
    pairs = zip(roots, law.scatters, strict=True)
    trace = sum((root**2).sum(0) @ jnp.diagonal(scatter) for root, scatter in pairs)
    condition = trace + 50 * law.eta
    return _Information(rows[:, :-1], rows[:, -1], condition)


def _distinct_observations(sample: ModelSample) -> tuple[Array, PyTree, Array | None]:
    """Return the weights, (n,), the inputs, and the masks of observed cells, (n, p), or None.

    If no cell is missing, observations with the same inputs are merged, and their weights added.
    """
    x, weights, missing_cells, inputs = sample
    values, places = (None, None) if inputs is None else (inputs.values, inputs.places)
    if missing_cells:
        values = values if places is None else take(values, places)
        return weights, values, ~jnp.isnan(x).reshape(len(x), -1)
    if inputs is None:
        return weights.sum(keepdims=True), None, None
    if places is not None:
        weights = jax.ops.segment_sum(weights, places, count_laws(inputs))
    return weights, values, None


def exact_expectation(law: Family, theta: Array, sample: ModelSample) -> Expectation:
    """Return the expectation of minus the Hessian of a whole sample's log-likelihood at θ.

    Only the sample's weights, inputs and pattern of missing cells are read.
    """

    def add(total: _Information, observation: PyTree) -> tuple[_Information, None]:
        weight, inputs, observed = observation
        new = _information_in_one(lambda theta: law.build(theta, inputs), theta, observed)
        worst = jnp.maximum(total.condition, new.condition)
        matrix, gross = total.matrix + weight * new.matrix, total.gross + weight * new.gross
        return _Information(matrix, gross, worst), None

    zeros = jnp.zeros((len(theta), len(theta)), theta.dtype)
    weights, inputs, observed = _distinct_observations(sample)
    start = _Information(zeros, zeros[0], zeros[0, 0])
    (matrix, gross, condition), _ = loops.scan(add, start, (weights, inputs, observed))
    growth = condition + len(weights) ** 0.5  # a sum's rounding is a random walk
    return Expectation((matrix + matrix.T) / 2, zeros, gross, growth)
