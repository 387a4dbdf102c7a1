"""Read NumPy and NetCDF files, and stack an array for each observation. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from tbfa_jax.data.keys import Keys
from tbfa_jax.data.labelled import LabelledArray, labelled
from tbfa_jax.data.stacking import every_label, stack_aligned
from tbfa_jax.io.packed import Allowance, ChoiceError, File, check_size, choose, readable
from tbfa_jax.io.tables import as_text
from tbfa_jax.runtime.extras import require
from tbfa_jax.runtime.files import npy_header

_NPY_HEADER = 2**14  # NumPy refuses a longer one, but only after reading it
_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill, which xarray masks only if declared


def stack(
    parts: Mapping[str, LabelledArray], max_cells: int, row_numbers: Mapping[str, Keys]
) -> LabelledArray:
    """Stack one array for each observation, aligned by label, into shape (N, d_1, …, d_M).

    A part that was a frame without ids has its index in `row_numbers`, so that rows in another
    order are noticed.
    """
    first_name, first = next(iter(parts.items()))
    axes = {name: list(map(Keys, part.labels)) for name, part in parts.items()}
    for name, part in parts.items():
        if len(part.dims) != len(first.dims) or (
            part.dims != first.dims and set(part.dims) == set(first.dims)
        ):
            raise ValueError(f"{name!r} has the axes {part.dims}, but {first_name!r} {first.dims}.")
        axes[name][0] = row_numbers.get(name, axes[name][0])
    every = [every_label({name: axes[name][k] for name in parts}) for k in range(len(first.dims))]
    check_size((len(parts), *map(len, every)), max_cells)
    values = stack_aligned({n: (axes[n], part.values) for n, part in parts.items()}, every)
    data = labelled(values, [list(parts), *(axis if axis.are_ids else None for axis in every)])
    if first.dims[0] == "observation":  # the parts' axes have no names of their own
        return data
    return LabelledArray(values, ("observation", *first.dims), data.labels)


def _shape_and_bytes(stream: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """Return the shape of an .npy array and its size in bytes, from its header alone."""
    shape, dtype = npy_header(io.BytesIO(stream.read(_NPY_HEADER)))
    return shape, math.prod(shape) * dtype.itemsize


def _read_npy(file: File, max_cells: int) -> np.ndarray:
    with file.open() as stream:
        shape, size = _shape_and_bytes(stream)
    check_size(shape, max_cells)
    if file.content is None:
        return np.lib.format.open_memmap(file.path, "r")
    Allowance(file.path, max_cells).spend(size)
    return np.lib.format.read_array(file.open(), allow_pickle=False)


def _read_npz(file: File, variable: str | None, max_cells: int) -> np.ndarray:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: _shape_and_bytes(archive.open(f"{name}.npy")) for name in names}
        shapes = {name: shape for name, (shape, _) in headers.items()}
        fitting = [name for name, shape in shapes.items() if sum(d > 1 for d in shape) > 1]
        name = choose(file, shapes, fitting, variable)
        check_size(shapes[name], max_cells)
        Allowance(file.path, max_cells).spend(headers[name][1])
        return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)


def read_numpy(file: File, variable: str | None, max_cells: int) -> np.ndarray:
    """Return the array in an .npy file, or the `variable` or the only matrix in an .npz file."""
    with readable(file.path, "NumPy file (pickled objects are never loaded)"):
        if file.suffix == ".npy":
            return _read_npy(file, max_cells)
        return _read_npz(file, variable, max_cells)


def _open_netcdf(file: File) -> Any:
    """Return a NetCDF file as an xarray Dataset, whose values are not loaded yet."""
    xarray, engine = require("xarray", "netcdf"), "scipy"
    with file.open() as stream:
        mark = stream.read(4)
    if mark == b"CDF\5":
        raise ChoiceError(f"{file.path} is in NetCDF's CDF-5 format. Convert it: nccopy -k nc4.")
    if not mark.startswith(b"CDF"):  # version 4
        engine = require("h5netcdf", "netcdf").__name__
    # "all" makes coordinates of bounds and projections; a count of days stays a number.
    options = {"engine": engine, "decode_coords": "all", "decode_timedelta": False}

    def open_dataset(decode_times: bool) -> Any:
        source = file.path if file.content is None else file.open()
        return xarray.open_dataset(source, decode_times=decode_times, **options)

    try:
        return open_dataset(decode_times=True)
    except ValueError:  # a climate model's calendar, or months since a date, stay numbers
        return open_dataset(decode_times=False)


def read_netcdf(file: File, variable: str | None, max_cells: int) -> LabelledArray:
    """Return a variable of a NetCDF file. Several on the same axes make one more axis."""
    with readable(file.path, "NetCDF file"), _open_netcdf(file) as dataset:
        arrays = {n: field for n, field in dataset.data_vars.items() if field.dtype.kind in "biuf"}
        names = [name for name, field in arrays.items() if field.ndim > 1]
        if variable is not None or len({frozenset(arrays[name].dims) for name in names}) != 1:
            names = [choose(file, {n: field.dims for n, field in arrays.items()}, names, variable)]
        check_size((*arrays[names[0]].shape, len(names)), max_cells)
        array = arrays[names[0]]
        if len(names) > 1:
            array = dataset[names].to_dataarray().transpose(*array.dims, "variable")
        values = np.array(array, float)
        values[np.isclose(values, _UNWRITTEN)] = np.nan
        labels = []
        for dim in array.dims:
            # An index would widen float32, and so spell 0.1 with many more digits.
            ticks = array[dim].values if array[dim].dtype == "f4" else array[dim].to_index()
            labels.append(tuple(as_text(t.decode() if isinstance(t, bytes) else t) for t in ticks))
        return LabelledArray(values, tuple(map(str, array.dims)), tuple(labels))
