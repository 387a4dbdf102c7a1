"""The fields of an analysis, simple views of them, and the cache of its statistics.

The methods of `Analysis` call the summaries, and the summaries read the fields. So the fields are
in a base class, below both. The summary of a bare fit, one that did not come from `analyze`, uses
this class as it is.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import numpy as np

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.design import Design
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.fitting.estimator import Estimator, make_estimator, options_of
from tbfa_jax.fitting.joint.choice import JointChoice
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params, isotropy_of, ranks_of
from tbfa_jax.solver.result import Fit, is_sound
from tbfa_jax.studies.resampling import Resamples

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")
SomeAnalysis = TypeVar("SomeAnalysis", bound="AnalysisBase")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AnalysisBase:
    """A fit with its data and options. The docstring of `Analysis` describes the fields.

    The fields are released, and are the format of a saved analysis. The other members are for the
    package's use.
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
    resamples: Resamples | None = None
    notes: tuple[str, ...] = ()
    estimator: str = "ml"
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    joint_choice: JointChoice | None = None
    shrunk_params: ExtendedParams | None = None
    target: tuple[np.ndarray | None, ...] | None = None

    @functools.cached_property
    def _statistics(self) -> dict[object, Any]:
        """The values that `computed_once` has kept, each under the function that gave it."""
        return {}

    @property
    def dataset(self) -> Dataset:
        """The data with what is known of each observation, as the estimators take them."""
        return Dataset(
            self.data, self.design, self.weights, self.sampling_weights, self.clusters, self.lags
        )

    @property
    def outcome(self) -> Outcome:
        """The estimates with what was set aside, as the estimators return them."""
        return Outcome(
            self.params,
            self.fit.status,
            self.fit,
            self.slopes,
            self.inliers,
            self.flagged,
            self.rivals,
        )

    @functools.cached_property
    def fitted_by(self) -> Estimator:
        """The estimator, with the ranks and options of this fit."""
        return make_estimator(self.estimator, ranks_of(self.separable), self.options, thorough=True)

    @property
    def sound(self) -> bool:
        """Whether the fit is at a maximum, which standard errors and tests need."""
        return bool(is_sound(self.fit.status))

    @property
    def extended(self) -> bool:
        """Whether the model has a scale for each cell, and perhaps joint factors."""
        return isinstance(self.params, ExtendedParams)

    @property
    def separable(self) -> Params:
        """The parameters without any scales and joint factors, for reading their modes."""
        return separable_of(self.params)

    @property
    def n_joint(self) -> int:
        """The number of joint factors."""
        return len(self.params.joint) if isinstance(self.params, ExtendedParams) else 0

    @property
    def n_covariates(self) -> int:
        """The number k of the design's columns, without the intercept."""
        return 0 if self.design is None else len(self.design.names)

    @property
    def unstructured(self) -> tuple[int, ...]:
        """The modes whose scatter is unrestricted, which show correlations in place of factors.

        Such a mode is stored as isotropic with rank d − 1. A mode that the user asked to be
        isotropic does have factors.
        """
        if "isotropic" in self.fitted_by.options:
            return ()
        isotropy = isotropy_of(self.separable)
        return tuple(axis for axis, isotropic in enumerate(isotropy) if isotropic)

    @functools.cached_property
    def kept(self) -> Dataset:
        """The data set without what a robust estimator set aside: its weights there are zero."""
        return self.outcome.kept(self.dataset)

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """The mask, (N,), of the observations that have some weight and some observed cell."""
        return (self.dataset.any_weights() > 0) & ~is_empty(self.data.values)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The mask, (N,), of the counted observations that the estimator also kept."""
        return self.counted & (self.kept.any_weights() > 0)

    def covariate_part(self, columns: np.ndarray | None) -> np.ndarray | int:
        """Return the part of the mean, (N, d_1, …, d_M), that design columns (N, k) give, or 0."""
        return 0 if columns is None else np.tensordot(columns, self.outcome.coefficients, 1)

    def adjusted(self, x: object = None, covariates: object = None) -> LabelledArray:
        """Return the data that `params` describe: aligned by label, less the covariates' part."""
        data, columns = self.dataset.observations(x, covariates)
        return dataclasses.replace(data, values=data.values - self.covariate_part(columns))

    def without_bad_cells(self, x: object = None, covariates: object = None) -> LabelledArray:
        """Return the adjusted data. Without `x`, the cells that were flagged as bad are NaN."""
        data = self.adjusted(x, covariates)
        if x is not None:
            return data
        return dataclasses.replace(data, values=self.outcome.kept_cells(data.values))


class FitWithOtherData(AnalysisBase):
    """A bare fit whose summary was given other data than it was fitted to.

    Whatever would compare the fit with these data is left out.
    """


def fields_of(dataset: Dataset, outcome: Outcome) -> dict[str, Any]:
    """Return the fields of an analysis that hold this data set and this outcome, as keywords."""
    return {
        "data": dataset.data,
        "design": dataset.design,
        "weights": dataset.weights,
        "sampling_weights": dataset.sampling_weights,
        "clusters": dataset.clusters,
        "lags": dataset.lags,
        "fit": outcome.fit,
        "params": outcome.params,
        "slopes": outcome.coefficients,
        "inliers": outcome.inliers,
        "flagged": outcome.flagged,
        "rivals": outcome.rivals,
    }


def fields_of_bare_fit(dataset: Dataset, outcome: Outcome) -> dict[str, Any]:
    """Return `fields_of` for a fit whose options are not known, with those that it shows.

    They name `isotropic`, so no mode counts as unstructured, and one start, so no refit searches
    for rival maxima.
    """
    options = options_of(outcome.fit.params, not outcome.fit.nu_estimated) | {"n_starts": 1}
    return fields_of(dataset, outcome) | {"options": options}


def computed_once(compute: Callable[[AnalysisBase], Value]) -> Callable[[AnalysisBase], Value]:
    """Make a function of an analysis keep its value in that analysis, which cannot change.

    Callers share the value, so copy it before it goes to a user. It is not saved or pickled.
    """

    @functools.wraps(compute)
    def look_up(analysis: AnalysisBase) -> Value:
        if compute not in analysis._statistics:
            analysis._statistics[compute] = compute(analysis)
        return analysis._statistics[compute]

    return look_up


def in_fit_precision(
    function: Callable[Concatenate[SomeAnalysis, Arguments], Value],
) -> Callable[Concatenate[SomeAnalysis, Arguments], Value]:
    """Make a function of an analysis run in its fit's float type, whatever JAX is set to."""

    @functools.wraps(function)
    def call(analysis: SomeAnalysis, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with jax.enable_x64(analysis.params.mean.dtype == np.float64):
            return function(analysis, *args, **kwargs)

    return call
