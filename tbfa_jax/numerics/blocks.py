"""Walk through a sample in blocks of observations, so that a pass's temporaries stay in cache.

That makes a fit of 64 × 64 matrices 1.45 times as fast, and it bounds the memory that a pass needs.
On an accelerator, or on several devices, the whole sample is one block.

Products are fastest along long contiguous rows, so a block's longest axis comes last. For small
observations that is the axis of the observations. Large ones often lie so already, and are not
copied. A function of a block therefore asks `Blocks.place` where each mode lies.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.tensor import along
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import is_spread
from tbfa_jax.runtime.trees import PyTree

# The cells of a block. XLA shares a kernel among threads from about 2**16 cells on, which pays only
# for a sample of more than `_LARGE_DATA` cells.
_SMALL_BLOCK = 3 * 2**13
_LARGE_BLOCK = 2**17
_LARGE_DATA = 2**20
_HUGE_DATA = 2**26  # cells, from which a second copy costs more than slower passes do
_LONG_ROW = 16  # cells, from which short rows cost less than transposing a block in every pass
_LEAST_ROWS = 20  # fibres of the longest mode, over which a product's small factor is shared
_STREAMS = 4  # large observations read side by side, which doubles the rate from memory


class Layout(NamedTuple):
    """How a sample is cut into blocks."""

    order: tuple[int, ...]  # the axes of x, (N, d_1, …, d_M), in the order of a block's
    width: int  # observations per block
    in_place: bool = False  # whether x stays as it is, and each block is transposed as it is read


def layout_of(x: Array) -> Layout:
    """Return the layout that makes passes over the sample x, (N, d_1, …, d_M), fastest."""
    n = len(x)
    mode_axes = range(1, x.ndim)
    observations_last = (*mode_axes, 0)
    if is_spread(x):
        return Layout(observations_last, n)

    p = x.size // n
    longest = max(x.shape[1:])
    block_cells = _LARGE_BLOCK if x.size > _LARGE_DATA else _SMALL_BLOCK
    widest = math.ceil(max(block_cells, _LEAST_ROWS * longest) / p)
    n_blocks = math.ceil(n / widest)
    width = math.ceil(n / n_blocks)

    in_place = x.size > _HUGE_DATA
    has_long_rows = x.shape[-1] == longest and longest >= _LONG_ROW
    if width < longest or (in_place and has_long_rows):
        longest_last = (0, *sorted(mode_axes, key=lambda axis: x.shape[axis]))
        return Layout(longest_last, width, in_place)
    return Layout(observations_last, width, in_place)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """A sample that is laid out for passes. `in_blocks` makes one.

    `sum`, `sum_and_map`, `average` and `map` each make a pass, and call a function on every block.
    """

    stored: Array  # all observations, with their axes in the layout's order unless it is in place
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def array(self) -> Array:
        """All observations as one block."""
        return self.stored.transpose(self.layout.order) if self.layout.in_place else self.stored

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation, (d_1, …, d_M)."""
        return tuple(self.array.shape[self.place(mode)] for mode in range(self.array.ndim - 1))

    @property
    def observation_axis(self) -> int:
        """The axis of a block along which its observations lie: the first or the last."""
        return self.place(-1)

    def place(self, mode: int) -> int:
        """Return the axis of a block that holds this mode. Mode −1 is the observations."""
        return self.layout.order.index(mode + 1)

    def cells(self, values: Array) -> Array:
        """Shape one value per cell, (d_1, …, d_M), so that it broadcasts against a block."""
        return values[None].transpose(self.layout.order)

    def each(self, values: Array) -> Array:
        """Shape one value per observation of a block, (n,), so that it broadcasts against it."""
        return along(values, self.observation_axis, self.array.ndim)

    def _in_order_of_modes(self, values: Array) -> Array:
        """Transpose one value per cell from a block's order of axes back to (d_1, …, d_M)."""
        modes = [axis - 1 for axis in self.layout.order if axis > 0]
        return jnp.moveaxis(values, range(values.ndim), modes)

    def less(self, covariates: Array, coefficients: Array) -> "Blocks":
        """Return the sample x_n − Σ_j z_nj B_j, for z of shape (N, k) and B of (k, d_1, …, d_M).

        The product is formed in the stored order, so the sample is not transposed.
        """
        order = range(self.stored.ndim) if self.layout.in_place else self.layout.order
        coefficients = coefficients.transpose(0, *(axis for axis in order if axis > 0))
        if order[0] == 0:
            fitted = jnp.tensordot(covariates.T, coefficients, (0, 0))
        else:
            fitted = jnp.tensordot(coefficients, covariates.T, (0, 0))
        return Blocks(self.stored - fitted, self.layout)

    def projected(self, rows: Array, centre: Array) -> Array:
        """Return Σ_n r_jn (x_n − centre) for each row j of r, (k, N), as (k, d_1, …, d_M)."""
        residuals = self.array - self.cells(centre)
        return jax.vmap(functools.partial(self.total, residuals))(rows)

    def observation(self, index: Array) -> Array:
        """Return the observation with this index, (d_1, …, d_M)."""
        axis = self.observation_axis
        if self.layout.in_place:
            return lax.dynamic_index_in_dim(self.stored, index, 0, keepdims=False)
        if is_spread(self.array):  # an index would gather all data onto every device
            chosen = self.each(jnp.arange(self.array.shape[axis]) == index)
            values = jnp.where(chosen, self.array, 0).sum(axis)
        else:
            values = lax.dynamic_index_in_dim(self.array, index, axis, keepdims=False)
        return self._in_order_of_modes(values)

    def _walk(
        self, update: Callable[[PyTree, Array, Array, Array], PyTree], start: PyTree
    ) -> PyTree:
        """Fold `update(result, block, first, repeated)` over the blocks, from the result `start`.

        `first` is the index of the block's first observation. The last block overlaps the one
        before it, so that nothing is padded; `repeated` counts the observations that they share.
        """
        width, in_place = self.layout.width, self.layout.in_place
        n = self.array.shape[self.observation_axis]
        stored_axis = 0 if in_place else self.observation_axis

        def visit(number: Array, result: PyTree) -> PyTree:
            first = jnp.minimum(number * width, n - width)
            block = lax.dynamic_slice_in_dim(
                self.stored, first, width, stored_axis, allow_negative_indices=False
            )
            if in_place:
                block = block.transpose(self.layout.order)
            return update(result, block, first, number * width - first)

        return loops.fori_loop(0, math.ceil(n / width), visit, start)

    def sum(
        self, function: Callable[[Array, Array], Array], weights: Array, shape: tuple[int, ...]
    ) -> Array:
        """Add up `function(block, its weights)`, which has this shape, over the blocks.

        `weights` has shape (N,). An observation with a weight of zero must add nothing.
        """

        def without_values(block: Array, block_weights: Array) -> tuple[Array, None]:
            return function(block, block_weights), None

        like = jax.ShapeDtypeStruct(shape, weights.dtype)
        total, _ = self.sum_and_map(without_values, weights, like)
        return total

    def sum_and_map(
        self,
        function: Callable[[Array, Array], tuple[PyTree, PyTree]],
        weights: Array,
        like: PyTree,
    ) -> tuple[PyTree, Array]:
        """Return a sum over the blocks and a value for each observation, (N,), from one pass.

        `function(block, its weights)` gives the block's term of the sum, with the shapes of `like`,
        and its observations' values or None. A weight of zero must add nothing to the sum.
        """
        width = self.layout.width
        if width == len(weights):
            return function(self.array, weights)

        def add(
            result: tuple[PyTree, Array], block: Array, first: Array, repeated: Array
        ) -> tuple[PyTree, Array]:
            block_weights = lax.dynamic_slice_in_dim(
                weights, first, width, allow_negative_indices=False
            )
            block_weights = jnp.where(jnp.arange(width) < repeated, 0, block_weights)
            term, block_values = function(block, block_weights)
            total, values = result
            if block_values is not None:
                values = lax.dynamic_update_slice(
                    values, block_values, (first,), allow_negative_indices=False
                )
            return jax.tree.map(jnp.add, total, term), values

        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        return self._walk(add, (zeros, jnp.zeros_like(weights)))

    def total(self, block: Array, weights: Array) -> Array:
        """Return the weighted sum of the observations of one block, (d_1, …, d_M)."""
        return self._in_order_of_modes(jnp.tensordot(block, weights, (self.observation_axis, 0)))

    def average(self, function: Callable[[Array], Array], weights: Array) -> Array:
        """Return Σ_n w_n f(x_n), (d_1, …, d_M), for a function f that keeps a block's shape."""
        if self.observation_axis > 0:
            total = self.sum(lambda block, w: function(block) @ w, weights, self.array.shape[:-1])
            return self._in_order_of_modes(total)

        # The observations are large. A sum of a few, written out term by term, is one fused kernel.
        width = min(_STREAMS, len(weights))

        def add(block: Array, block_weights: Array) -> Array:
            terms = function(block) * self.each(block_weights)
            return functools.reduce(jnp.add, [terms[k] for k in range(width)])

        narrow = Blocks(self.stored, self.layout._replace(width=width))
        return self._in_order_of_modes(narrow.sum(add, weights, self.array.shape[1:]))

    def map(self, function: Callable[[Array], Array]) -> Array:
        """Collect what a function of a block gives for each of its observations, (N,)."""

        def write(values: Array, block: Array, first: Array, _: Array) -> Array:
            return lax.dynamic_update_slice(
                values, function(block), (first,), allow_negative_indices=False
            )

        n = self.array.shape[self.observation_axis]
        if self.layout.width == n:
            return function(self.array)
        return self._walk(write, jnp.zeros(n, self.array.dtype))


def _transposed(x: Array, order: tuple[int, ...]) -> Array:
    """Return x with its axes in this order, in a single copy."""
    transposed = x.transpose(order)
    if is_spread(x) or order == tuple(range(x.ndim)):
        return transposed
    # Unless it is flattened, XLA may make two copies: one in the old order, and one of that.
    return lax.optimization_barrier(transposed.ravel()).reshape(transposed.shape)


def in_blocks(x: Array, layout: Layout) -> Blocks:
    """Return the sample x, (N, d_1, …, d_M), in this layout."""
    return Blocks(x if layout.in_place else _transposed(x, layout.order), layout)
