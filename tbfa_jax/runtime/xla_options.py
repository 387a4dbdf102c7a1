"""The options that the package's own programs are compiled with on a CPU."""

import functools
import os

from tbfa_jax.runtime import unstable

# On a CPU the first four halve the time to compile, and the programs run as fast. With the fifth,
# small kernels stay on one thread. The last lets them use AVX-512's whole registers.
_CPU_OPTIONS: dict[str, str | int] = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def cpu_options() -> dict[str, str | int]:
    """Return the options that this XLA knows, but for those that the user has set in XLA_FLAGS."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in flags}
    if unstable.knows_compiler_options(options):
        return options
    return {
        name: value
        for name, value in options.items()
        if unstable.knows_compiler_options({name: value})
    }
