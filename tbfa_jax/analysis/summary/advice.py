"""The notes on the fit and on the tests that reject it: what they mean, and what to do."""

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.misfit import fit_tests
from tbfa_jax.analysis.standard_errors import reported_errors
from tbfa_jax.analysis.statistics import coarse_mask, observation_measures
from tbfa_jax.analysis.summary.gap import JOINT_ADVICE
from tbfa_jax.analysis.summary.unstructured import unstructured_notes
from tbfa_jax.analysis.summary.wording import TEST_LEVEL, TOO_SMALL, describe_floor
from tbfa_jax.model.params import max_rank
from tbfa_jax.model.unstructured import is_short
from tbfa_jax.solver.result import Status

_CLOSE_FIT = 0.05  # the customary RMSEA below which a misfit counts as small
_DOMINANT, _SHARED = 0.9, 0.51  # leverages: nearly all of a fitted value, and at most about half
_CLOSE_RIVAL = 2  # in log-likelihood, the drop that bounds a 95% interval
_REPEATS = 6  # about one resample in 250 of 60 observations holds one of them more often
_SHRUNK = (
    "log_prob, impute and outliers of this analysis use a shrunk scatter. All else, as what is "
    "shown here, is of the fitted model."
)


def _dominance_notes(analysis: AnalysisBase) -> list[str]:
    """Warn where heavy tails centre a small group on one member, and call the others outliers."""
    design = analysis.design
    if design is None or not analysis.sound:
        return []
    counts = analysis.kept.any_weights() * analysis.used
    tau = np.nan_to_num(observation_measures(analysis).weights)
    plain, robust = design.leverages(counts), design.leverages(counts * tau)
    return [
        f"Some coefficients rest on observation {analysis.data.labels[0][n]} alone: the robust "
        f"weights raise its leverage from {plain[n]:.2f} to {robust[n]:.2f}, and treat the others "
        "of its kind as outliers. Do not use them. Merge small levels, or fix ν higher."
        for n in np.flatnonzero((robust > _DOMINANT) & (plain <= _SHARED))
    ]


def _unbounded_notes(analysis: AnalysisBase) -> list[str]:
    """Warn if ν < p/(N − 1), where the likelihood is unbounded at any observation (eq. 9.1)."""
    fit = analysis.fit
    p, n = fit.params.mean.size, float(fit.n_obs)
    bound = p / max(n - 1, 1)
    if not analysis.sound or fit.params.nu >= bound:
        return []
    return [
        f"This is a local maximum: with ν below p/(N − 1) = {bound:.3g}, the likelihood grows "
        "without bound as the mean falls onto one observation. It is the useful maximum, but "
        "refits may collapse, above all the bootstrap's, which repeat observations. If they do, "
        f"fix nu above {_REPEATS * p / max(n - _REPEATS, 1):.0f}."
    ]


def _coarse_notes(analysis: AnalysisBase) -> list[str]:
    """Say what a robust model of continuous values makes of answers on a scale."""
    sets_aside, coarse = analysis.inliers is not None, coarse_mask(analysis)
    if not coarse.any() or not (sets_aside or np.isfinite(analysis.params.nu)):
        return []
    if sets_aside:
        remedy = "Setting rare answers aside shrinks those cells' scatter: compare estimator='ml'."
    else:
        remedy = "Compare nu=inf, which weights all observations alike."
    return [
        f"{coarse.sum()} of the {coarse.size} cells take only a few values, as answers on a scale "
        "do, but the model is for continuous ones. So a low weight marks rare answers, which need "
        f"not be wrong, and ν reflects the ties too. {remedy}"
    ]


def _set_aside_notes(analysis: AnalysisBase) -> list[str]:
    if analysis.inliers is None:
        return []
    n_aside = np.count_nonzero(~analysis.inliers)
    what = f"{n_aside} observation{'' if n_aside == 1 else 's'}"
    if analysis.flagged is not None:
        n_cells = analysis.outcome.bad_cells().sum()
        what += f" and {n_cells} cell{'' if n_cells == 1 else 's'}"
    results = "tests and standard errors" if analysis.resamples is None else "tests"
    return [
        f"The fit sets aside {what}. The {results} are of the fit to the inliers, and ignore how "
        "they were chosen."
    ]


def _rival_notes(analysis: AnalysisBase) -> list[str]:
    rivals = analysis.rivals
    if not rivals:
        return []
    close = ""
    if rivals[0] < _CLOSE_RIVAL:
        close = "That is close, so its loadings have nearly as much support. "
    return [
        f"The likelihood has rival maxima: other starts found {len(rivals)}, the nearest "
        f"{rivals[0]:.2f} below this one. {close}A still higher one may exist; try "
        "n_starts=50, or lower ranks."
    ]


def _boundary_notes(analysis: AnalysisBase) -> list[str]:
    """Name the uniquenesses that are at their floor, and say if ν is at its upper bound."""
    fit, data = analysis.fit, analysis.data
    notes = [
        f"In {dim}, {describe_floor(labels, at_floor)} (a Heywood case)."
        for dim, labels, at_floor in zip(data.dims[1:], data.labels[1:], fit.at_floor, strict=True)
        if at_floor.any()
    ]
    if fit.nu_at_bound and fit.params.nu > 1:
        notes.append("The tails are no heavier than the Gaussian's, so ν is at its upper bound.")
    return notes


def fit_notes(analysis: AnalysisBase) -> list[str]:
    """Return the fit's warnings, and whatever else the reader should know of the estimates."""
    notes = []
    advice = Status(int(analysis.fit.status)).advice
    if not analysis.fit.converged and not any(advice in note for note in analysis.notes):
        notes.append(advice)
    notes += analysis.notes
    if analysis.shrunk_params is not None:
        notes.append(_SHRUNK)
    notes += _dominance_notes(analysis) + _unbounded_notes(analysis) + _coarse_notes(analysis)
    notes += _set_aside_notes(analysis) + _rival_notes(analysis)
    if (selection := analysis.selection) is not None:
        notes.append(
            f"{selection.criterion.upper()} chose these ranks among {len(selection.table['bic'])} "
            "candidates. The standard errors and tests take them as given."
        )
    return notes + unstructured_notes(analysis) + _boundary_notes(analysis)


def _rank_remedy(analysis: AnalysisBase, axis: int) -> str:
    if fit_tests(analysis).effect_sizes[f"mode {axis}"] < _CLOSE_FIT:
        return "the misfit is small, and large samples reject any model"
    mode = analysis.separable.modes[axis]
    d, q = mode.loadings.shape
    highest = max_rank(d, mode.uniquenesses.ndim == 0)
    if q < highest:
        return "try a higher rank"
    if q == highest and is_short(analysis.params.mean.shape, axis):
        # The rank d − 1 makes a mode isotropic by itself, unless the user says which modes are.
        is_stated = "isotropic" in analysis.fitted_by.options
        how = ", with isotropic=True for this mode" if is_stated else ""
        return f"try rank {d - 1}{how}, which leaves its scatter unstructured"
    return "no higher rank is identified"


def _rank_note(analysis: AnalysisBase, axis: int) -> str:
    q, dim = analysis.separable.modes[axis].loadings.shape[1], analysis.data.dims[axis + 1]
    return (
        f"Rank {q} is rejected for {dim}: its variables correlate in ways that the factors do not "
        f"explain. See the largest residual correlations; {_rank_remedy(analysis, axis)}."
    )


def _independence_note(analysis: AnalysisBase) -> str:
    verdict = "Independence is rejected: neighbouring observations are alike."
    if analysis.clusters is None and analysis.lags is None:
        return (
            f"{verdict} The standard errors {TOO_SMALL}, and the other tests too ready to reject. "
            "Pass lags='auto' for a time series, clusters for related observations, or covariates "
            "if the data are sorted by group."
        )
    note = (
        f"{verdict} The standard errors allow for dependence, but the other tests and BIC do not."
    )
    if analysis.lags == "auto":
        note += " Long memory needs more lags than 'auto' finds; see if doubling them matters."
    return note


def _tails_remedy(analysis: AnalysisBase) -> str:
    if coarse_mask(
        analysis
    ).any():  # no transformation undoes ties, and trimming drops rare answers
        return "cells that take only a few values can cause this by themselves"
    if not analysis.fit.nu_estimated:
        return "try estimating ν"
    if analysis.inliers is None:
        return "try a transformation, a trimmed fit or a mixture"
    return "try a transformation or a mixture"


def rejection_notes(analysis: AnalysisBase) -> list[str]:
    """Return a note for each test that rejects at 5%, and on what that does to standard errors."""
    rejected = {name for name, p in fit_tests(analysis).pvalues.items() if p < TEST_LEVEL}
    axes = range(analysis.params.mean.ndim)
    notes = [_rank_note(analysis, axis) for axis in axes if f"mode {axis}" in rejected]
    if "separability" in rejected:
        notes.append(
            "Separability is rejected: the cells' scatter is no product of one for each mode. The "
            "fitted correlations can then be far from the observed ones, even on average: see "
            f"their gap. Higher ranks cannot mend that. {JOINT_ADVICE}"
        )
    if "tails" in rejected:
        notes.append(
            "The tails are rejected: the distances do not follow the fitted distribution, so "
            f"outliers' p-values are only a ranking. See the QQ plot; {_tails_remedy(analysis)}."
        )
    if "independence" in rejected:
        notes.append(_independence_note(analysis))
    errors_assume_the_model = reported_errors(analysis).kind in ("expected", "observed")
    if rejected - {"independence"} and analysis.resamples is None and errors_assume_the_model:
        notes.append(
            f"These standard errors assume the model that was rejected, and {TOO_SMALL}. Leave out "
            "kind."
        )
    return notes
