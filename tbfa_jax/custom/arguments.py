"""Check a user's θ, data and inputs, and put them in the forms that the programs take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.inputs import as_floats, as_weights, is_readable
from tbfa_jax.data.messages import Names
from tbfa_jax.data.pairing import is_field
from tbfa_jax.model.laws import Inputs, Observed
from tbfa_jax.model.missing import find_holes
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.closures import Closure, differentiable_closure_of
from tbfa_jax.runtime.trees import Layout, PyTree, as_vector, is_concrete, layout_of_tree, take

# Up to this many distinct inputs, as of groups, each is built once and costs a pass over the data.
_FEW_INPUTS = 6
# Autodiff compiles each group of holes several times over, so up to this much work one serves all.
_FEW_OPERATIONS = 2e7
_MOST_ROUNDING = 0.01  # of an array's spread, when it is put in a narrower type


class Point(NamedTuple):
    """θ as a vector, and how to make the user's pytree of it."""

    vector: Tensor
    layout: Layout
    given_type: np.dtype  # the float type of the input, which the vector's may exceed

    def closure(self, function: Callable[..., PyTree], *others: PyTree) -> Closure:
        """Trace `function(pytree, *others)` as a function of the vector."""
        like = jax.ShapeDtypeStruct(self.vector.shape, self.vector.dtype)
        return differentiable_closure_of(
            lambda vector, *rest: function(self.layout.tree(vector), *rest), like, *others
        )


def in_type(array: Tensor, dtype: DTypeLike) -> Tensor:
    """Convert an array. A concrete one goes through NumPy, since JAX would compile for it."""
    if array.dtype == dtype:
        return array
    return (np.asarray(array) if is_readable(array) else array).astype(dtype)


def _check_leaves(theta: PyTree) -> None:
    paths = layout_of_tree(theta, "theta").paths
    for path, leaf in zip(paths, jax.tree.leaves(theta), strict=True):
        if callable(leaf) or isinstance(leaf, str):
            raise ValueError(
                f"theta must hold only real numbers, but {path} is a {type(leaf).__name__}. Keep "
                "such parts in the function. For an Equinox module, pass the first part of "
                "eqx.partition(module, eqx.is_inexact_array), and call eqx.combine in the function."
            )


def as_point(theta: PyTree, data_type: DTypeLike | None = None, in_float64: bool = False) -> Point:
    """Flatten θ. Its type is the widest of its arrays and the data; scalars count only if alone."""
    if hasattr(theta, "theta") and hasattr(theta, "status"):
        raise ValueError("theta must be the parameters, not a fit. Pass its .theta.")
    _check_leaves(theta)
    theta = jax.tree.map(lambda leaf: as_floats(leaf, "theta"), theta)
    leaves, layout = jax.tree.leaves(theta), layout_of_tree(theta, "theta")
    if not sum(layout.sizes):
        raise ValueError("theta must be a pytree with at least one number.")
    types = [leaf.dtype for leaf in leaves if leaf.ndim] + [data_type] * (data_type is not None)
    given_type = np.result_type(*types or [leaf.dtype for leaf in leaves])
    vector = as_vector(theta).astype(np.float64 if in_float64 else given_type)
    if is_concrete(vector) and not np.isfinite(vector).all():
        raise ValueError(
            f"theta must be finite, but is not at {layout.describe(~np.isfinite(vector))}. A fixed "
            "value, such as an infinite ν, belongs in the function and not in theta."
        )
    return Point(vector, layout, given_type)


def _check_narrowing(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Refuse values that a narrower type would change, such as times in milliseconds."""
    exact = np.where(np.isfinite(array), array, np.nan) if array.dtype.kind == "f" else array
    with np.errstate(all="ignore"):
        error = np.fmax.reduce(np.abs(exact.astype(dtype) - exact))
        spread = np.fmax.reduce(exact) - np.fmin.reduce(exact)
    if np.any(error > 0 if dtype.kind != "f" else (error > _MOST_ROUNDING * spread) & (spread > 0)):
        raise ValueError(
            f"{name} has values that {dtype} cannot hold. Subtract their offset first, or turn on "
            "float64 with jax.config.update('jax_enable_x64', True)."
        )


def as_numbers(values: PyTree, name: str) -> PyTree:
    """Return a pytree of numeric arrays. Integers and booleans stay as they are."""

    def converted(leaf: ArrayLike) -> Tensor:
        if isinstance(leaf, Array):
            return leaf
        array = host_array(leaf, name) if is_concrete(leaf) else jnp.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must hold numbers, not {array.dtype}. Number any labels first."
            )
        return array

    values = jax.tree.map(converted, values, is_leaf=is_field)
    if not jax.tree.leaves(values):
        raise ValueError(
            f"{name} holds no array." + " Leave it out, if the model has none." * (name != "x")
        )
    return values


def count_rows(values: PyTree, name: str, n: int | None = None) -> int:
    """Return the length of the leading axis, which all arrays must share."""
    layout = layout_of_tree(values, name)
    n = n or next(iter(layout.shapes[0]), 0)
    for path, shape in zip(layout.paths, layout.shapes, strict=True):
        if not n or shape[:1] != (n,):
            raise ValueError(
                f"Each array of {name} needs a leading axis of the {n or 'N'} observations, but "
                f"{path} has shape {shape}. What they all share belongs in the function."
            )
    return n


def with_float_type(values: PyTree, dtype: DTypeLike, name: str) -> PyTree:
    """Put floats in this type, and other numbers in the widest of their kind that JAX allows."""

    def converted(leaf: Tensor) -> Tensor:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        wanted = jax.dtypes.canonicalize_dtype(dtype if is_float else leaf.dtype)
        if isinstance(leaf, np.ndarray) and leaf.size and wanted.itemsize < leaf.dtype.itemsize:
            _check_narrowing(leaf, wanted, name)
        return in_type(leaf, wanted)

    return jax.tree.map(converted, values)


def as_fields(x: PyTree) -> PyTree:
    """Return the observations of a `Density`. A list is one array, with an item for each."""
    if isinstance(x, list) and x and hasattr(x[0], "shape") and np.shape(x[0])[:1] > (len(x),):
        raise ValueError(
            f"x is a list of {len(x)} arrays, which may be observations or fields. For as many "
            "observations pass np.stack(x), and for fields with a leading axis pass tuple(x)."
        )
    if isinstance(x, list) and not any(isinstance(item, dict) for item in x):
        x = host_array(x, "x") if is_concrete(x) else jnp.asarray(x)
    return as_numbers(x, "x")


def float_type_of(values: PyTree) -> np.dtype:
    """Return the widest float type among the arrays, or JAX's default if none has one."""
    floats = [
        leaf.dtype for leaf in jax.tree.leaves(values) if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    return np.dtype(
        jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats or [np.float64]))
    )


def _distinct(values: PyTree) -> Inputs:
    """Keep each distinct input once, if they are few."""
    leaves = jax.tree.leaves(values)
    has_keys = any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves)
    if has_keys or not is_readable(values):
        return Inputs(values)
    # As bytes, since large integers that differ can be equal as floats.
    rows = np.hstack(
        [np.ascontiguousarray(leaf).reshape(len(leaf), -1).view(np.uint8) for leaf in leaves]
    )
    if len({row.tobytes() for row in rows[: 10 * _FEW_INPUTS]}) > _FEW_INPUTS:  # spares the sort
        return Inputs(values)
    _, first, index = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    if len(first) > _FEW_INPUTS:
        return Inputs(values)
    places: Tensor = index.ravel().astype(np.int32)
    return Inputs(jax.tree.map(lambda leaf: np.asarray(leaf)[first], values), places)


def as_inputs(
    inputs: PyTree, n: int | None, dtype: DTypeLike, merge: bool, rows: np.ndarray | None = None
) -> Inputs | None:
    """Check the inputs of n observations. With `merge`, a few distinct ones are kept once each."""
    if inputs is None:
        return None
    values = as_numbers(inputs, "inputs")
    count_rows(values, "inputs", n)
    values = with_float_type(values if rows is None else take(values, rows), dtype, "inputs")
    return _distinct(values) if merge else Inputs(values)


def with_complete_cases(inputs: Inputs, x: Tensor) -> Inputs:
    """Fill in the field `complete`, if concrete data with holes allow one."""
    if inputs.places is None or not is_readable(x, inputs.places):
        return inputs
    places = np.asarray(inputs.places)
    whole = np.flatnonzero(~np.isnan(np.asarray(x)).reshape(len(x), -1).any(1))
    covered, first = np.unique(places[whole], return_index=True)
    complete: Tensor = whole[first]
    useful = len(whole) < len(x) and len(covered) == len(np.unique(places))
    return inputs._replace(complete=complete) if useful else inputs


def stand_ins(n: int, dtype: DTypeLike, *weights: ArrayLike | None) -> np.ndarray | None:
    """Return rows to read, with a counted observation in the place of each of concrete weight 0.

    Such a one may have no finite density or inputs, and zero times that would be NaN.
    """
    used = np.ones(n, bool)
    for given in weights:
        if given is not None and is_readable(checked := as_weights(given, (n,), dtype)):
            used &= np.asarray(checked) > 0
    return None if used.all() else np.where(used, np.arange(n), used.argmax())


def as_counts(weights: ArrayLike | None, n: int, dtype: DTypeLike) -> Tensor:
    return np.ones(n, dtype) if weights is None else as_weights(weights, (n,), dtype)


def with_holes(
    x: Tensor, weights: Tensor, inputs: Inputs | None, max_missing: int | None, names: Names
) -> Observed:
    """Locate the missing cells of data in the family. An empty observation gets no weight."""
    holes = find_holes(x, x.size // len(x), max_missing, names, _FEW_OPERATIONS)
    if holes:
        xp = np if is_readable(x, weights) else jnp
        weights = xp.where(xp.isnan(x).reshape(len(x), -1).all(1), 0, weights)
    return Observed(x, weights, holes, inputs and with_complete_cases(inputs, x))


def as_pattern(
    observed: ArrayLike, shape: tuple[int, ...], n: int | None, dtype: DTypeLike
) -> Tensor:
    """Return data with NaN where `observed`, one mask or one for each of n, is False."""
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
