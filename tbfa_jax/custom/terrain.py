"""The *terrain* is what `search` sees: a quadratic model for each step, and a final verdict.

`WithMatrices` is the usual one, and `matrix_free.MatrixFree` is that of a very long θ. *Scoring* is
Fisher's: a step that takes the information for the curvature, which is safer far from the maximum.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbfa_jax.custom.examination import examine, identified_directions
from tbfa_jax.custom.identification import Directions, resolve, rounding_at
from tbfa_jax.custom.likelihood.choice import Penalised, likelihood_of
from tbfa_jax.custom.likelihood.expansion import MEAN, LikelihoodExpansion, ModelObjective
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import Backend, Tensor

_FAR = 0.01  # twice the gain per observation in sight, above which a step may be Fisher scoring's
_NUDGE = 0.1  # of one observation's standard error
_STIFF = 100  # times the information, from which a bend is that of a boundary


class StepRequest(NamedTuple):
    """What the search asks of the next quadratic model."""

    moving: Tensor  # a mask of the entries of θ
    stage: Tensor  # the last of the roles `MEAN`, `SCATTER` and `TAILS` that may move
    trusts_scoring: Tensor  # whether the previous step gained about what was predicted
    tol: Tensor


class Quadratic(NamedTuple):
    """The model value + slope's − s'Hs/2, in coordinates s whose unit is a standard error."""

    value: Tensor
    slope: Tensor
    times_curvature: Callable[[Tensor], Tensor]  # from s to Hs
    to_theta: Callable[[Tensor], Tensor]  # the change in θ for a step s
    rounding: Tensor  # that of the value
    is_finite: Tensor  # whether the value and the slope are
    nudge: Tensor  # a small, irregular change in θ, which leaves a saddle point


class Verdict(NamedTuple):
    """What is found where the search has stopped."""

    is_maximum: Tensor
    at_boundary: Tensor
    n_parameters: Tensor  # −1 if it is not known
    escape: Tensor  # a move that still gains, or zeros, (D,)


def fixed_noise(like: Tensor) -> np.ndarray:
    """Return standard normal numbers in the form of a vector, the same on every call."""
    return np.random.default_rng(0).standard_normal(len(like)).astype(like.dtype)


def has_run_out(bend: Tensor, information: Tensor, gain: Tensor, tol: Tensor) -> Tensor:
    """Mark directions that are so near a boundary that they are held for this step.

    They would move on while the others converge, until their derivatives were lost in rounding.
    """
    return (bend > _STIFF * information) & (gain < tol / 100)


class Terrain(abc.ABC):
    """An objective, of which the entries that are not `free` are held."""

    def __init__(self, objective: ModelObjective, free: Tensor, backend: Backend) -> None:
        self.objective, self.free, self.backend = objective, free, backend
        self.n_obs = backend.xp.asarray(objective.sample.weights).sum()

    def nudge_from(self, theta: Tensor, change: Tensor) -> Tensor:
        """Return a nudge, (D,), from a change of about one observation's standard error."""
        limit = 1 + self.backend.xp.abs(theta)
        return _NUDGE * self.backend.xp.clip(change, -limit, limit)

    @abc.abstractmethod
    def value(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood less any penalty."""

    @abc.abstractmethod
    def roles(self, theta: Tensor) -> Tensor:
        """Return the stage from which each entry moves."""

    @abc.abstractmethod
    def quadratic(self, theta: Tensor, request: StepRequest) -> Quadratic:
        """Return the model for the next step."""

    @abc.abstractmethod
    def examine(self, theta: Tensor, arrived: Tensor, tol: Tensor) -> Verdict:
        """Judge the point where the search stopped. It `arrived` if its last step gained < tol."""


class WithMatrices(Terrain):
    """The terrain of a model whose information, (D, D), can be held.

    The trust region's norm is the information's, or the bend's along directions where that is
    larger. Both change with θ as the Hessian does, so an affine change of θ changes no step.
    """

    def __init__(
        self, objective: ModelObjective, free: Tensor, like: Tensor, backend: Backend
    ) -> None:
        super().__init__(objective, free, backend)
        self.likelihood = likelihood_of(objective, like, backend)

    def value(self, theta: Tensor) -> Tensor:
        return self.likelihood.value(theta)

    def roles(self, theta: Tensor) -> Tensor:
        return self.likelihood.roles(theta)

    def _shorten_where_bent(
        self, expansion: LikelihoodExpansion, basis: Tensor, bend: Tensor, tol: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a basis in which the bend is at most 1, and the bend in it.

        Near a boundary, or at small loadings, a standard error reaches far beyond where the
        user's function is nearly linear.
        """
        xp = self.backend.xp

        def shortened() -> tuple[Tensor, Tensor]:
            values, vectors = self.backend.eigh(bend)
            axes, sizes = basis @ vectors, xp.maximum(xp.abs(values), 1)
            held = has_run_out(values, 1, (expansion.gradient @ axes) ** 2 / (2 * sizes), tol)
            lengths = xp.where(held, 0, 1 / xp.sqrt(sizes))
            return axes * lengths[None], xp.diag(values * lengths**2)

        is_slight = xp.isfinite(self.backend.inverse_root(expansion.identity() - bend @ bend)).all()
        return self.backend.cond(is_slight, lambda: (basis, bend), shortened)

    def _nudge(self, expansion: LikelihoodExpansion, directions: Directions) -> Tensor:
        """Return a small move along what the gradient cannot show.

        Equal loadings are unresolved and zero loadings are silent. Both are saddle points.
        """
        xp, theta = self.backend.xp, expansion.theta
        bends = xp.abs(expansion.raw_bend.diagonal())
        units = xp.where(directions.silent & (bends > 0), 1 / xp.sqrt(bends), 0)
        noise = fixed_noise(theta) * xp.sqrt(self.n_obs)
        return self.nudge_from(theta, directions.unresolved @ noise + units * noise)

    def quadratic(self, theta: Tensor, request: StepRequest) -> Quadratic:
        backend, xp = self.backend, self.backend.xp
        law, sample, _ = self.objective
        expansion = self.likelihood.expand(theta)
        directions = resolve(expansion, request.moving)
        # While only the mean moves, scoring is least squares with the robust weights. That comes
        # in from any distance, where the expected information would take steps of about 1/δ.
        only_mean_moves = request.stage == MEAN
        mean_weight = xp.asarray(sample.weights) @ expansion.tau / self.n_obs
        basis = directions.resolved.basis / xp.sqrt(xp.where(only_mean_moves, mean_weight, 1))
        bend = backend.cond(
            directions.well_conditioned,
            lambda: basis.T @ expansion.raw_bend @ basis,
            lambda: expansion.bend(basis),
        )
        basis, bend = self._shorten_where_bent(expansion, basis, bend, request.tol)
        slope = expansion.gradient @ basis
        is_far = request.trusts_scoring & (slope @ slope > _FAR * self.n_obs)
        by_scoring = (only_mean_moves | is_far) & isinstance(law, Family)
        times_law_curvature = expansion.times_law_curvature(basis, ~by_scoring)

        def times_curvature(step: Tensor) -> Tensor:
            # Scoring's curvature is the information, which in this basis is the identity.
            return backend.cond(
                by_scoring, lambda: step, lambda: times_law_curvature(step) + bend @ step
            )

        return Quadratic(
            value=expansion.value,
            slope=slope,
            times_curvature=times_curvature,
            to_theta=lambda step: basis @ step,
            rounding=rounding_at(
                expansion.value, theta, directions.scale, sample, backend
            ).of_value,
            nudge=self._nudge(expansion, directions),
            is_finite=xp.isfinite(expansion.value + expansion.gradient.sum() + slope.sum()),
        )

    def examine(self, theta: Tensor, arrived: Tensor, tol: Tensor) -> Verdict:
        likelihood, xp = self.likelihood, self.backend.xp
        expansion = likelihood.expand(theta)
        findings = examine(likelihood, expansion, self.free, exact=likelihood.hessian_is_cheap)
        count = findings.n_parameters
        if isinstance(likelihood, Penalised):  # the count is of what the data alone determine
            plain = likelihood.plain
            directions, _ = identified_directions(plain, plain.expand(theta), self.free)
            count = directions.rank
        is_level = findings.gain <= xp.maximum(10 * tol, findings.rounding)
        return Verdict(
            is_maximum=is_level & ~findings.imprecise & ~(findings.escape != 0).any(),
            at_boundary=(findings.boundary != 0).any(),
            n_parameters=count.astype("int32"),
            escape=findings.escape,
        )
