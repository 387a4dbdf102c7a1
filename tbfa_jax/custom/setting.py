"""Where a model is computed, and in which float type.

Outside transforms the work is done on the host in float64, whatever JAX's setting, so that a date
or a large offset in the data loses no digits. The results then get the float type of the input.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from tbfa_jax.numerics.backends import HOST, TRACED, Backend
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import outside_transforms

T = TypeVar("T")


class Setting(NamedTuple):
    backend: Backend
    in_float64: bool  # whether narrower input is widened
    widest: np.dtype  # the widest float type that the user's own JAX allows

    def result_type(self, of_input: np.dtype) -> np.dtype:
        return min(np.dtype(of_input), self.widest, key=lambda dtype: dtype.itemsize)


def as_given() -> Setting:
    """Return the setting that computes in the input's type, in a program of JAX."""
    return Setting(TRACED, False, np.dtype(jax.dtypes.canonicalize_dtype(np.float64)))


def in_best_setting(work: Callable[[Setting], T], *arguments: PyTree) -> T:
    """Do the work on the host in float64, unless it is traced or its arrays span devices."""
    given = as_given()
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    if not outside_transforms() or any(len(array.devices()) > 1 for array in arrays):
        return work(given)
    with one_blas_thread():
        try:
            with jax.enable_x64(True):
                return work(Setting(HOST, True, given.widest))
        except TypeError:
            # A function may insist on float32, as a `scan` does that starts from such an array.
            pass
        return work(given._replace(backend=HOST))


def delivered(results: PyTree, dtype: np.dtype) -> PyTree:
    """Return results of the host as JAX's arrays, with their floats in this type."""

    def converted(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.Array) and (leaf.dtype == dtype or leaf.dtype.kind != "f"):
            return leaf
        leaf = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.device_put(jax.tree.map(converted, results))
