"""The terrain of a model with thousands of entries, such as a network, which forms no matrix.

The trust region's norm is the diagonal of the information, from random sums of the scores. The
Hessian is used in products, by autodiff of the whole objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.custom.examination import NEAR_BOUNDARY, SHRUNK
from tbfa_jax.custom.identification import rounding_at
from tbfa_jax.custom.likelihood.expansion import TAILS, ModelObjective
from tbfa_jax.custom.likelihood.first_stage import off_zero
from tbfa_jax.custom.likelihood.products import roles_in_family
from tbfa_jax.custom.terrain import (
    Quadratic,
    StepRequest,
    Terrain,
    Verdict,
    fixed_noise,
    has_run_out,
)
from tbfa_jax.model.laws import Family
from tbfa_jax.numerics.backends import Backend, Tensor
from tbfa_jax.runtime.compiling import compiled

MOST_FOR_A_MATRIX = 2000  # entries of θ
_SCORE_PROBES = 16  # random sums, which give the information's diagonal to about a third
_CURVATURE_PROBES = 4
_ROUGH = 10  # the factor by which so few products may overstate a curvature


class _Diagonals(NamedTuple):
    """The objective at one θ, with estimates of the diagonals of its two matrices."""

    value: Tensor
    gradient: Tensor  # (D,)
    information: Tensor  # (D,)
    curvature: Tensor  # (D,), that of minus the Hessian


@compiled()
def objective_value(objective: ModelObjective, theta: Array) -> Array:
    """Return the log-likelihood less any penalty, as one differentiable function."""
    law, sample, penalty = objective
    return law.log_likelihood(theta, sample) - (0 if penalty is None else penalty(theta))


@compiled()
def times_curvature(objective: ModelObjective, theta: Array, direction: Array) -> Array:
    """Return minus the Hessian times a direction."""
    gradient = jax.grad(lambda theta: -objective_value(objective, theta))
    return jax.jvp(gradient, (off_zero(theta),), (direction,))[1]


def _signs(count: int, like: Array) -> Array:
    """Return so many vectors like this one of random signs, the same on every call."""
    return jax.random.rademacher(jax.random.key(0), (count, len(like)), like.dtype)


@compiled()
def _diagonals(objective: ModelObjective, theta: Array) -> _Diagonals:
    law, sample, _ = objective
    theta = off_zero(theta)
    value, gradient = jax.value_and_grad(objective_value, 1)(objective, theta)
    # A sum of scores with random signs has the information as its variance.
    _, pull_back = jax.vjp(lambda theta: law.log_densities(theta, sample), theta)
    signed = _signs(_SCORE_PROBES, sample.weights) * jnp.sqrt(sample.weights)[None]
    information = (jax.lax.map(pull_back, signed)[0] ** 2).mean(0)
    # Hutchinson's estimate of a diagonal, with each entry in units of its standard error.
    has_unit = information > float(jnp.finfo(theta.dtype).tiny) ** 0.7
    units = jax.lax.rsqrt(jnp.where(has_unit, information, 1))
    moves = _signs(_CURVATURE_PROBES, theta) * units[None]
    images = jax.lax.map(lambda move: times_curvature(objective, theta, move), moves)
    return _Diagonals(
        value, gradient, jnp.where(has_unit, information, 0), (images / moves).mean(0)
    )


class MatrixFree(Terrain):
    """A terrain of diagonals. It cannot tell what is identified, so it counts no parameters."""

    def __init__(self, objective: ModelObjective, free: Tensor, backend: Backend) -> None:
        super().__init__(jax.device_put(objective), free, backend)

    def _at(self, theta: Tensor) -> tuple[_Diagonals, Tensor]:
        """Return the diagonals, and each entry's unit: zero if it has no effect."""
        xp = self.backend.xp
        diagonals = self.backend.receive(_diagonals(self.objective, theta))
        size = xp.maximum(diagonals.information, xp.abs(diagonals.curvature) / _ROUGH)
        return diagonals, xp.where(self.free & (size > 0), 1 / xp.sqrt(size), 0)

    def value(self, theta: Tensor) -> Tensor:
        return self.backend.receive(objective_value(self.objective, theta))

    def roles(self, theta: Tensor) -> Tensor:
        law, sample, _ = self.objective
        if isinstance(law, Family):
            return self.backend.receive(roles_in_family(law, sample.inputs, theta))
        return self.backend.xp.full(len(theta), TAILS, "int32")

    def _rounding(self, diagonals: _Diagonals, theta: Tensor, scale: Tensor) -> Tensor:
        return rounding_at(
            diagonals.value, theta, scale, self.objective.sample, self.backend
        ).of_value

    def quadratic(self, theta: Tensor, request: StepRequest) -> Quadratic:
        xp = self.backend.xp
        diagonals, scale = self._at(theta)
        gains = (diagonals.gradient * scale) ** 2 / 2
        held = has_run_out(diagonals.curvature, diagonals.information, gains, request.tol)
        scale = xp.where(request.moving & ~held, scale, 0)

        def times_scaled_curvature(step: Tensor) -> Tensor:
            product = times_curvature(self.objective, theta, scale * step)
            return scale * self.backend.receive(product)

        return Quadratic(
            value=diagonals.value,
            slope=scale * diagonals.gradient,
            times_curvature=times_scaled_curvature,
            to_theta=lambda step: scale * step,
            is_finite=xp.isfinite(diagonals.value + diagonals.gradient.sum()),
            rounding=self._rounding(diagonals, theta, scale),
            # Which entries lie at a saddle point is not known, so all are nudged, and less.
            nudge=self.nudge_from(theta, scale * fixed_noise(theta) * xp.sqrt(self.n_obs)) / 100,
        )

    def examine(self, theta: Tensor, arrived: Tensor, tol: Tensor) -> Verdict:
        """Apply the tests of `examination` to each entry alone."""
        xp = self.backend.xp
        diagonals, scale = self._at(theta)
        gains = (diagonals.gradient * scale) ** 2 / 2
        is_stiff = diagonals.curvature > _ROUGH * diagonals.information
        suspect = is_stiff & (gains < NEAR_BOUNDARY) & self.free

        def shrinks() -> Tensor:
            step = xp.where(suspect, diagonals.gradient / diagonals.curvature, 0)
            after, _ = self._at(theta + step)
            return (suspect & (after.information < SHRUNK * diagonals.information)).any()

        at_boundary = self.backend.cond(suspect.any(), shrinks, suspect.any)
        is_level = gains.sum() <= xp.maximum(10 * tol, self._rounding(diagonals, theta, scale))
        return Verdict(
            is_maximum=arrived | is_level,
            at_boundary=at_boundary,
            n_parameters=xp.int32(-1),
            escape=xp.zeros_like(theta),
        )
