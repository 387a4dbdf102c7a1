"""Batches: what bundles gain on a CPU, and what a wide batch wastes on an accelerator's path."""

import collections
import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import tbfa_jax as tbfa
from benchmarks.designs import Design, accuracy_design, convergence_design
from benchmarks.measuring import in_turn, timed
from tbfa_jax.runtime.bundles import preferring_bundles
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, on_path
from tbfa_jax.solver import auto

REPLICATES, N, RANKS = 200, 500, (2, 2)
WIDE = 10_000
_SEPARATE = 500  # fits, whose mean work stands for that of all


def _weak_design():
    """Standard normal loadings, which give a Heywood case in one sample of twelve."""
    rng = np.random.default_rng(0)
    return Design(tuple((rng.normal(size=(5, 2)), rng.uniform(0.3, 1.5, 5)) for _ in RANKS), 4.0)


# From no replicate that restarts, to all.
DESIGNS = {
    "The paper's": accuracy_design(),
    "Random loadings": _weak_design(),
    "A factor too few": convergence_design(5, 5, nu=3.0),
}


@functools.partial(jax.jit, static_argnums=(1, 2))
def draw(params, count, n=N):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(count))
    return jax.vmap(lambda key: tbfa.sample(key, params, n))(keys)


def on(path, function, bundled=False):
    """Compile a function of a batch for this path, whatever the device."""

    def traced(*arguments):
        with on_path(path), preferring_bundles(bundled):
            return function(*arguments)

    return jax.jit(traced)


def fits(xs):
    return jax.vmap(lambda x: tbfa.fit(x, RANKS))(xs)


def one_by_one():
    return jax.jit(lambda xs: lax.map(lambda x: tbfa.fit(x, RANKS), xs))


def bundles():
    rows, programs = [], (one_by_one(), on(CPU, fits, bundled=True))
    for name, design in DESIGNS.items():
        xs = draw(design.params(), REPLICATES)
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
    """Programs traced in here count the iterations and eigendecompositions of all replicates."""
    counts = collections.Counter()

    def counted(name, function):
        def count(batch):
            counts[name] += batch.size
            return np.zeros_like(batch)

        def call(first, *others, **options):
            # The zero that comes back keeps the callback in the program.
            entry = jnp.isnan(first.ravel()[0]).astype(first.dtype)
            zero = jax.pure_callback(count, entry, entry, vmap_method="expand_dims")
            return function(first + zero, *others, **options)

        return call

    maximise_tails = auto.maximise_tails

    def counted_tails(distances, *others, **options):
        delta = counted("iterations", lambda delta: delta)(distances.delta)
        return maximise_tails(distances._replace(delta=delta), *others, **options)

    with (
        mock.patch.object(lax.linalg, "eigh", counted("eigh", lax.linalg.eigh)),
        mock.patch.object(auto, "maximise_tails", counted_tails),
    ):
        yield counts


def wide():
    """The work for each replicate, on the CPU: in separate fits, and in one batch."""
    rows = []
    with counting() as counts:
        separately, together = one_by_one(), on(ACCELERATOR, fits)

        def work(program, xs):
            counts.clear()
            jax.block_until_ready(program(xs))
            return {name: count / len(xs) for name, count in counts.items()}

        for name, design in DESIGNS.items():
            xs = draw(design.params(), WIDE)
            alone, batch = work(separately, xs[:_SEPARATE]), work(together, xs)
            rows.append(
                {"Design": name}
                | {
                    title: f"{alone[k]:.1f}, {batch[k]:.1f}: {batch[k] / alone[k]:.2f}×"
                    for k, title in (("iterations", "Iterations"), ("eigh", "Eigendecompositions"))
                }
            )
    return rows


CASES = {"bundles": bundles, "wide": wide}
