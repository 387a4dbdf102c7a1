"""`Analysis`, the result of `analyze`: the methods that users call. Its fields are in `base`."""

import copy
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from tbfa_jax.analysis.base import AnalysisBase, in_fit_precision
from tbfa_jax.analysis.estimates import Estimates, labelled_estimates
from tbfa_jax.analysis.export import export, to_frames
from tbfa_jax.analysis.likelihood_tests import likelihood_ratio, simulated_tests
from tbfa_jax.analysis.misfit import fit_tests, measured_gap
from tbfa_jax.analysis.refits import make_resampler
from tbfa_jax.analysis.scores import congruence, labelled_joint_scores, labelled_scores
from tbfa_jax.analysis.standard_errors import formula_errors
from tbfa_jax.analysis.steering import unsteered
from tbfa_jax.analysis.summary.cells import FlaggedCells, flagged_cells
from tbfa_jax.analysis.summary.error_notes import resample_notes
from tbfa_jax.analysis.summary.outliers import Outliers, group_labels
from tbfa_jax.analysis.summary.summary import summarise, title
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.whole_data import estimate, shrunk_params
from tbfa_jax.inference.fit_tests.gap import CorrelationGap
from tbfa_jax.inference.fit_tests.goodness import FitTests
from tbfa_jax.model import density, observations
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.outliers import outlier_contributions, outlier_pvalues
from tbfa_jax.model.params import ranks_of
from tbfa_jax.pickling import stored
from tbfa_jax.report.characters import for_console
from tbfa_jax.report.summary import Summary
from tbfa_jax.runtime.files import Location
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.comparison import Comparison


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(AnalysisBase):
    """The result of `analyze`. It is immutable, holds NumPy arrays, and is not for transforms.

    A method that takes `x` uses the fitted data without it. New data are aligned by label, and
    need their `covariates` if the fit had any. Standard errors and tests are computed on first use.

    Attributes:
        data: The data that were fitted, as a `LabelledArray`.
        fit: The `Fit`; for a trimmed analysis, that to the inliers. With `joint` it is an
            `ExtendedFit`, and `params` are `ExtendedParams`.
        params: The estimates. With covariates, their mean is the intercept.
        inliers: For a trimmed or cellwise analysis, the mask of the observations that it kept.
        flagged: For a cellwise analysis, the mask of the cells that it left out.
        design: The covariates' columns, (N, k), with their names and levels.
        slopes: Their coefficients, (k, d_1, …, d_M), which `coefficients` gives with labels.
        level: That of the confidence intervals.
        rivals: How far below the fit's log-likelihood the other maxima that were found lie.
        selection: The `Selection`, if the ranks were chosen.
        joint_choice: For joint="auto", the chosen number `joint` and the `table` of candidates.
        resamples: After `bootstrap`, each resample's `loadings`, `uniquenesses`, `correlations`,
            `mean`, `coefficients`, `nu` and `status`, and per mode the share of `jumps`.
        shrunk_params: After `shrunk`, the parameters that it predicts with.
        notes: The warnings of the fit.
        estimator: This, `rotation`, `weights` and the other options are as they were given.
            Clusters are numbered, and `options` holds those of the fit.
    """

    def __post_init__(self) -> None:
        """Make the arrays read-only, so that no statistic that is kept can go out of date."""
        columns = None if self.design is None else self.design.values
        inputs = self.data.values, columns, self.weights, self.sampling_weights, self.clusters
        results = self.fit, self.params, self.slopes, self.inliers, self.flagged, self.shrunk_params
        for leaf in jax.tree.leaves((inputs, results)):
            if isinstance(leaf, np.ndarray):
                leaf.setflags(write=False)

    def __getstate__(self) -> dict[str, object]:
        """Return the fields, without the statistics that were computed from them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Take only the fields. An old pickle also holds statistics that may since be corrected."""
        names = {field.name for field in dataclasses.fields(self)}
        vars(self).update({name: value for name, value in state.items() if name in names})

    def __repr__(self) -> str:
        return for_console(f"Analysis({title(self)}; {Status(int(self.fit.status)).name})")

    @property
    def ranks(self) -> tuple[int, ...]:
        """The number of factors in each mode."""
        return ranks_of(self.separable)

    @property
    def coefficients(self) -> LabelledArray | None:
        """The covariates' coefficients, (k, d_1, …, d_M). `estimates` has their standard errors."""
        if self.design is None or self.slopes is None:
            return None
        dims, labels = self.data.dims[1:], self.data.labels[1:]
        return LabelledArray(self.slopes, ("covariate", *dims), (self.design.names, *labels))

    def observations(
        self, x: object = None, covariates: object = None
    ) -> tuple[LabelledArray, np.ndarray | None]:
        """Return the fitted data, or new data aligned with them, and their covariates, (N, k)."""
        return self.dataset.observations(x, covariates)

    adjusted = AnalysisBase.adjusted  # named here so that the API reference lists it

    def summary(self, *, n_unusual: int = 5, sort: bool = False) -> Summary:
        """Return the rotated loadings with standard errors, the tests of fit, and what they mean.

        With `sort`, variables are grouped by the factor that they load on most, the largest first.
        """
        return summarise(self, check_count(n_unusual, "n_unusual"), sort)

    def estimates(self) -> dict[str, Estimates]:
        """Return the estimates by label, with their standard errors and confidence limits.

        The keys are "loadings 0", "uniquenesses 0", "correlations 0" and so on for each mode, all
        standardised, then "mean" and, with covariates, "coefficients". An unstructured mode has
        only "correlations", which are those of its variables.

        With `joint` there are also "joint loadings", (k, d_1, …, d_M), standardised and rotated;
        "joint correlations"; "joint communalities", their share of each cell; "shares", the parts
        of the scatter; and "scales", whose geometric mean is 1 at each variable of each mode.

        Example:
            >>> loadings = tbfa.analyze(x, (2, 1)).estimates()["loadings 0"]
            >>> loadings.low.shape, bool(loadings.high.values.max() < 1)
            ((6, 2), True)
        """
        return labelled_estimates(self)

    def to_frames(self) -> dict[str, Any]:
        """Return every result as an unrounded data frame. It needs the `io` extra.

        The keys are "fit", "notes", "loadings", "uniquenesses", "correlations", "mean",
        "coefficients", "covariates", "tests", "scores", "observations", "cells", "candidates",
        "options", "gap", "pairs", "explained", "joint", "shares" and "scales". A table that does
        not apply has no rows.

        Example:
            >>> list(tbfa.analyze(x, (2, 1)).to_frames()["loadings"])
            ['mode', 'variable', 'factor', 'estimate', 'error', 'low', 'high']
        """
        return to_frames(self)

    def export(self, path: Location) -> list[Path]:
        """Write the results in the format of the suffix, and return the files that were written.

        Earlier files are replaced only once the new ones are complete.

        Args:
            path: "name.xlsx" for the tables of `to_frames` as a workbook (the `io` extra),
                "name.csv" for them as "name-loadings.csv" and so on, "name.tex" for
                `Summary.to_latex`, or "name.html" for a report with figures (the `plot` extra).

        Example:
            >>> tbfa.analyze(x, (2, 1)).export("results.csv")[2].name
            'results-loadings.csv'
        """
        return export(self, path)

    @in_fit_precision
    def goodness_of_fit(self, key: Array | None = None, replicates: int = 199) -> FitTests:
        """Return the tests of fit. With a key, p-values come from refits to simulated samples."""
        if key is None:
            return jax.tree.map(np.copy, fit_tests(self))
        return simulated_tests(self, key, replicates)

    def correlation_gap(self) -> CorrelationGap:
        """Compare the cells' fitted correlations with the observed, as `correlation_gap` does."""
        return copy.deepcopy(measured_gap(self))

    @in_fit_precision
    def compare(
        self,
        other: "Analysis",
        *,
        key: Array | None = None,
        replicates: int = 199,
        simulate: bool | None = None,
    ) -> Comparison:
        """Return the likelihood-ratio test of `compare`, for nested analyses in either order."""
        if not isinstance(other, Analysis):
            raise ValueError(f"compare takes another Analysis, not a {type(other).__name__}.")
        return likelihood_ratio(self, other, key=key, replicates=replicates, simulate=simulate)

    def congruence(self, other: "Analysis") -> dict[str, LabelledArray]:
        """Return Tucker's φ = a'b/(‖a‖‖b‖) for each printed factor a, and each b of `other`.

        For each mode with factors in both, by the axis's name, it gives an array (q, q_other).
        Variables are matched by label. Above 0.95, two factors are commonly taken as the same.

        Example:
            >>> halves = [tbfa.analyze(half, (2, 1)) for half in (x[::2], x[1::2])]
            >>> [phi.shape for phi in halves[0].congruence(halves[1]).values()]
            [(2, 2), (1, 1)]
        """
        if not isinstance(other, Analysis):
            raise ValueError(f"congruence takes another Analysis, not a {type(other).__name__}.")
        return congruence(self, other)

    def flagged_cells(
        self, x: object = None, covariates: object = None, *, level: float | None = None
    ) -> FlaggedCells:
        """Return the bad cells by label, each with the value that the good cells predict.

        Without `x`, they are those that estimator="cellwise" left out. Any analysis can test new
        data in the same way, taking its estimates as known. `level` is the share of good cells
        that should pass: by default that of a cellwise fit, or 0.999.

        Example:
            >>> tbfa.analyze(x, (2, 1)).flagged_cells(x[:3].at[1, 2, 3].add(50)).labels[0]
            ('1', '2', '3')
        """
        return flagged_cells(self, x, covariates, level)

    def plot(self, *, figure: Any = None) -> Any:
        """Return the matplotlib figure of `plot.overview`. The other plots take an analysis too."""
        from tbfa_jax import plot

        return plot.overview(self, figure=figure)

    @in_fit_precision
    def shrunk(self, *, weight: float | None = None, folds: int = 5) -> "Analysis":
        """Return a copy whose `log_prob`, `impute` and `outliers` use the scatter of `shrink`.

        That is for predicting new data. All else stays that of the fitted model. A fold is whole
        clusters, or with lags or dates a block of time. It needs the estimator "ml".

        Args:
            weight: Fixes the fitted scatter's share of the mix.
            folds: How many folds of cross-validation choose that share otherwise.

        Example:
            >>> tbfa.analyze(x, (2, 1)).shrunk().log_prob(x[:3]).shape
            (3,)
        """
        params = shrunk_params(
            self.fitted_by, self.dataset, self.outcome, weight=weight, folds=folds
        )
        return dataclasses.replace(self, shrunk_params=params)

    @property
    def _predictive_params(self) -> AnyParams:
        return self.params if self.shrunk_params is None else self.shrunk_params

    @in_fit_precision
    def log_prob(self, x: object = None, covariates: object = None) -> LabelledArray:
        """Return each observation's log-density, (N,)."""
        data = self.adjusted(x, covariates)
        values = np.array(density.log_prob(self._predictive_params, data.values))
        return LabelledArray(values, data.dims[:1], data.labels[:1])

    @in_fit_precision
    def factor_scores(
        self,
        x: object = None,
        covariates: object = None,
        *,
        method: str = "regression",
        mode: int | str | None = None,
    ) -> LabelledArray:
        """Return the "regression" or "bartlett" scores of the printed factors, (N, q_1, …, q_M).

        For the fitted data of a cellwise analysis, flagged cells count as missing. An unstructured
        mode keeps its d variables in place of factors, so that each occasion has its own scores.

        With `mode`, a name or a number from 0, all other modes keep their variables. For the
        columns of a matrix that gives (X − W) Σ_r⁻¹R/s, where s² is the mean of the rows' scatters.
        So all rows' scores have one unit, and can be subtracted.

        With `joint` they are of what remains, and only by "regression"; see `joint_scores` too.
        """
        data = self.without_bad_cells(x, covariates)
        return labelled_scores(self, data, method, mode)

    @in_fit_precision
    def reconstruct(self, x: object = None, covariates: object = None) -> LabelledArray:
        """Return what the mean, the covariates and the factors explain, as does `reconstruct`.

        Missing cells get a value too. For the fitted data of a cellwise analysis, flagged cells
        count as missing.
        """
        data = self.without_bad_cells(x, covariates)
        _, columns = self.observations(x, covariates)
        common = np.asarray(observations.reconstruct(self.params, data.values))
        return dataclasses.replace(data, values=common + self.covariate_part(columns))

    def joint_scores(self, x: object = None, covariates: object = None) -> LabelledArray:
        """Return the regression scores of the printed joint factors, (N, k)."""
        return labelled_joint_scores(self, self.adjusted(x, covariates))

    def _leverages(self, columns: np.ndarray) -> np.ndarray:
        """Return z'(Z'WZ)⁻¹z for new covariates z. Z holds the fitted ones and an intercept."""
        assert self.design is not None
        weights = self.kept.any_weights()
        return self.design.relative_leverages(columns, weights) / self.fit.n_obs

    @in_fit_precision
    def outliers(self, x: object = None, covariates: object = None) -> Outliers:
        """Return how unusual each observation is, and in which cells.

        The p-values of new data allow for the error of the estimates, so leave out `x` for the
        data that were fitted. If a group of outliers steers the fit, every observation is judged by
        the fit without that group.

        Example:
            >>> tbfa.analyze(x, (2, 1)).outliers(x[0] + 100).pvalues < 1e-3
            array([ True])
        """
        is_shrunk = self.shrunk_params is not None
        judge = self if is_shrunk else unsteered(self)
        params = self._predictive_params if is_shrunk else judge.params
        data = judge.adjusted(x, covariates)
        unadjusted, columns = self.observations(x, covariates)
        were_fitted = self.dataset.holds(unadjusted)
        if is_shrunk and were_fitted:
            warn(
                "The shrunk scatter holds these very observations, so their p-values are too "
                "large. For the fitted data, use the analysis from before shrunk()."
            )
        allowance: dict[str, Any] = {}  # for the error of the estimates
        if not is_shrunk and not were_fitted:  # shrinking has calibrated on held-out data
            leverage = None if columns is None else self._leverages(columns)
            allowance = {"n_fitted": judge.fit.n_obs, "leverage": leverage}
        contributions = np.array(outlier_contributions(params, data.values))
        return Outliers(
            labels=data.labels[0],
            pvalues=np.array(outlier_pvalues(params, data.values, **allowance)),
            weights=np.array(observations.robust_weights(params, data.values)),
            distances=contributions.reshape(len(data), -1).sum(1),
            contributions=dataclasses.replace(data, values=contributions),
            group=group_labels(self) if were_fitted else (),
        )

    @in_fit_precision
    def impute(
        self, x: object = None, covariates: object = None, *, return_std: bool = False
    ) -> Any:
        """Return the data, in the fitted order, with each missing cell filled as by `impute`.

        With `return_std`, it returns a pair: those data, and each filled cell's standard deviation.
        For the fitted data of a cellwise analysis, flagged cells stay, but do not inform the
        missing ones.
        """
        data, columns = self.observations(x, covariates)
        part = self.covariate_part(columns)
        good = self.without_bad_cells().values if x is None else data.values - part
        means, deviations = map(
            np.asarray, observations.impute(self._predictive_params, good, return_std=True)
        )
        missing = np.isnan(data.values)
        filled = dataclasses.replace(data, values=np.where(missing, means + part, data.values))
        if not return_std:
            return filled
        return filled, dataclasses.replace(data, values=np.where(missing, deviations, 0))

    def _block_length(self) -> int:
        """Return the length of the blocks that a bootstrap with lags resamples."""
        lags = formula_errors(self).values.lags if self.lags == "auto" else self.lags
        if lags is None:
            raise ValueError("The lags could not be chosen. Pass the length of a block.")
        return int(lags) + 1  # such blocks weight the lags as Bartlett's kernel does

    @in_fit_precision
    def bootstrap(
        self, key: Array, replicates: int, *, block: int | None = None, progress: bool | None = None
    ) -> "Analysis":
        """Return a copy whose standard errors and percentile limits come from resamples.

        It resamples clusters if there are any, blocks of `lags` + 1 neighbours if there are lags,
        and otherwise cases. Each resample gets the same estimator, options, ranks and rotation,
        and its factors are then matched to the estimate's. It warns if the rotation jumps.

        Args:
            key: The random key.
            replicates: How many resamples.
            block: Resample blocks of this length.
            progress: Whether to report on standard error. The default does so after five seconds.

        Example:
            >>> again = tbfa.analyze(x, (1, 1)).bootstrap(jax.random.key(0), 20)
            >>> again.resamples.loadings[0].shape
            (20, 6, 1)
        """
        if not self.sound:
            raise ValueError("There is no bootstrap, because the fit is not at a maximum.")
        if block is None and self.lags is not None:
            block = self._block_length()

        def refit(dataset: Dataset) -> Outcome:
            return estimate(self.fitted_by, dataset, self.outcome)

        resampler = make_resampler(self, self.dataset, block, refit)
        seed = np.asarray(jax.random.key_data(as_key(key))).tolist()
        numbers = range(check_count(replicates, "replicates", 2))
        resamples = resampler.collected(resampler.run(seed, numbers, progress))
        for note in resample_notes(resamples, self):
            warn(note)
        return dataclasses.replace(self, resamples=resamples)
