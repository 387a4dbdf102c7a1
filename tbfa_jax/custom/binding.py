"""Join a model's function, one θ and a sample into what the programs take."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.checks.order import rows_in_order
from tbfa_jax.custom import arguments
from tbfa_jax.custom.arguments import Point, as_inputs, as_point
from tbfa_jax.data.inputs import as_floats, check_cells, is_readable, warn_unless_counts
from tbfa_jax.data.messages import Names
from tbfa_jax.inference.dependence import Dependence, as_dependence
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.laws import Density, Family, Inputs, Law, Observed, Recursion, Steps
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import Layout, PyTree, as_vector, is_concrete, layout_of_tree, take


class Data(NamedTuple):
    """A sample as the user gives it."""

    x: PyTree
    inputs: PyTree = None
    weights: ArrayLike | None = None
    max_missing: int | None = None
    sampling_weights: ArrayLike | None = None
    clusters: ArrayLike | None = None
    lags: int | str | None = None
    series: int = 1  # of equal length, one after another, where a recursive model is simulated


@stored
class Dynamics(NamedTuple):
    """The functions of `Model.recursive`, besides `build`."""

    update: Callable[..., PyTree]
    initial: Callable[[PyTree], PyTree]


class Bound(NamedTuple):
    """A model at one θ, with a sample."""

    law: Law
    point: Point
    sample: Observed


def _one_of(values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), values)


def _family(build: Callable[..., AnyParams], point: Point, like: PyTree) -> Family:
    def checked(theta: PyTree, of_one: PyTree) -> AnyParams:
        params = build(theta) if like is None else build(theta, of_one)
        if not isinstance(params, AnyParams):
            raise ValueError(
                f"build must return a Params or ExtendedParams, not a {type(params).__name__}."
            )
        params = as_any_params(params, check_values=False)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, point.vector.dtype), params)

    return Family(point.closure(checked, like))


def as_family(build: Callable[..., AnyParams], point: Point, inputs: Inputs | None) -> Family:
    """Trace a user's `build`, and check what it returns."""
    return _family(build, point, inputs and _one_of(inputs.values))


def as_series(
    build: Callable[..., AnyParams], dynamics: Dynamics, point: Point, inputs: PyTree
) -> Family:
    """Trace the functions of a recursive model. The state keeps the types that it starts with."""
    dtype, of_step = point.vector.dtype, _one_of(inputs)

    def initial(theta: PyTree) -> PyTree:
        def typed(leaf: ArrayLike) -> Array:
            is_plain = isinstance(leaf, int) and not isinstance(leaf, bool)
            is_float = is_plain or jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, dtype if is_float else None)

        return jax.tree.map(typed, dynamics.initial(theta))

    def update(theta: PyTree, state: PyTree, x: Array, of_step: PyTree) -> PyTree:
        after = dynamics.update(theta, state, x, *[of_step] * (inputs is not None))
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (state, after)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"update must keep the state's form, {shapes[0]}, not {shapes[1]}.")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)

    def with_state(theta: PyTree, both: tuple[PyTree, PyTree]) -> AnyParams:
        return build(theta, *both[: 1 + (inputs is not None)])

    first = point.closure(initial)
    law = _family(with_state, point, (first.result, of_step))
    x = jax.ShapeDtypeStruct(law.build.result.mean.shape, dtype)
    return law._replace(recursion=Recursion(first, point.closure(update, first.result, x, of_step)))


def as_steps(x: Tensor, inputs: PyTree, n: int, series: int) -> Inputs:
    begins: Tensor = np.arange(n) % (n // series) == 0
    return Inputs(Steps(x, inputs, begins))


def _as_density(
    log_prob: Callable[..., Array], point: Point, x: PyTree, inputs: Inputs | None
) -> Density:
    def checked(theta: PyTree, x: PyTree, of_one: PyTree) -> Array:
        shape = jax.tree.map(jnp.shape, x)
        rule = f"log_prob gets one observation, of shape {shape}, and must return a scalar"
        advice = "If it was written for a batch, call it on x[None] and take entry 0 of the result."
        try:
            value = jnp.asarray(
                log_prob(theta, x) if inputs is None else log_prob(theta, x, of_one)
            )
        except (IndexError, TypeError, ValueError) as error:  # as a wrong axis or shape raises
            error.add_note(f"{rule}. {advice}")
            raise
        if value.shape:
            raise ValueError(f"{rule}, not shape {value.shape}. {advice}")
        return value.astype(point.vector.dtype)

    return Density(point.closure(checked, _one_of(x), inputs and _one_of(inputs.values)))


def bind_family(
    build: Callable[..., AnyParams],
    theta: PyTree,
    data: Data,
    in_float64: bool,
    dynamics: Dynamics | None = None,
) -> Bound:
    """Bind a model whose observations have the package's law."""
    names, x = Names(data.x), as_floats(data.x)
    if not x.ndim or not x.size:
        raise ValueError(f"x must have a leading axis of observations, but has shape {x.shape}.")
    point = as_point(theta, x.dtype, in_float64)
    n, dtype = len(x), point.vector.dtype
    x = arguments.in_type(x, dtype)
    if dynamics is not None:  # a step of weight zero still moves the state
        given = as_inputs(data.inputs, n, dtype, merge=False)
        inputs: Inputs | None = as_steps(x, given and given.values, n, data.series)
        law = as_series(build, dynamics, point, given and given.values)
    else:
        rows = arguments.stand_ins(n, dtype, data.weights, data.sampling_weights)
        if rows is not None and is_readable(x):
            check_cells(x, names)  # while each index is still the user's
        x = x if rows is None else x[rows]
        inputs = as_inputs(data.inputs, n, dtype, merge=True, rows=rows)
        law = as_family(build, point, inputs)
    if (shape := law.build.result.mean.shape) != x.shape[1:]:
        raise ValueError(f"The model is of observations of shape {shape}, not {x.shape[1:]}.")
    weights = arguments.as_counts(data.weights, n, dtype)
    return Bound(law, point, arguments.with_holes(x, weights, inputs, data.max_missing, names))


def bind_density(
    log_prob: Callable[..., Array], theta: PyTree, data: Data, in_float64: bool
) -> Bound:
    """Bind a model with any law. It gets any NaN as it is."""
    x = arguments.as_fields(data.x)
    n, point = arguments.count_rows(x, "x"), as_point(theta, arguments.float_type_of(x), in_float64)
    dtype = point.vector.dtype
    rows = arguments.stand_ins(n, dtype, data.weights, data.sampling_weights)
    x = arguments.with_float_type(x if rows is None else take(x, rows), dtype, "x")
    inputs = as_inputs(data.inputs, n, dtype, merge=False, rows=rows)
    sample = Observed(x, arguments.as_counts(data.weights, n, dtype), (), inputs)
    return Bound(_as_density(log_prob, point, x, inputs), point, sample)


def under_design(sample: Observed, data: Data) -> tuple[Observed, Dependence]:
    """Return the sample with any sampling weights among its weights, and how it was drawn."""
    dependence = as_dependence(sample.weights, data.sampling_weights, data.clusters, data.lags)
    if dependence.sampling_weights is None:
        warn_unless_counts(sample.weights)
        return sample, dependence
    return sample._replace(weights=sample.weights * dependence.sampling_weights), dependence


def with_fixed(point: Point, fixed: Mapping[str, ArrayLike] | None) -> tuple[Point, np.ndarray]:
    """Return θ with the fixed values in their places, and a mask of the other entries."""
    vector, free = point.vector, np.ones(len(point.vector), bool)
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError("fixed must map paths in theta to values, as in {'rho': 0.5}.")
    for path, given in (fixed or {}).items():
        rows, value = rows_in_order([path], point.layout.names(), "fixed"), as_vector(given)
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


def as_penalty(penalty: Callable[[PyTree], ArrayLike] | None, point: Point) -> Closure | None:
    if penalty is None:
        return None

    def checked(theta: PyTree) -> Array:
        if (value := jnp.asarray(penalty(theta), point.vector.dtype)).shape:
            raise ValueError(f"penalty must return a scalar, not shape {value.shape}.")
        return value

    return point.closure(checked)


def as_vector_function(
    function: Callable[[PyTree], PyTree], point: Point
) -> tuple[Closure, Layout]:
    """Trace a function between pytrees as one between vectors. Return its result's layout too."""
    layouts = []

    def flat(theta: PyTree) -> Array:
        result = function(theta)
        layouts.append(layout_of_tree(result, "the function"))
        return jnp.asarray(as_vector(result), point.vector.dtype)

    return point.closure(flat), layouts[0]
