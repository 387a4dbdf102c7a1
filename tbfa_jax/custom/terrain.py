"""What the search sees: a quadratic model for each step, and a verdict at the end."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbfa_jax.custom.examination import examine, identified_directions
from tbfa_jax.custom.identification import precision_at, resolve
from tbfa_jax.custom.likelihood.choice import Penalised, likelihood_of
from tbfa_jax.custom.likelihood.expansion import MEAN, Expansion, Objective
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import Backend, Tensor

_FAR = 0.01  # twice the gain per observation in sight, above which a step may be Fisher scoring's
_NUDGE = 0.1
_STIFF = 100  # times the information, from which a bend is that of a boundary


class Stance(NamedTuple):
    """What the search asks of the next quadratic model."""

    moving: Tensor  # a mask of the entries of θ
    stage: Tensor
    trusts_scoring: Tensor
    tol: Tensor


class Quadratic(NamedTuple):
    """The model value + slope's − s'Hs/2, in coordinates s whose unit is a standard error."""

    value: Tensor
    slope: Tensor
    times_curvature: Callable[[Tensor], Tensor]
    to_theta: Callable[[Tensor], Tensor]  # the change in θ for a step s
    rounding: Tensor  # that of the value
    is_finite: Tensor
    nudge: Tensor  # a small, irregular change in θ along what the gradient cannot show


class Verdict(NamedTuple):
    """What is found where the search has stopped."""

    is_maximum: Tensor
    at_boundary: Tensor
    n_parameters: Tensor  # −1 if it is not known
    escape: Tensor  # a move that still gains, or zeros, (D,)


def irregular(like: Tensor) -> np.ndarray:
    """Return standard normal numbers in the form of a vector, the same on every call."""
    return np.random.default_rng(0).standard_normal(len(like)).astype(like.dtype)


def has_run_out(bend: Tensor, information: Tensor, gain: Tensor, tol: Tensor) -> Tensor:
    """Mark directions that are so near a boundary that they are held for this step.

    They would move on while the others converge, until their derivatives were lost in rounding.
    """
    return (bend > _STIFF * information) & (gain < tol / 100)


class Terrain(abc.ABC):
    """An objective, of which the entries that are not `free` are held."""

    def __init__(self, objective: Objective, free: Tensor, backend: Backend) -> None:
        self.objective, self.free, self.backend = objective, free, backend
        self.n_obs = backend.xp.asarray(objective.sample.weights).sum()

    def bounded(self, theta: Tensor, errors: Tensor) -> Tensor:
        """Return a nudge from a change of about one observation's standard error."""
        limit = 1 + self.backend.xp.abs(theta)
        return _NUDGE * self.backend.xp.clip(errors, -limit, limit)

    @abc.abstractmethod
    def value(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood less any penalty."""

    @abc.abstractmethod
    def roles(self, theta: Tensor) -> Tensor:
        """Return the stage from which each entry moves."""

    @abc.abstractmethod
    def quadratic(self, theta: Tensor, stance: Stance) -> Quadratic:
        """Return the model for the next step."""

    @abc.abstractmethod
    def examine(self, theta: Tensor, arrived: Tensor, tol: Tensor) -> Verdict:
        """Judge the point where the search stopped."""


class WithMatrices(Terrain):
    """The region's norm is the information's, or the bend's along directions where that is larger.

    Both change with θ as the Hessian does. So an affine change of θ leaves every step as it is.
    """

    def __init__(self, objective: Objective, free: Tensor, like: Tensor, backend: Backend) -> None:
        super().__init__(objective, free, backend)
        self.likelihood = likelihood_of(objective, like, backend)

    def value(self, theta: Tensor) -> Tensor:
        return self.likelihood.value(theta)

    def roles(self, theta: Tensor) -> Tensor:
        return self.likelihood.roles(theta)

    def _shorten_where_bent(
        self, here: Expansion, basis: Tensor, bend: Tensor, tol: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a basis in which the bend is at most 1, and the bend in it.

        Near a boundary, or at small loadings, a standard error reaches far beyond where the
        user's function is nearly linear.
        """
        xp = self.backend.xp

        def shortened() -> tuple[Tensor, Tensor]:
            values, vectors = self.backend.eigh(bend)
            axes, sizes = basis @ vectors, xp.maximum(xp.abs(values), 1)
            held = has_run_out(values, 1, (here.gradient @ axes) ** 2 / (2 * sizes), tol)
            lengths = xp.where(held, 0, 1 / xp.sqrt(sizes))
            return axes * lengths[None], xp.diag(values * lengths**2)

        is_slight = xp.isfinite(self.backend.inverse_root(here.identity() - bend @ bend)).all()
        return self.backend.cond(is_slight, lambda: (basis, bend), shortened)

    def quadratic(self, theta: Tensor, stance: Stance) -> Quadratic:
        backend, xp, here = self.backend, self.backend.xp, self.likelihood.expand(theta)
        directions = resolve(here, stance.moving)
        # While only the mean moves, scoring is least squares with the robust weights. That comes
        # in from any distance, where the expected information would take steps of about 1/δ.
        mean_weight = xp.asarray(self.objective.sample.weights) @ here.tau / self.n_obs
        basis = directions.resolved.basis / xp.sqrt(xp.where(stance.stage == MEAN, mean_weight, 1))
        bend = backend.cond(
            directions.well_conditioned,
            lambda: basis.T @ here.raw_bend @ basis,
            lambda: here.bend(basis),
        )
        basis, bend = self._shorten_where_bent(here, basis, bend, stance.tol)
        slope = here.gradient @ basis
        is_far = stance.trusts_scoring & (slope @ slope > _FAR * self.n_obs)
        by_scoring = ((stance.stage == MEAN) | is_far) & isinstance(self.objective.law, Family)
        of_law = here.times_law_curvature(basis, ~by_scoring)

        def times_curvature(step: Tensor) -> Tensor:
            return backend.cond(by_scoring, lambda: step, lambda: of_law(step) + bend @ step)

        precision = precision_at(
            here.value, theta, directions.scale, self.objective.sample, backend
        )
        # Equal loadings are unresolved and zero loadings are silent. Both are saddle points.
        bends = xp.abs(here.raw_bend.diagonal())
        units = xp.where(directions.silent & (bends > 0), 1 / xp.sqrt(bends), 0)
        noise = irregular(theta) * xp.sqrt(self.n_obs)
        nudge = self.bounded(theta, directions.unresolved @ noise + units * noise)
        is_finite = xp.isfinite(here.value + here.gradient.sum() + slope.sum())
        return Quadratic(
            here.value,
            slope,
            times_curvature,
            lambda step: basis @ step,
            precision.of_value,
            is_finite,
            nudge,
        )

    def examine(self, theta: Tensor, arrived: Tensor, tol: Tensor) -> Verdict:
        likelihood, xp = self.likelihood, self.backend.xp
        found = examine(
            likelihood, likelihood.expand(theta), self.free, likelihood.hessian_is_cheap
        )
        count = found.n_parameters
        if isinstance(likelihood, Penalised):  # the count is of what the data alone determine
            plain = likelihood.plain
            count = identified_directions(plain, plain.expand(theta), self.free)[0].rank
        is_level = found.gain <= xp.maximum(10 * tol, found.rounding)
        is_maximum = is_level & ~found.imprecise & ~(found.escape != 0).any()
        return Verdict(is_maximum, (found.boundary != 0).any(), count.astype("int32"), found.escape)
