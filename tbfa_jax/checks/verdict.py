"""The comparison of two matrices block by block, and how fine it can be."""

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
    """Those of a user's matrix."""

    places: tuple[int, ...]  # in θ
    names: tuple[str, ...]
    blocks: tuple[str, ...]


def _scale(diagonal: Array, gross: Array) -> Array:
    """√I_ii. A coordinate may have no information, and rounding must not be divided by that."""
    share = 1e-4 if diagonal.dtype == jnp.float64 else 1e-2
    square = jnp.abs(diagonal) + share * gross
    underflow = float(jnp.finfo(diagonal.dtype).tiny) / tolerance_of(diagonal.dtype)
    return jnp.where(square == 0, 1, jnp.sqrt(square + underflow))


def judge(
    found: Expectation, given: Array, n: Array, resolution: Array, rows: Rows, exact: bool
) -> InformationCheck:
    """`given` is for n times the sample of `found`."""
    places, labels = np.array(rows.places), list(dict.fromkeys(rows.blocks))
    owners = np.array([labels.index(block) for block in rows.blocks])
    expected, bars = (n * matrix[places][:, places] for matrix in (found.matrix, found.bars))
    scale = _scale(jnp.diagonal(expected), n * found.gross[places])

    def largest(matrix: Array) -> Array:
        relative = jnp.abs(matrix) / scale[:, None] / scale[None, :]
        relative = jnp.where(jnp.isnan(relative), jnp.inf, relative)
        for _ in range(2):
            relative = jax.ops.segment_max(relative, owners, len(labels)).T
        return jnp.maximum(relative, relative.T)

    is_derived = ~jnp.isnan(given)
    errors, noise, sizes = (
        largest(jnp.where(is_derived, a, 0)) for a in (given - expected, bars, expected)
    )
    is_absent = largest(jnp.where(is_derived, jnp.inf, 0)) == 0
    eps, tolerance = float(jnp.finfo(given.dtype).eps), tolerance_of(given.dtype)
    # In float32 a whole block may be smaller than the tolerance, which is then lowered for it.
    least = tolerance if given.dtype == jnp.float64 else _LEAST_IN_FLOAT32
    allowed = jnp.clip(_SHARE / 2 * sizes, least, tolerance)
    limits = jnp.maximum(allowed, _ROUNDINGS * eps * found.growth) + ERROR_BARS * noise
    limits = jnp.where(jnp.isfinite(sizes), limits, jnp.nan)
    is_zero = (sizes + noise <= _ROUNDINGS * eps) & (limits <= _COARSEST)
    resolved = is_zero | (limits <= jnp.maximum(_SHARE * sizes, resolution))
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
        given=given,
        scale=scale,
        names=rows.names,
        blocks=rows.blocks,
        sampler_z=found.sampler_z,
    )
