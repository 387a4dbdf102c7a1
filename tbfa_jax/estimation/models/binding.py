"""Join a model's function, one θ and a sample into what the compiled programs take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from tbfa_jax.data.inputs import as_floats, check_cells, is_readable, warn_unless_counts
from tbfa_jax.data.messages import Names
from tbfa_jax.estimation.models import arguments
from tbfa_jax.estimation.models.arguments import Point, as_inputs, as_point
from tbfa_jax.inference.dependence import Dependence, as_dependence
from tbfa_jax.model.laws import Law, Observed
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.vectors import Layout, as_vector, layout_of_tree


class Bound(NamedTuple):
    """A model at one θ, with a sample: all that the compiled programs take."""

    law: Law
    point: Point
    sample: Observed


def bind(
    build: Callable[..., Any] | None,
    density: Callable[..., Any] | None,
    theta: Any,
    x: Any,
    inputs: Any,
    weights: Any = None,
    max_missing: int | None = None,
    sampling_weights: Any = None,
) -> Bound:
    """For a model of the family, which has `build`, or for one with any `density`."""
    names, x = Names(x), as_floats(x)
    if not x.ndim or not x.size:
        raise ValueError(f"x must have a leading axis of observations, but has shape {x.shape}.")
    point = as_point(theta, x.dtype)
    x = x if x.dtype == point.vector.dtype else x.astype(point.vector.dtype)
    if (rows := arguments.stand_ins(x, weights, sampling_weights)) is not None:
        if build is not None and is_readable(x):
            check_cells(x, names)  # while each index is still the user's
        x = x[rows]
    own = as_inputs(inputs, len(x), x.dtype, merge=build is not None, rows=rows)
    own = own and arguments.with_complete_cases(own, x)
    law: Law
    if build is None:
        assert density is not None
        law = arguments.as_density(density, point, x, own)
    else:
        law = arguments.as_family(build, point, own)
        if (shape := law.build.result.mean.shape) != x.shape[1:]:
            raise ValueError(f"The model is of observations of shape {shape}, not {x.shape[1:]}.")
    in_family = build is not None
    return Bound(law, point, arguments.as_observed(x, weights, own, max_missing, names, in_family))


def under_design(
    sample: Observed, sampling_weights: Any, clusters: Any, lags: Any
) -> tuple[Observed, Dependence]:
    """The sample with any sampling weights among its weights, and how it was drawn."""
    dependence = as_dependence(sample.weights, sampling_weights, clusters, lags)
    if dependence.sampling_weights is None:
        warn_unless_counts(sample.weights)
        return sample, dependence
    return sample._replace(weights=sample.weights * dependence.sampling_weights), dependence


def as_vector_function(function: Callable[[Any], Any], point: Point) -> tuple[Closure, Layout]:
    """A function between pytrees as one between vectors, and how to make its result of a vector."""
    layout, dtype = (
        layout_of_tree(point.closure(function).result, "the function"),
        point.vector.dtype,
    )
    return point.closure(lambda own: jnp.asarray(as_vector(function(own)), dtype)), layout
