"""Score tests of each mode's factor model and of the Kronecker product.

With z the whitened residual and u = √τ z, an observation's score for a free scatter is
G = uu' + Q − I, where Q is the whitened conditional scatter of its holes. At the estimates, the
part of Σ w G that the model could follow is zero. The rest splits into orthogonal parts: one per
mode, and one that no Kronecker product reaches. Each statistic is a part's squared norm over the
variance of one of its coordinates. docs/methods.md has the formulas.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.missing import Holes, hole_precision
from tbfa_jax.model.params import Mode, colour, variances
from tbfa_jax.numerics.lowrank import Whitener, orthonormal, whiten_all
from tbfa_jax.numerics.tensor import along, diagonal_of, mode_gram, with_blocks_added

# The longest side for which a square matrix is formed whatever N is: 8 MB in float64.
LONGEST_DENSE = 1024


class Whitened(NamedTuple):
    """The sample as the tests see it. An observation that does not count has u = 0."""

    u: Array  # √τ z, (d_1, …, d_M, N)
    tau: Array  # (N,)
    delta: Array  # (N,)
    size: Array  # observed cells, (N,)
    counts: Array  # frequency weights, (N,)
    sampling: Array  # sampling weights with mean 1, (N,)
    whiteners: Sequence[Whitener]
    holes: Sequence[Holes]
    hole_scatters: Sequence[Array]  # per group of holes, (n, h, h)
    missing: Array  # a mask, in the shape of u

    @property
    def weights(self) -> Array:
        """Each observation's weight in a sum."""
        return self.counts * self.sampling

    @property
    def variance_weights(self) -> Array:
        """Its weight in that sum's variance."""
        return self.counts * self.sampling**2

    @property
    def effective_n(self) -> Array:
        """Kish's effective sample size, which is N without sampling weights."""
        return self.weights.sum() ** 2 / self.variance_weights.sum()


class Misfit(NamedTuple):
    statistic: Array
    df: int
    rmsea: Array


def mode_df(mode: Mode) -> int:
    """The entries of a free scatter, less the mode's parameters."""
    d, q = mode.loadings.shape
    return max(0, (d - q) * (d - q + 1) // 2 - mode.uniquenesses.size)


def _shapes(d: int) -> int:
    """The dimension of the symmetric d × d matrices without trace."""
    return d * (d + 1) // 2 - 1


def _hole_sum(sample: Whitened, axis: int | None) -> Array:
    """Σ w Q, as a p × p matrix, or summed over the other modes' diagonals for one `axis`."""
    whiteners = sample.whiteners if axis is None else [sample.whiteners[axis]]
    shape = [len(whitener.scale) for whitener in whiteners]
    total = jnp.zeros((math.prod(shape),) * 2, sample.u.dtype)
    for group, scatter in zip(sample.holes, sample.hole_scatters, strict=True):
        index = group.cells
        if axis is not None:
            others, indices = hole_precision(sample.whiteners, group.cells, axis)
            scatter, index = scatter * others, indices[axis]
        weighted = scatter * group.take(sample.weights)[:, None, None]
        total = with_blocks_added(total, index, weighted)
    for _ in range(2):
        total = whiten_all(whiteners, total.reshape(*shape, -1)).reshape(total.shape).T
    return total


def _probes(sample: Whitened) -> Array:
    """Vectors v with E vv' = Q, in the shape of u. They stand in where Σ w Q is too large."""
    shape, n = sample.u.shape, len(sample.tau)
    signs = jax.random.rademacher(jax.random.key(0), shape, sample.u.dtype)
    for axis, whitener in enumerate(sample.whiteners):
        signs = whitener.project(signs, axis, True) * along(whitener.scale, axis, len(shape))
    rows = signs.reshape(-1, n).T
    draws = jnp.zeros_like(rows)
    for group, scatter in zip(sample.holes, sample.hole_scatters, strict=True):
        own = jnp.take_along_axis(group.take(rows), group.cells, 1, mode="fill", fill_value=0)
        draws = group.add(draws, (scatter * own[:, None, :]).sum(2))
    return whiten_all(sample.whiteners, draws.T.reshape(shape))


def _without_trace(matrix: Array) -> Array:
    return matrix - diagonal_of(matrix).mean() * jnp.eye(len(matrix), dtype=matrix.dtype)


def _anisotropy(columns: Array) -> Array:
    """‖CC' less its mean eigenvalue‖², from the smaller of the two Gram matrices."""
    d, n = columns.shape
    if d <= n:
        return (_without_trace(columns @ columns.T) ** 2).sum()
    gram = columns.T @ columns
    return (gram**2).sum() - diagonal_of(gram).sum() ** 2 / float(d)


def _pair_shares(cells: Array, axis: int, dtype: jnp.dtype) -> Array:
    """For each fibre along `axis`, the share of its pairs that lie in a mask: (fibres, N)."""
    d, count = cells.shape[axis], cells.sum(axis, dtype=dtype)
    return (count * (count - 1) / float(max(d * (d - 1), 1))).reshape(-1, cells.shape[-1])


def _hole_costs(whitener: Whitener, missing: Array, axis: int) -> Array:
    """What each fibre's holes cost the mode's test, over what they cost a free scatter.

    A hole removes one whitened direction. The test lives in the d − q directions outside the
    loadings, so it loses as much of that direction as lies there. The shape is (fibres, N).
    """
    d, q = whitener.basis.shape
    outside = 1 - (orthonormal(whitener.basis) ** 2).sum(1) if q else jnp.ones_like(whitener.scale)
    noise = jnp.maximum(whitener.noise_fraction(), jnp.finfo(outside.dtype).eps)
    costs = jnp.clip(outside / noise, 0, 1) * (d / max(d - q, 1))
    total = jnp.where(missing, along(costs, axis, missing.ndim), 0).sum(axis)
    count = jnp.maximum(missing.sum(axis, dtype=total.dtype), 1)
    return (total / count).reshape(-1, missing.shape[-1])


def _centring_correction(sample: Whitened) -> Array:
    """(N − 1)/N for equal weights: it takes out what the estimated mean adds to a squared norm.

    Two residuals have covariance t_n + t_m, and each pair adds its squared correlation. The
    unequal weights matter once p is large, since the norm's relative spread is only 2/p.
    """
    influence = sample.sampling / (sample.weights * sample.tau).sum()
    t = (sample.counts * sample.tau * influence**2).sum() / 2 - influence
    y = sample.sampling * sample.tau / (1 + 2 * t * sample.tau)
    a, b, c, own = (jnp.stack([y, y * t, y * t**2, (y * t) ** 2]) * sample.counts[None]).sum(1)
    return 1 / (1 + (2 * a * c + 2 * b**2 - 4 * own) / sample.variance_weights.sum())


def _misfit(statistic: Array, df: int, n: Array) -> Misfit:
    if df == 0:
        return Misfit(jnp.zeros_like(n), 0, jnp.full_like(n, jnp.nan))
    excess = jnp.maximum(statistic / float(df) - 1, 0)
    return Misfit(jnp.maximum(statistic, 0), df, jnp.sqrt(excess / n))


def _residual_correlations(mode: Mode, whitener: Whitener, gap: Array) -> Array:
    root = colour(mode, whitener, jnp.eye(len(gap), dtype=gap.dtype), 0)
    root /= jnp.sqrt(variances(mode))[:, None]
    return root @ gap @ root.T


def scatter_tests(
    modes: Sequence[Mode], sample: Whitened, n_covariates: Array
) -> tuple[list[Misfit], Misfit, tuple[Array, ...]]:
    """The modes' tests, that of separability, and each mode's residual correlations."""
    shape, dtype = sample.u.shape[:-1], sample.u.dtype
    p, radius = math.prod(shape), sample.tau * sample.delta
    n = sample.effective_n - 1 - n_covariates
    correction = _centring_correction(sample) * n / (sample.effective_n - 1)
    root_weights = along(jnp.sqrt(sample.weights), len(shape), len(shape) + 1)
    columns = with_probes = sample.u * root_weights
    hole_trace = hole_norm = p - sample.size  # tr Q and ‖Q‖²
    trace = (sample.weights * (radius + hole_trace)).sum()
    probed = bool(sample.holes) and p > LONGEST_DENSE
    if probed:
        probes = _probes(sample)
        with_probes = jnp.concatenate([columns, probes * root_weights], -1)
        hole_trace = (probes**2).reshape(p, -1).sum(0)
        hole_norm = hole_trace**2
    # The variance of a coordinate of G, for a complete observation with this radius.
    unit = 2 * radius**2 / jnp.maximum(sample.size * (sample.size + 2), 1)

    tests, correlations, mode_norms, mode_variances = [], [], [], []
    for axis, (mode, whitener) in enumerate(zip(modes, sample.whiteners, strict=True)):
        d, q = mode.loadings.shape
        if d <= LONGEST_DENSE:
            gap = mode_gram(columns, columns, axis)
            gap = _without_trace(gap + _hole_sum(sample, axis) if sample.holes else gap)
            norm = (gap**2).sum() / (p / d)
            correlations.append(_residual_correlations(mode, whitener, gap * (d / trace)))
        else:
            norm = _anisotropy(jnp.moveaxis(with_probes, axis, 0).reshape(d, -1)) / (p / d)
            correlations.append(jnp.zeros((0, 0), dtype))
        overall = tested = unit
        if sample.holes:
            pairs = _pair_shares(~sample.missing, axis, dtype)  # only these inform
            overall = unit * pairs.mean(0)
            tested = unit * (pairs ** _hole_costs(whitener, sample.missing, axis)).mean(0)
            if d > LONGEST_DENSE:
                of_probes = 2 * _pair_shares(sample.missing, axis, dtype).mean(0)
                overall, tested = overall + of_probes, tested + of_probes
        fibres = n * (p / d)
        # Each factor uses up one fibre. Without this a long mode would always be rejected.
        statistic = correction * (1 - q / fibres) * norm / (sample.variance_weights * tested).sum()
        tests.append(_misfit(statistic, mode_df(mode), fibres))
        mode_norms.append(norm)
        mode_variances.append(float(_shapes(d)) * overall)

    df = _shapes(p) - sum(map(_shapes, shape))
    if df == 0:
        return tests, _misfit(n, 0, n), tuple(correlations)
    if sample.holes and not probed:
        flat = columns.reshape(p, -1)
        whole = (_without_trace(flat @ flat.T + _hole_sum(sample, None)) ** 2).sum()
    else:
        whole = _anisotropy(with_probes.reshape(p, -1))
    own_norms = radius**2 + hole_norm - (radius + hole_trace) ** 2 / p
    variance = (sample.variance_weights * (own_norms - sum(mode_variances))).sum() / float(df)
    statistic = correction * (whole - sum(mode_norms)) / variance
    return tests, _misfit(statistic, df, n), tuple(correlations)
