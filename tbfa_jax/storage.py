"""Save and load results, analyses among them. docs/results.md describes the format.

A result is taken apart into its arrays, and a JSON tree that says how they fit together. Loading
builds only the classes that are listed here, so a file cannot run code.
"""

import copy
import dataclasses
import json
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.analysis.analysis import Analysis
from tbfa_jax.confirmatory.confirmation import Confirmation, Invariance
from tbfa_jax.confirmatory.indices import FitIndices
from tbfa_jax.confirmatory.tables import Confirmed
from tbfa_jax.custom.model_fit import ModelFit
from tbfa_jax.custom.resampling import ModelBootstrap
from tbfa_jax.data.design import Design
from tbfa_jax.data.keys import Keys, SortedWords
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.fitting.estimator import ESTIMATORS
from tbfa_jax.fitting.joint.choice import JointChoice
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit, MixtureStarts
from tbfa_jax.fitting.regression import RegressionFit
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.fitting.traced_selection import RankChoice
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.model.stated import StatedMode
from tbfa_jax.runtime.files import Archive, Location, open_archive, write_archive
from tbfa_jax.studies.experiments.experiment import Experiment
from tbfa_jax.studies.experiments.records import Record
from tbfa_jax.studies.resampling import Resamples
from tbfa_jax.studies.study import Study

_KIND, _VERSION = "tbfa_jax result", 1
# What `save` takes, and then the classes that occur only inside those.
_WHOLE = (
    *(estimator.result for estimator in ESTIMATORS.values()),
    *(Params, Mode, ExtendedParams, Selection, RankChoice, MixtureStarts),
    *(ExtendedFit, MixtureFit, ModelFit, ModelBootstrap, RegressionFit),
    *(Analysis, Confirmation, Invariance, Study, Experiment),
)
_PARTS = LabelledArray, Design, Record, Resamples, JointChoice, Confirmed, FitIndices, StatedMode
# The classes that a file may hold. Their names and fields are part of the format.
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (*_WHOLE, *_PARTS)}


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return the JSON node for a value, and add its arrays to `arrays`.

    `name` is the value's path, such as "result.params.mean", under which an array is stored.
    """

    def encode_fields(pairs: Iterable[tuple[object, object]]) -> dict[str, Any]:
        return {str(k): _encode(item, f"{name}.{k}", arrays) for k, item in pairs}

    kind = type(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic) and name not in arrays:
        arrays[name] = np.asarray(value)
        return {"type": "jax" if isinstance(value, jax.Array) else "numpy", "name": name}
    if value is None or isinstance(value, str | int | float):
        return {"type": "value", "value": value}
    if kind in _TYPES.values():
        if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value)]
        else:  # a named tuple
            names = value._fields
        return {
            "type": kind.__name__,
            "fields": encode_fields((n, getattr(value, n)) for n in names),
        }
    if kind is Keys:
        return _encode(tuple(value), name, arrays) | {"keys": [value.origin, value.name]}
    if kind is SortedWords:
        return _encode(tuple(value), name, arrays) | {"in_file": value.in_file}
    if kind in (tuple, list):
        return {"type": kind.__name__, "fields": encode_fields(enumerate(value))}
    if kind is dict and all(isinstance(key, str) for key in value):
        return {"type": "dict", "fields": encode_fields(value.items())}
    raise ValueError(
        f"Cannot save {name}, a {kind.__name__}. A file holds tuples, lists, and dicts with text "
        "keys. For a fit, save fit._replace(theta=jax.tree.leaves(fit.theta)), and put the leaves "
        "back with jax.tree.unflatten."
    )


def _decode(node: dict[str, Any], arrays: Archive) -> Any:
    """Rebuild the value that `_encode` turned into this JSON node."""
    kind = node["type"]
    if kind == "value":
        return node["value"]
    if kind in ("jax", "numpy"):
        array = arrays[node["name"]]
        lossless = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jnp.asarray(array) if kind == "jax" and lossless else array
    fields = {key: _decode(item, arrays) for key, item in node["fields"].items()}
    if "keys" in node:
        return Keys(fields.values(), *node["keys"])
    if "in_file" in node:
        return SortedWords(fields.values(), node["in_file"])
    if kind == "tuple":
        return tuple(fields.values())
    if kind == "list":
        return list(fields.values())
    if kind == "dict":
        return fields
    if kind not in _TYPES:
        raise ValueError(f"it holds the unknown type {kind!r}")
    return _TYPES[kind](**fields)


def save(path: Location, result: object) -> None:
    """Write an `Analysis`, or any estimator's result, `Params`, `Selection` or `Study`.

    An analysis is saved whole: its file holds the data, labels and covariates.

    The file is an .npz archive without pickle, at exactly this path. An earlier file there is
    replaced only once the new one is complete, and keeps its permissions.

    Example:
        >>> tbfa.save("fit.npz", result)
        >>> bool(tbfa.load("fit.npz").bic == result.bic)
        True
    """
    if type(result) not in _WHOLE:
        names = ", ".join(kind.__name__ for kind in _WHOLE)
        raise ValueError(f"save takes one of {names}, not a {type(result).__name__}.")
    arrays: dict[str, np.ndarray] = {}
    if isinstance(result, Experiment):
        result = copy.copy(result)  # a copy holds only what a pickle would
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
