"""E[−Hessian of the log-density] of any law, from its draws."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.checks.results import ERROR_BARS
from tbfa_jax.checks.verdict import Expectation
from tbfa_jax.model.laws import Density, Law, Observed
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

BATCHES = 20  # whose spread gives the error bars
_Moments = tuple[Array, Array, Array]  # a count, a mean and the squares about it


def _batches(sample: Observed) -> Observed:
    return jax.tree.map(lambda leaf: leaf.reshape(BATCHES, -1, *leaf.shape[1:]), sample)


def _derivatives(law: Law, theta: Array, batch: Observed) -> tuple[Array, Array, Array]:
    """Return one batch's scores, (D, n), their weights, and minus the weighted Hessian."""

    def densities(theta: Array) -> Array:
        return law.log_densities(theta, batch)

    # One direction at a time: under `vmap` the passes over the draws lose their fast layout.
    basis, weights = loops.varying(jnp.eye(len(theta), dtype=theta.dtype)), BATCHES * batch.weights
    _, product = jax.linearize(jax.grad(lambda at: -weights @ densities(at)), theta)
    hessian = lax.map(product, basis)
    return lax.map(jax.linearize(densities, theta)[1], basis), weights, (hessian + hessian.T) / 2


@compiled()
def identities_by_batch(law: Law, theta: Array, sample: Observed) -> tuple[Array, Array, Array]:
    """Return each batch's means of the score, its outer product and minus the Hessian."""

    def of_batch(batch: Observed) -> tuple[Array, Array, Array]:
        scores, weights, hessian = _derivatives(law, theta, batch)
        return scores @ weights, (scores * weights[None]) @ scores.T, hessian

    return lax.map(of_batch, _batches(sample))


def _largest_z(law: Law, sums: Array, hessian: Array, outer: Array) -> Array | None:
    """Return how many standard errors the mean score lies from zero, in its worst entry.

    `sums` holds the sums of the weighted scores and of their squares, (2, D).
    """
    if not isinstance(law, Density):  # the package's law is drawn by the package
        return None
    total, squares = sums
    is_rounding = outer <= float(jnp.finfo(outer.dtype).eps) ** 0.5 * jnp.abs(hessian)
    return jnp.where(is_rounding, 0, jnp.abs(total) / jnp.sqrt(squares)).max()


def simulated_expectation(
    law: Law, theta: Array, sample: Observed, for_scores: bool
) -> Expectation:
    """The sample is `BATCHES` independent runs of equal length, with the same inputs in each.

    `for_scores`, the error bars allow for a matrix that is itself simulated, from as many scores.
    """

    def add(state: _Moments, batch: Observed) -> tuple[_Moments, Array]:
        scores, weights, hessian = _derivatives(law, theta, batch)
        both = jnp.stack([hessian, (scores * weights[None]) @ scores.T])
        count, mean, squares = state  # Welford's update, in which nothing cancels
        moved = mean + (both - mean) / (count + 1)
        sums = jnp.stack([scores @ weights, scores**2 @ weights**2])
        return (count + 1, moved, squares + (both - mean) * (both - moved)), sums

    zeros = jnp.zeros((2, *theta.shape * 2), theta.dtype)
    (_, (hessian, outer), squares), sums = loops.scan(
        add, (zeros[0, 0, 0], zeros, zeros), _batches(sample)
    )
    bars = jnp.sqrt(jnp.abs(squares) / (BATCHES * (BATCHES - 1)))
    # The scores' outer product has the same mean, unless the density has a kink or the draws follow
    # another law. Neither is then known to be the information, and the gap is the error bar.
    gap = jnp.abs(hessian - outer)
    widened = jnp.where(gap > ERROR_BARS * bars.sum(0), gap, bars[0])
    growth = jnp.asarray(len(sample.weights) ** 0.5, theta.dtype)
    sampler_z = _largest_z(law, sums.sum(0), jnp.diagonal(hessian), jnp.diagonal(outer))
    bars = bars.sum(0) if for_scores else widened
    return Expectation(hessian, bars, jnp.diagonal(outer), growth, sampler_z)
