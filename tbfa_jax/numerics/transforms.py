"""How the package compiles, batches and selects."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

with jax.core.eval_context():
    _NO_TRANSFORM = get_opaque_trace_state()


# On a CPU the first four halve the time to compile, and the programs run as fast. With the last,
# small kernels stay on one thread.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this XLA knows. The user's own flags come first."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in flags}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _on_any_mesh(function: Callable[..., T], arguments: Any) -> T:
    """Let the compiler place intermediate results, also on a mesh with explicit axes."""
    tracers = [a for a in jax.tree.leaves(arguments) if isinstance(a, jax.core.Tracer)]
    meshes = [m for a in tracers if (m := jax.typeof(a).sharding.mesh).explicit_axes]
    if not meshes:
        return function(arguments)
    with jax.sharding.use_abstract_mesh(meshes[0]):
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(arguments)


def compiled(*static: str) -> Callable[[F], F]:
    """`jax.jit` with these static arguments, and full precision in every matrix product."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            traced = dict(signature.bind(*args, **kwargs).arguments)
            fixed = {name: traced.pop(name) for name in static}
            with jax.default_matmul_precision("highest"):
                return _on_any_mesh(lambda traced: function(**fixed, **traced), traced)

        nested = jax.jit(precise, static_argnames=static)

        @functools.cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(precise, static_argnames=static, compiler_options=_compiler_options())

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # Only the outermost program may carry compiler options.
            alone = get_opaque_trace_state() == _NO_TRANSFORM
            return (outermost() if alone else nested)(*args, **kwargs)

        return cast(F, call)

    return decorate


def is_concrete(*trees: Any) -> bool:
    """Whether every value can be read now, which under a transform it cannot."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_spread(x: jax.Array) -> bool:
    """Whether x is on a GPU or a mesh, which a sequential walk would leave idle."""
    mesh = jax.typeof(x).sharding.mesh
    return jax.default_backend() != "cpu" or (mesh.size > 1 and not mesh.manual_axes)


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def lane_by_lane(function: F) -> F:
    """Make `vmap` run a function one lane after another on a CPU. A GPU keeps the wide map.

    A lane's data then stay in cache, no lane waits for the slowest, and LAPACK gets no batches,
    two of which at once can hang jaxlib.
    """
    if jax.default_backend() != "cpu":
        return function
    sequential = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    # The rule for vmap has no transpose, so derivatives go around it.
    sequential.defjvp(functools.partial(jax.jvp, function))
    return cast(F, sequential)
