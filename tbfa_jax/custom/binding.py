"""Join a model's function, one θ and a sample into what the programs take.

Each function of the user is traced here into a `Closure`: a function of the vector θ that is also a
pytree, whose leaves are the values that it closes over. So it can be an argument of a program.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.checks.order import rows_in_order
from tbfa_jax.custom import arguments
from tbfa_jax.custom.arguments import FlatTheta, as_inputs, flatten_theta
from tbfa_jax.data.inputs import as_floats, check_cells, is_readable, warn_unless_counts
from tbfa_jax.data.messages import Names
from tbfa_jax.inference.dependence import Dependence, as_dependence
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.laws import Density, Family, Inputs, Law, ModelSample, Recursion, Steps
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree, TreeLayout, as_vector, is_concrete, layout_of_tree, take


class ModelData(NamedTuple):
    """A sample as the user gives it."""

    x: PyTree
    inputs: PyTree = None
    weights: ArrayLike | None = None
    max_missing: int | None = None
    sampling_weights: ArrayLike | None = None
    clusters: ArrayLike | None = None
    lags: int | str | None = None
    series: int = 1  # how many of equal length x holds, where a recursive model is simulated

    @property
    def needs_a_sandwich(self) -> bool:
        """Whether the observations are dependent, or were sampled with unequal chances."""
        return not (self.sampling_weights is None and self.clusters is None and self.lags is None)


@stored
class Dynamics(NamedTuple):
    """The functions of `Model.recursive`, besides `build`."""

    update: Callable[..., PyTree]
    initial: Callable[[PyTree], PyTree]


class BoundModel(NamedTuple):
    """A model that is bound to one θ and a sample: all are checked, and ready for a program."""

    law: Law
    point: FlatTheta
    sample: ModelSample


def _shapes_of_one(values: PyTree) -> PyTree:
    """Return the shapes and types of one observation, for a pytree with a leading axis of them."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), values)


def _shapes_of_one_input(inputs: Inputs | None) -> PyTree:
    return None if inputs is None else _shapes_of_one(inputs.values)


def _trace_build(build: Callable[..., AnyParams], point: FlatTheta, input_shapes: PyTree) -> Family:
    """Trace `build(theta)`, or `build(theta, inputs)` if there are `input_shapes`."""

    def checked(theta: PyTree, its_inputs: PyTree) -> AnyParams:
        params = build(theta) if input_shapes is None else build(theta, its_inputs)
        if not isinstance(params, AnyParams):
            raise ValueError(
                f"build must return a Params or ExtendedParams, not a {type(params).__name__}."
            )
        params = as_any_params(params, check_values=False)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, point.vector.dtype), params)

    return Family(point.closure(checked, input_shapes))


def as_family(build: Callable[..., AnyParams], point: FlatTheta, inputs: Inputs | None) -> Family:
    """Trace a user's `build`, and check what it returns."""
    return _trace_build(build, point, _shapes_of_one_input(inputs))


def as_series(
    build: Callable[..., AnyParams], dynamics: Dynamics, point: FlatTheta, inputs: PyTree
) -> Family:
    """Trace the functions of a recursive model. The state keeps the types that it starts with."""
    dtype, input_shapes = point.vector.dtype, _shapes_of_one(inputs)

    def initial(theta: PyTree) -> PyTree:
        def typed(leaf: ArrayLike) -> Array:
            # Whoever starts a state at Python's 0 means a real number.
            is_python_int = isinstance(leaf, int) and not isinstance(leaf, bool)
            is_float = is_python_int or jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, dtype if is_float else None)

        return jax.tree.map(typed, dynamics.initial(theta))

    def update(theta: PyTree, state: PyTree, x: Array, step_inputs: PyTree) -> PyTree:
        if inputs is None:
            next_state = dynamics.update(theta, state, x)
        else:
            next_state = dynamics.update(theta, state, x, step_inputs)
        form, next_form = jax.tree.map(jnp.shape, state), jax.tree.map(jnp.shape, next_state)
        if form != next_form:
            raise ValueError(f"update must keep the state's form, {form}, not {next_form}.")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), next_state, state)

    def build_from_pair(theta: PyTree, pair: tuple[PyTree, PyTree]) -> AnyParams:
        state, step_inputs = pair  # to a `Family`, the state is one more input
        return build(theta, state) if inputs is None else build(theta, state, step_inputs)

    traced_initial = point.closure(initial)
    state_shapes = traced_initial.result
    law = _trace_build(build_from_pair, point, (state_shapes, input_shapes))
    x_shape = jax.ShapeDtypeStruct(law.build.result.mean.shape, dtype)
    traced_update = point.closure(update, state_shapes, x_shape, input_shapes)
    return law._replace(recursion=Recursion(traced_initial, traced_update))


def as_steps(x: Tensor, inputs: PyTree, n: int, series: int) -> Inputs:
    """Return what a recursion reads: n steps, which make up this many series of equal length."""
    begins: Tensor = np.arange(n) % (n // series) == 0
    return Inputs(Steps(x, inputs, begins))


def _as_density(
    log_prob: Callable[..., Array], point: FlatTheta, x: PyTree, inputs: Inputs | None
) -> Density:
    """Trace a user's `log_prob` for one observation, and check that it gives a scalar."""

    def checked(theta: PyTree, x: PyTree, its_inputs: PyTree) -> Array:
        shape = jax.tree.map(jnp.shape, x)
        rule = f"log_prob gets one observation, of shape {shape}, and must return a scalar"
        advice = "If it was written for a batch, call it on x[None] and take entry 0 of the result."
        try:
            value = jnp.asarray(
                log_prob(theta, x) if inputs is None else log_prob(theta, x, its_inputs)
            )
        except (IndexError, TypeError, ValueError) as error:  # as a wrong axis or shape raises
            error.add_note(f"{rule}. {advice}")
            raise
        if value.shape:
            raise ValueError(f"{rule}, not shape {value.shape}. {advice}")
        return value.astype(point.vector.dtype)

    return Density(point.closure(checked, _shapes_of_one(x), _shapes_of_one_input(inputs)))


def bind_family(
    build: Callable[..., AnyParams],
    theta: PyTree,
    data: ModelData,
    in_float64: bool,
    dynamics: Dynamics | None = None,
) -> BoundModel:
    """Bind a model whose observations have the package's law. With `dynamics` it is a series."""
    names, x = Names(data.x), as_floats(data.x)
    if not x.ndim or not x.size:
        raise ValueError(f"x must have a leading axis of observations, but has shape {x.shape}.")
    point = flatten_theta(theta, x.dtype, in_float64)
    n, dtype = len(x), point.vector.dtype
    x = arguments.in_type(x, dtype)
    if dynamics is None:
        rows = arguments.rows_to_read(n, dtype, data.weights, data.sampling_weights)
        if rows is not None:
            if is_readable(x):
                check_cells(x, names)  # while each index is still the user's
            x = x[rows]
        inputs = as_inputs(data.inputs, n, dtype, merge=True, rows=rows)
        law = as_family(build, point, inputs)
    else:  # every row is read, since a step of weight zero still moves the state
        step_inputs = as_inputs(data.inputs, n, dtype, merge=False)
        input_values = None if step_inputs is None else step_inputs.values
        inputs = as_steps(x, input_values, n, data.series)
        law = as_series(build, dynamics, point, input_values)
    shape = law.build.result.mean.shape
    if shape != x.shape[1:]:
        raise ValueError(f"The model is of observations of shape {shape}, not {x.shape[1:]}.")
    weights = arguments.as_counts(data.weights, n, dtype)
    sample = arguments.as_family_sample(x, weights, inputs, data.max_missing, names)
    return BoundModel(law, point, sample)


def bind_density(
    log_prob: Callable[..., Array], theta: PyTree, data: ModelData, in_float64: bool
) -> BoundModel:
    """Bind a model that is known by its log-density. That function gets any NaN as it is."""
    x = arguments.as_fields(data.x)
    n = arguments.count_rows(x, "x")
    point = flatten_theta(theta, arguments.float_type_of(x), in_float64)
    dtype = point.vector.dtype
    rows = arguments.rows_to_read(n, dtype, data.weights, data.sampling_weights)
    x = arguments.with_float_type(x if rows is None else take(x, rows), dtype, "x")
    inputs = as_inputs(data.inputs, n, dtype, merge=False, rows=rows)
    sample = ModelSample(x, arguments.as_counts(data.weights, n, dtype), (), inputs)
    return BoundModel(_as_density(log_prob, point, x, inputs), point, sample)


def under_design(sample: ModelSample, data: ModelData) -> tuple[ModelSample, Dependence]:
    """Return the sample with any sampling weights among its weights, and how it was drawn."""
    dependence = as_dependence(sample.weights, data.sampling_weights, data.clusters, data.lags)
    if dependence.sampling_weights is None:
        warn_unless_counts(sample.weights)
        return sample, dependence
    return sample._replace(weights=sample.weights * dependence.sampling_weights), dependence


def with_fixed(
    point: FlatTheta, fixed: Mapping[str, ArrayLike] | None
) -> tuple[FlatTheta, np.ndarray]:
    """Return θ with the fixed values in their places, and a mask of the other entries."""
    vector, free = point.vector, np.ones(len(point.vector), bool)
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError("fixed must map paths in theta to values, as in {'rho': 0.5}.")
    for path, held in (fixed or {}).items():
        rows = rows_in_order([path], point.layout.names(), "fixed")
        value = as_vector(held)
        if value.size not in (1, len(rows)):
            raise ValueError(f"fixed has {value.size} values for the {len(rows)} of {path!r}.")
        if is_concrete(value) and not np.isfinite(value).all():
            raise ValueError(f"The fixed {path!r} must be finite. For a log of zero, take -30.")
        if is_concrete(vector, value):
            vector = np.array(vector)
            vector[rows] = value
        else:
            vector = jnp.asarray(vector).at[np.array(rows)].set(value.astype(vector.dtype))
        free[rows] = False
    return point._replace(vector=vector), free


def as_penalty(penalty: Callable[[PyTree], ArrayLike] | None, point: FlatTheta) -> Closure | None:
    """Trace a user's penalty, if there is one, and check that it gives a scalar."""
    if penalty is None:
        return None

    def checked(theta: PyTree) -> Array:
        value = jnp.asarray(penalty(theta), point.vector.dtype)
        if value.shape:
            raise ValueError(f"penalty must return a scalar, not shape {value.shape}.")
        return value

    return point.closure(checked)


def as_vector_function(
    function: Callable[[PyTree], PyTree], point: FlatTheta
) -> tuple[Closure, TreeLayout]:
    """Trace a function between pytrees as one between vectors. Return its result's layout too."""
    layouts = []  # only the trace shows the form of the result

    def flat(theta: PyTree) -> Array:
        result = function(theta)
        layouts.append(layout_of_tree(result, "the function"))
        return jnp.asarray(as_vector(result), point.vector.dtype)

    return point.closure(flat), layouts[0]
