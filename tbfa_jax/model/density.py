"""The log-density, in O(N·p·q) and differentiable to any order.

Covariates that all cells share: observation n has the mean W + Σ_j z_nj B_j.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from tbfa_jax.data.inputs import as_floats, as_weights
from tbfa_jax.data.messages import Names
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.model.checks import as_any_params, as_params
from tbfa_jax.model.extended import AnyParams, ExtendedParams, precision_of
from tbfa_jax.model.gradient import densities_and_gradient
from tbfa_jax.model.missing import Holes, find_holes, observed_counts
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.special import radial_value
from tbfa_jax.numerics.tensor import squared_norms
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import split_like
from tbfa_jax.runtime.unstable import linear_call


class Distances(NamedTuple):
    """All that the density needs of each observation's observed cells."""

    delta: Array  # squared Mahalanobis distance, (N,)
    log_det: Array  # of their scatter, (N,) or one scalar for all
    size: Array  # their number, (N,) or one scalar for all

    def log_density(self, nu: Array) -> Array:
        value = radial_value(self.delta, 1 / nu, self.size) - self.log_det / 2
        return jnp.where(self.size > 0, value, 0)


def residuals(mean: Array, x: Array) -> Array:
    """X − W with the observation axis moved last, the layout that products are fast in."""
    return jnp.moveaxis(x, 0, -1) - mean[..., None]


def measure(params: AnyParams, x: Array, holes: Sequence[Holes]) -> Distances:
    precision = precision_of(params)
    completion = precision.complete(params.mean, x, holes)
    white = precision.whiten(residuals(params.mean, completion.x))
    log_det = precision.log_det() + completion.log_det
    return Distances(squared_norms(white), log_det, observed_counts(x, holes))


def as_observations(
    params: Any, x: Any, max_missing: int | None, *, extended: bool = False
) -> tuple[Any, Array, tuple[Holes, ...]]:
    """Checked parameters, which may be `extended`, and data of one float type, with their holes."""
    names, x = Names(x), as_floats(x)
    params = (as_any_params if extended else as_params)(params, x.dtype)
    shape = params.mean.shape
    if x.shape[max(0, x.ndim - len(shape)) :] != shape:
        raise ValueError(f"x must end in the shape of the mean, {shape}, but has shape {x.shape}.")
    holes = find_holes(x, params.mean.size, max_missing, names)
    return params, x.astype(params.mean.dtype), holes


def per_observation(
    kernel: Callable[[Any, Array, tuple[Holes, ...]], Any],
    params: AnyParams,
    x: Any,
    max_missing: int | None,
) -> Any:
    """Run a kernel for data of shape (N, ...) on data with any leading axes."""
    params, x, holes = as_observations(params, x, max_missing, extended=True)
    leading = x.shape[: x.ndim - params.mean.ndim]
    result = kernel(params, x.reshape(-1, *params.mean.shape), holes)
    result = jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), result)
    return split_like(result, x, len(leading))


@compiled()
def log_densities(params: AnyParams, x: Array, holes: tuple[Holes, ...]) -> Array:
    return measure(params, x, holes).log_density(params.nu)


def _moves(change: Any) -> bool:
    return not isinstance(change, SymbolicZero)


def _plain_sum(params: Params, x: Array, weights: Array) -> Array:
    return (weights * log_densities(params, x, ())).sum()


_complete_sum = jax.custom_jvp(_plain_sum)


@functools.partial(_complete_sum.defjvp, symbolic_zeros=True)
def _complete_sum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """By `densities_and_gradient`, whose own derivatives give the higher orders."""
    (params, x, weights), (of_params, of_x, of_weights) = primals, tangents
    values, gradient = densities_and_gradient(params, x, weights)
    slopes, changes = jax.tree.leaves((gradient, values)), jax.tree.leaves((of_params, of_weights))
    terms = [(a * b).sum() for a, b in zip(slopes, changes, strict=True) if _moves(b)]
    if _moves(of_x):
        terms.append(jax.jvp(lambda x: _plain_sum(params, x, weights), (x,), (of_x,))[1])
    return (weights * values).sum(), functools.reduce(jnp.add, terms, jnp.zeros((), x.dtype))


@jax.custom_jvp
def _complete_densities(params: Params, x: Array) -> Array:
    return log_densities(params, x, ())


def _change_of_densities(point: tuple[Params, Array], changes: dict[int, Array]) -> Array:
    """`changes` holds those of the point's leaves that move, by their numbers."""
    leaves, structure = jax.tree.flatten(point)

    def densities(moving: dict[int, Array]) -> Array:
        params, x = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values())
        return log_densities(params, x, ())

    return jax.jvp(densities, ({k: leaves[k] for k in changes},), (changes,))[1]


def _gradient_of_sum(
    point: tuple[Params, Array], numbers: tuple[int, ...], weights: Array
) -> dict[int, Array]:
    """The transpose of that map, for changes of the parameters alone."""
    gradient = jax.tree.leaves(densities_and_gradient(*point, weights)[1])
    return {k: gradient[k] for k in numbers}


@functools.partial(_complete_densities.defjvp, symbolic_zeros=True)
def _complete_densities_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values = _complete_densities(*primals)
    changes = {k: own for k, own in enumerate(jax.tree.leaves(tangents)) if _moves(own)}
    if _moves(tangents[1]):
        return values, _change_of_densities(primals, changes)
    maps = _change_of_densities, _gradient_of_sum
    return values, linear_call(*maps, primals, changes, values, always=True)


def log_prob_for_sums(params: AnyParams, x: Any, max_missing: int | None) -> Array:
    """`log_prob`, for one who will take the gradient of a sum: that is then `log_likelihood`'s."""

    def densities(params: AnyParams, x: Array, holes: tuple[Holes, ...]) -> Array:
        plain = holes or not len(x) or isinstance(params, ExtendedParams)
        return log_densities(params, x, holes) if plain else _complete_densities(params, x)

    return per_observation(densities, params, x, max_missing)


@compiled()
def weighted_log_density(
    params: AnyParams, x: Array, weights: Array, holes: tuple[Holes, ...]
) -> Array:
    if holes or not len(x) or isinstance(params, ExtendedParams):
        return (weights * log_densities(params, x, holes)).sum()
    return _complete_sum(params, x, weights)


def log_prob(params: AnyParams, x: Any, *, max_missing: int | None = None) -> Array:
    """The log-density of each observation.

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
    params: AnyParams, x: Any, weights: Any = None, *, max_missing: int | None = None
) -> Array:
    """The scalar Σ_n w_n `log_prob(params, x_n)`, constants included.

    `weights` has the leading shape of x, and counts how often each observation occurs.

    Example:
        >>> gradient = jax.grad(tbfa.log_likelihood)(params, x)
        >>> gradient.modes[0].loadings.shape
        (6, 2)
    """
    params, x, holes = as_observations(params, x, max_missing, extended=True)
    leading = x.shape[: x.ndim - params.mean.ndim]
    weights = as_weights(weights, leading, x.dtype)
    weights = np.ones(math.prod(leading), x.dtype) if weights is None else weights.ravel()
    return weighted_log_density(params, x.reshape(-1, *params.mean.shape), weights, holes)


def less_covariates(x: Array, covariates: Array | None, coefficients: Array | None) -> Array:
    """x, (N, d_1, …, d_M), minus the part Σ_j z_j B_j of covariates (N, k), if there are any."""
    if covariates is None or coefficients is None:
        return x
    return x - jnp.tensordot(covariates, coefficients, 1, precision="highest")
