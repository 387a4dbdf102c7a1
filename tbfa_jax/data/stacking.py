"""A frame, a series, an xarray or a file for each observation, aligned by label."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.frames import column_names, is_frame, is_series, row_names
from tbfa_jax.data.keys import Keys, counted, keys_of, only_counts, places, spelled
from tbfa_jax.data.messages import quote_some, warn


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


def every_label(labels: Mapping[str, Keys]) -> Keys:
    """All that the observations have on one axis, in the order of the one that has the most."""
    fullest = max(labels, key=lambda name: len(labels[name]))
    if len(set(labels.values())) == 1 or not any(own.are_ids for own in labels.values()):
        return labels[fullest]
    every = tuple(dict.fromkeys(t for own in (labels[fullest], *labels.values()) for t in own))
    for name, own in labels.items():
        too_few = len(own) < len(every) and (only_counts(own) or len(own) <= len(every) / 2)
        if too_few or len(set(own)) < len(own) or not own.are_ids:
            other = next(n for n in (fullest, *labels) if labels[n] != own)
            raise ValueError(
                f"{name!r} and {other!r} cannot be aligned by label: one has "
                f"{quote_some(own, 6)}, and the other {quote_some(labels[other], 6)}."
            )
    if short := [name for name, own in labels.items() if len(own) < len(every)]:
        lacking = [label for label in every if label not in labels[short[0]]]
        warn(
            f"Labels are absent from {len(short)} of the {len(labels)} observations, and those "
            f"cells are missing: {short[0]!r} lacks {quote_some(lacking, 6)}."
        )
    return Keys(every, "ids", labels[fullest].name)


def _padded(values: np.ndarray, axis: int, given: Keys, wanted: Keys) -> tuple[np.ndarray, Keys]:
    """With missing cells at the end of the axis, for the labels that it lacks."""
    known = set(given)
    lacking = [label for label in wanted if label not in known]
    widths = [(0, len(lacking) * (k == axis)) for k in range(values.ndim)]
    return np.pad(values, widths, constant_values=np.nan), Keys((*given, *lacking))


def stack_aligned(
    parts: Mapping[Any, tuple[list[Keys], np.ndarray]], every: Sequence[Keys] | None = None
) -> np.ndarray:
    """One array from each observation's axes and values, in the order of the first one's labels.

    With `every` label of each axis, they are in that order, and one that is absent is missing.
    """
    first = every or next(iter(parts.values()))[0]
    aligned: list[np.ndarray] = []
    names = [axis.name for axis in first]
    for n, (axes, values) in parts.items():
        if len(axes) != len(first):
            raise ValueError(f"Observation {n} has {len(axes)} axes, but the first {len(first)}.")
        if None not in names and set(own := [axis.name for axis in axes]) == set(names):
            order = [own.index(name) for name in names]
            values, axes = values.transpose(order), [axes[k] for k in order]
        for k, (wanted, given) in enumerate(zip(first, axes, strict=True)):
            if wanted.are_ids and given.are_ids:
                if every and len(given) < len(wanted):
                    values, given = _padded(values, k, given, wanted)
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
