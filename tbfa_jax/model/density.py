"""The log-density and the log-likelihood, in O(N·p·q) and differentiable to any order.

`distances_of` finds each observation's distance δ, and `Distances.log_density` turns that into the
density. The public functions are at the end. Between them lie two rules for derivatives, which
change no value: for complete data they put the one pass of `gradient` in place of autodiff.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats, as_weights
from tbfa_jax.data.messages import Names
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.model.checks import as_any_params, as_params
from tbfa_jax.model.extended import AnyParams, ExtendedParams, precision_of
from tbfa_jax.model.gradient import densities_and_gradient
from tbfa_jax.model.missing import MissingCells, find_missing_cells, observed_counts
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.special import radial_value
from tbfa_jax.numerics.tensor import squared_norms
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import split_like
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import linear_call


class Distances(NamedTuple):
    """All that the density needs of each observation's observed cells."""

    delta: Array  # squared Mahalanobis distance, (N,)
    log_det: Array  # of their scatter, (N,) or one scalar for all
    size: Array  # their number, (N,) or one scalar for all

    def log_density(self, nu: Array) -> Array:
        """Return each observation's log-density, (N,). It is zero if no cell is observed."""
        value = radial_value(self.delta, 1 / nu, self.size) - self.log_det / 2
        return jnp.where(self.size > 0, value, 0)


def residuals(mean: Array, x: Array) -> Array:
    """Return X − W as (d_1, …, d_M, N): products are fast with the observations last."""
    return jnp.moveaxis(x, 0, -1) - mean[..., None]


def distances_of(params: AnyParams, x: Array, missing_cells: Sequence[MissingCells]) -> Distances:
    """Return the distances of a sample, (N, d_1, …, d_M), with these missing cells."""
    precision = precision_of(params)
    completion = precision.complete(params.mean, x, missing_cells)
    white = precision.whiten(residuals(params.mean, completion.x))
    log_det = precision.log_det() + completion.log_det
    return Distances(squared_norms(white), log_det, observed_counts(x, missing_cells))


def as_observations(
    params: AnyParams, x: object, max_missing: int | None, *, extended: bool = False
) -> tuple[PyTree, Array, tuple[MissingCells, ...]]:
    """Return a user's parameters and data, checked and in one float type, and the missing cells.

    x has shape (..., d_1, …, d_M). `ExtendedParams` are refused unless `extended` is set.
    """
    names = Names(x)
    x = as_floats(x)
    params = as_any_params(params, x.dtype) if extended else as_params(params, x.dtype)
    shape = params.mean.shape
    if x.shape[max(0, x.ndim - len(shape)) :] != shape:
        raise ValueError(f"x must end in the shape of the mean, {shape}, but has shape {x.shape}.")
    missing_cells = find_missing_cells(x, params.mean.size, max_missing, names)
    return params, x.astype(params.mean.dtype), missing_cells


def per_observation(
    kernel: Callable[[PyTree, Array, tuple[MissingCells, ...]], PyTree],
    params: AnyParams,
    x: ArrayLike,
    max_missing: int | None,
) -> PyTree:
    """Check the arguments, and return `kernel(params, x, missing_cells)` with x's leading axes.

    The kernel itself takes and gives arrays with one leading axis, of N observations.
    """
    params, x, missing_cells = as_observations(params, x, max_missing, extended=True)
    leading = x.shape[: x.ndim - params.mean.ndim]
    result = kernel(params, x.reshape(-1, *params.mean.shape), missing_cells)
    result = jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), result)
    return split_like(result, x, len(leading))


@compiled()
def log_densities(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    """Return the log-densities, (N,), of a checked sample, (N, d_1, …, d_M)."""
    return distances_of(params, x, missing_cells).log_density(params.nu)


def _moves(tangent: Array | SymbolicZero) -> bool:
    """Return whether a derivative is being taken in the argument that has this tangent."""
    return not isinstance(tangent, SymbolicZero)


def _has_fast_gradient(
    params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]
) -> bool:
    """Return whether `densities_and_gradient` applies: to a separable model of complete data."""
    return not missing_cells and len(x) > 0 and not isinstance(params, ExtendedParams)


def _plain_sum(params: Params, x: Array, weights: Array) -> Array:
    """Return the weighted log-likelihood of complete data."""
    return (weights * log_densities(params, x, ())).sum()


_complete_sum = jax.custom_jvp(_plain_sum)


@functools.partial(_complete_sum.defjvp, symbolic_zeros=True)
def _complete_sum_jvp(
    primals: tuple[Params, Array, Array], tangents: tuple[Params, Array, Array]
) -> tuple[Array, Array]:
    """Return the sum and its change by `densities_and_gradient`, which autodiff takes further."""
    params, x, weights = primals
    params_change, x_change, weights_change = tangents
    densities, gradient = densities_and_gradient(params, x, weights)
    slopes = jax.tree.leaves((gradient, densities))  # the slope in a weight is its log-density
    changes = jax.tree.leaves((params_change, weights_change))
    pairs = zip(slopes, changes, strict=True)
    terms = [(slope * change).sum() for slope, change in pairs if _moves(change)]
    if _moves(x_change):
        terms.append(jax.jvp(lambda x: _plain_sum(params, x, weights), (x,), (x_change,))[1])
    return (weights * densities).sum(), functools.reduce(jnp.add, terms, jnp.zeros((), x.dtype))


@jax.custom_jvp
def _complete_densities(params: Params, x: Array) -> Array:
    """Return the log-densities of complete data, (N,), with a fast gradient of any weighted sum."""
    return log_densities(params, x, ())


def _change_of_densities(point: tuple[Params, Array], changes: dict[int, Array]) -> Array:
    """Return the linear change in the log-densities at `point`, which is (params, x), as (N,).

    `changes` holds the tangents of the point's leaves that move, under the leaves' numbers.
    """
    leaves, structure = jax.tree.flatten(point)

    def densities(moving: dict[int, Array]) -> Array:
        moved = [moving.get(k, leaf) for k, leaf in enumerate(leaves)]
        params, x = jax.tree.unflatten(structure, moved)
        return log_densities(params, x, ())

    return jax.jvp(densities, ({k: leaves[k] for k in changes},), (changes,))[1]


def _gradient_of_sum(
    point: tuple[Params, Array], numbers: tuple[int, ...], weights: Array
) -> dict[int, Array]:
    """Return the gradient of the weighted sum of log-densities in these leaves of the parameters.

    This is the transpose of `_change_of_densities`, if x does not move.
    """
    _, gradient = densities_and_gradient(*point, weights)
    slopes = jax.tree.leaves(gradient)
    return {k: slopes[k] for k in numbers}


@functools.partial(_complete_densities.defjvp, symbolic_zeros=True)
def _complete_densities_jvp(
    primals: tuple[Params, Array], tangents: tuple[Params, Array]
) -> tuple[Array, Array]:
    densities = _complete_densities(*primals)
    changes = {k: change for k, change in enumerate(jax.tree.leaves(tangents)) if _moves(change)}
    _, x_change = tangents
    if _moves(x_change):
        return densities, _change_of_densities(primals, changes)
    return densities, linear_call(
        _change_of_densities, _gradient_of_sum, primals, changes, densities, always=True
    )


def log_prob_for_sums(params: AnyParams, x: ArrayLike, max_missing: int | None) -> Array:
    """Return the values of `log_prob`, such that their sum has the fast gradient.

    It is for a caller such as NumPyro, which adds up the log-densities itself.
    """

    def densities(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
        if _has_fast_gradient(params, x, missing_cells):
            return _complete_densities(params, x)
        return log_densities(params, x, missing_cells)

    return per_observation(densities, params, x, max_missing)


@compiled()
def weighted_log_density(
    params: AnyParams, x: Array, weights: Array, missing_cells: tuple[MissingCells, ...]
) -> Array:
    """Return the log-likelihood of a checked sample, (N, d_1, …, d_M), with weights (N,)."""
    if _has_fast_gradient(params, x, missing_cells):
        return _complete_sum(params, x, weights)
    return (weights * log_densities(params, x, missing_cells)).sum()


def log_prob(params: AnyParams, x: ArrayLike, *, max_missing: int | None = None) -> Array:
    """Return the log-density of each observation.

    With p cells, Σ = Σ_1 ⊗ … ⊗ Σ_M and δ = vec(X − W)' Σ⁻¹ vec(X − W), it is
    ln Γ((ν + p)/2) − ln Γ(ν/2) − (p/2) ln(πν) − ½ ln det Σ − ((ν + p)/2) ln(1 + δ/ν).

    Args:
        params: The model: `Params`, or `ExtendedParams` with their own Σ.
        x: Shape (..., d_1, …, d_M). NaN cells are integrated out.
        max_missing: The most NaN cells per observation. Needed only when x is traced; an
            observation with more gives NaN.

    Returns:
        An array with the leading shape of x.

    Example:
        >>> tbfa.log_prob(params, x).shape
        (200,)
    """
    return per_observation(log_densities, params, x, max_missing)


@pairs_with_x
def log_likelihood(
    params: AnyParams,
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    max_missing: int | None = None,
) -> Array:
    """Return the scalar Σ_n w_n `log_prob(params, x_n)`, constants included.

    `weights` has the leading shape of x, and counts how often each observation occurs.

    Example:
        >>> gradient = jax.grad(tbfa.log_likelihood)(params, x)
        >>> gradient.modes[0].loadings.shape
        (6, 2)
    """
    params, x, missing_cells = as_observations(params, x, max_missing, extended=True)
    leading = x.shape[: x.ndim - params.mean.ndim]
    checked = as_weights(weights, leading, x.dtype)
    counts: Tensor = np.ones(math.prod(leading), x.dtype) if checked is None else checked.ravel()
    return weighted_log_density(params, x.reshape(-1, *params.mean.shape), counts, missing_cells)


def less_covariates(x: Array, covariates: Array | None, coefficients: Array | None) -> Array:
    """Return x, (N, d_1, …, d_M), without the part of its mean that covariates explain, if any.

    With covariates z, (N, k), and coefficients B, (k, d_1, …, d_M), observation n has the mean
    W + Σ_j z_nj B_j.
    """
    if covariates is None or coefficients is None:
        return x
    return x - jnp.tensordot(covariates, coefficients, 1, precision="highest")
