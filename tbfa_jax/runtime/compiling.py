"""How the package compiles its programs."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.interpreter import interpret
from tbfa_jax.runtime.loops import varying, varying_like
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, current_path, on_path, runs_on_cpu
from tbfa_jax.runtime.trees import is_concrete

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# On a CPU the first four halve the time to compile, and the programs run as fast. With the last,
# small kernels stay on one thread.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_LARGE_DATA = 2**20  # entries, from which NumPy loses more time than compiling takes


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Those that this XLA knows. The user's own flags come first."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in flags}
    if unstable.knows_compiler_options(options):
        return options
    return dict(item for item in options.items() if unstable.knows_compiler_options(dict([item])))


def _on_any_mesh(function: Callable[..., T], arguments: Any) -> T:
    """Let the compiler place intermediate results, also on a mesh with explicit axes."""
    meshes = map(unstable.mesh_of, filter(unstable.is_tracer, jax.tree.leaves(arguments)))
    explicit = [mesh for mesh in meshes if mesh is not None and mesh.explicit_axes]
    if not explicit:
        return function(arguments)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(arguments)


def _runs_at_once(arguments: Any) -> bool:
    """A call on concrete arguments is traced under `jit`, but not under a bare `grad` or `vmap`."""
    return is_concrete(arguments) and is_concrete(jax.device_put(0.0))


def _is_small(arguments: Any) -> bool:
    leaves: list[Any] = jax.tree.leaves(arguments)
    spread = any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, jax.Array))
    return not spread and sum(map(np.size, leaves)) <= _LARGE_DATA


def compiled(*static: str, once: bool = False) -> Callable[[F], F]:
    """`jax.jit` with these static arguments, for the device that the call will run on.

    Every matrix product in the program asks for full precision. A program that usually runs
    `once`, as for a summary, is not compiled at all while its data are small and on a CPU.
    """

    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        def program(path: str | None, fixed: tuple[Any, ...], traced: dict[str, Any]) -> Any:
            def run(traced: dict[str, Any]) -> Any:
                return function(**dict(zip(static, fixed, strict=True)), **varying(traced))

            with jax.default_matmul_precision("highest"), on_path(path), varying_like(traced):
                return _on_any_mesh(run, traced)

        program.__name__ = program.__qualname__ = function.__name__  # for logs and profiles
        plain = jax.jit(program, static_argnums=(0, 1))

        @functools.cache
        def tuned() -> Callable[..., Any]:
            return jax.jit(program, static_argnums=(0, 1), compiler_options=cpu_options())

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            traced = dict(zip(names, args, strict=False), **kwargs)
            fixed = tuple(traced.pop(name) for name in static)
            # Only the outermost program knows its device, and may carry compiler options.
            if not (unstable.outside_transforms() or _runs_at_once(traced)):
                return plain(current_path(), fixed, traced)
            if not runs_on_cpu(traced):
                return plain(current_path() or ACCELERATOR, fixed, traced)
            path = current_path() or CPU
            if once and _is_small(traced):
                with contextlib.suppress(NotImplementedError):
                    return interpret(functools.partial(plain, path, fixed), traced)
            return tuned()(path, fixed, traced)

        return cast(F, call)

    return decorate
