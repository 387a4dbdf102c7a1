"""Open whatever `read` is given, by its kind or its file's suffix."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tbfa_jax.data.frames import is_frame
from tbfa_jax.io import frames, r_files, stored_tables, text, workbooks
from tbfa_jax.io.arrays import read_array
from tbfa_jax.io.notes import Record
from tbfa_jax.io.packed import File, unpack
from tbfa_jax.io.tables import Table
from tbfa_jax.io.value_labels import with_labels

_OTHER_FILES = ".pkl .pickle .xls .xlsb .ods .json .feather .arrow .sas7bdat .tar .tgz .7z"


class Lines(NamedTuple):
    """The lines of a text file or a sheet, among which the table has yet to be found."""

    records: list[Record]
    separator: str


def _open_binary(file: File, variable: str | None, encoding: str | None, max_cells: int) -> Any:
    """None if the suffix is that of no binary format."""
    if file.suffix in _OTHER_FILES.split():
        raise ValueError(
            f"{file.suffix} files are not read. Pass a data frame, or use CSV, .xlsx, .parquet, "
            ".dta, .sav, .rds, .rda, .npy, .npz or .mat."
        )
    if file.suffix in (".npy", ".npz", ".mat"):
        return read_array(file, variable, max_cells)
    if file.suffix in (".parquet", ".pq"):
        return stored_tables.read_parquet(file, max_cells)
    if file.suffix in (".dta", ".sav", ".zsav"):
        return stored_tables.read_stata_or_spss(file, encoding, max_cells)
    if file.suffix in (".rds", ".rda", ".rdata"):
        return r_files.read_r(file, variable, encoding, max_cells)
    return None


def open_source(
    source: Any,
    *,
    variable: str | None,
    sheet: Any,
    encoding: str | None,
    max_cells: int,
    keys: Sequence[Any] = (),
    decimal: str | None = None,
) -> Any:
    """`Lines`, a `Table`, or an array with or without labels.

    The columns named in `keys` take their value labels, and fill their merged cells.
    """
    if isinstance(source, str | os.PathLike):
        file = unpack(Path(source), max_cells)
        if file.suffix in (".xlsx", ".xlsm"):
            return Lines(workbooks.read_sheet(file, sheet, keys, decimal, max_cells), ",")
        if (opened := _open_binary(file, variable, encoding, max_cells)) is None:
            return Lines(*text.split_text(text.decode(file.read(), file.path, encoding)))
        return with_labels(opened, keys) if isinstance(opened, Table) else opened
    if hasattr(source, "data_vars"):
        if variable is None:
            return source.to_dataarray().transpose(..., "variable")
        return source[variable]
    return frames.from_frame(source, max_cells) if is_frame(source) else source
