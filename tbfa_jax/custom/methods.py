"""The work behind the methods of `Model`, for arguments that are already paired and checked."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from tbfa_jax.custom import arguments
from tbfa_jax.custom.arguments import as_inputs, as_point
from tbfa_jax.custom.binding import (
    Bound,
    Data,
    Dynamics,
    as_family,
    as_penalty,
    as_series,
    as_steps,
    as_vector_function,
    bind_density,
    bind_family,
    under_design,
    with_fixed,
)
from tbfa_jax.custom.covariance import Request, Spread, model_covariance
from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.likelihood.expansion import Objective
from tbfa_jax.custom.messages import NAN_IN_A_STATE, explain_errors, explain_invalid, warn_of_status
from tbfa_jax.custom.model_fit import ModelFit, Task, cost_of, fit_model, terrain_of
from tbfa_jax.custom.setting import Setting, as_given, delivered
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.inputs import as_floats, as_key, check_count, is_readable
from tbfa_jax.data.messages import Names
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.laws import (
    Each,
    Family,
    Inputs,
    Law,
    Observed,
    Steps,
    count_laws,
    parameters_of,
)
from tbfa_jax.numerics.backends import HOST, Tensor
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import Layout, PyTree, is_concrete, take
from tbfa_jax.solver.result import Status

MAX_ITER = 500
_SERIES = 20  # that are simulated for the information of a recursive model
DRAWS = 20_000  # which give an entry of the information to about 1% of its diagonal
_MOST_LOSS = 1e-3  # in the log-likelihood, from rounding the estimates to the input's float type

Penalty = Callable[[PyTree], ArrayLike]


@compiled()
def _of_each(each: Each, sample: Observed) -> Array:
    return each.log_densities(sample)


@compiled()
def _of_density(law: Law, theta: Array, sample: Observed) -> Array:
    return law.log_densities(theta, sample)


def log_densities(law: Law, theta: Tensor, sample: Observed) -> Array:
    if not isinstance(law, Family):
        return _of_density(law, theta, sample)
    return _of_each(first_stage.evaluate(Partial(parameters_of, law, sample.inputs), theta), sample)


@compiled("n")
def _draw(law: Family, key: Array, theta: Array, n: int, inputs: Inputs | None) -> Array:
    return law.draw(key, theta, n, inputs)


@compiled("paths")
def _forecast(
    law: Family, key: Array, theta: Array, past: Steps, future: Steps, paths: int
) -> Array:
    assert law.recursion is not None
    _, state = law.recursion.states(theta, past)
    keys = jax.random.split(key, paths)
    return jax.vmap(lambda key: law.continued(key, theta, state, future))(keys)


@compiled()
def _states(law: Family, theta: Array, steps: Steps) -> PyTree:
    assert law.recursion is not None
    return law.recursion.states(theta, steps)[0]


class Functions(NamedTuple):
    """The functions that the user has given: `build`, or else `log_prob` and perhaps `sample`."""

    build: Callable[..., AnyParams] | None
    log_prob: Callable[..., Array] | None
    sample: Callable[..., PyTree] | None
    dynamics: Dynamics | None = None

    def bind(self, theta: PyTree, data: Data, setting: Setting) -> Bound:
        if self.build is not None:
            return bind_family(self.build, theta, data, setting.in_float64, self.dynamics)
        assert self.log_prob is not None
        return bind_density(self.log_prob, theta, data, setting.in_float64)

    def draw(self, key: Array, theta: PyTree, n: int, inputs: PyTree, series: int = 1) -> PyTree:
        key, point = as_key(key), as_point(theta)
        checked = as_inputs(inputs, n, point.vector.dtype, merge=False)
        if self.build is not None and self.dynamics is not None:
            given = checked and checked.values
            law = as_series(self.build, self.dynamics, point, given)
            return _draw(law, key, point.vector, n, as_steps(None, given, n, series))
        if self.build is not None:
            return _draw(as_family(self.build, point, checked), key, point.vector, n, checked)
        if self.sample is None:
            raise ValueError(
                "This needs draws from the model: give from_density a sample function."
            )
        x = self.sample(key, theta, n, *([] if checked is None else [checked.values]))
        x = jax.tree.map(jnp.asarray, arguments.as_fields(x))
        if any(leaf.shape[:1] != (n,) for leaf in jax.tree.leaves(x)):
            raise ValueError(
                f"sample must return {n} observations, not shape {jax.tree.map(jnp.shape, x)}."
            )
        return x


def states(functions: Functions, theta: PyTree, data: Data, setting: Setting) -> PyTree:
    """Do the work of `Model.states`."""
    law, point, sample = functions.bind(theta, data, setting)
    assert isinstance(law, Family) and sample.inputs is not None
    each = _states(law, point.vector, sample.inputs.values)
    return delivered(each, setting.result_type(point.given_type))


def forecast(
    functions: Functions, key: Array, theta: PyTree, data: Data, steps: int, paths: int
) -> Array:
    """Do the work of `Model.forecast`. Any inputs are those of the data, and then of the steps."""
    n, setting = len(data.x), as_given()
    dtype = as_point(theta, as_floats(data.x).dtype).vector.dtype
    every = as_inputs(data.inputs, n + steps, dtype, merge=False)
    past, future = (take(every and every.values, part) for part in (slice(n), slice(n, None)))
    law, point, sample = functions.bind(theta, data._replace(inputs=past), setting)
    assert isinstance(law, Family) and sample.inputs is not None
    ahead = as_steps(None, future, steps, 1).values
    draws = _forecast(law, as_key(key), point.vector, sample.inputs.values, ahead, paths)
    if is_concrete(draws) and np.isnan(draws).any():
        raise ValueError(f"The forecast is not finite. {NAN_IN_A_STATE}")
    return draws


def with_holes_of(draws: PyTree, pattern: PyTree) -> PyTree:
    """Give the draws the NaN of these data."""

    def masked(drawn: Array, like: Tensor) -> Array:
        return jnp.where(jnp.isnan(like), jnp.nan, drawn) if like.dtype.kind == "f" else drawn

    return jax.tree.map(masked, draws, pattern)


class Simulation(NamedTuple):
    """How the expected information of a `Density` is simulated."""

    key: Array | None = None
    draws: int = DRAWS
    runs: int = 1  # of equal length, each with the same inputs


def _simulated(
    functions: Functions, theta: PyTree, like: Data, simulation: Simulation, setting: Setting
) -> Bound:
    """Draw equally often for each observation, so that its draws together weigh as much as it.

    They get the NaN of `like.x`, unless that is None.
    """
    weights: Tensor = like.weights
    (key, draws, runs), n = simulation, len(weights)
    copies = runs * math.ceil(check_count(draws, "draws") / n / runs)
    rows = np.tile(np.arange(n), copies)
    inputs = take(like.inputs, rows)
    x = functions.draw(jax.random.key(0) if key is None else key, theta, len(rows), inputs, copies)
    x = x if like.x is None else with_holes_of(x, take(like.x, rows))
    return functions.bind(
        theta, Data(x, inputs, take(weights, rows) / copies, series=copies), setting
    )


def typical_sample(
    functions: Functions,
    theta: PyTree,
    inputs: PyTree,
    observed: ArrayLike | None,
    simulation: Simulation,
    setting: Setting,
    drawn: bool = False,
) -> Bound:
    """Return a sample with these inputs and missing cells, whose information is theirs.

    Unless it must be `drawn`, the package's law needs only the pattern of its cells.
    """
    point = as_point(theta, None, setting.in_float64)
    dtype = point.vector.dtype
    checked = as_inputs(inputs, None, dtype, merge=False)
    count, inputs = checked and count_laws(checked), checked and checked.values
    if functions.build is not None and functions.dynamics is None and not drawn:
        shape = as_family(functions.build, point, checked).build.result.mean.shape
        x = arguments.as_pattern(
            np.ones(shape, bool) if observed is None else observed, shape, count, dtype
        )
        bound = functions.bind(
            theta, Data(x, inputs, None, None if is_concrete(x) else math.prod(shape)), setting
        )
    else:
        x = None
        if observed is not None:
            one = jax.eval_shape(
                lambda: functions.draw(jax.random.key(0), theta, count or 1, inputs)
            )
            if not hasattr(one, "shape"):
                raise ValueError(
                    "observed needs observations that are one array, and not a pytree."
                )
            x = arguments.as_pattern(observed, one.shape[1:], count, dtype)
        weights = np.ones((count or 1) if x is None else len(x), dtype)
        if functions.dynamics is not None and len(weights) == 1:  # the mean over long series
            length = math.ceil(check_count(simulation.draws, "draws") / _SERIES)
            x, inputs = take((x, inputs), np.zeros(length, int))
            weights = np.full(length, 1 / length, dtype)
        bound = _simulated(functions, theta, Data(x, inputs, weights), simulation, setting)
    return bound._replace(point=bound.point._replace(given_type=point.given_type))


def _rounded(fit: ModelFit, task: Task, layout: Layout, dtype: np.dtype) -> ModelFit:
    """Put a fit of the host in the input's float type, with the log-likelihood of the θ returned.

    Estimates that this type cannot hold, such as an intercept beside a date, keep NumPy's float64.
    """
    with np.errstate(all="ignore"):
        theta = fit.theta.astype(dtype).astype(fit.theta.dtype)
        if (theta != fit.theta).any():
            value, cost = terrain_of(task, HOST).value(theta), cost_of(task.objective, theta, HOST)
            if not value > fit.log_likelihood - fit.penalty - _MOST_LOSS:
                return delivered(fit._replace(theta=None), dtype)._replace(
                    theta=layout.tree(fit.theta)
                )
            fit = fit._replace(log_likelihood=value + cost, penalty=cost)
    return delivered(fit._replace(theta=layout.tree(theta)), dtype)


class Stated(NamedTuple):
    """A model with the arguments of a method, as the user gave them."""

    functions: Functions
    theta: PyTree
    data: Data
    fixed: Mapping[str, ArrayLike] | None = None
    penalty: Penalty | None = None
    kind: str = "observed"  # of standard errors
    of: Callable[[PyTree], PyTree] | None = None


def fit(stated: Stated, tol: ArrayLike, max_iter: int, setting: Setting) -> ModelFit:
    """Do the work of `Model.fit`."""
    law, point, sample = stated.functions.bind(stated.theta, stated.data, setting)
    point, free = with_fixed(point, stated.fixed)
    if isinstance(law, Family) and is_readable(sample.x):
        used = np.asarray(sample.weights) > 0 if is_readable(sample.weights) else slice(None)
        if (values := np.asarray(sample.x)[used]).size:
            warn_of_codes(values)
    task = Task(
        objective=Objective(law, sample, as_penalty(stated.penalty, point)),
        start=point.vector,
        free=free,
        tol=(np if is_concrete(tol) else jnp).asarray(tol, point.vector.dtype),
        max_iter=np.int32(max_iter),
    )
    with heartbeat("fitting", show=setting.backend is HOST):
        result = fit_model(task, setting.backend)
    if is_concrete(result.status) and result.status == Status.INVALID_INPUT:
        law, vector, sample = jax.lax.stop_gradient((law, point.vector, sample))
        values = np.asarray(log_densities(law, vector, sample))
        raise ValueError(explain_invalid(values, law, vector, sample, Names(stated.data.x)))
    warn_of_status(result.status)
    if setting.backend is HOST:
        return _rounded(result, task, point.layout, setting.result_type(point.given_type))
    return result._replace(theta=point.layout.tree(result.theta))


class Question(NamedTuple):
    """The covariance that is asked for, of θ or of a function of it, and the form to give it in."""

    kind: str
    request: Request
    layout: Layout
    dtype: np.dtype


def pose(stated: Stated, setting: Setting) -> Question:
    functions, theta, data, fixed, penalty, kind, of = stated
    law, point, sample = functions.bind(theta, data, setting)
    (point, free), (sample, dependence) = with_fixed(point, fixed), under_design(sample, data)
    size, n, simulated = len(free), len(sample.weights), None
    columns, on_host = size + n * (kind == "sandwich"), setting.backend is HOST
    require_memory("The covariance", size, columns, point.vector.dtype, on_host=on_host)
    if not isinstance(law, Family) and kind == "expected":
        like = Data(sample.x, sample.inputs and sample.inputs.values, sample.weights)
        at = point.layout.tree(point.vector) if fixed else theta
        simulated = _simulated(functions, at, like, Simulation(), setting).sample
    elif not isinstance(law, Family) and kind == "sandwich" and n <= free.sum():
        # The scores of so few observations cannot show how the estimates vary.
        if data.sampling_weights is not None or data.clusters is not None or data.lags is not None:
            raise ValueError(
                f"A sandwich needs more observations than theta's {size} entries, and x has {n}."
            )
        kind = "observed"
    function, layout = (None, point.layout) if of is None else as_vector_function(of, point)
    objective = Objective(law, sample, as_penalty(penalty, point))
    request = Request(objective, point.vector, free, dependence, function, simulated)
    return Question(kind, request, layout, setting.result_type(point.given_type))


def spread_of(question: Question, setting: Setting) -> Spread:
    with heartbeat("computing standard errors", show=setting.backend is HOST):
        return model_covariance(question.kind, question.request, setting.backend)


def errors(stated: Stated, setting: Setting) -> tuple[Question, Spread]:
    """Do the work of `Model.covariance`."""
    spread = spread_of(question := pose(stated, setting), setting)
    explain_errors(spread, question.layout, question.request.dependence)
    return question, spread
