"""The E-step over τ and the holes, the mean, and a root of the weighted second moment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances, less_covariates, residuals
from tbfa_jax.model.extended import ExtendedParams, precision_of
from tbfa_jax.model.missing import Holes, observed_counts
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import expected_weight, safe_sqrt
from tbfa_jax.numerics.tensor import along, squared_norms, with_blocks_added
from tbfa_jax.runtime.placement import lane_by_lane

# A root of p columns pays where it replaces this many times as many, and its p³ is still small.
_SAVING, _MOST_DENSE_CELLS = 2, 256


class Sample(NamedTuple):
    x: Array  # (N, d_1, …, d_M)
    weights: Array  # (N,), and zero for an empty observation
    holes: tuple[Holes, ...]
    covariates: Array | None  # (N, c)


class Expected(NamedTuple):
    residuals: Array  # with the holes filled, (d_1, …, d_M, N); zero without weight
    distances: Distances
    hole_scatters: tuple[Array, ...]

    def rescaled(self, scale: Array) -> "Expected":
        """The same, had the scatter been `scale` times as large."""
        delta, log_det, size = self.distances
        distances = Distances(delta / scale, log_det + size * jnp.log(scale), size)
        return Expected(self.residuals, distances, tuple(a * scale for a in self.hole_scatters))


def expect(params: ExtendedParams, coefficients: Array | None, sample: Sample) -> Expected:
    precision = precision_of(params)
    precision = precision._replace(whiteners=[own.for_many() for own in precision.whiteners])
    x = less_covariates(sample.x, sample.covariates, coefficients)
    filled, of_holes, scatters = precision.complete(params.mean, x, sample.holes)
    used = along(sample.weights > 0, params.mean.ndim, x.ndim)
    r = jnp.where(used, residuals(params.mean, filled), 0)
    size = observed_counts(sample.x, sample.holes)
    distances = Distances(squared_norms(precision.whiten(r)), precision.log_det() + of_holes, size)
    return Expected(r, distances, scatters)


class Moment(NamedTuple):
    shifts: Array  # of the mean and of any coefficients, (1 + c, d_1, …, d_M)
    root: Array  # Y, (d_1, …, d_M, columns), where YY' is the moment about the shifted mean


def _square_root(moment: Array) -> Array:
    """With a ridge of rounding size, as fewer observations than cells leave it singular."""
    diagonal = jnp.diagonal(moment)
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, float(jnp.finfo(moment.dtype).tiny) ** 0.5))
    ridge = (
        len(moment) * float(jnp.finfo(moment.dtype).eps) * jnp.eye(len(moment), dtype=moment.dtype)
    )
    return scale[:, None] * lane_by_lane(jnp.linalg.cholesky)(
        moment / scale[:, None] / scale[None] + ridge
    )


def hole_columns(holes: tuple[Holes, ...]) -> int:
    """Return the columns that missing cells would add to Y. Past p, the moment is smaller."""
    return sum(group.cells.size for group in holes)


def _of_holes(group: Holes, scatter: Array, weights: Array, p: int) -> Array:
    """Return a root of the missing cells' weighted conditional scatter, (p, n·h)."""
    n, h = group.cells.shape
    padding = jnp.eye(h, dtype=scatter.dtype)[None] * (group.cells == p)[:, None]
    roots = jax.vmap(lane_by_lane(jnp.linalg.cholesky))(scatter + padding)
    roots *= safe_sqrt(group.take(weights))[:, None, None]
    columns = jnp.zeros((p, n, h), scatter.dtype)
    return columns.at[group.cells, jnp.arange(n)[:, None]].set(roots, mode="drop").reshape(p, -1)


def moment_of(expected: Expected, nu: Array, sample: Sample) -> Moment:
    """Σ w E[τ rr']/Σ wτ, as in PX-ECME. All cells share the covariates, so their slopes are least
    squares with the weights wτ, whatever the scatter."""
    (*shape, n), (delta, _, size) = expected.residuals.shape, expected.distances
    weighted_tau = sample.weights * expected_weight(delta, 1 / nu, size)
    shares, r = weighted_tau / weighted_tau.sum(), expected.residuals.reshape(-1, n)
    design = jnp.ones((n, 1), r.dtype)
    design = design if sample.covariates is None else jnp.hstack([design, sample.covariates])
    white = inverse_root((design.T * shares[None]) @ design)
    shifts = white.T @ (white @ (r @ (design * shares[:, None])).T)
    root, p = (r - (design @ shifts).T) * safe_sqrt(shares)[None], len(r)
    # In float32 a moment would square away digits that the data themselves keep.
    shorter = r.dtype == jnp.float64 and p <= min(n / _SAVING, _MOST_DENSE_CELLS)
    if hole_columns(sample.holes) > p or shorter:
        moment = root @ root.T
        for group, scatter in zip(sample.holes, expected.hole_scatters, strict=True):
            own = scatter * group.take(sample.weights / weighted_tau.sum())[:, None, None]
            moment = with_blocks_added(moment, group.cells, own)
        root = _square_root(moment)
    else:
        pairs = zip(sample.holes, expected.hole_scatters, strict=True)
        weights = sample.weights / weighted_tau.sum()
        root = jnp.hstack([root, *(_of_holes(*pair, weights=weights, p=p) for pair in pairs)])
    return Moment(shifts.reshape(-1, *shape), root.reshape(*shape, -1))
