"""The notes of a summary: what its tests and errors mean, and what to do about them.

The notes on errors and tests that rest on few clusters or observations.
"""

import numpy as np

from tbfa_jax.analysis.findings import Findings
from tbfa_jax.analysis.summary.gap import JOINT_ADVICE
from tbfa_jax.analysis.summary.unstructured import unstructured_notes
from tbfa_jax.data.messages import quote_some
from tbfa_jax.inference.dependence import cluster_df
from tbfa_jax.model.params import max_rank
from tbfa_jax.model.unstructured import is_short
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.resampling import JUMP_DEGREES, Resamples
from tbfa_jax.studies.study import describe_failures

_TEST_LEVEL = 0.05
_CLOSE_FIT = 0.05  # the customary RMSEA below which a misfit counts as small
_FREQUENT_JUMPS = 0.025  # from this share on, jumps reach into a 95% interval
_SMALL_GROUP = 15  # the sandwich estimates a level's errors from its own observations
_DOMINANT, _SHARED = 0.9, 0.51  # leverages: nearly all of a fitted value, and at most about half
_FEW_RESAMPLES = 200  # the spread of so many is known to about 5%
_CLOSE_RIVAL = 2  # in log-likelihood, the drop that bounds a 95% interval
_REPEATS = 6  # about one resample in 250 of 60 observations holds one of them more often
TOO_SMALL = "may be too small"


def error_kind(findings: Findings) -> str:
    """What the printed errors are, in a few words."""
    errors = findings.errors
    if resamples := findings.resamples or (errors.checked and errors.checked.resamples):
        return f"bootstrap, {len(resamples.nu)} resamples of {resamples.scheme}"
    if errors.kind != "sandwich":
        return f"{errors.kind} information" if errors.kind else "none"
    parts = ["sandwich"]
    if findings.dataset.clusters is not None:
        parts.append(f"{len(np.unique(findings.dataset.clusters[findings.used]))} clusters")
    if findings.dataset.lags is not None:
        parts.append(f"{errors.values.lags} lags")
    if findings.dataset.sampling_weights is not None:
        parts.append("sampling weights")
    for axis in errors.checked.drawn if errors.checked else ():
        parts.append(f"rotated draws for {findings.factor_dims[axis]}")
    return ", ".join(parts)


def _dominance_notes(findings: Findings) -> list[str]:
    """Heavy tails can centre a small group on one member, and take the others for outliers."""
    if (design := findings.design) is None or not findings.sound:
        return []
    counts, tau = (
        findings.kept.any_weights() * findings.used,
        np.nan_to_num(findings.observations.weights),
    )
    plain, robust = design.leverages(counts), design.leverages(counts * tau)
    return [
        f"Some coefficients rest on observation {findings.data.labels[0][n]} alone: the robust "
        f"weights raise its leverage from {plain[n]:.2f} to {robust[n]:.2f}, and treat the others "
        "of its kind as outliers. Do not use them. Merge small levels, or fix ν higher."
        for n in np.flatnonzero((robust > _DOMINANT) & (plain <= _SHARED))
    ]


def _coarse_notes(findings: Findings) -> list[str]:
    """What a model of continuous values makes of answers on a scale."""
    sets_aside, coarse = findings.outcome.inliers is not None, findings.coarse
    if not coarse.any() or not (sets_aside or np.isfinite(findings.params.nu)):
        return []
    return [
        f"{coarse.sum()} of the {coarse.size} cells take only a few values, as answers on a scale "
        "do, but the model is for continuous ones. So a low weight marks rare answers, which need "
        "not be wrong, and ν reflects the ties too. "
        + (
            "Setting rare answers aside shrinks those cells' scatter: compare estimator='ml'."
            if sets_aside
            else "Compare nu=inf, which weights all observations alike."
        )
    ]


def _unbounded_notes(findings: Findings) -> list[str]:
    """Below ν = p/(N − 1), the likelihood grows without end at any observation (eq. 9.1)."""
    fit = findings.fit
    bound = fit.params.mean.size / max(float(fit.n_obs) - 1, 1)
    if not findings.sound or fit.params.nu >= bound:
        return []
    return [
        f"This is a local maximum: with ν below p/(N − 1) = {bound:.3g}, the likelihood grows "
        "without bound as the mean falls onto one observation. It is the maximum of use, but "
        "refits may collapse, above all the bootstrap's, which repeat observations. If they do, "
        f"fix nu above {_REPEATS * fit.params.mean.size / max(float(fit.n_obs) - _REPEATS, 1):.0f}."
    ]


def fit_notes(findings: Findings) -> list[str]:
    fit, notes = findings.fit, []
    advice = Status(int(fit.status)).advice
    if not fit.converged and not any(advice in note for note in findings.notes):
        notes.append(advice)
    notes += [*findings.notes, *_dominance_notes(findings)]
    notes += _unbounded_notes(findings) + _coarse_notes(findings)
    if (inliers := findings.outcome.inliers) is not None:
        cells = (
            ""
            if findings.outcome.flagged is None
            else f" and {findings.outcome.bad_cells().sum()} cells"
        )
        notes.append(
            f"The fit sets aside {np.count_nonzero(~inliers)} observations{cells}. The tests"
            f"{' and errors' * (findings.resamples is None)} are of the fit to the inliers, and "
            "ignore how they were chosen."
        )
    if rivals := findings.outcome.rivals:
        close = "That is close, so its loadings have nearly as much support. " * (
            rivals[0] < _CLOSE_RIVAL
        )
        notes.append(
            f"The likelihood has rival maxima: other starts found {len(rivals)}, the nearest "
            f"{rivals[0]:.2f} below this one. {close}A still higher one may exist; try "
            "n_starts=50, or lower ranks."
        )
    if (selection := findings.selection) is not None:
        notes.append(
            f"{selection.criterion.upper()} chose these ranks among {len(selection.table['bic'])} "
            "candidates. The errors and tests take them as given."
        )
    notes += unstructured_notes(findings)
    axes = zip(findings.data.dims[1:], findings.data.labels[1:], fit.at_floor, strict=True)
    for dim, own, held in axes:
        if held.any():
            which = ", ".join(np.array(own)[np.broadcast_to(held, len(own))])
            notes.append(f"In {dim}, the uniqueness of {which} is at its floor (a Heywood case).")
    if fit.nu_at_bound and fit.params.nu > 1:
        notes.append("The tails are no heavier than the Gaussian's, so ν is at its upper bound.")
    return notes


def _rank_note(findings: Findings, axis: int) -> str:
    mode, dim = findings.params.modes[axis], findings.data.dims[axis + 1]
    (d, q), isotropic = mode.loadings.shape, not mode.uniquenesses.ndim
    remedy = "try a higher rank" if q < max_rank(d, isotropic) else "no higher rank is identified"
    if q == max_rank(d, isotropic) and is_short(findings.params.mean.shape, axis):
        implied = findings.estimator is not None and "isotropic" not in findings.estimator.options
        how = "" if implied else ", with isotropic=True for this mode"
        remedy = f"try rank {d - 1}{how}, which leaves its scatter unstructured"
    if findings.tests.effect_sizes[f"mode {axis}"] < _CLOSE_FIT:
        remedy = "the misfit is small, and large samples reject any model"
    return (
        f"Rank {q} is rejected for {dim}: its variables correlate in ways that the factors do not "
        f"explain. See the largest residual correlations; {remedy}."
    )


def _independence_note(findings: Findings) -> str:
    found = "Independence is rejected: neighbouring observations are alike."
    if findings.dataset.clusters is not None or findings.dataset.lags is not None:
        memory = " Long memory needs more lags than 'auto' finds; see if doubling them matters."
        return (
            f"{found} The errors allow for dependence, but the other tests and BIC do not."
            + memory * (findings.dataset.lags == "auto")
        )
    return (
        f"{found} The errors {TOO_SMALL}, and the other tests too ready to reject. Pass "
        "lags='auto' for a time series, clusters for related observations, or covariates if the "
        "data are sorted by group."
    )


def _tails_remedy(findings: Findings) -> str:
    if findings.coarse.any():  # no transformation undoes ties, and trimming drops rare answers
        return "cells that take only a few values can cause this by themselves"
    if not findings.fit.nu_estimated:
        return "try estimating ν"
    trimmed = ", a trimmed fit" * (findings.outcome.inliers is None)
    return f"try a transformation{trimmed} or a mixture"


def rejection_notes(findings: Findings) -> list[str]:
    """A note for each test that rejects at 5%, and what that means for the errors."""
    rejected = {name for name, p in findings.tests.pvalues.items() if p < _TEST_LEVEL}
    axes = range(len(findings.params.modes))
    notes = [_rank_note(findings, axis) for axis in axes if f"mode {axis}" in rejected]
    if "separability" in rejected:
        notes.append(
            "Separability is rejected: the cells' scatter is no product of one for each mode. The "
            "fitted correlations can then be far from the observed ones, even on average: see "
            f"their gap. Higher ranks cannot mend that. {JOINT_ADVICE}"
        )
    if "tails" in rejected:
        notes.append(
            "The tails are rejected: the distances do not follow the fitted distribution, so "
            f"outliers' p-values are only a ranking. See the QQ plot; {_tails_remedy(findings)}."
        )
    if "independence" in rejected:
        notes.append(_independence_note(findings))
    if rejected - {"independence"} and findings.resamples is None:
        assumes_the_model = findings.errors.kind in ("expected", "observed")
        notes += [
            f"These errors assume the model that was rejected, and {TOO_SMALL}. Leave out kind."
        ] * assumes_the_model
    return notes


def resample_notes(resamples: Resamples, findings: Findings) -> list[str]:
    """What the reader of a bootstrap must be warned of."""
    notes = []
    if resamples.status.any():
        notes.append(f"{describe_failures(resamples.status)} So the errors {TOO_SMALL}.")
    if (resamples.status == Status.DEGENERATE).any():
        notes[0] += " The mean can collapse onto a repeated observation, unless ν is fixed higher."
    if (resamples.status == Status.INVALID_INPUT).any():
        notes[0] += (
            " A resample is invalid if it lacks a covariate's level or all values of a cell."
        )
    return notes + _jump_notes(findings, dict(enumerate(resamples.jumps)), "resamples")


def _jump_notes(findings: Findings, jumps: dict[int, float], samples: str) -> list[str]:
    return [
        f"The rotation of {findings.factor_dims[axis]} jumps: in {share:.0%} of {samples} a factor "
        f"turned by more than {JUMP_DEGREES}°. The errors include that. Do not interpret these "
        "factors one by one; try "
        + ("a lower rank." if axis < findings.params.mean.ndim else "fewer of them.")
        for axis, share in jumps.items()
        if share > _FREQUENT_JUMPS and axis not in findings.unstructured
    ]


def _check_notes(findings: Findings) -> list[str]:
    if (checked := findings.errors.checked) is None:
        return []
    if checked.resamples is not None:
        cause = "Refits did not bear the sandwich out, so the errors are the bootstrap's."
        return [cause, *resample_notes(checked.resamples, findings)]
    unchecked = f"Most refits of resamples failed, so the errors are unchecked, and {TOO_SMALL}."
    return _jump_notes(findings, checked.drawn, "draws") + [unchecked] * checked.unchecked


def _small_level_notes(findings: Findings) -> list[str]:
    if (design := findings.design) is None:
        return []
    notes = []
    for (name, levels), columns in zip(design.levels.items(), design.terms, strict=True):
        if levels is not None:
            counts = findings.dependence.counts * findings.used
            others = counts @ design.values[:, columns]
            sizes = np.array([counts.sum() - others.sum(), *others]).round().astype(int)
            notes += [
                f"The level {level} of {name} has only {size} observations, so the errors of its "
                f"coefficients {TOO_SMALL}."
                for level, size in zip(levels, sizes, strict=True)
                if size < _SMALL_GROUP
            ]
    return notes


def error_notes(findings: Findings) -> list[str]:
    if (resamples := findings.resamples) is None:
        # `fit_notes` names the floors by label, and standardised loadings have no scale.
        moot = ("Uniquenesses [", *["The scale of mode"] * findings.standardized)
        notes = [note for note in findings.errors.notes if not note.startswith(moot)]
        if findings.design is not None and findings.errors.kind not in (None, "sandwich"):
            notes.append("The joint tests of the covariates do not rest on these errors.")
        return notes + _check_notes(findings) + _small_level_notes(findings)
    notes = resample_notes(resamples, findings)
    if findings.errors.kind is None and findings.dataset.clusters is not None:
        notes += findings.errors.notes
    if (count := len(resamples.nu)) < _FEW_RESAMPLES:
        notes.append(
            f"With {count} resamples the errors are uncertain by {(2 * count - 2) ** -0.5:.0%} "
            "or more, and the limits are rough."
        )
    if findings.design is not None:
        notes.append("The joint tests of the covariates do not come from the resamples.")
    return notes


_FEW_DF = 9  # that of ten equal clusters; an error is then itself uncertain by about a quarter


def _coefficient_notes(findings: Findings) -> list[str]:
    if (support := findings.support) is None or findings.design is None:
        return []
    names, notes = np.array(["the intercept", *findings.design.names]), []
    clustered, lost = findings.dataset.clusters is not None, np.isnan(support.df)
    unit = "cluster" if clustered else "window" if findings.dataset.lags else "observation"
    if lost.any() and findings.errors.kind == "sandwich":
        notes.append(
            f"There are no errors for {quote_some(names[lost].tolist())}: each rests on one "
            f"{unit}{', or hardly more' * clustered}, so an effect cannot be told from that "
            f"{unit}'s own variation. That takes more {unit}s of each kind; a bootstrap does "
            "not help."
        )
    if (cells := np.isnan(support.cell_df[~lost]).any(0)).any():
        notes.append(
            f"In {cells.sum()} of the cells some coefficients have no errors: too few of the "
            "clusters that they rest on have that cell."
        )
    if clustered and (few := support.df < _FEW_DF).any():
        how = (
            "Their intervals allow for that, and are wider than two errors."
            if findings.resamples is None
            else "Their bootstrap intervals are too short; use those from before the bootstrap."
        )
        notes.append(
            f"Few clusters inform {quote_some(names[few].tolist())}: the errors have as few as "
            f"{support.df[few].min():.1f} degrees of freedom. {how}"
        )
    return notes


def _test_notes(findings: Findings) -> list[str]:
    if findings.design is None or findings.support is None:
        return []
    unit = "observation" if findings.dataset.clusters is None else "cluster"
    terms = zip(findings.design.levels, findings.design.terms, findings.term_tests, strict=True)
    return [
        f"There is no joint test of {name!r}: "
        + (
            "the fit without it failed."
            if findings.is_testable(columns)
            else f"its coefficients rest on too few {unit}s."
        )
        for name, columns, test in terms
        if np.isnan(test.pvalue)
    ]


def support_notes(findings: Findings) -> list[str]:
    notes = _coefficient_notes(findings) + _test_notes(findings)
    if findings.dataset.clusters is None or findings.errors.kind is None:
        return notes
    if (df := cluster_df(findings.dependence)) < _FEW_DF - 1e-6:
        notes.append(
            f"There are very few clusters: by their weights they count as {df + 1:.1f}. The errors "
            "are themselves rough, so go by the intervals"
            f"{'' if findings.resamples is None else ' from before the bootstrap'}."
        )
    return notes
