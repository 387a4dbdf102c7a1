"""`LabelledArray`: data with a name and labels for each axis.

`as_labelled` makes one of any data, and `aligned` puts new data in the order of the fitted data.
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

AxisLabels = tuple[tuple[str, ...], tuple[Labels, ...]]  # each axis' name, and each axis' labels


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
        """Return the values at one label of each axis that is named: `data.sel(antigen="S")`."""
        index: list[slice | int] = [slice(None)] * len(self.dims)
        for dim, label in labels.items():
            if dim not in self.dims:
                raise ValueError(f"There is no axis {dim!r} among {self.dims}.")
            axis = self.dims.index(dim)
            text = label if isinstance(label, str) else as_text(label)
            (key,), keys = comparable([text], self.labels[axis])
            if (count := keys.count(key)) != 1:
                raise ValueError(f"The axis {dim!r} has the label {label!r} {count} times.")
            index[axis] = keys.index(key)
        return self.values[tuple(index)]

    def to_xarray(self) -> Any:
        """Return an `xarray.DataArray` of the same shape, with the labels as coordinates.

        Example:
            >>> from tbfa_jax.datasets import load_serology
            >>> load_serology().to_xarray().sel(antigen="S").shape
            (438, 11)
        """
        coords = {
            dim: list(labels)
            for dim, labels in zip(self._distinct_dims(), self.labels, strict=True)
        }
        return require("xarray", "xarray").DataArray(self.values.copy(), coords, self.dims)

    def to_pandas(self) -> Any:
        """Return a long table with a line per cell: a categorical column per axis, and "value".

        `io.read(frame, obs=dims[0], row=dims[1:])` gives the data back, in their order.

        Example:
            >>> from tbfa_jax.datasets import load_serology
            >>> load_serology().to_pandas().shape
            (28908, 4)
        """
        pandas, columns, name = require("pandas", "io"), {}, "value"
        positions = np.indices(self.shape).reshape(len(self.shape), -1)
        for dim, labels, codes in zip(self._distinct_dims(), self.labels, positions, strict=True):
            if len(set(labels)) < len(labels):
                raise ValueError(f"The axis {dim!r} repeats a label, so its labels are no keys.")
            columns[dim] = pandas.Categorical.from_codes(codes, list(labels), ordered=True)
        while name in columns:
            name += "_"
        return pandas.DataFrame({**columns, name: self.values.flatten()})

    def _distinct_dims(self) -> tuple[str, ...]:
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


def _labels_in(source: Any, shape: tuple[Any, ...], mode_names: list[str]) -> tuple[list, list]:
    """Return the names and the labels that a source has, each for as many last axes as it covers.

    An axis that has no labels gets None, and an unnamed mode of a list of frames its usual name.
    """
    if source is None:
        return [], [None] * (len(shape) - 1)
    if isinstance(source, LabelledArray):
        return list(source.dims), [observation_keys(source), *source.labels[1:]]
    if is_stack(source) and len(source) == shape[0] and np.shape(source[0]) == shape[1:]:
        axes = axes_of(source[0])
        names = [axis.name or usual for axis, usual in zip(axes, mode_names, strict=True)]
        return names, [axis if axis.are_ids else None for axis in axes]
    if is_frame(source):
        return [], [row_names(source), column_names(source)]
    if hasattr(source, "coords"):
        of_modes = [source[dim].to_index() for dim in source.dims[1:]]
        return list(source.dims), [observation_keys(source), *of_modes]
    if isinstance(source, Mapping):
        return list(source), list(source.values())
    entries = list(source)
    if len(shape) == 2 and all(np.ndim(item) == 0 and item is not None for item in entries):
        return [], [entries]  # the labels of the only mode, without a list around them
    return [], entries


def axis_labels(shape: tuple[Any, ...], source: object = None) -> AxisLabels:
    """Return the names and the labels of all axes of data of shape (N, d_1, …, d_M).

    `source` is a `LabelledArray`, an xarray or a frame; or a sequence or a name-to-labels mapping
    with one entry per mode, and optionally a first one for the observations. An axis without
    labels is numbered from 0. N may be None in `shape`.
    """
    usual = {2: ["variable"], 3: ["row", "column"]}.get(len(shape))
    dims = ["observation", *(usual or [f"mode {k}" for k in range(len(shape) - 1)])]
    names, supplied = _labels_in(source, shape, dims[1:])
    if len(supplied) not in (len(shape) - 1, len(shape)):
        raise ValueError(
            f"labels needs one list for each of the {len(shape) - 1} modes, with an optional "
            f"first one for the observations, not {len(supplied)} lists."
        )
    dims[len(dims) - len(names) :] = map(str, names)
    supplied = [None] * (len(shape) - len(supplied)) + supplied
    labels: list[Labels] = []
    for axis, (dim, n, items) in enumerate(zip(dims, shape, supplied, strict=True)):
        if items is not None and n not in (None, len(items)):
            raise ValueError(f"The axis {dim!r} has length {n}, but {len(items)} labels.")
        if axis > 0:
            labels.append(spelled(range(n or 0) if items is None else items))
        else:
            name = None if dim == "observation" else dim
            labels.append(counted(n or 0) if items is None else keys_of(items, name))
    return tuple(dims), tuple(labels)


def has_labels(x: object) -> bool:
    """Return whether x is a `LabelledArray`, an xarray, a data frame, or a list of frames."""
    return hasattr(x, "dims") or is_frame(x) or is_stack(x)


def observation_keys(x: Any) -> Keys:
    """Return the labels of the first axis of any data, with their origin."""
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
    if dim == "observation":  # we may have numbered them, in an old file or in `to_xarray`
        return Keys(labels, "row numbers" if only_counts(labels) else "ids")
    return Keys(labels, "ids", dim)


def take_observations(data: LabelledArray, positions: np.ndarray) -> LabelledArray:
    """Return the observations at these positions, with their keys."""
    keys = observation_keys(data).take(positions)
    return LabelledArray(data.values[positions], data.dims, (keys, *data.labels[1:]))


def labels_of(x: Any, labels: object) -> AxisLabels:
    """Return the names and labels of the axes of x: from `labels` if given, and else from x."""
    if labels is None:
        return axis_labels(np.shape(x), x if has_labels(x) else None)
    dims, (keys, *modes) = axis_labels(np.shape(x), labels)
    if getattr(keys, "origin", None) == "invented" and has_labels(x):  # only the modes are named
        keys = observation_keys(x)
    return dims, (keys, *modes)


def labelled(values: np.ndarray, source: object = None) -> LabelledArray:
    """Return the values, not copied, with the labels that `axis_labels` finds in `source`."""
    return LabelledArray(values, *axis_labels(values.shape, source))


def mode_number(mode: object, dims: tuple[str, ...]) -> int:
    """Return the position among the modes `dims` of a mode given by name, or by number from 0."""
    if isinstance(mode, str) and mode in dims:
        return dims.index(mode)
    if isinstance(mode, int | np.integer) and not isinstance(mode, bool) and 0 <= mode < len(dims):
        return int(mode)
    raise ValueError(f"There is no mode {mode!r}. Give one of {list(dims)}, or its number from 0.")


def as_labelled(x: object, labels: object = None) -> LabelledArray:
    """Return a float64 copy of any data, with these labels or else those that it has."""
    values = host_array(x, "The data")
    if values.dtype.kind not in "biuf" and values.dtype.name != "bfloat16":
        raise ValueError(f"The data must hold real numbers, not {values.dtype}.")
    if values.ndim < 2:
        raise ValueError(f"The data must have shape (N, d_1, …, d_M), not {values.shape}.")
    return LabelledArray(np.array(quiet(values), float), *labels_of(x, labels))


def _with_observation_axis(x: Any, dim: str) -> LabelledArray | np.ndarray:
    """Return one observation, (d_1, …, d_M), as a sample of one. The new axis is named `dim`."""
    values = host_array(x, "The data")[None]
    if is_series(x):
        return as_labelled(values, [[x.name or 0], x.index])
    if not has_labels(x):
        return values
    dims, labels = axis_labels(np.shape(x), x)
    return LabelledArray(values, (dim, *dims), (counted(1), *labels))


def aligned(x: Any, dims: Labels, labels: Sequence[Labels]) -> LabelledArray:
    """Return x with its axes in the order of `dims`, and each mode in the order of its `labels`.

    `dims` names the observations' axis too, but `labels` covers only the modes. Data without labels
    are taken as they are, and one observation alone becomes a sample of one.
    """
    shape = tuple(map(len, labels))
    if np.ndim(x) == len(shape):
        x = _with_observation_axis(x, dims[0])
    data = as_labelled(x)
    values, new_dims, new_labels = data.values, data.dims, data.labels
    if has_labels(x) and values.ndim == len(dims):
        not_modes = [k for k, dim in enumerate(new_dims) if dim not in dims[1:]]
        if len(not_modes) == 1 and len(set(new_dims)) == len(set(dims)) == len(dims):
            order = [*not_modes, *map(new_dims.index, dims[1:])]
            values, new_labels = values.transpose(order), tuple(new_labels[k] for k in order)
            new_dims = tuple(new_dims[k] for k in order)
            if order[0] and hasattr(x, "coords"):
                new_labels = (observation_keys(x.transpose(x.dims[order[0]], ...)), *new_labels[1:])
        for axis, wanted in enumerate(labels, 1):
            what = f"The axis {dims[axis]!r} of these data"
            values = values.take(places(wanted, new_labels[axis], what), axis)
    if values.shape[1:] != shape:
        raise ValueError(f"Observations of shape {values.shape[1:]} do not fit {shape}.")
    return LabelledArray(values, (new_dims[0], *dims[1:]), (new_labels[0], *labels))
