"""The folder in which the command keeps its compiled programs."""

import contextlib
import os
import re
from pathlib import Path

import jax


def _default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tbfa_jax"


def use_cache() -> None:
    """Have JAX keep compiled programs in our folder, unless the user has named another."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # without a home, compile each time
            folder = _default_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def explain_or_mend(warning: str) -> str | None:
    """Return the text to show for a warning, or None if its cause has been mended.

    If JAX cannot read a program in our folder, that file is removed, to be written again. In a
    user's folder, the text only says what to delete. Any other warning stays as it is.
    """
    match = re.match(r"Error reading persistent compilation cache entry for '([\w-]+)'", warning)
    if match is None:
        return warning
    program = match[1]
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    with contextlib.suppress(OSError, RuntimeError):
        if folder == _default_folder():
            for entry in folder.glob(f"{program}-*"):  # JAX names the function, not the entry
                entry.unlink(missing_ok=True)
            return None
    return f"{warning} Delete the files {program}-* in {folder}."
