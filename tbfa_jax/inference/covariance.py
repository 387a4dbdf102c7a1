"""The covariance of the estimates, from the block structure of the information."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.inference.curvature import Derivatives, Sample, derivatives, mean_block, with_design
from tbfa_jax.inference.dependence import Dependence, cluster_sums, meat
from tbfa_jax.inference.information import efficiency, scatter_information
from tbfa_jax.model.coordinates import flatten
from tbfa_jax.model.params import Mode, Params, variances
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.tensor import mode_products, outer

_PROBES = 8  # random vectors, which measure the ridge's part to within a half
_RIDGE_ROUNDINGS = 4  # the ridge is this many ε, and √size more for the factorisation's own errors


class Covariance(NamedTuple):
    """The mean's variances, and a root of the covariance of the other entries of `flatten`."""

    mean: Array  # of the intercept and any coefficients, ((1 + k) p,)
    root: Array  # (P + 1, r), where the covariance is root root'
    # (P + 1, probes). A quantity's squared length here is about the part of its variance that is
    # due to the ridge, which is all of it when the information is singular in that direction.
    ridge_root: Array
    delta: Array | None = None  # the distances, where the data were read
    # The rest is only for the sandwich.
    nu_variance: Array | None = None  # by the information alone
    df: Array | None = None
    lags: Array | None = None
    # On request, the mean's rows of the whole matrix, (p, p + P + 1). It is not for covariates.
    mean_rows: Array | None = None


class _MeanBlock(NamedTuple):
    """The inverse of the mean's block of the observed information."""

    solve: Callable[[Array], Array]  # on ((1 + k) p, columns)
    diagonal: Array  # for the reported coefficients


def _inverse_root(information: Array, free: Array) -> tuple[Array, Array]:
    """`root` and `ridge_root` for the free entries; the rows of the others are zero."""
    size, dtype = len(free), information.dtype
    diagonal = jnp.abs(jnp.diagonal(information))
    scale = jnp.where(free, jnp.where(diagonal > 0, diagonal, 1) ** -0.5, 0)
    ridge = float(jnp.finfo(dtype).eps) * (_RIDGE_ROUNDINGS + size**0.5)
    scaled = information * scale[:, None] * scale[None, :] + jnp.diag(jnp.where(free, ridge, 1))
    root = inverse_root(scaled).T
    probes = np.random.default_rng(0).standard_normal((size, _PROBES)) * (ridge / _PROBES) ** 0.5
    ridge_root = root @ (root.T @ jnp.asarray(probes, dtype))
    return root * scale[:, None], ridge_root * scale[:, None]


def _reported(root: Array, contrasts: Array | None) -> Array:
    """The variances of the reported coefficients, from a root for those of the design."""
    if contrasts is not None:
        root = (contrasts @ root.reshape(len(contrasts), -1)).reshape(root.shape)
    return (root**2).sum(1)


def _kronecker_diagonal(params: Params, moments: Array, contrasts: Array | None) -> Array:
    of_design = _reported(inverse_root(moments).T, contrasts)
    return outer([of_design, *map(variances, params.modes)]).ravel()


def expected_covariance(
    params: Params,
    moments: Array,
    free: Array,
    contrasts: Array | None = None,
    *,
    whole: bool = False,
) -> Covariance:
    """`moments` is Σ w z z' of the design, whose first entry is the number of observations."""
    of_mean = _kronecker_diagonal(params, moments, contrasts) / efficiency(params)
    found = Covariance(of_mean, *_inverse_root(moments[0, 0] * scatter_information(params), free))
    if not whole:
        return found
    scatter = functools.reduce(jnp.kron, [mode.scatter() for mode in params.modes])
    own = scatter / (moments[0, 0] * efficiency(params))
    return found._replace(mean_rows=jnp.pad(own, ((0, 0), (0, len(free)))))


def _mean_block(params: Params, parts: Derivatives, contrasts: Array | None) -> _MeanBlock:
    size, n = parts.columns.shape
    if parts.missing is not None or n > size:
        root = inverse_root(mean_block(params, parts))
        return _MeanBlock(lambda b: root.T @ (root @ b), _reported(root.T, contrasts))
    # The block is a Kronecker product less a matrix of low rank, which Woodbury's formula inverts.
    of_design = inverse_root(parts.moments)
    inverses = [of_design.T @ of_design, *(mode.scatter() for mode in params.modes)]

    def by_kronecker(b: Array) -> Array:
        return mode_products(inverses, b.reshape(*map(len, inverses), -1)).reshape(b.shape)

    solved = by_kronecker(parts.columns)
    extra = inverse_root(jnp.eye(n, dtype=solved.dtype) - parts.columns.T @ solved) @ solved.T
    diagonal = _kronecker_diagonal(params, parts.moments, contrasts) + _reported(extra.T, contrasts)
    return _MeanBlock(lambda b: by_kronecker(b) + extra.T @ (extra @ b), diagonal)


def _not_loadings(params: Params, mean_size: int) -> np.ndarray:
    ones: Any = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), params)
    modes = tuple(Mode(~loadings, psi) for loadings, psi in ones.modes)
    return flatten(ones._replace(mean=np.ones(mean_size, bool), modes=modes), np)


def observed_covariance(
    params: Params,
    sample: Sample,
    free: Array,
    dependence: Dependence | None,
    *,
    whole: bool = False,
) -> Covariance:
    """The inverse of the observed information or, with a `dependence`, the sandwich."""
    parts = derivatives(params, sample)
    block = _mean_block(params, parts, sample.contrasts)
    response = block.solve(parts.cross)  # how the mean follows the other parameters
    root, ridge_root = _inverse_root(parts.rest - parts.cross.T @ response, free)
    if dependence is None:
        following, rows = -response @ root, None
        of_mean = block.diagonal + _reported(following, sample.contrasts)
        if whole:
            own = block.solve(jnp.eye(len(response), dtype=root.dtype))
            rows = jnp.hstack([(own + own.T) / 2 + following @ following.T, following @ root.T])
        return Covariance(of_mean, root, ridge_root, parts.delta, mean_rows=rows)
    scores, size = jnp.vstack([parts.mean_scores, parts.rest_scores]), len(response)
    middle = meat(scores, sample.design, parts.tau, dependence, _not_loadings(params, size))
    mean_sums, rest_sums = middle.root[:size], middle.root[size:]
    if sample.adjusted is not None:  # CR2; the intercept's scores are the first p
        adjusted = with_design(sample.adjusted, parts.mean_scores[: params.mean.size])
        mean_sums = cluster_sums(adjusted, dependence)
    influence = root @ (root.T @ (rest_sums - response.T @ mean_sums))
    on_mean = block.solve(mean_sums) - response @ influence
    return Covariance(
        mean=_reported(on_mean, sample.contrasts),
        root=influence,
        ridge_root=ridge_root,
        delta=parts.delta,
        nu_variance=(root[-1] ** 2).sum(),
        df=middle.df,
        lags=middle.lags,
        mean_rows=on_mean @ jnp.vstack([on_mean, influence]).T if whole else None,
    )
