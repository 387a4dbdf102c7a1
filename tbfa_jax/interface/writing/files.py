"""Write whole files, or none."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path

from tbfa_jax.runtime.archive import create_like


def check_writable(path: Path) -> None:
    path = path.resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: its folder is read-only.")


def write_files(contents: Mapping[Path, bytes]) -> None:
    """No earlier file is replaced until all the new ones are complete. Permissions are kept."""
    partials: dict[Path, Path] = {}
    try:
        for name, content in contents.items():
            path = name.resolve()
            partials[path] = path.with_name(f".{uuid.uuid4().hex}.partial")
            with create_like(partials[path], path) as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)
