"""Everything about one fit, in labelled tables."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.alignment import as_cluster_numbers, as_host_weights
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.labelled import LabelledArray, has_labels, labels_of
from tbfa_jax.data.messages import warn
from tbfa_jax.estimation.cellwise import CellwiseFit
from tbfa_jax.estimation.mixtures.result import MixtureFit
from tbfa_jax.estimation.options import as_sample
from tbfa_jax.estimation.selection import Selection
from tbfa_jax.estimation.trimming.fit import TrimmedFit
from tbfa_jax.inference.errors import standard_errors
from tbfa_jax.inference.rotations.errors import rotated_standard_errors
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.report.summary import Summary
from tbfa_jax.results import advice, sections
from tbfa_jax.results.cells import cell_section, flagged_cells, signs_of_bad_cells
from tbfa_jax.results.estimates import estimates
from tbfa_jax.results.findings import Errors, Fitted, in_own_precision
from tbfa_jax.results.mixtures import summarise_mixture
from tbfa_jax.results.wording import ranks_and_shape, sign_of_other_data
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.solver.result import Fit, Status, is_sound

_MOST_COEFFICIENTS, _MOST_CELLS = 40, 10  # that are printed in full


def title(fitted: Fitted) -> str:
    params = fitted.params
    name = {1: "FA", 2: "BFA"}.get(len(params.modes), "tensor FA")
    name = name if np.isinf(params.nu) else f"t{name}".replace("ttensor", "t tensor")
    return f"{name} with {ranks_and_shape(params, len(fitted.data))}"


@in_own_precision
def summarise(fitted: Fitted, n_unusual: int) -> Summary:
    count = check_count(n_unusual, "n_unusual")
    found = estimates(fitted)
    tables, notes = {"fit": sections.fit_section(fitted)}, advice.fit_notes(fitted)
    for axis in range(len(fitted.params.modes)):
        tables |= sections.mode_sections(fitted, found, axis)
    unprinted: tuple[str, ...] = ()
    if "coefficients" in found:
        tables |= sections.covariate_sections(fitted, found["coefficients"])
        many = len(tables["coefficients"].labels) > _MOST_COEFFICIENTS
        unprinted = ("coefficients" if many else "clearest coefficients",)
    if is_sound(fitted.fit.status) and not isinstance(fitted, _WithOtherData):
        try:
            tables |= sections.misfit_sections(fitted)
            notes += advice.rejection_notes(fitted)
        except (TooLargeError, ValueError) as error:  # as with too few observations
            notes.append(f"There are no tests of fit. {error}")
        if fitted.flagged is None:
            notes += signs_of_bad_cells(fitted)
        else:
            cells = flagged_cells(fitted)
            tables["cells"] = cell_section(cells)
            if len(cells.labels) > _MOST_CELLS:
                tables["worst cells"] = cell_section(cells, _MOST_CELLS)
                unprinted += ("cells",)
    tables["unusual"] = sections.unusual_section(fitted, count)
    notes += advice.error_notes(fitted)
    return Summary(title(fitted), tuple(dict.fromkeys(notes)), tables, unprinted)


class _WithOtherData(Fitted):
    """A fit beside data that it was not made from. Only the expected information needs none."""

    @functools.cached_property
    @in_own_precision
    def _errors(self) -> Errors:
        fit, blank = self.fit, self._without_errors("There are no standard errors.")
        if not is_sound(fit.status):
            return blank
        options: Any = {"fixed_nu": ~fit.nu_estimated, "at_floor": fit.at_floor}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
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
        notes = (str(w.message) for w in caught if w.category is RuntimeWarning)
        return Errors("expected", values, tuple(notes))


@in_own_precision
def _difference(fitted: Fitted) -> str | None:
    """How the log-likelihood shows that these are not the fitted data, if it does."""
    fit, x = fitted.fit, fitted._kept(fitted.data.values)
    (weights,) = fitted._weighting().values()
    weights = ~is_empty(x) * (1.0 if weights is None else weights)
    if fitted.sampling_weights is not None and weights.any():  # their scale means nothing
        weights *= float(fit.n_obs) / weights.sum()
    if fitted.flagged is None:
        log_densities = fitted._observations.log_densities
    else:
        log_densities = describe_observations(fit.params, x).log_densities
    if not (sign := sign_of_other_data(fit, fit.params, log_densities, weights)):
        return None
    return (
        f"{sign} Pass the same data and weights, or use analyze, which remembers them. "
        "There are no tests of fit, and the errors assume the model and complete data."
    )


def summary(
    result: Fit | Selection | MixtureFit | TrimmedFit | CellwiseFit,
    x: Any,
    labels: Any = None,
    *,
    rotation: str = "varimax",
    standardized: bool = False,
    kind: str | None = None,
    weights: Any = None,
    n_unusual: int = 5,
    sampling_weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> Summary:
    """The fit, rotated loadings with standard errors, tests of fit and unusual observations.

    It warns if x and the weights do not give the fit's log-likelihood. `analyze` remembers both.

    Args:
        result: One fit, or the result of `select`, `fit_trimmed`, `fit_cellwise` or
            `fit_mixture`.
        x: The data that were fitted, (N, d_1, …, d_M).
        labels: One list per mode, or a mapping from the modes' names to such lists; a first one
            for the observations is optional. The default is the labels of x.
        rotation: The `method` of `rotate`.
        standardized: Scale each variable to a scatter of 1, before the rotation.
        kind: That of `standard_errors`. The default here is the sandwich.
        weights: Those of the fit.
        n_unusual: How many observations to list.
        sampling_weights: This, `clusters` and `lags` are as in `standard_errors`.

    Example:
        >>> print(tbfa.summary(result, x).title)
        tBFA with ranks (2, 1) on 200 observations of 6 × 5
    """
    if isinstance(result, Fitted):
        raise ValueError("An Analysis knows its data: call its own summary().")
    trimmed = jax.device_get(result) if isinstance(result, TrimmedFit | CellwiseFit) else None
    fit = result.best if isinstance(result, Selection) else trimmed.fit if trimmed else result
    if not isinstance(fit, Fit | MixtureFit) or np.ndim(fit.status):
        raise ValueError(
            "summary takes one Fit, Selection, TrimmedFit, CellwiseFit or MixtureFit. For "
            "covariates, use analyze."
        )
    if fit.status == Status.INVALID_INPUT:
        raise ValueError(f"There is no fit to summarise. {Status.INVALID_INPUT.advice}")
    fit = jax.device_get(fit)
    with jax.enable_x64(True):
        values = np.asarray(as_sample(x))
    shape = (fit.components[0] if isinstance(fit, MixtureFit) else fit.params).mean.shape
    if values.shape[1:] != shape:
        raise ValueError(f"x must hold observations of shape {shape}, not {values.shape[1:]}.")
    if trimmed and len(values) != len(trimmed.inliers):
        raise ValueError(f"x must hold the {len(trimmed.inliers)} observations that were fitted.")
    if weights is not None and sampling_weights is not None:
        raise ValueError("Give weights or sampling_weights, not both.")
    data = LabelledArray(values, *labels_of(x, labels))
    if isinstance(fit, MixtureFit):
        if any(option is not None for option in (kind, sampling_weights, clusters, lags)):
            raise ValueError(
                "A mixture has no standard errors, so no kind, sampling_weights, clusters or lags."
            )
        weights = as_host_weights(weights, len(data), None, "weights")
        return summarise_mixture(fit, data, weights, rotation, standardized, n_unusual)
    own = len(data), labels_of(x, None)[1][0] if has_labels(x) else None
    fitted = Fitted(
        data,
        fit,
        fit.params,
        rotation=rotation,
        standardized=standardized,
        kind=kind,
        # `fit` took its weights by position.
        weights=as_host_weights(weights, len(data), None, "weights"),
        sampling_weights=as_host_weights(sampling_weights, len(data), None, "sampling_weights"),
        clusters=as_cluster_numbers(clusters, *own),
        lags=lags,
        inliers=np.asarray(trimmed.inliers) if trimmed else None,
        flagged=getattr(trimmed, "flagged", None),
    )
    if difference := _difference(fitted):
        warn(difference)
        fields: Any = {
            field.name: getattr(fitted, field.name) for field in dataclasses.fields(fitted)
        }
        fitted = _WithOtherData(**fields | {"notes": (difference,)})
    return summarise(fitted, n_unusual)
