"""What holes take from the observed information: the missing information of Louis's identity.

An observation with holes h has the precision K − G, where G = K_·h K_hh⁻¹ K_h·. With v = K r for
its filled residual, the information loses τG for the mean, τGΣ̇v between the mean and the modes,
and τ v'Σ̇GΣ̇v + ½ tr(GΣ̇GΣ̇) among the modes.

G has the rank h, so a few holes in large observations need no p × p matrix.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.forms import bilinear_forms, stack_entries
from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import along, mode_products
from tbfa_jax.runtime import loops

_CHUNK_ENTRIES = 2**21  # the most in a temporary array, which keeps it in cache
_CELLS_PER_HOLE = 4  # from here on, a column for each hole is less work than a p × p matrix


class MissingInformation(NamedTuple):
    """Sums over observations. The first three are lost to those blocks of the information.

    If the holes `are_few`, `mean` and `covariance` are roots, with a column for each hole.
    """

    mean: Array
    cross: Array
    modes: Array
    covariance: Array  # Σ w K_hh⁻¹, at the holes' places among all cells, (p, p)


class Incomplete(NamedTuple):
    """Observations with holes. Every field has a leading axis for them."""

    cells: Array  # the holes, (h,)
    scatter: Array  # K_hh⁻¹
    v: Array  # (d_1, …, d_M)
    weight: Array
    tau: Array
    design: Array  # (1 + k,)


def _hole_forms(modes: Sequence[Mode], precisions: Sequence[Array], cells: Array) -> Array:
    """K Σ̇ K at one observation's holes, (P, h, h). It is a product over the modes."""
    indices = jnp.unravel_index(cells, tuple(map(len, precisions)))
    columns = [precision[:, index] for precision, index in zip(precisions, indices, strict=True)]
    own = [column[index] for column, index in zip(columns, indices, strict=True)]
    parts = []
    for axis, (mode, column) in enumerate(zip(modes, columns, strict=True)):
        others = functools.reduce(jnp.multiply, own[:axis] + own[axis + 1 :], jnp.ones_like(own[0]))
        half = (mode.loadings.T @ column)[:, None, :, None] * column[None, :, None, :]
        entries = stack_entries(mode, half + half.mT, column[:, :, None] * column[:, None, :])
        parts.append(entries * others[None])
    return jnp.concatenate(parts)


def _hole_columns(
    modes: Sequence[Mode], precisions: Sequence[Array], chunk: Incomplete
) -> tuple[Array, Array, Array]:
    """For each hole: its unit vector e, then z ⊗ Ke, and (Ke)'Σ̇v. Each is (entries, n, h)."""
    (n, h), shape, p = chunk.cells.shape, chunk.v.shape[1:], chunk.v[0].size
    marks = jax.nn.one_hot(chunk.cells, p, dtype=chunk.v.dtype, axis=0)
    units = marks.reshape(*shape, n * h)
    solved = mode_products(precisions, units).reshape(1, p, n, h)
    repeated = jnp.repeat(jnp.moveaxis(chunk.v, 0, -1), h, -1)
    return (
        marks,
        (chunk.design.T[:, None, :, None] * solved).reshape(-1, n, h),
        bilinear_forms(modes, precisions, units, repeated).reshape(-1, n, h),
    )


def _traces(
    modes: Sequence[Mode], precisions: Sequence[Array], chunk: Incomplete
) -> tuple[Array, Array]:
    """Σ w tr(GΣ̇GΣ̇)/2, (P, P), and each observation's tr(GΣ̇), (n, P)."""
    pairs = jax.vmap(functools.partial(_hole_forms, modes, precisions))(chunk.cells)
    pairs = jnp.einsum("najk,nkl->najl", pairs, chunk.scatter)
    squares = jnp.einsum("najk,nbkj->ab", pairs * chunk.weight[:, None, None, None], pairs)
    return squares / 2, jnp.einsum("najj->na", pairs)


def _blocks_are_cheaper(modes: Sequence[Mode], h: int) -> bool:
    """By the products for one observation. The blocks also need an array of d⁴ entries."""
    lengths, entries = [len(mode.loadings) for mode in modes], _count_entries(modes)
    of_pairs = sum(map(math.prod, itertools.combinations_with_replacement(lengths, 2)))
    fits = max(lengths) ** 4 <= _CHUNK_ENTRIES
    return fits and math.prod(lengths) ** 2 * (h + of_pairs) < h**2 * entries * (h + entries)


def _count_entries(modes: Sequence[Mode]) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(modes))


def _traces_by_blocks(
    modes: Sequence[Mode], precisions: Sequence[Array], chunk: Incomplete, marks: Array
) -> tuple[Array, Array]:
    """`_traces`, for many holes. With H = GΣ, GΣ̇ is H times E = K_m Σ̇_m along one mode alone.

    So products of H's blocks can be summed over the observations before they meet any E.
    """
    shape, (p, n, h) = chunk.v.shape[1:], marks.shape
    solved = mode_products(precisions, marks.reshape(*shape, n * h)).reshape(p, n, h)
    whole = jnp.einsum("anj,njk,bnk->nab", solved, chunk.scatter, marks).reshape(n, *shape, *shape)
    changes = [
        k[None] @ _hole_forms([mode], [jnp.eye(len(k), dtype=k.dtype)], jnp.arange(len(k)))
        for mode, k in zip(modes, precisions, strict=True)
    ]

    def leading(*axes: int) -> Array:
        """H with these modes first among its rows and its columns, and all others as one axis."""
        order = [*axes, *(k for k in range(len(shape)) if k not in axes)]
        moved = whole.transpose(0, *(1 + k for k in order), *(1 + len(shape) + k for k in order))
        side = (*(shape[k] for k in axes), p // math.prod(shape[k] for k in axes))
        return moved.reshape(n, *side, *side)

    @functools.cache
    def block(first: int, second: int) -> Array:
        if first > second:
            return block(second, first).T
        own = leading(*sorted({first, second}))
        weighted = own * along(chunk.weight, 0, own.ndim)
        pattern = "nisjt,nktls->jkli" if first == second else "niasjbt,nkbtics->jkca"
        sums = jnp.einsum(pattern, weighted, own)
        return jnp.einsum("xjk,jkca,yca->xy", changes[first], sums, changes[second])

    axes = range(len(modes))
    once = [jnp.einsum("nisjs,xji->nx", leading(axis), changes[axis]) for axis in axes]
    return jnp.block([[block(a, b) for b in axes] for a in axes]) / 2, jnp.hstack(once)


def _of_chunk(
    modes: Sequence[Mode], precisions: Sequence[Array], chunk: Incomplete
) -> tuple[MissingInformation, Array]:
    def through_scatter(vectors: Array, weights: Array) -> Array:
        """Σ_n weight_n A_n K_hh⁻¹ A_n', for A of shape (entries, n, h)."""
        weighted = jnp.einsum("anj,njk->ank", vectors, chunk.scatter * weights[:, None, None])
        return jnp.einsum("ank,bnk->ab", weighted, vectors)

    marks, of_mean, of_modes = _hole_columns(modes, precisions, chunk)
    lost = through_scatter(jnp.concatenate([of_mean, of_modes]), chunk.weight * chunk.tau)
    m, by_blocks = len(of_mean), _blocks_are_cheaper(modes, chunk.cells.shape[1])
    of_traces = functools.partial(_traces_by_blocks, marks=marks) if by_blocks else _traces
    squares, traces = of_traces(modes, precisions, chunk)
    missing = MissingInformation(
        mean=lost[:m, :m],
        cross=lost[:m, m:],
        modes=lost[m:, m:] + squares,
        covariance=through_scatter(marks, chunk.weight),
    )
    return missing, traces


def are_few(holes: Sequence[Holes], p: int) -> bool:
    return _CELLS_PER_HOLE * sum(group.cells.size for group in holes) <= p


def missing_roots(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[MissingInformation, Array]:
    """`missing_information`, for holes that `are_few`."""
    (n, h), p = group.cells.shape, group.v[0].size
    padding = jax.vmap(jnp.diag)((group.cells == p).astype(group.v.dtype))
    roots = group.scatter @ jax.vmap(inverse_root)(group.scatter + padding).mT

    def root_of(vectors: Array, weights: Array) -> Array:
        scaled = roots * safe_sqrt(weights)[:, None, None]
        return jnp.einsum("anj,njk->ank", vectors, scaled).reshape(-1, n * h)

    marks, *columns = _hole_columns(modes, precisions, group)
    of_mean, of_modes = (root_of(own, group.weight * group.tau) for own in columns)
    squares, traces = _traces(modes, precisions, group)
    missing = MissingInformation(
        mean=of_mean,
        cross=of_mean @ of_modes.T,
        modes=of_modes @ of_modes.T + squares,
        covariance=root_of(marks, group.weight),
    )
    return missing, traces


def missing_information(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[MissingInformation, Array]:
    """The group's sums, and each observation's tr(GΣ̇), (n, P), which its score needs."""
    (n, h), p = group.cells.shape, group.v[0].size
    entries, m = _count_entries(modes), p * group.design.shape[1]
    of_traces = p**2 if _blocks_are_cheaper(modes, h) else h**2 * entries
    count = math.ceil(n / max(1, _CHUNK_ENTRIES // (of_traces + h * (m + entries))))
    if count == 1:
        return _of_chunk(modes, precisions, group)

    def in_chunks(values: Array) -> Array:  # the padding has no weight
        padded = jnp.pad(values, [(0, -n % count), *[(0, 0)] * (values.ndim - 1)])
        return padded.reshape(count, -1, *values.shape[1:])

    def add(total: MissingInformation, chunk: Incomplete) -> tuple[MissingInformation, Array]:
        missing, traces = _of_chunk(modes, precisions, chunk)
        return jax.tree.map(jnp.add, total, missing), traces

    shapes = (m, m), (m, entries), (entries, entries), (p, p)
    zeros = MissingInformation(*(jnp.zeros(shape, group.v.dtype) for shape in shapes))
    total, traces = loops.scan(add, zeros, jax.tree.map(in_chunks, group))
    return total, traces.reshape(-1, entries)[:n]
