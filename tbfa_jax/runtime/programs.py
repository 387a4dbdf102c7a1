"""What happens when a `compiled` function is called outside all transforms.

A function has one program for each set of static arguments and shapes. A small one that will run
only once is interpreted. Any other is compiled, refused if it cannot fit in memory, and run so
that Ctrl-C works and a long wait shows signs of life.
"""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from tbfa_jax.runtime import unstable
from tbfa_jax.runtime.interpreter.evaluate import Account, interpret
from tbfa_jax.runtime.memory import free_mappings, require_bytes
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import in_background, interruptibly, result_of
from tbfa_jax.runtime.trees import PyTree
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
class _ProgramRecord:
    """What is known of the program for one set of static arguments and shapes."""

    account: Account = dataclasses.field(default_factory=Account)  # the interpreter's allowance
    compiled: bool = False
    quick: bool = False  # whether it ran so quickly that it need not be watched
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)  # for compiling


def _is_small(leaves: list[PyTree]) -> bool:
    """Return whether these arguments suit the interpreter: few entries, and each on one device."""
    is_sharded = any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, jax.Array))
    return not is_sharded and sum(map(np.size, leaves)) <= _LARGE_DATA


class Programs:
    """The programs of one `function(path, static arguments, traced arguments)`.

    Attributes:
        once: Whether each usually runs only once, so that interpreting it may pay.
        nested: The plain jitted function, for use within another program or on an accelerator.
        records: What is known of each program that has been called.
    """

    def __init__(self, function: Callable[..., PyTree], once: bool) -> None:
        self.function, self.once = function, once
        self.nested: Any = jax.jit(function, static_argnums=(0, 1))  # its type lacks `clear_cache`
        self.records: dict[Hashable, _ProgramRecord] = {}
        _MAPPINGS.holders.add(self)

    @functools.cached_property
    def tuned(self) -> Any:
        """The function jitted with the CPU's options, which only an outermost program may have."""
        return jax.jit(self.function, static_argnums=(0, 1), compiler_options=cpu_options())

    def forget(self) -> None:
        """Drop all that has been compiled for this function."""
        if "tuned" in vars(self):  # to make it would start the CPU's backend, which may be off
            self.tuned.clear_cache()
        self.nested.clear_cache()
        self.records.clear()

    def run(self, path: str, static: Hashable, traced: PyTree, on_cpu: bool) -> PyTree:
        """Return the function's result for concrete arguments."""
        leaves, structure = jax.tree.flatten(traced)
        types = ((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        record = self._record_for((path, static, structure, *types))
        program = self.tuned if on_cpu else self.nested
        if record.quick or unstable.jit_is_off():
            return program(path, static, traced)
        runs_once = self.once or _interpreting.get()
        with heartbeat("compiling and computing"):
            if runs_once and on_cpu and not record.compiled and _is_small(leaves):
                # The interpreter declines what it cannot do, or what has become worth compiling.
                with contextlib.suppress(NotImplementedError):
                    of_traced = functools.partial(self.nested, path, static)
                    return interpret(of_traced, traced, account=record.account)
            with record.lock:
                if not record.compiled:
                    _compile(program.lower(path, static, traced), on_cpu)
                    record.compiled = True
            start = time.monotonic()
            result = program(path, static, traced)
            interruptibly(jax.block_until_ready, result)
        record.quick = time.monotonic() - start < _QUICK_SECONDS
        return result

    def _record_for(self, key: Hashable) -> _ProgramRecord:
        record = self.records.get(key)
        if record is None:
            _MAPPINGS.make_room()
            record = self.records.setdefault(key, _ProgramRecord())  # another thread may be first
        return record


def _compile(lowered: jax.stages.Lowered, on_cpu: bool) -> None:
    """Compile a program so that Ctrl-C works, and refuse it if it cannot fit in memory.

    JAX keeps the result for the call that follows.
    """
    callers_settings = unstable.settings()

    def compile_for_caller() -> jax.stages.Compiled | None:
        # Under other settings than the caller's, the call would only compile it again.
        return lowered.compile() if unstable.settings() == callers_settings else None

    program = result_of(in_background(compile_for_caller))
    if program is None:
        program = lowered.compile()
    sizes = program.memory_analysis()
    if sizes is not None:
        require_bytes("This job", sizes.temp_size_in_bytes + sizes.output_size_in_bytes, on_cpu)


class _MappingGuard:
    """Drops our programs before they use up the memory mappings that Linux allows a process."""

    def __init__(self) -> None:
        self.holders: weakref.WeakSet[Programs] = weakref.WeakSet()
        self.least_free = 0.5  # the share of the limit below which the programs are dropped
        self.lock = threading.Lock()

    def make_room(self) -> None:
        with self.lock:
            if free_mappings() < self.least_free:
                for programs in list(self.holders):
                    programs.forget()
                gc.collect()
                # What is left is the user's. It must not make every new program drop all others.
                self.least_free = free_mappings() / 2


_MAPPINGS = _MappingGuard()
