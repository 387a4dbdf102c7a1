"""What missing cells take from the observed information: the missing information of Louis.

Let K = Σ⁻¹, and let h be the cells that an observation lacks. Its observed cells have the precision
K − G, where G = K_·h K_hh⁻¹ K_h·. With v = K r for its filled residual r, the information loses τG
for the mean, τGΣ̇v between the mean and the modes, and τ v'Σ̇GΣ̇v + ½ tr(GΣ̇GΣ̇) among the modes.

In shapes, n observations lack up to h of their p cells each, there are k covariates, and the modes
have P entries. G has the rank h, so a few missing cells in large observations need no p × p matrix.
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
from tbfa_jax.model.missing import MissingCells
from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import along, mode_products
from tbfa_jax.runtime import loops

_CHUNK_ENTRIES = 2**21  # the most in a temporary array, which keeps it in cache
# From this ratio of p to all missing cells, a column for each is less work than a p × p matrix.
_CELLS_PER_MISSING = 4


class MissingInformation(NamedTuple):
    """Sums over observations. The first three are lost to those blocks of the information.

    If `few_are_missing`, then `mean` and `covariance` are kept as roots R of the matrix RR', with a
    column for each missing cell.
    """

    mean: Array  # ((1 + k) p, (1 + k) p)
    cross: Array  # ((1 + k) p, P)
    modes: Array  # (P, P)
    covariance: Array  # Σ w K_hh⁻¹, at the missing cells' places among all cells, (p, p)


class Incomplete(NamedTuple):
    """A group of n observations that have missing cells."""

    cells: Array  # the row-major numbers of the missing cells, with p as padding, (n, h)
    scatter: Array  # their conditional scatter K_hh⁻¹, (n, h, h)
    v: Array  # K r, (n, d_1, …, d_M)
    weight: Array  # (n,)
    tau: Array  # (n,)
    design: Array  # (n, 1 + k)


def _count_entries(modes: Sequence[Mode]) -> int:
    """Return P, the number of loadings and uniquenesses."""
    return sum(leaf.size for leaf in jax.tree.leaves(modes))


def _forms_at_cells(modes: Sequence[Mode], precisions: Sequence[Array], cells: Array) -> Array:
    """Return the block of K Σ̇ K at these h cells, (P, h, h). It is a product over the modes."""
    indices = jnp.unravel_index(cells, tuple(map(len, precisions)))
    columns = [precision[:, index] for precision, index in zip(precisions, indices, strict=True)]
    blocks = [column[index] for column, index in zip(columns, indices, strict=True)]
    forms = []
    for axis, (mode, column) in enumerate(zip(modes, columns, strict=True)):
        other_blocks = blocks[:axis] + blocks[axis + 1 :]
        of_others = functools.reduce(jnp.multiply, other_blocks, jnp.ones_like(blocks[0]))
        half = (mode.loadings.T @ column)[:, None, :, None] * column[None, :, None, :]
        entries = stack_entries(mode, half + half.mT, column[:, :, None] * column[:, None, :])
        forms.append(entries * of_others[None])
    return jnp.concatenate(forms)


def _columns_by_cell(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[Array, Array, Array]:
    """Return three vectors for each missing cell: its indicator e, z ⊗ Ke, and (Ke)'Σ̇v.

    Their shapes are (p, n, h), ((1 + k) p, n, h) and (P, n, h). z is the row of the design.
    """
    (n, h), shape, p = group.cells.shape, group.v.shape[1:], group.v[0].size
    indicators = jax.nn.one_hot(group.cells, p, dtype=group.v.dtype, axis=0)
    as_residuals = indicators.reshape(*shape, n * h)
    solved = mode_products(precisions, as_residuals).reshape(1, p, n, h)
    repeated_v = jnp.repeat(jnp.moveaxis(group.v, 0, -1), h, -1)
    of_mean = (group.design.T[:, None, :, None] * solved).reshape(-1, n, h)
    of_modes = bilinear_forms(modes, precisions, as_residuals, repeated_v).reshape(-1, n, h)
    return indicators, of_mean, of_modes


def _traces_by_cells(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[Array, Array]:
    """Return Σ w tr(GΣ̇GΣ̇)/2, (P, P), and each observation's tr(GΣ̇), (n, P)."""
    forms = jax.vmap(functools.partial(_forms_at_cells, modes, precisions))(group.cells)
    products = jnp.einsum("najk,nkl->najl", forms, group.scatter)
    weighted = products * group.weight[:, None, None, None]
    pair_traces = jnp.einsum("najk,nbkj->ab", weighted, products)
    return pair_traces / 2, jnp.einsum("najj->na", products)


def _blocks_are_cheaper(modes: Sequence[Mode], h: int) -> bool:
    """Return whether `_traces_by_blocks` needs fewer products than `_traces_by_cells`."""
    lengths, entries = [len(mode.loadings) for mode in modes], _count_entries(modes)
    if max(lengths) ** 4 > _CHUNK_ENTRIES:  # the blocks need an array of d⁴ entries
        return False
    of_pairs = sum(map(math.prod, itertools.combinations_with_replacement(lengths, 2)))
    return math.prod(lengths) ** 2 * (h + of_pairs) < h**2 * entries * (h + entries)


def _traces_by_blocks(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete, indicators: Array
) -> tuple[Array, Array]:
    """Return the same as `_traces_by_cells`, in a way that suits many missing cells.

    With the projection H = GΣ, GΣ̇ is H times E = K_m Σ̇_m along one mode m alone. So products of
    H's blocks can be summed over the observations before they meet any E.
    """
    shape, (p, n, h) = group.v.shape[1:], indicators.shape
    axes = range(len(modes))
    solved = mode_products(precisions, indicators.reshape(*shape, n * h)).reshape(p, n, h)
    projections = jnp.einsum("anj,njk,bnk->nab", solved, group.scatter, indicators)
    projections = projections.reshape(n, *shape, *shape)
    changes = []  # E for each mode, (entries, d, d)
    for mode, precision in zip(modes, precisions, strict=True):
        d = len(precision)
        sigma_dots = _forms_at_cells([mode], [jnp.eye(d, dtype=precision.dtype)], jnp.arange(d))
        changes.append(precision[None] @ sigma_dots)

    def with_leading(*leading: int) -> Array:
        """Return H with these modes first in its rows and columns, and the others as one axis."""
        order = [*leading, *(axis for axis in axes if axis not in leading)]
        row_axes = [1 + axis for axis in order]
        column_axes = [1 + len(shape) + axis for axis in order]
        lengths = [shape[axis] for axis in leading]
        side = (*lengths, p // math.prod(lengths))
        return projections.transpose(0, *row_axes, *column_axes).reshape(n, *side, *side)

    @functools.cache
    def block(first: int, second: int) -> Array:
        """Return Σ w tr(GΣ̇GΣ̇) for the entries of two modes."""
        if first > second:
            return block(second, first).T
        arranged = with_leading(*sorted({first, second}))
        weighted = arranged * along(group.weight, 0, arranged.ndim)
        pattern = "nisjt,nktls->jkli" if first == second else "niasjbt,nkbtics->jkca"
        sums = jnp.einsum(pattern, weighted, arranged)
        return jnp.einsum("xjk,jkca,yca->xy", changes[first], sums, changes[second])

    traces = [jnp.einsum("nisjs,xji->nx", with_leading(axis), changes[axis]) for axis in axes]
    pair_traces = jnp.block([[block(first, second) for second in axes] for first in axes])
    return pair_traces / 2, jnp.hstack(traces)


def _missing_information_at_once(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[MissingInformation, Array]:
    """Return the same as `missing_information`, for a group that is small enough to hold."""

    def through_scatter(vectors: Array, weights: Array) -> Array:
        """Return Σ_n weight_n A_n K_hh⁻¹ A_n', for vectors A of shape (entries, n, h)."""
        weighted = jnp.einsum("anj,njk->ank", vectors, group.scatter * weights[:, None, None])
        return jnp.einsum("ank,bnk->ab", weighted, vectors)

    indicators, of_mean, of_modes = _columns_by_cell(modes, precisions, group)
    lost = through_scatter(jnp.concatenate([of_mean, of_modes]), group.weight * group.tau)
    if _blocks_are_cheaper(modes, group.cells.shape[1]):
        pair_traces, traces = _traces_by_blocks(modes, precisions, group, indicators)
    else:
        pair_traces, traces = _traces_by_cells(modes, precisions, group)
    n_mean = len(of_mean)
    missing = MissingInformation(
        mean=lost[:n_mean, :n_mean],
        cross=lost[:n_mean, n_mean:],
        modes=lost[n_mean:, n_mean:] + pair_traces,
        covariance=through_scatter(indicators, group.weight),
    )
    return missing, traces


def missing_information(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[MissingInformation, Array]:
    """Return the group's sums, and each observation's tr(GΣ̇), (n, P), which its score needs.

    A large group is summed in chunks of observations.
    """
    (n, h), p = group.cells.shape, group.v[0].size
    entries, n_mean = _count_entries(modes), p * group.design.shape[1]
    room_for_traces = p**2 if _blocks_are_cheaper(modes, h) else h**2 * entries
    room_per_observation = room_for_traces + h * (n_mean + entries)
    n_chunks = math.ceil(n / max(1, _CHUNK_ENTRIES // room_per_observation))
    if n_chunks == 1:
        return _missing_information_at_once(modes, precisions, group)

    def in_chunks(values: Array) -> Array:  # the padding has no weight
        padded = jnp.pad(values, [(0, -n % n_chunks), *[(0, 0)] * (values.ndim - 1)])
        return padded.reshape(n_chunks, -1, *values.shape[1:])

    def add(total: MissingInformation, chunk: Incomplete) -> tuple[MissingInformation, Array]:
        missing, traces = _missing_information_at_once(modes, precisions, chunk)
        return jax.tree.map(jnp.add, total, missing), traces

    shapes = (n_mean, n_mean), (n_mean, entries), (entries, entries), (p, p)
    zeros = MissingInformation(*(jnp.zeros(shape, group.v.dtype) for shape in shapes))
    total, traces = loops.scan(add, zeros, jax.tree.map(in_chunks, group))
    return total, traces.reshape(-1, entries)[:n]


def few_are_missing(missing_cells: Sequence[MissingCells], p: int) -> bool:
    """Return whether the whole sample lacks so few cells that roots beat p × p matrices."""
    return _CELLS_PER_MISSING * sum(group.cells.size for group in missing_cells) <= p


def missing_information_as_roots(
    modes: Sequence[Mode], precisions: Sequence[Array], group: Incomplete
) -> tuple[MissingInformation, Array]:
    """Return the same as `missing_information`, but with `mean` and `covariance` as roots."""
    (n, h), p = group.cells.shape, group.v[0].size
    # The scatter is zero in the padding, where ones on the diagonal let it be factorised.
    padding = jax.vmap(jnp.diag)((group.cells == p).astype(group.v.dtype))
    scatter_roots = group.scatter @ jax.vmap(inverse_root)(group.scatter + padding).mT

    def root_of(vectors: Array, weights: Array) -> Array:
        """Return a root of Σ_n weight_n A_n K_hh⁻¹ A_n', for vectors A of shape (entries, n, h)."""
        scaled = scatter_roots * safe_sqrt(weights)[:, None, None]
        return jnp.einsum("anj,njk->ank", vectors, scaled).reshape(-1, n * h)

    indicators, of_mean, of_modes = _columns_by_cell(modes, precisions, group)
    mean_root = root_of(of_mean, group.weight * group.tau)
    modes_root = root_of(of_modes, group.weight * group.tau)
    pair_traces, traces = _traces_by_cells(modes, precisions, group)
    missing = MissingInformation(
        mean=mean_root,
        cross=mean_root @ modes_root.T,
        modes=modes_root @ modes_root.T + pair_traces,
        covariance=root_of(indicators, group.weight),
    )
    return missing, traces


def total_missing_information(
    groups: Sequence[MissingInformation], *, as_roots: bool
) -> MissingInformation:
    """Add up the groups' losses. A root of a sum is the terms' roots side by side."""

    def add(matrices: Sequence[Array]) -> Array:
        return functools.reduce(jnp.add, matrices)

    mean, cross, modes, covariance = zip(*groups, strict=True)
    if as_roots:
        return MissingInformation(jnp.hstack(mean), add(cross), add(modes), jnp.hstack(covariance))
    return MissingInformation(add(mean), add(cross), add(modes), add(covariance))
