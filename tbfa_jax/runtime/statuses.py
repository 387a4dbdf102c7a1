"""The statuses of the fits within a user's function, by which an experiment counts failures.

The function need not return them. Every fit calls `record_status`, and there are three ways to
collect what it records:

- `watching_statuses` lists the statuses of fits that run outside transforms.
- `call_with_marks` reads those of a traced function. A traced status leaves a *mark* in the
  program, by `jax.ad_checkpoint.checkpoint_name`. That costs nothing, and is still there when JAX
  answers from its cache of a jitted function.
- `watching_all_statuses` also reaches into loops and branches, which a mark cannot leave. It
  traces the programs anew, with callbacks.
"""

import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterator

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.runtime.unstable import Equation, Jaxpr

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
def separate_programs() -> Callable[[bool], contextlib.AbstractContextManager[object]]:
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


def _holds_mark(equation: Equation, mark: str) -> bool:
    """Return whether an operation is this mark, or holds a program that contains it."""
    if equation.primitive.name == "name":
        return bool(equation.params["name"] == mark)
    inner = (unstable.opened(traced)[0] for traced in unstable.inner_jaxprs(equation))
    return any(_holds_mark(step, mark) for jaxpr in inner for step in jaxpr.eqns)


def _stages(jaxpr: Jaxpr, mark: str) -> list[list[Equation]]:
    """Cut a jaxpr's operations into runs, in which each one that holds the mark stands alone."""
    stages: list[list[Equation]] = []
    for is_marked, steps in itertools.groupby(jaxpr.eqns, lambda step: _holds_mark(step, mark)):
        if is_marked:
            stages.extend([step] for step in steps)
        else:
            stages.append(list(steps))
    return stages


def call_with_marks(function: Closure, mark: str, *arguments: PyTree) -> tuple[PyTree, list[Array]]:
    """Return the function's result and its marked values, also those within jitted functions.

    A mark within a loop or a branch cannot leave it, and raises `NotImplementedError`.
    """
    marked = []

    def run_stage(stage: Jaxpr, *values: Array) -> list[Array]:
        step = stage.eqns[0]
        if not _holds_mark(step, mark):
            return unstable.evaluate(stage, *values)
        inputs = dict(zip(stage.invars, values, strict=True))
        operands = [atom.val if unstable.is_literal(atom) else inputs[atom] for atom in step.invars]
        if step.primitive.name == "name":  # the mark itself, which passes its operand on
            marked.extend(operands)
            results = operands
        elif step.primitive.name == "jit":
            results = evaluate(step.params["jaxpr"], *operands)
        else:
            raise NotImplementedError(f"A marked value cannot leave a {step.primitive.name}.")
        outputs = dict(zip(step.outvars, results, strict=True))
        return [outputs[variable] for variable in stage.outvars]

    def evaluate(traced: Jaxpr, *operands: ArrayLike) -> list[Array]:
        jaxpr, constants = unstable.opened(traced)
        stages = _stages(jaxpr, mark)
        return unstable.evaluate_in_stages(jaxpr, stages, run_stage, (*constants, *operands))

    flat = evaluate(function.program.jaxpr, *function.values, *jax.tree.leaves(arguments))
    return function.program.structure.unflatten(flat), marked
