"""One group's parameters, from entries that may take any value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.estimation.structures.stated import StatedMode, Structure
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.tensor import mode_product


class ModeEntries(NamedTuple):
    """Those that a kind of mode does not use are empty."""

    log_psi: Array  # ln ψ, (d,); if unstructured, the log of the diagonal; or one for all, (1,)
    loadings: Array  # Λ, (d, q)
    log_deviations: Array  # of the factors, (q,)
    below: Array  # under a unit diagonal: a root of the factors' scatter, or of an unstructured one
    covariances: Array  # of the residual pairs, (r,); or Fisher's z of the one correlation, (1,)


class Entries(NamedTuple):
    intercepts: Array  # (d_1, …, d_M)
    factor_means: Array  # the same shape, but with q for d in each mode that has factors
    modes: tuple[ModeEntries, ...]
    log_nu: Array


def _unit_triangle(below: Array, size: int) -> Array:
    return jnp.eye(size, dtype=below.dtype).at[np.tril_indices(size, -1)].set(below)


def factor_root(entries: ModeEntries) -> Array:
    """A root of the factors' scatter Φ, (q, q). Rows of length 1 give their correlations."""
    root = _unit_triangle(entries.below, len(entries.log_deviations))
    return root * (jnp.exp(entries.log_deviations) / jnp.sqrt((root**2).sum(1)))[:, None]


def _correlations(stated: StatedMode, z: Array) -> Array:
    d, lags = len(stated.pattern), stated.lags()
    if stated.kind == "ar1":  # by products, as the derivatives of a power fail at ρ = 0
        return jnp.cumprod(jnp.where(np.arange(d) > 0, jnp.tanh(z), 1))[lags]
    # This maps the line onto (−1/(d − 1), 1), where an exchangeable scatter is positive definite.
    return jnp.where(lags > 0, jnp.expm1(2 * z) / (jnp.exp(2 * z) + d - 1), 1)


def mode_of(stated: StatedMode, entries: ModeEntries) -> Mode:
    d, psi = len(stated.pattern), jnp.exp(entries.log_psi)
    if stated.kind == "diagonal":
        return Mode(entries.loadings, psi)
    if stated.kind == "unstructured":
        root = _unit_triangle(entries.below, d)
        if not stated.ties_diagonal:  # in a stored θ, ψ is then given the variables before
            return Mode.from_scatter((root * psi[None]) @ root.T)
        root *= jnp.sqrt(psi / (root**2).sum(1))[:, None]
        return Mode.from_scatter(root @ root.T)
    if stated.kind != "factors":
        return Mode.from_scatter(psi[0] * _correlations(stated, entries.covariances[0]))
    mode = Mode(entries.loadings @ factor_root(entries), psi)
    if not len(stated.pairs):
        return mode
    above = jnp.zeros((d, d), psi.dtype).at[tuple(stated.pairs.T)].set(entries.covariances)
    return Mode.from_scatter(mode.scatter() + above + above.T)


def params_of(structure: Structure, entries: Entries, nu: float | None) -> Params:
    """The mean is the intercepts plus the factors' means, times Λ along each mode that has one."""
    shift = entries.factor_means
    for axis, (stated, own) in enumerate(zip(structure, entries.modes, strict=True)):
        shift = mode_product(own.loadings, shift, axis) if stated.factors else shift
    modes = tuple(map(mode_of, structure, entries.modes))
    tails = jnp.exp(entries.log_nu) if nu is None else jnp.asarray(nu, shift.dtype)
    return Params(entries.intercepts + shift, modes, tails)
