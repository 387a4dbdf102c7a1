"""Loops, batches and repeated analyses, beside 0.2.0. That release runs this same file."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import accuracy_design, convergence_design
from benchmarks.measuring import in_turn, timed

RELEASE = "567b8b1"
LANES, ROUNDS = 200, 40


def batches():
    key, truth, times = jax.random.key(0), accuracy_design().params(), {}
    fits, value = jax.jit(jax.vmap(lambda x: tbfa.fit(x, (2, 2)).log_likelihood)), 0.0
    for n in (500, 100):
        rng = np.random.default_rng(0)
        xs = jnp.asarray([accuracy_design().draw(rng, n) for _ in range(LANES)])
        study = functools.partial(tbfa.monte_carlo, key, truth, n, LANES, progress=False)
        value += float(fits(xs).sum() + study().log_likelihood.sum())
        names = f"`jit(vmap(fit))`, N = {n}", f"`monte_carlo`, N = {n}"
        times |= zip(names, in_turn([functools.partial(fits, xs), study], 3), strict=True)
    return times | {"ln L": value}


def _sample():
    return convergence_design(8, 12, nu=5.0).draw(np.random.default_rng(0), 350)


def analyses():
    def summarised(x, ranks):
        analysis = tbfa.analyze(x, ranks)
        str(analysis.summary())
        return float(analysis.fit.log_likelihood)

    x = _sample()
    cold, value = timed(lambda: summarised(x, (3, 3)))
    more = (x, (2, 3)), (x, (2, 2)), (x[:315], (3, 3))
    later, values = timed(lambda: [summarised(*own) for own in more])
    return {"the first, cold": cold, "three more": later, "ln L": value + sum(values)}


def rounds():
    design, rng, times = convergence_design(8, 12, nu=5.0), np.random.default_rng(0), []

    def one(x):
        result = tbfa.fit(x, (3, 3))
        return str(tbfa.goodness_of_fit(result.params, x)), str(tbfa.summary(result, x))

    for _ in range(ROUNDS + 5):
        times.append(timed(functools.partial(one, design.draw(rng, 350)))[0])
    return {f"a round, after {ROUNDS}": float(np.median(times[ROUNDS:]))}


def bootstrap():
    data, status = tbfa.datasets.load_serology(), tbfa.datasets.load_serology_status()
    analysis = tbfa.analyze(data, (2, 3), covariates={"status": status}, lags=20)
    seconds, _ = timed(lambda: analysis.bootstrap(jax.random.key(0), 500, progress=False))
    return {"500 resamples": seconds}


CASES = {
    "batches": (f"Warm, {LANES} fits of 5 × 5", batches),
    "analyses": ("`analyze` and its summary, 8 × 12, N = 350", analyses),
    "rounds": ("`fit`, `goodness_of_fit` and `summary`", rounds),
    "bootstrap": ("`bootstrap` of the serology with a covariate and lags", bootstrap),
}

if __name__ == "__main__":
    for attribute in tbfa.__all__:  # the package imports its parts on first use
        getattr(tbfa, attribute)
    print(json.dumps(CASES[sys.argv[1]][1]()))
