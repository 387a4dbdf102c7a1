"""Match new data, and whatever comes with each observation, to the fitted data by label."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.arrays import host_array, is_null
from tbfa_jax.data.inputs import as_weights
from tbfa_jax.data.labelled import LabelledArray, axis_labels, has_labels
from tbfa_jax.data.messages import quote_some

Labels = tuple[str, ...]


def _only_counts(labels: Labels) -> bool:
    """Whether these are the labels that an axis gets when nobody gave it any."""
    return all(label == str(k) for k, label in enumerate(labels))


def places(wanted: Labels, given: Labels, what: str, *, spare: bool = False) -> np.ndarray:
    """Where each wanted label is among those given. With `spare`, others may be there too.

    If the two differ, and one merely counts from 0, they are matched by position.
    """
    if wanted == given:
        return np.arange(len(given))
    where, known = {label: k for k, label in enumerate(given)}, set(wanted)
    missing = [label for label in wanted if label not in where]
    unknown = [] if spare else [label for label in given if label not in known]
    if missing and len(wanted) == len(given) and (_only_counts(wanted) or _only_counts(given)):
        return np.arange(len(given))
    if missing or unknown:
        faults = (("lacks", missing), ("has the unknown", unknown))
        found = ", and ".join(f"{fault} {quote_some(own, 5)}" for fault, own in faults if own)
        raise ValueError(f"{what} {found}. Labels must match; a plain array goes by position.")
    for labels in (given,) if spare else (given, wanted):
        if repeated := [label for label, n in collections.Counter(labels).items() if n > 1]:
            raise ValueError(
                f"{what} cannot be matched by label, as {quote_some(repeated)} repeats."
            )
    return np.array([where[label] for label in wanted])


def as_labelled(x: Any, labels: Any = None) -> LabelledArray:
    """A float64 copy of any data, with these labels or its own."""
    values = host_array(x, "The data")
    if values.dtype.kind not in "biuf" and values.dtype.name != "bfloat16":
        raise ValueError(f"The data must hold real numbers, not {values.dtype}.")
    if values.ndim < 2:
        raise ValueError(f"The data must have shape (N, d_1, …, d_M), not {values.shape}.")
    source = x if labels is None and has_labels(x) else labels
    return LabelledArray(np.array(values, float), *axis_labels(values.shape, source))


def _with_observation_axis(x: Any, dim: str) -> Any:
    values = host_array(x, "The data")[None]
    if is_series(x):
        return as_labelled(values, [[x.name or 0], x.index])
    if not has_labels(x):
        return values
    dims, labels = axis_labels(np.shape(x), x)
    return LabelledArray(values, (dim, *dims), (("0",), *labels))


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
        for axis, wanted in enumerate(labels, 1):
            what = f"The axis {dims[axis]!r} of these data"
            values = values.take(places(wanted, own[axis], what), axis)
    if values.shape[1:] != shape:
        raise ValueError(f"Observations of shape {values.shape[1:]} do not fit {shape}.")
    return LabelledArray(values, (own_dims[0], *dims[1:]), (own[0], *labels))


def is_series(values: Any) -> bool:
    return hasattr(values, "index") and hasattr(values, "iloc") and np.ndim(values) == 1


def one_per_observation(values: Any, n: int, labels: Labels | None, name: str) -> np.ndarray:
    """One value for each of n observations, by label if both they and the values have labels."""
    own = None
    if is_series(values):
        own = tuple(map(str, values.index))
    elif has_labels(values) and np.ndim(values) == 1:
        own = axis_labels(np.shape(values), values)[1][0]
    # NumPy would turn a NaN in a list of words into the word "nan".
    array = np.array(values, object if isinstance(values, list | tuple) else None)
    if np.ma.is_masked(values):
        array = array.astype(object)
        array[values.mask] = None
    elif array.dtype == object and array.ndim == 1:
        array[[value is np.ma.masked or is_null(value) for value in array]] = None
    if own is not None and labels is not None:
        array = array[places(labels, own, name, spare=True)]
    if array.shape != (n,):
        raise ValueError(f"{name} needs a value for each of {n} observations, not {array.shape}.")
    absent = np.array([value is None for value in array]) if array.dtype == object else False
    if (absent := absent | (array != array)).any():
        first = int(absent.argmax())
        raise ValueError(
            f"{name} is missing for observation {labels[first] if labels else first!r}."
        )
    return array


def as_cluster_numbers(clusters: Any, n: int, labels: Any) -> np.ndarray | None:
    if clusters is None:
        return None
    numbers: dict[Any, int] = {}
    given = one_per_observation(clusters, n, labels, "clusters").tolist()
    return np.array([numbers.setdefault(cluster, len(numbers)) for cluster in given])


def as_host_weights(weights: Any, n: int, labels: Any, name: str) -> np.ndarray | None:
    if weights is None:
        return None
    with jax.enable_x64(True):
        return np.array(as_weights(one_per_observation(weights, n, labels, name), (n,), np.float64))
