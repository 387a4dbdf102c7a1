"""The decorator that compiles the package's programs, and tests of whether a call is traced."""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import jax

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.loops import varying, varying_like
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, current_path, on_path, runs_on_cpu
from tbfa_jax.runtime.programs import Programs
from tbfa_jax.runtime.trees import PyTree, is_concrete

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def _on_any_mesh(function: Callable[[PyTree], T], arguments: PyTree) -> T:
    """Call the function, and let the compiler place its intermediate results on the devices.

    On a mesh with explicit axes, JAX would otherwise ask our code where each one goes.
    """
    tracers = filter(unstable.is_tracer, jax.tree.leaves(arguments))
    explicit = [mesh for mesh in map(unstable.mesh_of, tracers) if mesh.explicit_axes]
    if not explicit:
        return function(arguments)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(arguments)


def inside_jit() -> bool:
    """Return whether a program is being traced, and not just transformed by `grad` or `vmap`.

    Only then does an operation on a constant give a tracer. `device_put` is one that compiles
    nothing.
    """
    return not unstable.outside_transforms() and not is_concrete(jax.device_put(0.0))


def runs_at_once(*arguments: PyTree) -> bool:
    """Return whether a call on these arguments gives numbers, as it may under a bare `grad`."""
    return is_concrete(arguments) and not inside_jit()


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would search in vain the many objects of a trace."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def compiled(*static: str, once: bool = False) -> Callable[[F], F]:
    """Return a decorator like `jax.jit`, which compiles for the device that a call will run on.

    Every matrix product in the program has full precision.

    Args:
        static: The names of the arguments that are not traced. Each new value compiles again.
        once: Whether the program usually runs once, as for a summary. It is then interpreted while
            its data are small and on a CPU, until that has been about as much work as compiling.
    """

    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        def program(
            path: str | None, static_values: tuple[Hashable, ...], traced: dict[str, PyTree]
        ) -> PyTree:
            def run(traced: dict[str, PyTree]) -> PyTree:
                return function(**dict(zip(static, static_values, strict=True)), **varying(traced))

            with on_path(path), varying_like(traced), _without_collecting():
                return _on_any_mesh(run, traced)

        program.__name__ = program.__qualname__ = function.__name__  # for logs and profiles
        programs = Programs(program, once)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> PyTree:
            traced = dict(zip(names, args, strict=False), **kwargs)
            static_values = tuple(traced.pop(name) for name in static)
            # Only the outermost program knows its device.
            if not (unstable.outside_transforms() or runs_at_once(traced)):
                return programs.nested(current_path(), static_values, traced)
            on_cpu = runs_on_cpu(traced)
            path = current_path() or (CPU if on_cpu else ACCELERATOR)
            return programs.run(path, static_values, traced, on_cpu)

        return cast(F, call)

    return decorate
