"""Batches: what bundles gain on a CPU, what a wide one wastes, and whether a device agrees."""

import collections
import contextlib
import functools
import sys
from unittest import mock

import jax
import numpy as np
from jax import lax

import tbfa_jax as tbfa
from benchmarks.designs import Design, accuracy_design, convergence_design
from benchmarks.measuring import in_turn, timed
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, on_path

LANES, N, RANKS = 200, 500, (2, 2)
# The most that ln L may differ from the CPU's. In float32 its rounding alone reaches 0.1.
AGREEMENT = {np.float64: 1e-3, np.float32: 0.25}
NO_DEVICE = """\
JAX finds no accelerator, so the CPU executes the accelerator's path, and the times say nothing of
a GPU. With an NVIDIA card, install JAX for it, then run this again:
    ./run exec pip install --upgrade "jax[cuda13]"    # or "jax[cuda12]" for an older driver"""


def _weak_design():
    """Standard normal loadings, which give a Heywood case in one sample of twelve."""
    rng = np.random.default_rng(0)
    return Design(tuple((rng.normal(size=(5, 2)), rng.uniform(0.3, 1.5, 5)) for _ in RANKS), 4.0)


def samples():
    """From no lane that restarts, to all."""
    designs = {
        "The paper's": accuracy_design(),
        "Random loadings": _weak_design(),
        "A factor too few": convergence_design(5, 5, nu=3.0),
    }
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(LANES))
    draw = jax.vmap(lambda key, params: tbfa.sample(key, params, N), (0, None))
    return {name: np.asarray(draw(keys, design.params())) for name, design in designs.items()}


def fits_on(path):
    def fits(xs):
        with on_path(path):
            return jax.vmap(lambda x: tbfa.fit(x, RANKS))(xs)

    return jax.jit(fits)


def one_by_one():
    return jax.jit(lambda xs: lax.map(lambda x: tbfa.fit(x, RANKS), xs))


def bundles():
    rows, programs = [], (one_by_one(), jax.jit(jax.vmap(lambda x: tbfa.fit(x, RANKS))))
    for name, xs in jax.device_put(samples()).items():
        runs = [functools.partial(program, xs) for program in programs]
        (first, expected), (second, found) = map(timed, runs)
        alone, together = in_turn(runs, 3)
        gaps = np.abs(found.log_likelihood - expected.log_likelihood)
        rows.append(
            {
                "Design": name,
                "One by one": f"{1e3 * alone:.0f} ms",
                "In bundles": f"{1e3 * together:.0f} ms",
                "Ratio": f"{alone / together:.2f}×",
                "Largest gap in ln L": f"{gaps.max():.0e}",
                "First calls": "" if rows else f"{first:.1f} s, {second:.1f} s",
            }
        )
    return rows


@contextlib.contextmanager
def counting():
    """Programs traced in here count their eigendecompositions, and what a GPU asks its host.

    That is each test of a loop whose length is not fixed, and each choice of a branch.
    """
    counts = collections.Counter()
    eigh, while_loop, switch = lax.linalg.eigh, lax.while_loop, lax.switch

    def note(name):  # without arguments it runs once for the whole batch
        jax.debug.callback(lambda: counts.update([name]))

    def counted_eigh(matrix, **options):
        def count(batch):
            counts["eigh"] += batch[..., 0, 0].size
            return batch

        kind = jax.ShapeDtypeStruct(matrix.shape, matrix.dtype)
        return eigh(jax.pure_callback(count, kind, matrix, vmap_method="expand_dims"), **options)

    def counted_loop(running, body, start):
        note("tests")  # the last one, which fails
        return while_loop(running, lambda state: note("tests") or body(state), start)

    def counted_switch(*arguments):
        note("branches")
        return switch(*arguments)

    jax.clear_caches()
    with (
        mock.patch.object(lax.linalg, "eigh", counted_eigh),
        mock.patch.multiple(lax, while_loop=counted_loop, switch=counted_switch),
    ):
        yield counts
    jax.clear_caches()


def wide():
    """Counts, which need no accelerator. A lane's own work is that of one fit after another."""
    rows, data = [], samples()
    like = next(iter(data.values()))
    memory = fits_on(ACCELERATOR).lower(like).compile().memory_analysis()
    with counting() as counts:
        programs = one_by_one(), fits_on(ACCELERATOR)

        def run(program, xs):
            counts.clear()
            result = jax.device_get(program(xs))
            jax.effects_barrier()
            return result, counts.copy()

        for name, xs in data.items():
            (alone, own), (_, batch) = (run(program, xs) for program in programs)
            rows.append(
                {
                    "Design": name,
                    "Heywood cases": int(np.hstack(alone.at_floor).any(1).sum()),
                    "eigh per lane, alone": f"{own['eigh'] / LANES:.0f}",
                    "Wide": f"{batch['eigh'] / LANES:.0f}",
                    "Ratio": f"{batch['eigh'] / own['eigh']:.1f}×",
                    "Loop tests": batch["tests"],
                    "Branches": batch["branches"],
                    "Temporaries/data": f"{memory.temp_size_in_bytes / xs.nbytes:.1f}",
                }
            )
    return rows


def accelerator():
    """The default device beside the CPU, on the same samples in each float type."""
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu:
        print(NO_DEVICE, file=sys.stderr)
    with jax.default_device(cpu):
        data = samples()
    on_cpu, on_device, rows = fits_on(CPU), fits_on(ACCELERATOR), []
    for dtype, limit in AGREEMENT.items():
        for name, xs in data.items():
            here, there = (jax.device_put(xs.astype(dtype), place) for place in (cpu, device))
            runs = [lambda x=here: on_cpu(x), lambda x=there: on_device(x)]
            expected, found = (jax.device_get(timed(run)[1]) for run in runs)
            gaps = np.abs(found.log_likelihood - expected.log_likelihood)
            agree = (gaps <= limit) & (found.status == expected.status)
            cpu_time, device_time = in_turn(runs, 3)
            rows.append(
                {
                    f"{LANES} fits of 5 × 5, N = {N}": name,
                    "Type": dtype.__name__,
                    "Agree": f"{agree.sum()} of {LANES}, to {limit:g}",
                    "Largest gap in ln L": f"{gaps.max():.0e}",
                    "CPU": f"{1e3 * cpu_time:.0f} ms",
                    f"Wide, on {device.device_kind}": f"{1e3 * device_time:.0f} ms",
                    "Speed-up": f"{cpu_time / device_time:.2f}×",
                }
            )
    return rows


CASES = {"bundles": bundles, "wide": wide, "accelerator": accelerator}
