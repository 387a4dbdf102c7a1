"""The choice among the three ways to compute a model's likelihood, and a penalty on any of them.

The penalty's curvature counts as information, as that of a prior does.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.any_density import AnyDensity
from tbfa_jax.custom.likelihood.closed_form import ClosedForm, has_closed_form
from tbfa_jax.custom.likelihood.expansion import (
    Likelihood,
    LikelihoodExpansion,
    ModelObjective,
    symmetric,
)
from tbfa_jax.custom.likelihood.products import ByProducts
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import TRACED, Backend, Tensor
from tbfa_jax.runtime.compiling import compiled


class Penalised(Likelihood):
    """A plain log-likelihood, less a penalty."""

    def __init__(self, plain: Likelihood, penalty: first_stage.Stage) -> None:
        super().__init__(plain.objective, plain.backend)
        self.plain, self.penalty, self.hessian_is_cheap = plain, penalty, plain.hessian_is_cheap

    def value(self, theta: Tensor) -> Tensor:
        log_likelihood = self.plain.value(theta)
        return log_likelihood - self.backend.receive(first_stage.evaluate(self.penalty, theta))

    def expand(self, theta: Tensor) -> LikelihoodExpansion:
        return _PenalisedExpansion(self.plain.expand(theta), self.penalty)

    def roles(self, theta: Tensor) -> Tensor:
        return self.plain.roles(theta)


class _PenalisedExpansion(LikelihoodExpansion):
    """A plain expansion, with the penalty's Hessian in its information and its law's curvature."""

    def __init__(self, plain: LikelihoodExpansion, penalty: first_stage.Stage) -> None:
        self.plain, self.penalty = plain, penalty
        self.backend, self.theta, self.tau = plain.backend, plain.theta, plain.tau
        cost, slope = self.backend.receive(first_stage.push(penalty, self.theta, self.identity()))
        self.value, self.gradient = plain.value - cost, plain.gradient - slope

    @property
    def raw_bend(self) -> Tensor:
        return self.plain.raw_bend

    @property
    def lacks_information(self) -> Tensor:
        return self.plain.lacks_information

    def _penalty_hessian(self, basis: Tensor) -> Tensor:
        """Return the Hessian of the penalty, (K, K)."""
        slope = self.backend.xp.ones((), basis.dtype)
        images = first_stage.second_derivative(self.penalty, self.theta, slope, basis.T, len(basis))
        return symmetric(self.backend.receive(images) @ basis)

    def information(self, basis: Tensor) -> Tensor:
        return self.plain.information(basis) + self._penalty_hessian(basis)

    def information_along(self, columns: Tensor, estimates: Tensor) -> Tensor:
        of_penalty = self._penalty_hessian(columns).diagonal()
        return self.plain.information_along(columns, estimates - of_penalty) + of_penalty

    def information_of_seen(self, basis: Tensor) -> Tensor:
        return self.plain.information_of_seen(basis) + self._penalty_hessian(basis)

    def information_by_observation(self, basis: Tensor) -> Tensor:
        return self.plain.information_by_observation(basis)

    def bend(self, basis: Tensor) -> Tensor:
        return self.plain.bend(basis)

    def law_curvature(self, basis: Tensor) -> Tensor:
        return self.plain.law_curvature(basis) + self._penalty_hessian(basis)

    def times_law_curvature(self, basis: Tensor, wanted: Tensor) -> Callable[[Tensor], Tensor]:
        times_plain = self.plain.times_law_curvature(basis, wanted)
        hessian = self._penalty_hessian(basis)
        return lambda vector: times_plain(vector) + hessian @ vector

    def scores(self) -> Tensor:
        return self.plain.scores()


def likelihood_of(objective: ModelObjective, theta: Tensor, backend: Backend) -> Likelihood:
    """Return the objective as a function of vectors like θ, in the fastest way that fits it."""
    law, sample, penalty = objective
    plain: Likelihood
    if not isinstance(law, Family):
        plain = AnyDensity(objective, backend)
    elif has_closed_form(law, theta, sample, backend):
        plain = ClosedForm(objective, len(theta), backend)
    else:
        plain = ByProducts(objective, len(theta), backend)
    return plain if penalty is None else Penalised(plain, penalty)


def _information(objective: ModelObjective, theta: Tensor, backend: Backend) -> Tensor:
    expansion = likelihood_of(objective, theta, backend).expand(theta)
    return expansion.information_of_seen(expansion.identity())


@compiled()
def _traced_information(objective: ModelObjective, theta: Array) -> Array:
    return _information(objective, theta, TRACED)


def information_matrix(objective: ModelObjective, theta: Tensor, backend: Backend) -> Tensor:
    """Return Fisher's information of a sample; for a `Density`, its scores' outer products."""
    if backend is TRACED:
        return _traced_information(objective, theta)
    with np.errstate(all="ignore"):
        return _information(objective, theta, backend)
