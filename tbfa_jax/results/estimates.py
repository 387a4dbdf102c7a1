"""Labelled estimates with their errors and limits, from formulas or from resamples."""

from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.inference.rotations.simplicity import METHODS
from tbfa_jax.results.findings import Fitted


class Estimates(NamedTuple):
    """Four labelled arrays of one shape. NaN marks what is not available.

    Attributes:
        estimate: The values.
        error: Their standard errors.
        low: The lower limits of their confidence intervals.
        high: The upper limits.
    """

    estimate: LabelledArray
    error: LabelledArray
    low: LabelledArray
    high: LabelledArray


def factor_names(q: int) -> tuple[str, ...]:
    return tuple(f"factor {k + 1}" for k in range(q))


def _limits(value: np.ndarray, margin: np.ndarray, bounds: tuple[int, int] | None) -> Any:
    """value ± margin; between bounds, on the scale of Fisher's z, or of the logit."""
    if bounds is None:
        return value - margin, value + margin
    middle, half = np.mean(bounds), np.ptp(bounds) / 2
    r = np.clip((value - middle) / half, -1, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        z, step = np.arctanh(r), np.where(margin == 0, 0, margin / half / (1 - r**2))
        return middle + half * np.tanh(z - step), middle + half * np.tanh(z + step)


def _percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")


def nu_limits(fitted: Fitted) -> tuple[float, float]:
    if fitted.resamples is None:
        low, high = fitted._errors.values.nu_limits
    else:
        low, high = _percentiles(fitted.resamples.nu, fitted.level)
    return float(low), float(high)


def estimates(fitted: Fitted) -> dict[str, Estimates]:
    """Standardised loadings, uniquenesses and correlations by mode; the mean; the coefficients."""
    formulas, resamples = fitted._errors.values, fitted.resamples
    dims, labels = fitted.data.dims[1:], fitted.data.labels[1:]
    found = {}

    def add(key: str, value: Any, error: Any, axes: Any, bounds: Any = None) -> None:
        if resamples is None:
            limits = _limits(value, formulas.quantile * error, bounds)
        else:
            field, _, axis = key.partition(" ")
            draws = getattr(resamples, field)[int(axis) if axis else ...]
            error, limits = draws.std(0, ddof=1), _percentiles(draws, fitted.level)
        parts = (LabelledArray(np.array(a, float), *axes) for a in (value, error, *limits))
        found[key] = Estimates(*parts)

    rotation, errors = formulas.rotation, formulas.rotation_errors
    # The pattern of an oblique rotation may pass 1.
    reach = None if METHODS[fitted.rotation].oblique[0] else (-1, 1)
    for k, (dim, own) in enumerate(zip(dims, labels, strict=True)):
        factors = factor_names(len(rotation.correlations[k]))
        loadings = rotation.standardized_loadings[k], errors.standardized_loadings[k]
        add(f"loadings {k}", *loadings, ((dim, "factor"), (own, factors)), reach)
        uniquenesses = 1 - rotation.communalities[k], errors.communalities[k]
        add(f"uniquenesses {k}", *uniquenesses, ((dim,), (own,)), (0, 1))
        square = ("factor", "other factor"), (factors, factors)
        add(f"correlations {k}", rotation.correlations[k], errors.correlations[k], square, (-1, 1))
    add("mean", fitted.params.mean, formulas.mean_errors, (dims, labels))
    if fitted.design is not None:
        axes = ("covariate", *dims), (fitted.design.names, *labels)
        add("coefficients", fitted.slopes, formulas.coefficient_errors, axes)
    return found
