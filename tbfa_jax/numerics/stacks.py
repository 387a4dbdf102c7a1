"""Invert a stack of small positive definite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.runtime import loops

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
