"""Folds for cross-validation, and the likelihood of what each one holds out.

A fold is left out by weights of zero, so that all folds run the program of the whole sample.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.keys import Keys, counted, time_of
from tbfa_jax.data.labelled import observation_keys
from tbfa_jax.data.pairing import as_cluster_numbers, paired
from tbfa_jax.model.density import less_covariates, log_densities
from tbfa_jax.model.missing import is_empty
from tbfa_jax.solver.problem import Problem
from tbfa_jax.solver.result import is_sound

Refit = Callable[[Problem], tuple[Any, Any, Any]]  # gives the parameters, coefficients and status


def with_weights(problem: Problem) -> Problem:
    """With weights on the host, which are zero for an observation without any cell."""
    given = 1 if problem.weights is None else np.asarray(problem.weights)
    weights: Any = np.where(is_empty(problem.x), 0, given).astype(problem.x.dtype)
    return problem._replace(weights=weights)


def _numbered_rows(problem: Problem) -> np.ndarray:
    """Give each observation the place of the first one with its values and covariates."""
    fields = jax.tree.leaves((problem.x, problem.covariates))
    rows = np.hstack([np.asarray(field).reshape(len(field), -1) for field in fields])
    places: dict[bytes, int] = {}
    return np.array([places.setdefault(row.tobytes(), k) for k, row in enumerate(rows)])


def make_folds(problem: Problem, folds: int, clusters: Any, ordered: Any) -> np.ndarray:
    """The weights that each fold holds out, (folds, N). They sum to those of the problem.

    A cluster stays whole, and so do the copies of a row, as if they were its weight. `ordered` is
    False, for folds drawn with a fixed seed; True, for runs of neighbours; or each observation's
    time, (N,), for blocks of time. There are no more folds than clusters, or than observations.
    """
    folds, weights = check_count(folds, "folds", 2), np.asarray(with_weights(problem).weights)
    n, used = len(weights), np.flatnonzero(weights)
    if np.ndim(ordered):
        used, ordered = used[np.argsort(np.asarray(ordered)[used], kind="stable")], True
    if clusters is not None:
        clusters = paired(clusters, Keys(counted(n), "invented"), "clusters")
    elif not ordered:
        clusters = _numbered_rows(problem)
    units: Any = as_cluster_numbers((np.arange(n) if clusters is None else clusters)[used])
    if (count := units.max() + 1) < 2:
        raise ValueError("Cross-validation needs at least two clusters, and these data have one.")
    folds = min(folds, count)
    places = np.arange(count) if ordered else np.random.default_rng(0).permutation(count)
    held = np.zeros((folds, n), weights.dtype)
    held[places[units] * folds // count, used] = weights[used]
    return held


def fold_options(dataset: Dataset) -> dict[str, Any]:
    """The `clusters` and `ordered` of these data. Lags, or dates as their keys, make a series."""
    keys = observation_keys(dataset.data)
    times = list(map(time_of, keys)) if keys.are_ids else [None]
    ordered = dataset.lags is not None if None in times else np.array(times, "datetime64[us]")
    return {"clusters": dataset.clusters, "ordered": ordered}


def without(problem: Problem, held: np.ndarray) -> Problem:
    """The problem of the other folds."""
    return problem._replace(weights=with_weights(problem).weights - held)


def held_out_deviance(problem: Problem, folds: np.ndarray, refit: Refit) -> float:
    """−2 Σ_n w_n ln f(x_n), each under the fit without its fold; infinite if one is not sound."""
    total = 0.0
    for held in folds:
        params, coefficients, status = refit(without(problem, held))
        if not is_sound(status):
            return math.inf
        x = less_covariates(problem.x, problem.covariates, coefficients)
        values = np.asarray(log_densities(params, x, problem.holes), float)
        total -= 2 * float(held[held > 0] @ values[held > 0])
    return total


def require_a_score(deviances: Any) -> None:
    if not np.isfinite(deviances).any():
        raise ValueError(
            "No candidate has a sound fit without each of the folds: the others are too few, or "
            "leave a cell or a covariate constant. Try more folds, or criterion='bic'."
        )
