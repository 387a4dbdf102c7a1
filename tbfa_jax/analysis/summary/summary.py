"""Put together all that is said about one fit, in labelled tables and notes."""

import jax
import numpy as np

from tbfa_jax.analysis.base import (
    AnalysisBase,
    FitWithOtherData,
    fields_of_bare_fit,
    in_fit_precision,
)
from tbfa_jax.analysis.estimates import labelled_estimates
from tbfa_jax.analysis.statistics import observation_measures
from tbfa_jax.analysis.summary import advice, sections
from tbfa_jax.analysis.summary.cells import (
    cell_section,
    flagged_cells,
    has_flagged_cells,
    signs_of_bad_cells,
)
from tbfa_jax.analysis.summary.error_notes import error_notes
from tbfa_jax.analysis.summary.gap import gap_notes, gap_sections
from tbfa_jax.analysis.summary.joint import joint_notes, joint_sections
from tbfa_jax.analysis.summary.mixtures import summarise_mixture
from tbfa_jax.analysis.summary.outliers import steering_notes, steering_sections
from tbfa_jax.analysis.summary.wording import ranks_and_shape, sign_of_other_data
from tbfa_jax.data.dataset import gather
from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.labelled import LabelledArray, labels_of
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import Outcome, outcome_of
from tbfa_jax.fitting.robust.cellwise import CellwiseFit
from tbfa_jax.fitting.robust.trimmed import TrimmedFit
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.solver.result import Fit, Status

_MOST_COEFFICIENTS, _MOST_CELLS = 40, 10  # that are printed in full


def title(analysis: AnalysisBase) -> str:
    """Return a line such as "tBFA with ranks (2, 1) on 200 observations of 6 × 5"."""
    params, k = analysis.separable, analysis.n_joint
    gaussian, heavy_tailed = {1: ("FA", "tFA"), 2: ("BFA", "tBFA")}.get(
        len(params.modes), ("tensor FA", "t tensor FA")
    )
    name = gaussian if np.isinf(params.nu) else heavy_tailed
    if not analysis.extended:
        extension = ""
    elif k == 0:
        extension = "scales and "
    else:
        extension = f"scales, {k} joint {'factor' if k == 1 else 'factors'} and "
    return f"{name} with {extension}{ranks_and_shape(params, len(analysis.data))}"


def _model_checks(analysis: AnalysisBase) -> tuple[dict[str, Table], list[str]]:
    """Return the tables and notes that hold the fit against its data: gap, tests and bad cells."""
    tables, notes = gap_sections(analysis), gap_notes(analysis)
    if not analysis.extended:
        try:
            tables |= sections.misfit_sections(analysis)
            notes += advice.rejection_notes(analysis)
        except (TooLargeError, ValueError) as error:  # as with too few observations
            notes.append(f"There are no tests of fit. {error}")
    if has_flagged_cells(analysis):
        cells = flagged_cells(analysis)
        tables["cells"] = cell_section(cells)
        if len(cells.labels) > _MOST_CELLS:
            tables["worst cells"] = cell_section(cells, _MOST_CELLS)
    else:
        notes += signs_of_bad_cells(analysis)
    return tables, notes


def _unprinted(tables: dict[str, Table]) -> tuple[str, ...]:
    """Return the keys of the tables that only `to_frames` gives, since another shows the same."""
    keys = []
    if "joint loadings" in tables:
        keys.append("joint loadings")
    if "coefficients" in tables:
        too_many = len(tables["coefficients"].labels) > _MOST_COEFFICIENTS
        keys.append("coefficients" if too_many else "clearest coefficients")
    if "worst cells" in tables:
        keys.append("cells")
    return tuple(keys)


@heartbeat("summarising")
@in_fit_precision
def summarise(analysis: AnalysisBase, n_unusual: int = 5, sort: bool = False) -> Summary:
    """Return the summary of an analysis. The arguments are those of `Analysis.summary`."""
    estimates = labelled_estimates(analysis)
    tables = {"fit": sections.fit_section(analysis)} | steering_sections(analysis)
    notes = steering_notes(analysis) + advice.fit_notes(analysis)  # the first may cause the others
    if analysis.extended:
        tables |= joint_sections(analysis, estimates)
        notes += joint_notes(analysis)
    for axis in range(analysis.params.mean.ndim):
        tables |= sections.mode_sections(analysis, estimates, axis, sort)
    tables["explained"] = sections.explained_section(analysis)
    if "coefficients" in estimates:
        tables |= sections.covariate_sections(analysis, estimates["coefficients"])
    if analysis.sound and not isinstance(analysis, FitWithOtherData):
        check_tables, check_notes = _model_checks(analysis)
        tables |= check_tables
        notes += check_notes
    tables["unusual"] = sections.unusual_section(analysis, n_unusual)
    notes += error_notes(analysis)
    return Summary(title(analysis), tuple(dict.fromkeys(notes)), tables, _unprinted(tables))


@in_fit_precision
def _other_data_warning(analysis: AnalysisBase, fit: Fit) -> str | None:
    """Return a warning if the log-likelihood shows that a bare fit was made from other data."""
    x = analysis.kept.data.values
    weights = ~is_empty(x) * analysis.kept.any_weights()
    if analysis.sampling_weights is not None and weights.any():  # their scale means nothing
        weights *= float(fit.n_obs) / weights.sum()
    if analysis.inliers is None:
        measures = observation_measures(analysis)
    else:
        measures = describe_observations(fit.params, x)
    sign = sign_of_other_data(fit, fit.params, measures.log_densities, weights)
    if not sign:
        return None
    return (
        f"{sign} Pass the same data and weights, or use analyze, which remembers them. "
        "There are no tests of fit, and the standard errors assume the model and complete data."
    )


def _checked_fit(result: object) -> tuple[Fit | MixtureFit, Outcome | None]:
    """Return the one fit in a result, in NumPy arrays, and its outcome unless it is a mixture."""
    if isinstance(result, AnalysisBase):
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
    return fit, outcome


def _checked_values(x: object, fit: Fit | MixtureFit, outcome: Outcome | None) -> np.ndarray:
    """Return x as an array, (N, d_1, …, d_M), if its shape is that of the fitted data."""
    with jax.enable_x64(True):
        values = np.asarray(as_sample(x))
    shape = (fit.components[0] if isinstance(fit, MixtureFit) else fit.params).mean.shape
    if values.shape[1:] != shape:
        raise ValueError(f"x must hold observations of shape {shape}, not {values.shape[1:]}.")
    if outcome is not None and outcome.inliers is not None and len(values) != len(outcome.inliers):
        raise ValueError(f"x must hold the {len(outcome.inliers)} observations that were fitted.")
    return values


def summary(
    result: Fit | Selection | MixtureFit | TrimmedFit | CellwiseFit,
    x: object,
    labels: object = None,
    *,
    rotation: str = "varimax",
    standardized: bool = False,
    kind: str | None = None,
    weights: object = None,
    n_unusual: int = 5,
    sampling_weights: object = None,
    clusters: object = None,
    lags: int | str | None = None,
    sort: bool = False,
) -> Summary:
    """Summarise a fit: rotated loadings with standard errors, tests and unusual observations.

    It warns if x and the weights do not give the fit's log-likelihood. `analyze` remembers both.

    Args:
        result: One fit, or the result of `select`, `fit_trimmed`, `fit_cellwise` or
            `fit_mixture`.
        x: The data that were fitted, (N, d_1, …, d_M).
        labels: One list per mode, or a mapping from the modes' names to such lists; a first one
            for the observations is optional. The default is the labels of x.
        rotation: The `method` of `rotate`.
        standardized: Scale each variable to a scatter of 1, before the rotation.
        kind: The kind of `standard_errors`. The default is the sandwich, checked as in `analyze`.
        weights: The weights that the fit was given.
        n_unusual: How many observations to list.
        sampling_weights: This, `clusters` and `lags` are as in `standard_errors`.
        sort: Group the variables by the factor that they load on most, the largest first.

    Example:
        >>> print(tbfa.summary(result, x).title)
        tBFA with ranks (2, 1) on 200 observations of 6 × 5
    """
    fit, outcome = _checked_fit(result)
    values = _checked_values(x, fit, outcome)
    n_unusual = check_count(n_unusual, "n_unusual")
    if weights is not None and sampling_weights is not None:
        raise ValueError("Give weights or sampling_weights, not both.")
    data = LabelledArray(values, *labels_of(x, labels))
    if isinstance(fit, MixtureFit):
        if any(option is not None for option in (kind, sampling_weights, clusters, lags)):
            raise ValueError(
                "A mixture has no standard errors, so no kind, sampling_weights, clusters or lags."
            )
        counts = gather(data, weights=weights)[0].weights
        return summarise_mixture(fit, data, counts, rotation, standardized, n_unusual, sort)

    dataset, order = gather(
        data, lags=lags, weights=weights, sampling_weights=sampling_weights, clusters=clusters
    )
    assert outcome is not None
    outcome = outcome._replace(  # lags may have put the observations in order of time
        inliers=None if outcome.inliers is None else outcome.inliers[order],
        flagged=None if outcome.flagged is None else outcome.flagged[order],
    )
    fields = fields_of_bare_fit(dataset, outcome)
    fields |= {"rotation": rotation, "standardized": standardized, "kind": kind}
    analysis = AnalysisBase(**fields)
    if warning := _other_data_warning(analysis, fit):
        warn(warning)
        analysis = FitWithOtherData(**fields, notes=(warning,))
    return summarise(analysis, n_unusual, sort)
