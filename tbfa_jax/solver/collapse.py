"""Signs that the likelihood has no proper maximum."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Params, at_floor, default_floor, variances
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import weighted_sums
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.mode.spectrum import is_singular

# Identical observations have distances that agree to this, even in float32.
_TIED = 1e-5
# Once the others hold less of Σ wτ than this, they no longer move the mean back.
_NEGLIGIBLE_WEIGHT = 1e-4
# In a Heywood case ψ_i Σ⁻¹_ii goes to zero with ψ_i. Among k dependent variables it stays near 1/k.
DEPENDENT_NOISE_FRACTION = 0.25
# With only d or d + 1 fibres, a scatter can be singular to rounding by chance.
_SPARE_FIBRES = 2
# A scatter has collapsed once it has shrunk by ε to this power. Rounding takes over near ε².
_SHRUNK = 1.25


def has_collapsed(distances: Distances, weights: Array, nu: Array) -> Array:
    """Whether the mean has fallen onto one observation, or onto k identical ones (eq. 9.1)."""
    delta, _, p = distances
    nearest = delta <= jnp.where(weights > 0, delta, jnp.inf).min() * (1 + _TIED)
    tau, other = expected_weight(delta, 1 / nu, p), (~nearest).astype(delta.dtype)
    _, nearest_cells, others, total_tau, others_tau = weighted_sums(
        weights, (1 - other) * p, other, tau, other * tau
    )
    alone = others_tau < _NEGLIGIBLE_WEIGHT * total_tau
    return alone & (others > 0) & (nu * others < nearest_cells)


def has_shrunk(params: Params, start: Params) -> Array:
    """Whether some cell's scatter is all but zero beside the start's, as under eq. 9.3."""
    pairs = zip(params.modes, start.modes, strict=True)
    ratio = math.prod((variances(now) / variances(first)).min() for now, first in pairs)
    return jnp.asarray(ratio) < float(jnp.finfo(params.nu.dtype).eps) ** _SHRUNK


def has_dependent_variables(
    params: Params,
    whiteners: Sequence[Whitener],
    diagnostics: Sequence[ModeDiagnostics],
    weights: Array,
    floor: Array,
) -> Array:
    """Whether some variables are exact linear functions of others (eq. 9.2).

    Either a mode's scatter is singular although there are enough fibres to fill it, or the
    floor is all that keeps the fitted scatter from being singular. A floor that the user has
    raised is a constraint of their model, and is no such sign.
    """
    residuals = (weights > 0).sum().astype(weights.dtype) - 1  # the mean takes one
    signs = []
    for mode, whitener, own in zip(params.modes, whiteners, diagnostics, strict=True):
        d = len(mode.loadings)
        enough_fibres = residuals * (params.mean.size // d) >= d + _SPARE_FIBRES
        signs.append(is_singular(own.unexplained) & enough_fibres)
        held = at_floor(mode, jnp.minimum(floor, default_floor(floor.dtype)))
        signs.append((held & (whitener.noise_fraction() > DEPENDENT_NOISE_FRACTION)).any())
    return jnp.stack(signs).any()
