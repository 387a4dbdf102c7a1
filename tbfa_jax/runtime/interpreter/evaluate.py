"""Run a traced program in NumPy, one operation after another, so that nothing waits for XLA.

XLA takes milliseconds to compile each kernel of a program, and NumPy microseconds to run it on
small data. An operation without a rule in `rules`, such as a sort, is left to JAX.
The form of a jaxpr is not stable API: one that is not understood raises NotImplementedError.
"""

import contextvars
import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.runtime.interpreter.rules import IGNORED, RULES
from tbfa_jax.runtime.xla_options import cpu_options

Program = Callable[..., list[np.ndarray]]

# Primitives that only wrap a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_PROGRAMS: weakref.WeakKeyDictionary[Any, Program] = weakref.WeakKeyDictionary()
# Work is counted in calls of NumPy, so that a script repeats exactly. Writing the first number of
# entries takes as long as one call, and compiling one operation as long as the second number.
_ENTRIES_PER_CALL, _CALLS_PER_COMPILED = 2000, 300


@dataclasses.dataclass
class Account:
    """The work that a program may still do here, or None before its first run."""

    left: float | None = None


_ACCOUNT: contextvars.ContextVar[Any] = contextvars.ContextVar("account")


def _spend(work: float) -> None:
    account = _ACCOUNT.get()
    account.left -= work
    if account.left < 0:
        raise NotImplementedError("It is time to compile this program.")


def _operations(closed: Any) -> int:
    """Those of a jaxpr, and of all within it."""
    equations = getattr(closed, "jaxpr", closed).eqns
    settings = (own for equation in equations for own in equation.params.values())
    inner = (a for own in settings for a in (own if isinstance(own, tuple) else [own]))
    return len(equations) + sum(_operations(own) for own in inner if hasattr(own, "eqns"))


class _Step(NamedTuple):
    """One operation, on numbered places in a list of values."""

    function: Callable[..., Any]
    multiple_results: bool
    operands: list[int]
    results: list[tuple[int, tuple[int, ...], np.dtype]]  # place, shape and type
    finished: set[int]  # values that no later step needs

    @property
    def work(self) -> float:
        return 1 + sum(math.prod(shape) for _, shape, _ in self.results) / _ENTRIES_PER_CALL


def _while(test: Program, body: Program, of_test: int, of_body: int, *operands: Any) -> Any:
    """The operands are the test's constants, the body's, and then the state.

    Under `vmap` the test has a value for each lane, and a lane that has ended keeps its state.
    """
    state = list(operands[of_test + of_body :])
    while (running := test(*operands[:of_test], *state)[0]).any():
        after = body(*operands[of_test : of_test + of_body], *state)
        if not running.all():  # the transposes put the lanes last, where they broadcast
            after = [np.where(running.T, a.T, b.T).T for a, b in zip(after, state, strict=True)]
        state = after
    return state


def _scan(equation: Any) -> Program:
    """What is scanned over, or stacked, has one axis more outside the body than inside."""
    jaxpr, length = equation.params["jaxpr"], equation.params["length"]
    body, order = _program(jaxpr), slice(None, None, -1 if equation.params["reverse"] else 1)

    def count_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    carried = count_unstacked(equation.outvars, jaxpr.out_avals)
    whole = count_unstacked(equation.invars, jaxpr.in_avals)
    types = [variable.aval for variable in equation.outvars[carried:]]

    def run(*operands: Any) -> Any:
        constants, state = operands[: whole - carried], list(operands[whole - carried : whole])
        stacks = [np.empty(kind.shape, kind.dtype) for kind in types]
        for k in range(length)[order]:
            results = body(*constants, *state, *(stack[k, ...] for stack in operands[whole:]))
            state = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[k] = result
        return state + stacks

    return run


def _operation(equation: Any) -> Callable[..., Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _program(params[_CALLS[name]])
    if name == "while":
        parts = _program(params["cond_jaxpr"]), _program(params["body_jaxpr"])
        return functools.partial(_while, *parts, params["cond_nconsts"], params["body_nconsts"])
    if name == "scan":
        return _scan(equation)
    if name == "cond":
        branches = list(map(_program, params["branches"]))
        return lambda index, *operands: branches[int(index)](*operands)
    if name in RULES:  # a parameter that the rule does not know raises TypeError
        return functools.partial(RULES[name], **{k: params[k] for k in params.keys() - IGNORED})
    alone = functools.partial(equation.primitive.bind, **params)
    if name == "custom_linear_solve":  # its loop may pass over the data many times
        return jax.jit(alone, compiler_options=cpu_options())
    return alone  # JAX compiles it once for each shape


def _perform(steps: list[_Step], values: list[Any]) -> None:
    for function, several, operands, results, finished in steps:
        found = function(*[values[k] for k in operands])
        for (k, shape, dtype), value in zip(results, found if several else [found], strict=True):
            values[k] = value = np.asarray(value, dtype)
            if value.shape != shape:
                raise NotImplementedError(f"{function} gave {value.shape} for {shape}.")
        for k in finished:
            values[k] = None


def _translate(closed: Any) -> Program:
    jaxpr = getattr(closed, "jaxpr", closed)
    places: dict[int, int] = {}
    known: list[Any] = []

    def place(variable: Any) -> int:
        if id(variable) not in places:
            places[id(variable)], literal = len(known), hasattr(variable, "val")
            known.append(np.asarray(variable.val, variable.aval.dtype) if literal else None)
        return places[id(variable)]

    inputs, outputs = list(map(place, jaxpr.invars)), list(map(place, jaxpr.outvars))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[place(variable)] = np.asarray(value, variable.aval.dtype)
    steps, needed = [], set(outputs)
    for equation in reversed(jaxpr.eqns):  # from the end, to see what is needed and for how long
        results = [(place(v), v.aval.shape, v.aval.dtype) for v in equation.outvars]
        if any(result in needed for result, _, _ in results):
            operands, several = (
                list(map(place, equation.invars)),
                equation.primitive.multiple_results,
            )
            finished = set(operands) - needed
            steps.append(_Step(_operation(equation), several, operands, results, finished))
            needed |= finished
    # What depends on no argument is computed now, and not in each round of a loop.
    late, constant = [], {k for k, value in enumerate(known) if value is not None}
    for step in reversed(steps):
        if constant.issuperset(step.operands):
            _spend(step.work)
            _perform([step._replace(finished=set())], known)
            constant.update(k for k, _, _ in step.results)
        else:
            late.append(step)
    work = sum(step.work for step in late)

    def run(*arguments: np.ndarray) -> list[np.ndarray]:
        _spend(work)
        values = known.copy()
        for k, argument in zip(inputs, arguments, strict=True):
            values[k] = argument
        _perform(late, values)
        return [values[k] for k in outputs]

    return run


def _program(jaxpr: Any) -> Program:
    if jaxpr not in _PROGRAMS:
        _PROGRAMS[jaxpr] = _translate(jaxpr)
    return _PROGRAMS[jaxpr]


def interpret(function: Callable[..., Any], *arguments: Any, account: Account | None = None) -> Any:
    """`function(*arguments)` for concrete arrays. It equals the compiled result to rounding.

    With an `account`, it raises NotImplementedError once its runs have cost as much as compiling.
    """
    jaxpr, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    account, leaves = account or Account(math.inf), jax.tree.leaves(arguments)
    token = _ACCOUNT.set(account)
    try:
        if account.left is None:
            account.left = _CALLS_PER_COMPILED * _operations(jaxpr)
        given = zip(leaves, jaxpr.in_avals, strict=True)
        with np.errstate(all="ignore"):  # as in JAX, a NaN is a value like any other
            results = _program(jaxpr)(*(np.asarray(a, kind.dtype) for a, kind in given))
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise NotImplementedError("NumPy cannot run this program.") from error
    finally:
        _ACCOUNT.reset(token)
    devices = (device for a in leaves if getattr(a, "committed", False) for device in a.devices())
    results = jax.device_put(results, next(devices, None))
    return jax.tree.unflatten(jax.tree.structure(types), results)
