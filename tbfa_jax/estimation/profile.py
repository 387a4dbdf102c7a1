"""One mode's problem, min ln |Σ| + tr(Σ⁻¹S), with the loadings profiled out.

For given Ψ the best loadings come from the leading eigenpairs of Ψ^-½ S Ψ^-½. What remains is
a smooth function of ψ, also at ψ_i = 0. Steps are relative changes, ψ ← ψ (1 + step), so a
uniqueness reaches its floor in a few of them, where steps in ln ψ would crawl.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from tbfa_jax.estimation.moments import Operator
from tbfa_jax.numerics.descent import Point
from tbfa_jax.numerics.lowrank import orthonormal
from tbfa_jax.numerics.tensor import diagonal_of, matmul

_CG_STEPS = 12
_MOST_GROWTH = 20.0
_STILL_FALLING = -0.02


class Limits(NamedTuple):
    """What a mode's solution must respect."""

    floor: Array  # in the shape of the uniquenesses
    factors: Array  # (q,), false for columns that only pad the loadings


class Spectrum(NamedTuple):
    """The eigenpairs of Ψ^-½ S Ψ^-½, largest first."""

    values: Array
    vectors: Array

    def kept(self, factors: Array) -> Array:
        """Which eigenpairs become factors, (d,)."""
        return jnp.pad(factors, (0, len(self.values) - len(factors))) & (self.values > 1)

    def loadings(self, psi: Array, factors: Array) -> Array:
        q = len(factors)
        lengths = jnp.sqrt(jnp.where(self.kept(factors), self.values - 1, 0))[:q]
        return jnp.sqrt(psi).reshape(-1, 1) * self.vectors[:, :q] * lengths[None, :]


class Subspace(NamedTuple):
    """Ritz vectors W of S w = λ Ψ w, which remain a basis when Ψ changes."""

    loadings: Array
    search: Array  # [W, Ψ⁻¹SW, the previous W] is spanned; this holds W, SW and previous W


def move(point: Point, length: Array, floor: Array) -> Array:
    return jnp.maximum(point.position * (1 + length * point.step), floor)


def _barrier(psi: Array, slope: Array, floor: Array) -> Array:
    """Coleman and Li's extra curvature, which shortens a step as it nears the floor."""
    return jnp.maximum(slope, 0) / jnp.maximum(1 - floor / psi, 1e-12)


def _proposal(
    psi: Array, slope: Array, step: Array, share: Array, floor: Array
) -> tuple[Array, Array]:
    """A Newton step cut to where its model holds, and the decrease that it promises."""
    promise = -(slope * step).sum() / 2
    # Only a uniqueness that is already a small share of its conditional variance may plunge.
    fall = (-step / (1 - share / 4)).max()
    step = step / jnp.maximum(1, jnp.maximum(fall, (step * share).max() / _MOST_GROWTH))
    # A uniqueness bound for the floor goes all the way, however little is left to gain.
    falling = (step < _STILL_FALLING) & (share < 0.01) & (psi * (1 + _STILL_FALLING) > floor)
    return step, jnp.where(falling.any(), jnp.inf, promise)


def _isotropic_step(slope: Array, kept: Array) -> tuple[Array, Array]:
    """Straight to the mean of the eigenvalues that are left out."""
    step = -slope.sum() / (len(slope) - kept.sum().astype(slope.dtype))
    return step, -slope.sum() * step / 2


def descending_eigh(matrix: Array) -> Spectrum:
    # LAPACK may not return from a matrix that is not finite; the NaN goes around it.
    finite = jnp.isfinite(matrix)
    vectors, values = lax.linalg.eigh(jnp.where(finite, -matrix, 0), symmetrize_input=False)
    return Spectrum(jnp.where(diagonal_of(finite), -values, jnp.nan), vectors)


def graded_eigh(matrix: Array) -> Spectrum:
    """`descending_eigh` for a matrix with a few huge rows, as a uniqueness near zero makes.

    Those rows cost the small eigenvalues their digits. Rayleigh quotients bring them back.
    """
    vectors = descending_eigh(matrix).vectors
    return Spectrum((vectors * matmul(matrix, vectors)).sum(0), vectors)


def normalise(scatter: Array, psi: Array) -> Array:
    scale = jnp.broadcast_to(1 / jnp.sqrt(psi), scatter.shape[:1])
    return scatter * scale[:, None] * scale[None, :]


def dense_profile(scatter: Array, psi: Array, limits: Limits, damping: Array) -> Point:
    """The profile, and a step by its exact Hessian with negative curvature mirrored."""
    d, q, eps = len(scatter), len(limits.factors), float(jnp.finfo(scatter.dtype).eps)
    values, vectors = spectrum = graded_eigh(normalise(scatter, psi))
    kept = spectrum.kept(limits.factors)
    terms = jnp.where(kept, jnp.log(values) + 1, values) + jnp.log(psi / diagonal_of(scatter))
    rest = jnp.where(kept[None, :], 0, vectors)
    slope, share = (rest**2 * (1 - values)[None, :]).sum(1), (rest**2).sum(1)
    if psi.ndim:
        gaps = jnp.maximum(values[:q, None] - values[None, :], 1e-6)
        coupling = jnp.where(kept[:q, None], 2 * (values * (1 - values))[None, :] / gaps, 0)
        weights = jnp.vstack([jnp.ones_like(values), 2 * values - 1, coupling])
        sums = matmul((rest[None] * weights[:, None, :]).reshape(-1, d), rest.T).reshape(-1, d, d)
        tops = vectors.T[:q]
        hessian = sums[0] * sums[1] + (sums[2:] * tops[:, :, None] * tops[:, None, :]).sum(0)
        barrier = _barrier(psi, slope, limits.floor)
        size = share**2 + barrier + eps**2
        bends, axes = descending_eigh(normalise(hessian + jnp.diag(barrier), size))
        axes *= lax.rsqrt(size)[:, None]
        pull = (slope[:, None] * axes).sum(0) / (jnp.abs(bends) + damping + eps**0.5 / 8)
        step, promise = _proposal(psi, slope, -(axes * pull[None, :]).sum(1), share, limits.floor)
    else:
        step, promise = _isotropic_step(slope, kept)
    # The second term is what rounding the entries of S does to the eigenvalues left out.
    noise = 2 * eps * (jnp.abs(terms) + share * diagonal_of(scatter) / psi).sum()
    return Point(psi, step, terms.sum(), noise, promise, spectrum)


def subspace_profile(scatter: Operator, psi: Array, limits: Limits, search: Array) -> Point:
    """The profile after one LOBPCG step, and a scoring step: one product with S in all."""
    q, eps = len(limits.factors), float(jnp.finfo(psi.dtype).eps)
    root, diagonal = jnp.sqrt(psi).reshape(-1, 1), scatter.diagonal / psi
    basis = orthonormal(jnp.hstack([search[0] * root, search[1] / root, search[2] * root]))
    image = scatter.times(basis / root) / root
    values, turn = descending_eigh(basis.T @ image)
    values, vectors, image = values[:q], basis @ turn[:, :q], image @ turn[:, :q]
    kept = limits.factors & (values > 1)
    strong = jnp.where(kept, values, 1)[None, :]
    top = jnp.where(kept[None, :], vectors, 0)
    residual = jnp.where(kept[None, :], image - vectors * strong, 0)
    unexplained = diagonal - (top**2 * (strong - 1)).sum(1)
    value = (unexplained - jnp.log(diagonal)).sum() + jnp.log(strong).sum()
    slope = 1 - unexplained + 2 * (top * residual * (1 - 1 / strong)).sum(1)
    share = jnp.maximum(1 - (top**2).sum(1), eps)
    if psi.ndim:
        barrier = _barrier(psi, slope, limits.floor) + eps

        def information(step: Array) -> Array:
            coupled = (top @ (top.T @ (top * step[:, None])) * top).sum(1)
            return (2 * share - 1 + barrier) * step + coupled

        size = share**2 + barrier
        step = cg(information, -slope, maxiter=_CG_STEPS, M=lambda r: r / size)[0]
        step, promise = _proposal(psi, slope, step, share, limits.floor)
    else:
        step, promise = _isotropic_step(slope, kept)
    # A wanted factor that is not kept may only be one that the subspace has yet to find.
    error = jnp.where(limits.factors[None, :], image / values[None, :] - vectors, 0)
    promise += 10 * (error**2 * values[None, :]).sum()
    search = jnp.stack([vectors / root, image * root, search[0]])
    extra = Subspace(Spectrum(values, vectors).loadings(psi, limits.factors), search)
    return Point(psi, step, value, 4 * eps * diagonal.sum(), promise, extra)
