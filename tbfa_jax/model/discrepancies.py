"""How far an estimate lies from the truth, in ways that no rotation or shift of scale changes."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.lowrank import orthonormal
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.runtime.compiling import compiled


@compiled()
def _scatter_error(estimate: Params, truth: Params) -> Array:
    """With r the ratio of the norms and c the cosine between them, its square is
    (r − 1)² + 2r(1 − c). Both r and c are products over the modes, and nothing cancels."""
    ratio, gap = jnp.ones_like(truth.nu), jnp.zeros_like(truth.nu)  # r, and 1 − c
    scatters = [[mode.scatter() for mode in own.modes] for own in (estimate, truth)]
    if len(estimate.modes) != len(truth.modes):
        scatters = [[functools.reduce(jnp.kron, own)] for own in scatters]
    for first, second in zip(*scatters, strict=True):
        size, true_size = jnp.linalg.norm(first), jnp.linalg.norm(second)
        ratio *= size / true_size
        gap += (1 - gap) * ((first / size - second / true_size) ** 2).sum() / 2
    return safe_sqrt((ratio - 1) ** 2 + 2 * ratio * gap)


def scatter_error(estimate: Params, truth: Params) -> Array:
    """The paper's measure, ‖Σ̂ − Σ‖/‖Σ‖ in the Frobenius norm, with no p × p matrix.

    The ranks may differ. One of the two may be a model of the flattened observations,
    `x.reshape(N, -1)`, and only then is such a matrix formed.

    Example:
        >>> bool(tbfa.scatter_error(result.params, params) < 0.3)
        True
    """
    estimate = as_params(estimate)
    truth = as_params(truth, estimate.mean.dtype)
    shorter, longer = sorted((estimate.mean, truth.mean), key=jnp.ndim)
    if shorter.shape not in (longer.shape, (longer.size,)):
        raise ValueError(f"The shapes differ: {estimate.mean.shape} and {truth.mean.shape}.")
    return _scatter_error(as_params(estimate, truth.mean.dtype), truth)


@compiled()
def _subspace_distance(first: Array, second: Array) -> Array:
    narrow, wide = map(orthonormal, sorted((first, second), key=lambda a: a.shape[1]))
    outside = wide - narrow @ (narrow.T @ wide)
    return safe_sqrt((outside**2).sum() / jnp.maximum((wide**2).sum(), 1))


def subspace_distance(first: Any, second: Any) -> Array:
    """√(1 − tr(P_1 P_2)/q) for two matrices of loadings, (d, q_1) and (d, q_2).

    P projects onto a matrix's columns, and q is the larger rank. It is 0 for one space, and 1 for
    orthogonal ones.

    Example:
        >>> round(float(tbfa.subspace_distance(jnp.eye(4)[:, :1], jnp.ones((4, 1)))) ** 2, 6)
        0.75
    """
    first, second = as_floats(first, "first"), as_floats(second, "second")
    if first.ndim != 2 or second.ndim != 2 or len(first) != len(second):
        raise ValueError(
            f"It takes loadings of one mode, (d, q), not {first.shape} and {second.shape}."
        )
    dtype = jnp.promote_types(first.dtype, second.dtype)
    if not first.size or not second.size:
        return jnp.asarray(bool(first.size or second.size), dtype)
    return _subspace_distance(first.astype(dtype), second.astype(dtype))
