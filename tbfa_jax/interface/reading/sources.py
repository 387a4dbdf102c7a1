"""Open whatever `read` is given, by its kind or its file's suffix."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from tbfa_jax.interface.reading import frames, text, workbooks
from tbfa_jax.interface.reading.arrays import read_array
from tbfa_jax.interface.reading.tables import Record

MAX_CELLS = 250_000_000  # 2 GB of float64
_ARRAY_FILES = (".npy", ".npz", ".mat")
_OTHER_FILES = (".pkl", ".pickle", ".xls", ".ods", ".zip", ".gz", ".parquet", ".json", ".rds")


class Lines(NamedTuple):
    """The lines of a text file or a sheet, among which the table has yet to be found."""

    records: list[Record]
    separator: str


def open_source(
    source: Any, *, variable: str | None, sheet: Any, encoding: str | None, max_cells: int
) -> Any:
    """`Lines`, a `Table`, or an array with or without labels."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if (suffix := path.suffix.lower()) in _OTHER_FILES:
            raise ValueError(f"{suffix} files are not read. Use CSV, .xlsx, .npy, .npz or .mat.")
        if suffix in _ARRAY_FILES:
            return read_array(path, variable, max_cells)
        if suffix in (".xlsx", ".xlsm"):
            return Lines(workbooks.read_sheet(path, sheet), ",")
        return Lines(*text.split_text(text.decode(path.read_bytes(), path, encoding)))
    if hasattr(source, "columns"):
        return frames.from_frame(source)
    if hasattr(source, "data_vars"):
        if variable is None:
            return source.to_dataarray().transpose(..., "variable")
        return source[variable]
    return source
