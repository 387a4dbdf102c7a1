"""Write whole files or none, and read and write the archives of results and checkpoints.

A file is written under a temporary name, as a *partial* file, and renamed when it is complete. An
*archive* is an .npz file that states its kind and version, holds no pickle, and is checked for
damage as it is read.
"""

import contextlib
import io
import math
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

Location = str | os.PathLike[str]

# We store arrays uncompressed, but a user may zip a file again. Estimates hardly shrink, so a
# file that grows past both of these limits is more likely a zip bomb than a result.
_MOST_GROWTH = 50
_HARMLESS_BYTES = 2**26
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # zipfile inflates the others without limit

# A zip file ends in a record and a comment. The record counts the entries, but only in 16 bits.
_END_MARK = b"PK\x05\x06"
_END_BYTES = 22
_END_COUNT = slice(10, 12)
_MOST_COUNTED = 0xFFFF


def _partial_prefix(path: Path) -> str:
    """Return how the names of this file's partial files begin. It is short for any name."""
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"


def remove_partial_files(path: Path) -> None:
    """Delete the partial files that a killed writer of this file has left."""
    path = path.resolve()
    for partial in path.parent.glob(f"{_partial_prefix(path)}*.partial"):
        partial.unlink(missing_ok=True)


def _create_like(partial: Path, path: Path) -> BinaryIO:
    """Open a new file with the permissions of `path`, before it holds anything to protect."""
    if not path.exists():
        return partial.open("xb")
    old = path.stat()
    file = open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # not every user may give a file away
                os.chown(partial, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no permissions
        partial.chmod(stat.S_IMODE(old.st_mode))
    return file


def replace_files(writers: Mapping[Path, Callable[[BinaryIO], object]]) -> None:
    """Write each file by its function, and replace no earlier file until all are complete.

    A file that is replaced keeps its permissions.
    """
    partials: dict[Path, Path] = {}
    try:
        for name, write in writers.items():
            path = name.resolve()
            partials[path] = path.with_name(f"{_partial_prefix(path)}{uuid.uuid4().hex}.partial")
            with _create_like(partials[path], path) as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def write_archive(path: Location, kind: str, version: int, arrays: Mapping[str, object]) -> None:
    """Write these arrays. Whenever the writer is killed, the file is the old or the new one."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")

    def write(file: BinaryIO) -> None:
        # np.savez cannot refuse pickles before NumPy 2.2.
        with zipfile.ZipFile(file, "w") as zipped:
            for name, value in {"format": kind, "version": version, **arrays}.items():
                with zipped.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)

    replace_files({path: write})


def _check_directory(file: BinaryIO, zipped: zipfile.ZipFile) -> None:
    """Compare the list of members with the file's other records, since no checksum covers it."""
    members = zipped.infolist()
    file.seek(-_END_BYTES - len(zipped.comment), os.SEEK_END)
    end = file.read(_END_BYTES)
    count = int.from_bytes(end[_END_COUNT], "little")
    if end.startswith(_END_MARK) and count not in (len(members), _MOST_COUNTED):
        raise ValueError(f"it lists {len(members)} of its {count} entries")
    if len({member.filename for member in members}) < len(members):
        raise ValueError("two entries have the same name")
    for member in members:
        zipped.open(member).close()  # compares the two copies of the name, and inflates nothing


def npy_header(stream: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type that an .npy stream declares, and leave it at the first value."""
    if npy.read_magic(stream) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy.read_array_header_2_0(stream)
    return shape, dtype


def _as_array(name: str, content: bytes) -> np.ndarray:
    """Return the array in the bytes of an .npy file, if their number agrees with its header.

    NumPy trusts a header: it allocates whatever that says, and ignores bytes left over.
    """
    stream = io.BytesIO(content)
    shape, dtype = npy_header(stream)
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"the size of {name} is not that of {dtype} values of shape {shape}")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


class Archive:
    """The arrays of an open file. Only those that are asked for are read."""

    def __init__(self, file: BinaryIO) -> None:
        self._allowance = max(_HARMLESS_BYTES, _MOST_GROWTH * file.seek(0, os.SEEK_END))
        self._zipped = zipfile.ZipFile(file)
        _check_directory(file, self._zipped)
        members = self._zipped.namelist()
        self.names = {name.removesuffix(".npy") for name in members if name.endswith(".npy")}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise ValueError(f"{name} is missing")
        member = self._zipped.getinfo(f"{name}.npy")
        self._allowance -= member.file_size
        remedy = "if you compressed the file, zip it again without compression"
        if self._allowance < 0:
            raise ValueError(f"{name} claims an implausible {member.file_size} bytes; {remedy}")
        if member.compress_type not in _METHODS:
            raise ValueError(f"{name} is compressed by a method other than deflate; {remedy}")
        with self._zipped.open(member) as stream:
            # The size bounds the inflation, and reading the last byte verifies the checksum.
            return _as_array(name, stream.read(member.file_size))


@contextlib.contextmanager
def _reporting_damage(path: Location) -> Iterator[None]:
    """Turn any error in this context into a `ValueError` that calls the file damaged."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's parser raise a dozen kinds
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


@contextlib.contextmanager
def open_archive(path: Location, kind: str, version: int) -> Iterator[Archive]:
    """Open a file of this kind. An error within the block is reported as damage to the file."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is damaged, or not a {kind} file: it is no .npz archive.")
        with _reporting_damage(path):
            archive = Archive(file)
            is_marked = {"format", "version"} <= archive.names and str(archive["format"]) == kind
            file_version = int(archive["version"]) if is_marked else None
        if file_version is None:
            raise ValueError(
                f"{path} is damaged, or not a {kind} file: it lacks the format and version marks."
            )
        if file_version > version:
            raise ValueError(
                f"{path} has format version {file_version}, newer than the {version} that this "
                "release reads. Upgrade tbfa_jax."
            )
        with _reporting_damage(path):
            yield archive
