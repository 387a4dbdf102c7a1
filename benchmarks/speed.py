"""Ours beside the baseline, on the same data."""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa
from benchmarks import baseline
from benchmarks.data import returns
from benchmarks.designs import accuracy_design, convergence_design
from benchmarks.measuring import in_turn, peak_memory, timed


class Case(NamedTuple):
    title: str
    x: np.ndarray
    ours: Callable  # of the data on the device; gives the log-likelihoods
    theirs: Callable  # of the baseline's method
    methods: tuple[str, ...] = tuple(baseline.STEPS)


def _one_fit(title, design, n, methods=tuple(baseline.STEPS)):
    x = design.draw(np.random.default_rng(0), n)
    return Case(
        title,
        x,
        lambda x: tbfa.fit(x, design.ranks).log_likelihood,
        lambda method: baseline.fit(x, design.ranks, method).log_likelihood,
        methods,
    )


def _study_samples():
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(200))
    return np.asarray(jax.vmap(lambda key: tbfa.sample(key, accuracy_design().params(), 500))(keys))


def batch():
    xs, fits = _study_samples(), jax.jit(jax.vmap(lambda x: tbfa.fit(x, (2, 2))))
    return Case(
        "200 fits of 5 × 5, N = 500, `jit(vmap(fit))`",
        xs,
        lambda xs: fits(xs).log_likelihood,
        lambda method: [baseline.fit(x, (2, 2), method).log_likelihood for x in xs],
        ("px-ecme",),  # PX-AECM does not converge here in 1000 iterations
    )


def study():
    design, xs = accuracy_design(), _study_samples()

    def ours(like):
        params = jax.tree.map(lambda leaf: leaf.astype(like.dtype), design.params())
        return tbfa.monte_carlo(jax.random.key(0), params, 500, 200, progress=False).log_likelihood

    def theirs(method):
        rng, values = np.random.default_rng(0), []
        for x in xs:
            design.draw(rng, 500)  # it pays for a draw, but fits ours, so that the results compare
            result = baseline.fit(x, (2, 2), method)
            baseline.standard_errors(result, 500)
            values.append(result.log_likelihood)
        return values

    return Case("The same through `monte_carlo`", xs[0], ours, theirs, ("px-ecme",))


def small():
    return _one_fit("10 × 10, N = 1000, ν = 3", convergence_design(nu=3.0), 1000)


def large():
    return _one_fit("64 × 64, N = 2000, ν = 3", convergence_design(64, 64, nu=3.0), 2000)


def long():
    # PX-ECME takes minutes here, on its eigendecompositions and sweeps.
    return _one_fit("Data3, 2000 × 10, N = 100", convergence_design(2000), 100, ("px-aecm",))


def select():
    x, grid = returns(complete=True).values, [range(1, 7)] * 2
    return Case(
        "`select` over 36 ranks, returns",
        x,
        lambda x: tbfa.select(x, grid).table["log_likelihood"],
        lambda method: [
            baseline.fit(x, r, method).log_likelihood for r in itertools.product(*grid)
        ],
        ("px-ecme",),  # PX-AECM runs out of iterations at the larger ranks
    )


def compare(build):
    from threadpoolctl import threadpool_limits

    # After one large array is freed, glibc keeps memory for NumPy's temporaries. Without that, page
    # faults can double the baseline's time.
    np.ones(3_000_000)
    case = build()
    x64, x32 = jnp.asarray(case.x), jnp.asarray(case.x, jnp.float32)
    first, values = timed(lambda: case.ours(x64))
    memory = peak_memory()
    case.ours(x32)

    def theirs(method, threads):
        with contextlib.ExitStack() as stack:
            if threads:
                stack.enter_context(threadpool_limits(threads))
            return timed(lambda: case.theirs(method))

    # The baseline gets the faster of its methods, and of one BLAS thread or all.
    trials = {choice: theirs(*choice) for choice in itertools.product(case.methods, (None, 1))}
    method, threads = min(trials, key=lambda choice: trials[choice][0])
    with threadpool_limits(threads):
        runs = [lambda: case.theirs(method), lambda: case.ours(x64), lambda: case.ours(x32)]
        slow, fast, single = in_turn(runs, 5 if trials[method, threads][0] > 1 else 15)
    reached = np.asarray(trials[method, threads][1])
    return {
        "Case": case.title,
        "Baseline": f"{1e3 * slow:.0f} ms, {method.upper()}",
        "Ours": f"{1e3 * fast:.1f} ms",
        "Ratio": f"{slow / fast:.1f}×",
        "float32": f"{slow / single:.1f}×",
        "ln L, baseline": f"{reached.sum():.3f}",
        "ln L, ours": f"{math.fsum(np.ravel(values)):.3f}",
        "Least lead": f"{np.min(values - reached):+.4f}",
        "First call": f"{first:.1f} s = {first / slow:.0f} baselines",
        "Peak": f"{memory:.2f} GB",
    }


def vectors():
    from sklearn.decomposition import FactorAnalysis
    from statsmodels.multivariate.factor import Factor

    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 5)) @ rng.normal(size=(5, 100))
    x += rng.normal(size=x.shape) * rng.uniform(0.5, 1.5, 100)

    def ours():
        return tbfa.fit(x, 5, nu=np.inf).params.modes[0]

    def scikit_learn():
        model = FactorAnalysis(5).fit(x)
        return model.components_.T, model.noise_variance_

    def statsmodels():
        result, scale = Factor(x, 5, method="ml").fit(), x.std(0)
        return result.loadings.real * scale[:, None], result.uniqueness * scale**2

    fitters = {"tbfa_jax": ours, "scikit-learn": scikit_learn, "statsmodels": statsmodels}
    models = [tbfa.Params(x.mean(0), (tbfa.Mode(*f()),), np.inf) for f in fitters.values()]
    times = in_turn(list(fitters.values()), 5)
    return [
        {
            "10,000 × 100, 5 factors": name,
            "Time": f"{1e3 * time:.0f} ms",
            "Over ours": f"{time / times[0]:.1f}×",
            "ln L": f"{tbfa.log_likelihood(params, x):.3f}",
        }
        for name, time, params in zip(fitters, times, models, strict=True)
    ]


CASES = {build.__name__: build for build in (batch, study, small, large, long, select)}
