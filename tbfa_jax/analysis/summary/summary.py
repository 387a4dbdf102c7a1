"""Everything about one fit, in labelled tables."""

import dataclasses
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.estimates import estimates
from tbfa_jax.analysis.findings import Findings, findings_of, in_own_precision
from tbfa_jax.analysis.summary import advice, sections
from tbfa_jax.analysis.summary.advice import support_notes
from tbfa_jax.analysis.summary.cells import (
    cell_section,
    flagged_cells,
    has_flagged_cells,
    signs_of_bad_cells,
)
from tbfa_jax.analysis.summary.gap import gap_notes, gap_sections
from tbfa_jax.analysis.summary.joint import joint_notes, joint_sections
from tbfa_jax.analysis.summary.mixtures import summarise_mixture
from tbfa_jax.analysis.summary.outliers import steering_notes, steering_sections
from tbfa_jax.analysis.summary.sections import ranks_and_shape, sign_of_other_data
from tbfa_jax.data.dataset import gather
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.labelled import LabelledArray, labels_of
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import outcome_of
from tbfa_jax.fitting.robust.cellwise import CellwiseFit
from tbfa_jax.fitting.robust.trimmed import TrimmedFit
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.report.summary import Summary
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.solver.result import Fit, Status

_MOST_COEFFICIENTS, _MOST_CELLS = 40, 10  # that are printed in full


def title(findings: Findings) -> str:
    params = findings.separable
    name = {1: "FA", 2: "BFA"}.get(len(params.modes), "tensor FA")
    name = name if np.isinf(params.nu) else f"t{name}".replace("ttensor", "t tensor")
    extension = ""
    if findings.extended:
        k = len(findings.params.joint)
        extension = f"scales{f', {k} joint factor' * (k > 0)}{'s' * (k > 1)} and "
    return f"{name} with {extension}{ranks_and_shape(params, len(findings.data))}"


@heartbeat("summarising")
@in_own_precision
def summarise(findings: Findings, n_unusual: int = 5, sort: bool = False) -> Summary:
    count = check_count(n_unusual, "n_unusual")
    found = estimates(findings)
    tables, notes = {"fit": sections.fit_section(findings)}, advice.fit_notes(findings)
    tables |= steering_sections(findings)
    notes += steering_notes(findings)
    unprinted: tuple[str, ...] = ()
    if findings.extended:
        tables |= joint_sections(findings, found)
        notes += joint_notes(findings)
        unprinted += ("joint loadings",)
    for axis in range(findings.params.mean.ndim):
        tables |= sections.mode_sections(findings, found, axis, sort)
    tables["explained"] = sections.explained_section(findings)
    if "coefficients" in found:
        tables |= sections.covariate_sections(findings, found["coefficients"])
        many = len(tables["coefficients"].labels) > _MOST_COEFFICIENTS
        unprinted += ("coefficients" if many else "clearest coefficients",)
    if findings.sound and not findings.of_other_data:
        tables |= gap_sections(findings)
        notes += gap_notes(findings)
        try:
            if not findings.extended:
                tables |= sections.misfit_sections(findings)
                notes += advice.rejection_notes(findings)
        except (TooLargeError, ValueError) as error:  # as with too few observations
            notes.append(f"There are no tests of fit. {error}")
        if not has_flagged_cells(findings):
            notes += signs_of_bad_cells(findings)
        else:
            cells = flagged_cells(findings)
            tables["cells"] = cell_section(cells)
            if len(cells.labels) > _MOST_CELLS:
                tables["worst cells"] = cell_section(cells, _MOST_CELLS)
                unprinted += ("cells",)
    tables["unusual"] = sections.unusual_section(findings, count)
    notes += support_notes(findings) + advice.error_notes(findings)
    return Summary(title(findings), tuple(dict.fromkeys(notes)), tables, unprinted)


@in_own_precision
def _difference(findings: Findings) -> str | None:
    """How the log-likelihood shows that these are not the fitted data, if it does."""
    fit, x = findings.fit, findings.kept.data.values
    weights = ~is_empty(x) * findings.kept.any_weights()
    if findings.dataset.sampling_weights is not None and weights.any():  # their scale means nothing
        weights *= float(fit.n_obs) / weights.sum()
    kept_all = findings.outcome.inliers is None
    log_densities = (
        findings.observations if kept_all else describe_observations(fit.params, x)
    ).log_densities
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
    sort: bool = False,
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
        kind: That of `standard_errors`. The default is the sandwich, checked as in `analyze`.
        weights: Those of the fit.
        n_unusual: How many observations to list.
        sampling_weights: This, `clusters` and `lags` are as in `standard_errors`.
        sort: Group the variables by the factor that they load on most, the largest first.

    Example:
        >>> print(tbfa.summary(result, x).title)
        tBFA with ranks (2, 1) on 200 observations of 6 × 5
    """
    if findings_of(result) is not None:
        raise ValueError("An Analysis knows its data: call its own summary().")
    outcome = jax.device_get(outcome_of(result))
    fit = jax.device_get(getattr(result, "best", result)) if outcome is None else outcome.fit
    with_covariates = outcome is not None and outcome.coefficients is not None
    if not isinstance(fit, Fit | MixtureFit) or np.ndim(fit.status) or with_covariates:
        raise ValueError(
            "summary takes one Fit, Selection, TrimmedFit, CellwiseFit or MixtureFit. For "
            "covariates or joint factors, use analyze."
        )
    if fit.status == Status.INVALID_INPUT:
        raise ValueError(f"There is no fit to summarise. {Status.INVALID_INPUT.advice}")
    with jax.enable_x64(True):
        values = np.asarray(as_sample(x))
    shape = (fit.components[0] if isinstance(fit, MixtureFit) else fit.params).mean.shape
    if values.shape[1:] != shape:
        raise ValueError(f"x must hold observations of shape {shape}, not {values.shape[1:]}.")
    if outcome is not None and outcome.inliers is not None and len(values) != len(outcome.inliers):
        raise ValueError(f"x must hold the {len(outcome.inliers)} observations that were fitted.")
    if weights is not None and sampling_weights is not None:
        raise ValueError("Give weights or sampling_weights, not both.")
    data = LabelledArray(values, *labels_of(x, labels))
    if isinstance(fit, MixtureFit):
        if any(option is not None for option in (kind, sampling_weights, clusters, lags)):
            raise ValueError(
                "A mixture has no standard errors, so no kind, sampling_weights, clusters or lags."
            )
        weights = gather(data, weights=weights)[0].weights
        return summarise_mixture(fit, data, weights, rotation, standardized, n_unusual, sort)
    dataset, order = gather(
        data, lags=lags, weights=weights, sampling_weights=sampling_weights, clusters=clusters
    )
    assert outcome is not None
    outcome = outcome._replace(
        inliers=None if outcome.inliers is None else outcome.inliers[order],
        flagged=None if outcome.flagged is None else outcome.flagged[order],
    )
    findings = Findings(dataset, outcome, rotation, standardized, kind)
    if difference := _difference(findings):
        warn(difference)
        findings = dataclasses.replace(findings, notes=(difference,), of_other_data=True)
    return summarise(findings, n_unusual, sort)
