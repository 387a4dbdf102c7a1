"""Where a program runs, and what follows from that.

A CPU is fastest on one small piece of work after another, in cache. An accelerator wants all the
work at once. These two arrangements are the *paths*, and they give the same results to rounding.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.loops import varying_like
from tbfa_jax.runtime.trees import PyTree

F = TypeVar("F", bound=Callable[..., Any])
ArrayFunction = Callable[..., PyTree]
Batching = Callable[[ArrayFunction], ArrayFunction]  # gives a function a rule for `vmap`

CPU, ACCELERATOR = "cpu", "accelerator"
_ALIGNMENT = 64  # bytes; XLA copies a host array that does not start at a multiple of this
_PATH: contextvars.ContextVar[str | None] = contextvars.ContextVar("path", default=None)


@contextlib.contextmanager
def on_path(path: str | None) -> Iterator[None]:
    """Trace for a CPU, for an accelerator, or with None for either. Tests force a path with it.

    Products have full precision. A CPU gives that unasked, and if it is asked, JAX 0.12.2 takes up
    to twelve times as long for a matrix times a vector.
    """
    token = _PATH.set(path)
    try:
        precision = jax.default_matmul_precision("default" if path == CPU else "highest")
        with precision, unstable.settled_primitives():
            yield
    finally:
        _PATH.reset(token)


def current_path() -> str | None:
    """Return the path that is being traced for.

    It is None inside a user's own transform, where JAX chooses the device only after tracing.
    """
    return _PATH.get()


def runs_on_cpu(*arguments: PyTree) -> bool:
    """Return whether a program that is called now, on these concrete arguments, runs on a CPU.

    As in JAX, an array that was put on a device decides, then a mesh, then the default device.
    """
    for leaf in jax.tree.leaves(arguments):
        if getattr(leaf, "committed", False):
            return next(iter(leaf.sharding.device_set)).platform == CPU
    if not jax.sharding.get_abstract_mesh().empty and unstable.outside_transforms():
        return jax.sharding.get_mesh().local_devices[0].platform == CPU
    device = unstable.default_device() or jax.local_devices()[0]
    return getattr(device, "platform", device) == CPU


def path_for(*arguments: PyTree) -> str:
    """Return the path that a call on these concrete arguments takes."""
    return current_path() or (CPU if runs_on_cpu(*arguments) else ACCELERATOR)


def shareable(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty NumPy array that a program on a CPU reads without copying it."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def is_spread(x: jax.Array) -> bool:
    """Return whether x is on an accelerator or a mesh, which a walk in blocks would leave idle."""
    mesh = unstable.mesh_of(x)
    return current_path() == ACCELERATOR or (mesh.size > 1 and not mesh.manual_axes)


def split_like(results: PyTree, x: jax.Array, axes: int) -> PyTree:
    """On a mesh with explicit axes, split each result's first `axes` axes as those of x are."""
    mesh = unstable.mesh_of(x)
    if not mesh.explicit_axes:
        return results
    spec = jax.P(*tuple(jax.typeof(x).sharding.spec)[:axes])
    if unstable.is_tracer(x):
        sharding = jax.NamedSharding(mesh, spec)
    else:  # concrete results need the mesh that has real devices
        sharding = jax.NamedSharding(cast(jax.NamedSharding, x.sharding).mesh, spec)
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, sharding), results)


def on_each_path(for_cpu: ArrayFunction, for_accelerator: ArrayFunction) -> ArrayFunction:
    """Return a function that is the first of these on a CPU, and the second elsewhere."""
    path = current_path()  # JAX may trace the result again later, for vmap or a derivative
    if path is not None:
        return traced_on(path, for_cpu if path == CPU else for_accelerator)
    return functools.partial(
        lax.platform_dependent,
        cpu=traced_on(CPU, for_cpu),
        default=traced_on(ACCELERATOR, for_accelerator),
    )


def traced_on(path: str, function: ArrayFunction) -> ArrayFunction:
    """Return a version of the function that takes this path, whenever JAX comes to trace it."""

    def traced(*arguments: PyTree) -> PyTree:
        with on_path(path), varying_like(arguments):
            return function(*arguments)

    return traced


def lane_by_lane(function: F) -> F:
    """Make `vmap` run a function one lane after another on a CPU, and wide on an accelerator.

    A lane is one member of the batch. On a CPU its data then stay in cache, no lane waits for the
    slowest, and LAPACK gets no batches. Derivatives of the function are batched in the ordinary
    way. It must take every traced array as an argument.
    """
    return with_batching(function, unstable.sequential_vmap)


def with_batching(function: F, on_cpu: Batching, elsewhere: Batching | None = None) -> F:
    """Give a function a rule for `vmap` on a CPU, and perhaps another for an accelerator."""

    def with_rule(path: str, batching: Batching) -> ArrayFunction:
        plain = traced_on(path, function)
        batched = jax.custom_jvp(batching(plain))
        # The rule for vmap has no transpose, so derivatives go around it.
        batched.defjvp(functools.partial(jax.jvp, plain))
        return batched

    for_accelerator = function if elsewhere is None else with_rule(ACCELERATOR, elsewhere)
    return cast(F, on_each_path(with_rule(CPU, on_cpu), for_accelerator))
