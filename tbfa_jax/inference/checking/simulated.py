"""E[−Hessian of the log-density] of any law, from its draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.inference.checking.result import ERROR_BARS
from tbfa_jax.inference.checking.verdict import Expectation
from tbfa_jax.model.laws import Law, Observed
from tbfa_jax.runtime import loops

BATCHES = 20  # whose spread gives the error bars


def simulated_expectation(
    law: Law, theta: Array, sample: Observed, for_scores: bool
) -> Expectation:
    """The sample is `BATCHES` independent runs of equal length, with the same inputs in each.

    `for_scores`, the error bars allow for a matrix that is itself simulated, from as many scores.
    """

    # One direction at a time: under `vmap` the passes over the draws lose their fast layout.
    basis = loops.varying(jnp.eye(len(theta), dtype=theta.dtype))

    def add(state: Any, batch: Observed) -> tuple[Any, None]:
        def densities(theta: Array) -> Array:
            return law.log_densities(theta, batch)

        weights = BATCHES * batch.weights
        _, product = jax.linearize(jax.grad(lambda own: -weights @ densities(own)), theta)
        scores = lax.map(jax.linearize(densities, theta)[1], basis)
        hessian = lax.map(product, basis)
        both = jnp.stack([(hessian + hessian.T) / 2, (scores * weights[None]) @ scores.T])
        count, mean, squares = state  # Welford's update, in which nothing cancels
        moved = mean + (both - mean) / (count + 1)
        return (count + 1, moved, squares + (both - mean) * (both - moved)), None

    batches = jax.tree.map(lambda leaf: leaf.reshape(BATCHES, -1, *leaf.shape[1:]), sample)
    zeros = jnp.zeros((2, *theta.shape * 2), theta.dtype)
    (_, (hessian, outer), squares), _ = loops.scan(add, (zeros[0, 0, 0], zeros, zeros), batches)
    bars = jnp.sqrt(jnp.abs(squares) / (BATCHES * (BATCHES - 1)))
    # The scores' outer product has the same mean, unless the density has a kink or the draws follow
    # another law. Neither is then known to be the information, and the gap is the error bar.
    gap = jnp.abs(hessian - outer)
    widened = jnp.where(gap > ERROR_BARS * bars.sum(0), gap, bars[0])
    growth = jnp.asarray(len(sample.weights) ** 0.5, theta.dtype)
    return Expectation(hessian, bars.sum(0) if for_scores else widened, jnp.diagonal(outer), growth)
