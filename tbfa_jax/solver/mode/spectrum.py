"""The eigenpairs of Ψ^-½ S Ψ^-½, and what they say of a mode."""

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
