"""E[−Hessian of the log-density] of any distribution, as a mean over draws from it.

The draws come in `BATCHES` independent batches of equal size, with the same inputs in each. The
spread of the batches' results gives the error bars.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.checks.results import ERROR_BARS
from tbfa_jax.checks.verdict import Expectation
from tbfa_jax.model.laws import Density, Law, ModelSample
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

BATCHES = 20


class _RunningMoments(NamedTuple):
    """The state of Welford's update of a mean and a variance, in which nothing cancels."""

    n_batches: Array
    mean: Array
    squares: Array  # the sum of squares about the mean

    def including(self, value: Array) -> "_RunningMoments":
        """Return the moments after one more batch, which has this value."""
        mean = self.mean + (value - self.mean) / (self.n_batches + 1)
        return _RunningMoments(
            self.n_batches + 1, mean, self.squares + (value - self.mean) * (value - mean)
        )


def _batches(sample: ModelSample) -> ModelSample:
    """Return the sample with a leading axis of batches."""
    return jax.tree.map(lambda leaf: leaf.reshape(BATCHES, -1, *leaf.shape[1:]), sample)


def _derivatives(law: Law, theta: Array, batch: ModelSample) -> tuple[Array, Array, Array]:
    """Return one batch's scores, (D, n), their weights, (n,), and minus its Hessian, (D, D).

    The weights are scaled up, so that each batch alone estimates the whole sample's Hessian.
    """

    def densities(theta: Array) -> Array:
        return law.log_densities(theta, batch)

    # One direction at a time: under `vmap` the passes over the draws lose their fast layout.
    basis, weights = loops.varying(jnp.eye(len(theta), dtype=theta.dtype)), BATCHES * batch.weights
    _, times_hessian = jax.linearize(jax.grad(lambda theta: -weights @ densities(theta)), theta)
    hessian = lax.map(times_hessian, basis)
    _, scores_along = jax.linearize(densities, theta)
    return lax.map(scores_along, basis), weights, (hessian + hessian.T) / 2


@compiled()
def identities_by_batch(law: Law, theta: Array, sample: ModelSample) -> tuple[Array, Array, Array]:
    """Return each batch's means of the score, of its outer product and of minus the Hessian.

    Their shapes are (BATCHES, D), and twice (BATCHES, D, D). If the draws follow the density, the
    first has the expectation zero, and the other two have the same one.
    """

    def of_batch(batch: ModelSample) -> tuple[Array, Array, Array]:
        scores, weights, hessian = _derivatives(law, theta, batch)
        return scores @ weights, (scores * weights[None]) @ scores.T, hessian

    return lax.map(of_batch, _batches(sample))


def _largest_z(law: Law, sums: Array, hessian: Array, outer: Array) -> Array | None:
    """Return how many standard errors the mean score lies from zero, in its worst entry.

    `sums` holds the sums of the weighted scores and of their squares, (2, D). `hessian` and `outer`
    are the diagonals, (D,), of minus the Hessian and of the scores' outer product.
    """
    if not isinstance(law, Density):  # only a user's sampler is in doubt
        return None
    total, squares = sums
    is_rounding = outer <= float(jnp.finfo(outer.dtype).eps) ** 0.5 * jnp.abs(hessian)
    return jnp.where(is_rounding, 0, jnp.abs(total) / jnp.sqrt(squares)).max()


def simulated_expectation(
    law: Law, theta: Array, sample: ModelSample, for_scores: bool
) -> Expectation:
    """Return the mean of minus the Hessian at θ over a sample of draws, with its error bars.

    With `for_scores`, the error bars allow for a comparison with a matrix that is itself simulated,
    from as many scores.
    """

    def add(moments: _RunningMoments, batch: ModelSample) -> tuple[_RunningMoments, Array]:
        scores, weights, hessian = _derivatives(law, theta, batch)
        outer = (scores * weights[None]) @ scores.T
        moments = moments.including(jnp.stack([hessian, outer]))
        return moments, jnp.stack([scores @ weights, scores**2 @ weights**2])

    zeros = jnp.zeros((2, len(theta), len(theta)), theta.dtype)
    start = _RunningMoments(zeros[0, 0, 0], zeros, zeros)
    moments, score_sums = loops.scan(add, start, _batches(sample))
    hessian, outer = moments.mean
    standard_errors = jnp.sqrt(jnp.abs(moments.squares) / (BATCHES * (BATCHES - 1)))  # of those two
    # The scores' outer product has the same mean, unless the density has a kink or the draws follow
    # another law. Neither is then known to be the information, and the gap is the error bar.
    gap = jnp.abs(hessian - outer)
    widened = jnp.where(gap > ERROR_BARS * standard_errors.sum(0), gap, standard_errors[0])
    growth = jnp.asarray(len(sample.weights) ** 0.5, theta.dtype)
    sampler_z = _largest_z(law, score_sums.sum(0), jnp.diagonal(hessian), jnp.diagonal(outer))
    bars = standard_errors.sum(0) if for_scores else widened
    return Expectation(hessian, bars, jnp.diagonal(outer), growth, sampler_z)
