"""The saturated model, in which every mode of every group is unstructured.

The groups share nothing, and each is fitted by ECME. An unstructured mode's M-step is its weighted
scatter (eq. 2.4 of docs/algorithm.md), so all of it runs in NumPy and nothing is compiled.
A law here is a `DenseLaw`: a mean, a full scatter for each mode, and η = 1/ν.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tbfa_jax.confirmatory.indices import Maximum
from tbfa_jax.confirmatory.start import robust_moments
from tbfa_jax.confirmatory.structure_model import Grouped
from tbfa_jax.custom.covariance import meat_root
from tbfa_jax.custom.likelihood.closed_form import cases_of, rows_by_missing_cells
from tbfa_jax.custom.likelihood.dense_law import DenseLaw, Residuals, along_modes
from tbfa_jax.inference.dependence import Dependence
from tbfa_jax.model.params import NU_MAX, NU_MIN
from tbfa_jax.numerics.backends import HOST
from tbfa_jax.numerics.special import radial_jet
from tbfa_jax.runtime.memory import require_memory

_TOL = 1e-9  # χ² is a difference from this maximum, and is printed to many digits
_MOST_ITERATIONS = 3000
_FIRST_NU = 10.0
_SINGULAR = 1e-11  # of a variable's first variance: what the other variables leave of it


class _GroupSample(NamedTuple):
    """The observations of one group."""

    x: np.ndarray  # (n, d_1, …, d_M)
    weights: np.ndarray  # (n,)

    def residuals(self, law: DenseLaw, changes: int = 1) -> Iterator[Residuals]:
        """Yield the residuals in blocks, which leave room for so many changes of the law."""
        roots = [HOST.inverse_root(scatter) for scatter in law.scatters]
        missing = np.isnan(self.x).reshape(len(self.x), -1)
        for rows in rows_by_missing_cells(missing, changes):
            yield Residuals(cases_of(rows, self.x, self.weights), law, roots, HOST)


def _with_new_mode(sample: _GroupSample, law: DenseLaw, mode: int) -> DenseLaw:
    """Update the mean and one mode's scatter. Dividing by Σwτ is the parameter expansion."""
    parts = [
        (part.gradient(shared_mean=True), part.weights @ part.tau) for part in sample.residuals(law)
    ]
    total_tau, d = sum(tau for _, tau in parts), len(law.scatters[mode])
    # A root of each scatter takes whitened values back to the data's scale.
    roots = [np.linalg.inv(HOST.inverse_root(scatter)) for scatter in law.scatters]
    shift = along_modes(roots, sum(slope.mean for slope, _ in parts)) / total_tau
    # The whitened gradient is half of what the weighted scatter exceeds its expectation by.
    excess = 2 * sum(slope.scatters[mode] for slope, _ in parts) * d / law.mean.size
    white = (excess + sample.weights.sum() * np.eye(d)) / total_tau
    scatters = list(law.scatters)
    scatters[mode] = roots[mode] @ white @ roots[mode].T
    return DenseLaw(law.mean + shift, tuple(scatters), law.eta)


def _with_new_tails(sample: _GroupSample, law: DenseLaw, free_nu: bool) -> tuple[DenseLaw, float]:
    """Take a Newton step in η that gains, if ν is free. Return the log-likelihood too."""
    fields = [
        np.broadcast_arrays(part.weights, part.delta, part.size, part.log_densities)
        for part in sample.residuals(law)
    ]
    weights, delta, size, log_densities = np.concatenate(fields, 1)
    value = weights @ log_densities
    if not free_nu or not np.isfinite(value):
        return law, value
    before, slope, curvature = (weights @ term for term in radial_jet(delta, law.eta, size, np))
    # Unless the curvature is negative, Newton's step would head for a minimum.
    uphill = np.copysign(law.eta + 1 / _FIRST_NU, slope)
    step = slope / -curvature if curvature < 0 else uphill
    for length in 0.25 ** np.arange(8):
        eta = np.clip(law.eta + length * step, 1 / NU_MAX, 1 / NU_MIN)
        if (gain := weights @ radial_jet(delta, eta, size, np).value - before) >= 0:
            return law._replace(eta=eta), value + gain
    return law, value


def _least_variance(law: DenseLaw, first: DenseLaw) -> float:
    """Return the least share of a cell's first variance that the other cells leave of it."""
    pairs = zip(law.scatters, first.scatters, strict=True)
    return math.prod(
        1 / ((HOST.inverse_root(now) ** 2).sum(0) * then.diagonal()).max() for now, then in pairs
    )


def _maximise(sample: _GroupSample, nu: float | None) -> tuple[DenseLaw, float] | None:
    """Return the law and its log-likelihood, or None if a scatter becomes singular."""
    if np.isnan(sample.x).all(0).any():
        return None
    mean, scatters = robust_moments(sample.x, np.zeros(len(sample.x), int))
    diagonals = tuple(np.diag(scatter.diagonal()) for scatter in scatters)
    first = law = DenseLaw(mean, diagonals, np.float64(1 / (nu or _FIRST_NU)))
    previous_value, previous_gain = -np.inf, np.inf
    for _ in range(_MOST_ITERATIONS):
        for mode in range(len(diagonals)):
            law = _with_new_mode(sample, law, mode)
            if not _least_variance(law, first) > _SINGULAR:
                return None
        law, value = _with_new_tails(sample, law, nu is None)
        gain = value - previous_value
        # Gains shrink by a constant rate, so all that is left is gain/(1 − rate).
        if gain <= max(_TOL * (1 - gain / previous_gain), 8 * np.finfo(float).eps * abs(value)):
            return law, value
        previous_value, previous_gain = value, gain
    return None


def _count_parameters(shape: tuple[int, ...], free_nu: bool) -> int:
    """Return the parameters of one group: its mean, its scatters with one common scale, and ν."""
    return math.prod(shape) + sum(d * (d + 1) // 2 - 1 for d in shape) + 1 + free_nu


def _free_changes(shape: tuple[int, ...], free_nu: bool) -> DenseLaw:
    """Return a unit change of each parameter, along a leading axis.

    The modes share one scale, which the first has.
    """
    count, start = _count_parameters(shape, free_nu), math.prod(shape)
    mean, scatters = np.eye(count, start).reshape(count, 1, *shape), []
    for mode, d in enumerate(shape):
        rows, columns = np.tril_indices(d)
        if mode > 0:  # its first variance is held
            rows, columns = rows[1:], columns[1:]
        units, numbers = np.zeros((count, d, d)), start + np.arange(len(rows))
        units[numbers, rows, columns] = units[numbers, columns, rows] = 1
        scatters.append(units)
        start += len(rows)
    eta = (np.arange(count) == start).astype(float)  # the last parameter, if ν is free
    return DenseLaw(mean, tuple(scatters), eta)


def _whitened_scores(sample: _GroupSample, law: DenseLaw, free_nu: bool) -> np.ndarray:
    """Return H^-½ times each observation's score, (K, n). A ν at its bound is held there."""
    shape, free_nu = sample.x.shape[1:], free_nu and law.eta > 1 / NU_MAX
    count = _count_parameters(shape, free_nu)
    width = 4 * count + 3 * sum(d**2 for d in shape) + len(sample.x)
    require_memory("Scaling χ²", count, width, np.dtype(float), on_host=True)
    changes, curvature = _free_changes(shape, free_nu), np.zeros((count, count))
    scores = np.zeros((count, len(sample.x)))
    for part in sample.residuals(law, count):
        curvature += part.curvature(changes)
        scores[:, part.rows] = part.scores(changes)
    return HOST.inverse_root(curvature) @ scores


def fit_saturated(
    data: Grouped, weights: np.ndarray, nu: float | None, dependence: Dependence | None
) -> tuple[Maximum, tuple[DenseLaw, ...] | None]:
    """Return the maximum and each group's law; or NaN and None, if there is no maximum.

    `weights` has shape (N,), and a `nu` of None is estimated. With a `dependence`, the maximum has
    the trace of that sandwich.
    """
    shape = data.x.shape[1:]
    count = data.n_groups * _count_parameters(shape, nu is None)
    no_maximum = Maximum(math.nan, count, math.nan), None
    smallest_group = np.bincount(data.groups).min()
    if any((smallest_group - 1) * math.prod(shape) / d < d for d in shape):
        return no_maximum  # a mode is longer than its fibres are many
    laws, log_likelihood, trace = [], 0.0, float(count)
    for group in range(data.n_groups):
        members = (data.groups == group) & (weights > 0)
        sample = _GroupSample(data.x[members], weights[members])
        with np.errstate(all="ignore"):
            if (maximum := _maximise(sample, nu)) is None:
                return no_maximum
        law, value = maximum
        laws.append(law)
        log_likelihood += value
        if dependence is not None:
            white = _whitened_scores(sample, law, nu is None)
            scores = np.zeros((len(white), len(weights)))
            scores[:, members] = white
            design = dependence
            if dependence.clusters is not None:  # a cluster's leverage is its share of the group
                design = dependence._replace(counts=dependence.counts * members)
            root = np.asarray(meat_root(scores, np.ones(len(weights)), design))
            trace += (root**2).sum() - len(white)  # it began with 1 for each parameter
    return Maximum(float(log_likelihood), count, float(trace)), tuple(laws)
