"""A fit together with all that it was made from: what summaries and plots are drawn from."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.checked_errors import Checked, by_refitting, through_the_rotation
from tbfa_jax.analysis.steering import Steering, find_steering
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.design import Design
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import Noting
from tbfa_jax.fitting.data_checks import coarse_cells
from tbfa_jax.fitting.estimator import Estimator, make_estimator, options_of
from tbfa_jax.fitting.joint.choice import JointChoice
from tbfa_jax.fitting.joint.joint_errors import df_and_lags, extended_uncertainty
from tbfa_jax.fitting.maximum_likelihood import wants_search
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.regression import null_fit
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.fitting.whole_data import estimate
from tbfa_jax.inference.dependence import (
    Dependence,
    as_dependence,
    cluster_df,
    rule_of_thumb,
    too_few_clusters,
)
from tbfa_jax.inference.error_inputs import checked_sample
from tbfa_jax.inference.errors import standard_errors
from tbfa_jax.inference.fit_tests.gap import CorrelationGap, measure_gap
from tbfa_jax.inference.fit_tests.goodness import FitTests, goodness_of_fit
from tbfa_jax.inference.leverages import Support, centred_basis, in_windows, support_of
from tbfa_jax.inference.rotations.errors import rotated_standard_errors
from tbfa_jax.inference.rotations.joint import evened, rotate_any
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.inference.term_tests import TermTest, term_test
from tbfa_jax.inference.uncertainty import Uncertainty, uncertainty, with_fewer_df
from tbfa_jax.model.extended import ExtendedParams, separable_of
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import Observations, describe_observations
from tbfa_jax.model.params import Params, isotropy_of, ranks_of
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.statuses import watching_statuses
from tbfa_jax.solver.result import is_sound
from tbfa_jax.studies.resampling import Resampler, Resamples, draw_for

_SAME_MAXIMUM = 0.05  # in the log-likelihood
_ENOUGH_CLUSTERS = 20  # degrees of freedom; resampling fewer gives errors that are too small


def in_own_precision(method: Callable[..., Any]) -> Any:
    """Run in the float type of the fit, whatever JAX is set to."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(self.params.mean.dtype == np.float64):
            return method(self, *args, **kwargs)

    return call


@dataclasses.dataclass(frozen=True)
class Errors:
    """Standard errors of one kind, or NaN, and what the reader should know of them."""

    kind: str | None
    values: Uncertainty
    notes: tuple[str, ...]
    checked: Checked | None = None  # how the default errors fared beside draws and refits


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """An outcome with its data and options. Each statistic is computed when first asked for."""

    dataset: Dataset
    outcome: Outcome
    rotation: str = "varimax"
    standardized: bool = True
    kind: str | None = None
    level: float = 0.95
    estimator: Estimator | None = None  # where its options are known
    selection: Selection | None = None
    resamples: Resamples | None = None
    notes: tuple[str, ...] = ()
    joint_choice: JointChoice | None = None
    target: Any = None  # that of the rotation
    of_other_data: bool = False  # whether the fit was not made from this data set

    @property
    def data(self) -> LabelledArray:
        return self.dataset.data

    @property
    def design(self) -> Design | None:
        return self.dataset.design

    @property
    def fit(self) -> Any:
        return self.outcome.fit

    @property
    def params(self) -> Any:
        """`Params`, or `ExtendedParams`."""
        return self.outcome.params

    @property
    def extended(self) -> bool:
        return isinstance(self.params, ExtendedParams)

    @property
    def separable(self) -> Params:
        """For its modes. With joint factors or scales, it is not the fitted law."""
        return separable_of(self.params)

    @functools.cached_property
    @in_own_precision
    def even(self) -> Any:
        """`params`, with what a variable's scales share in its mode, also an isotropic one."""
        return jax.device_get(evened(self.params)) if self.extended else self.params

    @property
    def factor_dims(self) -> tuple[str, ...]:
        """What each entry of `rotated` is of: the modes, and then any joint factors."""
        return (*self.data.dims[1:], *["the joint part"] * self.extended)

    def require_separable(self, what: str) -> None:
        if self.extended:
            raise ValueError(
                f"{what} assume a separable scatter, so an analysis with joint has none. See its "
                "correlation_gap, and compare models by BIC or by log_prob on held-out data."
            )

    @property
    def sound(self) -> bool:
        return bool(is_sound(self.outcome.status))

    @property
    def unstructured(self) -> tuple[int, ...]:
        """The modes that have no factors to show. A mode that was asked to be isotropic has."""
        if self.estimator is None or "isotropic" in self.estimator.options:
            return ()
        return tuple(axis for axis, same in enumerate(isotropy_of(self.separable)) if same)

    @functools.cached_property
    def coarse(self) -> np.ndarray:
        """A mask of the cells that take only a few values."""
        return coarse_cells(self.data.values)

    @functools.cached_property
    def kept(self) -> Dataset:
        """The data set without what the estimator set aside."""
        return self.outcome.kept(self.dataset)

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """The mask of the observations that the estimator saw: with some weight and some cell."""
        return (self.dataset.any_weights() > 0) & ~is_empty(self.data.values)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The mask of those that it also kept."""
        return self.counted & (self.kept.any_weights() > 0)

    def explained(self, covariates: np.ndarray | None) -> Any:
        """The part of the mean that these columns of the design give."""
        return 0 if covariates is None else np.tensordot(covariates, self.outcome.coefficients, 1)

    def adjusted(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """The data that `params` describe: aligned by label, and less the covariates' part."""
        data, columns = self.dataset.observations(x, covariates)
        return dataclasses.replace(data, values=data.values - self.explained(columns))

    def without_bad_cells(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """`adjusted`; for the fitted data, with NaN in the cells that were found bad."""
        data = self.adjusted(x, covariates)
        if x is not None:
            return data
        return dataclasses.replace(data, values=self.outcome.kept_cells(data.values))

    @functools.cached_property
    @in_own_precision
    def tests(self) -> FitTests:
        self.require_separable("The tests of fit and their residual correlations")
        if not self.sound:
            raise ValueError("There are no tests of fit, because the fit is not at a maximum.")
        tests = goodness_of_fit(
            self.fit.params,
            self.without_bad_cells().values,
            n_covariates=0 if self.design is None else len(self.design.names),
            fixed_nu=not self.fit.nu_estimated,
            **self.kept.weighting(),
        )
        return jax.device_get(tests)

    @functools.cached_property
    @in_own_precision
    def gap(self) -> CorrelationGap:
        if not self.sound:
            raise ValueError("There is no gap to measure, because the fit is not at a maximum.")
        kept, x, lags = self.kept, self.without_bad_cells().values, self.dataset.lags
        whole = self.outcome.flagged is None
        each = self.observations if whole else describe_observations(self.params, x)
        if lags == "auto":
            lags = self.formula_errors.values.lags or int(rule_of_thumb(len(x)))
        counts: Any = self.used * (1.0 if kept.weights is None else kept.weights)
        dependence = as_dependence(counts, kept.sampling_weights, kept.clusters, lags)
        k = 0 if self.design is None else len(self.design.names)
        return measure_gap(self.params, x, np.asarray(each.weights), dependence, k)

    def rotate(self, params: Any, *, often: bool = False) -> Rotation:
        """Any parameters of this shape, as these findings rotate their own."""
        return rotate_any(params, self.rotation, self.standardized, self.target, often=often)

    @functools.cached_property
    @in_own_precision
    def rotated(self) -> Rotation:
        return self.rotate(self.params)

    @functools.cached_property
    @in_own_precision
    def observations(self) -> Observations:
        return describe_observations(self.params, self.adjusted().values)

    @functools.cached_property
    @in_own_precision
    def dependence(self) -> Dependence:
        kept = self.kept
        design = {name: getattr(kept, name) for name in ("sampling_weights", "clusters", "lags")}
        with Noting([], quiet=True):  # what there is to say of the data has been said
            return jax.device_get(
                checked_sample(
                    separable_of(self.fit.params), kept.data.values, kept.weights, None, **design
                )[2]
            )

    @functools.cached_property
    @in_own_precision
    def _support_without_lags(self) -> Support | None:
        if self.design is None or not self.sound or too_few_clusters(self.dependence):
            return None
        x = self.without_bad_cells().values
        plain = self.outcome.inliers is None
        each = self.observations if plain else describe_observations(self.fit.params, x)
        observed = ~np.isnan(x).reshape(len(x), -1)
        return support_of(self.design.values, np.asarray(each.weights), observed, self.dependence)

    @functools.cached_property
    def support(self) -> Support | None:
        """What the coefficients rest on, if there are any to speak of."""
        if (support := self._support_without_lags) is None or self.dataset.lags is None:
            return support
        return in_windows(support, self.formula_errors.values.lags or 0, self.dependence)

    def is_testable(self, columns: tuple[int, ...]) -> bool:
        """Whether any of these columns of the design rests on enough units."""
        return self.support is not None and bool(np.isfinite(self.support.df[1:][[*columns]]).any())

    def _term_test(self, columns: tuple[int, ...]) -> TermTest:
        assert self.design is not None
        withheld = TermTest(np.nan, float(len(columns) * self.params.mean.size), np.nan)
        if not self.is_testable(columns):
            return withheld
        dependence, x = self.dependence, self.kept.data.values
        if self.dataset.lags == "auto":
            lags: Any = self.formula_errors.values.lags or int(rule_of_thumb(len(x)))
            dependence = dependence._replace(lags=lags)
        others = np.delete(self.design.values, columns, 1)
        others = centred_basis(others, dependence.host_weights()).design[:, 1:]
        options = options_of(separable_of(self.fit.params), not self.fit.nu_estimated)
        options["weights"] = self.kept.fit_weights()
        if self.estimator is not None:
            options["min_uniqueness"] = self.estimator.options.get("min_uniqueness")
        joint = len(self.params.joint) if self.extended else None
        with Noting([], quiet=True):  # what there is to say of the data has been said
            null = null_fit(x, others, ranks_of(self.separable), joint, **options)
        if null is None:
            return withheld
        return term_test(*null, self.design.values[:, columns], others, dependence)

    @functools.cached_property
    @in_own_precision
    def term_tests(self) -> tuple[TermTest, ...]:
        """The joint test of each covariate. Each costs a fit."""
        if self.design is None or not self.sound:
            return ()
        return tuple(map(self._term_test, self.design.terms))

    def _uncertainty(self, kind: str) -> Uncertainty:
        return uncertainty(
            self.fit.params,
            self.without_bad_cells().values,
            kind=kind,
            rotation=self.rotation,
            standardize=self.standardized,
            target=self.target,
            support=self._support_without_lags,
            clusters=self.dataset.clusters,
            lags=self.dataset.lags,
            fixed_nu=not self.fit.nu_estimated,
            at_floor=self.fit.at_floor,
            level=self.level,
            **self.kept.weighting(),
        )

    def _without_errors(self, reason: str) -> Errors:
        def blank(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), tree)

        k = 0 if self.design is None else len(self.design.names)
        values = Uncertainty(
            rotation=self.rotated,
            rotation_errors=blank(self.rotated),
            uniqueness_errors=blank(tuple(mode.uniquenesses for mode in self.separable.modes)),
            nu_error=np.nan,
            nu_limits=(np.nan, np.nan),
            mean_errors=blank(self.params.mean),
            coefficient_errors=blank(self.outcome.coefficients),
            mean_quantiles=np.full((1 + k, *self.params.mean.shape), np.nan),
            lags=None,
            quantile=np.nan,
            notes=(),
        )
        return Errors(None, values, (reason,))

    def _extended_errors(self) -> Errors:
        kind, each = self.kind or "sandwich", self.observations
        df, lags = df_and_lags(self.fit, self.adjusted().values, each, self.dependence)
        blank = self._without_errors("").values._replace(lags=lags)
        if self.resamples is not None:  # they take the place of the formulas, which are dear
            return Errors(kind, blank, ())
        try:
            values = extended_uncertainty(
                self.fit,
                self.dataset,
                blank,
                each=each,
                df=df,
                kind=kind,
                rotation=self.rotation,
                unstructured=self.unstructured,
                support=self._support_without_lags,
                level=self.level,
            )
        except TooLargeError as error:
            return Errors(None, blank, (f"There are no {kind} standard errors. {error}",))
        return Errors(kind, values, values.notes)

    def _errors_without_data(self) -> Errors:
        """Only the expected information needs none."""
        fit, blank = self.fit, self._without_errors("There are no standard errors.")
        notes: list[str] = []
        options: Any = {"fixed_nu": ~fit.nu_estimated, "at_floor": fit.at_floor}
        try:
            with Noting(notes):
                plain = jax.device_get(standard_errors(fit.params, fit.n_obs, **options))
                rotated = rotated_standard_errors(
                    fit.params, fit.n_obs, self.rotation, standardize=self.standardized, **options
                )
        except TooLargeError:
            return blank
        values = blank.values._replace(
            rotation_errors=jax.device_get(rotated),
            uniqueness_errors=tuple(mode.uniquenesses for mode in plain.modes),
            nu_error=float(plain.nu),
        )
        return Errors("expected", values, tuple(notes))

    @functools.cached_property
    @heartbeat("computing standard errors")
    @in_own_precision
    def formula_errors(self) -> Errors:
        if not self.sound:
            return self._without_errors(
                "There are no standard errors or tests, because the fit is not at a maximum."
            )
        if self.of_other_data:
            return self._errors_without_data()
        if few := too_few_clusters(self.dependence):
            return self._without_errors(f"There are no standard errors or joint tests. {few}")
        if self.extended:
            return self._extended_errors()
        kept, notes = self.kept, list(self.notes)  # so that none is issued again
        plain = kept.clusters is None and kept.lags is None and kept.sampling_weights is None
        may_fall_back = self.kind is None and plain and not np.isnan(kept.data.values).any()
        for kind in [self.kind or "sandwich", *["expected"] * may_fall_back]:
            try:
                with Noting(notes):
                    values = self._uncertainty(kind)
                return Errors(kind, values, (*notes, *values.notes))
            except TooLargeError as error:
                notes.append(f"There are no {kind} standard errors. {error}")
        return self._without_errors(notes[-1])

    @functools.cached_property
    def refit(self) -> Callable[[Dataset], Outcome]:
        """A function that fits the same model to other weights, by maximum likelihood.

        Where it can, it runs the program of the first fit, so that nothing more is compiled.
        """
        method, fitted = self.estimator, separable_of(self.fit.params)
        options = options_of(fitted, not self.fit.nu_estimated)
        if method is not None:
            options = method.fit_options | dict.fromkeys(("n_starts", "key", "init"))
        options["joint"] = len(self.params.joint) if self.extended else None
        searched = method is not None and method.name == "ml" and wants_search(method.options)
        again = make_estimator("ml", ranks_of(fitted), options, searched and not self.extended)
        start: Outcome | None = self.outcome
        if not searched and not self.extended:
            with Noting([], quiet=True), watching_statuses():
                usual = estimate(again, self.kept).fit
            if abs(usual.log_likelihood - self.fit.log_likelihood) < _SAME_MAXIMUM:
                start = None
        return lambda dataset: estimate(again, dataset, start)

    def resampler(
        self, dataset: Dataset, block: int | None, refit: Callable[[Dataset], Outcome]
    ) -> Resampler:
        uncounted = dataclasses.replace(dataset, weights=None)  # a draw includes the frequencies
        rotate = functools.partial(self.rotate, often=True)
        draw, scheme = draw_for(dataset, block)
        return Resampler(
            dataset.data.values,
            draw,
            scheme,
            lambda counts: refit(uncounted.times(counts)),
            self.rotated,
            rotate,
        )

    @functools.cached_property
    @heartbeat("checking the standard errors")
    @in_own_precision
    def errors(self) -> Errors:
        """The formulas' errors if a kind was asked for, and otherwise those that hold."""
        formulas = self.formula_errors
        if self.support is not None and formulas.values.lags:
            values = with_fewer_df(formulas.values, self.support.cell_df, self.level)
            formulas = dataclasses.replace(formulas, values=values)
        if self.kind is not None or self.resamples is not None or formulas.kind != "sandwich":
            return formulas
        axes = [axis for axis in range(self.params.mean.ndim) if axis not in self.unstructured]
        with Noting([], quiet=True):  # of draws whose rotation does not converge
            rotate = functools.partial(self.rotate, often=True)
            checked = through_the_rotation(formulas.values, rotate, axes)
        block = None if formulas.values.lags is None else formulas.values.lags + 1
        if cluster_df(self.dependence) >= _ENOUGH_CLUSTERS and (block or 0) <= len(self.data) // 2:
            resampler = self.resampler(self.kept, block, self.refit)
            checked = by_refitting(checked, resampler, self.unstructured, self.level)
        return dataclasses.replace(formulas, values=checked.values, checked=checked)

    @functools.cached_property
    @in_own_precision
    def steering(self) -> Steering | None:
        """The group of outliers that steers a fit by maximum likelihood, if there is one."""
        if not self.sound or self.of_other_data or self.outcome.inliers is not None:
            return None
        return find_steering(self.dataset, self.outcome, lambda dataset: self.refit(dataset))

    @functools.cached_property
    def judge(self) -> "Findings":
        """The findings by which observations are judged: without any group that steers the fit."""
        if self.steering is None:
            return self
        return dataclasses.replace(self, outcome=self.steering.outcome)


@functools.singledispatch
def findings_of(result: Any) -> Any:
    """The `Findings` of a result that remembers its data, and registers here; otherwise None."""
    return result if isinstance(result, Findings) else None
