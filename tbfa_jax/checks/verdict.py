"""Compare a user's information matrix with the expected one, block by block.

Every entry is first divided by √(I_ii I_jj), so that it has no units. A block's *error* is then its
largest difference, and its *limit* is the largest error that rounding and simulation explain. It is
*resolved* if that limit is so small that a real mistake could not hide below it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.checks.results import ERROR_BARS, InformationCheck, tolerance_of

# A block is resolved if its limit is at most this share of its largest entry. Then it cannot pass
# when it is left out, halved, doubled or negated.
_SHARE = 0.2
_ROUNDINGS = 8  # units of rounding allowed for each unit of `growth`
_LEAST_IN_FLOAT32 = 2e-5  # some 170 roundings, for those of the formula that is checked
_COARSEST = 1e-2  # the widest limit at which a block of zeros counts as resolved


class Expectation(NamedTuple):
    """The expectation of minus the Hessian, with what is known of its accuracy."""

    matrix: Array  # (D, D)
    bars: Array  # its Monte Carlo standard errors
    gross: Array  # (D,) the size of the terms that each diagonal entry is the sum of
    growth: Array  # by how much rounding errors may have grown
    sampler_z: Array | None = None  # as in `InformationCheck`


class Rows(NamedTuple):
    """The coordinate that each row of a user's matrix stands for."""

    places: tuple[int, ...]  # its position in θ
    names: tuple[str, ...]  # such as "mean[0,1]"
    blocks: tuple[str, ...]  # such as "mean"


def _scale(diagonal: Array, gross: Array) -> Array:
    """Return √I_ii, (D,), kept above rounding, since a coordinate may have no information."""
    share = 1e-4 if diagonal.dtype == jnp.float64 else 1e-2
    square = jnp.abs(diagonal) + share * gross
    underflow = float(jnp.finfo(diagonal.dtype).tiny) / tolerance_of(diagonal.dtype)
    return jnp.where(square == 0, 1, jnp.sqrt(square + underflow))


def _limits(sizes: Array, noise: Array, growth: Array) -> Array:
    """Return each block's limit, from its largest entry and its largest error bar."""
    eps, tolerance = float(jnp.finfo(sizes.dtype).eps), tolerance_of(sizes.dtype)
    # In float32 a whole block may be smaller than the tolerance, which is then lowered for it.
    least = tolerance if sizes.dtype == jnp.float64 else _LEAST_IN_FLOAT32
    of_formula = jnp.clip(_SHARE / 2 * sizes, least, tolerance)
    limits = jnp.maximum(of_formula, _ROUNDINGS * eps * growth) + ERROR_BARS * noise
    return jnp.where(jnp.isfinite(sizes), limits, jnp.nan)


def _is_resolved(sizes: Array, noise: Array, limits: Array, resolution: Array) -> Array:
    """Return whether each block's limit is fine enough for a pass to mean something."""
    eps = float(jnp.finfo(sizes.dtype).eps)
    is_zero = (sizes + noise <= _ROUNDINGS * eps) & (limits <= _COARSEST)
    return is_zero | (limits <= jnp.maximum(_SHARE * sizes, resolution))


def judge(
    expectation: Expectation,
    information: Array,
    n: Array,
    resolution: Array,
    rows: Rows,
    exact: bool,
) -> InformationCheck:
    """Compare a user's `information` with n times the expectation, in these rows and columns.

    An entry of `information` that is NaN was not derived, and is left out.
    """
    places = np.array(rows.places)
    labels = list(dict.fromkeys(rows.blocks))
    block_of_row = np.array([labels.index(block) for block in rows.blocks])
    expected = n * expectation.matrix[places][:, places]
    bars = n * expectation.bars[places][:, places]
    scale = _scale(jnp.diagonal(expected), n * expectation.gross[places])

    def largest(matrix: Array) -> Array:
        """Return each block's largest entry without units, as a symmetric matrix of blocks."""
        relative = jnp.abs(matrix) / scale[:, None] / scale[None, :]
        relative = jnp.where(jnp.isnan(relative), jnp.inf, relative)
        for _ in range(2):  # over the rows, and then over the columns
            relative = jax.ops.segment_max(relative, block_of_row, len(labels)).T
        return jnp.maximum(relative, relative.T)

    is_derived = ~jnp.isnan(information)
    errors = largest(jnp.where(is_derived, information - expected, 0))
    noise = largest(jnp.where(is_derived, bars, 0))
    sizes = largest(jnp.where(is_derived, expected, 0))
    is_absent = largest(jnp.where(is_derived, jnp.inf, 0)) == 0
    limits = _limits(sizes, noise, expectation.growth)
    resolved = _is_resolved(sizes, noise, limits, resolution)
    # A block that was not derived does not stand in the way of a pass, unless none was derived.
    resolved = jnp.where(is_absent, is_derived.any(), resolved)

    def by_block(matrix: Array) -> dict[tuple[str, str], Array]:
        pairs = itertools.combinations_with_replacement(range(len(labels)), 2)
        return {(labels[a], labels[b]): matrix[a, b] for a, b in pairs}

    return InformationCheck(
        expected,
        by_block(errors),
        by_block(noise),
        exact,
        limits=by_block(limits),
        resolved=by_block(resolved),
        given=information,
        scale=scale,
        names=rows.names,
        blocks=rows.blocks,
        sampler_z=expectation.sampler_z,
    )
