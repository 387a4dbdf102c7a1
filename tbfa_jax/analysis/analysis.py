"""`Analysis`: everything that is asked of it refers to the model that was fitted."""

import copy
import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from tbfa_jax.analysis.estimates import Estimates, estimates
from tbfa_jax.analysis.export import export, to_frames
from tbfa_jax.analysis.findings import Findings, findings_of, in_own_precision
from tbfa_jax.analysis.likelihood_tests import likelihood_ratio, simulated_tests
from tbfa_jax.analysis.scores import congruence, labelled_joint_scores, labelled_scores
from tbfa_jax.analysis.summary.advice import resample_notes
from tbfa_jax.analysis.summary.cells import FlaggedCells, flagged_cells
from tbfa_jax.analysis.summary.outliers import Outliers, group_labels
from tbfa_jax.analysis.summary.summary import summarise, title
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.design import Design
from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.estimator import make_estimator
from tbfa_jax.fitting.joint.choice import JointChoice
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.fitting.whole_data import estimate, shrunk_params
from tbfa_jax.inference.fit_tests.gap import CorrelationGap
from tbfa_jax.inference.fit_tests.goodness import FitTests
from tbfa_jax.model import density, observations
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.outliers import outlier_contributions, outlier_pvalues
from tbfa_jax.model.params import ranks_of
from tbfa_jax.pickling import stored
from tbfa_jax.report.characters import for_console
from tbfa_jax.report.summary import Summary
from tbfa_jax.runtime.files import Location
from tbfa_jax.solver.result import Fit, Status, is_sound
from tbfa_jax.studies import resampling
from tbfa_jax.studies.comparison import Comparison

_SHRUNK = (
    "log_prob, impute and outliers of this analysis use a shrunk scatter. All else, as what is "
    "shown here, is of the fitted model."
)


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `analyze`. It is immutable, holds NumPy arrays, and is not for transforms.

    A method that takes `x` uses the fitted data without it. New data are aligned by label, and
    need their `covariates` if the fit had any. Errors and tests are computed on first use.

    Attributes:
        data: The data that were fitted, as a `LabelledArray`.
        fit: The `Fit`; for a trimmed analysis, that to the inliers. With `joint` it is an
            `ExtendedFit`, and `params` are `ExtendedParams`.
        params: The estimates. With covariates, their mean is the intercept.
        inliers: For a trimmed or cellwise analysis, the mask of the observations that it kept.
        flagged: For a cellwise analysis, the mask of the cells that it left out.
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

    data: LabelledArray
    fit: Fit | ExtendedFit
    params: AnyParams
    rotation: str = "varimax"
    standardized: bool = True
    kind: str | None = None
    level: float = 0.95
    weights: np.ndarray | None = None
    sampling_weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    lags: int | str | None = None
    inliers: np.ndarray | None = None
    flagged: np.ndarray | None = None
    rivals: tuple[float, ...] = ()
    design: Design | None = None
    slopes: np.ndarray | None = None
    selection: Selection | None = None
    resamples: resampling.Resamples | None = None
    notes: tuple[str, ...] = ()
    estimator: str = "ml"
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    joint_choice: JointChoice | None = None
    shrunk_params: ExtendedParams | None = None
    target: tuple[np.ndarray | None, ...] | None = None

    def __post_init__(self) -> None:
        design = self.design and self.design.values
        given = self.data.values, design, self.weights, self.sampling_weights, self.clusters
        for leaf in jax.tree.leaves(
            (
                given,
                self.fit,
                self.params,
                self.slopes,
                self.inliers,
                self.flagged,
                self.shrunk_params,
            )
        ):
            if isinstance(leaf, np.ndarray):
                leaf.setflags(write=False)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle also holds what its release computed, which may since be corrected."""
        vars(self).update({name: v for name, v in state.items() if not name.startswith("_")})

    @functools.cached_property
    def _findings(self) -> Findings:
        """The same fields, in the form that the rest of the package works on."""
        return Findings(
            Dataset(
                self.data,
                self.design,
                self.weights,
                self.sampling_weights,
                self.clusters,
                self.lags,
            ),
            Outcome(
                self.params,
                self.fit.status,
                self.fit,
                self.slopes,
                self.inliers,
                self.flagged,
                self.rivals,
            ),
            rotation=self.rotation,
            standardized=self.standardized,
            kind=self.kind,
            level=self.level,
            estimator=make_estimator(self.estimator, self.ranks, self.options, thorough=True),
            selection=self.selection,
            resamples=self.resamples,
            notes=self.notes if self.shrunk_params is None else (*self.notes, _SHRUNK),
            joint_choice=self.joint_choice,
            target=self.target,
        )

    def __repr__(self) -> str:
        return for_console(
            f"Analysis({title(self._findings)}; {Status(int(self.fit.status)).name})"
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        """The number of factors in each mode."""
        return ranks_of(separable_of(self.params))

    @property
    def coefficients(self) -> LabelledArray | None:
        """Those of the covariates, (k, d_1, …, d_M). `estimates` has their errors."""
        if self.design is None or self.slopes is None:
            return None
        dims, labels = self.data.dims[1:], self.data.labels[1:]
        return LabelledArray(self.slopes, ("covariate", *dims), (self.design.names, *labels))

    def observations(
        self, x: Any = None, covariates: Any = None
    ) -> tuple[LabelledArray, np.ndarray | None]:
        """The fitted data, or new data aligned with them, and the columns of their covariates."""
        return self._findings.dataset.observations(x, covariates)

    def adjusted(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """The data that `params` describe: aligned by label, and less the covariates' part."""
        return self._findings.adjusted(x, covariates)

    def summary(self, *, n_unusual: int = 5, sort: bool = False) -> Summary:
        """Standardised, rotated loadings with errors, the tests of fit, and what they mean.

        With `sort`, variables are grouped by the factor that they load on most, the largest first.
        """
        return summarise(self._findings, n_unusual, sort)

    def estimates(self) -> dict[str, Estimates]:
        """Estimates, errors and limits by label.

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
        return estimates(self._findings)

    def to_frames(self) -> dict[str, Any]:
        """Every result as an unrounded data frame. It needs the `io` extra.

        The keys are "fit", "notes", "loadings", "uniquenesses", "correlations", "mean",
        "coefficients", "covariates", "tests", "scores", "observations", "cells", "candidates",
        "options", "gap", "pairs", "explained", "joint", "shares" and "scales". A table that does
        not apply has no rows.

        Example:
            >>> list(tbfa.analyze(x, (2, 1)).to_frames()["loadings"])
            ['mode', 'variable', 'factor', 'estimate', 'error', 'low', 'high']
        """
        return to_frames(self._findings)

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
        return export(self._findings, path)

    @in_own_precision
    def goodness_of_fit(self, key: Array | None = None, replicates: int = 199) -> FitTests:
        """The tests of fit. With a key, the p-values come from refitting simulated samples."""
        if key is None:
            return jax.tree.map(np.copy, self._findings.tests)
        return simulated_tests(self._findings, key, replicates)

    def correlation_gap(self) -> CorrelationGap:
        """The cells' fitted correlations against the observed ones, as by `correlation_gap`."""
        return copy.deepcopy(self._findings.gap)

    @in_own_precision
    def compare(
        self,
        other: "Analysis",
        *,
        key: Array | None = None,
        replicates: int = 199,
        simulate: bool | None = None,
    ) -> Comparison:
        """The likelihood-ratio test of `compare`, for two nested analyses in either order."""
        if not isinstance(other, Analysis):
            raise ValueError(f"compare takes another Analysis, not a {type(other).__name__}.")
        return likelihood_ratio(
            self._findings, other._findings, key=key, replicates=replicates, simulate=simulate
        )

    def congruence(self, other: "Analysis") -> dict[str, LabelledArray]:
        """Tucker's φ = a'b/(‖a‖‖b‖) between each printed factor a, and each b of the other's.

        For each mode with factors in both, by the axis's name, it gives an array (q, q_other).
        Variables are matched by label. Above 0.95, two factors are commonly taken as the same.

        Example:
            >>> halves = [tbfa.analyze(half, (2, 1)) for half in (x[::2], x[1::2])]
            >>> [own.shape for own in halves[0].congruence(halves[1]).values()]
            [(2, 2), (1, 1)]
        """
        if not isinstance(other, Analysis):
            raise ValueError(f"congruence takes another Analysis, not a {type(other).__name__}.")
        return congruence(self._findings, other._findings)

    def flagged_cells(
        self, x: Any = None, covariates: Any = None, *, level: float | None = None
    ) -> FlaggedCells:
        """The bad cells by label, each with the value that its observation's good cells predict.

        Without `x`, they are those that estimator="cellwise" left out. Any analysis can test new
        data in the same way, taking its estimates as known. `level` is the share of good cells
        that should pass: by default that of a cellwise fit, or 0.999.

        Example:
            >>> tbfa.analyze(x, (2, 1)).flagged_cells(x[:3].at[1, 2, 3].add(50)).labels[0]
            ('1', '2', '3')
        """
        return flagged_cells(self._findings, x, covariates, level)

    def plot(self, *, figure: Any = None) -> Any:
        """The figure of `plot.overview`. The other functions of `plot` take an analysis too."""
        from tbfa_jax import plot

        return plot.overview(self, figure=figure)

    @in_own_precision
    def shrunk(self, *, weight: float | None = None, folds: int = 5) -> "Analysis":
        """The same analysis, whose `log_prob`, `impute` and `outliers` use the scatter of `shrink`.

        That is for predicting new data. All else stays that of the fitted model. A fold is whole
        clusters, or with lags or dates a block of time. It needs the estimator "ml".

        Args:
            weight: Fixes the fitted scatter's share of the mix.
            folds: How many choose it.

        Example:
            >>> tbfa.analyze(x, (2, 1)).shrunk().log_prob(x[:3]).shape
            (3,)
        """
        own = self._findings
        assert own.estimator is not None
        params = shrunk_params(own.estimator, own.dataset, own.outcome, weight=weight, folds=folds)
        return dataclasses.replace(self, shrunk_params=params)

    @property
    def _predictive(self) -> AnyParams:
        return self.params if self.shrunk_params is None else self.shrunk_params

    @in_own_precision
    def log_prob(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """Each observation's log-density, (N,)."""
        data = self.adjusted(x, covariates)
        values = np.array(density.log_prob(self._predictive, data.values))
        return LabelledArray(values, data.dims[:1], data.labels[:1])

    @in_own_precision
    def factor_scores(
        self,
        x: Any = None,
        covariates: Any = None,
        *,
        method: str = "regression",
        mode: int | str | None = None,
    ) -> LabelledArray:
        """The "regression" or "bartlett" scores of the printed factors, (N, q_1, …, q_M).

        For the fitted data of a cellwise analysis, flagged cells count as missing. An unstructured
        mode keeps its d variables in place of factors, so that each occasion has its own scores.

        With `mode`, a name or a number from 0, all other modes keep their variables. For the
        columns of a matrix that gives (X − W) Σ_r⁻¹R/s, where s² is the mean of the rows' scatters.
        So all rows' scores have one unit, and can be subtracted.

        With `joint` they are of what remains, and only by "regression"; see `joint_scores` too.
        """
        data = self._findings.without_bad_cells(x, covariates)
        return labelled_scores(self._findings, data, method, mode)

    @in_own_precision
    def reconstruct(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """What the mean, the covariates and the factors explain of the data, as by `reconstruct`.

        Holes get a value too. For the fitted data of a cellwise analysis, flagged cells are holes.
        """
        data = self._findings.without_bad_cells(x, covariates)
        part = self._findings.explained(self.observations(x, covariates)[1])
        common = np.asarray(observations.reconstruct(self.params, data.values))
        return dataclasses.replace(data, values=common + part)

    def joint_scores(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """The regression scores of the printed joint factors, (N, k)."""
        return labelled_joint_scores(self._findings, self.adjusted(x, covariates))

    def _leverages(self, columns: np.ndarray) -> np.ndarray:
        """z'(Z'WZ)⁻¹z for these covariates, where Z holds the fitted ones and an intercept."""
        assert self.design is not None
        weights = self._findings.kept.any_weights()
        return self.design.relative_leverages(columns, weights) / self.fit.n_obs

    @in_own_precision
    def outliers(self, x: Any = None, covariates: Any = None) -> Outliers:
        """How unusual each observation is, and in which cells.

        The p-values of new data allow for the error of the estimates, so leave out `x` for the
        data that were fitted. If a group of outliers steers the fit, every observation is judged by
        the fit without that group.

        Example:
            >>> tbfa.analyze(x, (2, 1)).outliers(x[0] + 100).pvalues < 1e-3
            array([ True])
        """
        judge = self._findings.judge if self.shrunk_params is None else self._findings
        data = judge.adjusted(x, covariates)
        params = judge.params if self.shrunk_params is None else self.shrunk_params
        allowance: dict[str, Any] = {}
        given, columns = self.observations(x, covariates)
        fitted = self._findings.dataset.holds(given)
        if self.shrunk_params is not None and fitted:
            warn(
                "The shrunk scatter holds these very observations, so their p-values are too "
                "large. For the fitted data, use the analysis from before shrunk()."
            )
        if self.shrunk_params is None and not fitted:  # shrinking calibrates on held-out data
            leverage = None if columns is None else self._leverages(columns)
            allowance = {"n_fitted": judge.fit.n_obs, "leverage": leverage}
        contributions = np.array(outlier_contributions(params, data.values))
        return Outliers(
            labels=data.labels[0],
            pvalues=np.array(outlier_pvalues(params, data.values, **allowance)),
            weights=np.array(observations.robust_weights(params, data.values)),
            distances=contributions.reshape(len(data), -1).sum(1),
            contributions=dataclasses.replace(data, values=contributions),
            group=group_labels(self._findings) if fitted else (),
        )

    @in_own_precision
    def impute(self, x: Any = None, covariates: Any = None, *, return_std: bool = False) -> Any:
        """The data, in the fitted order, with each hole filled as by `impute`.

        For the fitted data of a cellwise analysis, flagged cells stay, but do not inform the holes.
        """
        data, columns = self.observations(x, covariates)
        part = self._findings.explained(columns)
        good = self._findings.without_bad_cells().values if x is None else data.values - part
        filled, std = map(np.asarray, observations.impute(self._predictive, good, return_std=True))
        holes = np.isnan(data.values)
        filled, std = np.where(holes, filled + part, data.values), np.where(holes, std, 0)
        both = [dataclasses.replace(data, values=np.array(values)) for values in (filled, std)]
        return tuple(both) if return_std else both[0]

    def _block_length(self) -> int:
        lags = self._findings.formula_errors.values.lags if self.lags == "auto" else self.lags
        if lags is None:
            raise ValueError("The lags could not be chosen. Pass the length of a block.")
        return int(lags) + 1  # such blocks weight the lags as Bartlett's kernel does

    @in_own_precision
    def bootstrap(
        self, key: Array, replicates: int, *, block: int | None = None, progress: bool | None = None
    ) -> "Analysis":
        """The same analysis, with errors and percentile limits from resamples.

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
        if not is_sound(self.fit.status):
            raise ValueError("There is no bootstrap, because the fit is not at a maximum.")
        if block is None and self.lags is not None:
            block = self._block_length()
        findings = self._findings

        def refit(dataset: Dataset) -> Outcome:
            assert findings.estimator is not None
            return estimate(findings.estimator, dataset, findings.outcome)

        resampler = findings.resampler(findings.dataset, block, refit)
        seed = np.asarray(jax.random.key_data(as_key(key))).tolist()
        numbers = range(check_count(replicates, "replicates", 2))
        resamples = resampler.collected(resampler.run(seed, numbers, progress))
        for note in resample_notes(resamples, self._findings):
            warn(note)
        return dataclasses.replace(self, resamples=resamples)


findings_of.register(Analysis, lambda analysis: analysis._findings)
