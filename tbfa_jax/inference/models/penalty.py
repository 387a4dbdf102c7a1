"""A likelihood less a penalty. The penalty's curvature counts as information, as a prior's does."""

from collections.abc import Callable

from tbfa_jax.inference.models import first_stage
from tbfa_jax.inference.models.expansion import Expansion, Likelihood, symmetric
from tbfa_jax.numerics.backends import Tensor


class Penalised(Likelihood):
    def __init__(self, plain: Likelihood, penalty: first_stage.Stage) -> None:
        super().__init__(plain.objective, plain.backend)
        self.plain, self.penalty, self.hessian_is_cheap = plain, penalty, plain.hessian_is_cheap

    def cost(self, theta: Tensor) -> Tensor:
        return self.backend.receive(first_stage.evaluate(self.penalty, theta))

    def value(self, theta: Tensor) -> Tensor:
        return self.plain.value(theta) - self.cost(theta)

    def expand(self, theta: Tensor) -> Expansion:
        return _PenalisedExpansion(self.plain.expand(theta), self.penalty)

    def roles(self, theta: Tensor) -> Tensor:
        return self.plain.roles(theta)


class _PenalisedExpansion(Expansion):
    def __init__(self, plain: Expansion, penalty: first_stage.Stage) -> None:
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

    def _of_penalty(self, basis: Tensor) -> Tensor:
        one = self.backend.xp.ones((), basis.dtype)
        images = first_stage.second_derivative(self.penalty, self.theta, one, basis.T, len(basis))
        return symmetric(self.backend.receive(images) @ basis)

    def information(self, basis: Tensor) -> Tensor:
        return self.plain.information(basis) + self._of_penalty(basis)

    def information_along(self, columns: Tensor, estimates: Tensor) -> Tensor:
        of_penalty = self._of_penalty(columns).diagonal()
        return self.plain.information_along(columns, estimates - of_penalty) + of_penalty

    def information_of_seen(self, basis: Tensor) -> Tensor:
        return self.plain.information_of_seen(basis) + self._of_penalty(basis)

    def information_of_each(self, basis: Tensor) -> Tensor:
        return self.plain.information_of_each(basis)

    def bend(self, basis: Tensor) -> Tensor:
        return self.plain.bend(basis)

    def law_curvature(self, basis: Tensor) -> Tensor:
        return self.plain.law_curvature(basis) + self._of_penalty(basis)

    def times_law_curvature(self, basis: Tensor, wanted: Tensor) -> Callable[[Tensor], Tensor]:
        of_law, matrix = self.plain.times_law_curvature(basis, wanted), self._of_penalty(basis)
        return lambda vector: of_law(vector) + matrix @ vector

    def scores(self) -> Tensor:
        return self.plain.scores()
