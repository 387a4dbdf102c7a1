"""Words for the parts of the data in messages: by label where the data have labels."""

from collections.abc import Iterable, Sequence
from typing import Any

_MOST_LISTED = 8


class Names:
    """Knows our labelled arrays, xarray's and data frames by their attributes."""

    def __init__(self, source: Any = None) -> None:
        self.source = source

    def _labels(self, axis: int) -> Any:
        """Of an axis of the data, where 0 is the observations, or None."""
        source = self.source
        if hasattr(source, "dims") and hasattr(source, "labels"):
            labels = source.labels[axis]
        elif hasattr(source, "dims"):
            labels = source[source.dims[axis]].to_index()
        elif hasattr(source, "columns") and axis < 2:
            labels = source.columns if axis else getattr(source, "index", None)
        else:
            return None
        return (
            None
            if labels is None or list(map(str, labels)) == list(map(str, range(len(labels))))
            else labels
        )

    def _one(self, axis: int, index: int) -> str:
        labels = self._labels(axis)
        return str(index) if labels is None else repr(str(labels[int(index)]))

    def observation(self, index: int) -> str:
        return self._one(0, index)

    def variables(self, mode: int, indices: Iterable[int]) -> str:
        names = [self._one(mode + 1, index) for index in list(indices)[: _MOST_LISTED + 1]]
        return ", ".join(names[:_MOST_LISTED]) + ", …" * (len(names) > _MOST_LISTED)

    def cell(self, index: Sequence[int]) -> str:
        names = [self._one(axis + 1, k) for axis, k in enumerate(index)]
        return f"({', '.join(names)}{',' * (len(names) == 1)})"
