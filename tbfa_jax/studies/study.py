"""The results of a study, and their summary."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.data.inputs import check_number
from tbfa_jax.inference.intervals import confidence_intervals
from tbfa_jax.model.coordinates import entry_names, flatten, free_mask
from tbfa_jax.model.params import Params, nu_at_bound
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime.trees import exportable, take
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.measures import mean_and_error, median_and_error, root_and_error

_MEASURES = ("bias", "rmse", "spread", "mean_standard_error", "coverage")


def _count(status: np.ndarray) -> dict[str, int]:
    return {code.name: int(n) for code in Status if (n := (status == code).sum())}


def describe_failures(status: np.ndarray) -> str:
    failed = ", ".join(f"{n} {name}" for name, n in _count(status[status > 0]).items())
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
        level: That of the intervals.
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


def nearest_rotation(loadings: Any, target: Any) -> np.ndarray:
    """The orthogonal Q that minimises ‖LQ − target‖, after Procrustes. L may be a batch."""
    left, _, right = np.linalg.svd(np.swapaxes(loadings, -1, -2) @ target)
    return left @ right


def _vectors(batch: Params) -> np.ndarray:
    return np.asarray(jax.vmap(flatten)(batch), float)


@stored
@exportable
class Study(NamedTuple):
    """Every replicate of `monte_carlo` or `bootstrap`, as NumPy arrays with a leading axis.

    Attributes:
        truth: The parameters that the study started from, in the form of `identify`. Where a
            mode's first variables do not span its factors, `monte_carlo` takes others for them.
        estimates: The replicates' parameters, in the same form.
        standard_errors: Theirs, or None if they were not asked for.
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
    statistics: Any
    nu_estimated: np.bool_

    def _aligned(self) -> tuple[Params, Params]:
        """The truth, with NaN where the fitted model has no counterpart, and the estimates.

        `identify` takes a column's sign from one entry, which may be near zero. Here each column
        gets the sign that is nearest to the truth's.
        """
        truth, like = self.truth, take(self.estimates, 0)
        if jax.tree.map(np.shape, truth) != jax.tree.map(np.shape, like):
            blank = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), like)
            mean = truth.mean if truth.mean.shape == like.mean.shape else blank.mean
            return Params(mean, blank.modes, truth.nu), self.estimates
        modes = []
        for mode, (loadings, psi) in zip(self.estimates.modes, truth.modes, strict=True):
            scaled = loadings / ((loadings**2).sum(1) + psi)[:, None]
            opposed = (mode.loadings * scaled).sum(1, keepdims=True) < 0
            modes.append(mode._replace(loadings=mode.loadings * np.where(opposed, -1, 1)))
        return truth, self.estimates._replace(modes=tuple(modes))

    def intervals(self, level: float = 0.95) -> tuple[Params, Params]:
        """Lower and upper percentiles of the converged estimates: the bootstrap's intervals.

        Each replicate's loadings are first turned to lie nearest to the truth's. The triangular
        form alone would let a first variable that hardly loads swing all the others.
        """
        check_number(level, "level", 0, 1)
        if self.status.all():
            raise ValueError(describe_failures(self.status))
        truth, estimates = self._aligned()
        good, modes = take(estimates, self.status == 0), []
        for mode, (loadings, psi) in zip(good.modes, truth.modes, strict=True):
            if np.isfinite(loadings).all():
                target = loadings / ((loadings**2).sum(1) + psi)[:, None]
                turned = mode.loadings @ nearest_rotation(mode.loadings, target)
                mode = mode._replace(loadings=turned)
            modes.append(mode)
        good = good._replace(modes=tuple(modes))

        def percentile(probability: float) -> Params:
            return jax.tree.map(
                lambda a: np.quantile(a, probability, 0, method="inverted_cdf"), good
            )

        return percentile((1 - level) / 2), percentile((1 + level) / 2)

    def _free_entries(self) -> np.ndarray:
        """A mask over `flatten`. What a study's own anchors pin is 0 or 1 in every replicate."""
        free = free_mask(take(self.estimates, 0))
        values = _vectors(self.estimates)[self.status == 0]
        if not np.isin(values[:, ~free], (0, 1)).all():
            free = np.asarray(~np.isin(values, (0, 1)).all(0))
        free[-1] = self.nu_estimated
        return free

    def summary(self, level: float = 0.95) -> StudySummary:
        """Bias, RMSE, spread, mean standard error and the coverage of `confidence_intervals`."""
        truth, estimates = self._aligned()
        errors = self.standard_errors or jax.tree.map(lambda a: np.full_like(a, np.nan), estimates)
        kept = self._free_entries()
        batches = estimates, errors, *confidence_intervals(estimates, errors, level)
        values, error, low, high = (_vectors(batch)[self.status == 0][:, kept] for batch in batches)
        target, count = _vectors(take(truth, None))[0, kept], len(values)
        at_bound = np.zeros(values.shape[1], int)
        at_bound[-1] = self.nu_estimated and np.count_nonzero(nu_at_bound(values[:, -1]))
        table = {"truth": target, "median": median_and_error(values)[0], "n_at_bound": at_bound}
        values = np.where(at_bound > 0, np.nan, values)  # the bound's own value would decide a mean
        usable = np.isfinite(error)
        covered = np.where(usable & np.isfinite(target), (low <= target) & (target <= high), np.nan)
        with np.errstate(all="ignore"):  # too few replicates give NaN, and the counts say why
            squares = (values - mean_and_error(values)[0]) ** 2 * count / np.float64(count - 1)
            measures = (
                mean_and_error(values - target),
                root_and_error(*mean_and_error((values - target) ** 2)),
                root_and_error(*mean_and_error(squares)),
                mean_and_error(np.where(usable, error, np.nan)),
                mean_and_error(covered),
            )
        for name, (value, its_error) in zip(_MEASURES, measures, strict=True):
            table |= {name: value, f"{name}_error": its_error}
        names = entry_names(take(estimates, 0))[kept].tolist()
        table["n_intervals"] = usable.sum(0)
        return StudySummary(tuple(names), table, _count(self.status), level)
