"""JAX's loops and branches, made to work inside `jax.shard_map`.

There an array's type says along which axes of the mesh it varies, and a loop's state must keep its
type. A state that starts from constants does not. So every state is declared to vary along all the
axes that the arguments of the enclosing program vary along.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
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
