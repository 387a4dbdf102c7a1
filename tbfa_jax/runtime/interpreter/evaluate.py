"""Run a traced program in NumPy, one operation after another, so that nothing waits for XLA.

XLA takes milliseconds to compile each kernel of a program, and NumPy microseconds to run it on
small data. An operation without a rule in `rules`, such as a sort, is left to JAX.

A jaxpr, JAX's record of a traced program, is translated once into steps that read and write
numbered *places* in a list of values. The form of a jaxpr is not stable API: one that is not
understood raises NotImplementedError, and the caller then compiles it.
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
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import Atom, Equation, Jaxpr, inner_jaxprs, is_literal, opened
from tbfa_jax.runtime.xla_options import cpu_options

Program = Callable[..., list[np.ndarray]]

# Primitives that only wrap a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_PROGRAMS: weakref.WeakKeyDictionary[Jaxpr, Program] = weakref.WeakKeyDictionary()
# Work is counted in calls of NumPy and not in seconds, so that a script repeats exactly.
_ENTRIES_PER_CALL = 2000  # writing so many entries of an array takes as long as one call
_CALLS_PER_COMPILED = 300  # so many calls take as long as compiling one operation


@dataclasses.dataclass
class Account:
    """The work that a program may still do in NumPy before compiling it would have been cheaper.

    The caller keeps one account over all runs of a program. `left` is in calls of NumPy, and is
    None until the first run sets it from the program's number of operations.
    """

    left: float | None = None


_ACCOUNT: contextvars.ContextVar[Account] = contextvars.ContextVar("account")


def _spend(work: float) -> None:
    """Charge work to the running program's account, and give up once that is overdrawn."""
    account = _ACCOUNT.get()
    assert account.left is not None
    account.left -= work
    if account.left < 0:
        raise NotImplementedError("It is time to compile this program.")


def _count_operations(traced: Jaxpr) -> int:
    """Return the number of operations in a jaxpr, with those of all the programs within it."""
    jaxpr, _ = opened(traced)
    within = (inner for equation in jaxpr.eqns for inner in inner_jaxprs(equation))
    return len(jaxpr.eqns) + sum(map(_count_operations, within))


class _Step(NamedTuple):
    """One operation, on numbered places in a list of values."""

    function: Callable[..., PyTree]
    multiple_results: bool
    operands: list[int]
    results: list[tuple[int, tuple[int, ...], np.dtype]]  # place, shape and type
    finished: set[int]  # values that no later step needs

    @property
    def work(self) -> float:
        """The step's cost, in calls of NumPy."""
        return 1 + sum(math.prod(shape) for _, shape, _ in self.results) / _ENTRIES_PER_CALL


def _while(
    test: Program, body: Program, n_for_test: int, n_for_body: int, *operands: np.ndarray
) -> list[np.ndarray]:
    """Run a while loop. The operands are the test's constants, the body's, and then the state.

    Under `vmap` the test has a value for each *lane*, or member of the batch, and a lane that has
    ended keeps its state.
    """
    for_test = operands[:n_for_test]
    for_body = operands[n_for_test : n_for_test + n_for_body]
    state = list(operands[n_for_test + n_for_body :])
    while (running := test(*for_test, *state)[0]).any():
        after = body(*for_body, *state)
        if not running.all():  # the transposes put the lanes last, where they broadcast
            pairs = zip(after, state, strict=True)
            after = [np.where(running.T, new.T, old.T).T for new, old in pairs]
        state = after
    return state


def _scan(equation: Equation) -> Program:
    """Return the function that runs a scan.

    Its operands are constants, the state, and the arrays that are scanned over. Its results are the
    state, and the stacked outputs. What is scanned over or stacked is known by having one axis more
    outside the body than inside.
    """
    jaxpr, length = equation.params["jaxpr"], equation.params["length"]
    body = _program(jaxpr)
    rounds = range(length)[::-1] if equation.params["reverse"] else range(length)

    def count_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == kind.ndim for atom, kind in zip(outside, inside, strict=True))

    n_state = count_unstacked(equation.outvars, jaxpr.out_avals)
    n_unscanned = count_unstacked(equation.invars, jaxpr.in_avals)
    n_constants = n_unscanned - n_state
    types: list[Any] = [variable.aval for variable in equation.outvars[n_state:]]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        constants, scanned = operands[:n_constants], operands[n_unscanned:]
        state = list(operands[n_constants:n_unscanned])
        stacks = [np.empty(kind.shape, kind.dtype) for kind in types]
        for k in rounds:
            results = body(*constants, *state, *(array[k, ...] for array in scanned))
            state = results[:n_state]
            for stack, result in zip(stacks, results[n_state:], strict=True):
                stack[k] = result
        return state + stacks

    return run


def _operation(equation: Equation) -> Callable[..., PyTree]:
    """Return the function that carries out one operation on NumPy's arrays."""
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
    by_jax = functools.partial(equation.primitive.bind, **params)
    if name == "custom_linear_solve":  # its loop may pass over the data many times
        return jax.jit(by_jax, compiler_options=cpu_options())
    return by_jax  # JAX compiles it once for each shape


def _perform(steps: list[_Step], values: list[np.ndarray | None]) -> None:
    """Carry out the steps, writing their results into `values` and freeing what is finished."""
    for function, multiple_results, operands, results, finished in steps:
        returned = function(*[values[place] for place in operands])
        outputs = returned if multiple_results else [returned]
        for (place, shape, dtype), output in zip(results, outputs, strict=True):
            values[place] = value = np.asarray(output, dtype)
            if value.shape != shape:
                raise NotImplementedError(f"{function} gave {value.shape} for {shape}.")
        for place in finished:
            values[place] = None


def _needed_steps(jaxpr: Jaxpr, outputs: list[int], place: Callable[[Atom], int]) -> list[_Step]:
    """Return, in order, the steps on which the values in the places `outputs` depend."""
    steps, needed = [], set(outputs)
    for equation in reversed(jaxpr.eqns):  # from the end, to see what is needed and for how long
        results = [(place(atom), atom.aval.shape, atom.aval.dtype) for atom in equation.outvars]
        if any(result in needed for result, _, _ in results):
            operands = list(map(place, equation.invars))
            finished = set(operands) - needed
            multiple_results = equation.primitive.multiple_results
            steps.append(_Step(_operation(equation), multiple_results, operands, results, finished))
            needed |= finished
    return steps[::-1]


def _fold_constants(steps: list[_Step], known: list[np.ndarray | None]) -> list[_Step]:
    """Carry out the steps that depend on no argument, into `known`, and return the others.

    They are then not repeated in each round of a loop.
    """
    remaining = []
    constant = {place for place, value in enumerate(known) if value is not None}
    for step in steps:
        if constant.issuperset(step.operands):
            _spend(step.work)
            _perform([step._replace(finished=set())], known)
            constant.update(place for place, _, _ in step.results)
        else:
            remaining.append(step)
    return remaining


def _translate(traced: Jaxpr) -> Program:
    """Return a function of NumPy's arrays that does what the jaxpr does."""
    jaxpr, constants = opened(traced)
    places: dict[int, int] = {}  # by the identity of an atom
    known: list[np.ndarray | None] = []  # the value in each place, if no argument changes it

    def place(atom: Atom) -> int:
        if id(atom) not in places:
            places[id(atom)] = len(known)
            kind: Any = atom.aval
            known.append(np.asarray(atom.val, kind.dtype) if is_literal(atom) else None)
        return places[id(atom)]

    inputs, outputs = list(map(place, jaxpr.invars)), list(map(place, jaxpr.outvars))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        known[place(variable)] = np.asarray(value, variable.aval.dtype)
    steps = _fold_constants(_needed_steps(jaxpr, outputs, place), known)
    work = sum(step.work for step in steps)

    def run(*arguments: np.ndarray) -> list[np.ndarray]:
        _spend(work)
        values: list[Any] = known.copy()
        for k, argument in zip(inputs, arguments, strict=True):
            values[k] = argument
        _perform(steps, values)
        return [values[k] for k in outputs]

    return run


def _program(jaxpr: Jaxpr) -> Program:
    """Return a jaxpr's translation, which is made once."""
    if jaxpr not in _PROGRAMS:
        _PROGRAMS[jaxpr] = _translate(jaxpr)
    return _PROGRAMS[jaxpr]


def interpret(
    function: Callable[..., PyTree], *arguments: PyTree, account: Account | None = None
) -> PyTree:
    """Return `function(*arguments)` for concrete arrays. It equals the compiled result to rounding.

    With an `account`, it raises NotImplementedError once its runs have cost as much as compiling.
    """
    jaxpr, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    account, leaves = account or Account(math.inf), jax.tree.leaves(arguments)
    token = _ACCOUNT.set(account)
    try:
        if account.left is None:
            account.left = _CALLS_PER_COMPILED * _count_operations(jaxpr)
        pairs = zip(leaves, jaxpr.in_avals, strict=True)
        with np.errstate(all="ignore"):  # as in JAX, a NaN is a value like any other
            results = _program(jaxpr)(*(np.asarray(leaf, kind.dtype) for leaf, kind in pairs))
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise NotImplementedError("NumPy cannot run this program.") from error
    finally:
        _ACCOUNT.reset(token)
    # As from a compiled program, the results go to the device that an argument was put on.
    placed = [leaf for leaf in leaves if getattr(leaf, "committed", False)]
    devices = (device for leaf in placed for device in leaf.devices())
    results = jax.device_put(results, next(devices, None))
    return jax.tree.unflatten(jax.tree.structure(types), results)
