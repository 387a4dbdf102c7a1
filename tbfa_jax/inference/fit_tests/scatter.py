"""Score tests of each mode's factor model and of the Kronecker product.

With z the whitened residual and u = √τ z, an observation's score for a free scatter is
G = uu' + Q − I, where Q is the whitened conditional scatter of its missing cells. At the estimates,
the part of Σ w G that the model could follow is zero. The rest splits into orthogonal parts: one
per mode, and one that no Kronecker product reaches. Each statistic is a part's squared norm over
the variance of one of its coordinates. Here τ is an observation's robust weight, and w its weight
in the sample. "Modes and separability" in docs/methods.md has the formulas.

A *fibre* is a vector of an observation along one mode. An observation of p cells has p/d fibres
along a mode of length d.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from tbfa_jax.model.missing import MissingCells, missing_precision
from tbfa_jax.model.params import Mode, colour, variances
from tbfa_jax.numerics.lowrank import Whitener, orthonormal, whiten_all
from tbfa_jax.numerics.tensor import along, diagonal_of, mode_gram, with_blocks_added

# The longest side for which a square matrix is formed whatever N is: 8 MB in float64.
LONGEST_DENSE = 1024


class Whitened(NamedTuple):
    """The sample as the tests see it. An observation that does not count has u = 0."""

    u: Array  # √τ z, (d_1, …, d_M, N)
    tau: Array  # the robust weights, (N,)
    delta: Array  # the squared distances, (N,)
    size: Array  # the numbers of observed cells, (N,)
    counts: Array  # frequency weights, (N,)
    sampling: Array  # sampling weights with mean 1, (N,)
    whiteners: Sequence[Whitener]  # per mode
    missing_cells: Sequence[MissingCells]  # where cells are missing, in groups of observations
    conditional_scatters: Sequence[Array]  # of each group's missing cells, (n, h, h)
    missing: Array  # the mask of missing cells, in the shape of u

    @property
    def weights(self) -> Array:
        """Return each observation's weight in a sum, (N,)."""
        return self.counts * self.sampling

    @property
    def variance_weights(self) -> Array:
        """Return each observation's weight in the variance of a weighted sum, (N,)."""
        return self.counts * self.sampling**2

    @property
    def effective_n(self) -> Array:
        """Return Kish's effective sample size, which is N without sampling weights."""
        return self.weights.sum() ** 2 / self.variance_weights.sum()


class Misfit(NamedTuple):
    """A χ² test of one part of the scatter."""

    statistic: Array
    df: int
    rmsea: Array


def _mode_df(mode: Mode) -> int:
    """Return the number of entries of a free scatter, less the mode's parameters."""
    d, q = mode.loadings.shape
    return max(0, (d - q) * (d - q + 1) // 2 - mode.uniquenesses.size)


def _traceless_dimension(d: int) -> int:
    """Return the dimension of the symmetric d × d matrices without trace."""
    return d * (d + 1) // 2 - 1


def _summed_conditional_scatter(sample: Whitened, axis: int | None) -> Array:
    """Return Σ w Q, (p, p), or for one `axis` its sum over the other modes' diagonals, (d, d)."""
    whiteners = sample.whiteners if axis is None else [sample.whiteners[axis]]
    shape = [len(whitener.scale) for whitener in whiteners]
    total = jnp.zeros((math.prod(shape),) * 2, sample.u.dtype)
    for group, scatter in zip(sample.missing_cells, sample.conditional_scatters, strict=True):
        index = group.cells
        if axis is not None:
            of_other_modes, indices = missing_precision(sample.whiteners, group.cells, axis)
            scatter, index = scatter * of_other_modes, indices[axis]
        weighted = scatter * group.take(sample.weights)[:, None, None]
        total = with_blocks_added(total, index, weighted)
    for _ in range(2):  # whiten the rows, and then the columns
        total = whiten_all(whiteners, total.reshape(*shape, -1)).reshape(total.shape).T
    return total


def _probes(sample: Whitened) -> Array:
    """Return random vectors v with E vv' = Q, in the shape of u, for when Σ w Q is too large."""
    shape, n = sample.u.shape, len(sample.tau)
    noise = jax.random.rademacher(jax.random.key(0), shape, sample.u.dtype)
    for axis, whitener in enumerate(sample.whiteners):  # this gives it the covariance Σ⁻¹
        noise = whitener.project(noise, axis, True) * along(whitener.scale, axis, len(shape))
    rows = noise.reshape(-1, n).T
    draws = jnp.zeros_like(rows)
    for group, scatter in zip(sample.missing_cells, sample.conditional_scatters, strict=True):
        at_missing = jnp.take_along_axis(
            group.take(rows), group.cells, 1, mode="fill", fill_value=0
        )
        draws = group.add(draws, (scatter * at_missing[:, None, :]).sum(2))
    return whiten_all(sample.whiteners, draws.T.reshape(shape))


def _without_trace(matrix: Array) -> Array:
    return matrix - diagonal_of(matrix).mean() * jnp.eye(len(matrix), dtype=matrix.dtype)


def _anisotropy(columns: Array) -> Array:
    """Return ‖CC' less its mean eigenvalue‖² for C, (d, n), by the smaller of CC' and C'C."""
    d, n = columns.shape
    if d <= n:
        return (_without_trace(columns @ columns.T) ** 2).sum()
    gram = columns.T @ columns
    return (gram**2).sum() - diagonal_of(gram).sum() ** 2 / float(d)


def _pair_shares(mask: Array, axis: int, dtype: DTypeLike) -> Array:
    """Return the share of each fibre's pairs of cells that lie in the mask, (fibres, N)."""
    d, count = mask.shape[axis], mask.sum(axis, dtype=dtype)
    return (count * (count - 1) / float(max(d * (d - 1), 1))).reshape(-1, mask.shape[-1])


def _costs_of_missing(whitener: Whitener, missing: Array, axis: int) -> Array:
    """Return what a fibre's missing cells cost the mode's test, over their cost to a free scatter.

    A missing cell removes one whitened direction. The test lives in the d − q directions outside
    the loadings, so it loses as much of that direction as lies there. The shape is (fibres, N).
    """
    d, q = whitener.basis.shape
    outside = 1 - (orthonormal(whitener.basis) ** 2).sum(1) if q else jnp.ones_like(whitener.scale)
    noise = jnp.maximum(whitener.noise_fraction(), jnp.finfo(outside.dtype).eps)
    costs = jnp.clip(outside / noise, 0, 1) * (d / max(d - q, 1))
    total = jnp.where(missing, along(costs, axis, missing.ndim), 0).sum(axis)
    count = jnp.maximum(missing.sum(axis, dtype=total.dtype), 1)
    return (total / count).reshape(-1, missing.shape[-1])


def _centring_correction(sample: Whitened) -> Array:
    """Return the factor that takes out what the estimated mean adds to a squared norm.

    It is (N − 1)/N for equal weights. Two residuals have covariance t_n + t_m, and each pair adds
    its squared correlation, y_n y_m (t_n + t_m)². The unequal weights matter once p is large, since
    the norm's relative spread is only 2/p.
    """
    influence = sample.sampling / (sample.weights * sample.tau).sum()
    t = (sample.counts * sample.tau * influence**2).sum() / 2 - influence
    y = sample.sampling * sample.tau / (1 + 2 * t * sample.tau)
    terms = jnp.stack([y, y * t, y * t**2, (y * t) ** 2]) * sample.counts[None]
    sum_y, sum_yt, sum_ytt, with_itself = terms.sum(1)
    over_pairs = 2 * sum_y * sum_ytt + 2 * sum_yt**2 - 4 * with_itself
    return 1 / (1 + over_pairs / sample.variance_weights.sum())


def _misfit(statistic: Array, df: int, n: Array) -> Misfit:
    """Add the RMSEA for a sample of size n to a statistic. With df = 0 there is no test."""
    if df == 0:
        return Misfit(jnp.zeros_like(n), 0, jnp.full_like(n, jnp.nan))
    excess = jnp.maximum(statistic / float(df) - 1, 0)
    return Misfit(jnp.maximum(statistic, 0), df, jnp.sqrt(excess / n))


def _residual_correlations(mode: Mode, whitener: Whitener, gap: Array) -> Array:
    """Take a whitened gap between two scatters, (d, d), to the scale of the mode's correlations."""
    root = colour(mode, whitener, jnp.eye(len(gap), dtype=gap.dtype), 0)
    root /= jnp.sqrt(variances(mode))[:, None]
    return root @ gap @ root.T


def _coordinate_variances(sample: Whitened, axis: int, if_complete: Array) -> tuple[Array, Array]:
    """Return each observation's variance of a coordinate of G in one mode's part, twice: (N,).

    The first is the mean over the whole part, and the second over the directions that the mode's
    test uses. Both are `if_complete` when no cell is missing.
    """
    if not sample.missing_cells:
        return if_complete, if_complete
    dtype = sample.u.dtype
    observed_pairs = _pair_shares(~sample.missing, axis, dtype)  # only these inform
    costs = _costs_of_missing(sample.whiteners[axis], sample.missing, axis)
    overall = if_complete * observed_pairs.mean(0)
    tested = if_complete * (observed_pairs**costs).mean(0)
    if sample.u.shape[axis] > LONGEST_DENSE:  # probes stand in for Q, and add their noise
        of_probes = 2 * _pair_shares(sample.missing, axis, dtype).mean(0)
        overall, tested = overall + of_probes, tested + of_probes
    return overall, tested


def scatter_tests(
    modes: Sequence[Mode], sample: Whitened, n_covariates: Array
) -> tuple[list[Misfit], Misfit, tuple[Array, ...]]:
    """Return the modes' tests, the test of separability, and the modes' residual correlations.

    For complete, unweighted data, let S = Σ uu'/N, s = tr S/p, and S_m be the mean of S over the
    other modes' diagonals. The statistic of separability is k‖S − sI‖² − Σ_m k(p/d_m)‖S_m − sI‖²,
    where k is about (N − 1)/2 · p(p + 2)/mean((τδ)²).

    The code works with sums and not means. So `whole_norm` is N²‖S − sI‖², `mode_norms` holds each
    N²(p/d_m)‖S_m − sI‖², and k is N² `correction`/`variance`.
    """
    shape, dtype = sample.u.shape[:-1], sample.u.dtype
    p, squared_length = math.prod(shape), sample.tau * sample.delta  # of u
    n = sample.effective_n - 1 - n_covariates
    correction = _centring_correction(sample) * n / (sample.effective_n - 1)
    root_weights = along(jnp.sqrt(sample.weights), len(shape), len(shape) + 1)
    columns = with_probes = sample.u * root_weights
    q_trace = q_norm = p - sample.size  # tr Q and ‖Q‖², which agree since Q is a projection
    trace = (sample.weights * (squared_length + q_trace)).sum()
    probed = bool(sample.missing_cells) and p > LONGEST_DENSE
    if probed:
        probes = _probes(sample)
        with_probes = jnp.concatenate([columns, probes * root_weights], -1)
        q_trace = (probes**2).reshape(p, -1).sum(0)
        q_norm = q_trace**2
    # The variance of a coordinate of G, for a complete observation of this length.
    if_complete = 2 * squared_length**2 / jnp.maximum(sample.size * (sample.size + 2), 1)

    mode_tests, correlations, mode_norms, mode_variances = [], [], [], []
    for axis, (mode, whitener) in enumerate(zip(modes, sample.whiteners, strict=True)):
        d, rank = mode.loadings.shape
        if d <= LONGEST_DENSE:
            gram = mode_gram(columns, columns, axis)
            if sample.missing_cells:
                gram += _summed_conditional_scatter(sample, axis)
            gap = _without_trace(gram)
            norm = (gap**2).sum() / (p / d)
            correlations.append(_residual_correlations(mode, whitener, gap * (d / trace)))
        else:
            norm = _anisotropy(jnp.moveaxis(with_probes, axis, 0).reshape(d, -1)) / (p / d)
            correlations.append(jnp.zeros((0, 0), dtype))
        overall, tested = _coordinate_variances(sample, axis, if_complete)
        fibres = n * (p / d)
        # Each factor uses up one fibre. Without this a long mode would always be rejected.
        corrected_norm = correction * (1 - rank / fibres) * norm
        statistic = corrected_norm / (sample.variance_weights * tested).sum()
        mode_tests.append(_misfit(statistic, _mode_df(mode), fibres))
        mode_norms.append(norm)
        mode_variances.append(float(_traceless_dimension(d)) * overall)

    # Separability is tested on what the modes' parts leave of the whole, in norm and in variance.
    df = _traceless_dimension(p) - sum(map(_traceless_dimension, shape))
    if df == 0:
        return mode_tests, _misfit(n, 0, n), tuple(correlations)
    if sample.missing_cells and not probed:
        flat = columns.reshape(p, -1)
        gram = flat @ flat.T + _summed_conditional_scatter(sample, None)
        whole_norm = (_without_trace(gram) ** 2).sum()
    else:
        whole_norm = _anisotropy(with_probes.reshape(p, -1))
    # An observation's ‖G less its trace‖² is the sum of the variances of all its coordinates. For
    # complete data, what the modes leave of that is df times `if_complete`.
    score_norms = squared_length**2 + q_norm - (squared_length + q_trace) ** 2 / p  # (N,)
    variance = (sample.variance_weights * (score_norms - sum(mode_variances))).sum() / float(df)
    statistic = correction * (whole_norm - sum(mode_norms)) / variance
    return mode_tests, _misfit(statistic, df, n), tuple(correlations)
