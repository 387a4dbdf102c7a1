"""A function's programs, and what happens when one is called outside all transforms."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.interpreter.evaluate import Account, interpret
from tbfa_jax.runtime.memory import free_mappings, require_bytes
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import in_background, interruptibly, result_of
from tbfa_jax.runtime.xla_options import cpu_options

_LARGE_DATA = 2**20  # entries, from which NumPy loses more time than compiling takes
# Waiting through another thread costs a fiftieth of this. A quicker program, even if it took a
# hundred times the iterations next time, would not hold Ctrl-C up.
_QUICK_SECONDS = 0.01


_interpreting = contextvars.ContextVar("interpreting", default=False)


@contextlib.contextmanager
def interpreting() -> Iterator[None]:
    """Treat every program as one that runs `once`, for calls that will not be repeated."""
    token = _interpreting.set(True)
    try:
        yield
    finally:
        _interpreting.reset(token)


@dataclasses.dataclass
class _Record:
    """What is known of the program for one set of static arguments and shapes."""

    account: Account = dataclasses.field(default_factory=Account)
    compiled: bool = False
    quick: bool = False
    lock: Any = dataclasses.field(default_factory=threading.Lock)  # so that one thread compiles


def _is_small(leaves: list[Any]) -> bool:
    spread = any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, jax.Array))
    return not spread and sum(map(np.size, leaves)) <= _LARGE_DATA


class Programs:
    """Those of `function(path, static arguments, traced arguments)`."""

    def __init__(self, function: Callable[..., Any], once: bool) -> None:
        self.function, self.once = function, once
        self.nested: Any = jax.jit(function, static_argnums=(0, 1))
        self.records: dict[Any, _Record] = {}
        _MAPPINGS.holders.add(self)

    @functools.cached_property
    def tuned(self) -> Any:
        """Only the outermost program may carry options for the compiler."""
        return jax.jit(self.function, static_argnums=(0, 1), compiler_options=cpu_options())

    def forget(self) -> None:
        if "tuned" in vars(self):  # to make it would start the CPU's backend, which may be off
            self.tuned.clear_cache()
        self.nested.clear_cache()
        self.records.clear()

    def run(self, path: str, fixed: Any, traced: Any, on_cpu: bool) -> Any:
        whole = functools.partial(self.nested, path, fixed)
        leaves, structure = jax.tree.flatten(traced)
        types = ((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        if (record := self.records.get(key := (path, fixed, structure, *types))) is None:
            _MAPPINGS.make_room()
            record = self.records.setdefault(key, _Record())
        program = self.tuned if on_cpu else self.nested
        if record.quick or unstable.jit_is_off():
            return program(path, fixed, traced)
        with heartbeat("compiling and computing"):
            if (
                (self.once or _interpreting.get())
                and on_cpu
                and not record.compiled
                and _is_small(leaves)
            ):
                with contextlib.suppress(NotImplementedError):
                    return interpret(whole, traced, account=record.account)
            with record.lock:
                if not record.compiled:
                    _compile(program.lower(path, fixed, traced), on_cpu)
                    record.compiled = True
            start, result = time.monotonic(), program(path, fixed, traced)
            interruptibly(jax.block_until_ready, result)
        record.quick = time.monotonic() - start < _QUICK_SECONDS
        return result


def _compile(lowered: Any, on_cpu: bool) -> None:
    """JAX keeps the result for the call that follows. A program that cannot fit is refused."""
    ours = unstable.settings()  # under others, the call would compile it again
    compilation = in_background(lambda: unstable.settings() == ours and lowered.compile())
    program = result_of(compilation)
    if (sizes := (program or lowered.compile()).memory_analysis()) is not None:
        require_bytes("This job", sizes.temp_size_in_bytes + sizes.output_size_in_bytes, on_cpu)


class _Mappings:
    """Linux ends a process that has too many, so our programs are dropped before that."""

    def __init__(self) -> None:
        self.holders: weakref.WeakSet[Programs] = weakref.WeakSet()
        self.least_free, self.lock = 0.5, threading.Lock()

    def make_room(self) -> None:
        with self.lock:
            if free_mappings() < self.least_free:
                for programs in list(self.holders):
                    programs.forget()
                gc.collect()
                # What is left is not ours. It must not make every new program drop all others.
                self.least_free = free_mappings() / 2


_MAPPINGS = _Mappings()
