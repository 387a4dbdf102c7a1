"""What is reported of a stated structure, as smooth functions of the groups' entries."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.estimation.structures.entries import (
    Entries,
    ModeEntries,
    factor_root,
    mode_of,
)
from tbfa_jax.estimation.structures.stated import StatedMode, Structure
from tbfa_jax.numerics.tensor import along, outer


def _standardised(scatter: Array) -> tuple[Array, Array]:
    deviations = jnp.sqrt(jnp.diagonal(scatter))
    return deviations, scatter / deviations[:, None] / deviations[None]


def _signs(stated: StatedMode, own: ModeEntries, first: ModeEntries) -> Array:
    """A factor's standardised loadings have a positive sum in the first group. Others follow it."""
    weights = 1 / jnp.diagonal(mode_of(stated, first).scatter())[:, None]
    leaning = (first.loadings * jnp.sqrt(weights)).sum(0)
    agreement = (own.loadings * first.loadings * weights).sum(0)
    return jnp.where((leaning * agreement < 0) & ~stated.has_marker(), -1, 1).astype(weights.dtype)


def _of_mode(stated: StatedMode, own: ModeEntries, signs: Array) -> dict[str, Array]:
    scatter = mode_of(stated, own).scatter()
    deviations, correlations = _standardised(scatter)
    if not stated.factors:
        return {"deviations": deviations, "correlations": correlations}
    root, loadings = factor_root(own) * signs[:, None], own.loadings * signs[None]
    of_factors, between = jnp.exp(own.log_deviations), _standardised(root @ root.T)[1]
    psi, keys = jnp.exp(own.log_psi), jnp.sign(loadings)
    # McDonald's ω: the factor's share in the sum of its variables, with reversed ones turned.
    omega = (of_factors * (keys * loadings).sum(0)) ** 2 / (keys * (scatter @ keys)).sum(0)
    return {
        "loadings": loadings,
        "standardized": loadings * of_factors[None] / deviations[:, None],
        "uniquenesses": psi,
        "unique shares": psi / deviations**2,
        "deviations": of_factors,
        "correlations": between,
        "omega": omega,
        "residual covariances": own.covariances,
        "residual correlations": own.covariances / jnp.sqrt(psi[stated.pairs].prod(1)),
    }


def describe(structure: Structure, entries: Entries, sizes: Any) -> dict[str, Any]:
    """From the entries of all groups. Every array has a leading axis of groups.

    An effect size is a factor's mean over the root of its scatter, pooled with the first group's
    by their `sizes`.
    """
    first = jax.tree.map(lambda leaf: leaf[0], entries)

    def of_group(own: Entries) -> tuple[dict[str, Any], Array]:
        means, modes = own.factor_means, []
        for axis, stated in enumerate(structure):
            signs = _signs(stated, own.modes[axis], first.modes[axis])
            modes.append(_of_mode(stated, own.modes[axis], signs))
            means = means * along(signs, axis, means.ndim) if stated.factors else means
        found = {"intercepts": own.intercepts, "means": means, "nu": jnp.exp(own.log_nu)}
        return found | {"modes": tuple(modes)}, outer([mode["deviations"] ** 2 for mode in modes])

    found, scatters = jax.vmap(of_group)(entries)
    sizes = along(jnp.asarray(sizes, scatters.dtype), 0, scatters.ndim)
    pooled = (sizes * scatters + (sizes * scatters)[:1]) / (sizes + sizes[:1])
    return found | {"effect sizes": found["means"] / jnp.sqrt(pooled)}
