"""Many jobs of one kind, such as resamples or candidate ranks, run as their device likes best.

A job is an ordinary Python function that calls compiled programs. On a CPU each core takes one job
after another. On an accelerator, each job gets a thread, which stops at a program that is marked
`gathered`. Once all have stopped, that program runs once, under `vmap`, and they go on. So a search
is written once, and takes the same steps on every device.
"""

import collections
import contextvars
import functools
import queue
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.runtime.compiling import compiled, runs_at_once
from tbfa_jax.runtime.memory import batch_that_fits
from tbfa_jax.runtime.placement import CPU, path_for
from tbfa_jax.runtime.threads import in_background, in_threads, result_of
from tbfa_jax.runtime.trees import PyTree, take

Item = TypeVar("Item")
Result = TypeVar("Result")
Program = TypeVar("Program", bound=Callable[..., PyTree])

_MOST_JOBS = 64  # in a batch. Fewer are padded, so that all batches of a search share one program.


class _Call(NamedTuple):
    """A job's call of a program. The job waits until `answer` is set."""

    program: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    arguments: PyTree
    answer: Future[PyTree]

    @property
    def kind(self) -> Hashable:
        """The program, static arguments and shapes, which the calls in one batch must share."""
        leaves, structure = jax.tree.flatten(self.arguments)
        return self.program, self.static, structure, *map(np.shape, leaves)


# Where a job posts each call, and None when it has ended.
_POST: contextvars.ContextVar[queue.SimpleQueue[_Call | None] | None]
_POST = contextvars.ContextVar("post", default=None)


def gathered(n_static: int) -> Callable[[Program], Program]:
    """Mark a program whose calls may be batched. Its first `n_static` arguments are static."""

    def decorate(program: Program) -> Program:
        @functools.wraps(program)
        def call(*arguments: PyTree) -> PyTree:
            static, traced = arguments[:n_static], arguments[n_static:]
            post = _POST.get()
            if post is None or not runs_at_once(traced):
                return program(*arguments)
            waiting = _Call(program, static, traced, Future())
            post.put(waiting)
            return waiting.answer.result()

        return cast(Program, call)

    return decorate


@compiled("program", "static")
def _batch(program: Callable[..., PyTree], static: tuple[Hashable, ...], stacked: PyTree) -> PyTree:
    return jax.vmap(functools.partial(program, *static))(*stacked)


def _stack(*leaves: ArrayLike) -> ArrayLike:
    """Stack arrays in NumPy, which compiles nothing, unless some are on a device already."""
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    return xp.stack(leaves)


def _answer(calls: list[_Call], width: int) -> None:
    """Run calls of one kind as a batch of this width, and hand each its result."""
    padded = [call.arguments for call in calls] + [calls[0].arguments] * (width - len(calls))
    try:
        stacked = jax.tree.map(_stack, *padded)
        results = jax.device_get(_batch(calls[0].program, calls[0].static, stacked))
    except Exception as error:  # each job raises it, as it would have alone
        for call in calls:
            call.answer.set_exception(error)
        return
    for place, call in enumerate(calls):
        call.answer.set_result(take(results, place))


def _in_one_batch(job: Callable[[Item], Result], items: Sequence[Item], width: int) -> list[Result]:
    """Start a thread for each item, and answer the threads' calls together until all have ended."""
    post: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()

    def run(item: Item) -> Result:
        _POST.set(post)
        try:
            return job(item)
        finally:
            post.put(None)

    futures = [in_background(run, item) for item in items]
    n_running = len(items)
    while n_running:
        messages = [post.get() for _ in range(n_running)]  # one from each job
        calls = [call for call in messages if call is not None]
        n_running = len(calls)
        calls_by_kind = collections.defaultdict(list)
        for call in calls:
            calls_by_kind[call.kind].append(call)
        for alike in calls_by_kind.values():
            _answer(alike, width)
    return list(map(result_of, futures))


def side_by_side(
    job: Callable[[Item], Result], items: Sequence[Item], x: np.ndarray | jax.Array
) -> Iterator[Result]:
    """Yield the job's result for each item, in order. Each job fits a sample like x."""
    is_sharded = isinstance(x, jax.Array) and not x.is_fully_replicated
    is_within_a_job = _POST.get() is not None
    if is_sharded or is_within_a_job:  # the devices of a mesh must start programs in one order
        yield from map(job, items)
    elif path_for(x) == CPU:
        yield from in_threads(job, items, allowed=True)
    else:
        width = min(_MOST_JOBS, batch_that_fits(x.nbytes))
        for first in range(0, len(items), width):
            yield from _in_one_batch(job, items[first : first + width], width)
