"""Issue warnings, and name the parts of the data in them, by label where there are labels."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, SupportsInt

import numpy as np

from tbfa_jax.data.frames import column_names, is_frame, row_names

_MOST_LISTED = 8
# Where `warn` puts its messages within `CollectedWarnings`. All threads share Python's filters.
_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


def warn(message: str) -> None:
    """Issue a RuntimeWarning that points at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    # A context manager that decorates a function puts a frame of `contextlib` in between.
    internal_paths, level = (os.path.dirname(os.path.dirname(__file__)), contextlib.__file__), 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(internal_paths):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def quote_some(labels: Sequence[str], most: int = 12) -> str:
    """Return the first `most` labels in quotes, for a message, with a count of the rest."""
    more = len(labels) - most
    return ", ".join(map(repr, labels[:most])) + (f" and {more} more" if more > 0 else "")


def first_index(mask: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first true entry of a mask, in row-major order."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


class Names:
    """Words for the observations, variables and cells of some data, for messages.

    They are the labels of the `source`, if it is a `LabelledArray`, an xarray or a data frame, and
    otherwise positions from 0. No label is looked up until a message needs it.
    """

    def __init__(self, source: Any = None) -> None:
        self.source = source

    def _labels(self, axis: int) -> Any:
        """Return the labels of an axis, where 0 is the observations, or None if it only counts."""
        source = self.source
        if hasattr(type(source), "coords"):
            labels = source[source.dims[axis]].to_index()
        elif hasattr(source, "dims") and not is_frame(source):
            labels = source.labels[axis]
        elif is_frame(source) and axis < 2:
            labels = column_names(source) if axis else row_names(source)
        else:
            return None
        if labels is None or list(map(str, labels)) == list(map(str, range(len(labels)))):
            return None
        return labels

    def _name_at(self, axis: int, index: SupportsInt) -> str:
        labels = self._labels(axis)
        return str(index) if labels is None else repr(str(labels[int(index)]))

    def observation(self, index: SupportsInt) -> str:
        """Return the quoted key of an observation, or its position."""
        return self._name_at(0, index)

    def variables(self, mode: int, indices: Iterable[int]) -> str:
        """Return a list, cut short if long, of these variables of a mode. Modes count from 0."""
        names = [self._name_at(mode + 1, index) for index in list(indices)[: _MOST_LISTED + 1]]
        return ", ".join(names[:_MOST_LISTED]) + ", …" * (len(names) > _MOST_LISTED)

    def entry(self, index: Sequence[int], first_axis: int = 0) -> str:
        """Return an index into the data as a tuple of labels, starting at `first_axis`."""
        names = [self._name_at(axis, k) for axis, k in enumerate(index, first_axis)]
        return f"({', '.join(names)}{',' * (len(names) == 1)})"

    def cell(self, index: Sequence[int]) -> str:
        """Return an index into one observation as a tuple of labels."""
        return self.entry(index, first_axis=1)


NO_NAMES = Names()


class CollectedWarnings:
    """A context that collects what this thread passes to `warn`.

    When the block ends, each message that is not yet in `notes` is added to it, and is then issued
    as a warning unless `quiet`.
    """

    def __init__(self, notes: list[str], *, quiet: bool = False) -> None:
        self.notes, self.quiet = notes, quiet

    def __enter__(self) -> None:
        self.caught: list[str] = []
        self.token = _held.set(self.caught)

    def __exit__(self, *error: object) -> None:
        _held.reset(self.token)
        for message in self.caught:
            if message not in self.notes:
                self.notes.append(message)
                if not self.quiet:
                    warn(message)
