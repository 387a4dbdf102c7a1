"""A loop whose batch narrows as its replicates finish.

Under `vmap`, every replicate sits through an ordinary loop until the slowest has finished. On an
accelerator this one runs until an eighth are left, gathers those, and goes on with them alone.

Jobs that few lanes of a wide batch need, packed side by side.

Under `vmap`, every lane sits through a loop until the last one has finished. Here the lanes that
have no jobs lend their places to those that have.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops, unstable
from tbfa_jax.runtime.placement import ACCELERATOR, current_path, traced_on
from tbfa_jax.runtime.trees import PyTree, choose, take

State = TypeVar("State")
Opened = Callable[[list[Array], PyTree], PyTree]  # of a function's captured arrays, and a state

# Each width compiles the loop's body again, so there are few: 10,000 replicates have three.
_SHRINKAGE, _NARROWEST = 8, 32


def _opened(function: Callable[[State], PyTree], state: State) -> tuple[Opened, list[Array]]:
    """Return the function with the arrays that it closes over as an argument, and those arrays."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, captured = unstable.opened(traced)

    def call(captured: list[Array], state: State) -> PyTree:
        leaves = jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(state))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return call, list(captured)


def _narrowing(
    running: Opened,
    body: Opened,
    axes: tuple[int | None, ...],
    captured: list[Array],
    states: State,
) -> State:
    """Run all these states to their ends. `axes` are those of the captured arrays, for `vmap`."""
    narrower = len(jax.tree.leaves(states)[0]) // _SHRINKAGE
    narrower *= narrower >= _NARROWEST

    def advance(captured: list[Array], state: State) -> State:
        return choose(running(captured, state), body(captured, state), state)

    def unfinished(states: State) -> Array:
        return jax.vmap(running, (list(axes), 0))(captured, states)

    step = functools.partial(jax.vmap(advance, (list(axes), 0)), captured)
    states = loops.while_loop(lambda states: unfinished(states).sum() > narrower, step, states)
    if not narrower:
        return states
    # Finished replicates fill any spare places, and stay as they are.
    chosen = jnp.argsort(~unfinished(states))[:narrower]
    gathered = [a if axis is None else a[chosen] for a, axis in zip(captured, axes, strict=True)]
    ends = _narrowing(running, body, axes, gathered, take(states, chosen))
    return jax.tree.map(lambda a, b: a.at[chosen].set(b, unique_indices=True), states, ends)


def narrowing_loop(
    running: Callable[[State], Array], body: Callable[[State], State], start: State
) -> State:
    """Do what `while_loop` does, with the batching that the module describes."""
    if current_path() != ACCELERATOR:
        return loops.while_loop(running, body, start)
    start = loops.varying(start)
    (test, of_test), (step, of_step) = _opened(running, start), _opened(body, start)

    def is_running(captured: list[Array], state: State) -> Array:
        return test(captured[: len(of_test)], state)

    def advance(captured: list[Array], state: State) -> State:
        return step(captured[len(of_test) :], state)

    def alone(captured: list[Array], state: State) -> State:
        return loops.while_loop(
            functools.partial(is_running, captured), functools.partial(advance, captured), state
        )

    # JAX batches the loops around this one several times, and `jit` lets them share one trace.
    @functools.partial(jax.jit, static_argnums=0)
    def together(axes: tuple[int | None, ...], captured: list[Array], states: State) -> State:
        run = functools.partial(_narrowing, is_running, advance, axes)
        return traced_on(ACCELERATOR, run)(captured, states)

    def rule(size: int, batched: list[PyTree], captured: list[Array], states: State) -> State:
        def widened(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jax.lax.broadcast(leaf, (size,))

        axes = tuple(0 if is_batched else None for is_batched in batched[0])
        return together(axes, captured, jax.tree.map(widened, states, batched[1]))

    return unstable.custom_vmap(alone, rule)([*of_test, *of_step], start)


T = TypeVar("T")


def map_needed(job: Callable[[Any, Array, Array], T], operands: Any, needed: Array, blank: T) -> T:
    """Stack `job(operands, k, True)` for the k that are `needed`, and `blank` for the others.

    The job must take every traced array among its operands. In a spare place its last argument is
    False, and it should end at once.
    """

    def run(operands: Any, needed: Array, results: T) -> T:
        # Every array has a leading axis of lanes.
        with loops.varying_like((operands, needed, results)):
            return _in_rounds(job, operands, needed, results)

    def one_lane(leaf: Any) -> Array:
        return jnp.asarray(leaf)[None]

    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(needed), *leaf.shape)), blank)
    arguments = jax.tree.map(one_lane, (operands, needed, blanks))
    return take(unstable.merging_vmap(run)(*arguments), 0)


def _in_rounds(
    job: Callable[[Any, Array, Array], T], operands: Any, needed: Array, results: T
) -> T:
    """A round does one job for each lane of the batch, or all the jobs of a single lane."""
    width, count = max(needed.shape), needed.sum(dtype=jnp.int32)
    order = jnp.argsort(~needed.ravel())
    queue = jnp.where(needed.ravel()[order], order, needed.size)

    def next_round(state: tuple[Array, T]) -> tuple[Array, T]:
        done, results = state
        turns = done + jnp.arange(width, dtype=jnp.int32)
        places = queue.at[turns].get(mode="fill", fill_value=needed.size)  # beyond the last lane
        lanes, numbers = jnp.divmod(places.astype(jnp.int32), needed.shape[1])
        found = jax.vmap(job)(take(operands, lanes), numbers, turns < count)
        return done + width, jax.tree.map(
            lambda table, new: table.at[lanes, numbers].set(new, mode="drop"), results, found
        )

    return loops.while_loop(lambda state: state[0] < count, next_round, (jnp.int32(0), results))[1]
