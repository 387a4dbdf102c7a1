"""The folder in which the command keeps its compiled programs."""

import contextlib
import os
import re
from pathlib import Path

import jax


def _own_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tbfa_jax"


def use_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # without a home, compile each time
            (folder := _own_cache()).mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def explain_or_mend(warning: str) -> str | None:
    """A kept program that JAX cannot read is removed, and then written again. It needs no word.

    A user's own folder is only named. Any other warning stays as it is.
    """
    found = re.match(r"Error reading persistent compilation cache entry for '([\w-]+)'", warning)
    if found is None:
        return warning
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    with contextlib.suppress(OSError, RuntimeError):
        if folder == _own_cache():
            for entry in folder.glob(f"{found[1]}-*"):  # JAX names the function, not the entry
                entry.unlink(missing_ok=True)
            return None
    return f"{warning} Delete the files {found[1]}-* in {folder}."
