"""The fit of a user's model: its result, its status and its derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from tbfa_jax.custom.examination import examine
from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Objective, symmetric
from tbfa_jax.custom.matrix_free import (
    MOST_FOR_A_MATRIX,
    MatrixFree,
    objective_value,
    times_curvature,
)
from tbfa_jax.custom.messages import describe_fit
from tbfa_jax.custom.search import maximise
from tbfa_jax.custom.terrain import Terrain, WithMatrices
from tbfa_jax.model.extended import AnyParams, cell_variances, separable_of
from tbfa_jax.model.laws import Each, Family, Observed, count_laws, parameters_of
from tbfa_jax.model.params import at_floor, default_floor, whiteners_of
from tbfa_jax.numerics.backends import HOST, TRACED, Backend, Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import PyTree, exportable, is_concrete
from tbfa_jax.solver.convergence import DEPENDENT_NOISE_FRACTION, has_collapsed
from tbfa_jax.solver.result import Status, log_size, penalised

TOL = 1e-6  # the last step is Newton's, and ends far nearer than this
_DIGITS_LEFT = 100  # a cell's deviation must be this many roundings of its mean


@stored
@exportable
class ModelFit(NamedTuple):
    """The result of `Model.fit`. Under `vmap`, every field gains a leading axis.

    Attributes:
        theta: The estimates, a pytree like the start. Unidentified entries hold any of the values
            that fit alike.
        log_likelihood: At those, constants included and without the penalty.
        status: A `Status`, as an integer array.
        n_iter: The number of steps taken.
        n_obs: The sum of the weights, leaving out empty observations.
        n_parameters: The number of directions in θ that the data determine. Beyond 2,000 entries
            it is not known and is −1, and `bic` and `aic` are NaN.
        penalty: Its value at the estimates, or zero.
        at_boundary: Whether some entry has run to a boundary, as a log variance does to −∞.
        checksum: A sum over the data, by which `compare` knows that two fits are of one sample.

    Example:
        >>> found = tbfa.Model(tbfa.from_unconstrained).fit(tbfa.to_unconstrained(params), x)
        >>> bool(found.converged), int(found.n_parameters)
        (True, 57)
    """

    theta: PyTree
    log_likelihood: Array
    status: Array
    n_iter: Array
    n_obs: Array
    n_parameters: Array
    penalty: Array
    at_boundary: Array
    checksum: Array

    def _criterion(self, price: Array | int) -> Array:
        xp = jnp if isinstance(self.log_likelihood, Array) else np
        value = penalised(self.log_likelihood, self.n_parameters, price)
        return xp.where(self.n_parameters < 0, np.nan, value)[()]

    @property
    def bic(self) -> Array:
        """−2 log_likelihood + n_parameters · ln n_obs."""
        return self._criterion(log_size(self.n_obs))

    @property
    def aic(self) -> Array:
        """−2 log_likelihood + 2 n_parameters."""
        return self._criterion(2)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __str__(self) -> str:
        if not is_concrete(self):
            return repr(self)
        if np.ndim(self.status):  # a batch, from `vmap`
            return f"Fits of a model: {np.sum(self.converged)} of {np.size(self.status)} converged"
        return describe_fit(jax.device_get(self))


class Task(NamedTuple):
    """What is to be fitted, and how far. It is a pytree."""

    objective: Objective
    start: Tensor
    free: Tensor  # a mask of the entries that are estimated
    tol: Tensor
    max_iter: Tensor


def checksum(x: PyTree, weights: Tensor, backend: Backend = HOST) -> Tensor:
    """Return the mean of Σ ln(1 + |x|), which does not depend on the order of anything."""
    xp, weights = backend.xp, backend.xp.asarray(weights)
    fields = (
        xp.asarray(leaf, weights.dtype).reshape(len(weights), -1) for leaf in jax.tree.leaves(x)
    )
    return sum(weights @ xp.nansum(xp.log1p(xp.abs(field)), 1) for field in fields) / weights.sum()


@compiled(once=True)
def _is_degenerate(each: Each, sample: Observed) -> Array:
    """Look for the signs of `solver.collapse`, in parameters that may differ between inputs."""
    limits = jnp.finfo(sample.weights.dtype)

    def is_singular(params: AnyParams) -> Array:
        least = (_DIGITS_LEFT * float(limits.eps) * params.mean) ** 2 + float(limits.tiny) ** 0.5
        signs, modes = [(cell_variances(params) < least).any()], separable_of(params).modes
        for mode, whitener in zip(modes, whiteners_of(modes), strict=True):
            dependent = whitener.noise_fraction() > DEPENDENT_NOISE_FRACTION
            signs.append((at_floor(mode, default_floor(limits.dtype)) & dependent).any())
        return jnp.stack(signs).any()

    distances, nu = each.distances(sample)
    singular = each.map(is_singular, count_laws(sample.inputs)).any()
    return singular | has_collapsed(distances, sample.weights, nu.min())


def terrain_of(task: Task, backend: Backend) -> Terrain:
    if len(task.start) > MOST_FOR_A_MATRIX:
        return MatrixFree(task.objective, task.free, backend)
    return WithMatrices(task.objective, task.free, task.start, backend)


def cost_of(objective: Objective, theta: Tensor, backend: Backend) -> Tensor:
    """Return the penalty at θ, or zero."""
    if objective.penalty is None:
        return backend.xp.zeros((), theta.dtype)
    return backend.receive(first_stage.evaluate(objective.penalty, theta))


def _fit(task: Task, backend: Backend) -> ModelFit:
    xp, (law, sample, _), terrain = backend.xp, task.objective, terrain_of(task, backend)
    end, verdict = maximise(terrain, task.start, task.tol, task.max_iter)
    value, cost = terrain.value(end.theta), cost_of(task.objective, end.theta, backend)
    weights, converged = xp.asarray(sample.weights), end.stopped & verdict.is_maximum
    valid = xp.isfinite(value) & ~end.invalid & (weights >= 0).all() & weights.any()

    def is_degenerate() -> Tensor:
        each = first_stage.evaluate(Partial(parameters_of, law, sample.inputs), end.theta)
        return backend.receive(_is_degenerate(each, sample))

    degenerate = xp.asarray(False)
    if isinstance(law, Family):
        is_suspect = valid & (task.max_iter > 0) & (~converged | verdict.at_boundary)
        degenerate = backend.cond(is_suspect, is_degenerate, lambda: degenerate)
    is_stuck = end.stopped & ~(verdict.escape != 0).any()
    endings = [Status.INVALID_INPUT, Status.DEGENERATE, Status.CONVERGED, Status.NUMERICAL_ERROR]
    status = xp.select(
        [~valid, degenerate, converged, is_stuck], list(map(int, endings)), int(Status.MAX_ITER)
    )
    return ModelFit(
        theta=xp.where(valid, end.theta, task.start),
        log_likelihood=xp.where(valid, value + cost, xp.nan),
        status=status.astype("int32"),
        n_iter=end.n_iter,
        n_obs=terrain.n_obs,
        n_parameters=verdict.n_parameters,
        penalty=cost,
        at_boundary=verdict.at_boundary,
        checksum=checksum(sample.x, weights, backend),
    )


@jax.custom_jvp
def _differentiable_fit(task: Task) -> ModelFit:
    return lane_by_lane(lambda task: _fit(task, TRACED))(task)


def _regular_directions(task: Task, theta: Array) -> tuple[Array, Array]:
    likelihood = likelihood_of(task.objective, theta, TRACED)
    basis, padding = examine(likelihood, likelihood.expand(theta), task.free, exact=False).regular
    return basis, padding


@_differentiable_fit.defjvp
def _implicit_derivative(primals: tuple[Task], tangents: tuple[Task]) -> tuple[ModelFit, ModelFit]:
    """The gradient stays zero, so θ moves by H⁻¹ times the gradient's change with all else."""
    (task,), change = primals, tangents[0].objective
    objective, fit = task.objective, _differentiable_fit(task)
    theta = fit.theta
    basis, padding = lane_by_lane(_regular_directions)(*jax.lax.stop_gradient((task, theta)))
    product = jax.vmap(lambda direction: times_curvature(objective, theta, direction))
    curvature = symmetric(TRACED.in_blocks(product, basis.T, objective.sample.n_values) @ basis)
    root = basis @ TRACED.inverse_root(curvature + padding).T * jnp.where(fit.converged, 1, jnp.nan)
    of_fixed = jnp.where(task.free, 0, tangents[0].start)
    _, moved = jax.jvp(jax.grad(objective_value, 1), (objective, theta), (change, of_fixed))

    def reported(objective: Objective, theta: Array) -> dict[str, Array]:
        law, sample, _ = objective
        return {
            "theta": theta,
            "log_likelihood": law.log_likelihood(theta, sample),
            "penalty": cost_of(objective, theta, TRACED),
            "n_obs": sample.weights.sum(),
        }

    _, changes = jax.jvp(reported, (objective, theta), (change, of_fixed + root @ (root.T @ moved)))
    return fit, jax.tree.map(_no_change, fit)._replace(**changes)


def _no_change(leaf: Array) -> Array | np.ndarray:
    is_float = leaf.dtype.kind == "f"
    return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)


@compiled()
def _traced_fit(task: Task) -> ModelFit:
    return _differentiable_fit(task)


def fit_model(task: Task, backend: Backend) -> ModelFit:
    """Maximise the objective. The result's θ is a vector."""
    if backend is TRACED:
        return _traced_fit(task)
    with np.errstate(all="ignore"):  # as in JAX, a NaN is a value like any other
        return _fit(task, HOST)
