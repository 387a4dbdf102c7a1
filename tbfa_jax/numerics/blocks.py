"""Walk through observations in blocks, so that a pass's temporaries stay in cache.

Products are fastest along long contiguous rows, so a block's longest axis comes last. For small
observations that is the observation axis. Large ones often lie so already, and are not copied.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.tensor import along
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import is_spread

# XLA shares a kernel among threads from about 2**16 cells on. That pays only for large data.
_SMALL_BLOCK, _LARGE_BLOCK, _LARGE_DATA = 3 * 2**13, 2**17, 2**20
_HUGE_DATA = 2**26  # cells, from which a second copy costs more than slower passes do
_LONG_ROW = 16  # cells, from which short rows cost less than transposing a block in every pass
_LEAST_ROWS = 20  # fibres of the longest mode, over which a product's small factor is shared
_STREAMS = 4  # large observations read side by side, which doubles the rate from memory

Function = Callable[[Array, Array], Array]  # of a block and its observations' weights


class Layout(NamedTuple):
    order: tuple[int, ...]  # the axes of x, (N, d_1, …, d_M), in the order of a block's
    width: int  # observations per block
    in_place: bool = False  # whether each block is laid out only as it is read


def layout_of(x: Array) -> Layout:
    n, modes = len(x), range(1, x.ndim)
    if is_spread(x):
        return Layout((*modes, 0), n)
    p, longest = x.size // n, max(x.shape[1:])
    cells = _LARGE_BLOCK if x.size > _LARGE_DATA else _SMALL_BLOCK
    width = math.ceil(n / math.ceil(n / math.ceil(max(cells, _LEAST_ROWS * longest) / p)))
    in_place = x.size > _HUGE_DATA
    if width < longest or (in_place and x.shape[-1] == longest >= _LONG_ROW):
        return Layout((0, *sorted(modes, key=lambda axis: x.shape[axis])), width, in_place)
    return Layout((*modes, 0), width, in_place)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    stored: Array  # all observations, with their axes in the layout's order unless it is in place
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def array(self) -> Array:
        """All observations as one block."""
        return self.stored.transpose(self.layout.order) if self.layout.in_place else self.stored

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one observation."""
        return tuple(self.array.shape[self.place(mode)] for mode in range(self.array.ndim - 1))

    def place(self, mode: int) -> int:
        """The axis of a block that holds this mode. Mode −1 is the observations."""
        return self.layout.order.index(mode + 1)

    def cells(self, values: Array) -> Array:
        """Shape one value per cell, (d_1, …, d_M), so that it broadcasts against a block."""
        return values[None].transpose(self.layout.order)

    def each(self, values: Array) -> Array:
        """The same for one value per observation."""
        return along(values, self.place(-1), self.array.ndim)

    def _of_cells(self, values: Array) -> Array:
        """From a block's order, without its observation axis, back to (d_1, …, d_M)."""
        return jnp.moveaxis(values, range(values.ndim), [k - 1 for k in self.layout.order if k])

    def less(self, rows: Array, cells: Array) -> "Blocks":
        """x_n − Σ_j r_nj c_j, for rows (N, k) and cells (k, d_1, …, d_M). Nothing is transposed."""
        order = range(self.stored.ndim) if self.layout.in_place else self.layout.order
        cells = cells.transpose(0, *(axis for axis in order if axis))
        first, second = (rows.T, cells) if order[0] == 0 else (cells, rows.T)
        return Blocks(self.stored - jnp.tensordot(first, second, (0, 0)), self.layout)

    def projected(self, rows: Array, centre: Array) -> Array:
        """Σ_n r_jn (x_n − centre) for rows (k, N): (k, d_1, …, d_M)."""
        return jax.vmap(functools.partial(self.total, self.array - self.cells(centre)))(rows)

    def observation(self, index: Array) -> Array:
        axis = self.place(-1)
        if self.layout.in_place:
            return lax.dynamic_index_in_dim(self.stored, index, 0, keepdims=False)
        if is_spread(self.array):  # an index would gather all data onto every device
            chosen = self.each(jnp.arange(self.array.shape[axis]) == index)
            return self._of_cells(jnp.where(chosen, self.array, 0).sum(axis))
        return self._of_cells(lax.dynamic_index_in_dim(self.array, index, axis, keepdims=False))

    def _walk(self, update: Callable[..., Any], start: Any) -> Any:
        axis, width, in_place = self.place(-1), self.layout.width, self.layout.in_place
        n = self.array.shape[axis]

        def visit(number: Array, result: Any) -> Any:
            # The last block overlaps the one before it, so that nothing is padded.
            first = jnp.minimum(number * width, n - width)
            block = lax.dynamic_slice_in_dim(
                self.stored, first, width, 0 if in_place else axis, allow_negative_indices=False
            )
            block = block.transpose(self.layout.order) if in_place else block
            return update(result, block, first, number * width - first)

        return loops.fori_loop(0, math.ceil(n / width), visit, start)

    def sum(self, function: Function, weights: Array, shape: tuple[int, ...]) -> Array:
        """Add up results of this shape. An observation without weight must add nothing."""
        like = jax.ShapeDtypeStruct(shape, weights.dtype)
        return self.sum_and_map(lambda block, w: (function(block, w), None), weights, like)[0]

    def sum_and_map(
        self, function: Callable[[Array, Array], tuple[Any, Any]], weights: Array, like: Any
    ) -> tuple[Any, Array]:
        """Add up a pytree `like` this one, and collect any one value for each observation."""
        width = self.layout.width
        if width == len(weights):
            return function(self.array, weights)

        def add(result: tuple[Any, Array], block: Array, first: Array, seen: Array) -> Any:
            own = lax.dynamic_slice_in_dim(weights, first, width, allow_negative_indices=False)
            parts, values = function(block, jnp.where(jnp.arange(width) < seen, 0, own))
            total, written = result
            if values is not None:
                written = lax.dynamic_update_slice(
                    written, values, (first,), allow_negative_indices=False
                )
            return jax.tree.map(jnp.add, total, parts), written

        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        return self._walk(add, (zeros, jnp.zeros_like(weights)))

    def total(self, block: Array, weights: Array) -> Array:
        """Σ_n w_n y_n over one block: (d_1, …, d_M)."""
        return self._of_cells(jnp.tensordot(block, weights, (self.place(-1), 0)))

    def average(self, function: Callable[[Array], Array], weights: Array) -> Array:
        """Σ_n w_n f(x_n) for a function that keeps a block's shape: (d_1, …, d_M)."""
        if self.place(-1):
            total = self.sum(lambda block, w: function(block) @ w, weights, self.array.shape[:-1])
        else:  # a few observations, written out one by one, are one fused kernel
            width = min(_STREAMS, len(weights))

            def add(block: Array, w: Array) -> Array:
                terms = function(block) * self.each(w)
                return functools.reduce(jnp.add, [terms[k] for k in range(width)])

            few = Blocks(self.stored, self.layout._replace(width=width))
            total = few.sum(add, weights, self.array.shape[1:])
        return self._of_cells(total)

    def map(self, function: Callable[[Array], Array]) -> Array:
        """Collect what a function of a block gives for each of its observations: (N,)."""

        def write(result: Array, block: Array, first: Array, _: Array) -> Array:
            return lax.dynamic_update_slice(
                result, function(block), (first,), allow_negative_indices=False
            )

        n = self.array.shape[self.place(-1)]
        if self.layout.width == n:
            return function(self.array)
        return self._walk(write, jnp.zeros(n, self.array.dtype))


def _transposed(x: Array, order: tuple[int, ...]) -> Array:
    """One copy. Unless it is flattened, XLA may make two: one in the old order, and one of that."""
    y = x.transpose(order)
    if is_spread(x) or order == tuple(range(x.ndim)):
        return y
    return lax.optimization_barrier(y.ravel()).reshape(y.shape)


def in_blocks(x: Array, layout: Layout) -> Blocks:
    return Blocks(x if layout.in_place else _transposed(x, layout.order), layout)
