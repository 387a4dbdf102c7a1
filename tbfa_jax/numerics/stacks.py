"""Invert a stack of small positive definite matrices.

On a CPU, JAX shares a batched LAPACK call among XLA's threads and blocks until they finish. When
every thread makes such a call at once, the program hangs. So none is made here.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from tbfa_jax.numerics.transforms import is_spread

_SWEPT_UP_TO = 32


def _by_sweeps(matrices: Array) -> tuple[Array, Array]:
    """Gauss–Jordan elimination, on all matrices at once."""
    index = jnp.arange(matrices.shape[1])

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        pivot, at = a[k, k], (index == k)[:, None]
        row = jnp.where(at, -1, a[k])
        rest = jnp.where(at[:, None] | at[None], 0, a)
        return rest - row[:, None] * (row / pivot[None])[None], jnp.log(pivot)

    negated, logs = lax.scan(jax.checkpoint(sweep), jnp.moveaxis(matrices, 0, -1), index)
    return -jnp.moveaxis(negated, -1, 0), logs.sum(0)


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(matrix)
    inverse = cho_solve((root, True), jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.log(jnp.diagonal(root)).sum()


def invert_each(matrices: Array) -> tuple[Array, Array]:
    """The inverses, (n, h, h), and the logarithms of the determinants, (n,)."""
    if matrices.shape[1] <= _SWEPT_UP_TO:
        return _by_sweeps(matrices)
    return (
        jax.vmap(_by_cholesky)(matrices) if is_spread(matrices) else lax.map(_by_cholesky, matrices)
    )
