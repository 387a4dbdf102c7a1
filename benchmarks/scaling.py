"""How time and memory grow, and how far a pass is from the machine's limit."""

import contextlib
import math
import tempfile
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa
from benchmarks.data import returns
from benchmarks.designs import accuracy_design, convergence_design
from benchmarks.measuring import in_turn, peak_memory, timed


def _draw(design, n):
    return tbfa.sample(jax.random.key(0), design.params(), n)


def _pass_and_memory(x, ranks):
    """The time of a fit over its number of passes, start included, and XLA's memory for it."""
    program = jax.jit(lambda x: tbfa.fit(x, ranks)).lower(x).compile()
    passes, sizes = int(program(x).n_iter), program.memory_analysis()
    seconds = in_turn([lambda: program(x)], 5)[0]
    return seconds / passes, (sizes.argument_size_in_bytes + sizes.temp_size_in_bytes) / 1e6


def _with_growing_factors(d):
    """Data3 spreads fixed factors over its d rows. Here each row keeps its share of them."""
    (loadings, psi), columns = (design := convergence_design(d)).modes
    return design._replace(modes=((loadings * math.sqrt(d / 2000), psi), columns))


def growth():
    small, lengths = convergence_design(nu=3.0), (2000, 20_000)
    pairs = {
        "N from 10,000 to 100,000 at 10 × 10": [(small, n) for n in (10_000, 100_000)],
        "d from 2,000 to 20,000 in Data3": [(convergence_design(d), 100) for d in lengths],
        "The same, with loadings of constant size": [
            (_with_growing_factors(d), 100) for d in lengths
        ],
    }
    rows = []
    for title, pair in pairs.items():
        (t0, m0), (t1, m1) = (_pass_and_memory(_draw(*sample), (3, 3)) for sample in pair)
        times = f"{1e3 * t0:.0f} → {1e3 * t1:.0f} ms, {t1 / t0:.1f}×"
        rows.append(
            {"Growth": title, "Pass": times, "Memory": f"{m0:.0f} → {m1:.0f} MB, {m1 / m0:.1f}×"}
        )
    return rows


def _products(shape, ranks):
    """Per cell and pass: each mode's Gram matrix, and whitening along it once per mode."""
    whitening = sum(min(2 * d, 4 * q) for d, q in zip(shape, ranks, strict=True)) * len(shape)
    # A long mode has about four products with 3q vectors in place of its Gram matrix.
    return whitening + sum(min(2 * d, 4 * 4 * 3 * q) for d, q in zip(shape, ranks, strict=True))


def limit():
    square, product, total = jnp.ones((1500, 1500)), jax.jit(jnp.matmul), jax.jit(jnp.sum)
    rate = 2 * 1500**3 / in_turn([lambda: product(square, square)], 5)[0]
    cases = {
        "5 × 5": (_draw(accuracy_design(), 500), (2, 2)),
        "10 × 10": (_draw(convergence_design(nu=3.0), 1000), (3, 3)),
        "64 × 64": (_draw(convergence_design(64, 64, nu=3.0), 2000), (3, 3)),
        "2000 × 10": (_draw(convergence_design(2000), 100), (3, 3)),
    }
    with contextlib.suppress(FileNotFoundError):
        cases["returns at (2, 3)"] = jnp.asarray(returns(complete=True).values), (2, 3)
    large = cases["64 × 64"][0]
    per_cell, rows = in_turn([lambda: total(large)], 5)[0] / large.size, []
    for title, (x, ranks) in cases.items():
        seconds = _pass_and_memory(x, ranks)[0]
        read, products = per_cell * x.size, _products(x.shape[1:], ranks) * x.size / rate
        rows.append(
            {
                "Case": title,
                "Pass": f"{1e3 * seconds:.3g} ms",
                f"Read at {8e-9 / per_cell:.0f} GB/s": f"{1e3 * read:.2g} ms",
                f"Products at {rate / 1e9:.0f} GFLOP/s": f"{1e3 * products:.3g} ms",
                "Pass over floor": f"{seconds / max(read, products):.1f}×",
            }
        )
    return rows


def _cost(title, function):
    seconds = timed(function)[0]
    return [
        {
            "Task": title,
            "Time, compiling included": f"{seconds:.1f} s",
            "Peak": f"{peak_memory():.2f} GB",
        }
    ]


def gigabyte():
    design, rng = convergence_design(32, 32, nu=3.0), np.random.default_rng(0)
    x = np.empty((math.ceil(1e9 / 8 / 32**2 / 1000), 1000, 32, 32))
    for part in x:
        part[:] = design.draw(rng, 1000)
    x = x.reshape(-1, 32, 32)
    return _cost("Fit 1 GB held in NumPy, 32 × 32", lambda: tbfa.fit(x, (3, 3)))


def replicates():
    params = accuracy_design().params()
    return _cost(
        "10,000 replicates of 5 × 5, N = 500",
        lambda: tbfa.monte_carlo(jax.random.key(0), params, 500, 10_000, progress=False),
    )


def _errors(shape, rank):
    rng = np.random.default_rng(0)
    modes = tuple(tbfa.Mode(rng.normal(size=(d, rank)), rng.uniform(0.5, 1, d)) for d in shape)
    params = tbfa.identify(tbfa.Params(np.zeros(shape), modes, 3.0))
    title = f"Standard errors at {shape[0]} × {shape[1]}, ranks ({rank}, {rank})"
    return _cost(title, lambda: tbfa.standard_errors(params, 1000))


def reading():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for lines in (10**5, 10**6):
            path, keys = (
                Path(folder) / "long.csv",
                np.indices((lines // 100, 10, 10)).reshape(3, -1),
            )
            table = np.column_stack([*keys, np.random.default_rng(0).normal(size=lines)])
            np.savetxt(path, table, "%d,%d,%d,%.6f", header="t,i,j,y", comments="")

            def read(path=path):
                return tbfa.io.read(path, obs="t", row="i", col="j", value="y").values

            seconds = in_turn([read], 3)[0]
            tracemalloc.start()
            read()
            memory = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            rows.append(
                {
                    "Lines read": f"{lines:,}",
                    "Time": f"{seconds:.2f} s",
                    "Memory": f"{memory:.0f} MB",
                }
            )
    return rows


CASES = {
    "growth": growth,
    "limit": limit,
    "gigabyte": gigabyte,
    "replicates": replicates,
    "errors-square": lambda: _errors((100, 100), 5),
    "errors-long": lambda: _errors((2000, 10), 3),
    "reading": reading,
}
