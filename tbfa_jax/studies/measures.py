"""How a method did over the replicates, each with its Monte Carlo error.

Replicates lie along the first axis, and NaN leaves one out. The formulas are those of Morris, White
and Crowther (2019), which rsimsum follows.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

_RESAMPLES = 200  # which give a Monte Carlo error to 5%


class Measure(NamedTuple):
    value: Any
    error: Any


def _count(values: np.ndarray) -> np.ndarray:
    return (~np.isnan(values)).sum(0)


@np.errstate(all="ignore")  # too few replicates give NaN, and the counts say why
def mean_and_error(values: np.ndarray) -> Measure:
    count = _count(values)
    mean = np.where(np.isnan(values), 0, values).sum(0) / count
    squares = np.where(np.isnan(values), 0, (values - mean) ** 2).sum(0)
    return Measure(mean, np.sqrt(squares / (count - 1) / count))


@np.errstate(all="ignore")
def root_and_error(square: np.ndarray, error: np.ndarray) -> Measure:
    """By the delta method."""
    return Measure(np.sqrt(square), error / (2 * np.sqrt(square)))


@np.errstate(all="ignore")
def median_and_error(values: np.ndarray) -> Measure:
    """The error is read off the order statistics one binomial deviation to either side."""
    count, ordered = (
        _count(values),
        np.sort(np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)]), 0),
    )

    def at(place: np.ndarray) -> np.ndarray:
        place = np.clip(place, 0, np.maximum(count - 1, 0))[None]
        low, high = (
            np.take_along_axis(ordered, f(place).astype(int), 0)[0] for f in (np.floor, np.ceil)
        )
        return np.where(low == high, low, low + (place[0] % 1) * (high - low))

    middle, reach = (count - 1) / 2, np.sqrt(count) / 2
    error = (at(middle + reach) - at(middle - reach)) / 2
    return Measure(at(middle), np.where(count > 1, error, np.nan))


@np.errstate(all="ignore")
def rate_and_error(events: np.ndarray) -> Measure:
    """Of zeros and ones: √(p(1 − p)/n)."""
    rate = mean_and_error(events).value
    return Measure(rate, np.sqrt(rate * (1 - rate) / _count(events)))


@np.errstate(all="ignore")
def spread_and_error(values: np.ndarray) -> Measure:
    """The standard deviation s, with the error s/√(2(n − 1)) of normal estimates."""
    count = _count(values)
    spread = mean_and_error(values).error * np.sqrt(count)
    return Measure(spread, spread / np.sqrt(2 * (count - 1)))


class Estimated(NamedTuple):
    """One output over the replicates, with what goes with it. What is not known is NaN."""

    values: np.ndarray
    truth: np.ndarray
    errors: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @np.errstate(all="ignore")
    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The method's own, or else Wald's."""
        margin = scipy.special.ndtri((1 + level) / 2) * self.errors
        own = ~np.isnan(self.low) & ~np.isnan(self.high)
        return np.where(own, self.low, self.values - margin), np.where(
            own, self.high, self.values + margin
        )

    @np.errstate(all="ignore")
    def covered(self, level: float) -> np.ndarray:
        """One or zero, and NaN without an interval or a truth."""
        (low, high), truth = self.limits(level), self.truth
        unknown = np.isnan(low + truth) & np.isnan(high + truth)
        return np.where(unknown, np.nan, (low <= truth) & (truth <= high))


@np.errstate(all="ignore")
def measures_of(estimated: Estimated, level: float) -> dict[str, Measure]:
    values, truth, errors, _, _ = estimated
    misses = values - truth
    return {
        "mean": mean_and_error(values),
        "median": median_and_error(values),
        "bias": mean_and_error(misses),
        # The truth may differ between replicates, and its own spread is no error.
        "empirical error": spread_and_error(np.where(np.isfinite(truth), misses, values)),
        "model error": root_and_error(*mean_and_error(errors**2)),
        "RMSE": root_and_error(*mean_and_error(misses**2)),
        "coverage": rate_and_error(estimated.covered(level)),
        "width": mean_and_error(np.diff(estimated.limits(level), axis=0)[0]),
    }


def adjusted_power(pvalues: np.ndarray, of_null: np.ndarray, alpha: float) -> Measure:
    """Return the rate of rejection at the cutoff that rejects a share alpha under the null.

    The cutoff is itself estimated, from replicates with the same keys, so the Monte Carlo error
    comes from resampling the replicates. Ties at the cutoff count in part.
    """

    def power(rows: np.ndarray) -> float:
        null, alternative = (a[rows][~np.isnan(a[rows])] for a in (of_null, pvalues))
        if not len(null) or not len(alternative):
            return np.nan
        cutoff = np.quantile(null, alpha, method="inverted_cdf")
        share = (alpha - (null < cutoff).mean()) / (null == cutoff).mean()
        return float((alternative < cutoff).mean() + share * (alternative == cutoff).mean())

    resamples = np.random.default_rng(0).integers(len(pvalues), size=(_RESAMPLES, len(pvalues)))
    return Measure(power(np.arange(len(pvalues))), np.std(list(map(power, resamples)), ddof=1))
