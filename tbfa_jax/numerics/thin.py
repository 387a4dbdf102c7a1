"""Products for a block of small matrices, (d_1, d_2, n), as loops over its long rows.

XLA shares such a product among threads, and waking them costs more than the work. A loop that
calls no library becomes one kernel on one thread. On JAX 0.12 that makes a batch of 5 × 5 fits
with N = 500 about 1.35 times as fast.
"""

from jax import Array, lax

from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.tensor import fused_product
from tbfa_jax.runtime.placement import loops_are_kernels

# Longer modes gain little and compile for longer. The loops suit long rows that stay in cache.
_LONGEST_MODE, _SHORTEST_ROW, _MOST_CELLS = 6, 128, 2**15


def is_thin(x: Array) -> bool:
    small = x.ndim == 3 and max(x.shape[:2]) <= _LONGEST_MODE and 0 < x.size <= _MOST_CELLS
    return small and x.shape[-1] >= _SHORTEST_ROW and loops_are_kernels(x)


def whiten_block(whitener: Whitener, x: Array, axis: int) -> Array:
    """`whitener.whiten`, by a loop where that would be a batch of thin products."""
    if (matrix := whitener.dense) is None or axis != 1 or not is_thin(x):
        return whitener.whiten(x, axis)
    return lax.map(lambda rows: fused_product(matrix, rows, 0), x)


def thin_gram(x: Array, axis: int) -> Array:
    """`mode_gram` of x with itself, along axis 0 or 1."""

    def gram(rows: Array) -> Array:
        return lax.map(lambda row: rows @ row, rows)

    return lax.map(gram, x).sum(0) if axis else gram(x.reshape(len(x), -1))
