"""What `experiment` costs: further cells that differ only in floats, and beside `monte_carlo`."""

import os
import subprocess
import sys

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks.designs import convergence_design
from benchmarks.measuring import in_turn, timed

N, RANKS = 200, (2, 1)
DESIGNS = {
    "one": {"nu": 5.0, "share": 0.05},
    "twelve": {"nu": [3.0, 5.0, 10.0], "share": [0.0, 0.02, 0.05, 0.1]},
}


def _truth():
    params = convergence_design(6, 5, nu=5.0).params()
    pairs = zip(params.modes, RANKS, strict=True)
    return params._replace(modes=tuple(tbfa.Mode(a[:, :q], psi) for (a, psi), q in pairs))


def _seconds(design):
    truth = _truth()

    def generate(key, nu, share):
        (first, second), params = jax.random.split(key), truth._replace(nu=nu)
        x = tbfa.sample(first, params, N)
        return tbfa.contaminate(second, params, x, share, "oc", -100, 100, replace=True)

    def method(fitter, **options):
        return lambda x: {"error": tbfa.scatter_error(fitter(x, RANKS, **options).params, truth)}

    methods = {
        "t": method(tbfa.fit),
        "Gaussian": method(tbfa.fit, nu=np.inf),
        "trimmed": method(tbfa.fit_trimmed),
        "cellwise": method(tbfa.fit_cellwise),
    }
    run = tbfa.experiment  # imported before the clock starts
    return timed(lambda: run(jax.random.key(0), design, generate, methods, 20))[0]


def cold():
    """Each design gets a process of its own, with no compilation cache."""
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    one, twelve = (
        float(subprocess.check_output([sys.executable, "-m", __name__, name], env=environment))
        for name in DESIGNS
    )
    times = {"One cell": f"{one:.1f} s", "Twelve": f"{twelve:.1f} s"}
    return [{"Cold": "4 estimators, 20 replicates", **times, "Ratio": f"{twelve / one:.2f}×"}]


def warm(replicates=500):
    key, truth = jax.random.key(0), _truth()

    def with_experiment():
        methods = {"fit": lambda x: tbfa.fit(x, RANKS).params}
        found = tbfa.experiment(key, {}, lambda k: tbfa.sample(k, truth, N), methods, replicates)
        return found.outputs("fit")["nu"]

    def with_monte_carlo():
        return tbfa.monte_carlo(key, truth, N, replicates, errors=None).estimates.nu

    np.testing.assert_allclose(with_experiment(), with_monte_carlo(), rtol=1e-6)
    ours, theirs = in_turn([with_experiment, with_monte_carlo])
    times = {"`monte_carlo`": f"{theirs:.3f} s", "`experiment`": f"{ours:.3f} s"}
    return [{"Warm": f"{replicates} fits", **times, "Ratio": f"{ours / theirs:.2f}×"}]


CASES = {"experiment-cold": cold, "experiment-warm": warm}

if __name__ == "__main__":
    print(_seconds(DESIGNS[sys.argv[1]]))
