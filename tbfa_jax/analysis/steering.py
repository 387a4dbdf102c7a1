"""Find a group of outliers that steers a fit by maximum likelihood.

Heavy tails resist scattered outliers. But a group that lies far off in one direction can buy a
factor of its own, and then looks ordinary under the fit. So the search for such a group looks at
the data and not at the fit, in NumPy. A refit without the group then shows whether it matters.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from tbfa_jax.analysis.base import (
    AnalysisBase,
    FitWithOtherData,
    computed_once,
    fields_of,
    in_fit_precision,
)
from tbfa_jax.analysis.refits import likelihood_refit
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.runtime.statuses import watching_statuses
from tbfa_jax.solver.result import is_sound

_AXES = 10  # principal axes that are searched
_ROUNDS = 5  # of each power iteration
_TYPICAL_LENGTH = 0.9  # the quantile of the rows' lengths to which longer rows are cut
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.4  # of the observations, that a group may hold
_FEWEST_MEMBERS = 3
# In standard deviations of the rest: the empty stretch before a group, and the way to its middle.
_GAP, _DISTANCE = 1.5, 6.0
_NORMAL_MAD = 1.4826  # turns a median absolute deviation into a standard deviation
_RARE = 1e-3  # the p-value of an outlier, and the tail of the region that a group must leave


class Steering(NamedTuple):
    """A group of outliers that moves the estimates beyond what their standard errors allow."""

    members: np.ndarray  # a mask, (N,)
    without: AnalysisBase  # the same analysis, with the estimates of the fit without them
    log_likelihoods: tuple[float, float]  # of the others, under the whole fit and under that one


def _shortened(rows: np.ndarray) -> np.ndarray:
    """Cut the longest rows to a typical length, so that a single one decides no direction."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    longest = np.quantile(lengths, _TYPICAL_LENGTH) or 1
    return rows * longest / np.maximum(lengths, longest)


def _principal_scores(x: np.ndarray) -> np.ndarray:
    """Return the whitened scores of the data, (N, p), on their leading robust principal axes."""
    centred = np.nan_to_num(x - np.nanmedian(x, 0))
    spread = np.median(np.abs(centred), 0)
    standardised = centred / np.where(spread > 0, spread, np.inf)
    short = _shortened(standardised)
    axes = short.T @ np.random.default_rng(0).standard_normal((len(x), _AXES))
    for _ in range(_ROUNDS):
        axes = np.linalg.qr(short.T @ (short @ axes))[0]
    _, singular_values, turn = np.linalg.svd(short @ axes, full_matrices=False)
    kept = singular_values > 1e-8 * singular_values[0]
    return standardised @ axes @ turn[kept].T / singular_values[kept]


def _skewed_directions(scores: np.ndarray) -> np.ndarray:
    """Return directions, (r, r), in which whitened scores, (N, r), have a large third moment."""
    short = _shortened(scores - np.median(scores, 0))
    short -= short.mean(0)
    directions = np.eye(scores.shape[1])
    for _ in range(_ROUNDS):
        directions = short.T @ (short @ directions) ** 2
        directions /= np.maximum(np.linalg.norm(directions, axis=0), np.finfo(float).tiny)
    return directions


def _beyond_a_gap(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark the values above the widest gap that has a minority above it, if it sets them apart."""
    order = np.argsort(values)
    ordered = values[order]
    weight_above = weights.sum() - weights[order].cumsum()[:-1]
    least = max(_LEAST_SHARE * weights.sum(), _FEWEST_MEMBERS)
    leaves_minority = (weight_above >= least) & (weight_above <= _MOST_SHARE * weights.sum())
    gaps = np.diff(ordered) * leaves_minority
    rest, group = np.split(ordered, [gaps.argmax() + 1])
    deviation = _NORMAL_MAD * np.median(np.abs(rest - np.median(rest)))
    distance = np.median(group) - np.median(rest)
    is_apart = deviation > 0 and gaps.max() > _GAP * deviation and distance > _DISTANCE * deviation
    return (values >= group[0]) & is_apart


def separated_group(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a mask, (N,), of the observations that a gap sets apart along some direction.

    The data are (N, d_1, …, d_M). The directions are their principal axes and the most skewed ones.
    """
    members, used = np.zeros(len(x), bool), weights > 0
    flat = np.asarray(x, float).reshape(len(x), -1)[used]
    if len(flat) < _FEWEST_MEMBERS / _MOST_SHARE:
        return members
    scores = _principal_scores(flat[:, ~np.isnan(flat).all(0)])
    projections = np.hstack([scores, scores @ _skewed_directions(scores)])
    for values in (*projections.T, *-projections.T):
        wider = members[used] | _beyond_a_gap(values, weights[used])
        if weights[used] @ wider <= _MOST_SHARE * weights.sum():
            members[used] = wider
    return members


def _less_covariates(dataset: Dataset, outcome: Outcome) -> np.ndarray:
    if dataset.covariates is None:
        return dataset.data.values
    return dataset.data.values - np.tensordot(dataset.covariates, outcome.coefficients, 1)


@computed_once
@in_fit_precision
def steering_group(analysis: AnalysisBase) -> Steering | None:
    """Return the group of outliers that steers a fit by maximum likelihood, if there is one.

    It fits again without any group that lies apart. The measure of the change is Cook's likelihood
    displacement, beside the confidence region of all parameters.
    """
    if not analysis.sound or isinstance(analysis, FitWithOtherData) or analysis.inliers is not None:
        return None
    dataset, whole = analysis.dataset, analysis.outcome
    fit_weights = dataset.fit_weights()
    weights = ~is_empty(dataset.data.values) * (
        1.0 if fit_weights is None else np.asarray(fit_weights)
    )
    members = separated_group(_less_covariates(dataset, whole), weights)
    if not members.any():
        return None
    try:
        with CollectedWarnings([], quiet=True), watching_statuses():
            rest = likelihood_refit(analysis)(dataset.times(~members))
    except ValueError:  # the others lack a cell or a category
        return None
    if not is_sound(rest.status):
        return None

    under_whole = describe_observations(whole.params, _less_covariates(dataset, whole))
    under_rest = describe_observations(rest.params, _less_covariates(dataset, rest))
    others = (weights > 0) & ~members
    before = float(weights[others] @ np.asarray(under_whole.log_densities)[others])
    after = float(weights[others] @ np.asarray(under_rest.log_densities)[others])
    moves = 2 * (after - before) > scipy.special.chdtri(int(whole.fit.n_parameters), _RARE)
    are_outliers = np.median(np.asarray(under_rest.pvalues)[members]) < _RARE
    if not (moves and are_outliers):
        return None
    without = dataclasses.replace(analysis, **fields_of(dataset, rest))
    return Steering(members, without, (before, after))


def unsteered(analysis: AnalysisBase) -> AnalysisBase:
    """Return the analysis by which observations are judged: without any group that steers it."""
    steering = steering_group(analysis)
    return analysis if steering is None else steering.without
