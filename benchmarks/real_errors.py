"""On real data, how the errors that a summary prints compare with the bootstrap's."""

import json
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import tbfa_jax as tbfa
from benchmarks import data
from tbfa_jax.io import read

RESAMPLES = 300

# The data, their ranks, and what a user would say of their dependence.
SETS = {
    "Serology": (tbfa.datasets.load_serology, (2, 3), {}),
    "Returns, complete months": (lambda: data.returns(complete=True), (2, 3), {"lags": 11}),
    "UN female log death rates": (data.female_death_rates, (2, 3), {}),
    "Landsat": (lambda: read(data.path("landsat.csv"), drop="class", shape=(9, 4)), (3, 1), {}),
    "Sonnblick": (
        lambda: read(data.path("sonnblick.csv"), obs="year", row="month"),
        (2, 2),
        {"lags": "auto"},
    ),
}


def _analysis(name, kind=None):
    load, ranks, options = SETS[name]
    return tbfa.analyze(load(), ranks, kind=kind, **options)


def _medians(analysis, resampled):
    """Return each mode's median ratio of the loadings' errors, as text."""
    both = analysis.estimates(), resampled.estimates()
    ratios = (np.divide(*(found[f"loadings {k}"].error for found in both)) for k in (0, 1))
    return ", ".join(f"{np.nanmedian(ratio):.2f}" for ratio in ratios)


def _first_summary(name, kind):
    """Return the CPU-seconds of an analysis with its summary, in a new process."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-W", "ignore", "-m", __name__, name, *[kind] * bool(kind)]
    return json.loads(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL))


def row(name):
    with warnings.catch_warnings(action="ignore"):
        default, sandwich = _analysis(name), _analysis(name, "sandwich")
        resampled = default.bootstrap(jax.random.key(0), RESAMPLES, progress=False)
        fit = default.summary().to_frames()["fit"]["value"]
    plain, checked = (_first_summary(name, kind) for kind in ("sandwich", None))
    return {
        "Data": name,
        "Ranks": str(default.ranks),
        "Printed errors": fit["standard errors"],
        "Printed / bootstrap, by mode": _medians(default, resampled),
        "The sandwich alone": _medians(sandwich, resampled),
        "CPU-seconds: sandwich, default": f"{plain:.1f}, {checked:.1f}",
    }


CASES = {"real-errors": lambda: list(map(row, SETS))}

if __name__ == "__main__":
    str(_analysis(*sys.argv[1:]).summary())
    print(time.process_time())
