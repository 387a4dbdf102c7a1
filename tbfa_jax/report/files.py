"""The files of an export: checked before the work, and written all or none."""

import os
from collections.abc import Mapping
from operator import methodcaller
from pathlib import Path

from tbfa_jax.runtime.files import replace_files


def check_writable(path: Path) -> None:
    path = path.resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: its folder is read-only.")


def write_files(contents: Mapping[Path, bytes]) -> None:
    """`replace_files` with these contents."""
    replace_files({path: methodcaller("write", content) for path, content in contents.items()})
