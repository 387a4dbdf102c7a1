"""A long mode: scoring steps for ψ between LOBPCG steps for the loadings, with no d × d matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.lowrank import orthonormal
from tbfa_jax.solver.mode import bounds
from tbfa_jax.solver.mode.profile import Spectrum, descending_eigh

# Above this length, products with the data cost less than the scatter and its eigenvectors, if
# the 3q vectors that are searched are also few beside d.
_LONG, _LEAST_VARIABLES_PER_FACTOR = 256, 8
_CG_STEPS = 12  # the information is close to its diagonal, which preconditions it
# A Ritz value is low by its squared residual over the gap to the next eigenvalue. That gap is
# unknown, and is taken to be the Ritz value over this number.
_INVERSE_GAP = 10
_ROUNDINGS = 4  # in the profile, in units of ε times the trace of Ψ⁻¹S


class Operator(NamedTuple):
    """A scatter matrix that is never formed."""

    diagonal: Array
    times: Callable[[Array], Array]  # (d, k) to (d, k)


class _Subspace(NamedTuple):
    """Ritz vectors V of S v = λ Ψ v, which remain a basis when Ψ changes. Each field is (d, q)."""

    loadings: Array
    vectors: Array
    image: Array  # S V
    previous: Array  # V one step earlier


def is_long(mode: Mode) -> bool:
    d, q = mode.loadings.shape
    return d > max(_LONG, _LEAST_VARIABLES_PER_FACTOR * q)


def _ritz_pairs(scatter: Operator, root: Array, last: _Subspace) -> tuple[Spectrum, Array]:
    """One LOBPCG step (eq. 4.1): q approximate eigenpairs of Ψ^-½ S Ψ^-½, and their images."""
    q = last.vectors.shape[1]
    basis = orthonormal(jnp.hstack([last.vectors * root, last.image / root, last.previous * root]))
    image = scatter.times(basis / root) / root
    values, coordinates = descending_eigh(basis.T @ image)
    return Spectrum(values[:q], basis @ coordinates[:, :q]), image @ coordinates[:, :q]


def _scoring_step(vectors: Array, psi: Array, gradient: Array, floor: Array) -> bounds.Proposal:
    """Eq. 4.3, by conjugate gradients. `vectors` are those kept as factors."""
    eps = float(jnp.finfo(psi.dtype).eps)
    noise_fraction = jnp.maximum(1 - (vectors**2).sum(1), eps)
    extra = bounds.bound_curvature(psi, gradient, floor) + eps

    def information(step: Array) -> Array:
        coupled = (vectors @ (vectors.T @ (vectors * step[:, None])) * vectors).sum(1)
        return (2 * noise_fraction - 1 + extra) * step + coupled

    diagonal = noise_fraction**2 + extra
    step, _ = cg(information, -gradient, maxiter=_CG_STEPS, M=lambda r: r / diagonal)
    return bounds.limited(step, psi, gradient, noise_fraction, floor)


def _evaluate(scatter: Operator, psi: Array, active: Array, floor: Array, last: _Subspace) -> Point:
    """The profile within the next subspace (eq. 4.2), and a step: one product with S in all."""
    root, diagonal = jnp.sqrt(psi).reshape(-1, 1), scatter.diagonal / psi
    spectrum, image = _ritz_pairs(scatter, root, last)
    kept = spectrum.kept(active)
    values = jnp.where(kept, spectrum.values, 1)[None, :]
    vectors = jnp.where(kept[None, :], spectrum.vectors, 0)
    residual = jnp.where(kept[None, :], image - spectrum.vectors * values, 0)
    remainder = diagonal - (vectors**2 * (values - 1)).sum(1)
    gradient = 1 - remainder + 2 * (vectors * residual * (1 - 1 / values)).sum(1)
    if psi.ndim:
        step, predicted = _scoring_step(vectors, psi, gradient, floor)
    else:
        step, predicted = bounds.isotropic_step(gradient, kept)
    # An active column that is not kept may only be a factor that the subspace has yet to find.
    error = jnp.where(active[None, :], image / spectrum.values[None, :] - spectrum.vectors, 0)
    return Point(
        position=psi,
        step=step,
        value=(remainder - jnp.log(diagonal)).sum() + jnp.log(values).sum(),
        rounding=_ROUNDINGS * float(jnp.finfo(psi.dtype).eps) * diagonal.sum(),
        predicted_decrease=predicted + _INVERSE_GAP * (error**2 * spectrum.values[None, :]).sum(),
        extra=_Subspace(
            spectrum.loadings(psi, active), spectrum.vectors / root, image * root, last.vectors
        ),
    )


def solve_long(
    scatter: Operator, mode: Mode, active: Array, relative_floor: Array, tol: Array
) -> Mode:
    """The best mode for this scatter, from the present one."""
    (d, q), psi = mode.loadings.shape, mode.uniquenesses
    diagonal = scatter.diagonal if psi.ndim else scatter.diagonal.mean()
    if not q:
        return mode._replace(uniquenesses=diagonal)
    floor = bounds.floor_for(mode, scatter.diagonal, relative_floor)
    psi = jnp.where(mode.loadings.any(), psi, diagonal)
    root = jnp.sqrt(psi).reshape(-1, 1)
    # Fixed directions in general position stand in for what the search has not yet found.
    directions = np.random.default_rng(0).standard_normal((3, d, q)).astype(psi.dtype)
    vectors, image, previous = directions
    vectors = jnp.where(mode.loadings.any(0, keepdims=True), mode.loadings / root, vectors)
    subspace = _Subspace(mode.loadings, vectors / root, image * root, previous / root)

    def advance(point: Point, length: Array, _: Array) -> Point:
        return _evaluate(scatter, bounds.moved(point, length, floor), active, floor, point.extra)

    start = unevaluated(psi, jnp.zeros_like(psi), subspace)
    best = descend(advance, start, tol, bounds.MAX_STEPS, bounds.FORCING)
    return Mode(best.extra.loadings, best.position)
