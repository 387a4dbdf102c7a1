"""Signs that the likelihood has no proper maximum."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from tbfa_jax.estimation.iteration import Findings
from tbfa_jax.estimation.mode_solver import is_singular
from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Params, at_floor, default_floor
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import weighted_sums


def has_collapsed(distances: Distances, weights: Array, nu: Array) -> Array:
    """Whether the mean has fallen onto one observation, or onto k identical ones.

    They then hold all of the weight, and if ν < p·k/(N − k) the likelihood grows without bound
    as the scatter shrinks.
    """
    delta, _, p = distances
    nearest = delta <= jnp.where(weights > 0, delta, jnp.inf).min() * (1 + 1e-5)
    pull, rest = expected_weight(delta, 1 / nu, p), (~nearest).astype(delta.dtype)
    _, cells, others, all_pull, others_pull = weighted_sums(
        weights, (1 - rest) * p, rest, pull, rest * pull
    )
    alone = others_pull < 1e-4 * all_pull
    return alone & (others > 0) & (nu * others < cells)


def has_dependent_variables(
    params: Params,
    factors: Sequence[Whitener],
    findings: Sequence[Findings],
    weights: Array,
    floor: Array,
) -> Array:
    """Whether some variables are exact linear functions of others.

    Either a mode's scatter is singular although there are enough fibres to fill it, or the
    floor is all that keeps the fitted scatter from being singular. A floor that the user has
    raised is a constraint of their model, and is no such sign.
    """
    spare = (weights > 0).sum().astype(weights.dtype) - 1
    signs = []
    for mode, factor, found in zip(params.modes, factors, findings, strict=True):
        d = len(mode.loadings)
        signs.append(is_singular(found.shares) & (spare * (params.mean.size // d) >= d + 2))
        held = at_floor(mode, jnp.minimum(floor, default_floor(floor.dtype)))
        signs.append((held & (factor.noise_share() > 0.25)).any())
    return jnp.stack(signs).any()
