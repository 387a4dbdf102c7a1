"""Maximise a user's model by Newton's method, in a trust region that the information shapes.

Far from the maximum a step is Fisher scoring's, cut to the region. Near it the step is Newton's, so
misfit, holes, a penalty and boundaries do not slow the end. docs/algorithm.md has the reasons.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from tbfa_jax.inference.models.identification import boundary_pull, log_scales
from tbfa_jax.inference.models.information import information_matrix
from tbfa_jax.model.extended import with_separable
from tbfa_jax.model.laws import Family, Law, Observed
from tbfa_jax.numerics.columns import images_of_basis
from tbfa_jax.numerics.trust_region import Step, steihaug
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure

MOST_FOR_A_MATRIX = 2000  # parameters; beyond them only the information's diagonal is used
_PROBES = 16  # random vectors, which give that diagonal to about a third
_NUDGE = 1e-3  # of one observation's standard error; equal or zero loadings are saddle points
_LONGEST_LOG_STEP = 3.0  # in a uniqueness or ν, which could otherwise jump to where nothing moves
_LEAST_RIDGE = 2 / 3  # a power of ε, on a unit diagonal
_SETTLED_RIDGE = 0.1  # above this, a short step says nothing of the distance to the maximum
_ROUNDINGS = 4  # in the objective, in units of ε times the size of its terms
_GROWTH, _BACKTRACK, _MOST_BACKTRACKS, _WIDEST = 3.0, 0.3, 30, 1e6
_ENOUGH, _GOOD = 0.1, 0.7  # of the predicted gain: to take a step, and to widen the region
_MOST_UNVERIFIED = 3  # full steps in a row whose gain is lost in rounding
# From a rough start the mean moves first, or a factor would take up its error; and ν last, or heavy
# tails would take up the error of the scale.
_MEAN, _SCATTER, _ALL = range(3)
_SLIGHT = 0.01  # a gain per observation with which a stage has done its work
_MODEST = 1.0  # one that shows work left: a step from a wrong scale gains about ν/2
_STRAIGHT = 1.9  # times the predicted gain; without any curvature a full step gains twice that
_FAR = 0.01  # twice the gain per observation in sight, above which a step is Fisher scoring's
_PATIENCE = 0.01  # the share of the gain in sight for which an entry moves on to its boundary
_SIGNIFICANT = 1e-2  # the squared score statistic from which an entry is leaving a boundary


class Objective(NamedTuple):
    law: Law
    sample: Observed
    penalty: Closure | None

    def cost(self, theta: Array) -> Array:
        return jnp.zeros((), theta.dtype) if self.penalty is None else self.penalty(theta)

    def value(self, theta: Array) -> Array:
        return self.law.log_likelihood(theta, self.sample) - self.cost(theta)


class Search(NamedTuple):
    """The state between steps. The last three fields are from where the last step began."""

    theta: Array
    value: Array
    reach: Array  # the region's radius, in standard errors of one observation
    stage: Array
    scoring: Array  # whether Fisher scoring may still be used
    n_iter: Array
    unverified: Array
    converged: Array
    stuck: Array
    information: Array  # of the data as if complete, (D, D); or its diagonal, (D,)
    gradient: Array
    pull: Array


def _signs(count: int, like: Array) -> Array:
    return jax.random.rademacher(jax.random.key(0), (count, len(like)), like.dtype)


def _information(objective: Objective, theta: Array) -> tuple[Array, Array]:
    """That of the data, and with the penalty's curvature added: as matrices or as diagonals."""
    law, sample, penalty = objective
    _, of_penalty = jax.linearize(jax.grad(objective.cost), theta)
    if len(theta) <= MOST_FOR_A_MATRIX:
        matrix = information_matrix(law, theta, sample._replace(holes=()))
        return matrix, matrix if penalty is None else matrix + images_of_basis(
            of_penalty, theta, len(theta)
        )
    # A sum of scores with random signs has the information as its variance.
    _, pull_back = jax.vjp(lambda theta: law.log_densities(theta, sample), theta)
    signed = _signs(_PROBES, sample.weights) * jnp.sqrt(sample.weights)[None]
    diagonal = (jax.lax.map(pull_back, signed)[0] ** 2).mean(0)
    signs = _signs(_PROBES, theta)
    return diagonal, diagonal + jnp.abs((signs * jax.vmap(of_penalty)(signs)).mean(0))


def diagonal_of_information(information: Array) -> Array:
    return information if information.ndim == 1 else jnp.diagonal(information)


def _solver(metric: Array, extra: Array, free: Array) -> Callable[[Array], Array]:
    """For the `free` part of the metric plus a diagonal. If not definite, for its diagonal."""
    scale = free * jax.lax.rsqrt(jnp.abs(diagonal_of_information(metric)) + extra)
    if metric.ndim == 1:
        return lambda vector: scale**2 * vector
    scaled = (metric + jnp.diag(extra)) * scale[:, None] * scale[None] + jnp.diag(1 - free)
    root = jnp.linalg.cholesky(scaled)
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.eye(len(root), dtype=root.dtype))
    return lambda vector: scale * cho_solve((root, True), scale * vector)


def _backtrack(
    objective: Objective, theta: Array, value: Array, step: Step, rounding: Array
) -> tuple[Array, Array, Array]:
    """The fraction of the step that gains enough, the value there, and whether one was found."""
    law, sample, _ = objective
    _, moved = jax.jvp(lambda theta: log_scales(law, theta, sample), (theta,), (step.step,))
    longest = 1 / jnp.maximum(1, jnp.abs(moved).max() / _LONGEST_LOG_STEP)

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        length = longest * _BACKTRACK ** last[3]
        found = objective.value(theta + length * step.step)
        enough = jnp.isfinite(found) & (found - value >= _ENOUGH * step.gain(length) - rounding)
        return length, found, enough, last[3] + 1

    first: tuple[Array, ...] = longest, value, jnp.array(False), jnp.zeros_like(value)
    end = loops.while_loop(lambda last: ~last[2] & (last[3] < _MOST_BACKTRACKS), attempt, first)
    return end[0], end[1], end[2]


def _first_stages(objective: Objective, theta: Array) -> Array:
    """The stage from which each entry moves: by whether it changes ν, or else any mode."""
    law, sample, _ = objective
    if not isinstance(law, Family):
        return jnp.full(len(theta), _ALL)
    params, pull_back = jax.vjp(lambda theta: law.each(theta, sample.inputs).params, theta)
    rng, zeros = np.random.default_rng(0), jax.tree.map(jnp.zeros_like, params)
    probe = jax.tree.map(lambda leaf: rng.uniform(1, 2, leaf.shape).astype(leaf.dtype), params)
    (of_modes,) = pull_back(with_separable(probe, mean=zeros.mean, nu=zeros.nu))
    (of_nu,) = pull_back(with_separable(zeros, nu=probe.nu))
    return jnp.where(of_nu != 0, _ALL, jnp.where(of_modes != 0, _SCATTER, _MEAN))


def _advance(
    objective: Objective, stages: Array, tol: Array, max_iter: Array, last: Search
) -> Search:
    law, sample, _ = objective
    theta, n, eps = last.theta, sample.weights.sum(), float(jnp.finfo(last.theta.dtype).eps)
    (value, gradient), linear = jax.linearize(jax.value_and_grad(objective.value), theta)
    information, metric = _information(objective, theta)
    pull, own = (
        boundary_pull(law, theta, sample, gradient),
        jnp.abs(diagonal_of_information(metric)),
    )
    diagonal = jnp.where(own + jnp.abs(pull) > 0, own + jnp.abs(pull), 1)
    rounding = _ROUNDINGS * eps * (jnp.abs(value) + n * sample.x[0].size)
    tol = jnp.maximum(tol, rounding / 100)

    # An entry on its way to a boundary waits while the others have far more to gain. Should they
    # make it turn back, it is then still where its gradient can be told from rounding.
    gains = gradient**2 / diagonal
    waiting = (pull > own) & (
        gains < jnp.maximum(_PATIENCE * gains.sum(), jnp.maximum(tol, rounding) / 10)
    )
    free = ((stages <= last.stage) & ~waiting).astype(theta.dtype)
    # Along a direction that is not identified, H is of the gradient's size and of either sign. A
    # ridge of that size keeps steps out of it, and fades fast enough to keep Newton's rate.
    size = jnp.sqrt((free * gains).max() / n)
    ridge = jnp.maximum(size / last.reach, eps**_LEAST_RIDGE)
    solve = _solver(metric, jnp.abs(pull) + ridge * diagonal, free)
    far = last.scoring & (gradient @ solve(gradient) > _FAR * n)

    def curvature(v: Array) -> Array:
        if metric.ndim == 1 or not isinstance(law, Family):
            return -linear(v)[1]
        return loops.cond(far, lambda: metric @ v + jnp.abs(pull) * v, lambda: -linear(v)[1])

    step = steihaug(
        lambda v: free * (ridge * diagonal * v + curvature(v)),
        solve,
        free * gradient,
        radius=last.reach * jnp.sqrt(n),
        forcing=jnp.clip(jnp.sqrt(size), eps**0.25, 0.5),
        tol=tol,
    )
    undamped = step.inside & (ridge * diagonal @ step.step**2 <= step.curvature / 2)
    # The first step carries the nudge, and may lose what that costs.
    spread = jnp.where(last.n_iter == 0, jnp.minimum(jnp.sqrt(n / diagonal), 1 + jnp.abs(theta)), 0)
    nudge = (
        _NUDGE * spread * np.random.default_rng(0).standard_normal(len(theta)).astype(theta.dtype)
    )
    step = step._replace(step=step.step + nudge)
    slack = rounding + 2 * jnp.abs(gradient) @ jnp.abs(nudge) + 10 * diagonal @ nudge**2
    length, found, moved = _backtrack(objective, theta, value, step, slack)
    moved &= max_iter > 0

    good = (length == 1) & (found - value >= _GOOD * step.gain(1.0) - slack)
    reach = jnp.where(good, jnp.minimum(_GROWTH * last.reach, _WIDEST), last.reach)
    shorter = jnp.maximum(length * jnp.sqrt(step.square / n), last.reach * _BACKTRACK**2)
    reach = jnp.where(length < 1, jnp.minimum(shorter, reach), reach)
    early = last.stage < _ALL
    # Far out in the tails even a full step goes only a part of the way. For the scale it then gains
    # much. For the mean it finds the objective nearly straight, and scoring would crawl.
    near, of_mean = found - value < n * _MODEST, last.stage == _MEAN
    crawls = of_mean & undamped & (found - value > _STRAIGHT * step.gain(1.0) + slack)
    arrived = jnp.where(of_mean, undamped & ~crawls | (length < 1) & near, undamped & near)
    exhausted = (found - value < n * _SLIGHT) & (~good | (reach == _WIDEST))
    next_stage = early & (arrived | ~moved | exhausted)
    leaving = ((-pull > jnp.maximum(own, rounding)) & (gradient**2 > _SIGNIFICANT * own)).any()
    settled = step.inside & (ridge < _SETTLED_RIDGE) & ~leaving & ~early & (last.n_iter > 0)
    unverified = jnp.where(settled & (step.gain(1.0) < rounding), last.unverified + 1, 0)
    valid = jnp.isfinite(value + gains.sum())
    return Search(
        theta=jnp.where(moved & valid, theta + length * step.step, theta),
        value=jnp.where(moved & valid, found, value),
        reach=jnp.where(next_stage, 1, reach),
        stage=last.stage + next_stage.astype(last.stage.dtype),
        # Under a scale that is far too large, the information understates the mean's curvature.
        scoring=last.scoring & ~(far & ((length <= _BACKTRACK) | crawls)),
        n_iter=last.n_iter + (valid & (max_iter > 0)).astype(jnp.int32),
        unverified=unverified,
        converged=settled & (step.gain(1.0) < tol) | (unverified >= _MOST_UNVERIFIED),
        stuck=~valid | ~early & (~moved | (reach < eps)),
        information=information,
        gradient=gradient,
        pull=pull,
    )


def maximise(objective: Objective, start: Array, tol: Array, max_iter: Array) -> Search:
    """With `max_iter` 0 it only evaluates the start."""
    # Autodiff can fail at exactly zero, as for the second derivative of ρ to the power 0.
    start = jnp.where((start == 0) & (max_iter > 0), float(jnp.finfo(start.dtype).eps), start)
    size, stages, no, zero = (
        len(start),
        _first_stages(objective, start),
        jnp.array(False),
        jnp.int32(0),
    )
    blank = jnp.zeros((size,) * (2 if size <= MOST_FOR_A_MATRIX else 1), start.dtype)
    unknown, one = jnp.full_like(tol, jnp.nan), jnp.ones_like(tol)
    first = Search(start, unknown, one, stages.min(), ~no, zero, zero, no, no, blank, start, start)

    def running(last: Search) -> Array:
        return ~last.converged & ~last.stuck & ((last.n_iter < max_iter) | jnp.isnan(last.value))

    return loops.while_loop(
        running, lambda last: _advance(objective, stages, tol, max_iter, last), first
    )
