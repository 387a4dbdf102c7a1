"""Save and load results, analyses among them. docs/saving.md describes the format."""

from typing import Any

from tbfa_jax.analysis.result import Analysis
from tbfa_jax.interface.covariates import Design
from tbfa_jax.interface.labelled import LabelledArray
from tbfa_jax.interface.storage import RESULTS, read_result, write_result
from tbfa_jax.runtime.files import Location
from tbfa_jax.studies.resampling import Resamples

_WHOLE = (*RESULTS, Analysis)
_TYPES = {kind.__name__: kind for kind in (*_WHOLE, LabelledArray, Design, Resamples)}


def save(path: Location, result: Any) -> None:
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
    write_result(path, result, _TYPES)


def load(path: Location) -> Any:
    """Read what `save` wrote. While JAX is in float32, float64 values stay NumPy arrays.

    A damaged file raises a `ValueError`.

    Example:
        >>> tbfa.save("params.npz", params)
        >>> tbfa.load("params.npz").mean.shape
        (6, 5)
    """
    return read_result(path, _TYPES)
