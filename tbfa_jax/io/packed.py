"""Unpack compressed files, limit the size of what is read, and report damaged files.

A small file can expand to more than the memory holds. So whatever is compressed is measured against
an `Allowance`, which follows from `max_cells`, before it is kept.
"""

import bz2
import contextlib
import copy
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.runtime.memory import TooLargeError

CHUNK = 2**20
MAX_CELLS = 250_000_000  # 2 GB of float64
_TEXT_CELL = 64  # bytes that a cell may take as text or XML, with its keys
_MOST_LAYERS = 3  # an archive can hold itself
_ZSTD = b"\x28\xb5\x2f\xfd"  # how such a stream begins
_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    ".gz": (b"\x1f\x8b", gzip.open),
    ".bz2": (b"BZh", bz2.open),
    ".xz": (b"\xfd7zXZ", lzma.open),
}
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|(\.|~\$)[^/]*$|Thumbs\.db$|desktop\.ini$)|/$")
_NOTES = re.compile(r"metadata|readme|licen[cs]e|\.(pdf|docx?|html?|md|json|xml)$", re.IGNORECASE)


class File(NamedTuple):
    """A file on disk, or the content of one that was unpacked."""

    path: Path
    suffix: str
    content: bytes | None = None

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def read(self) -> bytes:
        return self.path.read_bytes() if self.content is None else self.content


def check_size(shape: Sequence[int], max_cells: int, advice: str = "") -> None:
    """Raise a TooLargeError if an array of this shape would have more than `max_cells` cells."""
    if (cells := math.prod(shape)) > max_cells:
        raise TooLargeError(
            f"The data would have shape {tuple(shape)}: {cells:,} cells, or {8 * cells / 1e9:.1f} "
            f"GB, more than max_cells={max_cells:,}. {advice}".strip()
        )


class Allowance:
    """The bytes that one file may still expand to."""

    def __init__(self, name: str | Path, max_cells: int) -> None:
        self.name, self.max_cells = name, max_cells
        self.total = CHUNK + max(8 * max_cells, min(_TEXT_CELL * max_cells, 8 * MAX_CELLS))
        self.left = self.total

    def spend(self, size: int) -> None:
        """Deduct this many bytes, and raise a TooLargeError if too few were left."""
        self.left -= max(size, 0)
        if self.left < 0:
            raise TooLargeError(
                f"{self.name} expands to more than the {self.total / 1e6:,.0f} MB that "
                f"max_cells={self.max_cells:,} allows."
            )

    def measure(self, stream: IO[bytes]) -> None:
        """Spend the bytes of a stream by reading it through, as a declared size may be false."""
        with stream:
            while chunk := stream.read(CHUNK):
                self.spend(len(chunk))

    def measure_member(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        """Spend the true size of a file in a zip archive."""
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # zipfile expands the other methods with no bound.
            raise ChoiceError(f"{self.name} uses an unusual compression method. Unzip it first.")
        if member.file_size > self.left:
            self.spend(member.file_size)
        endless = copy.copy(member)  # zipfile would stop at the declared size
        endless.file_size = 2**62
        self.measure(archive.open(endless))


class ChoiceError(ValueError):
    """The file is sound, but the user must choose or convert something, as the message says."""


def choose(
    file: File, shapes: dict[str, Any], fitting: list[str], variable: str | None, advice: str = ""
) -> str:
    """Return the name of the array to read: `variable`, or else the only one in `fitting`.

    Otherwise the error lists the `shapes` of all arrays by name, and ends with the `advice`.
    """
    if variable is None and len(fitting) == 1:
        return fitting[0]
    if variable is None or variable not in shapes:
        held = (
            f"the arrays {shapes}. Choose one as the variable" if shapes else "no array of numbers"
        )
        raise ChoiceError(f"{file.path} holds {held}. {advice}".strip())
    return variable


@contextlib.contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Turn any error in this block into a ValueError that says the file is damaged.

    Other libraries raise many kinds of error on such a file. Errors that already say what to do
    pass.
    """
    try:
        yield
    except (ChoiceError, TooLargeError, ImportError, Warning):
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise ValueError(f"{path} is not a readable {kind}: {reason}") from error


def expanded(file: File, max_cells: int) -> bytes:
    """Return a file's bytes, decompressed if they begin as gzip, bzip2 or xz do."""
    raw = file.read()
    if raw.startswith(_ZSTD):
        raise ValueError(f"{file.path} is packed with zstd. Unpack it, or save it with gzip or xz.")
    for suffix, (mark, opener) in _STREAMS.items():
        if raw.startswith(mark):
            with readable(file.path, f"{suffix} file"):
                Allowance(file.path, max_cells).measure(opener(io.BytesIO(raw)))
                return opener(io.BytesIO(raw)).read()
    return raw  # a browser may have expanded it and kept its name


def _without_notes(names: list[str]) -> list[str]:
    return [name for name in names if not _NOTES.search(PurePosixPath(name).name)] or names


def data_files(path: Path, names: list[str]) -> list[str]:
    """Return the names in a folder or an archive, without metadata, readmes and licences."""
    names = [name for name in names if not _CLUTTER.search(name)]
    data = _without_notes(names)
    if skipped := [name for name in names if name not in data]:
        verb = "are" if data[1:] else "is"
        warn(f"Of {path}, {quote_some(data, 2)} {verb} read, and not {skipped}.")
    return data


def _choose_member(path: Path, names: list[str], wanted: str | None) -> str:
    """Return the name of the file to take from an archive: `wanted`, or its only data file."""
    names = [name for name in names if not _CLUTTER.search(name)]
    if wanted in names:
        return str(wanted)
    if not names:
        raise ChoiceError(f"{path} holds no file.")
    data = _without_notes(names)
    if wanted is not None or len(data) > 1:
        raise ChoiceError(
            f"{path} holds {names}. Name one, as in {f'{path}/{data[0]}'!r}. If each is an "
            "observation, unzip them and name the folder."
        )
    return data_files(path, names)[0]


def _unzipped(file: File, wanted: str | None, max_cells: int) -> File:
    with file.open() as raw, readable(file.path, "zip archive"), zipfile.ZipFile(raw) as archive:
        name = _choose_member(file.path, archive.namelist(), wanted)
        Allowance(file.path, max_cells).measure_member(archive, archive.getinfo(name))
        path = Path(f"{file.path}/{name}")
        return File(path, path.suffix.lower(), archive.read(name))


def unpack(path: Path, max_cells: int = MAX_CELLS) -> File:
    """Return the file inside any compression. A path may go on into a zip: `all.zip/one.csv`."""
    file = File(path, path.suffix.lower())
    for parent in path.parents:
        if parent.suffix.lower() == ".zip" and parent.is_file():
            file = _unzipped(File(parent, ".zip"), path.relative_to(parent).as_posix(), max_cells)
    file.open().close()  # a missing file keeps its own error
    for _ in range(_MOST_LAYERS):
        if file.suffix == ".zip":
            file = _unzipped(file, None, max_cells)
        elif file.suffix in _STREAMS:
            inner = Path(file.path.stem).suffix.lower()
            file = File(file.path, inner, expanded(file, max_cells))
        else:
            return file
    raise ValueError(f"{path} is compressed several times over. Unpack it first.")
