"""Convert whatever holds a user's numbers to a NumPy array, with NaN for missing cells."""

import decimal
import numbers
from typing import Any

import numpy as np

from tbfa_jax.data.codes import equals_code, warn_of_keys
from tbfa_jax.data.frames import columns_of, is_categorical, is_frame
from tbfa_jax.data.messages import Names, first_index
from tbfa_jax.data.stacking import axes_of, is_stack, stack_aligned

REAL = numbers.Real | decimal.Decimal | np.bool_  # the objects that count as numbers
_FILL_ATTRIBUTES = ("_FillValue", "missing_value")  # of an xarray that was opened undecoded


class TextError(ValueError):
    """A cell holds something other than a number."""


def has_masks(x: object) -> bool:
    """Return whether x is a masked array or holds one. `np.asarray` would drop the masks."""
    if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype == object):
        parts = x.ravel() if isinstance(x, np.ndarray) else x
        if any(has_masks(part) for part in parts if not isinstance(part, float | int)):
            return True
    return isinstance(x, np.ma.MaskedArray)


def _without_masks(x: Any) -> Any:
    """Return x, an array or nested lists of arrays, with NaN in every masked cell."""
    if isinstance(x, np.ma.MaskedArray):
        kind = np.promote_types(x.dtype, np.float32) if x.dtype.kind in "biuf" else object
        return np.where(np.ma.getmaskarray(x), np.nan, x.data.astype(kind))
    return list(map(_without_masks, x)) if has_masks(x) else x


def is_null(value: object) -> bool:
    """Return whether a value is None or pandas' NA."""
    return value is None or type(value).__name__ == "NAType"


def quiet(array: np.ndarray) -> np.ndarray:
    """Return the array with ordinary NaNs: R's NA is a signalling NaN, of which NumPy warns."""
    return np.where(np.isnan(array), np.nan, array) if array.dtype.kind == "f" else array


def _from_objects(array: np.ndarray, name: str, names: Names) -> np.ndarray:
    """Convert an array of Python objects to floats, or name the first cell that is no number."""
    missing = np.vectorize(is_null, otypes=[bool])(array)
    numeric = np.vectorize(lambda value: isinstance(value, REAL), otypes=[bool])(array)
    faulty = ~missing & ~numeric
    if faulty.any():
        index = first_index(faulty)
        raise TextError(
            f"{name} must hold real numbers, but has {array[index]!r} at {names.entry(index)}."
        )
    return quiet(np.where(missing, np.nan, array).astype(float))


def _from_frame(frame: Any, name: str) -> np.ndarray:
    """Return the values of a data frame, (rows, columns).

    It goes column by column, since a library's conversion of the whole may turn dates into numbers.
    """
    pairs = columns_of(frame)
    if not pairs:
        return np.empty((len(frame), 0))
    columns = [quiet(np.asarray(column)) for _, column in pairs]
    for (label, _), column in zip(pairs, columns, strict=True):
        if column.dtype.kind in "mM":
            raise ValueError(f"{name} must hold real numbers, but its column {label!r} has times.")
    if all(column.dtype.kind in "biufc" for column in columns):
        values = np.column_stack(columns)
    else:
        values = _from_objects(
            np.column_stack([c.astype(object) for c in columns]), name, Names(frame)
        )
    if name != "covariates" and values.dtype.kind != "c":
        warn_of_keys(
            (label, cells, is_categorical(column))
            for (label, column), cells in zip(pairs, values.T, strict=True)
        )
    return values


def host_array(x: Any, name: str) -> np.ndarray:
    """Return any array, frame or list of these as a NumPy array. Errors call it by `name`.

    Masked cells, nulls and declared fill values become NaN. The caller checks the dtype.
    """
    if is_frame(x):
        return _from_frame(x, name)
    if is_stack(x):
        parts = {n: (axes_of(part), host_array(part, name)) for n, part in enumerate(x)}
        return stack_aligned(parts)
    try:
        array = np.asarray(_without_masks(x))
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its observations differ in shape.") from error
    if array.dtype == object:
        return _from_objects(array, name, Names(x))
    if hasattr(x, "dims"):
        array = quiet(array)
    attributes = getattr(x, "attrs", {}) if array.dtype.kind in "iuf" else {}
    for attribute in _FILL_ATTRIBUTES:
        for fill_value in np.ravel(attributes.get(attribute, ())):
            array = array.astype(np.promote_types(array.dtype, np.float32))
            array[equals_code(array, fill_value)] = np.nan
    return array
