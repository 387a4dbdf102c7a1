"""Every use of JAX outside its stable API, but for reading jaxprs elsewhere in this folder.

It is written for JAX 0.10 to 0.12. Look here first when a new JAX breaks the package.

A *jaxpr* is JAX's record of a traced function. It lists *equations*, each of which applies one
*primitive* operation to *atoms*: variables, or numbers that are written out (*literals*).

Nothing here imports JAX's module for extensions. That import adds settings to the key of JAX's
cache, so a user's jitted function in which the package is first named would be compiled twice.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jax import Array
from jax._src import config, core
from jax._src.config import _check_vma
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

PyTree: TypeAlias = Any  # arrays in any nesting of containers, which Python's types cannot express
Jaxpr: TypeAlias = Any  # it has two classes in JAX 0.10 and one in 0.12: see `opened`
Equation: TypeAlias = core.JaxprEqn
Atom: TypeAlias = core.Var | core.Literal

# The switches for JAX's trial primitives. JAX 0.10 has none for `custom_jvp`.
_TRIAL_FLAGS = [
    getattr(config, name)
    for name in ("scan3", "custom_jvp3", "custom_vjp3")
    if hasattr(config, name)
]

# The package may first be imported in the middle of a trace, which this context leaves.
with jax.core.eval_context():
    _STATE_OUTSIDE_TRANSFORMS = core.get_opaque_trace_state()


def is_tracer(value: object) -> bool:
    """Return whether this is a transform's stand-in for an array, which has no numbers to read."""
    return isinstance(value, jax.core.Tracer)


def outside_transforms() -> bool:
    """Return whether no transform, such as `jit`, `vmap` or `grad`, is active."""
    return core.get_opaque_trace_state() == _STATE_OUTSIDE_TRANSFORMS


def settings() -> Hashable:
    """Return this thread's settings, which are part of the key of a compiled program."""
    return config.trace_context()


@contextlib.contextmanager
def settled_primitives() -> Iterator[None]:
    """Trace without JAX's trial versions of `scan` and of custom rules, if a user has set those.

    They cannot be compared between traces, and in JAX 0.12 a fit with that `scan` goes wrong.
    """
    with contextlib.ExitStack() as stack:
        for flag in _TRIAL_FLAGS:
            if flag.value:
                stack.enter_context(flag(False))
        yield


def jit_is_off() -> bool:
    """Return whether the user has turned compiling off, as with `jax.disable_jit`."""
    return config.disable_jit.value


def default_device() -> jax.Device | str | None:
    """Return the device or platform that `jax.default_device` has chosen in this thread, if any."""
    return jax.default_device.value


def knows_compiler_options(options: dict[str, str | int]) -> bool:
    """Return whether this XLA accepts the options, which come and go between its versions."""
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


# Rules for `vmap`


def sequential_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a version of the function that `vmap` turns into a loop over its lanes."""
    return jax.custom_batching.sequential_vmap(function)


def custom_vmap(
    function: Callable[..., PyTree], rule: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Return a version of the function that `vmap` replaces by `rule(size, batched, *arguments)`.

    `size` is the number of lanes, and `batched` marks the leaves of the arguments that have a
    leading axis of lanes. Every result of the rule must have that axis.
    """

    def rule_with_flags(*arguments: PyTree) -> tuple[PyTree, PyTree]:
        results = rule(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    with_rule = jax.custom_batching.custom_vmap(function)
    with_rule.def_vmap(rule_with_flags)
    return with_rule


def merging_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a version of a function of many lanes, to which `vmap` only adds more lanes.

    All its arguments and results have a leading axis of lanes. `vmap` merges its axis into that.
    """

    def rule(size: int, batched: list[PyTree], *arguments: PyTree) -> PyTree:
        def merge(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else jax.lax.broadcast(leaf, (size,))
            return jax.lax.collapse(leaf, 0, 2)

        def separate(leaf: Array) -> Array:
            return leaf.reshape(size, len(leaf) // size, *leaf.shape[1:])

        return jax.tree.map(separate, merging(*jax.tree.map(merge, list(arguments), batched)))

    merging = custom_vmap(function, rule)
    return merging


# Reading and rebuilding jaxprs


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def is_literal(atom: Atom) -> TypeGuard[core.Literal]:
    """Return whether an operand in a jaxpr is a number written out, and not a variable."""
    return isinstance(atom, core.Literal)


def opened(traced: Jaxpr) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """Return a jaxpr and its constants. JAX 0.10 may wrap the two in a second class."""
    return getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    """Yield the programs that an operation holds, such as a loop's body."""
    for setting in equation.params.values():
        yield from filter(is_jaxpr, setting if isinstance(setting, tuple) else [setting])


def with_values_as_arguments(traced: Jaxpr) -> tuple[Jaxpr, list[ArrayLike]]:
    """Return a jaxpr that takes its constants and float literals first, and their values."""
    jaxpr, constants = opened(traced)
    values: list[ArrayLike] = [
        value if isinstance(value, jax.Array) else np.array(value) for value in constants
    ]
    variables = list(jaxpr.constvars)

    def lifted(atom: Atom) -> Atom:
        """Replace a float literal by a new variable, and keep any other atom."""
        if not is_literal(atom):
            return atom
        kind: Any = atom.aval
        if not jax.dtypes.issubdtype(kind.dtype, np.floating):
            return atom
        values.append(np.array(atom.val, kind.dtype))
        variables.append(core.Var(kind))
        return variables[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in jaxpr.eqns]
    results = list(map(lifted, jaxpr.outvars))
    arguments = [*variables, *jaxpr.invars]
    debug_info = jaxpr.debug_info._replace(arg_names=None)
    return core.Jaxpr([], arguments, results, steps, jaxpr.effects, debug_info), values


def evaluate(
    jaxpr: Jaxpr, *arguments: ArrayLike, constants: Sequence[ArrayLike] = ()
) -> list[Array]:
    """Run a jaxpr, and return the list of its results."""
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def evaluate_in_stages(
    jaxpr: Jaxpr,
    stages: list[list[Equation]],
    run: Callable[..., list[Array]],
    arguments: Sequence[ArrayLike],
) -> list[Array]:
    """Evaluate a jaxpr piece by piece, and return the list of its results.

    `stages` cuts its equations into consecutive runs. Each becomes a jaxpr, which is evaluated by
    `run(that jaxpr, *its arguments)`. `arguments` begins with the values of the constants.
    """

    def variables_read_by(steps: list[Equation]) -> list[Atom]:
        atoms = (atom for step in steps for atom in step.invars if not is_literal(atom))
        return list(dict.fromkeys(atoms))

    known: dict[Atom, Any] = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    results = {atom for atom in jaxpr.outvars if not is_literal(atom)}
    for number, steps in enumerate(stages):
        needed_later = results.union(*map(variables_read_by, stages[number + 1 :]))
        reads = [variable for variable in variables_read_by(steps) if variable in known]
        writes = [
            variable for step in steps for variable in step.outvars if variable in needed_later
        ]
        stage = type(jaxpr)([], reads, writes, steps, jaxpr.effects, debug_info)
        known.update(zip(writes, run(stage, *map(known.get, reads)), strict=True))
    return [atom.val if is_literal(atom) else known[atom] for atom in jaxpr.outvars]


# Meshes of devices


def mesh_of(array: ArrayLike) -> jax.sharding.AbstractMesh:
    """Return the mesh of devices in an array's type. It is empty for an ordinary array."""
    return jax.typeof(array).sharding.mesh


def varying_axes(array: ArrayLike) -> frozenset[str]:
    """Return the axes of a `jax.shard_map` along which an array differs between devices."""
    return frozenset(jax.typeof(array).manual_axis_type.varying)


def without_varying_checks() -> contextlib.AbstractContextManager[object]:
    """Return a context in which `jax.shard_map` does not check along which axes arrays vary."""
    return _check_vma(False)


# A linear map with a transpose of our choice


def _linear_primitive() -> core.Primitive:
    """Register the primitive behind `linear_call`, with its rule for each transform.

    Its operands are `count` constants and then the changes, in which it is linear. Its parameters
    are the functions `forward` and `backward` of flat lists of arrays, and the results' `types`.
    """
    primitive = core.Primitive("linear_map")
    primitive.multiple_results = True
    Arrays = Sequence[Array]
    Map = Callable[..., list[Array]]

    def apply(*arrays: Array, forward: Map, **_: object) -> list[Array]:
        return forward(*arrays)

    def written_out(cotangent: Array | ad.Zero) -> ArrayLike:
        """Make a symbolic zero in NumPy, since JAX would compile a program for each shape."""
        if isinstance(cotangent, ad.Zero):
            kind: Any = cotangent.aval
            return np.zeros(kind.shape, kind.dtype)
        return cotangent

    def transpose(
        cotangents: Arrays, *arrays: Array, backward: Map, count: int, **_: object
    ) -> list[Array | None]:
        return [*[None] * count, *backward(*arrays[:count], *map(written_out, cotangents))]

    def jvp(primals: Arrays, tangents: Arrays, *, forward: Map, **_: object) -> PyTree:
        return jax.jvp(forward, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))

    def batch(
        _axis: object, arrays: Arrays, axes: Sequence[int | None], *, forward: Map, **_: object
    ) -> tuple[Arrays, list[int]]:
        results = jax.vmap(forward, tuple(axes))(*arrays)
        return results, [0] * len(results)

    primitive.def_impl(apply)
    primitive.def_abstract_eval(lambda *arrays, types, **_: types)
    ad.primitive_transposes[primitive] = transpose
    ad.primitive_jvps[primitive] = jvp
    batching.fancy_primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(apply, multiple_results=True))
    return primitive


_LINEAR = _linear_primitive()


def linear_call(
    forward: Callable[[PyTree, PyTree], PyTree],
    backward: Callable[[PyTree, PyTree, PyTree], PyTree],
    constants: PyTree,
    changes: PyTree,
    like: PyTree,
    *,
    always: bool = False,
) -> PyTree:
    """Return `forward(constants, changes)`, which reverse mode will transpose by `backward`.

    A rule for forward mode calls this, and then has a gradient in closed form as well. It takes a
    primitive that is registered by hand, which makes the gradient of NumPyro's distribution 3.9
    times as fast at 64 × 64. It also spares a bare `jax.grad` the seconds that JAX would take to
    compile the whole transpose.

    Args:
        forward: A map that is linear in `changes`.
        backward: Its transpose, `backward(constants, keys of changes, cotangents)`, which returns
            a dict like `changes`.
        constants: The point at which the map is taken.
        changes: A dict of the tangents that are not zero.
        like: A pytree with the shapes and types of the result.
        always: Whether to use `backward` for traced constants too, as under `jit`, because it is
            faster than JAX's transpose.
    """
    constant_leaves, constant_structure = jax.tree.flatten(constants)
    if any(map(is_tracer, constant_leaves)) and not always:
        return forward(constants, changes)
    change_leaves, change_structure = jax.tree.flatten(changes)
    result_leaves, result_structure = jax.tree.flatten(like)
    count = len(constant_leaves)

    def flat_forward(*arrays: Array) -> list[Array]:
        point = jax.tree.unflatten(constant_structure, arrays[:count])
        tangents = jax.tree.unflatten(change_structure, arrays[count:])
        return jax.tree.leaves(forward(point, tangents))

    def flat_backward(*arrays: Array) -> list[Array]:
        point = jax.tree.unflatten(constant_structure, arrays[:count])
        cotangents = jax.tree.unflatten(result_structure, arrays[count:])
        return jax.tree.leaves(backward(point, tuple(changes), cotangents))

    results = _LINEAR.bind(
        *constant_leaves,
        *change_leaves,
        forward=flat_forward,
        backward=flat_backward,
        count=count,
        types=tuple(map(jax.typeof, result_leaves)),
    )
    return jax.tree.unflatten(result_structure, results)
