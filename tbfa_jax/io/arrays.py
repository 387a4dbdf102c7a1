"""Read one array from a .npy, .npz or .mat file. Nothing is unpickled."""

import io
import math
import struct
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from tbfa_jax.io.packed import CHUNK, Allowance, ChoiceError, File, check_size
from tbfa_jax.runtime.archive import npy_header
from tbfa_jax.runtime.extras import require
from tbfa_jax.runtime.memory import TooLargeError

_NPY_HEADER = 2**14  # NumPy refuses a longer one, but only after reading it
_MAT_HEADER, _MAT_COMPRESSED = 128, 15  # its length, and the type of a compressed variable
_MOST_DEFLATED = 1032  # the largest ratio that deflate can reach


def _shape_and_bytes(stream: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """The shape, and the bytes that the array takes."""
    shape, dtype = npy_header(io.BytesIO(stream.read(_NPY_HEADER)))
    return shape, math.prod(shape) * dtype.itemsize


def _choose(file: File, shapes: dict[str, Any], variable: str | None, max_cells: int) -> str:
    tables = [name for name, shape in shapes.items() if sum(d > 1 for d in shape) > 1]
    if variable is None and len(tables) == 1:
        variable = tables[0]
    if variable is None or variable not in shapes:
        raise ChoiceError(f"{file.path} holds the arrays {shapes}. Choose one as the variable.")
    check_size(shapes[variable], max_cells)
    return variable


def _read_npy(file: File, max_cells: int) -> Any:
    with file.open() as stream:
        shape, size = _shape_and_bytes(stream)
    check_size(shape, max_cells)
    if file.content is None:
        return np.lib.format.open_memmap(file.path, "r")
    Allowance(file.path, max_cells).spend(size)
    return np.lib.format.read_array(file.open(), allow_pickle=False)


def _read_npz(file: File, variable: str | None, max_cells: int) -> Any:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: _shape_and_bytes(archive.open(f"{name}.npy")) for name in names}
        name = _choose(file, {name: own[0] for name, own in headers.items()}, variable, max_cells)
        Allowance(file.path, max_cells).spend(headers[name][1])
        return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)


def _mat_sizes(stream: IO[bytes], most: int) -> list[int]:
    """What each variable expands to, counted up to `most`. A cell's shape does not show it."""
    header, sizes = stream.read(_MAT_HEADER), []
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[-4:])  # versions 5 to 7
    while order and len(tag := stream.read(8)) == 8:
        kind, left = struct.unpack(f"{order}II", tag)
        end, inflater, size = stream.tell() + left, zlib.decompressobj(), 0
        while kind == _MAT_COMPRESSED and size <= most:
            if not (chunk := stream.read(min(end - stream.tell(), CHUNK // _MOST_DEFLATED))):
                break
            size += len(inflater.decompress(chunk))
        sizes.append(size or left)
        stream.seek(end)
    return sizes


def _read_mat(file: File, variable: str | None, max_cells: int) -> Any:
    matlab, allowance = require("scipy.io", "io"), Allowance(file.path, max_cells)
    with file.open() as stream:
        sizes = _mat_sizes(stream, allowance.left)
        Allowance(file.path, max_cells).spend(min(sizes, default=0))
        listed = matlab.whosmat(stream)
        name = _choose(file, {name: shape for name, shape, _ in listed}, variable, max_cells)
        allowance.spend(sum(n for n, own in zip(sizes, listed, strict=False) if own[0] == name))
        return matlab.loadmat(stream, variable_names=[name])[name]


def read_array(file: File, variable: str | None, max_cells: int) -> Any:
    try:
        if file.suffix == ".npy":
            return _read_npy(file, max_cells)
        return (_read_npz if file.suffix == ".npz" else _read_mat)(file, variable, max_cells)
    except (ChoiceError, TooLargeError, ImportError):
        raise
    except Exception as error:  # the readers raise many kinds on a damaged file
        if isinstance(error, NotImplementedError) and file.suffix == ".mat":
            raise ValueError(
                f"{file.path} is in MATLAB's v7.3 format. Save it with '-v7'."
            ) from error
        raise ValueError(
            f"{file.path} is damaged, or holds pickled objects, which are never loaded: {error}"
        ) from error
