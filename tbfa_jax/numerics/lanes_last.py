"""Linear algebra on many small matrices at once, held as (d, d, ..., lanes).

A lane is one of the independent problems. Every operation is then arithmetic on long rows, which a
compiler vectorises, and no library is called for each matrix. No lane's result depends on the
others.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops

# So many squarings part two eigenvalues that differ by a thousandth, to float64's precision.
_MOST_SQUARINGS = 16


def total(rows: Iterable[Array]) -> Array:
    """Return the sum along the first axis, written out so that it fuses with its neighbours."""
    return functools.reduce(jnp.add, rows)


def product(a: Array, b: Array) -> Array:
    """Return each lane's matrix product: (i, k, ...) and (k, j, ...) give (i, j, ...)."""
    return total(a[:, k, None] * b[None, k] for k in range(len(b)))


def diagonal(matrix: Array) -> Array:
    """Return each lane's diagonal: (d, d, ...) gives (d, ...)."""
    return lax.slice_in_dim(lax.collapse(matrix, 0, 2), 0, None, len(matrix) + 1)


def identity_like(matrix: Array) -> Array:
    """Return an identity matrix for each lane, (d, d, ...)."""
    return lax.broadcast_in_dim(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.shape, (0, 1))


def solve_definite(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Return A⁻¹B, and whether the symmetric A is positive definite, for each lane.

    A has shape (d, d, ..., lanes), and B has (d, k, ..., lanes). The method is Gauss–Jordan
    elimination without exchanges, whose pivots are all positive just if A is definite.
    """
    d = len(matrix)
    row_numbers = lax.broadcasted_iota(jnp.int32, (d, *[1] * (matrix.ndim - 1)), 0)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        augmented, definite = state
        row = lax.dynamic_slice_in_dim(augmented, k, 1, axis=0)
        column = lax.dynamic_slice_in_dim(augmented, k, 1, axis=1)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, axis=1)
        row = row / pivot
        augmented = jnp.where(row_numbers == k, row, augmented - column * row)
        return augmented, definite & (pivot[0, 0] > 0)

    start = jnp.concatenate([matrix, right], 1), jnp.ones(matrix.shape[2:], bool)
    augmented, definite = loops.fori_loop(0, d, eliminate, start)
    return augmented[:, d:], definite


class _Squaring(NamedTuple):
    power: Array  # of the matrix, scaled to a trace of one, (d, d, ..., lanes)
    unfinished: Array  # (..., lanes)
    squarings: Array


def leading_projector(matrix: Array) -> Array:
    """Return uu' for the leading eigenvector u of each positive semidefinite matrix, (d, d, ...).

    Repeated squaring at a trace of one drives all other eigenvalues to zero. The result is NaN
    where the two leading eigenvalues are too close to part.
    """
    # At trace one, 1 − tr M² is about twice the second eigenvalue, and M² has its square.
    small = float(jnp.finfo(matrix.dtype).eps) ** 0.5

    def running(state: _Squaring) -> Array:
        return state.unfinished.any() & (state.squarings < _MOST_SQUARINGS)

    def square(state: _Squaring) -> _Squaring:
        power, unfinished, squarings = state
        squared = lax.optimization_barrier(product(power, power))
        trace = total(diagonal(squared))
        power = jnp.where(unfinished[None, None], squared * (1 / trace)[None, None], power)
        return _Squaring(power, unfinished & (1 - trace > small), squarings + 1)

    start = _Squaring(
        power=matrix / total(diagonal(matrix))[None, None],
        unfinished=jnp.ones(matrix.shape[2:], bool),
        squarings=jnp.int32(0),
    )
    end = loops.while_loop(running, square, start)
    return jnp.where(end.unfinished[None, None], jnp.nan, end.power)
