"""A list with a frame, a series or an xarray for each observation, aligned by label."""

from typing import Any

import numpy as np

from tbfa_jax.data.frames import column_names, is_frame, is_series, row_names
from tbfa_jax.data.keys import Keys, counted, keys_of, places, spelled


def is_stack(x: Any) -> bool:
    def is_labelled(part: Any) -> bool:
        return is_frame(part) or is_series(part) or hasattr(type(part), "coords")

    return isinstance(x, list | tuple) and bool(x) and all(map(is_labelled, x))


def axes_of(part: Any) -> list[Keys]:
    """The labels of each axis of one observation."""
    if is_series(part):
        return [keys_of(part.index)]
    if is_frame(part):
        rows = counted(len(part)) if row_names(part) is None else keys_of(row_names(part))
        return [rows, Keys(spelled(column_names(part)))]
    return [
        Keys(spelled(part[dim].to_index()), "ids" if dim in part.coords else "invented", str(dim))
        for dim in part.dims
    ]


def stack_aligned(parts: Any, arrays: list[np.ndarray]) -> np.ndarray:
    """The parts' `arrays` as one, with axes and labels in the order of the first."""
    first = axes_of(parts[0])
    aligned: list[np.ndarray] = []
    names = [axis.name for axis in first]
    for n, (part, values) in enumerate(zip(parts, arrays, strict=True)):
        axes = axes_of(part)
        if len(axes) != len(first):
            raise ValueError(f"Observation {n} has {len(axes)} axes, but the first {len(first)}.")
        if None not in names and set(own := [axis.name for axis in axes]) == set(names):
            order = [own.index(name) for name in names]
            values, axes = values.transpose(order), [axes[k] for k in order]
        for k, (wanted, given) in enumerate(zip(first, axes, strict=True)):
            if wanted.are_ids and given.are_ids:
                values = values.take(places(wanted, given, f"Axis {k} of observation {n}"), k)
            elif wanted != given and set(wanted) == set(given):
                raise ValueError(
                    f"Observation {n} has the row numbers of the first in another order. If they "
                    "label the rows, name each index, as in frame.rename_axis('row'). If not, "
                    "pass frame.reset_index(drop=True)."
                )
        if aligned and values.shape != aligned[0].shape:
            raise ValueError(
                f"The data are ragged: observation {n} differs in shape from the first."
            )
        aligned.append(values)
    return np.stack(aligned)
