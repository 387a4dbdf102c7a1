"""Data frames as tables."""

from typing import Any

import numpy as np

from tbfa_jax.interface.reading.tables import Table, as_text


def from_frame(frame: Any) -> Table:
    """Levels of the index come first. An unnamed index that only counts the rows is left out."""
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    names = ["" if level.name is None else as_text(level.name) for level in levels]
    names += ["_".join(map(as_text, c)) if isinstance(c, tuple) else as_text(c) for c in frame]
    columns = [level.to_series() for level in levels] + [column for _, column in frame.items()]
    return Table(names, columns, np.arange(len(frame)), "row")
