"""Folds for cross-validation, and the likelihood of what each one holds out.

A fold is left out by weights of zero, so that all folds run the program of the whole sample.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.keys import Keys, counted, time_of
from tbfa_jax.data.labelled import observation_keys
from tbfa_jax.data.pairing import as_cluster_numbers, paired
from tbfa_jax.model.density import less_covariates, log_densities
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.missing import is_empty
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.solver.problem import Problem
from tbfa_jax.solver.result import is_sound


class FoldFit(NamedTuple):
    """The estimates from the observations outside one fold."""

    params: AnyParams
    coefficients: Array | None  # of any covariates, (k, d_1, …, d_M)
    status: Array


Refit = Callable[[Problem], FoldFit]  # fits one model to whichever observations have a weight


def with_host_weights(problem: Problem) -> Problem:
    """Return the problem with its weights in NumPy: ones by default, and zero without any data."""
    frequencies = 1 if problem.weights is None else np.asarray(problem.weights)
    weights: Tensor = np.where(is_empty(problem.x), 0, frequencies).astype(problem.x.dtype)
    return problem._replace(weights=weights)


def _first_copies(problem: Problem) -> np.ndarray:
    """Return for each observation the index of the first with its values and covariates, (N,)."""
    fields = jax.tree.leaves((problem.x, problem.covariates))
    rows = np.hstack([np.asarray(field).reshape(len(field), -1) for field in fields])
    first_seen: dict[bytes, int] = {}
    return np.array([first_seen.setdefault(row.tobytes(), k) for k, row in enumerate(rows)])


def make_folds(
    problem: Problem, folds: int, clusters: ArrayLike | None, ordered: bool | np.ndarray
) -> np.ndarray:
    """Return the weights that each fold holds out, (folds, N). They sum to those of the problem.

    A cluster stays whole, and so do the copies of a row, as if they were its weight. `ordered` is
    False, for folds drawn with a fixed seed; True, for runs of neighbours; or each observation's
    time, (N,), for blocks of time. There are no more folds than clusters, or than observations.
    """
    folds = check_count(folds, "folds", 2)
    weights = np.asarray(with_host_weights(problem).weights)
    n, used = len(weights), np.flatnonzero(weights)
    if np.ndim(ordered):
        used = used[np.argsort(np.asarray(ordered)[used], kind="stable")]
        ordered = True

    if clusters is not None:
        labels = paired(clusters, Keys(counted(n), "invented"), "clusters")
    elif ordered:
        labels = np.arange(n)
    else:
        labels = _first_copies(problem)
    cluster_numbers = as_cluster_numbers(labels[used])
    assert cluster_numbers is not None
    n_clusters = cluster_numbers.max() + 1
    if n_clusters < 2:
        raise ValueError("Cross-validation needs at least two clusters, and these data have one.")

    # The clusters stand in a line, which is cut into folds of equal length.
    folds = min(folds, n_clusters)
    places = np.arange(n_clusters) if ordered else np.random.default_rng(0).permutation(n_clusters)
    held_out = np.zeros((folds, n), weights.dtype)
    held_out[places[cluster_numbers] * folds // n_clusters, used] = weights[used]
    return held_out


def fold_options(dataset: Dataset) -> dict[str, Any]:
    """Return the keywords `clusters` and `ordered` of `make_folds` for this data set.

    The data count as a series if they have lags, or if the observations' ids are dates.
    """
    keys = observation_keys(dataset.data)
    times = list(map(time_of, keys)) if keys.are_ids else [None]
    if None in times:
        return {"clusters": dataset.clusters, "ordered": dataset.lags is not None}
    return {"clusters": dataset.clusters, "ordered": np.array(times, "datetime64[us]")}


def without_fold(problem: Problem, held_out: np.ndarray) -> Problem:
    """Return the problem less the weights that one fold holds out, (N,)."""
    return problem._replace(weights=with_host_weights(problem).weights - held_out)


def held_out_deviance(problem: Problem, folds: np.ndarray, refit: Refit) -> float:
    """Return −2 Σ_n w_n ln f(x_n), with each observation under the fit without its fold.

    `folds` are those of `make_folds`. The result is infinite if one of the fits is not sound.
    """
    deviance = 0.0
    for held_out in folds:
        params, coefficients, status = refit(without_fold(problem, held_out))
        if not is_sound(status):
            return math.inf
        x = less_covariates(problem.x, problem.covariates, coefficients)
        values = np.asarray(log_densities(params, x, problem.missing_cells), float)
        in_fold = held_out > 0
        deviance -= 2 * float(held_out[in_fold] @ values[in_fold])
    return deviance


def require_a_score(deviances: np.ndarray | Sequence[float]) -> None:
    """Raise unless some candidate has a finite held-out deviance."""
    if not np.isfinite(deviances).any():
        raise ValueError(
            "No candidate has a sound fit without each of the folds: the others are too few, or "
            "leave a cell or a covariate constant. Try more folds, or criterion='bic'."
        )
