"""`correlation_gap`: how far the cells' fitted correlations lie from the observed ones."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_weights, check_count, is_readable
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.dependence import Dependence, as_dependence, too_few_clusters
from tbfa_jax.model.density import as_observations
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import exportable
from tbfa_jax.runtime.unstable import is_tracer

MOST_CELLS = 1000  # half a million pairs, in matrices of 8 MB
_FEWEST = 5  # observations of a pair; with fewer, its correlation is mostly near ±1
_WORST = 10  # pairs that get a standard error each
_NOISE_PAIRS = 2000  # whose variances are averaged, which gives the noise to a few percent
_BLOCK = 2**18  # entries of the pairs' influences that are held at once


@stored
@exportable
class CorrelationGap(NamedTuple):
    """The cells' observed and fitted correlations, for n pairs, the worst first.

    Attributes:
        gap: The root mean square of observed less fitted. It is NaN if there is no pair.
        noise: The root mean square standard error of the observed ones, which is the gap that the
            true parameters would show. A right model, once fitted, shows a little less.
        pairs: The indices of each pair's two cells, (n, 2, M).
        observed: The correlations in the data, (n,).
        fitted: The correlations under the model, (n,).
        errors: The standard errors of the first ten observed correlations.
        n_cells: How many cells were compared.
    """

    gap: float
    noise: float
    pairs: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    errors: np.ndarray
    n_cells: int


def _scatter_among(params: AnyParams, cells: np.ndarray) -> np.ndarray:
    """Return the block of the scatter at the cells with these row-major numbers, (cells, cells)."""
    params = jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
    scatter, indices = np.ones((len(cells),) * 2), np.unravel_index(cells, params.mean.shape)
    for (loadings, psi), index in zip(separable_of(params).modes, indices, strict=True):
        rows, uniquenesses = np.asarray(loadings)[index], np.broadcast_to(psi, len(loadings))[index]
        scatter *= rows @ rows.T + uniquenesses * (index[:, None] == index)
    if isinstance(params, ExtendedParams):
        scales = np.ravel(params.scales)[cells]
        joint = np.reshape(params.joint, (-1, params.mean.size))[:, cells]
        scatter = scatter * np.outer(scales, scales) + joint.T @ joint
    return scatter


def _variance_of_sum(terms: np.ndarray, dependence: Dependence) -> np.ndarray:
    """Estimate the variance of each row's weighted sum, for terms (pairs, N) that sum to 0."""
    counts, sampling, clusters, lags = jax.device_get(dependence)
    if sampling is not None:
        terms = terms * sampling
    if clusters is not None:
        if too_few_clusters(dependence):
            return np.full(len(terms), np.nan)
        sums = np.array([np.bincount(clusters, row) for row in terms * counts])
        weights = dependence.host_weights()
        shares = np.bincount(clusters, weights) / weights.sum()
        return sums**2 @ (1 / (1 - shares))
    if not lags:
        return terms**2 @ counts
    # Newey and West's estimate, with the correction that `dependence.meat` makes.
    width = int(lags) + 1
    span = width / len(counts)
    running = np.pad(terms * counts, ((0, 0), (width, width))).cumsum(1)
    windows = running[:, width:] - running[:, :-width]
    return (windows**2).sum(1) / width / (1 - span + span**2 / 3)


def measure_gap(
    params: AnyParams,
    x: np.ndarray,
    tau: np.ndarray,
    dependence: Dependence,
    n_covariates: int = 0,
    max_cells: int = MOST_CELLS,
) -> CorrelationGap:
    """Return the `correlation_gap` of checked data, (N, d_1, …, d_M), with robust weights, (N,).

    Any lags in `dependence` must be a number, and not "auto".
    """
    cells, weights = np.arange(params.mean.size), dependence.host_weights()
    if len(cells) > max_cells:  # at random, since a stride could meet a single column
        cells = np.sort(np.random.default_rng(0).permutation(cells)[:max_cells])
    scatter = _scatter_among(params, cells)
    deviations = np.sqrt(np.diagonal(scatter))

    # The standardised residuals times √τ, (cells, N), with zeros for missing cells.
    y = np.asarray(x).reshape(len(x), -1).T[cells].astype(float)
    seen = ~np.isnan(y) & (weights > 0)
    y = np.where(seen, y - np.asarray(params.mean).reshape(-1, 1)[cells], 0) / deviations[:, None]
    y *= np.sqrt(np.where(weights > 0, np.nan_to_num(tau), 0))

    def pairwise_sums(values: np.ndarray) -> np.ndarray:
        """Return at (i, j) the sum of row i of the values over the observations with cell j."""
        if seen[:, weights > 0].all():
            return np.broadcast_to(values.sum(1, keepdims=True), scatter.shape)
        return values @ seen.T.astype(float)

    squares, totals = pairwise_sums(y**2 * weights), pairwise_sums(seen * weights)
    sampling = 1 if dependence.sampling_weights is None else np.asarray(dependence.sampling_weights)
    # Kish's effective number of observations of each pair.
    sizes = totals**2 / np.maximum(pairwise_sums(seen * weights * sampling), 1e-300)
    usable = (sizes.round(6) >= _FEWEST + n_covariates) & (squares > 0) & (squares.T > 0)
    i, j = np.nonzero(np.triu(usable, 1))
    observed = ((y * weights) @ y.T)[i, j] / np.sqrt(squares[i, j] * squares[j, i])
    fitted = scatter[i, j] / (deviations[i] * deviations[j])
    order = np.argsort(-np.abs(observed - fitted), kind="stable")
    i, j, observed, fitted = i[order], j[order], observed[order], fitted[order]
    pairs = np.stack(np.unravel_index(cells[np.stack([i, j], 1)], params.mean.shape), -1)
    if not len(pairs):
        return CorrelationGap(np.nan, np.nan, pairs, observed, fitted, np.zeros(0), len(cells))

    def variances(chosen: np.ndarray) -> np.ndarray:
        """Return the variances of the observed correlations of the pairs with these numbers.

        By the delta method, r moves by uv − r(u² + v²)/2 for u and v of unit length.
        """
        n_blocks = min(len(chosen), 1 + len(chosen) * len(x) // _BLOCK)
        by_block = []
        for block in np.array_split(chosen, n_blocks):
            first, second = i[block], j[block]
            u = y[first] * seen[second] / np.sqrt(squares[first, second])[:, None]
            v = y[second] * seen[first] / np.sqrt(squares[second, first])[:, None]
            influences = u * v - observed[block, None] * (u**2 + v**2) / 2
            # For uncorrelated normal cells the sum comes to about 1/(n + 4), and the variance is
            # one over the residuals' degrees of freedom.
            n, variance = sizes[first, second], _variance_of_sum(influences, dependence)
            by_block.append(variance * (n + 4) / (n - 1 - n_covariates))
        return np.concatenate(by_block)

    count = min(len(pairs), _NOISE_PAIRS)
    evenly_spaced = ((np.arange(count) + 0.5) * len(pairs) / count).astype(int)
    return CorrelationGap(
        gap=float(np.sqrt(np.mean((observed - fitted) ** 2))),
        noise=float(np.sqrt(variances(evenly_spaced).mean())),
        pairs=pairs,
        observed=observed,
        fitted=fitted,
        errors=np.sqrt(variances(np.arange(min(len(pairs), _WORST)))),
        n_cells=len(cells),
    )


@pairs_with_x
def correlation_gap(
    params: AnyParams,
    x: object,
    *,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    lags: int | None = None,
    n_covariates: int = 0,
    max_cells: int = MOST_CELLS,
) -> CorrelationGap:
    """Compare the fitted correlations of all pairs of cells with the observed ones.

    With y = X − W and the robust weights τ, the observed correlation of cells i and j is
    Σ τ y_i y_j/√(Σ τ y_i² · Σ τ y_j²). The sums are over the observations that have both cells:
    nothing is imputed, which would draw it towards the model. A pair needs five observations, and
    one more for each covariate. It runs in NumPy, and is not for transforms.

    Args:
        params: `Params` or `ExtendedParams`.
        x: Shape (N, d_1, …, d_M), with NaN for missing cells. After a regression, x minus the
            covariates' part.
        weights: Shape (N,). How often each observation counts. For a trimmed fit, its inliers.
        sampling_weights: This, `clusters` and a number of `lags` are as in `standard_errors`.
            Without the last two, the noise is that of independent observations.
        n_covariates: The number of covariates that were fitted, besides the intercept.
        max_cells: Of more cells than this, so many are drawn at random, the same at every call.

    Example:
        >>> comparison = tbfa.correlation_gap(result.params, x)
        >>> comparison.gap < 1.5 * comparison.noise, comparison.pairs.shape
        (True, (435, 2, 2))
    """
    if not is_readable(params, weights, sampling_weights) or is_tracer(x):
        raise ValueError("correlation_gap runs in NumPy, so call it outside jit, vmap and grad.")
    if isinstance(lags, str):
        raise ValueError(f"lags must be a number here, not {lags!r}. An Analysis can choose it.")
    params, x, _ = as_observations(params, x, None, extended=True)
    if x.ndim != params.mean.ndim + 1:
        raise ValueError(f"x must have one leading axis of observations, not shape {x.shape}.")
    counts: Tensor = as_weights(weights, x.shape[:1], x.dtype)
    counts = np.ones(len(x), x.dtype) if counts is None else np.asarray(counts)
    comparison = measure_gap(
        params,
        np.asarray(x),
        np.asarray(describe_observations(params, x).weights),
        as_dependence(counts, sampling_weights, clusters, lags),
        check_count(n_covariates, "n_covariates", 0),
        check_count(max_cells, "max_cells", 2),
    )
    if not len(comparison.pairs) and params.mean.size > 1:
        raise ValueError(
            f"No pair of cells varies in {_FEWEST + n_covariates} observations or more. Weights "
            "that are not frequencies belong in sampling_weights."
        )
    return comparison
