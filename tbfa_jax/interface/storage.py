"""Results as arrays and a JSON structure, behind `save` and `load`."""

import dataclasses
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.estimation.cellwise import CellwiseFit
from tbfa_jax.estimation.mixture_result import MixtureFit, MixtureStarts
from tbfa_jax.estimation.regression import RegressionFit
from tbfa_jax.estimation.selection import Selection
from tbfa_jax.estimation.trimmed import TrimmedFit
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.runtime.archive import Archive, open_archive, write_archive
from tbfa_jax.runtime.files import Location
from tbfa_jax.solver.result import Fit
from tbfa_jax.studies.study import Study

_KIND, _VERSION = "tbfa_jax result", 1
RESULTS = (
    CellwiseFit,
    Fit,
    Params,
    Mode,
    Selection,
    TrimmedFit,
    MixtureFit,
    MixtureStarts,
    RegressionFit,
    Study,
)
Types = dict[str, Any]  # the classes that a file may hold, by name


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray], types: Types) -> Any:
    def each(pairs: Any) -> dict[str, Any]:
        return {str(k): _encode(item, f"{name}.{k}", arrays, types) for k, item in pairs}

    kind = type(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic) and name not in arrays:
        arrays[name] = np.asarray(value)
        return {"type": "jax" if isinstance(value, jax.Array) else "numpy", "name": name}
    if value is None or isinstance(value, str | int | float):
        return {"type": "value", "value": value}
    if kind in types.values():
        plain = dataclasses.is_dataclass(value)
        names = [field.name for field in dataclasses.fields(value)] if plain else value._fields
        return {"type": kind.__name__, "fields": each((n, getattr(value, n)) for n in names)}
    if kind in (tuple, list):
        return {"type": kind.__name__, "fields": each(enumerate(value))}
    if kind is dict and all(isinstance(key, str) for key in value):
        return {"type": "dict", "fields": each(value.items())}
    raise ValueError(f"Cannot save {name}, a {kind.__name__}. Use tuples, or dicts with text keys.")


def _decode(node: Any, arrays: Archive, types: Types) -> Any:
    kind = node["type"]
    if kind == "value":
        return node["value"]
    if kind in ("jax", "numpy"):
        array = arrays[node["name"]]
        lossless = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jnp.asarray(array) if kind == "jax" and lossless else array
    fields = {key: _decode(item, arrays, types) for key, item in node["fields"].items()}
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(fields.values())
    if kind != "dict" and kind not in types:
        raise ValueError(f"it holds the unknown type {kind!r}")
    return fields if kind == "dict" else types[kind](**fields)


def write_result(path: Location, result: Any, types: Types) -> None:
    arrays: dict[str, np.ndarray] = {}
    structure = json.dumps(_encode(result, "result", arrays, types))
    write_archive(path, _KIND, _VERSION, {"structure": structure, **arrays})


def read_result(path: Location, types: Types) -> Any:
    with open_archive(path, _KIND, _VERSION) as arrays:
        return _decode(json.loads(str(arrays["structure"])), arrays, types)
