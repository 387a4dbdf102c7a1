"""The two ways to run an algorithm that is written once: in NumPy, or as part of a JAX program.

`HOST` drives loops and branches from Python. Nothing is compiled, Ctrl-C works, and a branch that
is not taken costs nothing. `TRACED` drives the same code with `while_loop` and `cond`.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import ACCELERATOR, current_path, lane_by_lane
from tbfa_jax.runtime.trees import PyTree

T = TypeVar("T")
Tensor: TypeAlias = Any  # an array of NumPy or of JAX, according to the backend

# Entries in the temporaries of the rows that are done together. A CPU wants them to stay in cache.
_MOST_ENTRIES, _MOST_ON_CPU = 2**21, 2**16


class Backend(NamedTuple):
    """The operations that differ between NumPy on the host and a traced JAX program."""

    xp: ModuleType  # `numpy` or `jax.numpy`
    while_loop: Callable[..., PyTree]  # (running, body, start) to the final state
    cond: Callable[..., PyTree]  # (condition, if_true, if_false), both without arguments
    receive: Callable[[PyTree], PyTree]  # makes `xp`'s arrays of a compiled program's results
    eigh: Callable[[Tensor], tuple[Tensor, Tensor]]  # ascending eigenvalues, and their vectors
    # W with W'W = A⁻¹, for one matrix or a stack. It is NaN unless A is positive definite.
    inverse_root: Callable[[Tensor], Tensor]
    map_blocks: Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]  # as `jax.lax.map`
    # From labels below N, (N,), and values, (K, N), to each label's sum of columns, (K, N).
    sum_by: Callable[[Tensor, Tensor], Tensor]

    def in_blocks(self, function: Callable[[Tensor], Tensor], rows: Tensor, entries: int) -> Tensor:
        """Apply a function of a stack of rows to all of `rows`, a few at a time.

        `entries` is about the size of one row's temporaries. All blocks have one shape, so the
        function is compiled once.
        """
        most = _MOST_ENTRIES if current_path() == ACCELERATOR else _MOST_ON_CPU
        return self.in_blocks_of(max(1, most // entries), function, rows)

    def in_blocks_of(self, most: int, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Apply a function of a stack of rows to all of `rows`, at most `most` rows at a time."""
        count = math.ceil(len(rows) / most)
        if count == 1:
            return self.receive(function(rows))
        # Rows of zeros fill the last block, and their results are dropped.
        width = math.ceil(len(rows) / count)
        padded = self.xp.pad(rows, ((0, count * width - len(rows)), (0, 0)))
        results = self.map_blocks(function, padded.reshape(count, width, -1))
        return results.reshape(count * width, *results.shape[2:])[: len(rows)]


def _python_loop(running: Callable[[T], Tensor], body: Callable[[T], T], state: T) -> T:
    while running(state):
        state = body(state)
    return state


def _host_inverse_root(matrix: np.ndarray) -> np.ndarray:
    if matrix.ndim > 2:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), [matrix])
    root, failed = factorise(matrix, lower=True)
    if failed:
        return np.full_like(matrix, np.nan)
    inverse, _ = invert(root, lower=True)
    return inverse


def _host_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(matrix).all():  # NumPy would raise, where JAX gives NaN
        return np.full_like(matrix[0], np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(matrix)


def _host_sum_by(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(labels, row, len(row)) for row in rows]).astype(rows.dtype)


def _traced_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = lane_by_lane(lambda square: tuple(jnp.linalg.eigh(square)))(matrix)
    return values, vectors


def _traced_inverse_root(matrix: Array) -> Array:
    return jax.vmap(inverse_root)(matrix) if matrix.ndim > 2 else inverse_root(matrix)


HOST = Backend(
    xp=np,
    while_loop=_python_loop,
    cond=lambda condition, if_true, if_false: if_true() if condition else if_false(),
    receive=lambda results: jax.tree.map(np.asarray, results),
    eigh=_host_eigh,
    inverse_root=_host_inverse_root,
    map_blocks=lambda function, blocks: np.stack([function(block) for block in blocks]),
    sum_by=_host_sum_by,
)
TRACED = Backend(
    xp=jnp,
    while_loop=loops.while_loop,
    cond=loops.cond,
    receive=lambda results: results,
    eigh=_traced_eigh,
    inverse_root=_traced_inverse_root,
    map_blocks=jax.lax.map,
    sum_by=lambda labels, rows: jnp.zeros_like(rows).at[:, labels].add(rows),
)
