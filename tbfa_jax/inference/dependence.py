"""The middle of the sandwich: the covariance of the summed scores, for each way of sampling.

The sandwich is H⁻¹ M H⁻¹, for the observed information H. Its middle M, also called its meat, is
given as a root, whose columns are the scores' sums over an observation, a cluster or a window of
time. The scores are evaluated at the estimates, which lie nearer to the data than the truth does,
so each way of sampling has its correction for small samples.

Start with `sandwich_middle`. A score is the gradient of one observation's log-density, and its
*entries* are the parameters: the mean, each mode's loadings and uniquenesses, and ν.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_sampling_weights, check_count, is_readable
from tbfa_jax.data.keys import is_blank
from tbfa_jax.data.messages import warn
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.runtime.trees import is_concrete

_AUTO_LAGS = -1  # stands for lags="auto" in a compiled program
_ANDREWS = 1.1447  # the constant of Andrews's optimal bandwidth for Bartlett's kernel
_MOST_CORRELATION = 0.97  # his formula has a pole at 1
_MOST_AUTO_LAGS = 1 / 4  # of N; with fewer than four windows the standard errors are mostly noise
BARTLETT_DF = 1.5  # degrees of freedom per window's length of data, 1/∫k² of the kernel
MOST_LEVERAGE = 0.99  # at 1 the residual is zero, and says nothing of its variance
LEAST_DF = 1.5  # the fewest for any standard error; two equal clusters give 1, and three give 2


class Dependence(NamedTuple):
    """How the sample was drawn. Each field is None where it does not apply."""

    counts: Array  # the frequency weights, (N,)
    sampling_weights: Array | None  # scaled to sum to Kish's effective size, (N,)
    clusters: Array | None  # each observation's cluster, as a number below N, (N,)
    lags: Array | None  # how many neighbours in time may be dependent, or -1 for "auto"

    def host_weights(self) -> np.ndarray:
        """Return the product of both kinds of weights as a NumPy array, (N,)."""
        sampling = 1 if self.sampling_weights is None else np.asarray(self.sampling_weights)
        return np.asarray(self.counts, float) * sampling


class SandwichMiddle(NamedTuple):
    """The middle of the sandwich, which is root root'."""

    root: Array  # (entries, columns)
    df: Array  # about how many independent terms it has, less one
    lags: Array | None  # the number that was used


def _cluster_numbers(clusters: Tensor, counts: Array) -> Tensor:
    """Check the clusters' labels, which may be of any kind, and number them from 0: (N,)."""
    if np.shape(clusters) != counts.shape:
        raise ValueError(f"clusters must have shape {counts.shape}, not {np.shape(clusters)}.")
    if not is_concrete(clusters):
        return jnp.unique(clusters, return_inverse=True, size=len(counts))[1]
    labels = np.asarray(clusters, object).tolist()
    for index, label in enumerate(labels):
        if is_blank(label):
            raise ValueError(f"Observation {index} has no cluster.")
    number_of = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    numbers = np.array([number_of[label] for label in labels], np.int32)
    counted = numbers[np.asarray(counts) > 0] if is_readable(counts) else numbers
    if len(set(counted)) < 2:
        raise ValueError("Standard errors for clusters need at least two clusters.")
    return numbers


def check_lags(lags: object, n: int, clusters: object) -> None:
    """Raise a ValueError unless `lags` is None or, without clusters, "auto" or a count below n."""
    if lags is None:
        return
    if clusters is not None:
        raise ValueError("Give clusters or lags, not both.")
    is_auto = isinstance(lags, str) and lags == "auto"
    if is_auto or not is_concrete(lags):
        return
    if check_count(lags, "lags, unless 'auto',", 0) >= n:
        raise ValueError(f"lags must be below the number of observations, {n}, not {lags}.")


def as_dependence(
    counts: Array,
    sampling_weights: ArrayLike | None,
    clusters: ArrayLike | None,
    lags: int | str | Array | None,
) -> Dependence:
    """Check a user's account of how the sample was drawn. `counts`, (N,), needs no check."""
    n = len(counts)
    check_lags(lags, n, clusters)
    n_lags: Tensor = _AUTO_LAGS if isinstance(lags, str) else lags
    if n_lags is not None and is_concrete(n_lags):
        n_lags = np.int32(n_lags)
    sampling, numbers = None, None
    if sampling_weights is not None:
        sampling = as_sampling_weights(sampling_weights, n, counts.dtype)
    if clusters is not None:
        numbers = _cluster_numbers(clusters, counts)
    return Dependence(counts, sampling, numbers, n_lags)


def cluster_df(dependence: Dependence) -> float:
    """Return the effective number of clusters less one, or ∞ without clusters."""
    if dependence.clusters is None:
        return np.inf
    totals = np.bincount(dependence.clusters, dependence.host_weights())
    return float(totals.sum() ** 2 / (totals**2).sum() - 1)


def too_few_clusters(dependence: Dependence) -> str | None:
    """Return a message if the clusters are too few for any standard error, and otherwise None."""
    df = cluster_df(dependence)
    if df >= LEAST_DF:
        return None
    return (
        f"By their weights the clusters count as {df + 1:.1f}, which is too few to show how "
        "clusters vary. Make them a covariate in place of clusters, if these are all that matter."
    )


def warn_of_few_clusters(dependence: Dependence | None) -> None:
    """Warn if the clusters are too few for any standard error."""
    if dependence is None or not is_readable(dependence):
        return
    if reason := too_few_clusters(dependence):
        warn(f"Do not use these standard errors. {reason}")


def cluster_sums(scores: Array, dependence: Dependence) -> Array:
    """Return the weighted sums of scores (entries, N) by cluster, with no correction.

    The result has N columns, of which those beyond the last cluster are zero.
    """
    counts, sampling, clusters, _ = dependence
    weights = counts if sampling is None else counts * sampling
    return jnp.zeros_like(scores).at[:, clusters].add(scores * weights[None])


def newey_west_lags(n: int) -> float:
    """Return Newey and West's number of lags for a series of n observations."""
    return 4 * (n / 100) ** (2 / 9)


def _automatic_lags(series: Array) -> Array:
    """Return Andrews's number of lags, from an AR(1) for each row of `series`, (rows, N).

    It is at least Newey and West's rule of thumb.
    """
    n = series.shape[1]
    squares = (series**2).sum(1)
    rho = (series[:, 1:] * series[:, :-1]).sum(1) / jnp.where(squares > 0, squares, 1)
    rho = jnp.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
    spectrum = jnp.where(squares > 0, ((1 + rho) / (1 - rho)) ** 2, 0)  # squared, at frequency 0
    alpha = (spectrum * (2 * rho / (1 - rho**2)) ** 2).sum() / spectrum.sum()
    lags = jnp.maximum(_ANDREWS * jnp.cbrt(alpha * n), newey_west_lags(n))
    return jnp.minimum(lags, _MOST_AUTO_LAGS * n).astype(jnp.int32)


def _window_sums(scores: Array, lags: Array) -> Array:
    """Return the scaled sums of scores over every run of lags + 1 neighbours, (entries, 2N − 1).

    Their outer products add up to Newey and West's estimate.
    """
    n = scores.shape[1]
    running = jnp.cumsum(jnp.pad(scores, ((0, 0), (1, 0))), 1)
    ends = jnp.arange(1, 2 * n, dtype=jnp.int32)
    sums = running[:, jnp.minimum(ends, n)] - running[:, jnp.clip(ends - lags - 1, 0, n)]
    return sums / jnp.sqrt((lags + 1).astype(scores.dtype))


def _inflation(leverage: Array) -> Array:
    """Return 1/√(1 − leverage), which restores the variance that a residual loses to the fit."""
    return 1 / jnp.sqrt(1 - jnp.minimum(leverage, MOST_LEVERAGE))


def _cluster_meat(scores: Array, weights: Array, clusters: Array) -> SandwichMiddle:
    """Return the middle for clusters, from weighted scores. A leverage is a share of the weight."""
    shares = jnp.zeros_like(weights).at[clusters].add(weights / weights.sum())
    sums = jnp.zeros_like(scores).at[:, clusters].add(scores)
    return SandwichMiddle(sums * _inflation(shares)[None], 1 / (shares**2).sum() - 1, None)


def _series_meat(scores: Array, lags: Array, effective_size: Array) -> SandwichMiddle:
    """Return the middle for a time series, from weighted scores."""
    span = (lags + 1).astype(scores.dtype) / scores.shape[1]
    # The scores sum to zero, which takes this much from the variance of a window's sum.
    root = _window_sums(scores, lags) * _inflation(span - span**2 / 3)
    return SandwichMiddle(root, jnp.minimum(BARTLETT_DF / span, effective_size - 1), lags)


def sandwich_middle(
    scores: Array, design: Array, tau: Array, dependence: Dependence, gauge_free: np.ndarray
) -> SandwichMiddle:
    """Return the middle of the sandwich, with its correction for small samples.

    Independent observations without covariates or sampling weights get no correction: their middle
    is Σ w s s', over the scores s and the frequency weights w.

    Args:
        scores: Each observation's score, without weights, (entries, N).
        design: A column of ones and any covariates, (N, 1 + k).
        tau: The robust weights (ν + p)/(ν + δ), (N,), which enter the leverages.
        dependence: How the sample was drawn.
        gauge_free: The mask of the entries that no rotation of the loadings changes, (entries,).
            Only they set automatic lags.
    """
    counts, sampling, clusters, lags = dependence
    independent = clusters is None and lags is None
    if independent and sampling is None and design.shape[1] == 1:
        return SandwichMiddle(scores * safe_sqrt(counts)[None], counts.sum() - 1, None)

    sampling = jnp.ones_like(counts) if sampling is None else sampling
    weights = counts * sampling
    white_design = design @ inverse_root((design.T * (weights * tau)[None]) @ design).T
    intercept_leverage = sampling * tau / (weights @ tau)
    leverage = sampling * tau * (white_design**2).sum(1)
    scores = scores * (sampling * _inflation(leverage))[None]
    effective_size = weights.sum() ** 2 / (weights @ sampling)
    if independent:
        return SandwichMiddle(
            scores * safe_sqrt(counts)[None], effective_size - design.shape[1], None
        )

    # Clusters and windows make their own correction for the intercept, so it is undone here.
    scores = scores * (counts / _inflation(intercept_leverage))[None]
    if clusters is not None:
        return _cluster_meat(scores, weights, clusters)
    assert lags is not None
    lags = jnp.where(lags == _AUTO_LAGS, _automatic_lags(scores[gauge_free]), lags)
    return _series_meat(scores, lags.astype(jnp.int32), effective_size)
