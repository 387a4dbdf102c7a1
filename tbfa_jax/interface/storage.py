"""Save and load results. docs/data.md describes the format."""

import dataclasses
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.estimation.mixture_result import MixtureFit
from tbfa_jax.estimation.selection import Selection
from tbfa_jax.estimation.trimmed import TrimmedFit
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.runtime.archive import Archive, Location, open_archive, write_archive
from tbfa_jax.solver.result import Fit
from tbfa_jax.studies.study import Study

_KIND, _VERSION = "tbfa_jax result", 1
_RESULTS = {t.__name__: t for t in (Fit, Params, Mode, Selection, TrimmedFit, MixtureFit, Study)}


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    def each(pairs: Any) -> dict[str, Any]:
        return {str(k): _encode(item, f"{name}.{k}", arrays) for k, item in pairs}

    kind = type(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic) and name not in arrays:
        arrays[name] = np.asarray(value)
        return {"type": "jax" if isinstance(value, jax.Array) else "numpy", "name": name}
    if value is None or isinstance(value, str | int | float):
        return {"type": "value", "value": value}
    if kind in _RESULTS.values():
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return {"type": kind.__name__, "fields": each(fields.items())}
    if kind in (tuple, list):
        return {"type": kind.__name__, "fields": each(enumerate(value))}
    if kind is dict and all(isinstance(key, str) for key in value):
        return {"type": "dict", "fields": each(value.items())}
    raise ValueError(f"Cannot save {name}, a {kind.__name__}. Use tuples, or dicts with text keys.")


def _decode(node: Any, arrays: Archive) -> Any:
    kind = node["type"]
    if kind == "value":
        return node["value"]
    if kind in ("jax", "numpy"):
        array = arrays[node["name"]]
        lossless = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jnp.asarray(array) if kind == "jax" and lossless else array
    fields = {key: _decode(item, arrays) for key, item in node["fields"].items()}
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(fields.values())
    if kind != "dict" and kind not in _RESULTS:
        raise ValueError(f"it holds the unknown type {kind!r}")
    return fields if kind == "dict" else _RESULTS[kind](**fields)


def save(path: Location, result: Any) -> None:
    """Write a `Fit`, `Params`, `Selection`, `TrimmedFit`, `MixtureFit` or `Study`, batched or not.

    The file is an .npz archive without pickle, at exactly this path. An earlier file there is
    replaced only once the new one is complete, and keeps its permissions.

    Example:
        >>> tbfa.save("fit.npz", result)
        >>> bool(tbfa.load("fit.npz").bic == result.bic)
        True
    """
    if type(result) not in _RESULTS.values():
        raise ValueError(f"save takes one of {', '.join(_RESULTS)}, not a {type(result).__name__}.")
    arrays: dict[str, np.ndarray] = {}
    structure = json.dumps(_encode(result, "result", arrays))
    write_archive(path, _KIND, _VERSION, {"structure": structure, **arrays})


def load(path: Location) -> Any:
    """Read what `save` wrote. While JAX is in float32, float64 values stay NumPy arrays.

    A damaged file raises a `ValueError`.

    Example:
        >>> tbfa.save("params.npz", params)
        >>> tbfa.load("params.npz").mean.shape
        (6, 5)
    """
    with open_archive(path, _KIND, _VERSION) as arrays:
        return _decode(json.loads(str(arrays["structure"])), arrays)
