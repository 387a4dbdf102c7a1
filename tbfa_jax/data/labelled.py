"""An array with a name and labels for each axis.

Label any data, and match the axes and variables of new data to those that were fitted.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.arrays import host_array, quiet
from tbfa_jax.data.frames import column_names, is_frame, is_series, row_names
from tbfa_jax.data.keys import (
    Keys,
    Labels,
    as_text,
    comparable,
    counted,
    keys_of,
    only_counts,
    places,
    spelled,
)
from tbfa_jax.data.stacking import axes_of, is_stack
from tbfa_jax.pickling import stored
from tbfa_jax.report.characters import for_console
from tbfa_jax.runtime.extras import require


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class LabelledArray:
    """Data that remember their labels. Every function that takes `x` takes one.

    Attributes:
        values: A float64 array of shape (N, d_1, …, d_M), with NaN for missing cells.
        dims: The name of each axis, observations first.
        labels: For each axis, the text of each position.

    Example:
        >>> from tbfa_jax.datasets import load_serology
        >>> data = load_serology()
        >>> data.shape, data.dims[1], data.labels[1][:2]
        ((438, 6, 11), 'antigen', ('S', 'RBD'))
    """

    values: np.ndarray
    dims: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self.values.shape

    def sel(self, **labels: Any) -> Any:
        """The values at one label of each axis that is named, as `data.sel(antigen="S")`."""
        index: list[Any] = [slice(None)] * len(self.dims)
        for dim, label in labels.items():
            if dim not in self.dims:
                raise ValueError(f"There is no axis {dim!r} among {self.dims}.")
            own = self.labels[axis := self.dims.index(dim)]
            (key,), keys = comparable([label if isinstance(label, str) else as_text(label)], own)
            if (count := keys.count(key)) != 1:
                raise ValueError(f"The axis {dim!r} has the label {label!r} {count} times.")
            index[axis] = keys.index(key)
        return self.values[tuple(index)]

    def to_xarray(self) -> Any:
        """An `xarray.DataArray` of the same shape, with the labels as coordinates.

        Example:
            >>> from tbfa_jax.datasets import load_serology
            >>> load_serology().to_xarray().sel(antigen="S").shape
            (438, 11)
        """
        coords = {dim: list(own) for dim, own in zip(self._names(), self.labels, strict=True)}
        return require("xarray", "xarray").DataArray(self.values.copy(), coords, self.dims)

    def to_pandas(self) -> Any:
        """A long table with a line per cell: a categorical column per axis, and "value".

        `io.read(frame, obs=dims[0], row=dims[1:])` gives the data back, in their order.

        Example:
            >>> from tbfa_jax.datasets import load_serology
            >>> load_serology().to_pandas().shape
            (28908, 4)
        """
        pandas, columns, name = require("pandas", "io"), {}, "value"
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        for dim, own, codes in zip(self._names(), self.labels, places, strict=True):
            if len(set(own)) < len(own):
                raise ValueError(f"The axis {dim!r} repeats a label, so its labels are no keys.")
            columns[dim] = pandas.Categorical.from_codes(codes, list(own), ordered=True)
        while name in columns:
            name += "_"
        return pandas.DataFrame({**columns, name: self.values.flatten()})

    def _names(self) -> tuple[str, ...]:
        if len(set(self.dims)) < len(self.dims):
            raise ValueError(f"The axes need different names, but have {self.dims}.")
        return self.dims

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        axes = ", ".join(f"{dim}: {n}" for dim, n in zip(self.dims, self.shape, strict=True))
        return for_console(f"LabelledArray({axes}; {np.isnan(self.values).sum()} missing)")


def axis_labels(
    shape: tuple[Any, ...], source: Any = None
) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """The names and labels of all axes of data of this shape.

    `source` is labelled data (ours, xarray's or pandas'), or a sequence or a name-to-labels
    mapping with one entry per mode, and optionally a first one for the observations. Their
    number may be None in `shape`.
    """
    usual = {2: ["variable"], 3: ["row", "column"]}.get(len(shape))
    dims = ["observation", *(usual or [f"mode {k}" for k in range(len(shape) - 1)])]
    given: list[Any] = [None] * (len(shape) - 1)
    names: list[Any] = []
    if isinstance(source, LabelledArray):
        names, given = list(source.dims), [observation_keys(source), *source.labels[1:]]
    elif is_stack(source) and len(source) == shape[0] and np.shape(source[0]) == shape[1:]:
        axes = axes_of(source[0])
        given = [axis if axis.are_ids else None for axis in axes]
        names = [axis.name or dim for axis, dim in zip(axes, dims[1:], strict=True)]
    elif is_frame(source):
        given = [row_names(source), column_names(source)]
    elif hasattr(source, "coords"):
        names, given = list(source.dims), [source[dim].to_index() for dim in source.dims]
        given[0] = observation_keys(source)
    elif isinstance(source, Mapping):
        names, given = list(source), list(source.values())
    elif source is not None:
        given = list(source)
        if len(shape) == 2 and all(np.ndim(item) == 0 and item is not None for item in given):
            given = [given]
    if len(given) not in (len(shape) - 1, len(shape)):
        raise ValueError(
            f"labels needs one list for each of the {len(shape) - 1} modes, with an optional "
            f"first one for the observations, not {len(given)} lists."
        )
    dims[len(dims) - len(names) :] = map(str, names)
    given = [None] * (len(shape) - len(given)) + given
    labels: list[tuple[str, ...]] = []
    for dim, n, items in zip(dims, shape, given, strict=True):
        if items is not None and n not in (None, len(items)):
            raise ValueError(f"The axis {dim!r} has length {n}, but {len(items)} labels.")
        if labels:
            labels.append(spelled(range(n or 0) if items is None else items))
        else:
            name = None if dim == "observation" else dim
            labels.append(counted(n or 0) if items is None else keys_of(items, name))
    return tuple(dims), tuple(labels)


def has_labels(x: Any) -> bool:
    """Whether x is labelled data: ours, xarray's, a data frame, or a list of such."""
    return hasattr(x, "dims") or is_frame(x) or is_stack(x)


def observation_keys(x: Any) -> Keys:
    """The labels of the first axis of any data, with their origin."""
    if is_frame(x):
        return counted(len(x)) if row_names(x) is None else keys_of(row_names(x))
    if isinstance(x, LabelledArray):
        dim, labels = x.dims[0], x.labels[0]
    elif hasattr(x, "coords") and x.dims and x.dims[0] in x.coords:
        dim, labels = str(x.dims[0]), keys_of(x[x.dims[0]].to_index())
        labels = tuple(labels) if dim == "observation" else labels
    else:
        return counted(len(x) if np.ndim(x) else 0)
    if isinstance(labels, Keys):
        return labels
    if dim == "observation":  # a count may be ours, from a released file or from `to_xarray`
        return Keys(labels, "row numbers" if only_counts(labels) else "ids")
    return Keys(labels, "ids", dim)


def take_observations(data: LabelledArray, positions: np.ndarray) -> LabelledArray:
    keys = observation_keys(data).take(positions)
    return LabelledArray(data.values[positions], data.dims, (keys, *data.labels[1:]))


def labels_of(x: Any, labels: Any) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """`axis_labels` of the data: their own, unless others are given."""
    if labels is None:
        return axis_labels(np.shape(x), x if has_labels(x) else None)
    dims, (keys, *modes) = axis_labels(np.shape(x), labels)
    if getattr(keys, "origin", None) == "invented" and has_labels(x):  # only the modes are named
        keys = observation_keys(x)
    return dims, (keys, *modes)


def labelled(values: np.ndarray, source: Any = None) -> LabelledArray:
    return LabelledArray(values, *axis_labels(values.shape, source))


def mode_number(mode: Any, dims: tuple[str, ...]) -> int:
    """The place among the modes `dims` of one that is given by name, or by number from 0."""
    if isinstance(mode, str) and mode in dims:
        return dims.index(mode)
    if isinstance(mode, int | np.integer) and not isinstance(mode, bool) and 0 <= mode < len(dims):
        return int(mode)
    raise ValueError(f"There is no mode {mode!r}. Give one of {list(dims)}, or its number from 0.")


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
