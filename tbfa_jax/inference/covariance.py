"""The covariance of the estimates, from the block structure of the information.

The mean has many entries, so its block of the information is inverted apart from "the rest": the
modes' P loadings and uniquenesses, and ν. For the rest we keep a root R of the covariance RR'. A
standard error is then the length of a row of R, or of JR for a function with the Jacobian J.

A tiny ridge on the diagonal lets a singular information be factorised too. Random probes measure
how much of each variance is owed to that ridge, so that only those standard errors are withheld.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.inference.curvature import (
    Derivatives,
    ScoredSample,
    derivatives,
    mean_block,
    with_design,
)
from tbfa_jax.inference.dependence import Dependence, cluster_sums, sandwich_middle
from tbfa_jax.inference.information import efficiency, scatter_information
from tbfa_jax.model.coordinates import flatten
from tbfa_jax.model.params import Mode, Params, variances
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.tensor import mode_products, outer
from tbfa_jax.runtime.trees import PyTree

_PROBES = 8  # random vectors, which measure the ridge's part to within a half
_RIDGE_ROUNDINGS = 4  # the ridge is this many ε, and √size more for the factorisation's rounding


class Covariance(NamedTuple):
    """The mean's variances, and a root of the covariance of the other entries of `flatten`."""

    mean: Array  # the variances of the intercept and of any k coefficients, ((1 + k) p,)
    root: Array  # (P + 1, r), where the covariance is root root'
    # (P + 1, probes). A quantity's squared length here is about the part of its variance that is
    # due to the ridge, which is all of it when the information is singular in that direction.
    ridge_root: Array
    delta: Array | None = None  # the squared distances, (N,), if the data were read
    # The next three are only for the sandwich.
    nu_variance: Array | None = None  # by the information alone
    df: Array | None = None  # the degrees of freedom of the sandwich's middle
    lags: Array | None = None  # the number that was used
    # On request, the mean's rows of the whole matrix, (p, p + P + 1). It is not for covariates.
    mean_rows: Array | None = None


class _InverseMeanBlock(NamedTuple):
    """The inverse of the mean's block of the observed information."""

    solve: Callable[[Array], Array]  # multiplies an array ((1 + k) p, columns) by the inverse
    diagonal: Array  # for the reported coefficients, ((1 + k) p,)


def _covariance_roots(information: Array, free: Array) -> tuple[Array, Array]:
    """Return `root` and `ridge_root` of the inverse information of the entries in the mask `free`.

    The rows of the other entries are zero.
    """
    size, dtype = len(free), information.dtype
    # With a unit diagonal, one ridge suits parameters in any units.
    diagonal = jnp.abs(jnp.diagonal(information))
    scale = jnp.where(free, jnp.where(diagonal > 0, diagonal, 1) ** -0.5, 0)
    ridge = float(jnp.finfo(dtype).eps) * (_RIDGE_ROUNDINGS + size**0.5)
    scaled = information * scale[:, None] * scale[None, :] + jnp.diag(jnp.where(free, ridge, 1))
    root = inverse_root(scaled).T
    probes = np.random.default_rng(0).standard_normal((size, _PROBES)) * (ridge / _PROBES) ** 0.5
    ridge_root = root @ (root.T @ jnp.asarray(probes, dtype))
    return root * scale[:, None], ridge_root * scale[:, None]


def _reported_variances(root: Array, contrasts: Array | None) -> Array:
    """Return the variances of the reported coefficients, from a root for those of the design."""
    if contrasts is not None:
        root = (contrasts @ root.reshape(len(contrasts), -1)).reshape(root.shape)
    return (root**2).sum(1)


def _kronecker_diagonal(params: Params, moments: Array, contrasts: Array | None) -> Array:
    """Return the diagonal of moments⁻¹ ⊗ Σ for the reported coefficients, ((1 + k) p,)."""
    of_design = _reported_variances(inverse_root(moments).T, contrasts)
    return outer([of_design, *map(variances, params.modes)]).ravel()


def expected_covariance(
    params: Params,
    moments: Array,
    free: Array,
    contrasts: Array | None = None,
    *,
    whole: bool = False,
) -> Covariance:
    """Return the inverse of the expected information, in which the mean is orthogonal to the rest.

    Args:
        params: The estimates.
        moments: Σ w z z' over the design's rows z, (1 + k, 1 + k). Its first entry is the number
            of observations.
        free: The mask of the entries after the mean that were estimated, (P + 1,).
        contrasts: The matrix that takes the design's coefficients to those that are reported.
        whole: Whether to give `mean_rows` too.
    """
    mean_variances = _kronecker_diagonal(params, moments, contrasts) / efficiency(params)
    root, ridge_root = _covariance_roots(moments[0, 0] * scatter_information(params), free)
    mean_rows = None
    if whole:
        scatter = functools.reduce(jnp.kron, [mode.scatter() for mode in params.modes])
        among_means = scatter / (moments[0, 0] * efficiency(params))
        mean_rows = jnp.pad(among_means, ((0, 0), (0, len(free))))
    return Covariance(mean_variances, root, ridge_root, mean_rows=mean_rows)


def _invert_mean_block(
    params: Params, parts: Derivatives, contrasts: Array | None
) -> _InverseMeanBlock:
    size, n_columns = parts.columns.shape
    if parts.missing is not None or n_columns > size:
        root = inverse_root(mean_block(params, parts))
        diagonal = _reported_variances(root.T, contrasts)
        return _InverseMeanBlock(lambda b: root.T @ (root @ b), diagonal)

    # The block is a Kronecker product less a matrix of low rank, which Woodbury's formula inverts.
    design_root = inverse_root(parts.moments)
    inverses = [design_root.T @ design_root, *(mode.scatter() for mode in params.modes)]

    def solve_kronecker(b: Array) -> Array:
        return mode_products(inverses, b.reshape(*map(len, inverses), -1)).reshape(b.shape)

    solved = solve_kronecker(parts.columns)
    capacitance = jnp.eye(n_columns, dtype=solved.dtype) - parts.columns.T @ solved
    low_rank = inverse_root(capacitance) @ solved.T
    diagonal = _kronecker_diagonal(params, parts.moments, contrasts)
    diagonal += _reported_variances(low_rank.T, contrasts)
    return _InverseMeanBlock(lambda b: solve_kronecker(b) + low_rank.T @ (low_rank @ b), diagonal)


def _not_loadings(params: Params, mean_size: int) -> np.ndarray:
    """Return the mask of all entries of `flatten` but the loadings, for a mean of this size."""
    ones: PyTree = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), params)
    modes = tuple(Mode(~loadings, psi) for loadings, psi in ones.modes)
    return flatten(ones._replace(mean=np.ones(mean_size, bool), modes=modes), np)


def observed_covariance(
    params: Params,
    sample: ScoredSample,
    free: Array,
    dependence: Dependence | None,
    *,
    whole: bool = False,
) -> Covariance:
    """Return the inverse of the observed information or, with a `dependence`, the sandwich.

    The mean is eliminated first, so the rest has the Schur complement as its information. `free`
    and `whole` are as in `expected_covariance`.
    """
    parts = derivatives(params, sample)
    inverse = _invert_mean_block(params, parts, sample.contrasts)
    response = inverse.solve(parts.cross)  # how the mean follows the other parameters, but for sign
    root, ridge_root = _covariance_roots(parts.rest - parts.cross.T @ response, free)
    n_mean, mean_rows = len(response), None

    if dependence is None:
        through_rest = -response @ root
        mean_variances = inverse.diagonal + _reported_variances(through_rest, sample.contrasts)
        if whole:
            dense = inverse.solve(jnp.eye(n_mean, dtype=root.dtype))
            among_means = (dense + dense.T) / 2 + through_rest @ through_rest.T
            mean_rows = jnp.hstack([among_means, through_rest @ root.T])
        return Covariance(mean_variances, root, ridge_root, parts.delta, mean_rows=mean_rows)

    # The sandwich's root is the inverse information times a root of its middle. Each column is
    # the influence of an observation, a cluster or a window of time on the estimates.
    scores = jnp.vstack([parts.mean_scores, parts.rest_scores])
    middle = sandwich_middle(
        scores, sample.design, parts.tau, dependence, _not_loadings(params, n_mean)
    )
    mean_sums, rest_sums = middle.root[:n_mean], middle.root[n_mean:]
    if sample.adjusted is not None:  # Bell and McCaffrey's CR2
        intercept_scores = parts.mean_scores[: params.mean.size]
        mean_sums = cluster_sums(with_design(sample.adjusted, intercept_scores), dependence)
    rest_influence = root @ (root.T @ (rest_sums - response.T @ mean_sums))
    mean_influence = inverse.solve(mean_sums) - response @ rest_influence
    if whole:
        mean_rows = mean_influence @ jnp.vstack([mean_influence, rest_influence]).T
    return Covariance(
        mean=_reported_variances(mean_influence, sample.contrasts),
        root=rest_influence,
        ridge_root=ridge_root,
        delta=parts.delta,
        nu_variance=(root[-1] ** 2).sum(),
        df=middle.df,
        lags=middle.lags,
        mean_rows=mean_rows,
    )
