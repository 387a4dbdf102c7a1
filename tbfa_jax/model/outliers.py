"""How unusual an observation is, and why.

Which cells of an observation the others contradict.

Given the other m observed cells, a cell's residual over its deviation is t on ν + m degrees of
freedom. With z² = (K r)_j²/K_jj, and δ the distance without the cell, its square is
z²(ν + m)/(ν + δ). So an observation that is large in all its cells has no bad one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.inputs import as_floats, check_number
from tbfa_jax.model.density import Distances, as_observations, measure, per_observation, residuals
from tbfa_jax.model.extended import (
    AnyParams,
    ExtendedParams,
    cell_variances,
    count_extended,
    precision_of,
    separable_of,
)
from tbfa_jax.model.missing import Holes, observed_counts
from tbfa_jax.model.params import count_parameters, isotropy_of, ranks_of
from tbfa_jax.numerics.special import distance_tail, expected_weight, scaled_log1p
from tbfa_jax.numerics.tensor import outer, squared_norms
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

LOOK_AHEAD = 3  # cells past the bound, since bad cells mask each other


class _Removal(NamedTuple):
    """The precision of the cells that are left, K − U'U, in each of N observations."""

    solved: Array  # that precision times the residual, (N, p)
    diagonal: Array  # its diagonal, (N, p)
    rows: Array  # U, (N, steps, p)
    left: Array  # the cells not yet removed, (N, p)


def normal_square(z_square: Array, delta: Array, m: Array, eta: Array) -> Array:
    """The χ²_1 value with the p-value of that t. Its error in the deviate is 2% at ν + m = 3."""
    return (1 + (m - 0.5) * eta) * scaled_log1p(z_square / (1 + delta * eta), eta).value


def flag_cells(params: AnyParams, x: Array, cutoff: Array, most: int, max_missing: int) -> Array:
    """A mask like x, (N, d_1, …, d_M). More than `most` flags in an observation mean too many.

    The cell with the largest z² is taken out, again and again. All are flagged up to the last one
    whose `normal_square` passed the cutoff. Holes are taken out first.
    """
    (n, *shape), p, whole = x.shape, params.mean.size, precision_of(params)
    precisions = [whitener.precision() for whitener in whole.whiteners]
    holes = jnp.isnan(x).reshape(n, p)
    # A value beyond this is flagged all the same, and would take the other cells' digits.
    limit = jnp.sqrt(cell_variances(params) / float(jnp.finfo(x.dtype).eps))
    residual = jnp.clip(jnp.nan_to_num(x - params.mean[None]), -limit[None], limit[None])
    steps = min(max_missing + most + LOOK_AHEAD, p - 1)

    def column(cell: Array) -> Array:
        if isinstance(params, ExtendedParams):
            return whole.solve(jax.nn.one_hot(cell, p, dtype=x.dtype).reshape(*shape, 1)).ravel()
        pairs = zip(precisions, jnp.unravel_index(cell, tuple(shape)), strict=True)
        return outer([precision[index] for precision, index in pairs]).ravel()

    def remove(last: _Removal, step: Array) -> tuple[_Removal, tuple[Array, Array]]:
        squares = jnp.where(holes, jnp.inf, last.solved**2 / last.diagonal)
        cell = jnp.argmax(jnp.where(last.left, squares, -1), 1)

        def at_cell(values: Array) -> Array:
            return jax.vmap(lambda own, j: own[..., j])(values, cell)

        deviation = jnp.sqrt(at_cell(last.diagonal))[:, None]
        row = (
            jax.vmap(column)(cell) - jnp.einsum("ns,nsp->np", at_cell(last.rows), last.rows)
        ) / deviation
        z = at_cell(last.solved)[:, None] / deviation
        left = last.left & (jnp.arange(p)[None] != cell[:, None])
        after = _Removal(
            last.solved - z * row, last.diagonal - row**2, last.rows.at[:, step].set(row), left
        )
        return after, (cell, z[:, 0] ** 2)

    start = _Removal(
        solved=whole.solve(jnp.moveaxis(residual, 0, -1)).reshape(p, n).T,
        diagonal=jnp.tile(whole.diagonal().reshape(1, p), (n, 1)),
        rows=jnp.zeros((n, steps, p), x.dtype),
        left=jnp.ones((n, p), bool),
    )
    number = jnp.arange(steps)[:, None]
    end, (cells, squares) = loops.scan(remove, start, number[:, 0])
    # Distances are added up from the last, since subtracting a huge z² would leave no digits.
    least = jnp.maximum(jnp.where(end.left, residual.reshape(n, p) * end.solved, 0).sum(1), 0)
    later = jnp.pad(jax.lax.cumsum(squares[1:], reverse=True), ((0, min(steps, 1)), (0, 0)))
    values = normal_square(
        squares, least[None] + later, (p - 1 - number).astype(x.dtype), 1 / params.nu
    )
    count = holes.sum(1)[None]
    passed = (values > cutoff) & (number >= count) & (number < count + most + LOOK_AHEAD)
    taken = number <= jnp.where(passed, number, -1).max(0, keepdims=True, initial=-1)
    flags = jax.vmap(lambda own, value: jnp.zeros(p, bool).at[own].set(value), 1)(cells, taken)
    return (flags & ~holes).reshape(x.shape)


def predictive_law(params: AnyParams, n: Any, leverage: Any) -> tuple[Array, Array]:
    """c and m for which a new observation has δ/(c p) ~ F(p, m), if `params` were fitted to n.

    It is exact for a Gaussian with an unstructured scatter, where it is Hotelling's law, and nearly
    so for an isotropic one. Between them it goes by the scatter's parameters per cell.
    """
    shape, p = params.mean.shape, params.mean.size
    structure = shape, ranks_of(separable_of(params)), isotropy_of(separable_of(params))
    count = count_parameters(*structure)
    if isinstance(params, ExtendedParams):
        count = int(count_extended(*structure, len(params.joint), scales=True))
    per_cell = 2 * (count - p) / p  # p + 1 if unstructured
    spare = jnp.maximum(n - 1 - per_cell, 1)
    df = p * (spare + 2) / max(1, per_cell - 1)
    eta = 1 / params.nu
    return n * (1 + leverage) / spare * (1 - 2 / df), 1 / (eta * (1 + 1 / n) + 1 / df)


@compiled()
def _pvalues(params: AnyParams, x: Array, holes: tuple[Holes, ...], n: Any, leverage: Any) -> Array:
    delta, _, size = measure(params, x, holes)
    multiplier, nu = jnp.ones_like(params.nu), params.nu
    if n is not None:
        multiplier, nu = predictive_law(params, *(jnp.asarray(a, x.dtype) for a in (n, leverage)))
    return distance_tail(delta / multiplier, nu, size, params.mean.size)


def outlier_pvalues(
    params: AnyParams,
    x: Any,
    *,
    n_fitted: Any = None,
    leverage: Any = None,
    max_missing: int | None = None,
) -> Array:
    """The chance of a distance at least this large, from δ/p ~ F(p, ν).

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
def _contributions(params: AnyParams, x: Array, holes: tuple[Holes, ...]) -> Array:
    precision = precision_of(params)
    residual = residuals(params.mean, precision.complete(params.mean, x, holes).x)
    contributions = jnp.moveaxis(residual * precision.solve(residual), -1, 0)
    return jnp.where(jnp.isnan(x) & ~jnp.isnan(contributions), 0, contributions)


def outlier_contributions(params: AnyParams, x: Any, *, max_missing: int | None = None) -> Array:
    """Each cell's share of δ, in the shape of x: (X − W) ∘ Σ_c⁻¹ (X − W) Σ_r⁻¹ for matrices.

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
    """What a summary needs of each observation."""

    log_densities: Array
    weights: Array
    pvalues: Array
    contributions: Array
    distances: Array
    cell_squares: Array  # `normal_square` of each cell given the others, and NaN in holes


@compiled(once=True)
def _describe(params: AnyParams, x: Array, holes: tuple[Holes, ...]) -> Observations:
    precision = precision_of(params)
    completion = precision.complete(params.mean, x, holes)
    residual = residuals(params.mean, completion.x)
    white = precision.whiten(residual)
    delta, size, solved = (
        squared_norms(white),
        observed_counts(x, holes),
        precision.whiten_transposed(white),
    )
    residual, solved = (jnp.moveaxis(a, -1, 0) for a in (residual, solved))
    distances = Distances(delta, precision.log_det() + completion.log_det, size)
    squares = solved**2 / precision.diagonal()[None]
    each = (-1, *[1] * params.mean.ndim)
    rest, others = jnp.maximum(delta.reshape(each) - squares, 0), size.reshape(each) - 1
    return Observations(
        log_densities=distances.log_density(params.nu),
        weights=expected_weight(delta, 1 / params.nu, size),
        pvalues=distance_tail(delta, params.nu, size, params.mean.size),
        contributions=jnp.where(jnp.isnan(x), 0, residual * solved),
        distances=delta,
        cell_squares=jnp.where(
            jnp.isnan(x),
            jnp.nan,
            jnp.maximum(normal_square(squares, rest, others, 1 / params.nu), 0),
        ),
    )


def describe_observations(params: AnyParams, x: Any) -> Observations:
    """In one program, which compiles sooner than the public functions together."""
    return jax.device_get(_describe(*as_observations(params, x, None, extended=True)))
