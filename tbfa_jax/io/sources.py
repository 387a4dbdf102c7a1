"""Open whatever `read` is given, by its kind or its file's suffix."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.frames import is_frame
from tbfa_jax.data.keys import as_text
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.io import arrays, frames, matlab, r_files, stored_tables, text, workbooks
from tbfa_jax.io.headers import Record
from tbfa_jax.io.keys import arranged, in_time
from tbfa_jax.io.packed import File, data_files, unpack
from tbfa_jax.io.tables import FileTable
from tbfa_jax.io.value_labels import with_labels

_NOT_READ = {
    ".xls .xlsb .ods": "Save it as .xlsx, or pass the frame from pandas.read_excel.",
    ".sas7bdat .xpt": "Pass the frame from pandas.read_sas.",
    ".feather .arrow": "Pass the frame from pandas.read_feather.",
    ".json .jsonl": "Pass the frame from pandas.read_json.",
    ".pkl .pickle": "Loading one can run code. If you trust it, load it and pass the data.",
    ".h5 .hdf5 .hdf": "Pass the array from h5py, or the frame from pandas.read_hdf.",
    ".nii": "Pass the array from nibabel.",
    ".edf .bdf .fif .set": "Pass the array of epochs from MNE.",
    ".grib .grb .grib2 .tif .tiff": "Open it with xarray, and pass that.",
    ".tar .tgz .7z .rar": "Unpack it first.",
}


class Lines(NamedTuple):
    """The lines of a text file or a sheet, among which the table has yet to be found."""

    records: list[Record]
    separator: str


def _in_folder(folder: Path) -> dict[str, Path]:
    """Return a folder's data files by name: in order of time if those are dates, else sorted."""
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


def _by_name(paths: list[Path]) -> dict[str, Path]:
    """Label each file by its stem, its folder or its whole path: the first that is unique."""
    for label_of in (lambda path: path.stem, lambda path: path.parent.name, str):
        files = {label_of(path): path for path in paths}
        if len(files) == len(paths):
            return files
    raise ValueError(f"{collections.Counter(paths).most_common(1)[0][0]} is listed twice.")


def _is_member(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or is_frame(source) or np.ndim(source) > 1


def members(source: object) -> dict[str, Any] | None:
    """Return the file, frame or matrix of each observation by its label, or None.

    A folder, a list of paths and a dict have such members. Any other source holds all the data.
    """
    if isinstance(source, str | os.PathLike):
        return _in_folder(Path(source)) if Path(source).is_dir() else None
    if isinstance(source, dict) and source:
        if not all(map(_is_member, source.values())):
            raise ValueError(
                "A dict must hold a path, a frame or a matrix for each observation. If it holds "
                "columns, pass pandas.DataFrame(columns)."
            )
        named = {as_text(label): member for label, member in source.items()}
        if len(named) < len(source):
            raise ValueError("Two keys of the dict are spelled alike. Rename one.")
        return named
    listed = source if isinstance(source, list | tuple) else ()
    if listed and all(isinstance(member, str | os.PathLike) for member in listed):
        return _by_name(list(map(Path, listed)))
    return None


def _open_binary(
    file: File, variable: str | None, encoding: str | None, max_cells: int
) -> FileTable | LabelledArray | np.ndarray | None:
    """Return the table or array in a binary file, or None if its suffix is no binary format's."""
    for suffixes, way_round in _NOT_READ.items():
        if file.suffix in suffixes.split():
            raise ValueError(f"{file.suffix} files are not read. {way_round}")
    if file.suffix in (".npy", ".npz"):
        return arrays.read_numpy(file, variable, max_cells)
    if file.suffix == ".mat":
        return matlab.read_matlab(file, variable, max_cells)
    if file.suffix in (".nc", ".nc4", ".cdf", ".netcdf"):
        return arrays.read_netcdf(file, variable, max_cells)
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
    sheet: str | int | None,
    encoding: str | None,
    max_cells: int,
    keys: Sequence[object] = (),
    decimal: str | None = None,
    skip_lines: Sequence[int] | None = None,
) -> Any:
    """Open a file, a frame or an array, without laying it out yet.

    The options are those of `read`. The columns named in `keys` get their value labels in place of
    their codes, and have their merged cells filled.

    Returns:
        `Lines` for a text file or one sheet, and a dict of them by name for several sheets; a
            `FileTable` for a frame or a stored table; and otherwise an array, perhaps labelled.
    """
    skipped = set(skip_lines or ())
    if isinstance(source, str | os.PathLike):
        file = unpack(Path(source), max_cells)
        if file.suffix in (".xlsx", ".xlsm"):
            sheets = workbooks.read_sheets(file, sheet, keys, decimal, max_cells)
            by_sheet = {
                name: Lines([record for record in records if record[0] not in skipped], ",")
                for name, records in sheets.items()
            }
            return by_sheet if len(by_sheet) > 1 else by_sheet.popitem()[1]
        if (opened := _open_binary(file, variable, encoding, max_cells)) is None:
            return Lines(*text.split_text(text.decode(file.read(), file.path, encoding), skipped))
        return with_labels(opened, keys) if isinstance(opened, FileTable) else opened
    if hasattr(source, "data_vars"):  # an xarray Dataset
        if variable is None:
            return source.to_dataarray().transpose(..., "variable")
        return source[variable]
    return frames.from_frame(source, max_cells) if is_frame(source) else source
