"""How unusual an observation is, and which of its cells make it so.

`outlier_pvalues` judges a whole observation by its distance, and `outlier_contributions` shares
that distance among the cells. `flag_cells` finds the cells that the others contradict.

Given the other m observed cells, a cell's residual over its deviation is t on ν + m degrees of
freedom. Let K be the precision, r the residual, z² = (K r)_j²/K_jj for cell j, and δ the distance
without that cell. The square of the t is then z²(ν + m)/(ν + δ). So an observation that is large
in all its cells has no bad one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats, check_number
from tbfa_jax.model.density import (
    Distances,
    as_observations,
    distances_of,
    per_observation,
    residuals,
)
from tbfa_jax.model.extended import (
    AnyParams,
    ExtendedParams,
    Precision,
    cell_variances,
    count_extended,
    precision_of,
    separable_of,
)
from tbfa_jax.model.missing import MissingCells, observed_counts
from tbfa_jax.model.params import count_parameters, isotropy_of, ranks_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.special import distance_tail, expected_weight, scaled_log1p
from tbfa_jax.numerics.tensor import outer, squared_norms
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

LOOK_AHEAD = 3  # cells that are examined beyond the most flags, since bad cells mask each other


class _Remainder(NamedTuple):
    """The precision of the cells that are left, K − U'U, in each of N observations.

    Each cell that is taken out adds a row to U, as in a Cholesky factorisation.
    """

    solved: Array  # that precision times the residual, (N, p)
    diagonal: Array  # its diagonal, (N, p)
    rows: Array  # U, (N, steps, p)
    left: Array  # the cells not yet removed, (N, p)


def normal_square(z_square: Array, delta: Array, m: Array, eta: Array) -> Array:
    """Return the χ²_1 value that has the same p-value as a cell's t, given m other cells.

    The module explains z² and δ, and η is 1/ν. The approximation's error in the normal deviate is
    2% at ν + m = 3.
    """
    return (1 + (m - 0.5) * eta) * scaled_log1p(z_square / (1 + delta * eta), eta).value


def _remove_worst_cells(
    params: AnyParams, precision: Precision, residual: Array, missing: Array, steps: int
) -> tuple[_Remainder, Array, Array]:
    """Take out of each observation its cell with the largest z², `steps` times over.

    `residual` is (N, d_1, …, d_M), and the cells that are `missing`, (N, p), go first. Return what
    is left, and the cells' numbers and their z², both (steps, N).
    """
    n, p, shape, dtype = len(residual), params.mean.size, params.mean.shape, residual.dtype
    mode_precisions = [whitener.precision() for whitener in precision.whiteners]

    def column(cell: Array) -> Array:
        """Return the precision's column for this cell, (p,)."""
        if isinstance(params, ExtendedParams):
            return precision.solve(jax.nn.one_hot(cell, p, dtype=dtype).reshape(*shape, 1)).ravel()
        pairs = zip(mode_precisions, jnp.unravel_index(cell, shape), strict=True)
        return outer([matrix[index] for matrix, index in pairs]).ravel()

    def remove(before: _Remainder, step: Array) -> tuple[_Remainder, tuple[Array, Array]]:
        squares = jnp.where(missing, jnp.inf, before.solved**2 / before.diagonal)
        cell = jnp.argmax(jnp.where(before.left, squares, -1), 1)

        def at_cell(values: Array) -> Array:
            return jax.vmap(lambda of_observation, j: of_observation[..., j])(values, cell)

        pivot = jnp.sqrt(at_cell(before.diagonal))[:, None]
        columns = jax.vmap(column)(cell)
        row = (columns - jnp.einsum("ns,nsp->np", at_cell(before.rows), before.rows)) / pivot
        z = at_cell(before.solved)[:, None] / pivot
        left = before.left & (jnp.arange(p)[None] != cell[:, None])
        after = _Remainder(
            solved=before.solved - z * row,
            diagonal=before.diagonal - row**2,
            rows=before.rows.at[:, step].set(row),
            left=left,
        )
        return after, (cell, z[:, 0] ** 2)

    start = _Remainder(
        solved=precision.solve(jnp.moveaxis(residual, 0, -1)).reshape(p, n).T,
        diagonal=jnp.tile(precision.diagonal().reshape(1, p), (n, 1)),
        rows=jnp.zeros((n, steps, p), dtype),
        left=jnp.ones((n, p), bool),
    )
    end, (cells, squares) = loops.scan(remove, start, jnp.arange(steps))
    return end, cells, squares


def flag_cells(params: AnyParams, x: Array, cutoff: Array, most: int, max_missing: int) -> Array:
    """Return a mask of the cells that the others contradict, like x, (N, d_1, …, d_M).

    Missing cells are taken out first. Then the cell with the largest z² is, again and again. All
    are flagged up to the last one whose `normal_square` passed the cutoff. An observation may get
    more than `most` flags, which tells the caller that it has too many bad cells.
    """
    n, p = len(x), params.mean.size
    precision = precision_of(params)
    missing = jnp.isnan(x).reshape(n, p)
    # A value beyond this is flagged all the same, and would take the other cells' digits.
    limit = jnp.sqrt(cell_variances(params) / float(jnp.finfo(x.dtype).eps))
    residual = jnp.clip(jnp.nan_to_num(x - params.mean[None]), -limit[None], limit[None])
    steps = min(max_missing + most + LOOK_AHEAD, p - 1)
    end, cells, squares = _remove_worst_cells(params, precision, residual, missing, steps)

    # The distance after a step is that of the cells left at the end, plus all later z². It is
    # added up from the end, since subtracting a huge z² would leave no digits.
    step = jnp.arange(steps)[:, None]
    at_end = jnp.maximum(jnp.where(end.left, residual.reshape(n, p) * end.solved, 0).sum(1), 0)
    later = jnp.pad(jax.lax.cumsum(squares[1:], reverse=True), ((0, min(steps, 1)), (0, 0)))
    distances, n_others = at_end[None] + later, (p - 1 - step).astype(x.dtype)
    statistics = normal_square(squares, distances, n_others, 1 / params.nu)

    n_missing = missing.sum(1)[None]
    passed = (statistics > cutoff) & (step >= n_missing) & (step < n_missing + most + LOOK_AHEAD)
    is_flagged = step <= jnp.where(passed, step, -1).max(0, keepdims=True, initial=-1)

    def as_mask(cells: Array, is_flagged: Array) -> Array:
        return jnp.zeros(p, bool).at[cells].set(is_flagged)

    return (jax.vmap(as_mask, 1)(cells, is_flagged) & ~missing).reshape(x.shape)


def predictive_law(params: AnyParams, n: Tensor, leverage: Tensor) -> tuple[Array, Array]:
    """Return c and m such that a new observation has δ/(c p) ~ F(p, m).

    `params` were fitted to n observations, and the fitted mean has `leverage` times the variance of
    one. The law is exact for a Gaussian with an unstructured scatter, where it is Hotelling's, and
    nearly so for an isotropic one. Between them it goes by the scatter's parameters per cell.
    """
    shape, p = params.mean.shape, params.mean.size
    ranks, isotropic = ranks_of(separable_of(params)), isotropy_of(separable_of(params))
    if isinstance(params, ExtendedParams):
        n_parameters = int(count_extended(shape, ranks, isotropic, len(params.joint), scales=True))
    else:
        n_parameters = count_parameters(shape, ranks, isotropic)
    per_cell = 2 * (n_parameters - p) / p  # p + 1 if unstructured
    spare = jnp.maximum(n - 1 - per_cell, 1)
    df = p * (spare + 2) / max(1, per_cell - 1)  # m for a Gaussian, and n − p if unstructured
    eta = 1 / params.nu
    return n * (1 + leverage) / spare * (1 - 2 / df), 1 / (eta * (1 + 1 / n) + 1 / df)


@compiled()
def _pvalues(
    params: AnyParams,
    x: Array,
    missing_cells: tuple[MissingCells, ...],
    n: ArrayLike | None,
    leverage: ArrayLike | None,
) -> Array:
    delta, _, size = distances_of(params, x, missing_cells)
    multiplier, nu = jnp.ones_like(params.nu), params.nu
    if n is not None:
        n, leverage = jnp.asarray(n, x.dtype), jnp.asarray(leverage, x.dtype)
        multiplier, nu = predictive_law(params, n, leverage)
    return distance_tail(delta / multiplier, nu, size, params.mean.size)


def outlier_pvalues(
    params: AnyParams,
    x: ArrayLike,
    *,
    n_fitted: float | Array | None = None,
    leverage: ArrayLike | None = None,
    max_missing: int | None = None,
) -> Array:
    """Return each observation's chance of a distance at least this large, from δ/p ~ F(p, ν).

    x has shape (..., d_1, …, d_M), the result has its leading shape, and p counts the observed
    cells. A ν that was fitted to the same data has already made room for their outliers; rank
    those by `robust_weights`.

    New data lie further from estimates than from the truth. `n_fitted`, the number of observations
    that `params` were fitted to, allows for that. The variance of the fitted mean is taken to be
    `leverage` times an observation's: 1/n_fitted, or with covariates z'(Z'Z)⁻¹z for each.

    Example:
        >>> bool(tbfa.outlier_pvalues(params, x[0] + 100) < 1e-3)
        True
    """
    if n_fitted is not None:
        check_number(n_fitted, "n_fitted", 1, float(np.finfo(np.float32).max))
        leverage = 1 / n_fitted if leverage is None else as_floats(leverage, "leverage").ravel()
    elif leverage is not None:
        raise ValueError("leverage goes with n_fitted.")
    kernel = functools.partial(_pvalues, n=n_fitted, leverage=leverage)
    return per_observation(kernel, params, x, max_missing)


@compiled()
def _contributions(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    precision = precision_of(params)
    residual = residuals(params.mean, precision.complete(params.mean, x, missing_cells).x)
    contributions = jnp.moveaxis(residual * precision.solve(residual), -1, 0)
    return jnp.where(jnp.isnan(x) & ~jnp.isnan(contributions), 0, contributions)


def outlier_contributions(
    params: AnyParams, x: ArrayLike, *, max_missing: int | None = None
) -> Array:
    """Return each cell's share of δ, in the shape of x: (X − W) ∘ Σ_c⁻¹ (X − W) Σ_r⁻¹ for matrices.

    These are the Shapley values of the squared distance. They sum to δ, may be negative, and are
    zero in missing cells. A row's or a column's share is the sum over its cells.

    Example:
        >>> cells = tbfa.outlier_contributions(params, x[0].at[4, 1].add(50))
        >>> rows, columns = cells.sum(-1), cells.sum(-2)
        >>> int(rows.argmax()), int(columns.argmax())
        (4, 1)
    """
    return per_observation(_contributions, params, x, max_missing)


class Observations(NamedTuple):
    """What a summary needs to know about each observation."""

    log_densities: Array  # (N,)
    weights: Array  # E[τ | X], (N,)
    pvalues: Array  # (N,)
    contributions: Array  # each cell's share of δ, (N, d_1, …, d_M)
    distances: Array  # δ, (N,)
    cell_squares: Array  # `normal_square` of each cell given the others, and NaN if it is missing


@compiled(once=True)
def _describe(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Observations:
    precision = precision_of(params)
    completion = precision.complete(params.mean, x, missing_cells)
    residual = residuals(params.mean, completion.x)
    white = precision.whiten(residual)
    delta, size = squared_norms(white), observed_counts(x, missing_cells)
    solved = precision.whiten_transposed(white)
    residual, solved = jnp.moveaxis(residual, -1, 0), jnp.moveaxis(solved, -1, 0)
    distances = Distances(delta, precision.log_det() + completion.log_det, size)
    squares = solved**2 / precision.diagonal()[None]  # each cell's z²
    against_cells = (-1, *[1] * params.mean.ndim)  # the shape in which (N,) broadcasts against x
    delta_of_others = jnp.maximum(delta.reshape(against_cells) - squares, 0)
    n_others = size.reshape(against_cells) - 1
    return Observations(
        log_densities=distances.log_density(params.nu),
        weights=expected_weight(delta, 1 / params.nu, size),
        pvalues=distance_tail(delta, params.nu, size, params.mean.size),
        contributions=jnp.where(jnp.isnan(x), 0, residual * solved),
        distances=delta,
        cell_squares=jnp.where(
            jnp.isnan(x),
            jnp.nan,
            jnp.maximum(normal_square(squares, delta_of_others, n_others, 1 / params.nu), 0),
        ),
    )


def describe_observations(params: AnyParams, x: ArrayLike) -> Observations:
    """Return what a summary needs of a sample, (N, d_1, …, d_M), as NumPy's arrays.

    It takes one program, which is ready sooner than those of the public functions together.
    """
    return jax.device_get(_describe(*as_observations(params, x, None, extended=True)))
