"""The notes on the standard errors: where they come from, and when not to trust them."""

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.covariate_tests import is_testable, joint_tests, term_df
from tbfa_jax.analysis.standard_errors import coefficient_support, reported_errors
from tbfa_jax.analysis.statistics import dependence_of
from tbfa_jax.analysis.summary.wording import TEST_LEVEL, TOO_SMALL
from tbfa_jax.data.messages import quote_some
from tbfa_jax.inference.dependence import cluster_df
from tbfa_jax.solver.result import Status
from tbfa_jax.studies.resampling import JUMP_DEGREES, Resamples
from tbfa_jax.studies.study import describe_failures

_FREQUENT_JUMPS = 0.025  # from this share on, jumps reach into a 95% interval
_SMALL_GROUP = 15  # the sandwich estimates a level's standard errors from that level alone
_FEW_RESAMPLES = 200  # the spread of so many is known to about 5%
_FEW_DF = 9  # that of ten equal clusters; a standard error is then uncertain by about a quarter


def _part_name(analysis: AnalysisBase, axis: int) -> str:
    """Name an entry of a rotation: a mode, or after those the joint factors."""
    dims = analysis.data.dims[1:]
    return dims[axis] if axis < len(dims) else "the joint part"


def error_kind(analysis: AnalysisBase) -> str:
    """Say in a few words what the printed standard errors are."""
    errors, resamples = reported_errors(analysis), analysis.resamples
    if resamples is None and errors.checked is not None:
        resamples = errors.checked.resamples
    if resamples is not None:
        return f"bootstrap, {len(resamples.nu)} resamples of {resamples.scheme}"
    if errors.kind != "sandwich":
        return f"{errors.kind} information" if errors.kind else "none"
    parts = ["sandwich"]
    if analysis.clusters is not None:
        parts.append(f"{len(np.unique(analysis.clusters[analysis.used]))} clusters")
    if analysis.lags is not None:
        parts.append(f"{errors.values.lags} lags")
    if analysis.sampling_weights is not None:
        parts.append("sampling weights")
    if errors.checked is not None:
        parts += [
            f"rotated draws for {_part_name(analysis, axis)}" for axis in errors.checked.drawn
        ]
    return ", ".join(parts)


def _jump_notes(analysis: AnalysisBase, jumps: dict[int, float], samples: str) -> list[str]:
    """Warn of each mode whose factors turn far in too large a share of these `samples`."""
    notes = []
    for axis, share in jumps.items():
        if share > _FREQUENT_JUMPS and axis not in analysis.unstructured:
            remedy = "a lower rank" if axis < analysis.params.mean.ndim else "fewer of them"
            notes.append(
                f"The rotation of {_part_name(analysis, axis)} jumps: in {share:.0%} of {samples} "
                f"a factor turned by more than {JUMP_DEGREES}°. The standard errors include that. "
                f"Do not interpret these factors one by one; try {remedy}."
            )
    return notes


def resample_notes(resamples: Resamples, analysis: AnalysisBase) -> list[str]:
    """Return the warnings of a bootstrap: on resamples that failed, and on rotations that jump."""
    notes = []
    if resamples.status.any():
        note = f"{describe_failures(resamples.status)} So the standard errors {TOO_SMALL}."
        if (resamples.status == Status.DEGENERATE).any():
            note += " The mean can collapse onto a repeated observation, unless ν is fixed higher."
        if (resamples.status == Status.INVALID_INPUT).any():
            note += (
                " A resample is invalid if it lacks a covariate's level or all values of a cell."
            )
        notes.append(note)
    return notes + _jump_notes(analysis, dict(enumerate(resamples.jumps)), "resamples")


def _check_notes(analysis: AnalysisBase) -> list[str]:
    """Say what the check of the sandwich by draws and refits found, if anything."""
    checked = reported_errors(analysis).checked
    if checked is None:
        return []
    if checked.resamples is not None:
        cause = "The standard errors are the bootstrap's, since the sandwich disagreed with it."
        return [cause, *resample_notes(checked.resamples, analysis)]
    notes = _jump_notes(analysis, checked.drawn, "draws")
    if checked.unchecked:
        notes.append(
            "Most refits of resamples failed, so the standard errors are unchecked, and "
            f"{TOO_SMALL}."
        )
    return notes


def _small_level_notes(analysis: AnalysisBase) -> list[str]:
    """Name each level of a categorical covariate that has few observations."""
    design = analysis.design
    if design is None:
        return []
    notes = []
    for (name, levels), columns in zip(design.levels.items(), design.terms, strict=True):
        if levels is None:
            continue
        counts = dependence_of(analysis).counts * analysis.used
        later_sizes = counts @ design.values[:, columns]  # the first level has no column
        sizes = np.array([counts.sum() - later_sizes.sum(), *later_sizes]).round().astype(int)
        notes += [
            f"The level {level} of {name} has only {size} observations, so the standard errors of "
            f"its coefficients {TOO_SMALL}."
            for level, size in zip(levels, sizes, strict=True)
            if size < _SMALL_GROUP
        ]
    return notes


def _formula_notes(analysis: AnalysisBase) -> list[str]:
    errors = reported_errors(analysis)
    needless = ["Uniquenesses ["]  # `fit_notes` names those at their floors by label
    if analysis.standardized:
        needless.append("The scale of mode")  # standardised loadings have no scale
    notes = [note for note in errors.notes if not note.startswith(tuple(needless))]
    if analysis.design is not None and errors.kind not in (None, "sandwich"):
        notes.append("The joint tests of the covariates do not rest on these standard errors.")
    return notes + _check_notes(analysis) + _small_level_notes(analysis)


def _bootstrap_notes(analysis: AnalysisBase, resamples: Resamples) -> list[str]:
    notes, errors = resample_notes(resamples, analysis), reported_errors(analysis)
    if errors.kind is None and analysis.clusters is not None:
        notes += errors.notes  # too few clusters leave the resamples' standard errors out too
    if (count := len(resamples.nu)) < _FEW_RESAMPLES:
        notes.append(
            f"With {count} resamples the standard errors are uncertain by "
            f"{(2 * count - 2) ** -0.5:.0%} or more, and the confidence limits are rough."
        )
    if analysis.design is not None:
        notes.append("The joint tests of the covariates do not come from the resamples.")
    return notes


def _independent_unit(analysis: AnalysisBase) -> str:
    """Name what the standard errors take to be independent."""
    if analysis.clusters is not None:
        return "cluster"
    return "window" if analysis.lags else "observation"


def _coefficient_notes(analysis: AnalysisBase) -> list[str]:
    """Name the coefficients that rest on too few independent units for good standard errors."""
    support = coefficient_support(analysis)
    if support is None or analysis.design is None:
        return []
    names, notes = np.array(["the intercept", *analysis.design.names]), []
    unit, withheld = _independent_unit(analysis), np.isnan(support.df)
    if withheld.any() and reported_errors(analysis).kind == "sandwich":
        detail = {"cluster": ", or hardly more", "window": " of time as long as the lags"}
        notes.append(
            f"There are no standard errors for {quote_some(names[withheld].tolist())}: each rests "
            f"on one {unit}{detail.get(unit, '')}, so an effect cannot be told from that {unit}'s "
            f"own variation. That takes more {unit}s of each kind; a bootstrap does not help."
        )
    cells = np.isnan(support.cell_df[~withheld]).any(0)
    if cells.any():
        notes.append(
            f"In {cells.sum()} of the cells some coefficients have no standard errors: too few of "
            "the clusters that they rest on have that cell."
        )
    few = support.df < _FEW_DF
    if unit != "observation" and few.any():
        if analysis.resamples is None:
            advice = "Their intervals allow for that, and are wider than two standard errors."
        else:
            advice = "Their bootstrap intervals are too short; use those from before the bootstrap."
        notes.append(
            f"Few {unit}s inform {quote_some(names[few].tolist())}: the standard errors have as "
            f"few as {support.df[few].min():.1f} degrees of freedom. {advice}"
        )
    return notes


def _joint_test_notes(analysis: AnalysisBase) -> list[str]:
    """Say why a covariate has no joint test, or why its test could hardly have rejected."""
    design, support = analysis.design, coefficient_support(analysis)
    if design is None or support is None:
        return []
    unit, notes = _independent_unit(analysis), []
    for name, columns, test in zip(design.levels, design.terms, joint_tests(analysis), strict=True):
        well_informed = unit == "observation" or (term_df(support, columns) >= _FEW_DF).any()
        if np.isnan(test.pvalue):
            if is_testable(analysis, columns):
                reason = "the fit without it failed"
            else:
                reason = f"its coefficients rest on too few {unit}s"
            notes.append(f"There is no joint test of {name!r}: {reason}.")
        elif test.pvalue >= TEST_LEVEL and not well_informed:
            notes.append(
                f"The joint test of {name!r} has little power, because few {unit}s inform it. Its "
                "p-value does not show that there is no effect."
            )
    return notes


def _few_cluster_notes(analysis: AnalysisBase) -> list[str]:
    if analysis.clusters is None or reported_errors(analysis).kind is None:
        return []
    df = cluster_df(dependence_of(analysis))
    if not df < _FEW_DF - 1e-6:  # ten equal clusters must not fall short by rounding
        return []
    which = "" if analysis.resamples is None else " from before the bootstrap"
    return [
        f"There are very few clusters: by their weights they count as {df + 1:.1f}. The standard "
        f"errors are themselves rough, so go by the intervals{which}."
    ]


def error_notes(analysis: AnalysisBase) -> list[str]:
    """Return all notes on the standard errors, and on the covariates' joint tests."""
    notes = _coefficient_notes(analysis) + _joint_test_notes(analysis)
    notes += _few_cluster_notes(analysis)
    if analysis.resamples is None:
        return notes + _formula_notes(analysis)
    return notes + _bootstrap_notes(analysis, analysis.resamples)
