"""Which cells of an observation the others contradict.

Given the other m observed cells, a cell's residual over its deviation is t on ν + m degrees of
freedom. With z² = (K r)_j²/K_jj, and δ the distance without the cell, its square is
z²(ν + m)/(ν + δ). So an observation that is large in all its cells has no bad one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.extended import AnyParams, ExtendedParams, cell_variances
from tbfa_jax.model.precision import precision_of
from tbfa_jax.numerics.special import scaled_log1p
from tbfa_jax.numerics.tensor import outer
from tbfa_jax.runtime import loops

LOOK_AHEAD = 3  # cells past the bound, since bad cells mask each other


class _Removal(NamedTuple):
    """The precision of the cells that are left, K − U'U, in each of N observations."""

    solved: Array  # that precision times the residual, (N, p)
    diagonal: Array  # its diagonal, (N, p)
    rows: Array  # U, (N, steps, p)
    left: Array  # the cells not yet removed, (N, p)


def normal_square(z_square: Array, delta: Array, m: Array, eta: Array) -> Array:
    """The χ²_1 value with the p-value of that t. Its error in the deviate is 2% at ν + m = 3."""
    return (1 + (m - 0.5) * eta) * scaled_log1p(z_square / (1 + delta * eta), eta).value


def flag_cells(params: AnyParams, x: Array, cutoff: Array, most: int, max_missing: int) -> Array:
    """A mask like x, (N, d_1, …, d_M). More than `most` flags in an observation mean too many.

    The cell with the largest z² is taken out, again and again. All are flagged up to the last one
    whose `normal_square` passed the cutoff. Holes are taken out first.
    """
    (n, *shape), p, whole = x.shape, params.mean.size, precision_of(params)
    precisions = [whitener.precision() for whitener in whole.whiteners]
    holes = jnp.isnan(x).reshape(n, p)
    # A value beyond this is flagged all the same, and would take the other cells' digits.
    limit = jnp.sqrt(cell_variances(params) / float(jnp.finfo(x.dtype).eps))
    residual = jnp.clip(jnp.nan_to_num(x - params.mean[None]), -limit[None], limit[None])
    steps = min(max_missing + most + LOOK_AHEAD, p - 1)

    def column(cell: Array) -> Array:
        if isinstance(params, ExtendedParams):
            return whole.solve(jax.nn.one_hot(cell, p, dtype=x.dtype).reshape(*shape, 1)).ravel()
        pairs = zip(precisions, jnp.unravel_index(cell, tuple(shape)), strict=True)
        return outer([precision[index] for precision, index in pairs]).ravel()

    def remove(last: _Removal, step: Array) -> tuple[_Removal, tuple[Array, Array]]:
        squares = jnp.where(holes, jnp.inf, last.solved**2 / last.diagonal)
        cell = jnp.argmax(jnp.where(last.left, squares, -1), 1)

        def at_cell(values: Array) -> Array:
            return jax.vmap(lambda own, j: own[..., j])(values, cell)

        deviation = jnp.sqrt(at_cell(last.diagonal))[:, None]
        row = (
            jax.vmap(column)(cell) - jnp.einsum("ns,nsp->np", at_cell(last.rows), last.rows)
        ) / deviation
        z = at_cell(last.solved)[:, None] / deviation
        left = last.left & (jnp.arange(p)[None] != cell[:, None])
        after = _Removal(
            last.solved - z * row, last.diagonal - row**2, last.rows.at[:, step].set(row), left
        )
        return after, (cell, z[:, 0] ** 2)

    start = _Removal(
        solved=whole.solve(jnp.moveaxis(residual, 0, -1)).reshape(p, n).T,
        diagonal=jnp.tile(whole.diagonal().reshape(1, p), (n, 1)),
        rows=jnp.zeros((n, steps, p), x.dtype),
        left=jnp.ones((n, p), bool),
    )
    number = jnp.arange(steps)[:, None]
    end, (cells, squares) = loops.scan(remove, start, number[:, 0])
    # Distances are added up from the last, since subtracting a huge z² would leave no digits.
    least = jnp.maximum(jnp.where(end.left, residual.reshape(n, p) * end.solved, 0).sum(1), 0)
    later = jnp.pad(jax.lax.cumsum(squares[1:], reverse=True), ((0, min(steps, 1)), (0, 0)))
    values = normal_square(
        squares, least[None] + later, (p - 1 - number).astype(x.dtype), 1 / params.nu
    )
    count = holes.sum(1)[None]
    passed = (values > cutoff) & (number >= count) & (number < count + most + LOOK_AHEAD)
    taken = number <= jnp.where(passed, number, -1).max(0, keepdims=True, initial=-1)
    flags = jax.vmap(lambda own, value: jnp.zeros(p, bool).at[own].set(value), 1)(cells, taken)
    return (flags & ~holes).reshape(x.shape)
