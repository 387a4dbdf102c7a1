"""What holes take from the observed information: the missing information of Louis's identity.

An observation with holes h has the precision K − G, where G = K_·h K_hh⁻¹ K_h·. With v = K r for
its filled residual, the information loses τG for the mean, τGΣ̇v between the mean and the modes,
and τ v'Σ̇GΣ̇v + ½ tr(GΣ̇GΣ̇) among the modes.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.forms import bilinear_forms
from tbfa_jax.inference.traces import stack_entries
from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.tensor import mode_products
from tbfa_jax.runtime import loops

_CHUNK_ENTRIES = 2**21  # the most in a temporary array, which keeps it in cache


class MissingInformation(NamedTuple):
    """Sums over observations. The first three are lost to those blocks of the information."""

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


def _of_chunk(
    modes: Sequence[Mode], precisions: Sequence[Array], chunk: Incomplete
) -> tuple[MissingInformation, Array]:
    (n, h), shape, p = chunk.cells.shape, chunk.v.shape[1:], chunk.v[0].size
    marks = (jnp.arange(p, dtype=chunk.cells.dtype)[:, None, None] == chunk.cells[None]).astype(
        chunk.v.dtype
    )
    units = marks.reshape(*shape, n * h)  # one unit vector for each hole
    repeated = jnp.repeat(jnp.moveaxis(chunk.v, 0, -1), h, -1)
    of_mean = chunk.design.T[:, None, :, None] * mode_products(precisions, units).reshape(
        1, p, n, h
    )
    of_mean = of_mean.reshape(-1, n, h)
    of_modes = bilinear_forms(modes, precisions, units, repeated).reshape(-1, n, h)

    def through_scatter(vectors: Array, weights: Array) -> Array:
        """Σ_n weight_n A_n K_hh⁻¹ A_n', for A of shape (entries, n, h)."""
        weighted = jnp.einsum("anj,njk->ank", vectors, chunk.scatter * weights[:, None, None])
        return jnp.einsum("ank,bnk->ab", weighted, vectors)

    lost = through_scatter(jnp.concatenate([of_mean, of_modes]), chunk.weight * chunk.tau)
    pairs = jax.vmap(functools.partial(_hole_forms, modes, precisions))(chunk.cells)
    pairs, m = jnp.einsum("najk,nkl->najl", pairs, chunk.scatter), len(of_mean)
    squares = jnp.einsum("najk,nbkj->ab", pairs * chunk.weight[:, None, None, None], pairs)
    missing = MissingInformation(
        mean=lost[:m, :m],
        cross=lost[:m, m:],
        modes=lost[m:, m:] + squares / 2,
        covariance=through_scatter(marks, chunk.weight),
    )
    return missing, jnp.einsum("najj->na", pairs)


def missing_information(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[MissingInformation, Array]:
    """The group's sums, and each observation's tr(GΣ̇), (n, P), which its score needs."""
    (n, h), p = group.cells.shape, group.v[0].size
    entries, m = sum(leaf.size for leaf in jax.tree.leaves(modes)), p * group.design.shape[1]
    count = math.ceil(n / max(1, _CHUNK_ENTRIES // (h * h * entries + h * m)))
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
