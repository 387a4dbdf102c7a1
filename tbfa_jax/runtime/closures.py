"""Users' functions as values, so that what we compile follows each function as it is now.

`jax.jit` knows a function by its identity, and keeps the values that it saw first. Here a function
is traced on every call. Its arrays and floats become arguments of our program, and the rest is
known by a *fingerprint* of its operations: so new values compile nothing, and changed operations
compile anew. A jaxpr is JAX's record of a trace, and `runtime/unstable.py` explains the words for
its parts. A *rule* is a function's own derivative or batching, as `jax.custom_jvp` gives it.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.placement import current_path, on_path
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.runtime.unstable import Atom, Equation, Jaxpr


class _Fingerprint:
    """A large tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Fingerprint) and self.parts == other.parts)


# JAX keeps the jaxpr of a jitted function, so each of those is described once.
_FINGERPRINTS: weakref.WeakKeyDictionary[Jaxpr, _Fingerprint] = weakref.WeakKeyDictionary()
_HAS_RULES: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


def _contents(value: ArrayLike) -> Hashable:
    """Return an array's type, shape and bytes."""
    if jax.dtypes.issubdtype(getattr(value, "dtype", np.float64), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _has_custom_rule(equation: Equation) -> bool:
    """Return whether an operation brings its own rule for a derivative or for `vmap`."""
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))


def _fingerprint(traced: Jaxpr) -> _Fingerprint:
    """Describe all that decides the values of a jaxpr, with its variables numbered."""
    numbers: dict[object, int] = {}

    def operand(atom: Atom) -> Hashable:
        if unstable.is_literal(atom):
            return _contents(atom.val)
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def setting(value: object, of_rule: bool) -> Hashable:
        if unstable.is_jaxpr(value):
            if value not in _FINGERPRINTS:
                _FINGERPRINTS[value] = _fingerprint(value)
            return _FINGERPRINTS[value]
        if isinstance(value, tuple | list):
            return tuple(setting(item, of_rule) for item in value)
        # A custom rule is a new object in every trace. It does not change the values, and
        # `differentiable_closure_of` follows it where derivatives are taken.
        if of_rule and not isinstance(value, int | str):
            return str(type(value))
        return value

    def operation(equation: Equation) -> Hashable:
        of_rule = _has_custom_rule(equation)
        settings = ((name, setting(value, of_rule)) for name, value in equation.params.items())
        return equation.primitive, *map(operand, (*equation.invars, *equation.outvars)), *settings

    jaxpr, constants = unstable.opened(traced)
    return _Fingerprint(
        tuple(map(operand, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(map(operation, jaxpr.eqns)),
        tuple(map(operand, jaxpr.outvars)),
        tuple(map(_contents, constants)),
    )


@dataclasses.dataclass(frozen=True)
class _Program:
    """The part of a closure by which JAX looks up what it has compiled."""

    fingerprint: _Fingerprint
    structure: jax.tree_util.PyTreeDef  # of the result
    jaxpr: Jaxpr = dataclasses.field(compare=False)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function, for arguments of the types that it was traced with. It is a pytree."""

    values: list[ArrayLike]  # the arrays and floats that it closed over
    program: _Program

    def __call__(self, *arguments: PyTree) -> PyTree:
        flat = unstable.evaluate(self.program.jaxpr, *self.values, *jax.tree.leaves(arguments))
        return self.program.structure.unflatten(flat)

    @property
    def outline(self) -> tuple[str, ...]:
        """The names of the function's operations, which do not depend on shapes or values."""
        return tuple(equation.primitive.name for equation in self.program.jaxpr.eqns)

    @property
    def result(self) -> PyTree:
        """The shapes and types of what the function returns."""
        types = (atom.aval for atom in self.program.jaxpr.outvars)
        return self.program.structure.unflatten(
            jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types
        )


def closure_of(function: Callable[..., PyTree], *arguments: PyTree) -> Closure:
    """Trace the function as it is now. The arguments may be mere shapes."""
    with on_path(current_path()):  # a CPU and an accelerator ask for different precisions
        # A new lambda each time, or JAX would answer from its own cache.
        trace = jax.make_jaxpr(lambda *tracers: function(*tracers), return_shape=True)
        traced, result = trace(*arguments)
    jaxpr, values = unstable.with_values_as_arguments(traced)
    return Closure(values, _Program(_fingerprint(jaxpr), jax.tree.structure(result), jaxpr))


def _holders_of_rules(traced: Jaxpr) -> Iterator[Jaxpr | None]:
    """Yield each jitted function that holds a custom rule, and None for a rule outside those."""
    for equation in unstable.opened(traced)[0].eqns:
        if _has_custom_rule(equation):
            yield None
        for inner in unstable.inner_jaxprs(equation):
            if equation.primitive.name != "jit":
                yield from _holders_of_rules(inner)
                continue
            if inner not in _HAS_RULES:
                _HAS_RULES[inner] = bool(list(_holders_of_rules(inner)))
            if _HAS_RULES[inner]:
                yield inner


def differentiable_closure_of(
    function: Callable[..., PyTree], vector: jax.ShapeDtypeStruct, *others: PyTree
) -> Closure:
    """Trace a function that will be differentiated twice in its first argument.

    Its custom derivative rules are followed too. JAX itself keeps the rules within a jitted
    function, so such a function is known by its identity. Any other rule is known by the
    derivatives that it gives now.
    """
    closure = closure_of(function, vector, *others)
    program = closure.program
    rules: list[Hashable] = list(_holders_of_rules(program.jaxpr))

    def second_derivative(closure: Closure, point: Array, *others: PyTree) -> PyTree:
        def first_derivative(point: Array) -> PyTree:
            return jax.jvp(lambda point: closure(point, *others), (point,), (point,))[1]

        return jax.jvp(first_derivative, (point,), (point,))

    if None in rules:  # a rule outside all jitted functions
        with unstable.settled_primitives():
            derivatives = jax.make_jaxpr(second_derivative)(closure, vector, *others)
        rules.append(_fingerprint(derivatives))
    fingerprint = _Fingerprint(program.fingerprint, *rules)
    return Closure(closure.values, dataclasses.replace(program, fingerprint=fingerprint))


def contents_of(closure: Closure) -> tuple[Hashable, Hashable]:
    """Return a hashable record of a closure's operations and of its concrete values."""
    return closure.program, tuple(map(_contents, closure.values))
