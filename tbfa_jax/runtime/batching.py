"""Batched loops for an accelerator, in which finished or idle lanes do not take up room.

Under `vmap`, every lane (a member of the batch) sits through an ordinary loop until the slowest
has finished. Two functions here avoid that:

- `narrowing_loop` runs until an eighth of the lanes are left, and goes on with those alone.
- `map_needed` is for jobs that few lanes need. Lanes without jobs lend their places to the others.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops, unstable
from tbfa_jax.runtime.placement import ACCELERATOR, current_path, traced_on
from tbfa_jax.runtime.trees import PyTree, choose, take

State = TypeVar("State")
Result = TypeVar("Result")
# A function of a loop's state, which takes the arrays that it closed over as its first argument.
OpenFunction = Callable[[list[Array], PyTree], PyTree]

# Each width compiles the loop's body again, so there are few: 10,000 replicates have three.
_SHRINKAGE = 8
_NARROWEST = 32


def _without_closure(
    function: Callable[[State], PyTree], state: State
) -> tuple[OpenFunction, list[PyTree]]:
    """Return the function with the arrays that it closes over as an argument, and those arrays."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, captured = unstable.opened(traced)

    def call(captured: list[Array], state: State) -> PyTree:
        leaves = unstable.evaluate(jaxpr, *jax.tree.leaves(state), constants=captured)
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return call, list(captured)


def _run_and_narrow(
    running: OpenFunction,
    body: OpenFunction,
    axes: tuple[int | None, ...],
    captured: list[Array],
    states: State,
) -> State:
    """Run a batch of states to their ends. `axes` is 0 for each captured array that has lanes."""
    next_width = len(jax.tree.leaves(states)[0]) // _SHRINKAGE
    if next_width < _NARROWEST:
        next_width = 0

    def advance(captured: list[Array], state: State) -> State:
        return choose(running(captured, state), body(captured, state), state)

    def unfinished(states: State) -> Array:
        return jax.vmap(running, (list(axes), 0))(captured, states)

    step = functools.partial(jax.vmap(advance, (list(axes), 0)), captured)
    states = loops.while_loop(lambda states: unfinished(states).sum() > next_width, step, states)
    if not next_width:
        return states
    # Finished replicates fill any spare places, and stay as they are.
    chosen = jnp.argsort(~unfinished(states))[:next_width]
    gathered = [
        array if axis is None else array[chosen] for array, axis in zip(captured, axes, strict=True)
    ]
    ends = _run_and_narrow(running, body, axes, gathered, take(states, chosen))
    return jax.tree.map(
        lambda leaf, end: leaf.at[chosen].set(end, unique_indices=True), states, ends
    )


def narrowing_loop(
    running: Callable[[State], Array], body: Callable[[State], State], start: State
) -> State:
    """Run a `while_loop` whose batch, on an accelerator, narrows as its lanes finish."""
    if current_path() != ACCELERATOR:
        return loops.while_loop(running, body, start)
    start = loops.varying(start)
    # To drop a lane, the rule for `vmap` must see every array that the loop reads.
    test, captured_by_test = _without_closure(running, start)
    step, captured_by_step = _without_closure(body, start)

    def is_running(captured: list[Array], state: State) -> Array:
        return test(captured[: len(captured_by_test)], state)

    def advance(captured: list[Array], state: State) -> State:
        return step(captured[len(captured_by_test) :], state)

    def alone(captured: list[Array], state: State) -> State:
        return loops.while_loop(
            functools.partial(is_running, captured), functools.partial(advance, captured), state
        )

    # JAX batches the loops around this one several times, and `jit` lets them share one trace.
    @functools.partial(jax.jit, static_argnums=0)
    def together(axes: tuple[int | None, ...], captured: list[Array], states: State) -> State:
        run = functools.partial(_run_and_narrow, is_running, advance, axes)
        return traced_on(ACCELERATOR, run)(captured, states)

    def rule(size: int, batched: list[PyTree], captured: list[Array], states: State) -> State:
        def widened(leaf: Array, has_lanes: bool) -> Array:
            return leaf if has_lanes else jax.lax.broadcast(leaf, (size,))

        captured_has_lanes, state_has_lanes = batched
        axes = tuple(0 if has_lanes else None for has_lanes in captured_has_lanes)
        return together(axes, captured, jax.tree.map(widened, states, state_has_lanes))

    return unstable.custom_vmap(alone, rule)([*captured_by_test, *captured_by_step], start)


def map_needed(
    job: Callable[[PyTree, Array, Array], Result], operands: PyTree, needed: Array, blank: Result
) -> Result:
    """Stack `job(operands, k, True)` for the k that are `needed`, and `blank` for the others.

    Under `vmap`, the jobs of all lanes are packed side by side. The solver's restarts are such
    jobs, and packing them makes a batch with Heywood cases 2.1 times as fast on the accelerator's
    path.

    `needed` is a mask, (K,). The job must take every traced array among its operands. In a spare
    place its last argument is False, and it should end at once.
    """

    def run_lanes(operands: PyTree, needed: Array, results: Result) -> Result:
        with loops.varying_like((operands, needed, results)):
            return _in_rounds(job, operands, needed, results)

    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(needed), *leaf.shape)), blank)
    one_lane = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (operands, needed, blanks))
    return take(unstable.merging_vmap(run_lanes)(*one_lane), 0)


def _in_rounds(
    job: Callable[[PyTree, Array, Array], Result], operands: PyTree, needed: Array, results: Result
) -> Result:
    """Write the results of the jobs that are `needed`, (lanes, K), into `results`, (lanes, K, …).

    A round has room for one job of each lane, or for all K jobs of a single lane.
    """
    width, n_jobs = max(needed.shape), needed.sum(dtype=jnp.int32)
    order = jnp.argsort(~needed.ravel())
    # A spare place points beyond the last lane, so that its result is dropped.
    queue = jnp.where(needed.ravel()[order], order, needed.size)

    def next_round(state: tuple[Array, Result]) -> tuple[Array, Result]:
        done, results = state
        turns = done + jnp.arange(width, dtype=jnp.int32)
        places = queue.at[turns].get(mode="fill", fill_value=needed.size)
        lanes, numbers = jnp.divmod(places.astype(jnp.int32), needed.shape[1])
        outputs = jax.vmap(job)(take(operands, lanes), numbers, turns < n_jobs)
        return done + width, jax.tree.map(
            lambda table, new: table.at[lanes, numbers].set(new, mode="drop"), results, outputs
        )

    _, results = loops.while_loop(
        lambda state: state[0] < n_jobs, next_round, (jnp.int32(0), results)
    )
    return results
