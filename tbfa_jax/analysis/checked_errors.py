"""The standard errors that an analysis prints: the sandwich's, wherever they can be shown to hold.

The delta method fails in two ways. A rotation's criterion may be nearly flat or have rival optima,
which shows when draws from the sandwich are rotated. Or the sandwich itself may be off, as with
more cells than observations and very heavy tails, which only refitting shows. All random numbers
have fixed seeds, so the errors repeat.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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
    Resampler,
    Resamples,
    Result,
    among_variables,
    matched,
)

_AGREEMENT = 1.15  # the factor within which two kinds of errors agree, in the median over a mode
_STAGES = (20, 60, 200)  # resamples in all; the next stage runs only if the errors disagree
_SEED = 271828
_RARE_JUMPS = 0.01  # a share of the draws
_ONE_ERROR = 0.6827  # the level of an interval that reaches one standard error to either side


class Checked(NamedTuple):
    """Standard errors, and where they come from."""

    values: Uncertainty
    drawn: dict[int, float]  # the modes whose errors are from draws, with their shares of jumps
    resamples: Resamples | None = None  # if the errors are from these
    unchecked: bool = False  # most refits failed


def _spread(samples: np.ndarray, formulas: np.ndarray) -> np.ndarray:
    """Return the standard deviations, but NaN wherever the formulas withhold an error."""
    return np.where(np.isnan(formulas), np.nan, samples.std(0, ddof=1))


def _agrees(samples: np.ndarray, formulas: np.ndarray) -> bool:
    if not (compared := formulas > 0).any():
        return True
    ratio = np.median(samples.std(0, ddof=1)[compared] / formulas[compared])
    return bool(1 / _AGREEMENT < ratio < _AGREEMENT)


def _with_mode(fields: Rotation, axis: int, **changed: np.ndarray) -> Rotation:
    def replaced(name: str) -> tuple[np.ndarray, ...]:
        each = getattr(fields, name)
        return (*each[:axis], changed[name], *each[axis + 1 :])

    return fields._replace(**{name: replaced(name) for name in changed})  # type: ignore[arg-type]


def _with_factors(
    values: Uncertainty, axis: int, loadings: np.ndarray, correlations: np.ndarray
) -> Uncertainty:
    """Take one mode's errors from samples of its standardised loadings and correlations."""
    estimate, errors = jax.tree.map(np.asarray, (values.rotation, values.rotation_errors))
    before = errors.standardized_loadings[axis]
    after = _spread(loadings, before)
    # In the data's units, a loading also has the error of its variable's deviation.
    both = estimate.loadings, estimate.standardized_loadings
    squares = [(a[axis] ** 2).sum(1, keepdims=True) for a in both]
    variances = squares[0] / np.where(squares[1] > 0, squares[1], 1)
    of_deviation = np.maximum(errors.loadings[axis] ** 2 - variances * before**2, 0)
    explained = (loadings * (loadings @ correlations)).mean(1)
    changed = _with_mode(
        errors,
        axis,
        standardized_loadings=after,
        loadings=np.sqrt(variances * after**2 + of_deviation),
        correlations=_spread(correlations, errors.correlations[axis]),
        variance_explained=_spread(explained, errors.variance_explained[axis]),
    )
    return values._replace(rotation_errors=changed)


def through_the_rotation(
    values: Uncertainty, rotate: Callable[[Params], Rotation], axes: Sequence[int]
) -> Checked:
    """Rotate each draw from the sandwich, and take their spread where the delta method differs."""
    axes = [axis for axis in axes if len(values.rotation.transforms[axis]) > 1]
    if values.draws is None or not axes:
        return Checked(values, {})
    count = len(values.draws.nu)
    each = [matched(rotate(take(values.draws, k)), values.rotation) for k in range(count)]
    drawn = {}
    for axis in axes:
        loadings, correlations, angles = (
            np.stack([draw[name][axis] for draw in each])
            for name in ("loadings", "correlations", "angles")
        )
        jumps = float((angles > JUMP_DEGREES).mean())
        formulas = np.asarray(values.rotation_errors.standardized_loadings[axis])
        if jumps > _RARE_JUMPS or not _agrees(loadings, formulas):
            values, drawn[axis] = _with_factors(values, axis, loadings, correlations), jumps
    return Checked(values, drawn)


def _all_agree(values: Uncertainty, resamples: Resamples, unstructured: Sequence[int]) -> bool:
    for axis, loadings in enumerate(resamples.loadings):
        formulas = np.asarray(values.rotation_errors.standardized_loadings[axis])
        if axis in unstructured:
            loadings = among_variables(loadings, resamples.correlations[axis])
            formulas = (values.unstructured_errors or {}).get(axis, np.nan * loadings[0])
        if not _agrees(loadings, np.where(loadings.std(0) > 0, formulas, np.nan)):
            return False
    return True


def _from_resamples(
    values: Uncertainty, resamples: Resamples, unstructured: Sequence[int], level: float
) -> Uncertainty:
    """Put the resamples' spread in the place of every error.

    Those of the mean, the coefficients and ν only grow, since their formulas allow for few units.
    """
    of_uniquenesses, among = list(values.uniqueness_errors), dict(values.unstructured_errors or {})
    for axis, pair in enumerate(zip(resamples.loadings, resamples.correlations, strict=True)):
        values = _with_factors(values, axis, *pair)
        before = np.asarray(values.rotation_errors.communalities[axis])
        after = _spread(resamples.uniquenesses[axis], before)
        errors = _with_mode(values.rotation_errors, axis, communalities=after)
        values = values._replace(rotation_errors=errors)
        if axis < len(of_uniquenesses):
            growth = np.divide(after, before, out=np.ones_like(after), where=before > 0)
            of_uniquenesses[axis] = of_uniquenesses[axis] * (
                growth if np.ndim(of_uniquenesses[axis]) else np.median(growth)
            )
        if axis in among:
            among[axis] = _spread(among_variables(*pair), among[axis])
    if resamples.scales is not None and values.scale_errors is not None:
        shared = [1 - psi for psi in resamples.uniquenesses]
        shares = shares_of(resamples.loadings[-1], resamples.correlations[-1], shared, unstructured)
        values = values._replace(
            share_errors=jax.tree.map(_spread, shares, values.share_errors),
            scale_errors=_spread(resamples.scales, values.scale_errors),
        )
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
    return values._replace(
        uniqueness_errors=tuple(of_uniquenesses),
        unstructured_errors=among,
        mean_errors=np.maximum(values.mean_errors, resamples.mean.std(0, ddof=1)),
    )


def by_refitting(
    checked: Checked, resampler: Resampler, unstructured: Sequence[int], level: float
) -> Checked:
    """Compare the errors with ever more resamples, and take theirs if the two never agree."""
    results: list[Result] = []
    for count in _STAGES:
        results += resampler.run([_SEED], range(len(results), count), progress=None)
        if sum(fields is not None for _, fields in results) <= count / 2:
            return checked._replace(unchecked=True)
        resamples = resampler.collected(results)
        if _all_agree(checked.values, resamples, unstructured):
            return checked
    return Checked(_from_resamples(checked.values, resamples, unstructured, level), {}, resamples)
