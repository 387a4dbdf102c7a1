"""How a method did over the replicates: each measure, with its Monte Carlo error.

The summaries of `monte_carlo`, `bootstrap` and `experiment` all take their formulas from here.
Replicates lie along the first axis, (R, ...), and a measure has the shape of the other axes. NaN
leaves a replicate out, and n counts the rest. Too few replicates give NaN without a warning, since
the tables show the counts.

The formulas are those of Morris, White and Crowther (2019), which rsimsum follows, except that the
Monte Carlo error of a standard deviation does not take the estimates to be normal.
"""

from typing import NamedTuple

import numpy as np
import scipy

_RESAMPLES = 200  # which give a Monte Carlo error to 5%


class Measure(NamedTuple):
    """A measure of performance, and its Monte Carlo error."""

    value: np.ndarray | float
    error: np.ndarray | float


def _count(values: np.ndarray) -> np.ndarray:
    return (~np.isnan(values)).sum(0)


@np.errstate(all="ignore")
def mean_and_error(values: np.ndarray) -> Measure:
    """Return the mean, with the Monte Carlo error s/√n."""
    count = _count(values)
    mean = np.where(np.isnan(values), 0, values).sum(0) / count
    squares = np.where(np.isnan(values), 0, (values - mean) ** 2).sum(0)
    return Measure(mean, np.sqrt(squares / (count - 1) / count))


@np.errstate(all="ignore")
def root_mean_square_and_error(values: np.ndarray) -> Measure:
    """Return √mean(v²). By the delta method, its error is that of mean(v²) over twice the root."""
    mean_square, error = mean_and_error(values**2)
    root = np.sqrt(mean_square)
    return Measure(root, error / (2 * root))


@np.errstate(all="ignore")
def spread_and_error(values: np.ndarray) -> Measure:
    """Return the standard deviation s, with a Monte Carlo error that holds for any finite kurtosis.

    s² is a mean of squared deviations, so it has the error of a mean, and s has that over 2s. This
    is about s√((κ − 1)/4n) for the kurtosis κ. The usual s/√(2(n − 1)) is the case κ = 3, and is
    too small for estimates with heavy tails, such as those of ν.
    """
    count = _count(values)
    mean, error_of_mean = mean_and_error(values)
    spread = error_of_mean * np.sqrt(count)
    squares = (values - mean) ** 2 * count / (count - 1)
    error = mean_and_error(squares).error / (2 * spread)
    return Measure(spread, np.where(spread == 0, 0.0, error))


@np.errstate(all="ignore")
def rate_and_error(events: np.ndarray) -> Measure:
    """Return the share p of ones among zeros and ones, with the binomial error √(p(1 − p)/n)."""
    rate = mean_and_error(events).value
    return Measure(rate, np.sqrt(rate * (1 - rate) / _count(events)))


@np.errstate(all="ignore")
def median_and_error(values: np.ndarray) -> Measure:
    """Return the median, with a Monte Carlo error from the order statistics.

    The number of values below the true median is binomial, with the standard deviation √n/2. The
    error is half the distance between the values that lie so many places to either side.
    """
    count = _count(values)
    # NaN sorts last. One more line of it gives something to read where there is no replicate.
    blank = np.full((1, *values.shape[1:]), np.nan)
    ordered = np.sort(np.concatenate([values, blank]), 0)

    def order_statistic(place: np.ndarray) -> np.ndarray:
        """Interpolate between the two sorted values around a place, which counts from 0."""
        place = np.clip(place, 0, np.maximum(count - 1, 0))[None]
        low = np.take_along_axis(ordered, np.floor(place).astype(int), 0)[0]
        high = np.take_along_axis(ordered, np.ceil(place).astype(int), 0)[0]
        return np.where(low == high, low, low + (place[0] % 1) * (high - low))

    middle, reach = (count - 1) / 2, np.sqrt(count) / 2
    error = (order_statistic(middle + reach) - order_statistic(middle - reach)) / 2
    return Measure(order_statistic(middle), np.where(count > 1, error, np.nan))


class Estimated(NamedTuple):
    """An estimate over the replicates, with what goes with it. What is not known is NaN.

    Attributes:
        values: The estimates, (R, ...). The other fields have the same shape.
        truth: The true values, which may differ between replicates.
        errors: The standard errors that the method gave.
        low: The lower confidence limits that it gave.
        high: The upper ones.
    """

    values: np.ndarray
    truth: np.ndarray
    errors: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @np.errstate(all="ignore")
    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each replicate's lower and upper confidence limit.

        They are the method's where it gave both, and otherwise Wald's at this level: the estimate
        ± z standard errors.
        """
        margin = scipy.special.ndtri((1 + level) / 2) * self.errors
        has_limits = ~np.isnan(self.low) & ~np.isnan(self.high)
        low = np.where(has_limits, self.low, self.values - margin)
        high = np.where(has_limits, self.high, self.values + margin)
        return low, high

    @np.errstate(all="ignore")
    def covered(self, level: float) -> np.ndarray:
        """Return 1 where the interval holds the truth and 0 where not; NaN if either is unknown."""
        low, high = self.limits(level)
        unknown = np.isnan(low + self.truth) & np.isnan(high + self.truth)
        return np.where(unknown, np.nan, (low <= self.truth) & (self.truth <= high))


@np.errstate(all="ignore")
def measures_of(estimated: Estimated, level: float) -> dict[str, Measure]:
    """Return the measures of an estimate, by the names of their columns in a summary.

    "empirical error" is the estimates' standard deviation, and "model error" the root mean square
    of their standard errors. "width" is the mean length of the confidence intervals.
    """
    values, truth = estimated.values, estimated.truth
    misses = values - truth
    low, high = estimated.limits(level)
    return {
        "mean": mean_and_error(values),
        "median": median_and_error(values),
        "bias": mean_and_error(misses),
        # The truth may differ between replicates, and its spread is no fault of the method.
        "empirical error": spread_and_error(np.where(np.isfinite(truth), misses, values)),
        "model error": root_mean_square_and_error(estimated.errors),
        "RMSE": root_mean_square_and_error(misses),
        "coverage": rate_and_error(estimated.covered(level)),
        "width": mean_and_error(high - low),
    }


def _power_at_true_size(pvalues: np.ndarray, null_pvalues: np.ndarray, alpha: float) -> float:
    """Return the rate of rejection at the cutoff that rejects a share alpha under the null."""
    alternative = pvalues[~np.isnan(pvalues)]
    null = null_pvalues[~np.isnan(null_pvalues)]
    if not len(null) or not len(alternative):
        return np.nan
    cutoff = np.quantile(null, alpha, method="inverted_cdf")
    # As in a randomised test, a p-value at the cutoff rejects with the chance that makes the size
    # exactly alpha.
    chance_at_cutoff = (alpha - (null < cutoff).mean()) / (null == cutoff).mean()
    below, at_cutoff = (alternative < cutoff).mean(), (alternative == cutoff).mean()
    return float(below + chance_at_cutoff * at_cutoff)


def adjusted_power(pvalues: np.ndarray, null_pvalues: np.ndarray, alpha: float) -> Measure:
    """Return the power that a test would have if its true size were alpha.

    The p-values under the alternative and under the null both have shape (R,). The cutoff is itself
    estimated, from replicates with the same keys, so the Monte Carlo error comes from resampling
    the replicates in pairs.
    """
    count = len(pvalues)
    resamples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    powers = [_power_at_true_size(pvalues[rows], null_pvalues[rows], alpha) for rows in resamples]
    power = _power_at_true_size(pvalues, null_pvalues, alpha)
    return Measure(power, float(np.std(powers, ddof=1)))
