"""Where a model is computed, and in which float type.

Outside transforms the work is done on the host in float64, whatever JAX's setting, so that a date
or a large offset in the data loses no digits. The results then get the float type of the input.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from tbfa_jax.numerics.backends import HOST, TRACED, Backend, Tensor
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import outside_transforms

T = TypeVar("T")


class Setting(NamedTuple):
    """The backend and the precision of one call of a method."""

    backend: Backend
    in_float64: bool  # whether narrower input is widened
    widest: np.dtype  # the widest float type that the user's JAX allows

    def result_type(self, input_type: np.dtype) -> np.dtype:
        """Return the float type of the input, or float32 if the user's JAX allows no more."""
        return min(np.dtype(input_type), self.widest, key=lambda dtype: dtype.itemsize)


def traced_setting() -> Setting:
    """Return the setting that computes in the input's float type, in a program of JAX."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    return Setting(TRACED, in_float64=False, widest=widest)


def in_best_setting(work: Callable[[Setting], T], *arguments: PyTree) -> T:
    """Return `work(setting)`, done on the host in float64 where that is possible.

    It is not under a transform, or if an array among the `arguments` spans several devices.
    """
    traced = traced_setting()
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    if not outside_transforms() or any(len(array.devices()) > 1 for array in arrays):
        return work(traced)
    with one_blas_thread():
        try:
            with jax.enable_x64(True):
                return work(Setting(HOST, in_float64=True, widest=traced.widest))
        except TypeError:
            # A function may insist on float32, as a `scan` does that starts from such an array.
            pass
        return work(Setting(HOST, in_float64=False, widest=traced.widest))


def as_jax_arrays(results: PyTree, dtype: np.dtype) -> PyTree:
    """Return results as the user gets them: as JAX's arrays, with their floats in this type."""

    def converted(leaf: Tensor) -> Tensor:
        if isinstance(leaf, jax.Array) and (leaf.dtype == dtype or leaf.dtype.kind != "f"):
            return leaf
        leaf = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.device_put(jax.tree.map(converted, results))
