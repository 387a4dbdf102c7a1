"""Lags count neighbours, so observations that are keyed by dates must be in order of time."""

import numpy as np

from tbfa_jax.data.keys import Keys, time_of
from tbfa_jax.data.labelled import has_labels, observation_keys
from tbfa_jax.data.messages import quote_some, warn

_LARGE_GAP = 5  # times the usual step: more than a long weekend among trading days


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _warn_of_spacing(keys: Keys, seconds: np.ndarray) -> None:
    """Warn of repeated dates and of large gaps, among keys that are in order of time."""
    steps = np.diff(seconds)
    if (tied := np.flatnonzero(steps == 0)).size:
        warn(
            f"Dates repeat, such as {keys[tied[0]]!r}, but lags count observations, one to a step "
            "of time. To allow for dependence within a date, give the dates as clusters."
        )
    if steps.any() and (gaps := steps > _LARGE_GAP * np.median(steps[steps > 0])).any():
        k = int(steps.argmax())
        warn(
            f"The dates have {gaps.sum()} large gap{'s' * int(gaps.sum() > 1)}, the longest from "
            f"{keys[k]!r} to {keys[k + 1]!r}. Lags count observations, so those on either side "
            "are taken as neighbours."
        )


def time_order(keys: Keys) -> np.ndarray | None:
    """Return the positions that sort dated observations by time, (N,), or None to leave them.

    They are left if their keys are no dates, or are in order already. For lags, backwards is as
    good as forwards.
    """
    if not keys.are_ids:
        return None
    times = list(map(time_of, keys))
    if None in times:
        if all(map(str.isdecimal, keys)) and not _is_monotone(np.array(keys, float)):
            warn(
                f"Lags take the observations in the order given, {quote_some(keys, 3)}. If these "
                "numbers are times, sort the data by them."
            )
        return None
    seconds = np.array(times, "datetime64[us]").astype(np.int64) / 1e6
    order = np.argsort(seconds, kind="stable")
    _warn_of_spacing(keys.take(order), seconds[order])
    return None if _is_monotone(seconds) else order


def require_time_order(x: object) -> None:
    """Refuse a series whose observations are keyed by dates that do not rise."""
    if not has_labels(x) or not (keys := observation_keys(x)).are_ids:
        return
    times = [time for time in map(time_of, keys) if time is not None]
    if len(times) == len(keys) and times != sorted(times):
        raise ValueError("A series must be in order of time, and these dates are not. Sort them.")
