"""A file, a sheet or a frame for each observation."""

import collections
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tbfa_jax.data.frames import is_frame
from tbfa_jax.data.labelled import LabelledArray, labelled
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.keys import arranged, in_time
from tbfa_jax.io.packed import ChoiceError, check_size, data_files
from tbfa_jax.io.tables import as_text


def _in_folder(folder: Path) -> dict[str, Any]:
    names = data_files(folder, sorted(path.name for path in folder.iterdir()))
    kinds = {"a folder" if (folder / n).is_dir() else Path(n).suffix.lower() for n in names}
    if any(name.startswith("part-") for name in names):
        raise ValueError(
            f"{folder} is one table in parts. Open it with pandas, and pass the frame."
        )
    if len(kinds) != 1 or "a folder" in kinds:
        raise ValueError(
            f"A folder must hold a file for each observation, all of one kind, but {folder} holds "
            f"{quote_some(sorted(kinds)) or 'none'}. List the files that you mean."
        )
    files = _by_name([folder / name for name in names])
    order = in_time(list(files), folder.name) or arranged(list(files), folder.name, "sorted")
    return {name: files[name] for name in order}


def _by_name(paths: list[Path]) -> dict[str, Any]:
    """Labelled by the shortest of these that tells them apart."""
    for label in (lambda path: path.stem, lambda path: path.parent.name, str):
        if len(files := {label(path): path for path in paths}) == len(paths):
            return files
    raise ValueError(f"{collections.Counter(paths).most_common(1)[0][0]} is listed twice.")


def members(source: Any) -> dict[str, Any] | None:
    """By the observations' labels; None for a source that is not made of such members."""
    if isinstance(source, str | os.PathLike):
        return _in_folder(Path(source)) if Path(source).is_dir() else None
    if isinstance(source, dict) and source:
        own = source.values()
        if all(isinstance(s, str | os.PathLike) or is_frame(s) or np.ndim(s) > 1 for s in own):
            return {as_text(name): member for name, member in source.items()}
    listed = source if isinstance(source, list | tuple) else ()
    if listed and all(isinstance(member, str | os.PathLike) for member in listed):
        return _by_name(list(map(Path, listed)))
    return None


def _common_labels(parts: Mapping[str, LabelledArray], axis: int) -> tuple[str, ...]:
    """All that occur on this axis, in the order of the member that has the most."""
    labels = {name: part.labels[axis] for name, part in parts.items()}
    fullest = max(labels, key=lambda name: len(labels[name]))
    if len(set(labels.values())) == 1:
        return labels[fullest]
    every = tuple(dict.fromkeys(t for own in (labels[fullest], *labels.values()) for t in own))
    for name, own in labels.items():
        counted = own == tuple(map(str, range(len(own))))  # positions are no labels
        if len(set(own)) < len(own) or (
            len(own) < len(every) and (counted or len(own) <= len(every) / 2)
        ):
            other = next(n for n in (fullest, *labels) if labels[n] != own)
            raise ChoiceError(
                f"{name!r} and {other!r} cannot be aligned by label: one has "
                f"{quote_some(own, 6)}, and the other {quote_some(labels[other], 6)}."
            )
    if short := [name for name, own in labels.items() if len(own) < len(every)]:
        lacking = [label for label in every if label not in labels[short[0]]]
        warn(
            f"Labels are absent from {len(short)} of the {len(parts)} observations, and those "
            f"cells are missing: {short[0]!r} lacks {quote_some(lacking, 6)}."
        )
    return every


def stack(parts: Mapping[str, LabelledArray], max_cells: int) -> LabelledArray:
    """Each part is an observation. Their rows and columns are matched by label."""
    leader, first = next(iter(parts.items()))
    for name, part in parts.items():
        if len(part.dims) != len(first.dims) or (
            part.dims != first.dims and set(part.dims) == set(first.dims)
        ):
            raise ChoiceError(f"{name!r} has the axes {part.dims}, but {leader!r} {first.dims}.")
    labels = [_common_labels(parts, axis) for axis in range(len(first.dims))]
    check_size(shape := (len(parts), *map(len, labels)), max_cells)
    values = np.full(shape, np.nan)
    places = [{label: k for k, label in enumerate(every)} for every in labels]
    for cells, part in zip(values, parts.values(), strict=True):
        index = [
            range(len(own)) if own == every else [place[label] for label in own]
            for own, every, place in zip(part.labels, labels, places, strict=True)
        ]
        cells[np.ix_(*index)] = part.values
    data = labelled(values, [list(parts), *labels])
    if first.dims[0] == "observation":  # the members' axes have no names of their own
        return data
    return LabelledArray(values, ("observation", *first.dims), data.labels)
