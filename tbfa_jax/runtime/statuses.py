"""The statuses of the fits within a user's function, by which an experiment counts failures.

A traced status leaves a mark in the program. The mark costs nothing, and is still there when JAX
answers from its cache of a jitted function.

Read the values that a traced function has marked with `jax.ad_checkpoint.checkpoint_name`.
"""

import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.runtime.unstable import Jaxpr

STATUS_MARK = "the status of a fit"

_statuses: contextvars.ContextVar[list[Array] | None] = contextvars.ContextVar("seen", default=None)
_listening = contextvars.ContextVar("listening", default=False)
# A compiled program calls back in a thread of JAX, so one listener at a time has this list.
_called_back: list[Array] = []
_one_listener = threading.RLock()


def record_status(status: Array) -> None:
    """Let an experiment know how a fit ended."""
    if is_concrete(status):
        if (statuses := _statuses.get()) is not None:
            statuses.append(status)
    elif _listening.get():
        jax.debug.callback(_call_back, status)
    else:
        checkpoint_name(status, STATUS_MARK)


def _call_back(status: Array) -> None:
    _called_back.append(status)


@contextlib.contextmanager
def watching_statuses() -> Iterator[list[Array]]:
    """Collect the statuses of the fits that run outside transforms."""
    statuses: list[Array] = []
    token = _statuses.set(statuses)
    try:
        yield statuses
    finally:
        _statuses.reset(token)


@functools.cache
def separate_programs() -> Any:
    """Return a setting under which JAX traces jitted functions anew. Make it before any thread."""
    return jax.make_user_context(False)


@contextlib.contextmanager
def watching_all_statuses() -> Iterator[list[Array]]:
    """Collect the statuses of all fits, also within `jit` and loops, by the end of the context."""
    with _one_listener, separate_programs()(True), watching_statuses() as statuses:
        token = _listening.set(True)
        try:
            yield statuses
        finally:
            _listening.reset(token)
            jax.effects_barrier()
            statuses += _called_back
            _called_back.clear()


def _holds_mark(equation: Any, mark: str) -> bool:
    if equation.primitive.name == "name":
        return bool(equation.params["name"] == mark)
    inner = (unstable.opened(traced)[0] for traced in unstable.inner_jaxprs(equation))
    return any(_holds_mark(step, mark) for jaxpr in inner for step in jaxpr.eqns)


def call_with_marks(function: Closure, mark: str, *arguments: PyTree) -> tuple[PyTree, list[Array]]:
    """Return the function's result and its marked values, also those within jitted functions.

    A mark within a loop or a branch cannot leave it, and raises `NotImplementedError`.
    """
    marked = []

    def evaluate(traced: Jaxpr, *operands: Array) -> list[Array]:
        jaxpr, constants = unstable.opened(traced)
        holders = {id(step) for step in jaxpr.eqns if _holds_mark(step, mark)}
        runs = itertools.groupby(jaxpr.eqns, lambda step: id(step) in holders and id(step))
        stages = [list(steps) for _, steps in runs]

        def run(stage: Jaxpr, *values: Array) -> list[Array]:
            step = stage.eqns[0]
            if id(step) not in holders:
                return unstable.evaluate(stage, *values)
            known = dict(zip(stage.invars, values, strict=True))
            results = [a.val if unstable.is_literal(a) else known[a] for a in step.invars]
            if step.primitive.name == "name":
                marked.extend(results)
            elif step.primitive.name == "jit":
                results = evaluate(step.params["jaxpr"], *results)
            else:
                raise NotImplementedError(f"A marked value cannot leave a {step.primitive.name}.")
            known = dict(zip(step.outvars, results, strict=True))
            return [known[variable] for variable in stage.outvars]

        return unstable.evaluate_in_stages(jaxpr, stages, run, (*constants, *operands))

    flat = evaluate(function.program.jaxpr, *function.values, *jax.tree.leaves(arguments))
    return function.program.structure.unflatten(flat), marked
