"""Write whole files, or none."""

import contextlib
import os
import stat
import uuid
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

Location = str | os.PathLike[str]


def _partial_prefix(path: Path) -> str:
    """It says whose a partial file is, and is short however long that name."""
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"


def remove_partial_files(path: Path) -> None:
    """Those that a killed writer of this file has left."""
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
    """No earlier file is replaced until all the new ones are complete. Permissions are kept."""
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
