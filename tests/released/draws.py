"""One call of each function that takes a key, with a result that shows which samples it drew."""

from pathlib import Path

import jax
import numpy as np

import tbfa_jax as tbfa

X = np.load(Path(__file__).with_name("x.npy"))


def key():
    return jax.random.key(7)


def params():
    rng = np.random.default_rng(0)
    modes = tuple(tbfa.Mode(rng.normal(size=(d, q)), np.ones(d)) for d, q in ((6, 2), (5, 1)))
    return tbfa.Params(np.zeros((6, 5)), modes, 4.0)


def bootstrap(kind):
    return tbfa.bootstrap(key(), tbfa.fit(X, (2, 1)), X, 4, kind=kind).estimates.mean


def trimmed_bootstrap(replicates=4, **options):
    trimmed = tbfa.load(Path(__file__).parent / "0.1.0" / "trimmed.npz")
    study = tbfa.bootstrap(key(), trimmed, X, replicates, batch_size=4, keep=0.6, **options)
    return study.estimates.mean


def simulated_pvalues():
    tests = tbfa.simulate_goodness_of_fit(key(), tbfa.fit(X, (2, 1)).params, X, 25)
    return np.array(list(tests.pvalues.values()))


DRAWS = {
    "sample": lambda: tbfa.sample(key(), params(), 3),
    "contaminate": lambda: tbfa.contaminate(key(), params(), X[:8], 0.2, "fc", 10, 11),
    "monte_carlo": lambda: tbfa.monte_carlo(key(), params(), 200, 4).estimates.mean,
    "case bootstrap": lambda: bootstrap("case"),
    "parametric bootstrap": lambda: bootstrap("parametric"),
    "trimmed bootstrap": trimmed_bootstrap,
    "bootstrap of an analysis": lambda: tbfa.analyze(X, (2, 1)).bootstrap(key(), 4).resamples.mean,
    "simulated tests": simulated_pvalues,
}


def experiment(replicates, **options):
    def generate(key, nu):
        return tbfa.sample(key, params()._replace(nu=nu), 200)

    methods = {"first cell": lambda x: {"mean": x[:, 0, 0].mean()}}
    design = {"nu": [4.0, 9.0]}
    return tbfa.experiment(jax.random.key(0), design, generate, methods, replicates, **options)
