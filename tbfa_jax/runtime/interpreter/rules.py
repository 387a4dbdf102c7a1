"""JAX's common primitives in NumPy, with the semantics that XLA documents.

A rule takes a primitive's operands, and its parameters by name. The caller casts the result.
"""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
import scipy

from tbfa_jax.runtime.interpreter.indexing import Axes, gather, scatter
from tbfa_jax.runtime.interpreter.linalg import cholesky, eigh, qr, svd, triangular_solve

_AxesOfBoth = tuple[Axes, Axes]  # of the left and the right operand


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a/b, where integers round towards zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _convert(a: np.ndarray, *, new_dtype: np.dtype) -> np.ndarray:
    """Prepare a cast to integers, in which floats that are too large saturate and NaN is zero."""
    if a.dtype.kind != "f" or new_dtype.kind not in "iu":
        return a
    limits = np.iinfo(new_dtype)
    inside = np.clip(np.nan_to_num(a), limits.min, None).astype(new_dtype)
    return np.where(a >= limits.max, limits.max, inside)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _broadcast(a: np.ndarray, *, shape: Axes, broadcast_dimensions: Axes) -> np.ndarray:
    lengths = [1] * len(shape)
    for axis, length in zip(broadcast_dimensions, a.shape, strict=True):
        lengths[axis] = length
    a = a.reshape(lengths)
    return a if a.shape == shape else np.broadcast_to(a, shape)


def _iota(*, shape: Axes, dimension: int, dtype: np.dtype) -> np.ndarray:
    counts = np.arange(shape[dimension], dtype=dtype)
    return _broadcast(counts, shape=shape, broadcast_dimensions=(dimension,))


def _reshape(a: np.ndarray, *, new_sizes: Axes, dimensions: Axes | None) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(
    a: np.ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or (1,) * a.ndim))]


def _dynamic_slice(a: np.ndarray, *starts: np.ndarray, slice_sizes: Axes) -> np.ndarray:
    """Return a slice of these sizes, which is moved back inside if it would pass an end."""
    axes = zip(starts, slice_sizes, a.shape, strict=True)
    firsts = [min(max(int(start), 0), length - size) for start, size, length in axes]
    return a[tuple(slice(i, i + size) for i, size in zip(firsts, slice_sizes, strict=True))]


def _dot(
    a: np.ndarray, b: np.ndarray, *, dimension_numbers: tuple[_AxesOfBoth, _AxesOfBoth]
) -> np.ndarray:
    """Return a general tensor product, computed as one batch of matrix products."""
    (inner_a, inner_b), (batch_a, batch_b) = dimension_numbers
    free_a = [k for k in range(a.ndim) if k not in (*inner_a, *batch_a)]
    free_b = [k for k in range(b.ndim) if k not in (*inner_b, *batch_b)]

    def as_matrices(array: np.ndarray, *groups: Axes) -> np.ndarray:
        lengths = [math.prod(array.shape[k] for k in group) for group in groups]
        return array.transpose([k for group in groups for k in group]).reshape(lengths)

    left = as_matrices(a, batch_a, tuple(free_a), inner_a)
    right = as_matrices(b, batch_b, inner_b, tuple(free_b))
    shape = [a.shape[k] for k in (*batch_a, *free_a)] + [b.shape[k] for k in free_b]
    return (left @ right).reshape(shape)


def _sum(a: np.ndarray, *, axes: Axes) -> np.ndarray:
    """Sum in float64, since NumPy adds down columns in turn, which in float32 would lose digits."""
    return a.sum(axes, np.float64 if a.dtype.kind == "f" else None)


def _pad(
    a: np.ndarray, value: np.ndarray, *, padding_config: tuple[tuple[int, int, int], ...]
) -> np.ndarray:
    if any(between or min(low, high) < 0 for low, high, between in padding_config):
        raise NotImplementedError
    return np.pad(a, [(low, high) for low, high, _ in padding_config], constant_values=value)


def _cumulative(ufunc: np.ufunc, a: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    flipped = (axis,) if reverse else ()
    return np.flip(ufunc.accumulate(np.flip(a, flipped), axis), flipped)


RULES: dict[str, Callable[..., object]] = {
    **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log", "log1p", "sign")},
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"neg": np.negative, "rem": np.fmod, "max": np.maximum, "min": np.minimum},
    **{"sqrt": np.sqrt, "cbrt": np.cbrt, "square": np.square, "pow": np.power},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    "div": _divide,
    # SciPy loads a submodule at its first use, which these lambdas put off.
    "lgamma": lambda a: scipy.special.gammaln(a),
    "erfc": lambda a: scipy.special.erfc(a),
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "integer_pow": lambda a, *, y: a**y,
    "convert_element_type": _convert,
    "stop_gradient": lambda a: a,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "squeeze": lambda a, *, dimensions: a.squeeze(dimensions),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "pad": _pad,
    "gather": gather,
    "scatter": functools.partial(scatter, operator.setitem),
    "scatter-add": functools.partial(scatter, np.add.at),
    "cumsum": functools.partial(_cumulative, np.add),
    "cummax": functools.partial(_cumulative, np.maximum),
    "dot_general": _dot,
    **{"cholesky": cholesky, "triangular_solve": triangular_solve},
    **{"eigh": eigh, "svd": svd, "qr": qr},
    "reduce_sum": _sum,
    "reduce_max": lambda a, *, axes: a.max(axes),
    "reduce_and": lambda a, *, axes: np.bitwise_and.reduce(a, axes),
    "argmax": lambda a, *, axes: a.argmax(*axes),
    "argmin": lambda a, *, axes: a.argmin(*axes),
}
# These say only where a result lies, its type, or how precise it must be. The last are promises
# that allow a compiler short cuts, and a scatter's operation, which its name also gives.
IGNORED = frozenset(
    {"sharding", "out_sharding", "index_dtype", "out_dtype", "weak_type"}
    | {"accuracy", "precision", "preferred_element_type"}
    | {"indices_are_sorted", "unique_indices", "update_consts", "update_jaxpr"}
)
