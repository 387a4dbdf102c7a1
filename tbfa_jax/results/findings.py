"""A fit together with all that it was made from: what summaries and plots are drawn from."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.alignment import aligned
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.design import Design, as_design
from tbfa_jax.data.labelled import LabelledArray, has_labels
from tbfa_jax.data.messages import warn
from tbfa_jax.estimation.cellwise import bad_cells
from tbfa_jax.estimation.selection import Selection
from tbfa_jax.inference.fit_tests.goodness import FitTests, goodness_of_fit
from tbfa_jax.inference.rotations.rotate import Rotation, rotate
from tbfa_jax.inference.uncertainty import Uncertainty, uncertainty
from tbfa_jax.model.outliers import Observations, describe_observations
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.solver.result import Fit, is_sound
from tbfa_jax.studies.resampling import Resamples


class Noting:
    """Keep the warnings of a block as notes, and issue each once.

    It is a class, because a generator's warnings would point into contextlib, not at the user.
    """

    def __init__(self, notes: list[str]) -> None:
        self.notes, self.catcher = notes, warnings.catch_warnings(record=True)

    def __enter__(self) -> None:
        self.caught = self.catcher.__enter__()
        warnings.simplefilter("always", RuntimeWarning)

    def __exit__(self, *error: Any) -> None:
        self.catcher.__exit__(*error)
        for message in self.caught:
            if message.category is not RuntimeWarning:
                warnings.warn(message.message, stacklevel=2)
            elif str(message.message) not in self.notes:
                self.notes.append(str(message.message))
                warn(self.notes[-1])


def in_own_precision(method: Callable[..., Any]) -> Any:
    """Run in the float type of the fit, whatever JAX is set to."""

    @functools.wraps(method)
    def call(self: "Fitted", *args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(self.params.mean.dtype == np.float64):
            return method(self, *args, **kwargs)

    return call


@dataclasses.dataclass(frozen=True)
class Errors:
    """Standard errors of one kind, or NaN, and what the reader should know of them."""

    kind: str | None
    values: Uncertainty
    notes: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """`Analysis`, which adds the methods for users, describes the fields.

    It inherits every member, so an underscore hides one from users, and not from the package.
    """

    data: LabelledArray
    fit: Fit
    params: Params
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

    def observations(
        self, x: Any = None, covariates: Any = None
    ) -> tuple[LabelledArray, np.ndarray | None]:
        """The fitted data, or new data aligned with them, and the columns of their covariates."""
        if covariates is not None and (x is None or self.design is None):
            raise ValueError("covariates go with new data, for an analysis that has covariates.")
        if x is None or (x is self.data and covariates is None):
            return self.data, None if self.design is None else self.design.values
        data = aligned(x, self.data.dims, self.data.labels[1:])
        warn_of_codes(data.values)
        if self.design is None:
            return data, None
        if covariates is None:
            if self._was_fitted(data):
                return data, self.design.values
            raise ValueError(f"New data need their covariates: {', '.join(self.design.levels)}.")
        labels = data.labels[0] if has_labels(x) else None
        return data, as_design(covariates, len(data), labels, self.design).values

    def _was_fitted(self, data: LabelledArray) -> bool:
        return np.array_equal(data.values, self.data.values, equal_nan=True)

    def adjusted(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """The data that `params` describe: aligned by label, and less the covariates' part."""
        data, columns = self.observations(x, covariates)
        return dataclasses.replace(data, values=data.values - self._explained(columns))

    def _explained(self, columns: np.ndarray | None) -> Any:
        """The covariates' part of the mean."""
        return (
            0 if columns is None or self.slopes is None else np.tensordot(columns, self.slopes, 1)
        )

    def _kept(self, x: np.ndarray) -> np.ndarray:
        """The fitted data, or their adjusted form, with NaN in the cells that were flagged."""
        return x if self.flagged is None else np.where(self.flagged, np.nan, x)

    def _without_bad_cells(self, x: Any = None, covariates: Any = None) -> LabelledArray:
        """`adjusted`, with NaN in the bad cells of the observations that a cellwise fit kept."""
        data = self.adjusted(x, covariates)
        if x is not None or self.flagged is None or self.inliers is None:
            return data
        bad = bad_cells(self.flagged, self.inliers)
        return dataclasses.replace(data, values=np.where(bad, np.nan, data.values))

    def _weighting(self) -> dict[str, Any]:
        """The weights of the fit, under the keyword that says what they mean."""
        name = "weights" if self.sampling_weights is None else "sampling_weights"
        given = getattr(self, name)
        if self.inliers is not None:
            given = self.inliers * (1.0 if given is None else given)
        return {name: given}

    def _test_options(self) -> dict[str, Any]:
        columns = 0 if self.design is None else len(self.design.names)
        return {"n_covariates": columns, "fixed_nu": not self.fit.nu_estimated, **self._weighting()}

    @functools.cached_property
    @in_own_precision
    def _tests(self) -> FitTests:
        if not is_sound(self.fit.status):
            raise ValueError("There are no tests of fit, because the fit is not at a maximum.")
        x = self._kept(self.adjusted().values)
        return jax.device_get(goodness_of_fit(self.fit.params, x, **self._test_options()))

    @functools.cached_property
    @in_own_precision
    def _rotated(self) -> Rotation:
        return jax.device_get(rotate(self.params, self.rotation, standardize=self.standardized))

    @functools.cached_property
    @in_own_precision
    def _observations(self) -> Observations:
        return describe_observations(self.params, self.adjusted().values)

    def _uncertainty(self, kind: str) -> Uncertainty:
        regression: dict[str, Any] = {}
        if (design := self.design) is not None:
            regression = dict(
                covariates=design.values, coefficients=self.slopes, terms=design.terms
            )
        return uncertainty(
            self.fit.params,
            self._kept(self.data.values),
            kind=kind,
            rotation=self.rotation,
            standardize=self.standardized,
            clusters=self.clusters,
            lags=self.lags,
            fixed_nu=not self.fit.nu_estimated,
            at_floor=self.fit.at_floor,
            level=self.level,
            **self._weighting(),
            **regression,
        )

    def _without_errors(self, reason: str) -> Errors:
        def blank(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), tree)

        values = Uncertainty(
            rotation=self._rotated,
            rotation_errors=blank(self._rotated),
            uniqueness_errors=blank(tuple(mode.uniquenesses for mode in self.params.modes)),
            nu_error=np.nan,
            nu_limits=(np.nan, np.nan),
            mean_errors=blank(self.params.mean),
            coefficient_errors=blank(self.slopes),
            term_tests=(),
            lags=None,
            quantile=np.nan,
            notes=(),
        )
        return Errors(None, values, (reason,))

    @functools.cached_property
    @in_own_precision
    def _errors(self) -> Errors:
        if not is_sound(self.fit.status):
            return self._without_errors(
                "There are no standard errors or tests, because the fit is not at a maximum."
            )
        notes = list(self.notes)  # so that none is issued again
        plain = self.clusters is None and self.lags is None and self.sampling_weights is None
        may_fall_back = (
            self.kind is None and plain and not np.isnan(self._kept(self.data.values)).any()
        )
        for kind in [self.kind or "sandwich", *["expected"] * may_fall_back]:
            try:
                with Noting(notes):
                    values = self._uncertainty(kind)
                return Errors(kind, values, (*notes, *values.notes))
            except TooLargeError as error:
                notes.append(f"There are no {kind} standard errors. {error}")
        return self._without_errors(notes[-1])
