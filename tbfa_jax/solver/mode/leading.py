"""What ECME needs of A = Ψ^-½ S Ψ^-½, with derivatives that use only the leading eigenpairs.

The other eigenvalues may tie, as all the zeros of a singular S do, and their vectors then have no
derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.solver.mode.spectrum import Spectrum, graded_eigh


class Leading(NamedTuple):
    spectrum: Spectrum  # the first q pairs
    rest: Array  # the sum of the eigenvalues that are not active
    precision: Array  # (I + FF')⁻¹, for the best loadings F of A


@jax.custom_jvp
def leading_part(matrix: Array, active: Array) -> Leading:
    """The last two fields are sums over all pairs, which keeps their digits near the floor."""
    values, vectors = spectrum = graded_eigh(matrix)
    q = len(active)
    return Leading(
        spectrum=Spectrum(values[:q], vectors[:, :q]),
        rest=values.sum(where=~jnp.pad(active, (0, len(values) - q))),
        precision=(vectors / jnp.where(spectrum.kept(active), values, 1)[None, :]) @ vectors.T,
    )


@leading_part.defjvp
@jax.default_matmul_precision("highest")  # a rule may be traced outside the program that asks
def _leading_change(primals: Any, tangents: Any) -> tuple[Leading, Leading]:
    """From Au = λu and u'u = 1: dλ = u' dA u, and (λ − A + λuu') du = dA u − u dλ."""
    (matrix, active), change, found = primals, tangents[0], leading_part(*primals)
    values, vectors = found.spectrum
    identity, moved = jnp.eye(len(matrix), dtype=matrix.dtype), change @ vectors
    of_values = (vectors * moved).sum(0)
    # An eigenvalue that is zero but for rounding may tie, and is never a factor.
    positive = values > len(matrix) * float(jnp.finfo(matrix.dtype).eps) * jnp.trace(matrix)

    def of_vector(value: Array, vector: Array, image: Array, used: Array) -> Array:
        shifted = value * (identity + jnp.outer(vector, vector)) - matrix
        return inverse(jnp.where(used, shifted, identity)) @ jnp.where(used, image, 0)

    images, of_vectors = moved - vectors * of_values[None, :], moved
    if len(active):
        of_vectors = jax.vmap(of_vector, (0, 1, 1, 0), 1)(
            values, vectors, images, active & positive
        )

    def precision_less_identity(own: Spectrum) -> Array:
        shrinkage = 1 / jnp.where(own.kept(active), own.values, 1) - 1
        return (own.vectors * shrinkage[None, :]) @ own.vectors.T

    of_spectrum = Spectrum(of_values, of_vectors)
    _, of_precision = jax.jvp(precision_less_identity, (found.spectrum,), (of_spectrum,))
    of_rest = jnp.trace(change) - jnp.where(active, of_values, 0).sum()
    return found, Leading(of_spectrum, of_rest, of_precision)
