"""Every use of JAX outside its stable API, but for reading jaxprs elsewhere in this folder.

Each has a fallback that gives the same numbers, so a JAX that drops one costs only speed. The
exception is rebuilding and evaluating a jaxpr, which `closures` needs.

Nothing here imports JAX's module for extensions. That import adds settings to the key of JAX's
cache, so a user's jitted function in which the package is first named would be compiled twice.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

Jaxpr: TypeAlias = Any  # a traced program, whose class JAX does not make public


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_TRACER = _find("jax.core", "Tracer")
_TRACE_STATE = _find("jax._src.core", "get_opaque_trace_state")
_VARIABLE = _find("jax._src.core", "Var")
_CHECK_VARYING = _find("jax._src.config", "_check_vma")
_SETTINGS = _find("jax._src.config", "trace_context")
_TRIAL_FLAGS = [_find("jax._src.config", name) for name in ("scan3", "custom_jvp3", "custom_vjp3")]
_SEQUENTIAL_VMAP = _find("jax.custom_batching", "sequential_vmap")
_CUSTOM_VMAP = _find("jax.custom_batching", "custom_vmap")


def _state_outside_transforms() -> Any:
    # The package may first be imported in the middle of a trace, which this context leaves.
    outside = _find("jax.core", "eval_context")
    if outside is None or _TRACE_STATE is None:
        return None
    with outside():
        return _TRACE_STATE()


_NO_TRANSFORM = _state_outside_transforms()


def is_tracer(value: Any) -> bool:
    if _TRACER is None:
        return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)
    return isinstance(value, _TRACER)


def outside_transforms() -> bool:
    """Whether no transform is active. False, the safe answer, where JAX does not tell."""
    return _NO_TRANSFORM is not None and _TRACE_STATE() == _NO_TRANSFORM


def settings() -> Any:
    """Those of this thread by which JAX knows a compiled program, or None if it does not tell."""
    return _SETTINGS and _SETTINGS()


@contextlib.contextmanager
def settled_primitives() -> Iterator[None]:
    """Trace without JAX's trial versions of `scan` and of custom rules, if a user has set those.

    They cannot be compared between traces, and in JAX 0.12 a fit with that `scan` goes wrong.
    """
    with contextlib.ExitStack() as stack:
        for flag in _TRIAL_FLAGS:
            if flag is not None and flag.value:
                stack.enter_context(flag(False))
        yield


def jit_is_off() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


def sequential_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `vmap` turns into a loop. The fallback is the ordinary wide `vmap`."""
    return function if _SEQUENTIAL_VMAP is None else _SEQUENTIAL_VMAP(function)


def custom_vmap(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `vmap` turns into `rule(lanes, which arguments have them, *arguments)`.

    All of the rule's results have lanes. The fallback is the ordinary `vmap`.
    """
    if _CUSTOM_VMAP is None:
        return function

    def flagged(*arguments: Any) -> tuple[Any, Any]:
        results = rule(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    batched = _CUSTOM_VMAP(function)
    batched.def_vmap(flagged)
    return batched


def merging_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays with a leading axis of lanes, into which `vmap` merges its own axis."""

    def rule(size: int, batched: list[Any], *arguments: Any) -> Any:
        def merge(leaf: Any, has_axis: bool) -> Any:
            leaf = leaf if has_axis else jax.lax.broadcast(leaf, (size,))
            return jax.lax.collapse(leaf, 0, 2)

        merged = merging(*jax.tree.map(merge, list(arguments), batched))
        return jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), merged)

    merging = custom_vmap(function, rule)
    return merging


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def is_literal(atom: object) -> bool:
    """Whether an operand in a jaxpr is a number written out, and not a variable."""
    return hasattr(atom, "val")


def opened(traced: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """Return a jaxpr and its constants. JAX 0.10 wraps the two in a class of their own."""
    return getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())


def inner_jaxprs(equation: Any) -> Iterator[Jaxpr]:
    """Yield the programs that an operation holds, such as a loop's body."""
    for setting in equation.params.values():
        yield from filter(is_jaxpr, setting if isinstance(setting, tuple) else [setting])


def with_values_as_arguments(traced: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Return a jaxpr that takes its constants and float literals first, and their values."""
    jaxpr, constants = opened(traced)
    values = [value if isinstance(value, jax.Array) else np.array(value) for value in constants]
    variables = list(jaxpr.constvars)

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not is_literal(atom) or not jax.dtypes.issubdtype(kind.dtype, np.floating):
            return atom
        values.append(np.array(atom.val, kind.dtype))
        variables.append(_VARIABLE(kind))
        return variables[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in jaxpr.eqns]
    results = list(map(lifted, jaxpr.outvars))
    arguments = [*variables, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=None)
    return type(jaxpr)([], arguments, results, steps, jaxpr.effects, names), values


def evaluate(jaxpr: Any, *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def evaluate_in_stages(
    jaxpr: Any, stages: list[list[Any]], run: Callable[..., Any], arguments: Any
) -> list[Any]:
    """Evaluate a jaxpr whose steps are these stages, by `run(a stage's jaxpr, *its arguments)`."""

    def read_by(steps: Any) -> dict[Any, None]:
        return {atom: None for step in steps for atom in step.invars if not is_literal(atom)}

    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    results = {atom for atom in jaxpr.outvars if not is_literal(atom)}
    for number, steps in enumerate(stages):
        needed = results.union(*map(read_by, stages[number + 1 :]))
        reads = [variable for variable in read_by(steps) if variable in known]
        writes = [variable for step in steps for variable in step.outvars if variable in needed]
        stage = type(jaxpr)([], reads, writes, steps, jaxpr.effects, names)
        known.update(zip(writes, run(stage, *map(known.get, reads)), strict=True))
    return [atom.val if is_literal(atom) else known[atom] for atom in jaxpr.outvars]


def mesh_of(array: Any) -> Any:
    """The abstract mesh in an array's type, or None."""
    return getattr(getattr(jax.typeof(array), "sharding", None), "mesh", None)


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of a `jax.shard_map` along which an array differs between devices."""
    kind = jax.typeof(array)
    if hasattr(kind, "manual_axis_type"):
        return frozenset(kind.manual_axis_type.varying)
    return frozenset(getattr(kind, "vma", ()))


def without_varying_checks() -> contextlib.AbstractContextManager[Any]:
    """For another library's loops, whose types `jax.shard_map` would refuse."""
    return contextlib.nullcontext() if _CHECK_VARYING is None else _CHECK_VARYING(False)


def default_device() -> Any:
    """What `jax.default_device` has chosen in this thread: a device, a platform's name or None."""
    return getattr(jax.default_device, "value", None)


def knows_compiler_options(options: dict[str, Any]) -> bool:
    """XLA's options come and go between its versions, and one that it lacks is an error."""
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def _linear_primitive() -> Any:
    """A map of constants and changes, linear in those, whose transpose is called as Python."""
    from jax.interpreters import ad, batching, mlir

    primitive = type(jax.lax.add_p)("linear_map")
    primitive.multiple_results = True

    def apply(*arrays: Any, forward: Any, **_: Any) -> Any:
        return forward(*arrays)

    def transpose(cotangents: Any, *arrays: Any, backward: Any, count: int, **_: Any) -> Any:
        return [None] * count + backward(*arrays[:count], *map(on_host, cotangents))

    def on_host(change: Any) -> Any:
        """JAX would compile a program for each array of zeros."""
        is_zero = isinstance(change, ad.Zero)
        return np.zeros(change.aval.shape, change.aval.dtype) if is_zero else change

    def jvp(primals: Any, tangents: Any, *, forward: Any, **_: Any) -> Any:
        return jax.jvp(forward, tuple(primals), tuple(map(instantiate, tangents)))

    def batch(_: Any, arrays: Any, axes: Any, *, forward: Any, **rest: Any) -> Any:
        results = jax.vmap(forward, tuple(axes))(*arrays)
        return results, [0] * len(results)

    instantiate = ad.instantiate_zeros
    primitive.def_impl(apply)
    primitive.def_abstract_eval(lambda *_, types, **rest: types)
    ad.primitive_transposes[primitive], ad.primitive_jvps[primitive] = transpose, jvp
    batching.fancy_primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(apply, multiple_results=True))
    return primitive


try:
    _LINEAR = _linear_primitive()
except (ImportError, AttributeError, TypeError):
    _LINEAR = None


def linear_call(
    forward: Callable[[Any, Any], Any],
    backward: Callable[[Any, Any, Any], Any],
    constants: Any,
    changes: Any,
    like: Any,
    *,
    always: bool = False,
) -> Any:
    """`forward(constants, changes)`, of the types of `like`, with its transpose as a plain call.

    Under a bare `jax.grad`, JAX would compile the whole transpose itself, which takes seconds.
    Here it calls `backward(constants, names, cotangents)` on concrete arrays, where `names` are
    the keys of `changes`. With `always` it does so under `jit` too, for a faster `backward`.
    """
    fixed, of_fixed = jax.tree.flatten(constants)
    if _LINEAR is None or (any(map(is_tracer, fixed)) and not always):
        return forward(constants, changes)
    (moving, of_moving), (results, of_results) = map(jax.tree.flatten, (changes, like))
    count, unflatten = len(fixed), jax.tree.unflatten

    def flat_forward(*arrays: Any) -> Any:
        own = unflatten(of_fixed, arrays[:count]), unflatten(of_moving, arrays[count:])
        return jax.tree.leaves(forward(*own))

    def flat_backward(*arrays: Any) -> Any:
        own, cotangents = unflatten(of_fixed, arrays[:count]), unflatten(of_results, arrays[count:])
        return jax.tree.leaves(backward(own, tuple(changes), cotangents))

    types = tuple(map(jax.typeof, results))
    rules = {"forward": flat_forward, "backward": flat_backward, "count": count, "types": types}
    return unflatten(of_results, _LINEAR.bind(*fixed, *moving, **rules))
