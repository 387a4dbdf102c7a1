"""Robust factor analysis of matrix-valued data (tBFA) in JAX."""

import ast as _ast
import importlib as _importlib
import importlib.resources as _resources

from tbfa_jax.moved import serve_old_paths as _serve_old_paths
from tbfa_jax.version import __version__ as __version__

_serve_old_paths()

# Names are imported on first use, so that `tbfa --help` does not wait for JAX.
_STUB = _ast.parse(_resources.files(__name__).joinpath("__init__.pyi").read_text("utf-8"))
_HOMES = {
    alias.name: node.module
    for node in _STUB.body
    if isinstance(node, _ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name in ("datasets", "io", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "io", "plot"]
