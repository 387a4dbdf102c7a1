"""The profile f(ψ) = min over L of ln |Σ| + tr(Σ⁻¹S), and its derivatives.

All of it follows from the eigenpairs (λ, u) of Ψ^-½ S Ψ^-½. Those among the first q with λ > 1 are
*kept* as factors, and the others are *left out*. Derivatives are with respect to relative changes
s, where ψ_i becomes ψ_i (1 + s_i).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import diagonal_of

# A correlation matrix's eigenvalues are known to about this many ε, so they are raised by as much.
_EIGENVALUE_ROUNDING = 16
# That leaves k dependent variables a 1 − R² of about 16 k ε. This many ε covers k up to 8.
_SINGULAR = 128
# Where a kept eigenvalue meets one left out, the profile has a kink. This keeps its Hessian finite.
_LEAST_GAP = 1e-6


class Spectrum(NamedTuple):
    """All d eigenpairs of a symmetric matrix, or its k leading ones. The largest come first."""

    values: Array  # (k,)
    vectors: Array  # in the columns, (d, k)

    def kept(self, active: Array) -> Array:
        """Return which eigenpairs become factors, (k,). This is the set K of eq. 3.1."""
        return jnp.pad(active, (0, len(self.values) - len(active))) & (self.values > 1)

    def loadings(self, psi: Array, active: Array) -> Array:
        """Return the best loadings for these uniquenesses (eq. 3.1), (d, q)."""
        q = len(active)
        lengths = safe_sqrt(jnp.where(self.kept(active), self.values - 1, 0))[:q]
        return jnp.sqrt(psi).reshape(-1, 1) * self.vectors[:, :q] * lengths[None, :]


def normalise(matrix: Array, diagonal: Array) -> Array:
    """Return D^-½ A D^-½, for the diagonal of D as a vector, (d,), or as one scalar."""
    scale = jnp.broadcast_to(1 / jnp.sqrt(diagonal), matrix.shape[:1])
    return matrix * scale[:, None] * scale[None, :]


def descending_eigh(matrix: Array) -> Spectrum:
    """Return the eigenpairs of a symmetric matrix, largest first, or NaN if it is not finite."""
    # LAPACK may not return from a matrix that is not finite; the NaN goes around it.
    finite = jnp.isfinite(matrix)
    vectors, values = lax.linalg.eigh(jnp.where(finite, -matrix, 0), symmetrize_input=False)
    return Spectrum(jnp.where(diagonal_of(finite), -values, jnp.nan), vectors)


def graded_eigh(matrix: Array) -> Spectrum:
    """Return the eigenpairs of a matrix with a few huge rows, as a uniqueness near zero makes.

    Those rows cost the small eigenvalues their digits. Rayleigh quotients bring them back.
    """
    vectors = descending_eigh(matrix).vectors
    return Spectrum((vectors * (matrix @ vectors)).sum(0), vectors)


def unexplained_variance(scatter: Array) -> Array:
    """Return 1 − R² of each variable on all the others, (d,), which is 1/(S_ii (S⁻¹)_ii)."""
    # A triangular solve would wake BLAS's threads, which then spin on the cores that XLA needs.
    values, vectors = descending_eigh(normalise(scatter, diagonal_of(scatter)))
    values = jnp.maximum(values, 0) + _EIGENVALUE_ROUNDING * float(jnp.finfo(scatter.dtype).eps)
    return jnp.nan_to_num(1 / (vectors**2 / values[None, :]).sum(1))


def is_singular(unexplained: Array) -> Array:
    """Return whether some variable's 1 − R² is zero but for rounding."""
    return unexplained.min() < _SINGULAR * float(jnp.finfo(unexplained.dtype).eps)


class Profile(NamedTuple):
    """The profile at one ψ."""

    value: Array  # less Σ ln S_ii, so that it has no units, and is d for the diagonal model
    rounding: Array  # the rounding error of the value
    gradient: Array  # (d,)
    noise_fraction: Array  # Σ u_il² over the eigenvectors left out, near ψ_i Σ⁻¹_ii, (d,)
    spectrum: Spectrum


def profile_at(scatter: Array, psi: Array, active: Array) -> Profile:
    """Return the profile of S, (d, d), at ψ: its value (eq. 3.2) and its gradient (eq. 3.3)."""
    spectrum = graded_eigh(normalise(scatter, psi))
    values, vectors = spectrum
    kept, diagonal = spectrum.kept(active), diagonal_of(scatter)
    terms = jnp.where(kept, jnp.log(values) + 1, values) + jnp.log(psi / diagonal)
    left_out = jnp.where(kept[None, :], 0, vectors)
    noise_fraction = (left_out**2).sum(1)
    # The second term is what rounding the entries of S does to the eigenvalues left out.
    magnitude = (jnp.abs(terms) + noise_fraction * diagonal / psi).sum()
    return Profile(
        value=terms.sum(),
        rounding=2 * float(jnp.finfo(scatter.dtype).eps) * magnitude,
        gradient=(left_out**2 * (1 - values)[None, :]).sum(1),
        noise_fraction=noise_fraction,
        spectrum=spectrum,
    )


def profile_hessian(spectrum: Spectrum, active: Array) -> Array:
    """Return the profile's Hessian (eq. 3.4), (d, d), from all d eigenpairs."""
    values, vectors = spectrum
    d, q = len(values), len(active)
    kept = spectrum.kept(active)
    left_out = jnp.where(kept[None, :], 0, vectors)
    leading = vectors.T[:q]
    gaps = jnp.maximum(values[:q, None] - values[None, :], _LEAST_GAP)
    coupling = jnp.where(kept[:q, None], 2 * (values * (1 - values))[None, :] / gaps, 0)

    # The formula has q + 2 sums Σ_l c_l u_l u_l' over the pairs left out. With a row of
    # coefficients c for each, they are one matrix product.
    coefficients = jnp.vstack([jnp.ones_like(values), 2 * values - 1, coupling])
    scaled = (left_out[None] * coefficients[:, None, :]).reshape(-1, d)
    sums = (scaled @ left_out.T).reshape(-1, d, d)
    projector, weighted, coupled = sums[0], sums[1], sums[2:]
    return projector * weighted + (coupled * leading[:, :, None] * leading[:, None, :]).sum(0)
