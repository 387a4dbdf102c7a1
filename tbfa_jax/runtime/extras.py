"""Import an optional dependency when it is first needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or raise an `ImportError` that names the `extra` which installs it."""
    package = module.split(".")[0]
    try:
        importlib.import_module(package)  # first, so that its absence is reported under its name
        return importlib.import_module(module)
    except Exception as error:  # a clash of versions may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise ImportError(
                f"This needs {package}, from the '{extra}' extra. "
                f'In a clone of tbfa_jax, run: pip install ".[{extra}]"'
            ) from error
        raise ImportError(
            f"{package} is installed, but importing {module} failed with "
            f"{type(error).__name__}: {error}. Its version may not suit the other packages; "
            "try upgrading it."
        ) from error
