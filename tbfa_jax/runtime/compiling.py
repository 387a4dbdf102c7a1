"""How the package compiles its programs."""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.loops import varying, varying_like
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, current_path, on_path, runs_on_cpu
from tbfa_jax.runtime.programs import Programs
from tbfa_jax.runtime.trees import is_concrete

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def _on_any_mesh(function: Callable[..., T], arguments: Any) -> T:
    """Let the compiler place intermediate results, also on a mesh with explicit axes."""
    meshes = map(unstable.mesh_of, filter(unstable.is_tracer, jax.tree.leaves(arguments)))
    explicit = [mesh for mesh in meshes if mesh is not None and mesh.explicit_axes]
    if not explicit:
        return function(arguments)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(arguments)


def inside_jit() -> bool:
    """Whether a program is being traced. Even an operation on constants then gives a tracer."""
    return not unstable.outside_transforms() and not is_concrete(jax.device_put(0.0))


def runs_at_once(*arguments: Any) -> bool:
    """Whether a call on these arguments gives numbers, as it may under a bare `grad` or `vmap`."""
    return is_concrete(arguments) and not inside_jit()


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that stay. Searching them for cycles only costs time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def compiled(*static: str, once: bool = False) -> Callable[[F], F]:
    """`jax.jit` with these static arguments, for the device that the call will run on.

    Every matrix product in the program has full precision. A program that usually runs `once`,
    as for a summary, is interpreted while its data are small and on a CPU, until that has been
    about as much work as compiling it.
    """

    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        def program(path: str | None, fixed: tuple[Any, ...], traced: dict[str, Any]) -> Any:
            def run(traced: dict[str, Any]) -> Any:
                return function(**dict(zip(static, fixed, strict=True)), **varying(traced))

            with on_path(path), varying_like(traced), _without_collecting():
                return _on_any_mesh(run, traced)

        program.__name__ = program.__qualname__ = function.__name__  # for logs and profiles
        programs = Programs(program, once)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            traced = dict(zip(names, args, strict=False), **kwargs)
            fixed = tuple(traced.pop(name) for name in static)
            # Only the outermost program knows its device.
            if not (unstable.outside_transforms() or runs_at_once(traced)):
                return programs.nested(current_path(), fixed, traced)
            on_cpu = runs_on_cpu(traced)
            path = current_path() or (CPU if on_cpu else ACCELERATOR)
            return programs.run(path, fixed, traced, on_cpu)

        return cast(F, call)

    return decorate
