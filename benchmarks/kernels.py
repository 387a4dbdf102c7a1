"""What XLA makes of a batch for an H100, counted from the compiled program. It needs no card.

It does need JAX's CUDA plugin, at JAX's own version:

    pip install jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc nvidia-nvvm

An iteration is one turn of the fit's main loop, at the batch's full width. Loops of unknown length
within it are left out, and counted apart, since each of their tests is a round trip to the host.
Traffic is every kernel's operands and results, with no credit for the cache.
"""

import collections
import importlib.util
import math
import re
import time

import jax
import numpy as np
from jax.experimental import topologies

import tbfa_jax as tbfa
from benchmarks import model_waits
from benchmarks.wide import RANKS, fits
from tbfa_jax.runtime.bundles import preferring_bundles

H100 = """platform_name: "CUDA" gpu_device_info {
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 threads_per_warp: 32
  device_memory_size: 80000000000 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
  dnn_version: "9.12.0" cub_version: "3.1.2"
}"""
_BOOKKEEPING = re.compile(r"parameter|constant|.*tuple.*|bitcast|opt-barrier|after-all|.*-done")
_LINE = re.compile(r"%(?P<name>\S+) = (?P<type>.+?) (?P<kind>[a-z-]+)\((?P<operands>[^)]*)\)")


class Program:
    """The computations in the text of a compiled program."""

    def __init__(self, text):
        self.computations = {}
        for block in re.finditer(r"^(ENTRY )?%(\S+) \(.*?^\}", text, re.M | re.S):
            steps = filter(None, map(_LINE.search, block[0].splitlines()[1:]))
            self.computations[block[2]] = {step["name"]: step for step in steps}
            if block[1]:
                self.entry = block[2]

    def _called(self, step):
        rest = step.string[step.end() :].partition("metadata=")[0]
        return [name for name in re.findall(r"%([\w.-]+)", rest) if name in self.computations]

    def _traffic(self, step, beside):
        moved = _size(step) + sum(_size(beside[name]) for name in _operands(step))
        inner = self.computations[self._called(step)[0]] if step["kind"] == "fusion" else {}
        for name, given in inner.items():
            if given["kind"] != "parameter":
                continue
            users = [user for user in inner.values() if name in _operands(user)]
            kinds = {user["kind"] if _operands(user)[0] == name else "" for user in users}
            if kinds <= {"slice", "dynamic-slice", "gather"}:  # only those parts are read
                moved -= max(0, _size(given) - sum(map(_size, users)))
            elif kinds <= {"dynamic-update-slice", "scatter"}:  # it is changed in place
                moved -= 2 * _size(given)
        return max(moved, 0)

    def cost(self, names, loops):
        """Add up one run of these computations, and append their loops of unknown length."""
        total = collections.Counter()
        for steps in map(self.computations.get, names):
            for step in steps.values():
                length = re.search(r"known_trip_count\D+(\d+)", step.string)
                if step["kind"] == "while" and not length:
                    loops.append(self._called(step))
                elif step["kind"] in ("while", "conditional", "call"):
                    times = int(length[1]) if length else 1 / len(self._called(step))
                    inner = self.cost(self._called(step), loops)
                    total.update({key: times * count for key, count in inner.items()})
                elif not _BOOKKEEPING.fullmatch(step["kind"]):
                    is_library = step["kind"] == "custom-call"
                    total.update(kernels=1, library=is_library, bytes=self._traffic(step, steps))
        return total


def _operands(step):
    return re.findall(r"%([\w.-]+)", step["operands"])


def _size(step):
    """In bytes, without the scratch space of a library, whose type is s8."""
    arrays = re.findall(r"(pred|[suf]\d+)\[([\d,]*)\]", step["type"])
    return sum(
        (1 if kind == "pred" else int(kind[1:]) // 8)
        * math.prod(map(int, re.findall(r"\d+", shape)))
        for kind, shape in arrays
        if kind != "s8"
    )


def _row(name, function, shape, bundled=False, in_search=False):
    card = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    sharding = jax.sharding.make_single_device_sharding(card.devices[0])
    began = time.process_time()
    with preferring_bundles(bundled):
        lowered = jax.jit(function).lower(
            jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding)
        )
    program, seconds = Program(lowered.compile().as_text()), time.process_time() - began
    program.cost([program.entry], loops := [])
    if in_search:  # the iterations lie within a loop over starts, which mostly runs once
        program.cost(max(loops, key=lambda loop: program.cost(loop, [])["kernels"]), loops := [])
    iteration = max(loops, key=lambda loop: program.cost(loop, [])["bytes"])
    total = program.cost(iteration, inner := [])
    return {
        "Batch": f"{name}, {shape[0]} × {shape[1:]}",
        "Kernels": round(total["kernels"]),
        "Library calls": round(total["library"]),
        "Traffic over the data": f"{total['bytes'] / (4 * math.prod(shape)):.1f}",
        "Inner loops": len(inner),
        "CPU-seconds to compile": round(seconds),
    }


def kernels():
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        raise FileNotFoundError("It needs JAX's CUDA plugin; see benchmarks/kernels.py.")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)
    small, model = (10_000, 500, 5, 5), model_waits.readme_model()
    return [
        _row("`fit`", fits, small),
        _row("`fit` in bundles", lambda xs: fits(xs), small, bundled=True),
        _row("`fit`", jax.vmap(lambda x: tbfa.fit(x, (3, 3))), (100, 2000, 64, 64)),
        _row(
            "Missing cells",
            jax.vmap(lambda x: tbfa.fit(x, RANKS, max_missing=4)),
            small,
            in_search=True,
        ),
        _row(
            "`Model.fit`",
            jax.vmap(lambda x: model.fit(model_waits.START, x)),
            (10_000, 200, 4, 5),
            in_search=True,
        ),
    ]


CASES = {"kernels": kernels}
