"""Starting partitions for a mixture: the user's labels, or k-means that outliers do not capture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose, is_concrete
from tbfa_jax.solver.e_step import State, completed, whitening
from tbfa_jax.solver.problem import Data

UNLABELLED = -1
_LLOYD_STEPS = 10
_SEED_TRIALS = 16  # enough that one of them usually falls in a group of a twentieth of the sample
# Shortening more than the longest tenth also draws in the small groups. The limit in median squared
# lengths holds where more than a tenth are outliers.
_FULL_LENGTH_FRACTION, _MOST_MEDIANS = 0.9, 4
_UNBOUNDED_SHARE = 0.97  # leaves a distant group of more than 3% where it is


def as_group_numbers(labels: Any, n: int, count: int) -> Any:
    """Any labels as numbers below `count`. None, NaN, −1 and a mask all mean unlabelled."""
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
    groups = dict.fromkeys(v for v in values if v is not None and v == v and v != UNLABELLED)
    numbers = {group: k for k, group in enumerate(groups)}
    if not 0 < len(numbers) <= count:
        raise ValueError(f"init_labels names {len(numbers)} groups, but n_components is {count}.")
    given = np.array([numbers.get(value, UNLABELLED) for value in values], np.int32)
    if len(numbers) < count and (given != UNLABELLED).all():
        raise ValueError(
            f"init_labels puts all observations in {len(numbers)} groups, which leaves none for "
            f"the rest of the {count} components."
        )
    return given


def _white_residuals(state: State, data: Data) -> Array:
    blocks, params = completed(data, state.expectation), state.params
    white = whitening(blocks, params.mean, state.expectation.whiteners)(blocks.array)
    points = jnp.moveaxis(white, blocks.place(-1), 0).reshape(len(data.weights), -1)
    return jnp.where(data.weights[:, None] > 0, points, 0)


def _quantile(values: Array, data: Data, probability: float) -> Array:
    ordered, weights = lax.sort_key_val(values, data.weights)
    return ordered[jnp.argmax(jnp.cumsum(weights) >= probability * data.total)]


def _shortened(points: Array, squares: Array, limit: Array) -> Array:
    return points * jnp.sqrt(jnp.where(squares > limit, limit / squares, 1))[:, None]


def scaled_points(diagonal: State, data: Data) -> tuple[Array, Array]:
    """The standardised observations, (N, p): all drawn in to a bounded length, and only a few.

    The first withstands many outliers, but merges distant groups that lie in one direction.
    """
    points = _white_residuals(diagonal, data)
    squares = (points**2).sum(1)
    bounded = points * lax.rsqrt(1 + squares / points.shape[1])[:, None]
    return bounded, _shortened(points, squares, _quantile(squares, data, _UNBOUNDED_SHARE))


def whitened_points(fitted: State, data: Data) -> Array:
    """The white residuals of one fit to all the data, (N, p), with the longest tenth drawn in."""
    points = _white_residuals(fitted, data)
    squares = (points**2).sum(1)
    median, high = (
        _quantile(squares, data, probability) for probability in (0.5, _FULL_LENGTH_FRACTION)
    )
    return _shortened(points, squares, jnp.minimum(high, _MOST_MEDIANS * median))


def k_means(
    key: Array, points: Array, weights: Array, given: Array, count: int, runs: Array
) -> Array:
    """Memberships, (count, N): the tightest of some runs of greedy k-means++ and Lloyd's steps.

    An observation whose group is `given` stays in it, and such a group is seeded at their mean.
    """
    lengths = (points**2).sum(1)
    pinned = jax.nn.one_hot(given, count, dtype=points.dtype, axis=0)

    def squares(centres: Array) -> Array:
        return jnp.maximum((centres**2).sum(1)[:, None] - 2 * centres @ points.T + lengths[None], 0)

    def seed(nearest: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        key, member_weights = group
        chances = jnp.log(weights) + jnp.log(nearest + jnp.finfo(nearest.dtype).tiny)
        trials = points[jax.random.categorical(key, chances, shape=(_SEED_TRIALS,))]
        trials = jnp.where(
            member_weights.sum() > 0, (member_weights @ points / member_weights.sum())[None], trials
        )
        options = jnp.minimum(squares(trials), nearest[None])
        best = jnp.argmin(options @ weights)
        return options[best], trials[best]

    def members(centres: Array) -> Array:
        groups = jnp.where(given < 0, squares(centres).argmin(0).astype(given.dtype), given)
        return jax.nn.one_hot(groups, count, dtype=points.dtype, axis=0)

    def lloyd(_: Array, centres: Array) -> Array:
        member_weights = members(centres) * weights[None]
        sizes = member_weights.sum(1, keepdims=True)
        return jnp.where(sizes > 0, member_weights @ points / sizes, centres)

    def run(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        groups = jax.random.split(jax.random.fold_in(key, number), count), pinned * weights[None]
        centres = loops.scan(seed, jnp.full_like(lengths, 4 * lengths.max()), groups)[1]
        centres = loops.fori_loop(0, _LLOYD_STEPS, lloyd, centres)
        spread = squares(centres).min(0) @ weights
        return choose(spread < best[0], (spread, members(centres)), best)

    return loops.fori_loop(jnp.int32(0), runs, run, (jnp.array(jnp.inf, points.dtype), pinned))[1]
