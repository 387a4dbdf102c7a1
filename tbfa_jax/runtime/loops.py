"""JAX's loops and branches, made to work inside `jax.shard_map`.

There an array's type says along which axes of the mesh it varies, and a loop's state must keep its
type. A state that starts from constants does not. So every state is declared to vary along all the
axes that the arguments of the enclosing program vary along.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import is_tracer, varying_axes, without_varying_checks

T = TypeVar("T")
_AXES: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("axes", default=frozenset())


@contextlib.contextmanager
def varying_like(arguments: PyTree) -> Iterator[None]:
    """Within this context, let `varying` declare the axes along which any argument varies."""
    tracers = filter(is_tracer, jax.tree.leaves(arguments))
    token = _AXES.set(frozenset().union(*map(varying_axes, tracers)))
    try:
        yield
    finally:
        _AXES.reset(token)


def varying(tree: T) -> T:
    """Return the same values, typed as varying. Outside `jax.shard_map` this does nothing."""
    axes = _AXES.get()
    if not axes:
        return tree

    def declared(leaf: Array) -> Array:
        return lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf))), to="varying")

    return jax.tree.map(declared, tree)


def with_foreign_loops(function: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """Wrap a function that runs another library's loops, which do not declare what varies.

    It is traced with the types' check off, so it must be one that is never differentiated.
    """

    def unchecked(argument: PyTree) -> T:
        if not _AXES.get():
            return function(argument)
        with without_varying_checks(), varying_like(()):
            result = function(jax.tree.map(lambda leaf: leaf.copy(), argument))  # drops the axes
        return varying(result)

    return unchecked


def _with_varying_result(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *arguments: varying(function(*arguments))


def while_loop(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    return lax.while_loop(running, _with_varying_result(body), varying(start))


def fori_loop(first: int | Array, end: int | Array, body: Callable[[Array, T], T], start: T) -> T:
    return lax.fori_loop(first, end, _with_varying_result(body), varying(start))


def scan(
    body: Callable[[T, PyTree], tuple[T, PyTree]],
    start: T,
    inputs: PyTree = None,
    length: int | None = None,
    unroll: bool = False,
) -> tuple[T, PyTree]:
    return lax.scan(_with_varying_result(body), varying(start), inputs, length, unroll=unroll)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return lax.cond(condition, _with_varying_result(if_true), _with_varying_result(if_false))


def while_loop_with_packed_scalars(
    running: Callable[[T], Array], body: Callable[[T], T], start: T, loop: Callable[..., Any]
) -> T:
    """Run a `loop` such as `while_loop` for a state with many scalars, all of one type.

    XLA runs one kernel for each array that a loop carries, so they travel as one vector.
    """
    leaves, structure = jax.tree.flatten(start)
    is_scalar = [jnp.ndim(leaf) == 0 for leaf in leaves]

    def pack(state: T) -> tuple[Array, list[Array]]:
        pairs = list(zip(jax.tree.leaves(state), is_scalar, strict=True))
        return jnp.stack([a for a, scalar in pairs if scalar]), [
            a for a, scalar in pairs if not scalar
        ]

    def unpack(packed: tuple[Array, list[Array]]) -> T:
        scalars, arrays = iter(packed[0]), iter(packed[1])
        return jax.tree.unflatten(
            structure, [next(scalars if scalar else arrays) for scalar in is_scalar]
        )

    return unpack(loop(lambda s: running(unpack(s)), lambda s: pack(body(unpack(s))), pack(start)))


def update_in_turn(
    measure: Callable[[int, list[T]], Any],
    update: Callable[[Any, T], T],
    items: list[T],
    *,
    alike: bool,
) -> list[T]:
    """For each k in turn, `items[k] = update(measure(k, items), items[k])`.

    If the items are `alike` in shape, `update` is compiled once for all, which shortens the first
    call. A loop cannot index a list, so it updates the head of a queue and puts that last.
    """
    items = list(items)
    if not alike or len(items) == 1:
        for k in range(len(items)):
            items[k] = update(measure(k, items), items[k])
        return items

    def update_head(index: Array, queue: list[T]) -> list[T]:
        branches = [lambda k=k: measure(k, queue[-k:] + queue[:-k]) for k in range(len(queue))]
        return [
            *queue[1:],
            update(lax.switch(index, list(map(_with_varying_result, branches))), queue[0]),
        ]

    return fori_loop(0, len(items), update_head, items)
