"""The E-step of the extended model, and the weighted second moment that the M-step fits.

The E-step is over each observation's latent weight τ and its missing cells. The moment is held as
a root Y, with one column for each observation, so that no p × p matrix is needed unless it is the
smaller of the two. Each function takes a `Problem` whose weights are zero for empty observations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances, less_covariates, residuals
from tbfa_jax.model.extended import ExtendedParams, Precision, precision_of
from tbfa_jax.model.missing import MissingCells, observed_counts
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import expected_weight, safe_sqrt
from tbfa_jax.numerics.tensor import along, squared_norms, with_blocks_added
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.solver.problem import Problem

# A root of p columns pays where it replaces this many times as many, and its p³ is still small.
_SAVING, _MOST_DENSE_CELLS = 2, 256


class ExtendedExpectation(NamedTuple):
    """What the E-step finds at some parameters."""

    residuals: Array  # with missing cells filled in, (d_1, …, d_M, N); zero without a weight
    distances: Distances
    missing_scatters: tuple[Array, ...]  # conditional; (n, h, h) for each group of missing cells

    def rescaled(self, scale: Array) -> "ExtendedExpectation":
        """Return the expectation under a scatter that is `scale` times as large."""
        delta, log_det, size = self.distances
        distances = Distances(delta / scale, log_det + size * jnp.log(scale), size)
        scatters = tuple(scatter * scale for scatter in self.missing_scatters)
        return ExtendedExpectation(self.residuals, distances, scatters)


class Moment(NamedTuple):
    """The M-step for the mean, and the weighted second moment about the new mean."""

    shifts: Array  # to add to the mean and to any c coefficients, (1 + c, d_1, …, d_M)
    root: Array  # Y, (d_1, …, d_M, columns), where YY' is the moment


def precision_for_many(params: ExtendedParams) -> Precision:
    """Return the inverse scatter, in the form that is quickest to apply to many columns."""
    precision = precision_of(params)
    return precision._replace(whiteners=[whitener.for_pass() for whitener in precision.whiteners])


def expect_extended(
    params: ExtendedParams, coefficients: Array | None, problem: Problem
) -> ExtendedExpectation:
    """Fill in the missing cells, and measure each observation's distance from its mean."""
    assert problem.weights is not None
    precision = precision_for_many(params)
    x = less_covariates(problem.x, problem.covariates, coefficients)
    filled, log_det_correction, scatters = precision.complete(params.mean, x, problem.missing_cells)
    used = along(problem.weights > 0, params.mean.ndim, x.ndim)
    r = jnp.where(used, residuals(params.mean, filled), 0)
    size = observed_counts(problem.x, problem.missing_cells)
    delta = squared_norms(precision.whiten(r))
    distances = Distances(delta, precision.log_det() + log_det_correction, size)
    return ExtendedExpectation(r, distances, scatters)


def _square_root(moment: Array) -> Array:
    """Return a Cholesky factor of the moment, (p, p).

    It adds a ridge of rounding size, as fewer observations than cells leave the moment singular.
    """
    p, limits = len(moment), jnp.finfo(moment.dtype)
    diagonal = jnp.diagonal(moment)
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, float(limits.tiny) ** 0.5))
    ridge = p * float(limits.eps) * jnp.eye(p, dtype=moment.dtype)
    cholesky = lane_by_lane(jnp.linalg.cholesky)
    return scale[:, None] * cholesky(moment / scale[:, None] / scale[None] + ridge)


def columns_for_missing(missing_cells: tuple[MissingCells, ...]) -> int:
    """Return the columns that missing cells would add to Y. Past p, the moment is smaller."""
    return sum(group.cells.size for group in missing_cells)


def _root_for_missing(group: MissingCells, scatter: Array, weights: Array, p: int) -> Array:
    """Return a root of the missing cells' weighted conditional scatter, (p, n·h)."""
    n, h = group.cells.shape
    # The cell number p is padding. A one on its diagonal keeps the block positive definite.
    padding = jnp.eye(h, dtype=scatter.dtype)[None] * (group.cells == p)[:, None]
    roots = jax.vmap(lane_by_lane(jnp.linalg.cholesky))(scatter + padding)
    roots *= safe_sqrt(group.take(weights))[:, None, None]
    columns = jnp.zeros((p, n, h), scatter.dtype)
    return columns.at[group.cells, jnp.arange(n)[:, None]].set(roots, mode="drop").reshape(p, -1)


def moment_of(expectation: ExtendedExpectation, nu: Array, problem: Problem) -> Moment:
    """Return the shift of the mean, and a root of Σ w E[τ rr']/Σ wτ about it, as in PX-ECME.

    All cells share the covariates, so their slopes are least squares with the weights wτ, whatever
    the scatter.
    """
    weights = problem.weights
    assert weights is not None
    *shape, n = expectation.residuals.shape
    delta, _, size = expectation.distances
    weighted_tau = weights * expected_weight(delta, 1 / nu, size)
    shares = weighted_tau / weighted_tau.sum()
    r = expectation.residuals.reshape(-1, n)
    p = len(r)

    design = jnp.ones((n, 1), r.dtype)
    if problem.covariates is not None:
        design = jnp.hstack([design, problem.covariates])
    whitener = inverse_root((design.T * shares[None]) @ design)
    shifts = whitener.T @ (whitener @ (r @ (design * shares[:, None])).T)
    root = (r - (design @ shifts).T) * safe_sqrt(shares)[None]

    # A conditional scatter is proportional to 1/τ, so its weight is w and not wτ.
    groups = zip(problem.missing_cells, expectation.missing_scatters, strict=True)
    # In float32 a moment would square away digits that the data themselves keep.
    dense_pays = r.dtype == jnp.float64 and p <= min(n / _SAVING, _MOST_DENSE_CELLS)
    if columns_for_missing(problem.missing_cells) > p or dense_pays:
        moment = root @ root.T
        for group, scatter in groups:
            blocks = scatter * group.take(weights / weighted_tau.sum())[:, None, None]
            moment = with_blocks_added(moment, group.cells, blocks)
        root = _square_root(moment)
    else:
        scatter_weights = weights / weighted_tau.sum()
        more = [_root_for_missing(group, scatter, scatter_weights, p) for group, scatter in groups]
        root = jnp.hstack([root, *more])
    return Moment(shifts.reshape(-1, *shape), root.reshape(*shape, -1))
