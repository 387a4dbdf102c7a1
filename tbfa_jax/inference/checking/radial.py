"""Gauss's rule for the squared distance δ of a t vector, from the Gaussian to the least ν."""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime.placement import lane_by_lane

# Two would do for a polynomial of the second degree. The rest serve the logarithm at a large ν.
_NODES = 8


def radial_rule(eta: Array, p: Array) -> tuple[Array, Array]:
    """Values of δ and weights, exact for polynomials in δ/(ν + δ) up to degree 15. η is 1/ν.

    That ratio is Beta(p/2, ν/2). The nodes are the eigenvalues of its Jacobi matrix (Golub and
    Welsch), which is written here in the law's canonical moments c_j, and multiplied by ν.
    """
    k = jnp.arange(_NODES, dtype=eta.dtype)
    mirrored = p * eta > 1  # the ratio is then near 1, and its complement keeps more digits
    nu = 1 / jnp.where(mirrored, eta, 1)
    odd_total, even_total = 1 + (p + 4 * k) * eta, 1 + (p + 4 * k - 2) * eta
    # ν c_j and 1 − c_j, for j = 2k + 1 and for j = 2k.
    odd = jnp.where(mirrored, nu + 2 * k, p + 2 * k) / odd_total
    odd_rest = jnp.where(mirrored, (p + 2 * k) * eta, 1 + 2 * k * eta) / odd_total
    even = 2 * k[1:] / even_total[1:]
    even_rest = 1 - even * eta
    first, second = odd * jnp.pad(even_rest, (1, 0), constant_values=1), even * odd_rest[:-1]
    beside = jnp.diag(jnp.sqrt(first[:-1] * second), 1)
    jacobi = jnp.diag(first + jnp.pad(second, (1, 0))) + beside + beside.T
    nodes, vectors = lane_by_lane(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(jacobi)
    deltas = jnp.where(mirrored, nu * (nu - nodes) / nodes, nodes / (1 - nodes * eta))
    return deltas, vectors[0] ** 2 / (vectors[0] ** 2).sum()
