"""Conversion and checks of what users pass: arrays, weights and options."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.runtime.trees import is_concrete

# Rounding to float32 is reported when it exceeds this share of a cell's spread.
_NOTICEABLE_ROUNDING = 1e-3
_IMPLAUSIBLE_COUNT = 2  # times the effective size, or that far below it: errors are then 40% off


def is_readable(*trees: Any) -> bool:
    """Whether values can be checked on the host: concrete, and not spread over devices."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array)]
    return is_concrete(arrays) and all(array.is_fully_replicated for array in arrays)


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def as_key(key: Any) -> Any:
    """Return JAX's key for a whole number, and any other key as it is."""
    return jax.random.key(int(key)) if isinstance(key, numbers.Integral) else key


def check_choice(value: Any, name: str, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_number(value: Any, name: str, low: float, high: float) -> None:
    """Require a scalar in (low, high]. Only the shape of a traced value can be checked."""
    if np.ndim(value) or isinstance(value, str | bytes | bool | complex | None):
        given = f"an array of shape {np.shape(value)}" if np.ndim(value) > 1 else repr(value)
        raise ValueError(f"{name} must be a single real number, not {given}.")
    if is_concrete(value) and not low < float(value) <= high:
        raise ValueError(f"{name} must be above {low:g} and at most {high:g}, not {value}.")


def _warn_of_rounding(exact: np.ndarray, name: str, names: Names) -> None:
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
    """A JAX array of float32 or float64. Floats keep their type where JAX allows it."""
    if not isinstance(given := x, Array):
        traced = isinstance(x, list | tuple) and not is_concrete(x)
        x = jnp.asarray(x) if traced else host_array(x, name)
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    if not floating and x.dtype.kind not in "biu":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(x.dtype.kind, str(x.dtype))
        raise ValueError(f"{name} must hold real numbers, not {kind}.")
    narrow = floating and x.dtype.itemsize <= 4
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)
    if isinstance(x, Array) and x.dtype == dtype and not jax.typeof(x).weak_type:
        return x
    if isinstance(x, np.ndarray):
        if name == "x" and x.ndim > 1 and x.size and x.dtype.itemsize > np.dtype(dtype).itemsize:
            _warn_of_rounding(x, name, Names(given))
        with np.errstate(over="ignore"):  # the infinities are reported with their index later
            x = x.astype(dtype, copy=False)
    with jax.ensure_compile_time_eval():  # constants stay readable inside a user's jit
        return jnp.asarray(x, dtype)


def check_cells(x: Array, names: Names) -> bool:
    """Refuse values that are too large to square. Returns whether any cell is NaN."""
    values = np.asarray(x)
    flat = values.ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(np.einsum("i,i->", flat, flat)):
            return False
        too_large = np.isinf(values * values)
    if too_large.any():
        index = first_index(too_large)
        cause = "is infinite" if np.isinf(values[index]) else "overflows when squared"
        raise ValueError(
            f"x at index {names.entry(index)} {cause} in {x.dtype}: {values[index]:g}. "
            "Rescale the data, or write NaN if the value is missing."
        )
    return bool(np.isnan(flat).any())


def as_weights(weights: Any, shape: tuple[int, ...], dtype: Any) -> Array | None:
    """Frequency weights, one per observation."""
    if weights is None:
        return None
    weights = as_floats(weights, "weights")
    if weights.shape != shape:
        raise ValueError(f"weights must have shape {shape}, one each, not {weights.shape}.")
    if is_readable(weights):
        values = np.asarray(weights)
        if (bad := ~np.isfinite(values) | (values < 0)).any():
            index = first_index(bad)
            raise ValueError(
                f"weights must be finite and not negative, but has {values[index]} at {index}."
            )
    return weights if weights.dtype == dtype else weights.astype(dtype)


def as_sampling_weights(values: Any, n: int, dtype: Any) -> Any:
    """Sampling weights in any unit, scaled to sum to Kish's effective size, (Σ s)²/Σ s²."""
    weights: Any = as_weights(values, (n,), dtype)
    if is_readable(weights) and not (weights := np.asarray(weights)).any():
        raise ValueError("Every sampling weight is zero.")
    weights = weights / weights.max()
    return weights * (weights.sum() / (weights**2).sum())


def warn_unless_counts(weights: Any) -> None:
    """Weights count observations. Warn of fractions whose sum is far from their effective size."""
    if weights is None or not is_readable(weights):
        return
    values = np.asarray(weights, float)
    if (values == values.round()).all():
        return
    total, effective = values.sum(), values.sum() ** 2 / (values**2).sum()
    if not 1 / _IMPLAUSIBLE_COUNT < total / effective < _IMPLAUSIBLE_COUNT:
        warn(
            f"weights count how often each observation occurs, so these stand for {total:.4g} "
            "observations, and errors, tests and BIC follow that. If they are sampling weights, "
            "pass them as sampling_weights."
        )


def check_traced_options(nu: Any, tol: Any, min_uniqueness: Any) -> None:
    if nu is not None:
        check_number(nu, "nu", 0, np.inf)
    if min_uniqueness is not None:
        check_number(min_uniqueness, "min_uniqueness", 0, 0.5)
    if tol is not None and not (is_concrete(tol) and np.ndim(tol) == 0 and tol == 0):
        check_number(tol, "tol", 0, np.inf)
