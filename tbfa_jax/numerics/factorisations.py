"""Factorisations whose derivatives, of every order, are only matrix products.

On a CPU, jaxlib shares a batched LAPACK call among XLA's threads and blocks until they finish. When
every thread makes such a call at once, the program hangs. Here `vmap` makes the calls one lane at a
time, and a derivative makes none, so no order of `vmap` and `grad` gives LAPACK a batch.

Invert a stack of small positive definite matrices.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import lane_by_lane


def _product(a: Array, b: Array, c: Array) -> Array:
    # A derivative's rule may be traced outside the program that asks for full precision.
    return jnp.matmul(jnp.matmul(a, b, precision="highest"), c, precision="highest")


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """A⁻¹ of a small square matrix."""
    return lane_by_lane(jnp.linalg.inv)(matrix)


inverse.defjvps(lambda change, result, _: -_product(result, change, result))


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """The inverse W of the Cholesky factor, so W'W = A⁻¹. NaN unless A is positive definite."""

    def factorise(matrix: Array) -> Array:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)

    return lane_by_lane(factorise)(matrix)


def _inverse_root_change(change: Array, root: Array, _: Array) -> Array:
    """From W A W' = I, the lower triangular dW W⁻¹ and its transpose add up to −W dA W'."""
    white = _product(root, (change + change.T) / 2, root.T)
    halved = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return -jnp.matmul(white * halved, root, precision="highest")


inverse_root.defjvps(_inverse_root_change)


@jax.custom_jvp
def triangularising_rotation(square: Array) -> Array:
    """The orthogonal Q for which AQ is lower triangular, with no negative diagonal entry."""
    rotation, triangle = lane_by_lane(lambda a: tuple(jnp.linalg.qr(a.T)))(square)
    return jnp.where(diagonal_of(triangle)[None, :] < 0, -rotation, rotation)


def _rotation_change(change: Array, rotation: Array, square: Array) -> Array:
    """dQ = QΩ, with the skew Ω that keeps the entries of AQ above the diagonal at zero.

    A row that depends on those before it fixes no direction, so Ω leaves its column alone.
    """
    lower = jnp.matmul(square, rotation, precision="highest")
    # Below √ε of its row, a pivot would cost the derivative half of its digits.
    least = float(jnp.finfo(lower.dtype).eps) ** 0.5 * jnp.abs(lower).max(1)
    dependent = (jnp.abs(diagonal_of(lower)) <= least)[:, None]
    lower = jnp.where(dependent, jnp.eye(len(lower), dtype=lower.dtype), lower)
    above = jnp.triu(_product(inverse(lower), jnp.where(dependent, 0, change), rotation), 1)
    return jnp.matmul(rotation, above.T - above, precision="highest")


triangularising_rotation.defjvps(_rotation_change)


@jax.custom_jvp
def orthogonal_factor(square: Array) -> Array:
    """The Q of the polar form A = QH: the nearest orthogonal matrix. NaN unless A is finite."""

    def factorise(square: Array) -> Array:
        finite = jnp.isfinite(square).all()  # LAPACK's SVD may not return otherwise
        left, _, right = jnp.linalg.svd(jnp.where(finite, square, 0))
        return jnp.where(finite, jnp.matmul(left, right, precision="highest"), jnp.nan)

    return lane_by_lane(factorise)(square)


def _orthogonal_change(change: Array, factor: Array, square: Array) -> Array:
    """dQ = QΩ, where H stays symmetric if HΩ + ΩH = Q'dA − dA'Q."""
    symmetric, turned = (jnp.matmul(factor.T, a, precision="highest") for a in (square, change))
    identity = jnp.eye(len(square), dtype=square.dtype)
    system = inverse(jnp.kron(symmetric, identity) + jnp.kron(identity, symmetric))
    skew = jnp.matmul(system, (turned - turned.T).ravel(), precision="highest")
    return jnp.matmul(factor, skew.reshape(square.shape), precision="highest")


orthogonal_factor.defjvps(_orthogonal_change)


_SWEPT_UP_TO = 32


def _by_sweeps(matrices: Array) -> tuple[Array, Array]:
    """Gauss–Jordan elimination, on all matrices at once."""
    index = jnp.arange(matrices.shape[1])

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        pivot, is_pivot = a[k, k], (index == k)[:, None]
        row = jnp.where(is_pivot, -1, a[k])
        rest = jnp.where(is_pivot[:, None] | is_pivot[None], 0, a)
        return rest - row[:, None] * (row / pivot[None])[None], jnp.log(pivot)

    negated, logs = loops.scan(sweep, jnp.moveaxis(matrices, 0, -1), index)
    return -jnp.moveaxis(negated, -1, 0), logs.sum(0)


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    root = inverse_root(matrix)
    return root.T @ root, -2 * jnp.log(jnp.diagonal(root)).sum()


@jax.custom_jvp
def invert_each(matrices: Array) -> tuple[Array, Array]:
    """The inverses, (n, h, h), and the logarithms of the determinants, (n,)."""
    if matrices.shape[1] <= _SWEPT_UP_TO:
        return _by_sweeps(matrices)
    return jax.vmap(_by_cholesky)(matrices)


@invert_each.defjvp
def _change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """dA⁻¹ = −A⁻¹ dA A⁻¹ and d ln |A| = tr(A⁻¹ dA): two products, in place of h sweeps."""
    inverses, _ = found = invert_each(*primals)
    # A derivative's rule may be traced outside the program that asks for full precision.
    half = jnp.matmul(inverses, tangents[0], precision="highest")
    of_inverses = -jnp.matmul(half, inverses, precision="highest")
    return found, (of_inverses, (inverses * tangents[0]).sum((1, 2)))
