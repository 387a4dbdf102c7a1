"""The profile f(ψ) = min over L of ln |Σ| + tr(Σ⁻¹S), and its derivatives.

Derivatives are with respect to relative changes s, where ψ_i becomes ψ_i (1 + s_i).

The eigenpairs of Ψ^-½ S Ψ^-½, and what they say of a mode.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import diagonal_of, matmul

# A correlation matrix's eigenvalues are known to about this many ε, so they are raised by as much.
_EIGENVALUE_ROUNDING = 16
# That leaves k dependent variables a 1 − R² of about 16 k ε. This many ε covers k up to 8.
_SINGULAR = 128


class Spectrum(NamedTuple):
    """Eigenpairs, largest first."""

    values: Array
    vectors: Array

    def kept(self, active: Array) -> Array:
        """Which eigenpairs become factors, (d,). This is the set K of eq. 3.1."""
        return jnp.pad(active, (0, len(self.values) - len(active))) & (self.values > 1)

    def loadings(self, psi: Array, active: Array) -> Array:
        """The best loadings for these uniquenesses (eq. 3.1)."""
        q = len(active)
        lengths = safe_sqrt(jnp.where(self.kept(active), self.values - 1, 0))[:q]
        return jnp.sqrt(psi).reshape(-1, 1) * self.vectors[:, :q] * lengths[None, :]


def normalise(matrix: Array, diagonal: Array) -> Array:
    """D^-½ A D^-½."""
    scale = jnp.broadcast_to(1 / jnp.sqrt(diagonal), matrix.shape[:1])
    return matrix * scale[:, None] * scale[None, :]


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


def unexplained_variance(scatter: Array) -> Array:
    """1 − R² of each variable on all the others, which is 1/(S_ii (S⁻¹)_ii)."""
    # A triangular solve would wake BLAS's threads, which then spin on the cores that XLA needs.
    values, vectors = descending_eigh(normalise(scatter, diagonal_of(scatter)))
    values = jnp.maximum(values, 0) + _EIGENVALUE_ROUNDING * float(jnp.finfo(scatter.dtype).eps)
    return jnp.nan_to_num(1 / (vectors**2 / values[None, :]).sum(1))


def is_singular(unexplained: Array) -> Array:
    return unexplained.min() < _SINGULAR * float(jnp.finfo(unexplained.dtype).eps)


# Where a kept eigenvalue meets one left out, the profile has a kink. This keeps its Hessian finite.
_LEAST_GAP = 1e-6


class Profile(NamedTuple):
    value: Array  # less Σ ln S_ii, so that it has no units, and is d for the diagonal model
    rounding: Array  # the error of the value
    gradient: Array  # (d,)
    noise_fraction: Array  # Σ u_il² over the eigenvectors left out, near ψ_i Σ⁻¹_ii, (d,)
    spectrum: Spectrum


def profile_at(scatter: Array, psi: Array, active: Array) -> Profile:
    """The value (eq. 3.2) and the gradient (eq. 3.3)."""
    values, vectors = spectrum = graded_eigh(normalise(scatter, psi))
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
    """Eq. 3.4, (d, d). Its q + 2 sums over the eigenpairs left out are one matrix product."""
    (values, vectors), kept, d, q = (
        spectrum,
        spectrum.kept(active),
        len(spectrum.values),
        len(active),
    )
    left_out, leading = jnp.where(kept[None, :], 0, vectors), vectors.T[:q]
    gaps = jnp.maximum(values[:q, None] - values[None, :], _LEAST_GAP)
    coupling = jnp.where(kept[:q, None], 2 * (values * (1 - values))[None, :] / gaps, 0)
    coefficients = jnp.vstack([jnp.ones_like(values), 2 * values - 1, coupling])
    scaled = (left_out[None] * coefficients[:, None, :]).reshape(-1, d)
    sums = matmul(scaled, left_out.T).reshape(-1, d, d)
    projector, weighted, coupled = sums[0], sums[1], sums[2:]
    return projector * weighted + (coupled * leading[:, :, None] * leading[:, None, :]).sum(0)
