"""Starting partitions for a mixture: the user's labels, or k-means that outliers do not capture.

k-means sees each observation as a point: its residual, scaled or whitened. The longest points are
shortened first, or an outlier would get a group to itself.
"""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose, is_concrete
from tbfa_jax.solver.e_step import IterationState, completed, whitening
from tbfa_jax.solver.problem import ArrangedSample

UNLABELLED = -1
_LLOYD_STEPS = 10
_SEED_TRIALS = 16  # enough that one of them usually falls in a group of a twentieth of the sample
# Shortening more than the longest tenth also draws in the small groups. The limit in median squared
# lengths holds where more than a tenth are outliers.
_FULL_LENGTH_FRACTION, _MOST_MEDIANS = 0.9, 4
_UNBOUNDED_SHARE = 0.97  # leaves a distant group of more than 3% where it is


def _is_label(value: Hashable) -> bool:
    is_nan = value != value
    return value is not None and not is_nan and value != UNLABELLED


def as_group_numbers(labels: Any, n: int, count: int) -> Tensor:
    """Return a user's labels, of any kind, as group numbers below `count`, (n,).

    None, NaN, −1 and a masked entry all become `UNLABELLED`, as everything does without labels.
    """
    if labels is None:
        return np.full(n, UNLABELLED, np.int32)
    if np.shape(labels) != (n,):
        raise ValueError(
            f"init_labels needs a label for each of {n} observations, not {np.shape(labels)}."
        )
    if not is_concrete(labels):
        if not jnp.isdtype(labels.dtype, ("integral", "bool")):
            raise ValueError(f"Traced init_labels must be integers, not {labels.dtype}.")
        return labels.astype(jnp.int32)

    if hasattr(labels, "notna"):  # pandas has several kinds of missing value
        labels = labels.astype(object).where(labels.notna(), None)
    values = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    values = [value.item() if isinstance(value, Array) else value for value in values]
    distinct = dict.fromkeys(filter(_is_label, values))  # in the order of their first appearance
    numbers = {label: k for k, label in enumerate(distinct)}
    if not 0 < len(numbers) <= count:
        raise ValueError(f"init_labels names {len(numbers)} groups, but n_components is {count}.")
    groups = np.array([numbers.get(value, UNLABELLED) for value in values], np.int32)
    if len(numbers) < count and (groups != UNLABELLED).all():
        raise ValueError(
            f"init_labels puts all observations in {len(numbers)} groups, which leaves none for "
            f"the rest of the {count} components."
        )
    return groups


def _white_residuals(state: IterationState, data: ArrangedSample) -> Array:
    """Return the whitened residuals at this state, (N, p). They are zero without a weight."""
    blocks = completed(data, state.expectation)
    white = whitening(blocks, state.params.mean, state.expectation.whiteners)(blocks.array)
    points = jnp.moveaxis(white, blocks.place(-1), 0).reshape(len(data.weights), -1)
    return jnp.where(data.weights[:, None] > 0, points, 0)


def _quantile(values: Array, data: ArrangedSample, probability: float) -> Array:
    """Return a quantile of the values, (N,), under the data's weights."""
    ordered, weights = lax.sort_key_val(values, data.weights)
    return ordered[jnp.argmax(jnp.cumsum(weights) >= probability * data.total)]


def _shortened(points: Array, squares: Array, limit: Array) -> Array:
    """Return the points, (N, p), with their squared lengths `squares` cut down to `limit`."""
    return points * jnp.sqrt(jnp.where(squares > limit, limit / squares, 1))[:, None]


def scaled_points(diagonal: IterationState, data: ArrangedSample) -> tuple[Array, Array]:
    """Return the observations, standardised by a diagonal model, as two sets of points, (N, p).

    In the first, all are drawn in to a bounded length. It withstands many outliers, but merges
    distant groups that lie in one direction. In the second, only the longest few are drawn in.
    """
    points = _white_residuals(diagonal, data)
    squares = (points**2).sum(1)
    bounded = points * lax.rsqrt(1 + squares / points.shape[1])[:, None]
    return bounded, _shortened(points, squares, _quantile(squares, data, _UNBOUNDED_SHARE))


def whitened_points(fitted: IterationState, data: ArrangedSample) -> Array:
    """Return the whitened residuals of a fit to all the data, (N, p), the longest ones drawn in."""
    points = _white_residuals(fitted, data)
    squares = (points**2).sum(1)
    median = _quantile(squares, data, 0.5)
    high = _quantile(squares, data, _FULL_LENGTH_FRACTION)
    return _shortened(points, squares, jnp.minimum(high, _MOST_MEDIANS * median))


def k_means(
    key: Array, points: Array, weights: Array, known_groups: Array, count: int, runs: Array
) -> Array:
    """Partition the points, (N, p), and return their memberships as ones and zeros, (count, N).

    Each of the `runs` seeds its centres by greedy k-means++ and then takes Lloyd's steps. The
    tightest wins. An observation with a group in `known_groups`, (N,), stays in it, and such a
    group is seeded at the mean of those members.
    """
    squared_lengths = (points**2).sum(1)
    known_members = jax.nn.one_hot(known_groups, count, dtype=points.dtype, axis=0)

    def squared_distances(centres: Array) -> Array:
        """Return those from each centre to each point, (centres, N)."""
        squares = (centres**2).sum(1)[:, None] - 2 * centres @ points.T + squared_lengths[None]
        return jnp.maximum(squares, 0)

    def add_centre(to_nearest: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the squared distances to the nearest centre after adding one, and that centre."""
        group_key, member_weights = group
        logits = jnp.log(weights) + jnp.log(to_nearest + jnp.finfo(to_nearest.dtype).tiny)
        trials = points[jax.random.categorical(group_key, logits, shape=(_SEED_TRIALS,))]
        has_members = member_weights.sum() > 0
        members_mean = member_weights @ points / member_weights.sum()
        trials = jnp.where(has_members, members_mean[None], trials)
        with_trial = jnp.minimum(squared_distances(trials), to_nearest[None])
        best = jnp.argmin(with_trial @ weights)
        return with_trial[best], trials[best]

    def memberships(centres: Array) -> Array:
        is_unknown = known_groups < 0
        nearest = squared_distances(centres).argmin(0).astype(known_groups.dtype)
        groups = jnp.where(is_unknown, nearest, known_groups)
        return jax.nn.one_hot(groups, count, dtype=points.dtype, axis=0)

    def lloyd_step(_: Array, centres: Array) -> Array:
        member_weights = memberships(centres) * weights[None]
        sizes = member_weights.sum(1, keepdims=True)
        return jnp.where(sizes > 0, member_weights @ points / sizes, centres)

    def run(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the sum of squares and the memberships of this run, or of a tighter one before."""
        group_keys = jax.random.split(jax.random.fold_in(key, number), count)
        groups = group_keys, known_members * weights[None]
        # No two points are farther apart than this, so it stands for having no centre yet.
        farthest = jnp.full_like(squared_lengths, 4 * squared_lengths.max())
        _, centres = loops.scan(add_centre, farthest, groups)
        centres = loops.fori_loop(0, _LLOYD_STEPS, lloyd_step, centres)
        spread = squared_distances(centres).min(0) @ weights
        least_spread, _ = best
        return choose(spread < least_spread, (spread, memberships(centres)), best)

    before_any_run = jnp.array(jnp.inf, points.dtype), known_members
    _, members = loops.fori_loop(jnp.int32(0), runs, run, before_any_run)
    return members
