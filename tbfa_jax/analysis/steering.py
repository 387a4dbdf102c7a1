"""Whether a group of outliers steers a fit by maximum likelihood.

Find observations that lie together, and apart from the rest. It runs in NumPy, on the host.

Heavy tails resist scattered outliers. But a group that lies far off in one direction can buy a
factor of its own, and then looks ordinary under the fit. So this looks at the data and not the fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import Noting
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.runtime.statuses import watching_statuses
from tbfa_jax.solver.result import is_sound

_AXES, _ROUNDS = 10, 5  # principal axes that are searched, and rounds of each iteration
_LEAST_SHARE, _MOST_SHARE, _FEWEST = 0.02, 0.4, 3  # of a group
# In the deviations of the rest: the empty stretch before a group, and the way to its middle.
_GAP, _DISTANCE = 1.5, 6.0
_NORMAL_MAD = 1.4826


def _shortened(rows: np.ndarray, quantile: float) -> np.ndarray:
    """Cut the longest rows to a typical length, so that a single one decides no direction."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    longest = np.quantile(lengths, quantile) or 1
    return rows * longest / np.maximum(lengths, longest)


def _projections(x: np.ndarray) -> np.ndarray:
    """Return the data, (N, p), along their principal axes and their most skewed directions."""
    centred = np.nan_to_num(x - np.nanmedian(x, 0))
    spread = np.median(np.abs(centred), 0)
    standardised = centred / np.where(spread > 0, spread, np.inf)
    short = _shortened(standardised, 0.9)
    axes = short.T @ np.random.default_rng(0).standard_normal((len(x), _AXES))
    for _ in range(_ROUNDS):
        axes = np.linalg.qr(short.T @ (short @ axes))[0]
    _, roots, turn = np.linalg.svd(short @ axes, full_matrices=False)
    kept = roots > 1e-8 * roots[0]
    white = standardised @ axes @ turn[kept].T / roots[kept]
    short, directions = _shortened(white - np.median(white, 0), 0.9), np.eye(kept.sum())
    short -= short.mean(0)
    for _ in range(_ROUNDS):
        directions = short.T @ (short @ directions) ** 2
        directions /= np.maximum(np.linalg.norm(directions, axis=0), np.finfo(float).tiny)
    return np.hstack([white, white @ directions])


def _beyond_a_gap(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark the values above the widest gap that has a minority above it, if it sets them apart."""
    order = np.argsort(values)
    ordered, above = values[order], weights.sum() - weights[order].cumsum()[:-1]
    least = max(_LEAST_SHARE * weights.sum(), _FEWEST)
    gaps = np.diff(ordered) * ((above >= least) & (above <= _MOST_SHARE * weights.sum()))
    rest, group = np.split(ordered, [gaps.argmax() + 1])
    deviation = _NORMAL_MAD * np.median(np.abs(rest - np.median(rest)))
    distance = np.median(group) - np.median(rest)
    is_apart = deviation > 0 and gaps.max() > _GAP * deviation and distance > _DISTANCE * deviation
    return (values >= group[0]) & is_apart


def separated_group(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark the observations, (N, d_1, …, d_M), that a gap sets apart along some direction."""
    members, used = np.zeros(len(x), bool), weights > 0
    flat = np.asarray(x, float).reshape(len(x), -1)[used]
    if len(flat) < _FEWEST / _MOST_SHARE:
        return members
    projections = _projections(flat[:, ~np.isnan(flat).all(0)])
    for values in (*projections.T, *-projections.T):
        wider = members[used] | _beyond_a_gap(values, weights[used])
        if weights[used] @ wider <= _MOST_SHARE * weights.sum():
            members[used] = wider
    return members


_RARE = 1e-3  # the p-value of an outlier, and the tail of the region that a group must leave


class Steering(NamedTuple):
    """A group of outliers that moves the estimates beyond what their errors allow."""

    members: np.ndarray  # a mask, (N,)
    outcome: Outcome  # of the fit without them
    log_likelihoods: tuple[float, float]  # of the others, under the whole fit and under that one


def _less_covariates(dataset: Dataset, outcome: Outcome) -> np.ndarray:
    if dataset.covariates is None:
        return dataset.data.values
    return dataset.data.values - np.tensordot(dataset.covariates, outcome.coefficients, 1)


def find_steering(
    dataset: Dataset, whole: Outcome, refit: Callable[[Dataset], Outcome]
) -> Steering | None:
    """Fit again without any group that lies apart, and see whether that changes the estimates.

    The measure is Cook's likelihood displacement, beside the confidence region of all parameters.
    """
    given = dataset.fit_weights()
    weights = ~is_empty(dataset.data.values) * (1.0 if given is None else np.asarray(given))
    if not (members := separated_group(_less_covariates(dataset, whole), weights)).any():
        return None
    try:
        with Noting([], quiet=True), watching_statuses():
            rest = refit(dataset.times(~members))
    except ValueError:  # the others lack a cell or a category
        return None
    if not is_sound(rest.status):
        return None
    before, after = (
        describe_observations(fit.params, _less_covariates(dataset, fit)) for fit in (whole, rest)
    )
    others = (weights > 0) & ~members
    low, high = (
        float(weights[others] @ np.asarray(a.log_densities)[others]) for a in (before, after)
    )
    moves = 2 * (high - low) > scipy.special.chdtri(int(whole.fit.n_parameters), _RARE)
    are_outliers = np.median(np.asarray(after.pvalues)[members]) < _RARE
    return Steering(members, rest, (low, high)) if moves and are_outliers else None
