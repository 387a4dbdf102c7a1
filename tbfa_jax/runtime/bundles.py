"""Batch a function by a second one, which is quicker for many replicates but cannot finish all.

A *bundle* is a group of replicates that the second function solves together. It says for each
whether the result holds, and the first function then solves the rest again.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops, unstable
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, traced_on, with_batching
from tbfa_jax.runtime.trees import PyTree

Result = TypeVar("Result")

BUNDLE = 50  # replicates that a CPU solves together, which then stay in its cache
MOST_BUNDLED_CELLS = 2**15  # of a sample. A larger one's passes take nearly all of its time.
# The second function doubles the time to compile. On a CPU it repays that after so many fits.
_REPAID_AFTER = 20_000
_LEAST_SHARE = 0.2  # of a bundle's results that must hold, or it cost more than it saved
_ROUNDS = 8  # in which an accelerator could solve all replicates again
_PREFERRED = contextvars.ContextVar("bundles preferred", default=False)


@contextlib.contextmanager
def preferring_bundles(preferred: bool = True) -> Iterator[None]:
    """Let the fits that are traced here go in bundles on any device, as a long study does."""
    token = _PREFERRED.set(preferred)
    try:
        yield
    finally:
        _PREFERRED.reset(token)


def bundles_are_preferred() -> bool:
    """Return whether this call lies within `preferring_bundles`."""
    return _PREFERRED.get()


def in_bundles(
    alone: Callable[[PyTree], Result],
    together: Callable[[PyTree], tuple[Result, Array]],
    preferred: bool,
) -> Callable[[PyTree], Result]:
    """Return `alone`, with a rule for `vmap` that first tries `together` wherever that pays.

    Both take one replicate's argument. `together` gives the same result, and whether it holds.
    Unless it is `preferred`, a CPU takes it only for a huge batch, and an accelerator never does.
    """

    def batching(path: str, alone: Callable[[PyTree], Result]) -> Callable[[PyTree], Result]:
        def rule(size: int, batched: list[PyTree], argument: PyTree) -> Result:
            def run(argument: PyTree) -> Result:
                def argument_of(index: Array) -> PyTree:
                    def lane(has_lanes: bool, leaf: Array) -> Array:
                        return leaf[index] if has_lanes else leaf

                    return jax.tree.map(lane, batched[0], argument)

                def solve_one(index: Array) -> Result:
                    return alone(argument_of(index))

                if path == CPU and size < (BUNDLE if preferred else _REPAID_AFTER):
                    return lax.map(solve_one, jnp.arange(size))
                width = BUNDLE if path == CPU else size
                results, holds = _try_bundles(lambda k: together(argument_of(k)), size, width)
                return _solve_the_rest(solve_one, results, holds, path)

            return unstable.sequential_vmap(traced_on(path, run))(argument)  # for a further vmap

        alone = jax.jit(alone)  # so that the rule need not trace it again
        return unstable.custom_vmap(alone, rule)

    # The loop over the replicates that are left gives results that vary, so all paths must.
    return with_batching(
        lambda argument: loops.varying(alone(argument)),
        functools.partial(batching, CPU),
        functools.partial(batching, ACCELERATOR) if preferred else None,
    )


def _try_bundles(
    attempt: Callable[[Array], tuple[Result, Array]], size: int, widest: int
) -> tuple[Result, Array]:
    """Return `attempt(k)` for k below `size`: the results, and which of them hold, (size,).

    It goes a bundle at a time, and gives up after one in which few results hold.
    """
    n_bundles = math.ceil(size / widest)
    attempt = jax.jit(jax.vmap(attempt))
    if n_bundles == 1:
        return attempt(jnp.arange(size))
    width = math.ceil(size / n_bundles)
    # Spare places repeat the last replicate.
    members = jnp.minimum(jnp.arange(n_bundles * width), size - 1).reshape(n_bundles, width)
    shapes = jax.eval_shape(attempt, members[0])

    def next_bundle(pays: Array, numbers: Array) -> tuple[Array, tuple[Result, Array]]:
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        results, holds = loops.cond(pays, lambda: attempt(numbers), lambda: nothing)
        return holds.sum() > int(_LEAST_SHARE * width), (results, holds)

    _, bundles = loops.scan(next_bundle, jnp.array(True), members)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], bundles)


def _solve_the_rest(
    solve_one: Callable[[Array], Result], results: Result, holds: Array, path: str
) -> Result:
    """Solve again the replicates whose results do not hold: one at a time on a CPU."""
    width = 1 if path == CPU else math.ceil(len(holds) / _ROUNDS)
    queue = jnp.argsort(holds)  # those that do not hold come first

    def next_round(turn: Array, results: Result) -> Result:
        if width == 1:
            chosen = queue[turn]
            solved = solve_one(chosen)
        else:
            chosen = lax.dynamic_slice(queue, [turn * width], [width])
            solved = jax.vmap(solve_one)(chosen)
        places = jnp.where(holds[chosen], len(holds), chosen)  # a spare place changes nothing
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), results, solved)

    n_rounds = ((~holds).sum() + width - 1) // width
    return loops.fori_loop(0, n_rounds, next_round, results)
