"""Linear algebra on many small matrices at once, held as (d, d, ..., lanes).

Every operation is then arithmetic on long rows, which a compiler vectorises, and no library is
called for each matrix. No lane's result depends on the others.
"""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops

# These part two eigenvalues that differ by a thousandth, to float64's precision.
_MOST_SQUARINGS = 16


def total(rows: Iterable[Array]) -> Array:
    """The sum along the first axis, written out, so that it fuses with its neighbours."""
    return functools.reduce(jnp.add, rows)


def product(a: Array, b: Array) -> Array:
    return total(a[:, k, None] * b[None, k] for k in range(len(b)))


def diagonal(matrix: Array) -> Array:
    return lax.slice_in_dim(lax.collapse(matrix, 0, 2), 0, None, len(matrix) + 1)


def identity_like(matrix: Array) -> Array:
    return lax.broadcast_in_dim(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.shape, (0, 1))


def solve_definite(matrix: Array, right: Array) -> tuple[Array, Array]:
    """A⁻¹B by Gauss and Jordan without exchanges, and whether the symmetric A is positive definite.

    B has the shape (d, k, ..., lanes).
    """
    d = len(matrix)
    rows = lax.broadcasted_iota(jnp.int32, (d, *[1] * (matrix.ndim - 1)), 0)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, definite = state
        row, column = (lax.dynamic_slice_in_dim(both, k, 1, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        row = row / pivot
        return jnp.where(rows == k, row, both - column * row), definite & (pivot[0, 0] > 0)

    start = jnp.concatenate([matrix, right], 1), jnp.ones(matrix.shape[2:], bool)
    both, definite = loops.fori_loop(0, d, eliminate, start)
    return both[:, d:], definite


def leading_projector(matrix: Array) -> Array:
    """uu' for the leading eigenvector u of a positive semidefinite matrix, by repeated squaring.

    It is NaN where the two leading eigenvalues are too close to part.
    """
    # At trace one, 1 − tr M² is about twice the second eigenvalue, and M² has its square.
    small = float(jnp.finfo(matrix.dtype).eps) ** 0.5

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, unfinished, count = state
        squared = lax.optimization_barrier(product(power, power))
        trace = total(diagonal(squared))
        power = jnp.where(unfinished[None, None], squared * (1 / trace)[None, None], power)
        return power, unfinished & (1 - trace > small), count + 1

    start = matrix / total(diagonal(matrix))[None, None], jnp.ones(matrix.shape[2:], bool)
    power, unfinished, _ = loops.while_loop(
        lambda state: state[1].any() & (state[2] < _MOST_SQUARINGS), square, (*start, jnp.int32(0))
    )
    return jnp.where(unfinished[None, None], jnp.nan, power)
