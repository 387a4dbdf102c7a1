"""From a user's pytrees and functions to one vector θ, a law and a sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.inputs import as_floats, as_weights, is_readable
from tbfa_jax.data.messages import Names
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.laws import Density, Family, Inputs, Observed
from tbfa_jax.model.missing import find_holes
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.closures import Closure, closure_of
from tbfa_jax.runtime.trees import is_concrete, take
from tbfa_jax.runtime.vectors import Layout, as_vector, layout_of_tree

# Up to this many distinct inputs, as of groups, each is built once and costs a pass over the data.
_FEW_INPUTS = 6
# Autodiff compiles each group of holes several times over, so up to this much work one serves all.
_FEW_OPERATIONS = 2e7


class Point(NamedTuple):
    """θ as a vector, and how to make the user's pytree of it."""

    vector: Array
    layout: Layout

    def closure(self, function: Callable[..., Any], *others: Any) -> Closure:
        """`function(pytree, *others)` as a function of the vector."""
        like = jax.ShapeDtypeStruct(self.vector.shape, self.vector.dtype)
        return closure_of(
            lambda vector, *own: function(self.layout.tree(vector), *own), like, *others
        )


def as_point(theta: Any, dtype: Any = None) -> Point:
    """In the widest float type among its arrays and `dtype`. Scalars count only when alone."""
    if hasattr(theta, "theta") and hasattr(theta, "status"):
        raise ValueError("theta must be the parameters, not a fit. Pass its .theta.")
    theta = jax.tree.map(lambda leaf: as_floats(leaf, "theta"), theta)
    leaves, layout = jax.tree.leaves(theta), layout_of_tree(theta, "theta")
    if not sum(layout.sizes):
        raise ValueError("theta must be a pytree with at least one number.")
    types = [leaf.dtype for leaf in leaves if leaf.ndim] + [dtype] * (dtype is not None)
    vector = as_vector(theta).astype(np.result_type(*types or [leaf.dtype for leaf in leaves]))
    if is_concrete(vector) and not np.isfinite(vector).all():
        raise ValueError(
            f"theta must be finite, but is not at {layout.describe(~np.isfinite(vector))}. A fixed "
            "value, such as an infinite ν, belongs in the function and not in theta."
        )
    return Point(vector, layout)


def _as_input(leaf: Any, dtype: Any) -> Any:
    leaf = leaf if isinstance(leaf, Array) else host_array(leaf, "inputs")
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biuf":
        raise ValueError(f"inputs must hold numbers, not {leaf.dtype}. Number any labels first.")
    wanted = dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
    wanted = jax.dtypes.canonicalize_dtype(wanted, allow_extended_dtype=True)
    return leaf if leaf.dtype == wanted else leaf.astype(wanted)


def _distinct(values: Any) -> Inputs:
    leaves = jax.tree.leaves(values)
    if not is_readable(values) or any(
        jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in leaves
    ):
        return Inputs(values)
    rows = np.hstack([np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in leaves])
    if len({row.tobytes() for row in rows[: 10 * _FEW_INPUTS]}) > _FEW_INPUTS:  # spares the sort
        return Inputs(values)
    _, first, index = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    if len(first) > _FEW_INPUTS:
        return Inputs(values)
    places: Any = index.ravel().astype(np.int32)
    return Inputs(jax.tree.map(lambda leaf: np.asarray(leaf)[first], values), places)


def as_inputs(
    inputs: Any, n: int | None, dtype: Any, merge: bool, rows: np.ndarray | None = None
) -> Inputs | None:
    """Checked inputs of n observations. With `merge`, a few distinct ones are kept once each."""
    if inputs is None:
        return None
    is_column = isinstance(inputs, list) and all(np.isscalar(item) for item in inputs)
    values = jax.tree.map(
        lambda leaf: _as_input(leaf, dtype), np.array(inputs) if is_column else inputs
    )
    layout = layout_of_tree(values, "inputs")
    if not layout.shapes:
        raise ValueError("inputs holds no array. Leave it out, if the model has none.")
    n = n or next(iter(layout.shapes[0]), 0)
    for path, shape in zip(layout.paths, layout.shapes, strict=True):
        if not n or shape[:1] != (n,):
            raise ValueError(
                f"Each array of inputs needs a leading axis of the {n} observations, but {path} "
                f"has shape {shape}. What they all share belongs in the function."
            )
    values = values if rows is None else take(values, rows)
    return _distinct(values) if merge else Inputs(values)


def with_complete_cases(inputs: Inputs, x: Array) -> Inputs:
    """The inputs with their field `complete`, if concrete data with holes allow one."""
    if inputs.places is None or not is_readable(x, inputs.places):
        return inputs
    places = np.asarray(inputs.places)
    whole = np.flatnonzero(~np.isnan(np.asarray(x)).reshape(len(x), -1).any(1))
    found, first = np.unique(places[whole], return_index=True)
    complete: Any = whole[first]
    useful = len(whole) < len(x) and len(found) == len(np.unique(places))
    return inputs._replace(complete=complete) if useful else inputs


def stand_ins(x: Array, *weights: Any) -> np.ndarray | None:
    """Rows to read, with a counted observation in the place of each that has a concrete weight 0.

    Such a one may have no finite density or inputs, and zero times that would be NaN.
    """
    used = np.ones(len(x), bool)
    for own in weights:
        if own is not None and is_readable(own := as_weights(own, x.shape[:1], x.dtype)):
            used &= np.asarray(own) > 0
    return None if used.all() else np.where(used, np.arange(len(x)), used.argmax())


def count_of(inputs: Inputs) -> int:
    """The number of observations."""
    return len(jax.tree.leaves(inputs.values)[0] if inputs.places is None else inputs.places)


def _one_of(values: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), values)


def as_family(build: Callable[..., Any], point: Point, inputs: Inputs | None) -> Family:
    def checked(theta: Any, own: Any) -> Params:
        params = build(theta) if inputs is None else build(theta, own)
        if not isinstance(params, AnyParams):
            raise ValueError(
                f"build must return a Params or ExtendedParams, not a {type(params).__name__}."
            )
        params = as_any_params(params, check_values=False)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, point.vector.dtype), params)

    return Family(point.closure(checked, inputs and _one_of(inputs.values)))


def as_density(
    log_prob: Callable[..., Any], point: Point, x: Any, inputs: Inputs | None
) -> Density:
    def checked(theta: Any, x: Array, own: Any) -> Array:
        rule = f"log_prob gets one observation, of shape {x.shape}, and must return a scalar"
        advice = "If it was written for a batch, call it on x[None] and take entry 0 of the result."
        try:
            value = jnp.asarray(log_prob(theta, x) if inputs is None else log_prob(theta, x, own))
        except (IndexError, TypeError, ValueError) as error:  # as a wrong axis or shape raises
            error.add_note(f"{rule}. {advice}")
            raise
        if value.shape:
            raise ValueError(f"{rule}, not shape {value.shape}. {advice}")
        return value.astype(point.vector.dtype)

    return Density(point.closure(checked, _one_of(x), inputs and _one_of(inputs.values)))


def as_scalar_closure(function: Callable[..., Any], point: Point, name: str) -> Closure:
    def checked(theta: Any) -> Array:
        if (value := jnp.asarray(function(theta), point.vector.dtype)).shape:
            raise ValueError(f"{name} must return a scalar, not shape {value.shape}.")
        return value

    return point.closure(checked)


def as_observed(
    x: Array,
    weights: Any,
    inputs: Inputs | None,
    max_missing: int | None,
    names: Names,
    in_family: bool,
) -> Observed:
    """A law outside the family gets any NaN as it is."""
    holes = (
        find_holes(x, x.size // len(x), max_missing, names, _FEW_OPERATIONS) if in_family else ()
    )
    weights = as_weights(weights, x.shape[:1], x.dtype)
    weights = np.ones(len(x), x.dtype) if weights is None else weights
    if holes:
        xp = np if is_readable(x, weights) else jnp
        weights = xp.where(xp.isnan(x).reshape(len(x), -1).all(1), 0, weights)
    return Observed(x, weights, holes, inputs)


def as_pattern(observed: Any, shape: tuple[int, ...] | None, n: int | None, dtype: Any) -> Any:
    """Data with NaN where `observed`, one mask or one for each of n observations, is False."""
    mask = observed if isinstance(observed, Array) else np.asarray(observed)
    if mask.dtype != bool:
        raise ValueError(f"observed must be a mask, with True in the cells seen, not {mask.dtype}.")
    xp = np if is_concrete(mask) else jnp
    if mask.shape == shape:
        mask = xp.broadcast_to(mask, (n or 1, *mask.shape))
    if mask.shape[1:] != shape or len(mask) != (n or len(mask)):
        raise ValueError(
            f"observed must have the shape of one observation, {shape}, or a leading axis as well, "
            f"as long as that of any inputs. It has shape {mask.shape}."
        )
    return xp.where(mask, 0, np.nan).astype(dtype)
