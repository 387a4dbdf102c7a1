"""Label any data, and match the axes and variables of new data to those that were fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.arrays import host_array, quiet
from tbfa_jax.data.frames import is_series
from tbfa_jax.data.keys import Labels, counted, places
from tbfa_jax.data.labelled import (
    LabelledArray,
    axis_labels,
    has_labels,
    labels_of,
    observation_keys,
)


def as_labelled(x: Any, labels: Any = None) -> LabelledArray:
    """A float64 copy of any data, with these labels or its own."""
    values = host_array(x, "The data")
    if values.dtype.kind not in "biuf" and values.dtype.name != "bfloat16":
        raise ValueError(f"The data must hold real numbers, not {values.dtype}.")
    if values.ndim < 2:
        raise ValueError(f"The data must have shape (N, d_1, …, d_M), not {values.shape}.")
    return LabelledArray(np.array(quiet(values), float), *labels_of(x, labels))


def _with_observation_axis(x: Any, dim: str) -> Any:
    values = host_array(x, "The data")[None]
    if is_series(x):
        return as_labelled(values, [[x.name or 0], x.index])
    if not has_labels(x):
        return values
    dims, labels = axis_labels(np.shape(x), x)
    return LabelledArray(values, (dim, *dims), (counted(1), *labels))


def aligned(x: Any, dims: Labels, labels: Sequence[Labels]) -> LabelledArray:
    """x with its axes in the order of `dims`, and its variables in that of each mode's `labels`.

    One observation alone becomes a sample of one.
    """
    shape = tuple(map(len, labels))
    if np.ndim(x) == len(shape):
        x = _with_observation_axis(x, dims[0])
    data = as_labelled(x)
    values, own_dims, own = data.values, data.dims, data.labels
    if has_labels(x) and values.ndim == len(dims):
        others = [k for k, dim in enumerate(own_dims) if dim not in dims[1:]]
        if len(others) == 1 and len(set(own_dims)) == len(set(dims)) == len(dims):
            order = [*others, *map(own_dims.index, dims[1:])]
            values, own = values.transpose(order), tuple(own[k] for k in order)
            own_dims = tuple(own_dims[k] for k in order)
            if order[0] and hasattr(x, "coords"):
                own = (observation_keys(x.transpose(x.dims[order[0]], ...)), *own[1:])
        for axis, wanted in enumerate(labels, 1):
            what = f"The axis {dims[axis]!r} of these data"
            values = values.take(places(wanted, own[axis], what), axis)
    if values.shape[1:] != shape:
        raise ValueError(f"Observations of shape {values.shape[1:]} do not fit {shape}.")
    return LabelledArray(values, (own_dims[0], *dims[1:]), (own[0], *labels))
