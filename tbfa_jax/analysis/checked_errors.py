"""Check the sandwich's standard errors by simulation, and replace those that do not hold.

The delta method fails in two ways. A rotation's criterion may be nearly flat or have rival optima,
which shows when draws from the sandwich are rotated. Or the sandwich itself may be off, as with
more cells than observations and very heavy tails, which only refitting shows. All random numbers
have fixed seeds, so the standard errors repeat.

Here "errors" are standard errors, and `formulas` are those of the sandwich and the delta method.
A *draw* is a set of parameters from the normal distribution with the sandwich's covariance, and a
*resample* is a bootstrap sample that was refitted. `values` holds the estimates with their errors.

A rotation "jumps" in a draw or resample if a factor turns by more than `JUMP_DEGREES`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.inference.intervals import percentile_limits
from tbfa_jax.inference.rotations.joint import shares_of
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.inference.uncertainty import Uncertainty
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.trees import take
from tbfa_jax.studies.resampling import (
    JUMP_DEGREES,
    RefitResult,
    Resampler,
    Resamples,
    among_variables,
    matched,
)

_AGREEMENT = 1.15  # the factor within which two standard errors agree, in the median over a mode
_STAGES = (20, 60, 200)  # resamples in all; the next stage runs only if there is no agreement yet
_SEED = 271828
_RARE_JUMPS = 0.01  # the largest share of draws with a jump at which the delta method is kept
_ONE_ERROR = 0.6827  # the level of an interval that reaches one standard error to either side


class Checked(NamedTuple):
    """Standard errors after a check, and where they come from."""

    values: Uncertainty
    drawn: dict[int, float]  # for each mode whose errors are from draws, the share that jumped
    resamples: Resamples | None = None  # if the standard errors are from these
    unchecked: bool = False  # whether most refits failed


def _spread(samples: np.ndarray, formulas: np.ndarray) -> np.ndarray:
    """Return the samples' standard deviations, but NaN wherever the formulas give no error."""
    return np.where(np.isnan(formulas), np.nan, samples.std(0, ddof=1))


def _agrees(samples: np.ndarray, formulas: np.ndarray) -> bool:
    """Return whether the spread of samples, (B, …), bears out the formulas' standard errors."""
    compared = formulas > 0
    if not compared.any():
        return True
    ratio = np.median(samples.std(0, ddof=1)[compared] / formulas[compared])
    return bool(1 / _AGREEMENT < ratio < _AGREEMENT)


def _with_rotation_errors(values: Uncertainty, axis: int, **errors: np.ndarray) -> Uncertainty:
    """Replace one mode's standard errors in the named fields of `Rotation`."""
    fields: dict[str, Any] = {}
    for name, error in errors.items():
        by_mode = list(getattr(values.rotation_errors, name))
        by_mode[axis] = error
        fields[name] = tuple(by_mode)
    return values._replace(rotation_errors=values.rotation_errors._replace(**fields))


def _with_sampled_factors(
    values: Uncertainty, axis: int, loadings: np.ndarray, correlations: np.ndarray
) -> Uncertainty:
    """Take one mode's standard errors from samples of its factors.

    The samples are of its standardised loadings, (B, d, q), and its correlations, (B, q, q).
    """
    estimate, errors = jax.tree.map(np.asarray, (values.rotation, values.rotation_errors))
    formulas = errors.standardized_loadings[axis]
    sampled = _spread(loadings, formulas)
    # In the data's units, a loading also has the error of its variable's standard deviation. That
    # part of its variance is kept from the formulas, and only the standardised part is replaced.
    squares = (estimate.loadings[axis] ** 2).sum(1, keepdims=True)
    standardised_squares = (estimate.standardized_loadings[axis] ** 2).sum(1, keepdims=True)
    variances = squares / np.where(standardised_squares > 0, standardised_squares, 1)
    from_deviation = np.maximum(errors.loadings[axis] ** 2 - variances * formulas**2, 0)
    explained = (loadings * (loadings @ correlations)).mean(1)
    return _with_rotation_errors(
        values._replace(rotation_errors=errors),
        axis,
        standardized_loadings=sampled,
        loadings=np.sqrt(variances * sampled**2 + from_deviation),
        correlations=_spread(correlations, errors.correlations[axis]),
        variance_explained=_spread(explained, errors.variance_explained[axis]),
    )


def check_by_rotating(
    values: Uncertainty, rotate: Callable[[Params], Rotation], axes: Sequence[int]
) -> Checked:
    """Rotate each draw from the sandwich, and take their spread where the delta method differs.

    It checks those modes among `axes` that have several factors.
    """
    axes = [axis for axis in axes if len(values.rotation.transforms[axis]) > 1]
    if values.draws is None or not axes:
        return Checked(values, {})
    count = len(values.draws.nu)
    draws = [matched(rotate(take(values.draws, k)), values.rotation) for k in range(count)]
    drawn = {}
    for axis in axes:
        loadings, correlations, angles = (
            np.stack([draw[name][axis] for draw in draws])
            for name in ("loadings", "correlations", "angles")
        )
        jumps = float((angles > JUMP_DEGREES).mean())
        formulas = np.asarray(values.rotation_errors.standardized_loadings[axis])
        if jumps > _RARE_JUMPS or not _agrees(loadings, formulas):
            values = _with_sampled_factors(values, axis, loadings, correlations)
            drawn[axis] = jumps
    return Checked(values, drawn)


def _all_agree(values: Uncertainty, resamples: Resamples, unstructured: Sequence[int]) -> bool:
    """Return whether the resamples bear out the standard errors of every mode's loadings.

    A mode among `unstructured` may have any scatter, so its variables' correlations are compared.
    """
    for axis, samples in enumerate(resamples.loadings):
        formulas = np.asarray(values.rotation_errors.standardized_loadings[axis])
        if axis in unstructured:
            samples = among_variables(samples, resamples.correlations[axis])
            formulas = (values.unstructured_errors or {}).get(axis, np.nan * samples[0])
        if not _agrees(samples, np.where(samples.std(0) > 0, formulas, np.nan)):
            return False
    return True


def _with_resampled_modes(values: Uncertainty, resamples: Resamples) -> Uncertainty:
    """Take the standard errors of each mode, and of any joint factors, from the resamples."""
    uniqueness_errors = list(values.uniqueness_errors)
    unstructured_errors = dict(values.unstructured_errors or {})
    for axis, loadings in enumerate(resamples.loadings):
        correlations = resamples.correlations[axis]
        values = _with_sampled_factors(values, axis, loadings, correlations)
        before = np.asarray(values.rotation_errors.communalities[axis])
        after = _spread(resamples.uniquenesses[axis], before)
        values = _with_rotation_errors(values, axis, communalities=after)
        if axis < len(uniqueness_errors):  # the joint factors have no uniquenesses
            # The resamples are standardised. Errors in the data's units grow by the same factor.
            growth = np.divide(after, before, out=np.ones_like(after), where=before > 0)
            isotropic = np.ndim(uniqueness_errors[axis]) == 0
            uniqueness_errors[axis] = uniqueness_errors[axis] * (
                np.median(growth) if isotropic else growth
            )
        if axis in unstructured_errors:
            samples = among_variables(loadings, correlations)
            unstructured_errors[axis] = _spread(samples, unstructured_errors[axis])
    return values._replace(
        uniqueness_errors=tuple(uniqueness_errors), unstructured_errors=unstructured_errors
    )


def _with_resampled_scales(
    values: Uncertainty, resamples: Resamples, unstructured: Sequence[int]
) -> Uncertainty:
    """Take the standard errors of the cells' scales and the shares of scatter from the resamples.

    Only a fit by `fit_extended` has these. Its joint factors are the resamples' last mode.
    """
    if resamples.scales is None or values.scale_errors is None:
        return values
    communalities = [1 - psi for psi in resamples.uniquenesses]
    joint_loadings, joint_correlations = resamples.loadings[-1], resamples.correlations[-1]
    shares = shares_of(joint_loadings, joint_correlations, communalities, unstructured)
    return values._replace(
        share_errors=jax.tree.map(_spread, shares, values.share_errors),
        scale_errors=_spread(resamples.scales, values.scale_errors),
    )


def _widened_by_resamples(values: Uncertainty, resamples: Resamples, level: float) -> Uncertainty:
    """Raise the standard errors of the mean, the coefficients and ν to the resamples' spread.

    These never shrink, since their formulas allow for few independent units, and resamples do not.
    """
    if resamples.coefficients is not None and values.coefficient_errors is not None:
        spread = resamples.coefficients.std(0, ddof=1)
        values = values._replace(coefficient_errors=np.maximum(values.coefficient_errors, spread))
    if values.nu_limits[0] < values.nu_limits[1]:  # ν was estimated
        low, high = percentile_limits(resamples.nu, level)
        spread = np.ptp(percentile_limits(resamples.nu, _ONE_ERROR)) / 2
        values = values._replace(
            nu_error=float(np.maximum(values.nu_error, spread)),
            nu_limits=(min(low, values.nu_limits[0]), max(high, values.nu_limits[1])),
        )
    mean_errors = np.maximum(values.mean_errors, resamples.mean.std(0, ddof=1))
    return values._replace(mean_errors=mean_errors)


def check_by_refitting(
    checked: Checked, resampler: Resampler, unstructured: Sequence[int], level: float
) -> Checked:
    """Compare the standard errors with ever more resamples, and take theirs if they never agree."""
    results: list[RefitResult] = []
    for count in _STAGES:
        results += resampler.run([_SEED], range(len(results), count), progress=None)
        n_converged = sum(fields is not None for _, fields in results)
        if n_converged <= count / 2:
            return checked._replace(unchecked=True)
        resamples = resampler.collected(results)
        if _all_agree(checked.values, resamples, unstructured):
            return checked
    values = _with_resampled_modes(checked.values, resamples)
    values = _with_resampled_scales(values, resamples, unstructured)
    return Checked(_widened_by_resamples(values, resamples, level), {}, resamples)
