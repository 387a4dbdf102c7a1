"""The profile f(ψ) = min over L of ln |Σ| + tr(Σ⁻¹S), and its derivatives.

Derivatives are with respect to relative changes s, where ψ_i becomes ψ_i (1 + s_i).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.tensor import diagonal_of, matmul
from tbfa_jax.solver.mode.spectrum import Spectrum, graded_eigh, normalise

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
