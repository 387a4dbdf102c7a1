"""Compare two sets of parameters, although factors can turn and scale can move between modes.

`align` finds, among the parameters of one distribution, those that lie nearest to a target.
`scatter_error` and `subspace_distance` measure how far an estimate lies from the truth, in ways
that no rotation or shift of scale changes.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.params import Mode, Params, move_scale, ranks_of, variances
from tbfa_jax.numerics.factorisations import orthogonal_factor
from tbfa_jax.numerics.lowrank import orthonormal
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.runtime.compiling import compiled


def _standardised(mode: Mode) -> Array:
    """Return the standardised loadings L_ik/√Σ_ii, (d, q)."""
    return mode.loadings / jnp.sqrt(variances(mode))[:, None]


def _turned(mode: Mode, target: Mode) -> Mode:
    """Return the mode with its factors turned towards the target's, by Procrustes' rotation."""
    if not mode.loadings.size:
        return mode
    rotation = orthogonal_factor(_standardised(mode).T @ _standardised(target))
    return mode._replace(loadings=mode.loadings @ rotation)


@compiled()
def _aligned(params: Params, target: Params) -> Params:
    pairs = list(zip(params.modes, target.modes, strict=True))
    # Variances stay clear of zero, where a single uniqueness, as in `identify`, may not.
    ratios = [jnp.exp(jnp.log(variances(mode) / variances(aim)).mean()) for mode, aim in pairs[:-1]]
    turned = tuple(_turned(mode, aim) for mode, aim in pairs)
    return move_scale(params._replace(modes=turned), ratios)


def _align_batch(params: Params, target: Params, batch: tuple[int, ...]) -> Params:
    """Align each member of a batch of parameters, whose leading axes have the shape `batch`."""
    if any(np.shape(leaf)[: len(batch)] != batch for leaf in jax.tree.leaves(params)):
        raise ValueError(
            f"The mean of params has the leading axes {batch}, so all of its arrays need them, "
            "and nu too. Build the batch with jax.vmap."
        )
    members = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), params
    )
    aligned = jax.vmap(lambda member: align(member, target))(members)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), aligned)


def align(params: Params, target: Params) -> Params:
    """Return the same distribution, in the form that is nearest to the target's.

    Use it before you average posterior draws or replicates. `identify` does not serve there: it
    takes each factor's direction from a few loadings, which may be near zero.

    Each mode's loadings L become LQ, for the orthogonal Q that minimises ‖ΛQ − Λ_target‖, where Λ
    holds the standardised loadings L_ik/√Σ_ii (Procrustes). So factors may turn, swap and change
    sign. In every mode but the last, the Σ_ii get the geometric mean of the target's, and the last
    mode takes up that scale. Neither step depends on the variables' units.

    Args:
        params: One model, or a batch whose arrays all have the same leading axes.
        target: One model of the same shape and ranks, such as a fit's or the truth.

    Example:
        >>> col, row = params.modes
        >>> other = params._replace(modes=(col._replace(loadings=-col.loadings[:, ::-1]), row))
        >>> bool(jnp.allclose(tbfa.align(other, params).modes[0].loadings, col.loadings))
        True
    """
    target = as_params(target)
    batch = np.shape(params.mean)[: -target.mean.ndim] if isinstance(params, Params) else ()
    if batch and len(params.modes) == len(target.modes):
        return _align_batch(params, target, batch)
    params = as_params(params)
    if params.mean.shape != target.mean.shape or ranks_of(params) != ranks_of(target):
        raise ValueError(
            f"params has shape {params.mean.shape} and ranks {ranks_of(params)}, but target has "
            f"shape {target.mean.shape} and ranks {ranks_of(target)}."
        )
    return _aligned(params, jax.tree.map(lambda leaf: leaf.astype(params.mean.dtype), target))


@compiled()
def _scatter_error(estimate: Params, truth: Params) -> Array:
    """Return ‖Σ̂ − Σ‖/‖Σ‖ from the modes' scatters alone.

    With r the ratio of the two norms and c the cosine between the two matrices, its square is
    (r − 1)² + 2r(1 − c). Both r and c are products over the modes, and nothing cancels.
    """
    ratio, gap = jnp.ones_like(truth.nu), jnp.zeros_like(truth.nu)  # r, and 1 − c
    estimated_scatters = [mode.scatter() for mode in estimate.modes]
    true_scatters = [mode.scatter() for mode in truth.modes]
    if len(estimate.modes) != len(truth.modes):  # one is a model of flattened observations
        estimated_scatters = [functools.reduce(jnp.kron, estimated_scatters)]
        true_scatters = [functools.reduce(jnp.kron, true_scatters)]
    for scatter, true_scatter in zip(estimated_scatters, true_scatters, strict=True):
        size, true_size = jnp.linalg.norm(scatter), jnp.linalg.norm(true_scatter)
        ratio *= size / true_size
        gap += (1 - gap) * ((scatter / size - true_scatter / true_size) ** 2).sum() / 2
    return safe_sqrt((ratio - 1) ** 2 + 2 * ratio * gap)


def scatter_error(estimate: Params, truth: Params) -> Array:
    """Return the paper's measure, ‖Σ̂ − Σ‖/‖Σ‖ in the Frobenius norm, with no p × p matrix.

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


def subspace_distance(first: ArrayLike, second: ArrayLike) -> Array:
    """Return √(1 − tr(P_1 P_2)/q) for two matrices of loadings, (d, q_1) and (d, q_2).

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
