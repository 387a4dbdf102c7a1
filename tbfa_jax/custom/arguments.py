"""Check a user's θ, data and inputs, and put them in the forms that the programs take."""

from collections.abc import Callable, Sequence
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
from tbfa_jax.model.laws import Inputs, ModelSample
from tbfa_jax.model.missing import find_missing_cells
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.closures import Closure, differentiable_closure_of
from tbfa_jax.runtime.trees import PyTree, TreeLayout, as_vector, is_concrete, layout_of_tree, take

Order = str | Sequence[int | str] | None  # entries of θ, by their paths or their positions

# Up to this many distinct inputs, as of groups, each is built once and costs a pass over the data.
_FEW_INPUTS = 6
# Observations are grouped by their number of missing cells, and autodiff compiles each group
# several times over. So up to this much work, one group serves all.
_FEW_OPERATIONS = 2e7
_MOST_ROUNDING = 0.01  # of an array's spread, when it is put in a narrower type


class FlatTheta(NamedTuple):
    """θ as a vector, and how to make the user's pytree of it."""

    vector: Tensor  # (D,)
    layout: TreeLayout
    input_type: np.dtype  # the float type that the user gave, which the vector's may exceed

    def closure(self, function: Callable[..., PyTree], *others: PyTree) -> Closure:
        """Trace `function(pytree, *others)` as a function of the vector."""
        like = jax.ShapeDtypeStruct(self.vector.shape, self.vector.dtype)
        return differentiable_closure_of(
            lambda vector, *rest: function(self.layout.tree(vector), *rest), like, *others
        )


def in_type(array: Tensor, dtype: DTypeLike) -> Tensor:
    """Return the array in this type. A concrete one goes through NumPy, which compiles nothing."""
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


def flatten_theta(
    theta: PyTree, data_type: DTypeLike | None = None, in_float64: bool = False
) -> FlatTheta:
    """Check θ, and return it as one vector.

    The input's float type is the widest among θ's arrays and the data. Scalars count only where
    there is neither, so that a Python float in θ does not widen float32 data.
    """
    if hasattr(theta, "theta") and hasattr(theta, "status"):
        raise ValueError("theta must be the parameters, not a fit. Pass its .theta.")
    _check_leaves(theta)
    theta = jax.tree.map(lambda leaf: as_floats(leaf, "theta"), theta)
    leaves, layout = jax.tree.leaves(theta), layout_of_tree(theta, "theta")
    if not sum(layout.sizes):
        raise ValueError("theta must be a pytree with at least one number.")
    types: list[DTypeLike] = [leaf.dtype for leaf in leaves if leaf.ndim]
    if data_type is not None:
        types.append(data_type)
    if not types:
        types = [leaf.dtype for leaf in leaves]
    input_type = np.result_type(*types)
    vector = as_vector(theta).astype(np.float64 if in_float64 else input_type)
    if is_concrete(vector) and not np.isfinite(vector).all():
        raise ValueError(
            f"theta must be finite, but is not at {layout.describe(~np.isfinite(vector))}. A fixed "
            "value, such as an infinite ν, belongs in the function and not in theta."
        )
    return FlatTheta(vector, layout, input_type)


def _check_narrowing(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Refuse values that a narrower type would change, such as times in milliseconds."""
    exact = np.where(np.isfinite(array), array, np.nan) if array.dtype.kind == "f" else array
    with np.errstate(all="ignore"):
        error = np.fmax.reduce(np.abs(exact.astype(dtype) - exact))
        spread = np.fmax.reduce(exact) - np.fmin.reduce(exact)
    # Floats may be rounded a little, but integers must stay exact.
    is_changed = (
        (error > _MOST_ROUNDING * spread) & (spread > 0) if dtype.kind == "f" else error > 0
    )
    if np.any(is_changed):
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
        advice = "" if name == "x" else " Leave it out, if the model has none."
        raise ValueError(f"{name} holds no array.{advice}")
    return values


def count_rows(values: PyTree, name: str, n: int | None = None) -> int:
    """Return the length of the leading axis, which all arrays must share."""
    layout = layout_of_tree(values, name)
    if not n:
        first_shape = layout.shapes[0]
        n = first_shape[0] if first_shape else 0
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
    is_list_of_arrays = isinstance(x, list) and x and hasattr(x[0], "shape")
    # A few long arrays are more likely to be fields, such as [times, censored].
    if is_list_of_arrays and np.ndim(x[0]) > 0 and np.shape(x[0])[0] > len(x):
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
    widest = np.result_type(np.float32, *floats) if floats else np.dtype(np.float64)
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def _merge_equal_inputs(values: PyTree) -> Inputs:
    """Keep each distinct input once, with each observation's place among them, if they are few."""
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
    """Check the inputs of n observations. Return None for a model without any.

    With `merge`, a few distinct ones are kept once each. Any `rows` come from `rows_to_read`.
    """
    if inputs is None:
        return None
    values = as_numbers(inputs, "inputs")
    count_rows(values, "inputs", n)
    values = with_float_type(values if rows is None else take(values, rows), dtype, "inputs")
    return _merge_equal_inputs(values) if merge else Inputs(values)


def _with_complete_cases(inputs: Inputs, x: Tensor) -> Inputs:
    """Note one complete observation for each distinct input, if each has one and some cell is NaN.

    Missing cells can then hide no parameter, which spares a test of that.
    """
    if inputs.places is None or not is_readable(x, inputs.places):
        return inputs
    places = np.asarray(inputs.places)
    complete_rows = np.flatnonzero(~np.isnan(np.asarray(x)).reshape(len(x), -1).any(1))
    covered, first = np.unique(places[complete_rows], return_index=True)
    if len(complete_rows) == len(x) or len(covered) < len(np.unique(places)):
        return inputs
    complete: Tensor = complete_rows[first]
    return inputs._replace(complete=complete)


def rows_to_read(n: int, dtype: DTypeLike, *all_weights: ArrayLike | None) -> np.ndarray | None:
    """Return the row to read for each observation, (N,), or None if each reads itself.

    An observation of weight zero may have no finite density or inputs, and zero times that would
    be NaN. So the first one that counts is read in its place. Traced weights cannot be looked at.
    """
    is_counted = np.ones(n, bool)
    for weights in all_weights:
        if weights is None:
            continue
        checked = as_weights(weights, (n,), dtype)
        if is_readable(checked):
            is_counted &= np.asarray(checked) > 0
    if is_counted.all():
        return None
    return np.where(is_counted, np.arange(n), is_counted.argmax())


def as_counts(weights: ArrayLike | None, n: int, dtype: DTypeLike) -> Tensor:
    """Return checked frequency weights, (N,). The default is ones."""
    return np.ones(n, dtype) if weights is None else as_weights(weights, (n,), dtype)


def as_family_sample(
    x: Tensor, weights: Tensor, inputs: Inputs | None, max_missing: int | None, names: Names
) -> ModelSample:
    """Return a `Family`'s sample, with its missing cells located. An empty row gets no weight."""
    missing = find_missing_cells(x, x.size // len(x), max_missing, names, _FEW_OPERATIONS)
    if missing:
        xp = np if is_readable(x, weights) else jnp
        weights = xp.where(xp.isnan(x).reshape(len(x), -1).all(1), 0, weights)
    if inputs is not None:
        inputs = _with_complete_cases(inputs, x)
    return ModelSample(x, weights, missing, inputs)


def as_pattern(
    observed: ArrayLike, shape: tuple[int, ...], n: int | None, dtype: DTypeLike
) -> Tensor:
    """Return data, (n, d_1, …, d_M), that are zero where `observed` is True and else NaN.

    `observed` is one mask of this shape, or one for each observation. If n is None, it sets n.
    """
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
