"""The middle of the sandwich: the covariance of the summed scores, for each way of sampling.

It is given as a root, whose columns are the scores' sums over an observation, a cluster or a window
of time. The scores are evaluated at the estimates, which lie nearer to the data than the truth
does, so each design has its correction for small samples.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.inputs import as_sampling_weights, check_count, is_readable
from tbfa_jax.data.keys import is_blank
from tbfa_jax.data.messages import warn
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.runtime.trees import is_concrete

_AUTO = -1
_ANDREWS = 1.1447  # the constant of his optimal bandwidth for Bartlett's kernel
_MOST_CORRELATION = 0.97  # his formula has a pole at 1
_MOST_AUTO_LAGS = 1 / 4  # of N; with fewer than four windows the errors are mostly noise
BARTLETT_DF = 1.5  # degrees of freedom per window's length of data, 1/∫k² of the kernel
MOST_LEVERAGE = 0.99  # at 1 the residual is zero, and says nothing of its own variance
LEAST_DF = 1.5  # between what two equal clusters give, and three


class Dependence(NamedTuple):
    """How the sample was drawn. Each field is None where it does not apply."""

    counts: Array  # the frequency weights, (N,)
    sampling_weights: Array | None
    clusters: Array | None  # numbers below N, (N,)
    lags: Array | None

    def host_weights(self) -> np.ndarray:
        """The product of both kinds of weights, in NumPy."""
        sampling = 1 if self.sampling_weights is None else np.asarray(self.sampling_weights)
        return np.asarray(self.counts, float) * sampling


class Meat(NamedTuple):
    root: Array  # (entries, columns)
    df: Array  # about how many independent terms it has, less one
    lags: Array | None


def _cluster_numbers(clusters: Any, counts: Array) -> Array:
    if np.shape(clusters) != counts.shape:
        raise ValueError(f"clusters must have shape {counts.shape}, not {np.shape(clusters)}.")
    if not is_concrete(clusters):
        return jnp.unique(clusters, return_inverse=True, size=len(counts))[1]
    labels = np.asarray(clusters, object).tolist()
    for index, label in enumerate(labels):
        if is_blank(label):
            raise ValueError(f"Observation {index} has no cluster.")
    places = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    numbers: Any = np.array([places[label] for label in labels], np.int32)
    if len(set(numbers[np.asarray(counts) > 0] if is_readable(counts) else numbers)) < 2:
        raise ValueError("Errors for clusters need at least two clusters.")
    return numbers


def check_lags(lags: Any, n: int, clusters: Any) -> None:
    if clusters is not None and lags is not None:
        raise ValueError("Give clusters or lags, not both.")
    if lags is None or not is_concrete(lags) or (isinstance(lags, str) and lags == "auto"):
        return
    if check_count(lags, "lags, unless 'auto',", 0) >= n:
        raise ValueError(f"lags must be below the number of observations, {n}, not {lags}.")


def as_dependence(counts: Array, sampling_weights: Any, clusters: Any, lags: Any) -> Dependence:
    n = len(counts)
    check_lags(lags, n, clusters)
    lags = _AUTO if isinstance(lags, str) else lags
    if sampling_weights is not None:
        sampling_weights = as_sampling_weights(sampling_weights, n, counts.dtype)
    return Dependence(
        counts,
        sampling_weights,
        None if clusters is None else _cluster_numbers(clusters, counts),
        lags if lags is None or not is_concrete(lags) else np.int32(lags),  # type: ignore[arg-type]
    )


def cluster_df(dependence: Dependence) -> float:
    """The effective number of clusters less one, as `meat` finds it; infinite without clusters."""
    if dependence.clusters is None:
        return np.inf
    totals = np.bincount(dependence.clusters, dependence.host_weights())
    return float(totals.sum() ** 2 / (totals**2).sum() - 1)


def too_few_clusters(dependence: Dependence) -> str | None:
    """The reason, if the clusters are too few for any error."""
    if (df := cluster_df(dependence)) >= LEAST_DF:
        return None
    return (
        f"By their weights the clusters count as {df + 1:.1f}, which is too few to show how "
        "clusters vary. Make them a covariate in place of clusters, if these are all that matter."
    )


def warn_of_few_clusters(dependence: Dependence | None) -> None:
    if dependence is not None and is_readable(dependence) and (few := too_few_clusters(dependence)):
        warn(f"Do not use these standard errors. {few}")


def cluster_sums(scores: Array, dependence: Dependence) -> Array:
    """The weighted sums of scores (entries, N), with no correction, in the columns of `meat`."""
    counts, sampling, clusters, _ = dependence
    weights = counts if sampling is None else counts * sampling
    return jnp.zeros_like(scores).at[:, clusters].add(scores * weights[None])


def rule_of_thumb(n: int) -> float:
    """Newey and West's number of lags."""
    return 4 * (n / 100) ** (2 / 9)


def _automatic_lags(series: Array) -> Array:
    """Andrews's choice from an AR(1) for each row, and at least Newey and West's rule of thumb."""
    n = series.shape[1]
    squares = (series**2).sum(1)
    rho = (series[:, 1:] * series[:, :-1]).sum(1) / jnp.where(squares > 0, squares, 1)
    rho = jnp.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
    spectrum = jnp.where(squares > 0, ((1 + rho) / (1 - rho)) ** 2, 0)  # squared, at frequency 0
    alpha = (spectrum * (2 * rho / (1 - rho**2)) ** 2).sum() / spectrum.sum()
    lags = jnp.maximum(_ANDREWS * jnp.cbrt(alpha * n), rule_of_thumb(n))
    return jnp.minimum(lags, _MOST_AUTO_LAGS * n).astype(jnp.int32)


def _windows(scores: Array, lags: Array) -> Array:
    """Sums over lags + 1 neighbours. Their outer products add up to Newey and West's estimate."""
    n = scores.shape[1]
    running = jnp.cumsum(jnp.pad(scores, ((0, 0), (1, 0))), 1)
    ends = jnp.arange(1, 2 * n, dtype=jnp.int32)
    sums = running[:, jnp.minimum(ends, n)] - running[:, jnp.clip(ends - lags - 1, 0, n)]
    return sums / jnp.sqrt((lags + 1).astype(scores.dtype))


def _inflation(leverage: Array) -> Array:
    return 1 / jnp.sqrt(1 - jnp.minimum(leverage, MOST_LEVERAGE))


def meat(
    scores: Array, design: Array, tau: Array, dependence: Dependence, gauge_free: np.ndarray
) -> Meat:
    """For unweighted scores (entries, N), a `design` (N, 1 + k) and robust weights `tau` (N,).

    Without a regression, both are ones. The mask `gauge_free` picks the rows that set automatic
    lags, which no rotation may change.
    """
    counts, sampling, clusters, lags = dependence
    plain = sampling is None and clusters is None and lags is None and design.shape[1] == 1
    if plain:
        return Meat(scores * safe_sqrt(counts)[None], counts.sum() - 1, None)
    sampling = jnp.ones_like(counts) if sampling is None else sampling
    weights = counts * sampling
    white = design @ inverse_root((design.T * (weights * tau)[None]) @ design).T
    # A residual's variance is short by its leverage. Of that, this part is the intercept's.
    own_part = sampling * tau / (weights @ tau)
    scores = scores * (sampling * _inflation(sampling * tau * (white**2).sum(1)))[None]
    effective_size = weights.sum() ** 2 / (weights @ sampling)
    if clusters is None and lags is None:
        return Meat(scores * safe_sqrt(counts)[None], effective_size - design.shape[1], None)
    scores = scores * (counts / _inflation(own_part))[None]
    if clusters is not None:
        parts = jnp.zeros_like(weights).at[clusters].add(weights / weights.sum())
        sums = jnp.zeros_like(scores).at[:, clusters].add(scores)
        return Meat(sums * _inflation(parts)[None], 1 / (parts**2).sum() - 1, None)
    assert lags is not None
    lags = jnp.where(lags == _AUTO, _automatic_lags(scores[gauge_free]), lags).astype(jnp.int32)
    # The scores sum to zero, which takes this much from the variance of a window's sum.
    span = (lags + 1).astype(scores.dtype) / len(counts)
    root = _windows(scores, lags) * _inflation(span - span**2 / 3)
    return Meat(root, jnp.minimum(BARTLETT_DF / span, effective_size - 1), lags)
