"""The covariance of the estimates, from the block structure of the information."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.inference.derivatives import (
    Sample,
    curvature,
    distance_gradients,
    observation_scores,
    observed_information,
)
from tbfa_jax.inference.information import efficiency, scatter_information
from tbfa_jax.model.params import Params, variances, whiteners_of
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.tensor import mode_products, outer

_PROBES = 8


class Covariance(NamedTuple):
    """The mean's variances, and a factor of the covariance of the other entries of `flatten`."""

    mean: Array  # (p,)
    root: Array  # (P, r), where the covariance is root root'
    # (P, probes). A quantity's squared length here is about the part of its variance that is
    # due to the ridge, which is all of it when the information is singular in that direction.
    ridge_root: Array


class _MeanBlock(NamedTuple):
    """The inverse of the mean's block of the observed information."""

    solve: Callable[[Array], Array]  # on (p, k)
    diagonal: Array


def _inverse_root(information: Array, free: Array) -> tuple[Array, Array]:
    """`root` and `ridge_root` for the free entries; the rows of the others are zero."""
    size, dtype = len(free), information.dtype
    diagonal = jnp.abs(jnp.diagonal(information))
    scale = jnp.where(free, jnp.where(diagonal > 0, diagonal, 1) ** -0.5, 0)
    ridge = float(jnp.finfo(dtype).eps) * (4 + size**0.5)
    scaled = information * scale[:, None] * scale[None, :] + jnp.diag(jnp.where(free, ridge, 1))
    root = inverse_root(scaled).T
    probes = np.random.default_rng(0).standard_normal((size, _PROBES)) * (ridge / _PROBES) ** 0.5
    ridge_root = root @ (root.T @ jnp.asarray(probes, dtype))
    return root * scale[:, None], ridge_root * scale[:, None]


def _cell_scatter(params: Params) -> Array:
    return outer([variances(mode) for mode in params.modes]).ravel()


def expected_covariance(params: Params, n: Array, free: Array) -> Covariance:
    of_mean = _cell_scatter(params) / (n * efficiency(params))
    return Covariance(of_mean, *_inverse_root(n * scatter_information(params), free))


def _dense_block(block: Array) -> _MeanBlock:
    root = inverse_root(block)
    return _MeanBlock(lambda b: root.T @ (root @ b), (root**2).sum(0))


def _complete_blocks(params: Params, sample: Sample) -> tuple[_MeanBlock, Array, Array]:
    """The mean's block is a Kronecker product less a matrix of rank N: Woodbury inverts it."""
    p, gradients = params.mean.size, distance_gradients(params, sample.x)
    total, second, cross, rest = curvature(params, gradients, sample.weights)
    residuals, solved = (
        a.reshape(p, -1) * jnp.sqrt(second)[None] for a in (gradients.residual, gradients.solved)
    )
    scatters = [mode.scatter() for mode in params.modes]
    if len(second) > p:  # the block itself is the smaller matrix
        precision = functools.reduce(jnp.kron, [w.precision() for w in whiteners_of(params.modes)])
        return _dense_block(total * precision - solved @ solved.T), cross, rest
    core = total * jnp.eye(residuals.shape[1], dtype=total.dtype) - residuals.T @ solved
    extra = inverse_root(core) @ residuals.T

    def solve(b: Array) -> Array:
        plain = mode_products(scatters, b.reshape(*params.mean.shape, -1)).reshape(b.shape)
        return (plain + extra.T @ (extra @ b)) / total

    return _MeanBlock(solve, (_cell_scatter(params) + (extra**2).sum(0)) / total), cross, rest


def _incomplete_blocks(params: Params, sample: Sample) -> tuple[_MeanBlock, Array, Array]:
    p, information = params.mean.size, observed_information(params, sample)
    return _dense_block(information[:p, :p]), information[:p, p:], information[p:, p:]


def observed_covariance(params: Params, sample: Sample, free: Array, sandwich: bool) -> Covariance:
    p = params.mean.size
    block, cross, rest = (_incomplete_blocks if sample.holes else _complete_blocks)(params, sample)
    response = block.solve(cross)  # how the mean follows the other parameters
    root, ridge_root = _inverse_root(rest - cross.T @ response, free)
    if not sandwich:
        return Covariance(block.diagonal + ((response @ root) ** 2).sum(1), root, ridge_root)
    scores = observation_scores(params, sample) * jnp.sqrt(sample.weights)[None]
    influence = root @ (root.T @ (scores[p:] - response.T @ scores[:p]))
    of_mean = ((block.solve(scores[:p]) - response @ influence) ** 2).sum(1)
    return Covariance(of_mean, influence, ridge_root)
