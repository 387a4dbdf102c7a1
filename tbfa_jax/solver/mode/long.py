"""The factor analysis of a mode with so many variables that no d × d matrix is formed.

The loadings need only the q leading eigenpairs of Ψ^-½ S Ψ^-½. LOBPCG, an iterative eigensolver,
approximates them by *Ritz pairs*: the best eigenpairs within a small subspace. Its steps alternate
with steps of Fisher scoring for ψ, so neither waits for the other to converge. Section 4 of
docs/algorithm.md derives both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.conjugate_gradients import conjugate_gradients
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.lowrank import orthonormal
from tbfa_jax.solver.mode import bounds
from tbfa_jax.solver.mode.profile import Spectrum, descending_eigh

# Above this length, products with the data cost less than the scatter and its eigenvectors, if
# the 3q vectors that are searched are also few beside d.
_LONG = 256
_LEAST_VARIABLES_PER_FACTOR = 8
_CG_STEPS = 12  # the information is close to its diagonal, which preconditions it
_CG_RESIDUAL = 1e-5  # of the gradient, at which conjugate gradients stop sooner
# A Ritz value is low by its squared residual over the gap to the next eigenvalue. That gap is
# unknown, and is taken to be the Ritz value over this number.
_INVERSE_GAP = 10
_ROUNDINGS = 4  # in the profile, in units of ε times the trace of Ψ⁻¹S


class Operator(NamedTuple):
    """A scatter matrix S that is never formed."""

    diagonal: Array  # (d,)
    times: Callable[[Array], Array]  # from V to SV, both (d, k)


class _Subspace(NamedTuple):
    """Ritz vectors V of S v = λ Ψ v, which remain a basis when Ψ changes. Each field is (d, q)."""

    loadings: Array  # those that V gives
    vectors: Array  # V
    image: Array  # S V
    previous: Array  # V one step earlier


def is_long(mode: Mode) -> bool:
    """Return whether this mode is solved by `solve_long`, without forming its S."""
    d, q = mode.loadings.shape
    return d > max(_LONG, _LEAST_VARIABLES_PER_FACTOR * q)


def _ritz_pairs(scatter: Operator, root_psi: Array, subspace: _Subspace) -> tuple[Spectrum, Array]:
    """Take one step of LOBPCG (eq. 4.1), for A = Ψ^-½ S Ψ^-½.

    Return q approximate eigenpairs of A, and the product of A with their vectors, (d, q).
    """
    q = subspace.vectors.shape[1]
    spanning = subspace.vectors * root_psi, subspace.image / root_psi, subspace.previous * root_psi
    basis = orthonormal(jnp.hstack(spanning))
    image = scatter.times(basis / root_psi) / root_psi
    values, coordinates = descending_eigh(basis.T @ image)
    return Spectrum(values[:q], basis @ coordinates[:, :q]), image @ coordinates[:, :q]


def _scoring_step(vectors: Array, psi: Array, gradient: Array, floor: Array) -> bounds.Proposal:
    """Return the step of eq. 4.3. `vectors`, (d, q), are the eigenvectors kept as factors."""
    eps = float(jnp.finfo(psi.dtype).eps)
    noise_fraction = jnp.maximum(1 - (vectors**2).sum(1), eps)
    from_floor = bounds.bound_curvature(psi, gradient, floor) + eps

    def times_information(step: Array) -> Array:
        # For P = I − UU', the elementwise square P∘P is diag(2 P_ii − 1) + UU'∘UU'.
        coupled = (vectors @ (vectors.T @ (vectors * step[:, None])) * vectors).sum(1)
        return (2 * noise_fraction - 1 + from_floor) * step + coupled

    step, _ = conjugate_gradients(
        times_information,
        -gradient,
        goal=_CG_RESIDUAL**2 * (gradient @ gradient),
        max_steps=_CG_STEPS,
        diagonal=noise_fraction**2 + from_floor,
    )
    return bounds.limited(step, psi, gradient, noise_fraction, floor)


def _evaluate(
    scatter: Operator, psi: Array, active: Array, floor: Array, subspace: _Subspace
) -> Point:
    """Return the profile within the next subspace (eq. 4.2), and a step, by one product with S."""
    root_psi = jnp.sqrt(psi).reshape(-1, 1)
    diagonal = scatter.diagonal / psi  # of Ψ^-½ S Ψ^-½
    spectrum, image = _ritz_pairs(scatter, root_psi, subspace)

    # A pair that is not kept as a factor gets the value 1 and a vector of zeros, and adds nothing.
    kept = spectrum.kept(active)
    values = jnp.where(kept, spectrum.values, 1)[None, :]
    vectors = jnp.where(kept[None, :], spectrum.vectors, 0)
    residual = jnp.where(kept[None, :], image - spectrum.vectors * values, 0)
    remainder = diagonal - (vectors**2 * (values - 1)).sum(1)  # a_i in that equation
    gradient = 1 - remainder + 2 * (vectors * residual * (1 - 1 / values)).sum(1)
    if psi.ndim:
        step, gain_from_psi = _scoring_step(vectors, psi, gradient, floor)
    else:
        step, gain_from_psi = bounds.isotropic_step(gradient, kept)

    # An active column that is not kept may only be a factor that the subspace has yet to find.
    error = jnp.where(active[None, :], image / spectrum.values[None, :] - spectrum.vectors, 0)
    gain_from_vectors = _INVERSE_GAP * (error**2 * spectrum.values[None, :]).sum()
    return Point(
        position=psi,
        step=step,
        value=(remainder - jnp.log(diagonal)).sum() + jnp.log(values).sum(),
        rounding=_ROUNDINGS * float(jnp.finfo(psi.dtype).eps) * diagonal.sum(),
        predicted_decrease=gain_from_psi + gain_from_vectors,
        extra=_Subspace(
            loadings=spectrum.loadings(psi, active),
            vectors=spectrum.vectors / root_psi,
            image=image * root_psi,
            previous=subspace.vectors,
        ),
    )


def _first_subspace(loadings: Array, psi: Array) -> _Subspace:
    """Return a subspace that holds the present loadings, so that the first step cannot lose."""
    root_psi = jnp.sqrt(psi).reshape(-1, 1)
    # Fixed directions in general position stand in for what the search has not yet found.
    directions = np.random.default_rng(0).standard_normal((3, *loadings.shape)).astype(psi.dtype)
    vectors, image, previous = directions
    vectors = jnp.where(loadings.any(0, keepdims=True), loadings / root_psi, vectors)
    return _Subspace(loadings, vectors / root_psi, image * root_psi, previous / root_psi)


def solve_long(
    scatter: Operator, mode: Mode, active: Array, relative_floor: Array, tol: Array
) -> Mode:
    """Return the best mode for this scatter, starting from the present one.

    `relative_floor` is the least ψ_i/S_ii, and `tol` the decrease of the profile that is not worth
    another step. No other start is tried.
    """
    diagonal = scatter.diagonal if mode.uniquenesses.ndim else scatter.diagonal.mean()
    if not mode.loadings.size:  # without factors, the maximum is in closed form
        return mode._replace(uniquenesses=diagonal)
    floor = bounds.floor_for(mode, scatter.diagonal, relative_floor)
    psi = jnp.where(mode.loadings.any(), mode.uniquenesses, diagonal)

    def advance(point: Point, length: Array, _: Array) -> Point:
        return _evaluate(scatter, bounds.moved(point, length, floor), active, floor, point.extra)

    start = unevaluated(psi, jnp.zeros_like(psi), _first_subspace(mode.loadings, psi))
    best = descend(advance, start, tol, bounds.MAX_STEPS, bounds.FORCING)
    return Mode(best.extra.loadings, best.position)
