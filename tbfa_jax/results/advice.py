"""The notes of a summary: what its tests and errors mean, and what to do about them."""

import numpy as np

from tbfa_jax.model.params import max_rank
from tbfa_jax.results.findings import Fitted
from tbfa_jax.solver.result import Status, is_sound
from tbfa_jax.studies.resampling import JUMP_DEGREES, Resamples
from tbfa_jax.studies.study import describe_failures

_TEST_LEVEL = 0.05
_CLOSE_FIT = 0.05  # the customary RMSEA below which a misfit counts as small
_FREQUENT_JUMPS = 0.025  # from this share on, jumps reach into a 95% interval
# A jump is then under five errors away. Rival optima can make a firmer rotation jump too.
_LOOSE_DEGREES = 5
_SMALL_GROUP = 15  # the sandwich estimates a level's errors from its own observations
_DOMINANT, _SHARED = 0.9, 0.51  # leverages: nearly all of a fitted value, and at most about half
_FEW_RESAMPLES = 200  # the spread of so many is known to about 5%
_CLOSE_RIVAL = 2  # in log-likelihood, the drop that bounds a 95% interval
TOO_SMALL = "may be too small"


def error_kind(fitted: Fitted) -> str:
    """What the printed errors are, in a few words."""
    errors = fitted._errors
    if fitted.resamples is not None:
        return f"bootstrap, {len(fitted.resamples.nu)} resamples of {fitted.resamples.scheme}"
    if errors.kind != "sandwich":
        return f"{errors.kind} information" if errors.kind else "none"
    parts = ["sandwich"]
    if fitted.clusters is not None:
        parts.append(f"{len(np.unique(fitted.clusters))} clusters")
    if fitted.lags is not None:
        parts.append(f"{errors.values.lags} lags")
    if fitted.sampling_weights is not None:
        parts.append("sampling weights")
    return ", ".join(parts)


def _dominance_notes(fitted: Fitted) -> list[str]:
    """Heavy tails can centre a small group on one member, and take the others for outliers."""
    if (design := fitted.design) is None or not is_sound(fitted.fit.status):
        return []
    (given,) = fitted._weighting().values()
    counts = np.ones(len(fitted.data)) if given is None else given
    plain, robust = (
        design.relative_leverages(design.values, weights) * weights / weights.sum()
        for weights in (counts, counts * np.nan_to_num(fitted._observations.weights))
    )
    return [
        f"Some coefficients rest on observation {fitted.data.labels[0][n]} alone: the robust "
        f"weights raise its leverage from {plain[n]:.2f} to {robust[n]:.2f}, and treat the others "
        "of its kind as outliers. Do not use them. Merge small levels, or fix ν higher."
        for n in np.flatnonzero((robust > _DOMINANT) & (plain <= _SHARED))
    ]


def fit_notes(fitted: Fitted) -> list[str]:
    fit, notes = fitted.fit, []
    advice = Status(int(fit.status)).advice
    if not fit.converged and not any(advice in note for note in fitted.notes):
        notes.append(advice)
    notes += [*fitted.notes, *_dominance_notes(fitted)]
    if fitted.inliers is not None:
        cells = (
            "" if fitted.flagged is None else f" and {fitted.flagged[fitted.inliers].sum()} cells"
        )
        notes.append(
            f"The fit sets aside {np.count_nonzero(~fitted.inliers)} observations{cells}. The tests"
            f"{' and errors' * (fitted.resamples is None)} are of the fit to the inliers, and "
            "ignore how they were chosen."
        )
    if rivals := fitted.rivals:
        close = "That is close, so its loadings have nearly as much support. " * (
            rivals[0] < _CLOSE_RIVAL
        )
        notes.append(
            f"The likelihood has rival maxima: other starts found {len(rivals)}, the nearest "
            f"{rivals[0]:.2f} below this one. {close}A still higher one may exist; try more "
            "n_starts, or lower ranks."
        )
    if (selection := fitted.selection) is not None:
        notes.append(
            f"{selection.criterion.upper()} chose these ranks among {len(selection.table['bic'])} "
            "candidates. The errors and tests take them as given."
        )
    axes = zip(fitted.data.dims[1:], fitted.data.labels[1:], fit.at_floor, strict=True)
    for dim, own, held in axes:
        if held.any():
            which = ", ".join(np.array(own)[np.broadcast_to(held, len(own))])
            notes.append(f"In {dim}, the uniqueness of {which} is at its floor (a Heywood case).")
    if fit.nu_at_bound and fit.params.nu > 1:
        notes.append("The tails are no heavier than the Gaussian's, so ν is at its upper bound.")
    return notes


def _rank_note(fitted: Fitted, axis: int) -> str:
    mode, dim = fitted.params.modes[axis], fitted.data.dims[axis + 1]
    (d, q), isotropic = mode.loadings.shape, not mode.uniquenesses.ndim
    remedy = "try a higher rank" if q < max_rank(d, isotropic) else "no higher rank is identified"
    if fitted._tests.effect_sizes[f"mode {axis}"] < _CLOSE_FIT:
        remedy = "the misfit is small, and large samples reject any model"
    return (
        f"Rank {q} is rejected for {dim}: its variables correlate in ways that the factors do not "
        f"explain. See the largest residual correlations; {remedy}."
    )


def _independence_note(fitted: Fitted) -> str:
    found = "Independence is rejected: neighbouring observations are alike."
    if fitted.clusters is not None or fitted.lags is not None:
        memory = " Long memory needs more lags than 'auto' finds; see if doubling them matters."
        return (
            f"{found} The errors allow for dependence, but the other tests and BIC do not."
            + memory * (fitted.lags == "auto")
        )
    return (
        f"{found} The errors {TOO_SMALL}, and the other tests too ready to reject. Pass "
        "lags='auto' for a time series, clusters for related observations, or covariates if the "
        "data are sorted by group."
    )


def rejection_notes(fitted: Fitted) -> list[str]:
    """A note for each test that rejects at 5%, and what that means for the errors."""
    rejected = {name for name, p in fitted._tests.pvalues.items() if p < _TEST_LEVEL}
    axes = range(len(fitted.params.modes))
    notes = [_rank_note(fitted, axis) for axis in axes if f"mode {axis}" in rejected]
    if "separability" in rejected:
        notes.append(
            "Separability is rejected: the correlations along one mode change along another, so "
            "the loadings describe an average pattern. More factors cannot mend that; try "
            f"{'further ' * (fitted.design is not None)}covariates, or analyse groups or slices "
            "apart."
        )
    if "tails" in rejected:
        remedy = "try a transformation, a trimmed fit or a mixture"
        notes.append(
            "The tails are rejected: the distances do not follow the fitted distribution, so "
            "outliers' p-values are only a ranking. See the QQ plot; "
            f"{remedy if fitted.fit.nu_estimated else 'try estimating ν'}."
        )
    if "independence" in rejected:
        notes.append(_independence_note(fitted))
    if rejected - {"independence"} and fitted.resamples is None and fitted._errors.kind:
        notes.append(
            f"Sandwich errors allow for misfit, but {TOO_SMALL} where the rotation or the fit is "
            "unstable. Check them with Analysis.bootstrap before you publish."
            if fitted._errors.kind == "sandwich"
            else f"These errors assume the model that was rejected, and {TOO_SMALL}. Use the "
            "sandwich, or Analysis.bootstrap."
        )
    return notes


def resample_notes(resamples: Resamples, dims: tuple[str, ...]) -> list[str]:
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
    for dim, fraction in zip(dims, resamples.jumps, strict=True):
        if fraction > _FREQUENT_JUMPS:
            notes.append(
                f"The rotation of {dim} jumps: in {fraction:.0%} of resamples a factor turned by "
                f"more than {JUMP_DEGREES}°. The errors include that. Do not interpret these "
                "factors one by one; try a lower rank or another rotation."
            )
    return notes


def _turning_error(fitted: Fitted, axis: int) -> float:
    """In degrees, the part of the loadings' errors that leaves the lengths of their rows alone."""
    values = fitted._errors.values
    shared = values.rotation.communalities[axis]
    of_shared = np.nan_to_num(values.rotation_errors.communalities[axis])
    of_lengths = (of_shared**2 / (4 * np.where(shared > 0, shared, np.inf))).sum()
    of_loadings = (values.rotation_errors.standardized_loadings[axis] ** 2).sum()
    return float(np.degrees(np.sqrt(np.maximum(of_loadings - of_lengths, 0) / shared.sum())))


def _loose_rotation_notes(fitted: Fitted) -> list[str]:
    return [
        f"The directions of the factors of {dim} are uncertain by about {degrees:.0f}°. Such a "
        f"rotation can jump, and then its errors {TOO_SMALL}. Check them with Analysis.bootstrap."
        for axis, dim in enumerate(fitted.data.dims[1:])
        if fitted.params.modes[axis].loadings.shape[1] > 1
        and (degrees := _turning_error(fitted, axis)) > _LOOSE_DEGREES
    ]


def _small_level_notes(fitted: Fitted) -> list[str]:
    if (design := fitted.design) is None:
        return []
    notes = []
    for (name, levels), columns in zip(design.levels.items(), design.terms, strict=True):
        if levels is not None:
            (weights,) = fitted._weighting().values()
            used = design.values[:, columns][slice(None) if weights is None else weights > 0]
            sizes = np.array([len(used) - used.sum(), *used.sum(0)], int)
            notes += [
                f"The level {level} of {name} has only {size} observations, so the errors of its "
                f"coefficients {TOO_SMALL}."
                for level, size in zip(levels, sizes, strict=True)
                if size < _SMALL_GROUP
            ]
    return notes


def error_notes(fitted: Fitted) -> list[str]:
    if (resamples := fitted.resamples) is None:
        # `fit_notes` names the floors by label, and standardised loadings have no scale.
        moot = ("Uniquenesses [", *["The scale of mode"] * fitted.standardized)
        notes = [note for note in fitted._errors.notes if not note.startswith(moot)]
        if fitted.design is not None and fitted._errors.kind not in (None, "sandwich"):
            notes.append("The joint tests of the covariates use the sandwich all the same.")
        return notes + _loose_rotation_notes(fitted) + _small_level_notes(fitted)
    notes = resample_notes(resamples, fitted.data.dims[1:])
    if (count := len(resamples.nu)) < _FEW_RESAMPLES:
        notes.append(
            f"With {count} resamples the errors are uncertain by {(2 * count - 2) ** -0.5:.0%} "
            "or more, and the limits are rough."
        )
    if fitted.design is not None:
        notes.append("The joint tests of the covariates do not come from the resamples.")
    return notes
