"""The results of `monte_carlo` and `bootstrap`, and their summary."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from tbfa_jax.data.inputs import check_number
from tbfa_jax.inference.intervals import confidence_intervals
from tbfa_jax.model.coordinates import entry_names, flatten, free_mask
from tbfa_jax.model.params import Mode, Params, nu_at_bound
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime.trees import PyTree, exportable, take
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.measures import (
    mean_and_error,
    median_and_error,
    rate_and_error,
    root_mean_square_and_error,
    spread_and_error,
)

_MEASURES = ("bias", "rmse", "spread", "mean_standard_error", "coverage")


def _count_statuses(status: np.ndarray) -> dict[str, int]:
    return {code.name: int(n) for code in Status if (n := (status == code).sum())}


def describe_failures(status: np.ndarray) -> str:
    """Return a warning that counts the failures among these statuses, (R,), by their cause."""
    failed = ", ".join(f"{n} {name}" for name, n in _count_statuses(status[status > 0]).items())
    return (
        f"{np.count_nonzero(status)} of {len(status)} replicates did not converge ({failed}). "
        "Summaries leave them out."
    )


@stored
@exportable
@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["table", "counts"],
    meta_fields=["names", "level"],
)
@dataclasses.dataclass(frozen=True)
class StudySummary:
    """How the converged replicates did. Printing it shows the table.

    Attributes:
        names: The parameters, as in `parameter_names`. A fixed ν is left out.
        table: Columns with one entry per name: "truth", "bias", "rmse", "spread" (the standard
            deviation), "mean_standard_error" and "coverage"; the Monte Carlo error of each of
            the last five, as "bias_error" and so on; and "n_intervals", the replicates with a
            finite standard error, on which the last two rest; "median"; and "n_at_bound", the fits
            whose ν ended at a bound. If there are any, ν has no bias, RMSE or spread.
            `summary["bias"]` is short for `summary.table["bias"]`.
        counts: The number of replicates with each status.
        level: The confidence level of the intervals.
    """

    names: tuple[str, ...]
    table: dict[str, np.ndarray]
    counts: dict[str, int]
    level: float

    def __getitem__(self, column: str) -> np.ndarray:
        return self.table[column]

    def __str__(self) -> str:
        counts = ", ".join(f"{n} {name}" for name, n in self.counts.items())
        title = f"Replicates: {counts}. The table is of those that converged, ± Monte Carlo error."
        headings = ("bias", "RMSE", "spread", "mean s.e.", f"{100 * self.level:g}% coverage")
        columns = {"truth": Formatted(self["truth"], ".4g")}
        for heading, measure in zip(headings, _MEASURES, strict=True):
            columns[heading] = Formatted(self[measure], ".3g")
            columns[heading + MONTE_CARLO_ERROR] = Formatted(self[f"{measure}_error"], ".2g")
        columns["intervals"] = Formatted(self["n_intervals"], "d")
        text = table_as_text(Table(title, self.names, columns))
        if count := self.table.get("n_at_bound", [0])[-1]:
            text += (
                f"\nnu ended at a bound in {count} fits. Its median is {self['median'][-1]:.4g}."
            )
        return text


def nearest_rotation(loadings: Tensor, target: Tensor) -> np.ndarray:
    """Return the orthogonal Q, (..., q, q), that minimises ‖LQ − target‖, after Procrustes.

    The loadings L have shape (..., d, q), and the target (d, q).
    """
    left, _, right = np.linalg.svd(np.swapaxes(loadings, -1, -2) @ target)
    return left @ right


def _vectors(batch: Params) -> np.ndarray:
    """Return the entries of each replicate's parameters as a line, (R, entries), with ν last."""
    return np.asarray(jax.vmap(flatten)(batch), float)


def _alignment_target(true_mode: Mode) -> Tensor:
    """Return the loadings over their variables' scatters, (d, q), so that units play no part."""
    loadings, psi = true_mode
    return loadings / ((loadings**2).sum(1) + psi)[:, None]


@stored
@exportable
class Study(NamedTuple):
    """Every replicate of `monte_carlo` or `bootstrap`, as NumPy arrays with a leading axis.

    Attributes:
        truth: The parameters that the study started from, in the form of `identify`. Where a
            mode's first variables do not span its factors, `monte_carlo` takes others for them.
        estimates: The replicates' parameters, in the same form.
        standard_errors: The estimates' standard errors, or None if they were not asked for.
        status: Each replicate's `Status`.
        log_likelihood: Each replicate's maximum.
        statistics: The values of `statistic`, or None.
        nu_estimated: Whether ν was estimated.
    """

    truth: Params
    estimates: Params
    standard_errors: Params | None
    status: np.ndarray
    log_likelihood: np.ndarray
    statistics: PyTree
    nu_estimated: np.bool_

    def _aligned(self) -> tuple[Params, Params]:
        """Return the truth, with NaN where the fitted model has no counterpart, and the estimates.

        `identify` takes a column's sign from one entry, which may be near zero. Here each column
        gets the sign that is nearest to the truth's.
        """
        truth, fitted = self.truth, take(self.estimates, 0)
        if jax.tree.map(np.shape, truth) != jax.tree.map(np.shape, fitted):
            blank = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), fitted)
            mean = truth.mean if truth.mean.shape == fitted.mean.shape else blank.mean
            return Params(mean, blank.modes, truth.nu), self.estimates
        modes = []
        for mode, true_mode in zip(self.estimates.modes, truth.modes, strict=True):
            opposed = (mode.loadings * _alignment_target(true_mode)).sum(1, keepdims=True) < 0
            modes.append(mode._replace(loadings=mode.loadings * np.where(opposed, -1, 1)))
        return truth, self.estimates._replace(modes=tuple(modes))

    def intervals(self, level: float = 0.95) -> tuple[Params, Params]:
        """Return lower and upper percentiles of the converged estimates: the bootstrap's limits.

        Each replicate's loadings are first turned to lie nearest to the truth's. The triangular
        form alone would let a first variable that hardly loads swing all the others.
        """
        check_number(level, "level", 0, 1)
        if self.status.all():
            raise ValueError(describe_failures(self.status))
        truth, estimates = self._aligned()
        converged, modes = take(estimates, self.status == 0), []
        for mode, true_mode in zip(converged.modes, truth.modes, strict=True):
            if np.isfinite(true_mode.loadings).all():
                rotation = nearest_rotation(mode.loadings, _alignment_target(true_mode))
                mode = mode._replace(loadings=mode.loadings @ rotation)
            modes.append(mode)
        converged = converged._replace(modes=tuple(modes))

        def percentile(probability: float) -> Params:
            return jax.tree.map(
                lambda leaf: np.quantile(leaf, probability, 0, method="inverted_cdf"), converged
            )

        return percentile((1 - level) / 2), percentile((1 + level) / 2)

    def _free_entries(self) -> np.ndarray:
        """Return a mask of the entries of `flatten` that were estimated.

        If `monte_carlo` took other anchors, other entries than the usual ones are fixed. They show
        by being 0 or 1 in every replicate.
        """
        free = free_mask(take(self.estimates, 0))
        values = _vectors(self.estimates)[self.status == 0]
        if not np.isin(values[:, ~free], (0, 1)).all():
            free = np.asarray(~np.isin(values, (0, 1)).all(0))
        free[-1] = self.nu_estimated
        return free

    def summary(self, level: float = 0.95) -> StudySummary:
        """Return bias, RMSE, spread, mean standard error and coverage, for each free parameter.

        The coverage is that of `confidence_intervals` at this level.
        """
        truth, estimates = self._aligned()
        standard_errors = self.standard_errors
        if standard_errors is None:
            standard_errors = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), estimates)
        free = self._free_entries()

        def as_matrix(batch: Params) -> np.ndarray:
            """Return a line for each converged replicate, and a column for each free entry."""
            return _vectors(batch)[self.status == 0][:, free]

        values, errors = as_matrix(estimates), as_matrix(standard_errors)
        low, high = map(as_matrix, confidence_intervals(estimates, standard_errors, level))
        target = _vectors(take(truth, None))[0, free]
        at_bound = np.zeros(values.shape[1], int)
        if self.nu_estimated:
            nu: Tensor = values[:, -1]
            at_bound[-1] = np.count_nonzero(nu_at_bound(nu))
        median = np.asarray(median_and_error(values).value)
        table = {"truth": target, "median": median, "n_at_bound": at_bound}
        values = np.where(at_bound > 0, np.nan, values)  # where the bound lies would decide a mean
        has_interval = np.isfinite(errors)
        is_inside = (low <= target) & (target <= high)
        covered = np.where(has_interval & np.isfinite(target), is_inside, np.nan)
        with np.errstate(invalid="ignore"):  # the true ν may be infinite
            misses = values - target
        measures = {
            "bias": mean_and_error(misses),
            "rmse": root_mean_square_and_error(misses),
            "spread": spread_and_error(values),
            "mean_standard_error": mean_and_error(np.where(has_interval, errors, np.nan)),
            "coverage": rate_and_error(covered),
        }
        for name, measure in measures.items():
            table[name] = np.asarray(measure.value)
            table[f"{name}_error"] = np.asarray(measure.error)
        table["n_intervals"] = has_interval.sum(0)
        names = entry_names(take(estimates, 0))[free].tolist()
        return StudySummary(tuple(names), table, _count_statuses(self.status), level)
