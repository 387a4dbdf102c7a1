"""Inverses and factorisations of small matrices, whose derivatives are only matrix products.

On a CPU, jaxlib shares a batched LAPACK call among XLA's threads and blocks until they finish. When
every thread makes such a call at once, the program hangs. Here `vmap` makes the calls one lane at a
time, and a derivative makes none, so no order of `vmap` and `grad` gives LAPACK a batch.

A *lane* is one member of a `vmap`. A *path* says whether a program is traced for a CPU or for an
accelerator. The *change* dA of a matrix A is its tangent in forward differentiation.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import current_path, lane_by_lane, on_path
from tbfa_jax.runtime.trees import PyTree

Factorisation = TypeVar("Factorisation", bound=Callable[[Array], PyTree])

_SWEPT_UP_TO = 32  # rows; `invert_each` leaves larger matrices to LAPACK


def _product(first: Array, *others: Array) -> Array:
    """Multiply matrices from left to right, in full precision.

    A derivative's rule may be traced outside the program that asks for full precision.
    """
    product = first
    for matrix in others:
        product = jnp.matmul(product, matrix, precision="highest")
    return product


def _with_derivative(change_of: Callable[..., PyTree]) -> Callable[[Factorisation], Factorisation]:
    """Give a factorisation the derivative `change_of(the matrix's change, result, matrix)`.

    JAX traces that rule later, and keeps it. It must then follow the device that the call was
    traced for, or a GPU would get the CPU's loop over the replicates.
    """

    def decorate(factorise: Factorisation) -> Factorisation:
        @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
        def factorised(path: str | None, matrix: Array) -> PyTree:
            with on_path(path):
                return factorise(matrix)

        @factorised.defjvp
        def rule(path: str | None, matrices: tuple[Array], changes: tuple[Array]) -> PyTree:
            result = factorised(path, *matrices)
            with on_path(path):
                return result, change_of(*changes, result, *matrices)

        @functools.wraps(factorise)
        def call(matrix: Array) -> PyTree:
            return factorised(current_path(), matrix)

        return cast(Factorisation, call)

    return decorate


def _inverse_change(change: Array, inverted: Array, _: Array) -> Array:
    """Return dA⁻¹ = −A⁻¹ dA A⁻¹."""
    return -_product(inverted, change, inverted)


@_with_derivative(_inverse_change)
def inverse(matrix: Array) -> Array:
    """Return the inverse of a small square matrix."""
    return lane_by_lane(jnp.linalg.inv)(matrix)


def _inverse_root_change(change: Array, root: Array, _: Array) -> Array:
    """Return the change dW of W = `inverse_root(A)`, for the change dA.

    From W A W' = I, the lower triangular dW W⁻¹ and its transpose add up to −W dA W'.
    """
    white = _product(root, (change + change.T) / 2, root.T)
    halved = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return -_product(white * halved, root)


@_with_derivative(_inverse_root_change)
def inverse_root(matrix: Array) -> Array:
    """Return the inverse W of the Cholesky factor of A, (d, d), so that W'W = A⁻¹.

    It is NaN unless A is positive definite.
    """

    def factorise(matrix: Array) -> Array:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)

    return lane_by_lane(factorise)(matrix)


def _rotation_change(change: Array, rotation: Array, square: Array) -> Array:
    """Return dQ = QΩ, with the skew Ω that keeps the entries of AQ above the diagonal at zero.

    A row that depends on those before it fixes no direction, so Ω leaves its column alone.
    """
    lower = _product(square, rotation)
    # Below √ε of its row, a pivot would cost the derivative half of its digits.
    least = float(jnp.finfo(lower.dtype).eps) ** 0.5 * jnp.abs(lower).max(1)
    dependent = (jnp.abs(diagonal_of(lower)) <= least)[:, None]
    lower = jnp.where(dependent, jnp.eye(len(lower), dtype=lower.dtype), lower)
    above = jnp.triu(_product(inverse(lower), jnp.where(dependent, 0, change), rotation), 1)
    return _product(rotation, above.T - above)


@_with_derivative(_rotation_change)
def triangularising_rotation(square: Array) -> Array:
    """Return the orthogonal Q that makes AQ lower triangular, with no negative diagonal entry."""
    rotation, triangle = lane_by_lane(lambda a: tuple(jnp.linalg.qr(a.T)))(square)
    return jnp.where(diagonal_of(triangle)[None, :] < 0, -rotation, rotation)


def _orthogonal_change(change: Array, factor: Array, square: Array) -> Array:
    """Return dQ = QΩ, with the skew Ω that keeps H = Q'A symmetric: HΩ + ΩH = Q'dA − dA'Q."""
    symmetric = _product(factor.T, square)
    turned = _product(factor.T, change)
    identity = jnp.eye(len(square), dtype=square.dtype)
    system = jnp.kron(symmetric, identity) + jnp.kron(identity, symmetric)
    skew = _product(inverse(system), (turned - turned.T).ravel())
    return _product(factor, skew.reshape(square.shape))


@_with_derivative(_orthogonal_change)
def orthogonal_factor(square: Array) -> Array:
    """Return the orthogonal matrix nearest to A: the Q of its polar form A = QH.

    It is NaN unless A is finite.
    """

    def factorise(square: Array) -> Array:
        finite = jnp.isfinite(square).all()  # LAPACK's SVD may not return otherwise
        left, _, right = jnp.linalg.svd(jnp.where(finite, square, 0))
        return jnp.where(finite, _product(left, right), jnp.nan)

    return lane_by_lane(factorise)(square)


def _by_sweeps(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and log-determinants of a stack, by Gauss–Jordan elimination.

    Sweeping every pivot of a symmetric matrix leaves minus its inverse, and the product of the
    pivots is its determinant. The stack lies last, (h, h, n), so all matrices are swept at once.
    """
    index = jnp.arange(matrices.shape[1])

    def sweep(stack: Array, k: Array) -> tuple[Array, Array]:
        pivot = stack[k, k]
        is_pivot = (index == k)[:, None]
        row = jnp.where(is_pivot, -1, stack[k])
        rest = jnp.where(is_pivot[:, None] | is_pivot[None], 0, stack)
        return rest - row[:, None] * (row / pivot[None])[None], jnp.log(pivot)

    negated, log_pivots = loops.scan(sweep, jnp.moveaxis(matrices, 0, -1), index)
    return -jnp.moveaxis(negated, -1, 0), log_pivots.sum(0)


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse and the log-determinant of one positive definite matrix."""
    root = inverse_root(matrix)
    return root.T @ root, -2 * jnp.log(jnp.diagonal(root)).sum()


def _change_of_each(changes: Array, inverted: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
    """Return dA⁻¹ = −A⁻¹ dA A⁻¹ and d ln |A| = tr(A⁻¹ dA): two products, in place of h sweeps."""
    inverses, _log_dets = inverted
    return -_product(inverses, changes, inverses), (inverses * changes).sum((1, 2))


@_with_derivative(_change_of_each)
def invert_each(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses, (n, h, h), and log-determinants, (n,), of positive definite matrices.

    Small ones are inverted all at once by Gauss–Jordan sweeps, in place of a call of LAPACK for
    each. That makes a study with missing cells 1.6 times as fast.
    """
    if matrices.shape[1] <= _SWEPT_UP_TO:
        return _by_sweeps(matrices)
    return jax.vmap(_by_cholesky)(matrices)
