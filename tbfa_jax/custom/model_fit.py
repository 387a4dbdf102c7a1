"""The fit of a user's model: its result, its status and its derivative.

`fit` goes from the user's arguments to a `FitTask`, and `fit_model` from a task to a `ModelFit`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from tbfa_jax.custom.binding import as_penalty, with_fixed
from tbfa_jax.custom.examination import examine
from tbfa_jax.custom.functions import MethodCall, log_densities
from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import ModelObjective, symmetric
from tbfa_jax.custom.matrix_free import (
    MOST_FOR_A_MATRIX,
    MatrixFree,
    objective_value,
    times_curvature,
)
from tbfa_jax.custom.messages import ADVICE, explain_invalid, warn_of_status
from tbfa_jax.custom.search import maximise
from tbfa_jax.custom.setting import Setting, as_jax_arrays
from tbfa_jax.custom.terrain import Terrain, WithMatrices
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.inputs import is_readable
from tbfa_jax.data.messages import Names
from tbfa_jax.model.extended import AnyParams, cell_variances, separable_of
from tbfa_jax.model.laws import Family, ModelSample, ParamsByInput, count_laws, parameters_of
from tbfa_jax.model.params import at_floor, default_floor, whiteners_of
from tbfa_jax.numerics.backends import HOST, TRACED, Backend, Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import note_as_text, table_as_text
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import (
    PyTree,
    TreeLayout,
    as_vector,
    exportable,
    is_concrete,
    layout_of_tree,
)
from tbfa_jax.solver.convergence import DEPENDENT_NOISE_FRACTION, has_collapsed
from tbfa_jax.solver.result import Status, log_size, penalised

TOL = 1e-6  # the last step is Newton's, and ends far nearer than this
MAX_ITER = 500
_DIGITS_LEFT = 100  # a cell's deviation must be this many roundings of its mean
_MOST_LOSS = 1e-3  # in the log-likelihood, from rounding the estimates to the input's float type
_MOST_PRINTED = 20  # entries of θ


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
        >>> fit = tbfa.Model(tbfa.from_unconstrained).fit(tbfa.to_unconstrained(params), x)
        >>> bool(fit.converged), int(fit.n_parameters)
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
        """Return −2 log_likelihood + price · n_parameters, or NaN if those were not counted."""
        xp = jnp if isinstance(self.log_likelihood, Array) else np
        value = penalised(self.log_likelihood, self.n_parameters, price)
        return xp.where(self.n_parameters < 0, np.nan, value)[()]

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion, −2 log_likelihood + n_parameters · ln n_obs."""
        return self._criterion(log_size(self.n_obs))

    @property
    def aic(self) -> Array:
        """Akaike's information criterion, −2 log_likelihood + 2 n_parameters."""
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
        return _describe(jax.device_get(self))


def _describe(result: ModelFit) -> str:
    """Return one fit, held in NumPy's arrays, as two short tables and any notes."""
    status = Status(int(result.status))
    figures: dict[str, float | str] = {
        "log-likelihood": float(result.log_likelihood),
        "observations": f"{result.n_obs:g}",
    }
    if result.penalty:
        figures["penalty"] = float(result.penalty)
    if result.n_parameters >= 0:
        figures["parameters"] = int(result.n_parameters)
        figures["BIC"] = float(result.bic)
    title = f"Fit of a model: {status.name} after {int(result.n_iter)} steps"
    names, values = layout_of_tree(result.theta, "theta").names(), as_vector(result.theta)
    estimates = {"estimate": Formatted(values[:_MOST_PRINTED].tolist(), ".5g")}
    tables = (
        Table(title, tuple(figures), {"value": list(figures.values())}),
        Table("", tuple(names[:_MOST_PRINTED]), estimates),
    )
    notes = []
    if len(names) > _MOST_PRINTED:
        notes.append(f"{len(names) - _MOST_PRINTED} more entries are in theta.")
    if result.at_boundary:
        notes.append("An entry lies on a boundary. standard_errors names it.")
    if status in ADVICE:
        notes.append(ADVICE[status])
    return "\n".join([*map(table_as_text, tables), *map(note_as_text, notes)])


class FitTask(NamedTuple):
    """What is to be fitted, from where and how far. It is a pytree."""

    objective: ModelObjective
    start: Tensor  # (D,)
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
def _is_degenerate(parameters: ParamsByInput, sample: ModelSample) -> Array:
    """Return whether a scatter has become singular, or the mean has fallen onto one observation.

    These are the signs that `solver.convergence` looks for, but the parameters may differ by input.
    """
    limits = jnp.finfo(sample.weights.dtype)

    def is_singular(params: AnyParams) -> Array:
        least = (_DIGITS_LEFT * float(limits.eps) * params.mean) ** 2 + float(limits.tiny) ** 0.5
        signs, modes = [(cell_variances(params) < least).any()], separable_of(params).modes
        for mode, whitener in zip(modes, whiteners_of(modes), strict=True):
            dependent = whitener.noise_fraction() > DEPENDENT_NOISE_FRACTION
            signs.append((at_floor(mode, default_floor(limits.dtype)) & dependent).any())
        return jnp.stack(signs).any()

    distances, nu = parameters.distances(sample)
    singular = parameters.map(is_singular, count_laws(sample.inputs)).any()
    return singular | has_collapsed(distances, sample.weights, nu.min())


def terrain_of(task: FitTask, backend: Backend) -> Terrain:
    """Return the objective as the search sees it: with (D, D) matrices, unless D is too large."""
    if len(task.start) > MOST_FOR_A_MATRIX:
        return MatrixFree(task.objective, task.free, backend)
    return WithMatrices(task.objective, task.free, task.start, backend)


def _penalty_at(objective: ModelObjective, theta: Tensor, backend: Backend) -> Tensor:
    """Return the penalty at θ, or zero if there is none."""
    if objective.penalty is None:
        return backend.xp.zeros((), theta.dtype)
    return backend.receive(first_stage.evaluate(objective.penalty, theta))


def _search_and_judge(task: FitTask, backend: Backend) -> ModelFit:
    """Run the search, and give its end a status."""
    xp = backend.xp
    law, sample, _ = task.objective
    terrain = terrain_of(task, backend)
    end, verdict = maximise(terrain, task.start, task.tol, task.max_iter)
    value = terrain.value(end.theta)
    penalty = _penalty_at(task.objective, end.theta, backend)
    weights = xp.asarray(sample.weights)
    converged = end.stopped & verdict.is_maximum
    valid = xp.isfinite(value) & ~end.invalid & (weights >= 0).all() & weights.any()

    def is_degenerate() -> Tensor:
        parameters = first_stage.evaluate(Partial(parameters_of, law, sample.inputs), end.theta)
        return backend.receive(_is_degenerate(parameters, sample))

    degenerate = xp.asarray(False)
    if isinstance(law, Family):  # the diagnosis is a program, which a good fit need not compile
        is_suspect = valid & (task.max_iter > 0) & (~converged | verdict.at_boundary)
        degenerate = backend.cond(is_suspect, is_degenerate, lambda: degenerate)
    is_stuck = end.stopped & ~(verdict.escape != 0).any()
    endings = {  # the first that holds is the status
        int(Status.INVALID_INPUT): ~valid,
        int(Status.DEGENERATE): degenerate,
        int(Status.CONVERGED): converged,
        int(Status.NUMERICAL_ERROR): is_stuck,
    }
    status = xp.select(list(endings.values()), list(endings), int(Status.MAX_ITER))
    return ModelFit(
        theta=xp.where(valid, end.theta, task.start),
        log_likelihood=xp.where(valid, value + penalty, xp.nan),
        status=status.astype("int32"),
        n_iter=end.n_iter,
        n_obs=terrain.n_obs,
        n_parameters=verdict.n_parameters,
        penalty=penalty,
        at_boundary=verdict.at_boundary,
        checksum=checksum(sample.x, weights, backend),
    )


@jax.custom_jvp
def _differentiable_fit(task: FitTask) -> ModelFit:
    return lane_by_lane(lambda task: _search_and_judge(task, TRACED))(task)


def _regular_directions(task: FitTask, theta: Array) -> tuple[Array, Array]:
    """Return the basis and the padding of the directions that are identified and on no boundary."""
    likelihood = likelihood_of(task.objective, theta, TRACED)
    basis, padding = examine(likelihood, likelihood.expand(theta), task.free, exact=False).regular
    return basis, padding


@_differentiable_fit.defjvp
def _implicit_derivative(
    primals: tuple[FitTask], tangents: tuple[FitTask]
) -> tuple[ModelFit, ModelFit]:
    """Differentiate a fit by the implicit function theorem, and not through the search.

    The gradient stays zero, so θ moves by H⁻¹ times the gradient's change with all else. A fit that
    did not converge has NaN as its derivative.
    """
    (task,), (task_change,) = primals, tangents
    objective, objective_change = task.objective, task_change.objective
    result = _differentiable_fit(task)
    theta = result.theta
    basis, padding = lane_by_lane(_regular_directions)(*jax.lax.stop_gradient((task, theta)))
    product = jax.vmap(lambda direction: times_curvature(objective, theta, direction))
    curvature = symmetric(TRACED.in_blocks(product, basis.T, objective.sample.n_values) @ basis)
    root = basis @ TRACED.inverse_root(curvature + padding).T  # root root' is H⁻¹
    root = root * jnp.where(result.converged, 1, jnp.nan)

    fixed_change = jnp.where(task.free, 0, task_change.start)
    gradient = jax.grad(objective_value, 1)
    _, gradient_change = jax.jvp(gradient, (objective, theta), (objective_change, fixed_change))
    theta_change = fixed_change + root @ (root.T @ gradient_change)

    def differentiable_fields(objective: ModelObjective, theta: Array) -> dict[str, Array]:
        law, sample, _ = objective
        return {
            "theta": theta,
            "log_likelihood": law.log_likelihood(theta, sample),
            "penalty": _penalty_at(objective, theta, TRACED),
            "n_obs": sample.weights.sum(),
        }

    _, changes = jax.jvp(
        differentiable_fields, (objective, theta), (objective_change, theta_change)
    )
    return result, jax.tree.map(_zero_tangent, result)._replace(**changes)


def _zero_tangent(leaf: Array) -> Array | np.ndarray:
    is_float = leaf.dtype.kind == "f"
    return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)


@compiled()
def _traced_fit(task: FitTask) -> ModelFit:
    return _differentiable_fit(task)


def fit_model(task: FitTask, backend: Backend) -> ModelFit:
    """Maximise the objective. The result's θ is a vector, and nothing warns or raises."""
    if backend is TRACED:
        return _traced_fit(task)
    with np.errstate(all="ignore"):  # as in JAX, a NaN is a value like any other
        return _search_and_judge(task, HOST)


def _in_result_type(
    result: ModelFit, task: FitTask, layout: TreeLayout, dtype: np.dtype
) -> ModelFit:
    """Put a fit of the host in the input's float type, with the log-likelihood of the θ returned.

    Estimates that this type cannot hold, such as an intercept beside a date, keep NumPy's float64.
    """
    with np.errstate(all="ignore"):
        rounded = result.theta.astype(dtype).astype(result.theta.dtype)
        if (rounded != result.theta).any():
            value = terrain_of(task, HOST).value(rounded)
            penalty = _penalty_at(task.objective, rounded, HOST)
            is_as_good = value > result.log_likelihood - result.penalty - _MOST_LOSS
            if not is_as_good:
                other_fields = as_jax_arrays(result._replace(theta=None), dtype)
                return other_fields._replace(theta=layout.tree(result.theta))
            result = result._replace(log_likelihood=value + penalty, penalty=penalty)
    return as_jax_arrays(result._replace(theta=layout.tree(rounded)), dtype)


def _warn_of_codes(sample: ModelSample) -> None:
    """Warn if the observations that count seem to hold codes for missing values, such as −999."""
    rows = np.asarray(sample.weights) > 0 if is_readable(sample.weights) else slice(None)
    values = np.asarray(sample.x)[rows]
    if values.size:
        warn_of_codes(values)


def fit(call: MethodCall, tol: ArrayLike, max_iter: int, setting: Setting) -> ModelFit:
    """Fit a model from `call.theta`, with the warnings and errors that `Model.fit` promises."""
    law, point, sample = call.bind(setting)
    point, free = with_fixed(point, call.fixed)
    if isinstance(law, Family) and is_readable(sample.x):
        _warn_of_codes(sample)
    task = FitTask(
        objective=ModelObjective(law, sample, as_penalty(call.penalty, point)),
        start=point.vector,
        free=free,
        tol=(np if is_concrete(tol) else jnp).asarray(tol, point.vector.dtype),
        max_iter=np.int32(max_iter),
    )
    with heartbeat("fitting", show=setting.backend is HOST):
        result = fit_model(task, setting.backend)

    if is_concrete(result.status) and result.status == Status.INVALID_INPUT:
        # Under a bare `grad` the status is concrete, and these become so once they are stopped.
        law, start, sample = jax.lax.stop_gradient((law, point.vector, sample))
        values = np.asarray(log_densities(law, start, sample))
        raise ValueError(explain_invalid(values, law, start, sample, Names(call.data.x)))
    warn_of_status(result.status)
    if setting.backend is HOST:
        return _in_result_type(result, task, point.layout, setting.result_type(point.input_type))
    return result._replace(theta=point.layout.tree(result.theta))
