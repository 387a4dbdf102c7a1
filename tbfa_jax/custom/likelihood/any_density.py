"""The likelihood of a `Density`: a law outside the package's family.

For such a law the user's function gives the log-densities themselves, and the second stage only
adds them up. So its Jacobian holds the scores, and its bend is the whole curvature.
"""

import jax
from jax import Array
from jax.tree_util import Partial

from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.expansion import (
    Likelihood,
    LikelihoodExpansion,
    ModelObjective,
    symmetric,
)
from tbfa_jax.model.laws import Law, ModelSample
from tbfa_jax.numerics.backends import Backend, Tensor

_OBSERVATIONS_PER_ENTRY = 2  # fewer scores than this span the directions of θ badly, or not at all


def _log_densities(law: Law, sample: ModelSample, theta: Array) -> Array:
    return law.log_densities(theta, sample)


class AnyDensity(Likelihood):
    """A likelihood whose information is the sum of the scores' outer products.

    Like Fisher's, that is singular in the directions that leave the law as it is, at any θ. But the
    scores sum to zero at a maximum, so they say nothing where a few observations decide an entry,
    as when one observation is a whole series. The curvature is then added.
    """

    def __init__(self, objective: ModelObjective, backend: Backend) -> None:
        super().__init__(objective, backend)
        self.stage = Partial(_log_densities, objective.law, jax.device_put(objective.sample))

    def value(self, theta: Tensor) -> Tensor:
        values = self.backend.receive(first_stage.evaluate(self.stage, theta))
        return (self.backend.xp.asarray(self.sample.weights) * values).sum()

    def expand(self, theta: Tensor) -> LikelihoodExpansion:
        return _DensityExpansion(self, theta)


class _DensityExpansion(LikelihoodExpansion):
    def __init__(self, likelihood: AnyDensity, theta: Tensor) -> None:
        self.backend, self.theta, self.stage = likelihood.backend, theta, likelihood.stage
        xp = self.backend.xp
        self.work = likelihood.sample.n_values  # about the size of one direction's temporaries
        self.weights = xp.asarray(likelihood.sample.weights)
        scores = self.backend.receive(first_stage.jacobian(self.stage, theta, self.work))
        self._scores = xp.where(self.weights[None] > 0, scores, 0)
        self.value, self.gradient = likelihood.value(theta), self._scores @ self.weights
        self.tau = xp.ones_like(self.weights)

    @property
    def lacks_information(self) -> Tensor:
        rests_on_one = ((self._scores != 0).sum(1) <= 1) & (self.raw_bend.diagonal() != 0)
        are_few = (self.weights > 0).sum() <= _OBSERVATIONS_PER_ENTRY * len(self.theta)
        return are_few | rests_on_one.any()

    def information_of_seen(self, basis: Tensor) -> Tensor:
        scores = basis.T @ self._scores
        return (scores * self.weights[None]) @ scores.T

    def information(self, basis: Tensor) -> Tensor:
        outer = self.information_of_seen(basis)
        return self.backend.cond(
            self.lacks_information, lambda: outer + self.bend(basis), lambda: outer
        )

    def information_by_observation(self, basis: Tensor) -> Tensor:
        return (basis.T @ self._scores) ** 2 * self.weights[None]

    def bend(self, basis: Tensor) -> Tensor:
        images = first_stage.second_derivative(
            self.stage, self.theta, self.weights, basis.T, self.work
        )
        return -symmetric(self.backend.receive(images) @ basis)

    def law_curvature(self, basis: Tensor) -> Tensor:
        return self.backend.xp.zeros((basis.shape[1],) * 2, basis.dtype)

    def scores(self) -> Tensor:
        return self._scores
