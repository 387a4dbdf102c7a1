"""Arrays in MATLAB's files, also those in structs and in cells. SciPy parses them."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from tbfa_jax.data.messages import warn
from tbfa_jax.io.packed import CHUNK, Allowance, ChoiceError, File, check_size, choose, readable

_HEADER, _COMPRESSED = 128, 15  # its length, and the type of a compressed variable
_CONTAINERS = ("cell", "struct")
_MOST_DEFLATED = 1032  # the largest ratio that deflate can reach
_OBJECTS = "A table, string or other object is not read: save table2array(T), or use writetable."
# Newer SciPy warns of a sparse variable unless its class is chosen. Either will do.
_SPARSE = {"spmatrix": False} if "spmatrix" in signature(scipy.io.loadmat).parameters else {}


def _variables(content: bytes, most_bytes: int) -> Iterator[tuple[io.BytesIO, int]]:
    """Yield each variable as a separate file, with its expanded size, counted up to `most_bytes`.

    They are taken apart because SciPy cannot list a file that holds an object, and measured because
    a cell's shape does not show its size.
    """
    byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(
        content[_HEADER - 4 : _HEADER]
    )  # versions 5 to 7
    if byte_order is None:
        yield io.BytesIO(content), len(content)
    start, step = _HEADER, CHUNK // _MOST_DEFLATED
    while byte_order and start + 8 <= len(content):
        kind, length = struct.unpack_from(f"{byte_order}II", content, start)
        element, inflater, size = content[start : start + 8 + length], zlib.decompressobj(), 0
        for at in range(8, len(element) if kind == _COMPRESSED else 0, step):
            if (size := size + len(inflater.decompress(element[at : at + step]))) > most_bytes:
                break
        yield io.BytesIO(content[:_HEADER] + element), size or length
        start += len(element)


def _is_numeric(value: object) -> bool:
    dense = type(value) is np.ndarray and value.dtype.kind in "biufc"
    return dense or scipy.sparse.issparse(value)


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else value


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return sum(d > 1 for d in shape) > 1


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numeric arrays in a variable, under names such as `study.x` or `trials{2}`.

    A cell array that holds only numeric arrays is yielded whole.
    """
    if _is_numeric(value):
        yield name, value
    elif type(value) is not np.ndarray:
        return
    elif value.dtype.names:  # a field of an array of structs is like a cell
        for field in value.dtype.names:
            part = value[field]
            yield from _arrays(f"{name}.{field}", part.item() if part.size == 1 else part)
    elif value.dtype == object and value.size > 1 and all(map(_is_numeric, value.flat)):
        yield name, value
    elif value.dtype == object:
        for k, part in enumerate(value.ravel("F"), 1):
            yield from _arrays(f"{name}{{{k}}}", part)


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape that an array is read with.

    The axes of a cell array come first, and its axes of length 1 are dropped, since MATLAB gives
    every vector one.
    """
    if value.dtype != object:
        return value.shape
    largest = max((part.shape for part in value.flat), key=math.prod)
    return tuple(d for d in (*value.shape, *largest) if d != 1)


def _stacked(name: str, cell: np.ndarray) -> np.ndarray:
    """Return a cell array of arrays of one shape as a single array."""
    arrays = [_dense(part).squeeze() for part in cell.flat]
    if len(shapes := list(dict.fromkeys(part.shape for part in arrays))) > 1:
        raise ChoiceError(
            f"The arrays in {name!r} differ in shape: {shapes[0]} and {shapes[1]}. Pad them with "
            "NaN, which is missing."
        )
    return np.array(arrays, order="C").reshape(_shape(cell))


class _Contents(NamedTuple):
    """What a MATLAB file holds. Only variables that may be the data are loaded."""

    arrays: dict[str, Any]  # those that were loaded, dense or sparse
    shapes: dict[str, tuple[int, ...]]  # of every numeric array, loaded or not
    has_objects: bool


def _load(content: bytes, root: str | None, allowance: Allowance) -> _Contents:
    """Load the variable named `root`, or if that is None, each matrix, cell array and struct."""
    arrays: dict[str, Any] = {}
    shapes, has_objects, unlisted_size = {}, False, 0
    for stream, size in _variables(content, allowance.left):
        if size > allowance.left:  # even listing it would expand it
            unlisted_size = size
            continue
        try:
            listed = scipy.io.whosmat(stream)
        except TypeError:  # an object has no shape
            listed = [("", (), "opaque")]
        for name, shape, kind in listed:
            if kind in ("opaque", "object"):
                has_objects = True
            elif kind == "char" or name.startswith("__"):
                continue
            elif name == root or (root is None and (kind in _CONTAINERS or _is_matrix(shape))):
                allowance.spend(size)
                value = scipy.io.loadmat(stream, variable_names=[name], **_SPARSE)[name]
                arrays.update(_arrays(name, value))
            else:
                shapes[name] = shape
    if not (root and arrays):  # the variable that was too large to list may be the data
        allowance.spend(unlisted_size)
    shapes |= {name: _shape(value) for name, value in arrays.items()}
    return _Contents(arrays, shapes, has_objects)


def read_matlab(file: File, variable: str | None, max_cells: int) -> np.ndarray:
    """Return the array named `variable`, such as "x" or "study.x", or else the only matrix."""
    content = file.read()
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")) or content[124:_HEADER] == b"\0\2IM":
        raise ValueError(f"{file.path} is in MATLAB's v7.3 format. Save it with '-v7'.")
    root = variable and re.split(r"[.{]", variable)[0]
    with readable(file.path, "MATLAB file"):
        arrays, shapes, has_objects = _load(content, root, Allowance(file.path, max_cells))
        fitting = [name for name in arrays if _is_matrix(shapes[name])]
        # A matrix at the top level is preferred to those inside structs and cells.
        plain = [name for name in fitting if name.isidentifier() and arrays[name].dtype != object]
        if variable is None and len(plain) == 1 and len(fitting) > 1:
            variable = plain[0]
            others = [name for name in fitting if name != variable]
            if any(len(shapes[name]) > 2 for name in others):
                warn(f"Of {file.path}, {variable!r} is read, and not {others}.")
        if variable == root and root not in shapes and fitting:  # a struct's name will do
            variable = None
        name = choose(file, shapes, fitting, variable, _OBJECTS if has_objects else "")
        check_size(shapes[name], max_cells)
        value = arrays[name]
        return _stacked(name, value) if value.dtype == object else _dense(value)
