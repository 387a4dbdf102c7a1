"""`align`: among the parameters of one distribution, those that lie nearest to a target."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.checks import as_params
from tbfa_jax.model.params import Mode, Params, move_scale, ranks_of, variances
from tbfa_jax.numerics.factorisations import orthogonal_factor
from tbfa_jax.runtime.compiling import compiled


def _standardised(mode: Mode) -> Array:
    return mode.loadings / jnp.sqrt(variances(mode))[:, None]


def _turned(mode: Mode, target: Mode) -> Mode:
    if not mode.loadings.size:
        return mode
    rotation = orthogonal_factor(_standardised(mode).T @ _standardised(target))
    return mode._replace(loadings=mode.loadings @ rotation)


@compiled()
def _aligned(params: Params, target: Params) -> Params:
    pairs = list(zip(params.modes, target.modes, strict=True))
    # Variances stay clear of zero, where a single uniqueness, as in `identify`, may not.
    ratios = [jnp.exp(jnp.log(variances(own) / variances(aim)).mean()) for own, aim in pairs[:-1]]
    return move_scale(params._replace(modes=tuple(_turned(*pair) for pair in pairs)), ratios)


def align(params: Params, target: Params) -> Params:
    """The same distribution, in the form that is nearest to the target's.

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
        if any(np.shape(leaf)[: len(batch)] != batch for leaf in jax.tree.leaves(params)):
            raise ValueError(
                f"The mean of params has the leading axes {batch}, so all of its arrays need them, "
                "and nu too. Build the batch with jax.vmap."
            )
        flat = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), params)
        found = jax.vmap(lambda one: align(one, target))(flat)
        return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), found)
    params = as_params(params)
    own, aim = ((p.mean.shape, ranks_of(p)) for p in (params, target))
    if own != aim:
        raise ValueError(
            f"params has shape {own[0]} and ranks {own[1]}, but target has shape {aim[0]} and "
            f"ranks {aim[1]}."
        )
    return _aligned(params, jax.tree.map(lambda leaf: leaf.astype(params.mean.dtype), target))
