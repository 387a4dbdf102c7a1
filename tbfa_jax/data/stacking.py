"""Stack a frame, a series, an xarray or a file for each observation, aligned by label."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.frames import column_names, is_frame, is_series, row_names
from tbfa_jax.data.keys import Keys, counted, keys_of, only_counts, places, spelled
from tbfa_jax.data.messages import quote_some, warn


def is_stack(x: object) -> bool:
    """Return whether x is a list or a tuple with a frame, series or xarray for each observation."""

    def is_labelled(part: object) -> bool:
        return is_frame(part) or is_series(part) or hasattr(type(part), "coords")

    return isinstance(x, list | tuple) and bool(x) and all(map(is_labelled, x))


def axes_of(part: Any) -> list[Keys]:
    """Return the labels of each axis of one observation: a series, a frame or an xarray."""
    if is_series(part):
        return [keys_of(part.index)]
    if is_frame(part):
        rows = counted(len(part)) if row_names(part) is None else keys_of(row_names(part))
        return [rows, Keys(spelled(column_names(part)))]
    return [
        Keys(spelled(part[dim].to_index()), "ids" if dim in part.coords else "invented", str(dim))
        for dim in part.dims
    ]


def every_label(labels: Mapping[str, Keys]) -> Keys:
    """Return the union of the labels that the observations have on one axis.

    `labels` holds them by the observation's name. The order is that of the observation that has the
    most. An observation that lacks some gets a warning, and one that lacks half of them an error.
    """
    fullest = max(labels, key=lambda name: len(labels[name]))
    if len(set(labels.values())) == 1 or not any(axis.are_ids for axis in labels.values()):
        return labels[fullest]
    fullest_first = labels[fullest], *labels.values()
    every = tuple(dict.fromkeys(label for axis in fullest_first for label in axis))
    for name, axis in labels.items():
        too_few = len(axis) < len(every) and (only_counts(axis) or len(axis) <= len(every) / 2)
        if too_few or len(set(axis)) < len(axis) or not axis.are_ids:
            other = next(n for n in (fullest, *labels) if labels[n] != axis)
            raise ValueError(
                f"{name!r} and {other!r} cannot be aligned by label: one has "
                f"{quote_some(axis, 6)}, and the other {quote_some(labels[other], 6)}."
            )
    if short := [name for name, axis in labels.items() if len(axis) < len(every)]:
        lacking = [label for label in every if label not in labels[short[0]]]
        warn(
            f"Labels are absent from {len(short)} of the {len(labels)} observations, and those "
            f"cells are missing: {short[0]!r} lacks {quote_some(lacking, 6)}."
        )
    return Keys(every, "ids", labels[fullest].name)


def _padded(values: np.ndarray, axis: int, present: Keys, wanted: Keys) -> tuple[np.ndarray, Keys]:
    """Return the values and an axis' labels, with missing cells for the labels it lacked."""
    known = set(present)
    lacking = [label for label in wanted if label not in known]
    widths = [(0, len(lacking) * (k == axis)) for k in range(values.ndim)]
    return np.pad(values, widths, constant_values=np.nan), Keys((*present, *lacking))


def stack_aligned(
    parts: Mapping[Any, tuple[list[Keys], np.ndarray]], every: Sequence[Keys] | None = None
) -> np.ndarray:
    """Stack the observations into one array, (N, d_1, …, d_M), matching their labels.

    `parts` holds, by the observation's name, the labels of its axes and its values. They are put in
    the order of the first observation's labels. If `every` lists all labels of each axis, they are
    put in that order instead, and a label that an observation lacks gives missing cells.
    """
    reference = every or next(iter(parts.values()))[0]
    aligned: list[np.ndarray] = []
    names = [axis.name for axis in reference]
    for n, (axes, values) in parts.items():
        if len(axes) != len(reference):
            raise ValueError(
                f"Observation {n} has {len(axes)} axes, but the first {len(reference)}."
            )
        part_names = [axis.name for axis in axes]
        if None not in names and set(part_names) == set(names):
            order = [part_names.index(name) for name in names]
            values, axes = values.transpose(order), [axes[k] for k in order]
        for k, (wanted, present) in enumerate(zip(reference, axes, strict=True)):
            if wanted.are_ids and present.are_ids:
                if every and len(present) < len(wanted):
                    values, present = _padded(values, k, present, wanted)
                values = values.take(places(wanted, present, f"Axis {k} of observation {n}"), k)
            elif wanted != present and set(wanted) == set(present):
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
