"""Check the default device against the CPU, and race both solvers on it.

It needs only JAX, optax, NumPy and SciPy. Nearly all its time is compiling, so that is done in
several threads, and nothing is timed until they have ended.
"""

import functools
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa
from benchmarks import model_waits
from benchmarks.designs import accuracy_design, convergence_design
from benchmarks.measuring import timed
from benchmarks.wide import DESIGNS, RANKS, N, draw, fits, on
from tbfa_jax.runtime.memory import batch_that_fits
from tbfa_jax.runtime.placement import ACCELERATOR, CPU, on_path
from tbfa_jax.runtime.threads import thread_count

# The most that ln L may differ from the CPU's. In float32 its rounding alone reaches 0.1.
AGREEMENT = {np.float64: 1e-3, np.float32: 0.25}
CHECKED = 64  # replicates
NO_DEVICE = """\
JAX finds no accelerator, so the CPU executes the accelerator's path on smaller batches, and the
times say nothing of a GPU. With an NVIDIA card, install JAX for it, then run this again:
    ./run exec pip install --upgrade "jax[cuda13]"    # or "jax[cuda12]" for an older driver"""


def _of_fits(function, xs, path):
    fit = on(path, function)(xs)
    return fit.log_likelihood, fit.status


def _complete(path, dtype):
    xs = np.concatenate([draw(design.params(), CHECKED) for design in DESIGNS.values()])
    return _of_fits(fits, xs.astype(dtype), path)


def _missing_cells(path, dtype):
    xs, rng = np.array(draw(accuracy_design().params(), CHECKED), dtype), np.random.default_rng(0)
    xs[rng.random(xs.shape) < 0.03] = np.nan
    most = int(np.isnan(xs).sum((2, 3)).max())
    return _of_fits(jax.vmap(lambda x: tbfa.fit(x, RANKS, max_missing=most)), xs, path)


def _model(path, dtype):
    model, x = model_waits.readme_model(), model_waits.readme_sample()
    start = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), model_waits.START)
    xs = x[np.random.default_rng(0).integers(len(x), size=(CHECKED, len(x)))].astype(dtype)
    return _of_fits(jax.vmap(lambda x: model.fit(start, x)), xs, path)


def _experiment(path, dtype):
    truth = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), accuracy_design().params())

    def generate(key, n):
        return tbfa.sample(key, truth, n)

    def method(x):
        fit = tbfa.fit(x, RANKS)
        return {"value": fit.log_likelihood, "status": fit.status}

    with on_path(path):
        study = tbfa.experiment(0, {"n": N}, generate, {"fit": method}, CHECKED, progress=False)
    outputs = study.outputs("fit", n=N)
    return outputs["value"], outputs["status"]


CHECKS = {
    "Fits of three designs": _complete,
    "Missing cells": _missing_cells,
    "`Model.fit`": _model,
    "An experiment": _experiment,
}


def _agreement(name, dtype):
    with jax.default_device(jax.devices("cpu")[0]):
        expected, statuses = jax.device_get(CHECKS[name](CPU, dtype))
    values, on_device = jax.device_get(CHECKS[name](ACCELERATOR, dtype))
    gaps = np.abs(values - expected)
    agree = (gaps <= AGREEMENT[dtype]) & (statuses == on_device)
    result = f"{agree.sum()} of {len(agree)} agree; the largest gap in ln L is {gaps.max():.0e}"
    return {"Job": name, "Type": dtype.__name__, "Result": result, "Compiling": "", "Floor": ""}


@functools.cache
def _bandwidth():
    """In bytes a second, from a sum over half a gigabyte."""
    values, total = jnp.ones(2**27, jnp.float32), jax.jit(jnp.sum)
    return values.nbytes / min(timed(lambda: total(values))[0] for _ in range(5))


def _compiled(design, n, counts, bundled):
    """One program fits each count, in as many equal batches as the memory asks for."""
    shape = (min(counts[0], batch_that_fits(4 * n * np.prod(design.shape))), n, *design.shape)
    batch = on(ACCELERATOR, jax.vmap(lambda x: tbfa.fit(x, design.ranks)), bundled)
    seconds, program = timed(lambda: batch.lower(jax.ShapeDtypeStruct(shape, np.float32)).compile())
    return program, shape, seconds


def _race(design, n, counts, bundled, program, shape, compiling):
    xs = draw(jax.tree.map(lambda leaf: leaf.astype(np.float32), design.params()), shape[0], n)
    iterations = float(program(xs).n_iter.mean())
    solver = "in bundles" if bundled else "by eigendecompositions"
    for count in counts:
        rounds = -(-count // len(xs))
        seconds, _ = timed(lambda rounds=rounds: [program(xs).status for _ in range(rounds)])
        yield {
            "Job": f"{count} fits of {shape[2]} × {shape[3]}, {solver}",
            "Type": "float32",
            "Result": f"{1e3 * seconds:.0f} ms, in batches of {len(xs)}",
            "Compiling": f"{compiling:.0f} s",
            # One read of the data for each iteration.
            "Floor": f"{1e3 * rounds * xs.nbytes * iterations / _bandwidth():.1f} ms",
        }


def accelerator():
    small, large = [[1000], [10_000, 100_000]], [100]
    if jax.devices()[0].platform == CPU:
        print(NO_DEVICE, file=sys.stderr)
        small, large = [[300]], [2]
    races = [(accuracy_design(), N, counts, way) for counts in small for way in (False, True)]
    races.append((convergence_design(64, 64, nu=3.0), 2000, large, False))  # too large for bundles
    with ThreadPoolExecutor(thread_count()) as pool:
        checks = [pool.submit(_agreement, name, dtype) for name in CHECKS for dtype in AGREEMENT]
        programs = list(pool.map(lambda race: _compiled(*race), races))
    rows = [check.result() for check in checks]
    for race, program in zip(races, programs, strict=True):
        rows += _race(*race, *program)
    return rows


CASES = {"accelerator": accelerator}
