"""Whether a group of outliers steers a fit by maximum likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import Noting
from tbfa_jax.estimation.outcome import Outcome
from tbfa_jax.estimation.watching import watching_statuses
from tbfa_jax.inference.separated import separated_group
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.solver.result import is_sound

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
