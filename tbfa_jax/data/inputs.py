"""Conversion and checks of what users pass: arrays, weights and options."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.trees import PyTree, is_concrete

# Rounding to float32 is reported when it exceeds this share of a cell's spread.
_NOTICEABLE_ROUNDING = 1e-3
# Weights that sum to this many times their effective size, or to that small a share of it, put the
# standard errors 40% off if they are no counts.
_IMPLAUSIBLE_COUNT = 2


def is_readable(*trees: PyTree) -> bool:
    """Return whether the values can be checked in Python: not traced, nor spread over devices."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array)]
    return is_concrete(arrays) and all(array.is_fully_replicated for array in arrays)


def check_count(value: object, name: str, least: int = 1) -> int:
    """Return the option `name` as an int, or raise unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def as_key(key: Any) -> Any:
    """Return JAX's random key for an integer seed. A key, or None, is returned as it is."""
    return jax.random.key(int(key)) if isinstance(key, numbers.Integral) else key


def check_choice(value: object, name: str, choices: Iterable[str]) -> None:
    """Raise a ValueError unless the option `name` is one of these words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_number(value: Any, name: str, low: float, high: float) -> None:
    """Require a scalar in (low, high]. Only the shape of a traced value can be checked."""
    if np.ndim(value) or isinstance(value, str | bytes | bool | complex | None):
        shown = f"an array of shape {np.shape(value)}" if np.ndim(value) > 1 else repr(value)
        raise ValueError(f"{name} must be a single real number, not {shown}.")
    if is_concrete(value) and not low < float(value) <= high:
        raise ValueError(f"{name} must be above {low:g} and at most {high:g}, not {value}.")


def _warn_of_rounding(exact: np.ndarray, name: str, names: Names) -> None:
    """Warn if float32 would blur the variation of a cell of `exact`, (N, d_1, …, d_M).

    It looks at a thousand or two of the observations, and uses medians, which outliers do not move.
    """
    rows = np.where(np.isfinite(exact), exact, np.nan)[:: max(1, len(exact) // 1000)]
    rows = np.where(np.isnan(rows).all(0), 0, rows)  # NumPy warns of a cell without values
    with np.errstate(all="ignore"):
        spread = np.nanmedian(np.abs(rows - np.nanmedian(rows, 0)), 0)
        error = np.nanmedian(np.abs(rows.astype(np.float32) - rows), 0)
    if (lossy := (error > _NOTICEABLE_ROUNDING * spread) & (spread > 0)).any():
        warn(
            f"Converting {name} to float32 loses precision: cell "
            f"{names.cell(first_index(lossy))} varies little for its size. Subtract the offset "
            "first, or turn on float64 with jax.config.update('jax_enable_x64', True)."
        )


def as_floats(x: Any, name: str = "x") -> Array:
    """Return any array, frame or nested list as a JAX array of float32 or float64.

    Floats keep their type where JAX allows it, and integers take JAX's widest float. Errors call
    the array by `name`.
    """
    source = x
    if not isinstance(x, Array):
        holds_tracers = isinstance(x, list | tuple) and not is_concrete(x)
        x = jnp.asarray(x) if holds_tracers else host_array(x, name)
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    if not floating and x.dtype.kind not in "biu":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(x.dtype.kind, str(x.dtype))
        raise ValueError(f"{name} must hold real numbers, not {kind}.")
    narrow = floating and x.dtype.itemsize <= 4
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)
    if isinstance(x, Array) and x.dtype == dtype and not jax.typeof(x).weak_type:
        return x
    if isinstance(x, np.ndarray):
        loses_digits = x.dtype.itemsize > np.dtype(dtype).itemsize
        if name == "x" and x.ndim > 1 and x.size and loses_digits:
            _warn_of_rounding(x, name, Names(source))
        with np.errstate(over="ignore"):  # the infinities are reported with their index later
            x = x.astype(dtype, copy=False)
    with jax.ensure_compile_time_eval():  # constants stay readable inside a user's jit
        return jnp.asarray(x, dtype)


def check_cells(x: Array, names: Names) -> bool:
    """Refuse values that are too large to square, and return whether any cell is NaN."""
    values = np.asarray(x)
    flat = values.ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        # One pass without a copy settles the usual case, in which all is finite.
        if np.isfinite(np.einsum("i,i->", flat, flat)):
            return False
        too_large = np.isinf(values * values)
    if too_large.any():
        index = first_index(too_large)
        if np.isinf(values[index]):
            cause, advice = "is infinite", "It may be the logarithm of zero. Write"
        else:
            cause, advice = "overflows when squared", "Rescale the data, or write"
        raise ValueError(
            f"x at index {names.entry(index)} {cause} in {x.dtype}: {values[index]:g}. "
            f"{advice} NaN if the value is missing."
        )
    return bool(np.isnan(flat).any())


def as_weights(weights: object, shape: tuple[int, ...], dtype: DTypeLike) -> Array | None:
    """Return frequency weights as an array of this shape, one per observation. None stays None."""
    if weights is None:
        return None
    array = as_floats(weights, "weights")
    if array.shape != shape:
        raise ValueError(f"weights must have shape {shape}, one each, not {array.shape}.")
    if is_readable(array):
        values = np.asarray(array)
        if (bad := ~np.isfinite(values) | (values < 0)).any():
            index = first_index(bad)
            raise ValueError(
                f"weights must be finite and not negative, but has {values[index]} at {index}."
            )
    return array if array.dtype == dtype else array.astype(np.dtype(dtype))


def as_sampling_weights(values: object, n: int, dtype: DTypeLike) -> Tensor:
    """Return sampling weights s, (n,), scaled to sum to Kish's effective size, (Σ s)²/Σ s²."""
    weights: Tensor = as_weights(values, (n,), dtype)
    if is_readable(weights):
        weights = np.asarray(weights)
        if not weights.any():
            raise ValueError("Every sampling weight is zero.")
    weights = weights / weights.max()  # so that the squares cannot overflow
    return weights * (weights.sum() / (weights**2).sum())


def warn_unless_counts(weights: Tensor | None) -> None:
    """Warn of frequency weights that look like sampling weights.

    Such weights are fractions, and their sum is far from their effective size.
    """
    if weights is None or not is_readable(weights):
        return
    values = np.asarray(weights, float)
    if (values == values.round()).all():
        return
    total, effective = values.sum(), values.sum() ** 2 / (values**2).sum()
    if not 1 / _IMPLAUSIBLE_COUNT < total / effective < _IMPLAUSIBLE_COUNT:
        warn(
            f"weights count how often each observation occurs, so these stand for {total:.4g} "
            "observations, and standard errors, tests and BIC follow that. If they are sampling "
            "weights, pass them as sampling_weights."
        )


def check_traced_options(nu: Any, tol: Any, min_uniqueness: Any) -> None:
    """Check the options of a fit that may be traced. None stands for an option's default."""
    if nu is not None:
        check_number(nu, "nu", 0, np.inf)
    if min_uniqueness is not None:
        check_number(min_uniqueness, "min_uniqueness", 0, 0.5)
    if tol is not None and not (is_concrete(tol) and np.ndim(tol) == 0 and tol == 0):
        check_number(tol, "tol", 0, np.inf)
