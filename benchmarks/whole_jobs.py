"""Whole jobs in a new process, imports and compiling included, beside the alternatives."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_MOST_BY_NUMPY = 1000  # replicates; its time is then scaled, as it has nothing to compile
_STUDY = """
import jax, tbfa_jax as tbfa
from benchmarks.designs import accuracy_design
study = tbfa.monte_carlo(jax.random.key(0), accuracy_design().params(), 500, {}, progress=False)
assert not study.status.any()
"""
_STUDY_IN_NUMPY = """
import numpy as np
from benchmarks import baseline
from benchmarks.designs import accuracy_design
rng = np.random.default_rng(0)
for _ in range({}):
    baseline.standard_errors(baseline.fit(accuracy_design().draw(rng, 500), (2, 2)), 500)
"""
_SEROLOGY = "import tbfa_jax as tbfa; x = tbfa.datasets.load_serology().values\n"
_OF_THE_SEROLOGY = {
    "`fit`": "tbfa.fit(x, (2, 3))",
    "`analyze` and its summary": "str(tbfa.analyze(x, (2, 3)).summary())",
    "The paper's algorithm in NumPy": "from benchmarks import baseline; baseline.fit(x, (2, 3))",
    "scikit-learn's `FactorAnalysis` of the flattened data": (
        "from sklearn.decomposition import FactorAnalysis\n"
        "FactorAnalysis(6).fit(x.reshape(len(x), -1))"
    ),
}


def _seconds(script, runs, **variables):
    """Return the median time of the script, run with these variables in its environment."""
    environment, times = {**os.environ, "JAX_ENABLE_X64": "1", **variables}, []
    for _ in range(runs):
        began = time.perf_counter()
        command = [sys.executable, "-c", script]
        subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def _seconds_with_kept_programs(script):
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_ENABLE_COMPILATION_CACHE": "1",
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        _seconds(script, 1, **cache)
        return _seconds(script, 3, **cache)


def first_answers():
    return [
        {
            "The serology, 438 × 6 × 11": name,
            "Time": f"{_seconds(_SEROLOGY + job, 3):.1f} s",
            "With programs kept on disk": f"{_seconds_with_kept_programs(_SEROLOGY + job):.1f} s",
        }
        for name, job in _OF_THE_SEROLOGY.items()
    ]


def whole_studies():
    in_numpy = {
        count: _seconds(_STUDY_IN_NUMPY.format(count), 1) for count in (100, _MOST_BY_NUMPY)
    }
    rows = []
    for count in (100, 1000, 10_000, 100_000):
        ours = _seconds(_STUDY.format(count), 3 if count <= 1000 else 1)
        theirs = in_numpy.get(count, in_numpy[_MOST_BY_NUMPY] * count / _MOST_BY_NUMPY)
        rows.append({"Replicates": count, "Ours": f"{ours:.1f} s", "NumPy": f"{theirs:.1f} s"})
    return rows


CASES = {"first-answers": first_answers, "whole-studies": whole_studies}
